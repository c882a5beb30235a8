"""Pre-paced cells against scipy's integrator, and tuned conductivities against the waves of a run."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpcsim.membrane.catalogue import load_cell_model
from hpcsim.membrane.readers.myokit_setup import import_myokit
from hpcsim.parallel.collective import on_root
from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats
from hpcsim.verification.bench import Bench, Settings, cm
from hpcsim.verification.findings import Finding, below, near

_MODEL = "ten-tusscher-2006"
VELOCITIES = (0.6, 0.25)  # m/s, along and across the fibres


def _rates_of(model: Any) -> Callable[[list[float]], list[float]]:
    """A myokit model's derivatives, as myokit writes them in Python. No code of hpcsim has a part in them."""
    myokit = import_myokit()
    writer = myokit.formats.python.PythonExpressionWriter()
    writer.set_lhs_function(
        lambda lhs: f"{'dv'[not lhs.is_derivative()]}_{lhs.var().qname().replace('.', '__')}"
    )
    states = [writer.ex(myokit.Name(state)) for state in model.states()]
    lines = [writer.eq(equation) for group in model.solvable_order().values() for equation in group]
    body = [f"{', '.join(states)}, = y", *lines, f"return [{', '.join('d' + state[1:] for state in states)}]"]
    scope: dict[str, Any] = {"math": math}
    exec("def rates(y):\n    " + "\n    ".join(body), scope)
    return scope["rates"]


def paced_by_scipy(
    model: Any, potential: str, beats: int, period: float, stimulus: float
) -> dict[str, float]:
    """A myokit model's states after these beats, with a stimulus in A/F from 1 to 1.5 ms of each."""
    from scipy.integrate import odeint

    rates, index, state = _rates_of(model), model.get(potential).index(), model.initial_values(as_floats=True)

    def stimulated(y: Floats, _time: float, current: float) -> list[float]:
        found = rates(y.tolist())
        found[index] += current
        return found

    for _ in range(beats):
        for span, current in ((1.0, 0.0), (0.5, stimulus), (period - 1.5, 0.0)):
            state = odeint(stimulated, state, (0, span), (current,), rtol=1e-9, atol=1e-14, mxstep=10**6)[-1]
    return {own.name(): float(value) for own, value in zip(model.states(), state, strict=True)}


def _worst_error(bench: Bench, result: Result, node: int, changes: dict[str, float]) -> float:
    """The largest relative error in percent of any state at a node, at the start of the run."""
    (facts,) = result.summary["prepacing"]

    def reference() -> dict[str, float]:
        model = import_myokit().load_model(str(load_cell_model(_MODEL).files[0]))
        for name, value in changes.items():
            model.get(name).set_rhs(value)
        return paced_by_scipy(
            model, "membrane.V", facts["beats"], facts["period_ms"], facts["stimulus_A_per_F"]
        )

    states = on_root(bench.comm, reference).items()
    return 100 * max(abs(result.field("Vm" if name == "V" else name, 0)[node] / x - 1) for name, x in states)


def prepacing(bench: Bench, beats: int = 100) -> Iterator[Finding]:
    """Ten Tusscher's cell after beats of 1 s: as published, and within gradients of two parameters."""
    membrane = {"name": _MODEL, "prepace": {"beats": beats, "period": "1 s"}}
    job: Settings = {
        "model": "monodomain",
        "mesh": {"shape": "slab", "size": cm(1, 0.01), "spacing": "0.04 mm"},
        "tissue": {"sigma_i": "1 mS/cm", "membrane": membrane},
        "time": {"end": "0.01 ms", "step": "0.01 ms"},
        "output": {"fields": ["Vm", *load_cell_model(_MODEL).gates]},
    }
    error = _worst_error(bench, bench.run(job), 0, {})
    yield below(f"worst state after {beats} beats (%)", error, 0.5, ", against LSODA")
    membrane["parameters"] = {
        "gKs": {"formula": "25 + 75 * x", "unit": "%"},
        "gCaL": {"formula": "100 - 40 * x^2", "unit": "%"},
    }
    result = bench.run(job)
    node = int(np.abs(result.points[:, 0] - 0.284).argmin())
    x = float(result.points[node, 0])
    changes = {"rectifiers.gKs": 0.392 * (0.25 + 0.75 * x), "l_type.gCaL": 3.98e-5 * (1 - 0.4 * x**2)}
    yield below(
        "the same in a gradient (%)", _worst_error(bench, result, node, changes), 0.5, ", against LSODA"
    )


def bar_job(spacing: float, axis: int, cells: str = "hexahedra") -> Settings:
    """A stimulus at one end of a bar of cells of this size in cm, which lies along or across the fibres."""
    size = np.full(3, 3 * spacing)
    size[axis] = length = 4 * spacing * math.ceil(max(7, (0.3, 0.15)[axis] / spacing))
    along = np.arange(3) == axis
    return {
        "model": "monodomain",
        "mesh": {"shape": "slab", "size": cm(*size), "spacing": f"{spacing} cm", "cells": cells},
        "tissue": {
            "fibres": [1, 0, 0],
            "conduction_velocity": {"along": f"{VELOCITIES[0]} m/s", "across": f"{VELOCITIES[1]} m/s"},
            "membrane": _MODEL,
            "Am": "1400 /cm",
        },
        "stimuli": [
            {
                "box": [cm(0, 0, 0), cm(*np.where(along, 0.1, size))],
                "current": "80 mA/cm^3",
                "duration": "2 ms",
            }
        ],
        "time": {"end": f"{9 * length / VELOCITIES[axis] + 2} ms", "step": "0.05 ms"},
        "probes": {"near": cm(*size / 2), "far": cm(*np.where(along, 0.75, 0.5) * size)},
        "output": {"fields": []},
    }


def velocity_between_probes(result: Result) -> float:
    """The velocity in m/s from the probe "near" to the probe "far", or NaN if no wave passed them."""
    first, second = (np.append(result.activation[probe], np.nan)[0] for probe in ("near", "far"))
    near_cm, far_cm = (
        [float(x.split()[0]) for x in result.job["probes"][probe]] for probe in ("near", "far")
    )
    return float(10 * math.dist(near_cm, far_cm) / (second - first))


def tuned_velocities(bench: Bench) -> Iterator[Finding]:
    """Waves along and across the fibres: at three spacings, and at the coarsest with other methods."""
    variants: dict[str, tuple[float, str, Settings]] = {
        **{f"{10 * h:g} mm": (h, "hexahedra", {}) for h in (0.01, 0.025, 0.05)},
        "tetrahedra": (0.05, "tetrahedra", {}),
        "bidomain": (0.05, "hexahedra", {"model": "bidomain"}),
        "DG of degree 2": (0.05, "hexahedra", {"space": {"family": "dg", "degree": 2}}),
    }
    for name, (spacing, cells, changes) in variants.items():
        for axis, direction in enumerate(("along", "across")):
            found = velocity_between_probes(bench.run(bar_job(spacing, axis, cells) | changes))
            yield near(f"{name}, {direction} (m/s)", found, VELOCITIES[axis], 0.02)

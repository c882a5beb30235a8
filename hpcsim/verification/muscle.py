"""The multidomain model against closed forms and a spectral solution."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats
from hpcsim.verification.bench import Bench, Settings, cm
from hpcsim.verification.findings import Finding, below, difference, near, of_order
from hpcsim.verification.meshes import jittered

PHI_PER_V = -0.57134  # -sigma_i / (sigma_i + sigma_e)
SKIN_AMPLITUDE = -0.460368
_TISSUE = {
    "fibres": [1, 0, 0],
    "sigma_i": {"along": "8.93 mS/cm", "across": "0 mS/cm"},
    "sigma_e": {"along": "6.7 mS/cm", "across": "3.35 mS/cm"},
}


def plane_wave_job(Cm: float, mesh: Settings) -> Settings:
    return {
        "model": "multidomain",
        "mesh": mesh,
        "tissue": _TISSUE | {"sigma_i": "8.93 mS/cm", "sigma_e": "6.7 mS/cm", "Cm": f"{Cm} uF/cm^2"},
        "motor_units": [{"junction": {"at": 0.0}, "fires_at": ["0 ms"]}],
        "time": {"end": f"{8 * Cm**0.63:.1f} ms", "step": "0.005 ms"},
        "probes": {"near": cm(0.7, 0, 0), "far": cm(1.2, 0, 0)},
        "output": {"every": "100 ms"},
    }


def plane_wave_of(result: Result) -> tuple[float, float]:
    """The velocity in m/s, and phi / V."""
    near, far = (np.append(result.activation[probe], np.nan)[0] for probe in ("near", "far"))
    return 5 / (far - near), np.polyfit(result.field("Vm"), result.field("phi"), 1)[0]


def plane_wave(bench: Bench) -> Iterator[Finding]:
    runs = [(1.0, cells) for cells in ("hexahedra", "prisms", "tetrahedra", "quadrilaterals", "triangles")]
    for Cm, cells in [*runs, (0.58, "hexahedra"), (0.58, "jittered tetrahedra")]:
        size = (2.4, 0.005) if cells in ("quadrilaterals", "triangles") else (2.4, 0.005, 0.005)
        mesh = {"shape": "slab", "size": cm(*size), "spacing": "0.05 mm", "cells": cells}
        if cells.startswith("jittered"):
            mesh = bench.stored(jittered(bench.comm, (2.4, 0.01, 0.01), 0.005, "tetrahedra"))
        velocity, ratio = plane_wave_of(bench.run(plane_wave_job(Cm, mesh)))
        yield near(f"{cells}, Cm = {Cm:g}: velocity (m/s)", velocity, {1.0: 1.8583, 0.58: 2.6178}[Cm], 0.005)
        yield near(f"{cells}, Cm = {Cm:g}: phi / V", ratio, PHI_PER_V, 0.005)


def slab_under_fat(bench: Bench) -> Iterator[Finding]:
    """V = cos(k x) is given, and the skin's potential has a closed form."""

    def amplitude(mesh: Settings) -> float:
        settings = {
            "model": "multidomain",
            "mesh": mesh,
            "tissue": _TISSUE | {"initial_Vm": {"formula": "-75 + cos(2*pi*x/3)", "unit": "mV"}},
            "body": {"fat": {"sigma": "0.4 mS/cm"}},
            "motor_units": [{}],
            "time": {"end": "0.01 ms", "step": "0.01 ms"},
            "electrodes": {"points": [cm(x, y, 1.3) for x in (0, 1.5) for y in (0, 0.1)]},
            "output": {"fields": []},
        }
        return float(bench.run(settings).emg[0] @ [0.25, 0.25, -0.25, -0.25])

    slab = {"shape": "slab", "size": cm(3, 0.1, 1), "layers": [{"name": "fat", "thickness": "3 mm"}]}
    meshes = {
        cells: slab | {"spacing": "0.5 mm", "cells": cells} for cells in ("hexahedra", "prisms", "tetrahedra")
    }
    meshes["jittered tetrahedra"] = bench.stored(
        jittered(bench.comm, (3, 0.1, 1), 0.05, "tetrahedra", [("fat", 0.3)])
    )
    for cells, mesh in meshes.items():
        yield near(f"{cells}: amplitude on the skin", amplitude(mesh), SKIN_AMPLITUDE, 0.005)
    steps = (0.1, 0.05, 0.025)
    errors = [abs(amplitude(slab | {"spacing": f"{step} cm"}) - SKIN_AMPLITUDE) for step in steps]
    yield of_order("hexahedra: error of the amplitude", steps, errors, 2)


def reference_emg() -> Floats:
    """The spectral solution of jobs/slab-three-units.toml, as (samples, channels) in mV."""
    return np.loadtxt(Path(__file__).with_name("slab-three-units.csv"), delimiter=",", skiprows=1)[:, 1:]


def reference_error(result: Result) -> float:
    """The relative distance of a run of that job from the spectral solution."""
    return difference(result.emg, reference_emg()[: len(result.emg)])


def three_units(bench: Bench) -> Iterator[Finding]:
    result = bench.run_shipped("slab-three-units", {})
    yield below("EMG against the spectral solution", reference_error(result), 0.03)
    yield below("outer iterations in a step", result.summary["iterations"]["max"], 4)
    converged = bench.run_shipped("slab-three-units", {"solver.rtol": 1e-5, "time.end": "8 ms"}).emg
    yield below("EMG against a tight tolerance", difference(result.emg[: len(converged)], converged), 2e-4)
    coarse = bench.run_shipped(
        "slab-three-units", {"mesh.spacing": cm(0.04, 0.2, 0.2), "time.step": "0.04 ms"}
    )
    yield of_order(
        "EMG, with spacing and step", (2, 1), [reference_error(coarse), reference_error(result)], 2
    )


def three_units_discontinuous(bench: Bench) -> Iterator[Finding]:
    result = bench.run_shipped("slab-three-units", {"space.family": "dg", "mesh.spacing.1": "0.25 mm"})
    yield below("EMG against the spectral solution, degree 1", reference_error(result), 0.03)

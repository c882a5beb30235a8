"""Ion transport against closed forms, at 298.15 K."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats
from hpcsim.support.constants import FARADAY, GAS_CONSTANT
from hpcsim.verification.bench import Bench, Settings
from hpcsim.verification.findings import Finding, below, near, of_order

_THERMAL = GAS_CONSTANT * 298.15 / FARADAY
_SHARE = 0.005
_STEADY, _SUPPORTED, _BULK = {"steady": True}, {"charge": "supported"}, {"type": "bulk"}
# So fast that none of the species is left at the electrode.
_LIMITING = {"reduced": {}, "oxidised": {"O": 1}, "electrons": 1, "k_ox": 0, "k_red": "1e4 m/s"}


def species(z: int, bulk: float = 0.0, D: float = 1.0, **more: Any) -> Settings:
    return {"z": z, "D": f"{D}e-9 m^2/s", "bulk": f"{bulk} mol/m^3", **more}


def strip(
    length: float, cells: int, finest: float | None = None, growth: float = 1.05, /, **tables: Any
) -> Settings:
    """A job in one dimension, with lengths in m. It is graded towards xmin if there is a finest spacing."""
    mesh: Settings = {"shape": "slab", "size": [f"{length} m", f"{length / cells} m"], "cells": "triangles"}
    mesh |= {
        "spacing": f"{length / cells} m",
        "refine": finest and [{"x": 0, "spacing": f"{finest} m", "growth": growth}],
    }
    return {"model": "ions", "mesh": mesh, "output": {"fields": []}, **tables}


def gouy_chapman(bench: Bench) -> Iterator[Finding]:
    debye, charge = 0.961370e-9, 0.12723459

    def run(level: float, **layer: str) -> Result:
        wall = {"type": "electrode", "potential": "0.1 V", **layer}
        settings = strip(30 * debye, int(15 * level), debye / (25 * level), 1.2 ** (1 / level), time=_STEADY)
        settings |= {
            "electrolyte": {"charge": "poisson"},
            "species": {"P": species(1, 100), "N": species(-1, 100)},
        }
        probes = {"near": [f"{debye} m", 0], "far": [f"{4 * debye} m", 0]}
        return bench.run(settings | {"boundaries": {"xmin": wall, "xmax": _BULK}, "probes": probes})

    runs = [run(level, double_layer="fixed") for level in (1, 2, 4)]
    inner, outer = (np.tanh(runs[-1].probes[f"{name}_U_V"][0] / (4 * _THERMAL)) for name in ("near", "far"))
    yield near("Debye length (nm)", 3e9 * debye / np.log(inner / outer), 1e9 * debye, _SHARE)
    charges = np.array([result.totals["xmin_C_per_m2"][0] for result in runs])
    yield near("charge (C/m^2)", charges[-1], charge, _SHARE)
    yield of_order("error of the charge", (4, 2, 1), list(np.abs(charges - charge)), 2)
    stern = run(4, capacitance="0.2 F/m^2").totals["xmin_C_per_m2"][0]
    yield near("charge with a Stern layer (C/m^2)", stern, 0.01575709, _SHARE)


def binary_cell(bench: Bench) -> Iterator[Finding]:
    def currents(potential: Any, spacing: float = 2.0) -> Floats:
        changes = {"boundaries.xmin.potential": potential, "mesh.spacing": f"{spacing} um"}
        return bench.run_shipped("binary-cell", changes).currents["xmin_A_per_m2"]

    expected = {
        0.1: 286.4170,
        -0.1: -220.8558,
        -0.2: -584.2647,
        -0.3: -833.2849,
        -0.5: -954.1053,
        -1.0: -964.8533,
    }
    swept = currents([f"{V} V" for V in expected])
    for (V, exact), found in zip(expected.items(), swept, strict=True):
        yield near(f"current at {V:+g} V (A/m^2)", found, exact, _SHARE)
    spacings = (10.0, 5.0, 2.5)
    yield of_order(
        "error at -0.2 V", spacings, [abs(currents("-0.2 V", h)[0] - expected[-0.2]) for h in spacings], 2
    )
    potentials = [f"{V:.1f} V" for V in np.linspace(-1, 0.5, 16)]
    cold, warm = np.concatenate([currents(V) for V in potentials]), currents(potentials)
    yield below(
        "cold starts from -1 to +0.5 V, against a sweep",
        np.abs((cold - warm) / (1 + np.abs(warm))).max(),
        1e-6,
    )


def cottrell(bench: Bench) -> Iterator[Finding]:
    electrode = {"type": "electrode", "potential": "0 V", "reactions": [_LIMITING]}
    settings = strip(8e-4, 40, 1e-7, electrolyte=_SUPPORTED, species={"O": species(1, 1)})
    settings |= {
        "boundaries": {"xmin": electrode, "xmax": _BULK},
        "time": {"end": "10 s", "stops": ["0.1 s", "1 s"]},
    }
    table = bench.run(settings).currents
    for time, exact in ((0.1, 5.443602), (1, 1.721418), (10, 0.544360)):
        yield near(
            f"current at {time} s (A/m^2)",
            np.interp(time, table["time_s"], table["xmin_A_per_m2"]),
            -exact,
            _SHARE,
        )


def voltammogram(bench: Bench) -> Iterator[Finding]:
    result = bench.run_shipped("voltammogram", {})
    yield below("steps", len(result.currents["time_s"]), 700)
    yield from reversible_peaks(result, _SHARE)


def peak(result: Result, sign: int) -> tuple[float, float]:
    """The potential in V and the current in A/m^2 of xmin's anodic (1) or cathodic (-1) peak."""
    top = int(np.argmax(sign * result.currents["xmin_A_per_m2"]))
    V, j = (result.currents[column][top - 2 : top + 3] for column in ("xmin_V", "xmin_A_per_m2"))
    curve = np.polynomial.Polynomial.fit(V, j, 4)
    where = min(map(complex, curve.deriv().roots()), key=lambda root: abs(root - V[2])).real
    return where, float(curve(where))


def reversible_peaks(result: Result, share: float) -> Iterator[Finding]:
    """Compares the peaks of a reversible couple of 1 mM, swept by 0.3 V each way at 0.1 V/s."""
    for name, sign, current, potential in (
        ("forward", -1, 2.686453, -28.492),
        ("return", 1, 1.998540, 29.144),
    ):
        V, j = peak(result, sign)
        yield near(f"{name} peak (A/m^2)", j, sign * current, share)
        yield near(f"{name} peak (mV)", 1e3 * V, potential, share)


def channel(bench: Bench) -> Iterator[Finding]:
    for mass in ("consistent", "lumped"):
        result = bench.run_shipped("channel", {"boundaries.cathode.potential": "-0.6 V", "space.mass": mass})
        yield near(
            f"limiting current, {mass} mass (A/m^2)", result.currents["cathode_A_per_m2"][0], -12.0584, 0.01
        )


def liquid_junction(bench: Bench) -> Iterator[Finding]:
    """From the left reservoir, which takes no current, to the right one."""
    ions = {"Na": (1, 1.334), "K": (1, 1.957), "H": (1, 9.311), "Cl": (-1, 2.032)}
    for left, right, exact in (("Na", "Na", -12.26774), ("H", "K", 52.57854)):
        present = {
            name: species(ions[name][0], 10 * (name in (right, "Cl")), ions[name][1])
            for name in (left, right, "Cl")
        }
        strong = {name: f"{100 * (name in (left, 'Cl'))} mM" for name in present}
        boundaries = {"xmin": {"type": "inlet", "concentrations": strong}, "xmax": _BULK}
        counts, tables = (
            (40, 80, 160),
            {"species": present, "boundaries": boundaries, "probes": {"left": [0, 0]}},
        )
        found = [
            -1e3 * bench.run(strip(1e-4, n, time=_STEADY, **tables)).probes["left_U_V"][0] for n in counts
        ]
        yield near(f"{left}Cl 100 to {right}Cl 10 (mV)", found[-1], exact, _SHARE)
        yield of_order("its error", [1 / n for n in counts], [abs(value - exact) for value in found], 2)


def reactions(bench: Bench) -> Iterator[Finding]:
    electrode = {"type": "electrode", "potential": "0 V", "reactions": [_LIMITING | {"reduced": {"R": 1}}]}
    catalytic = {
        "electrolyte": _SUPPORTED,
        "species": {"O": species(1, 1), "R": species(0), "X": species(-1)},
        "reactions": [{"reactants": {"R": 1}, "products": {"O": 1, "X": 1}, "k_forward": "100 /s"}],
        "boundaries": {"xmin": electrode, "xmax": _BULK},
    }
    counts = (25, 50, 100)
    found = [
        -bench.run(strip(4e-5, n, time=_STEADY, **catalytic)).currents["xmin_A_per_m2"][0] for n in counts
    ]
    yield near("catalytic current (A/m^2)", found[-1], 30.51134, _SHARE)
    yield of_order("its error", [1 / n for n in counts], [abs(value - 30.51134) for value in found], 2)
    closed = {
        "electrolyte": _SUPPORTED,
        "species": {"A": species(0, 1), "B": species(0, 2), "C": species(0)},
        "reactions": [{"reactants": {"A": 1, "B": 1}, "products": {"C": 1}, "k_forward": "1 m^3/mol/s"}],
        "probes": {"in": [0, 0]},
    }

    def remaining(**time: Any) -> float:
        return float(
            bench.run(strip(1e-4, 4, time={"end": "1 s", **time}, **closed)).probes["in_A_mol_per_m3"][-1]
        )

    yield near("A + B to C: A at 1 s", remaining(), 0.22539967, _SHARE)
    steps = (0.02, 0.01, 0.005)
    errors = [abs(remaining(step=f"{step} s", adaptive=False) - 0.22539967) for step in steps]
    yield of_order("its error, with fixed steps", steps, errors, 2)


def microdisc(bench: Bench) -> Iterator[Finding]:
    graded = {"spacing": "5 nm", "growth": 1.15}
    mesh = {
        "shape": "slab",
        "axisymmetric": True,
        "size": ["10 mm", "10 mm"],
        "spacing": "2 mm",
        "cells": "triangles",
    }
    mesh |= {
        "refine": [{"x": "5 um", "y": 0, **graded}],
        "patches": {"disc": {"face": "ymin", "x": [0, "5 um"]}},
    }
    disc = {"type": "electrode", "potential": "0 V", "reactions": [_LIMITING]}
    settings = strip(1, 1, electrolyte=_SUPPORTED, species={"O": species(1, 1)}, time=_STEADY)
    result = bench.run(settings | {"mesh": mesh, "boundaries": {"disc": disc, "xmax": _BULK, "ymax": _BULK}})
    current = result.currents["disc_A_per_m2"][0] * result.summary["electrode_areas"]["disc"]
    yield near("current (nA)", 1e9 * current, -1.929707, 0.01)


def cross_diffusion(bench: Bench) -> Iterator[Finding]:
    def mixed(own: float, other: str, cross: float, amplitude: float) -> Settings:
        initial = {"formula": f"2 + {amplitude} * cos(pi * x / 100)", "unit": "mM", "length_unit": "um"}
        return species(0, D=own, cross_diffusion={other: f"{cross}e-9 m^2/s"}, initial=initial)

    tables = {"electrolyte": _SUPPORTED, "species": {"A": mixed(1, "B", 0.3, 1), "B": mixed(2, "A", 0.1, 0)}}
    counts, exact, found = (10, 20, 40), (0.37673849, -0.0234919), []
    for count in counts:
        time = {"end": "1 s", "step": f"{0.1 / count} s", "adaptive": False}
        table = bench.run(
            strip(1e-4, count, time=time, probes={"end": [0, f"{5e-5 / count} m"]}, **tables)
        ).probes
        found.append([table[f"end_{name}_mol_per_m3"][-1] - 2 for name in "AB"])
    for name, values, expected in zip("AB", np.transpose(found), exact, strict=True):
        yield near(f"amplitude of {name} at 1 s", values[-1], expected, _SHARE)
    yield of_order(
        "their error, in space and time",
        [1 / n for n in counts],
        list(np.linalg.norm(np.subtract(found, exact), axis=1)),
        2,
    )


def randles_circuit(frequencies: Floats) -> Any:
    """The exact impedance of jobs/randles.toml, in ohm m^2."""
    omega, length, D = 2 * np.pi * frequencies, 1e-4, 1e-9
    conductivity = FARADAY / _THERMAL * (1 * D + 500 * 1.957e-9 + 501 * 2.032e-9)
    depth = np.sqrt(1j * omega / D)
    warburg = 2 * _THERMAL / (FARADAY * 1 * D) * np.tanh(depth * length) / depth
    return length / conductivity + 1 / (1j * omega * 0.2 + 1 / (_THERMAL / 1 + warburg))


def impedance_error(result: Result) -> float:
    table = result.impedance
    return float(
        np.abs(
            (table["real_ohm_m2"] + 1j * table["imaginary_ohm_m2"]) / randles_circuit(table["frequency_Hz"])
            - 1
        ).max()
    )


def impedance(bench: Bench) -> Iterator[Finding]:
    yield below(
        "against a Randles circuit, 1 mHz to 1 MHz", impedance_error(bench.run_shipped("randles", {})), 0.01
    )

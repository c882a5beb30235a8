"""An electrochemist's experiments against closed forms, in 1D cells that grade themselves, at 298.15 K."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcsim.parallel.memory import forget_peak
from hpcsim.parallel.petsc import free_unused_objects
from hpcsim.support.arrays import Floats
from hpcsim.support.constants import FARADAY, GAS_CONSTANT
from hpcsim.verification.bench import Bench, Settings
from hpcsim.verification.findings import Finding, below, between, near
from hpcsim.verification.ions import peak, reversible_peaks, species

THERMAL = GAS_CONSTANT * 298.15 / FARADAY
COUPLE = {"reduced": {"Red": 1}, "oxidised": {"Ox": 1}, "electrons": 1}
_SHARE, _CLOSE = 0.005, 0.002


def cell(length: str, electrode: Settings, **tables: Any) -> Settings:
    """A supported solution of 1 mM Ox between an electrode and the bulk."""
    return {
        "model": "ions",
        "mesh": {"shape": "slab", "size": [length]},
        "electrolyte": {"charge": "supported"},
        "species": {"Ox": species(1, 1), "Red": species(0)},
        "boundaries": {"xmin": {"type": "electrode", **electrode}, "xmax": {"type": "bulk"}},
        "output": {"fields": []},
    } | tables


def _scan(first: float, last: float) -> Settings:
    return {"sweep": [f"{first} V", f"{last} V"], "rate": "0.1 V/s"}


def oxygen_reduction(bench: Bench) -> Iterator[Finding]:
    """The limiting current 4 F D c / L, for the reaction as it is usually written and for half of it."""
    present = {"O2": species(0, 0.25, 2), "H": species(1, 100, 9)}
    kinetics = {"reduced": {}, "exchange_current": "1e-3 A/m^2", "equilibrium_potential": "1.23 V"}
    for name, reaction in (
        ("O2 + 4 H + 4 e", {"oxidised": {"O2": 1, "H": 4}, "electrons": 4, "alpha": 0.125}),
        ("1/2 O2 + 2 H + 2 e", {"oxidised": {"O2": 0.5, "H": 2}, "electrons": 2, "alpha": 0.25}),
    ):
        electrode = {"potential": "0.2 V", "reactions": [kinetics | reaction]}
        result = bench.in_memory(cell("100 um", electrode, species=present, time={"steady": True}))
        yield near(f"{name} (A/m^2)", result.currents["xmin_A_per_m2"][0], -1.92971, _CLOSE)


def fast_chemistry(bench: Bench, exponents: tuple[int, ...] = (2, 4, 6, 8, 10)) -> Iterator[Finding]:
    """Nicholson and Shain's peak of a reversible transfer whose product decays at the rate k."""
    electrode = {"potential": _scan(0.5, -0.3), "reactions": [COUPLE | {"k0": "100 m/s"}]}
    for exponent in exponents:
        decay = {"reactants": {"Red": 1}, "products": {}, "k_forward": f"1e{exponent} /s"}
        found = peak(bench.in_memory(cell("800 um", electrode, reactions=[decay], time={"end": "8 s"})), -1)[
            0
        ]
        exact = 1e3 * THERMAL * (np.log(10.0**exponent * THERMAL / 0.1) / 2 - 0.780)
        yield between(
            f"peak for k = 1e{exponent} /s (mV)", 1e3 * found, round(exact - 2, 1), round(exact + 2, 1)
        )


def _width(potentials: Floats, currents: Floats) -> float:
    """The width in V at half the height of a peak, in a scan that rises."""
    top, half = int(currents.argmax()), currents.max() / 2
    sides = slice(top, None, -1), slice(top, None)
    low, high = (np.interp(-half, -currents[side], potentials[side]) for side in sides)
    return float(high - low)


def adsorbed_couple(bench: Bench) -> Iterator[Finding]:
    for n in (1, 2):
        present = {"Ox": {"z": n, "coverage": 0.0}, "Red": {"z": 0, "coverage": 1.0}}
        electrode: Settings = {"potential": _scan(-0.3, 0.3), "sites": "1e-5 mol/m^2"}
        electrode["reactions"] = [COUPLE | {"electrons": n, "k0": "1e7 /s"}]
        result = bench.in_memory(cell("1 um", electrode, species=present, time={"end": "6 s"}))
        height = n**2 * FARADAY * 0.1 * 1e-5 / (4 * THERMAL)
        is_late = result.currents["time_s"] > 0.5  # the start brings the layer to equilibrium at once
        V, j = (result.currents[column][is_late] for column in ("xmin_V", "xmin_A_per_m2"))
        yield near(f"n = {n}: peak (A/m^2)", j.max(), height, _SHARE)
        yield near(f"n = {n}: width (mV)", 1e3 * _width(V, j), 90.6 / n, _SHARE)


def series_resistance(bench: Bench) -> Iterator[Finding]:
    """A step of 0.1 V on 200 ohm and 2 uF."""
    electrode = {"potential": "0.1 V", "capacitance": "0.2 F/m^2", "resistance": "200 ohm", "area": "10 mm^2"}
    table = bench.in_memory(cell("1 um", electrode, time={"end": "1.6 ms"})).total_currents
    exact = 0.1 / 200 * np.exp(-table["time_s"] / 4e-4)
    yield below("relative error of exp(-t / RC), for 4 RC", np.abs(table["xmin_A"] / exact - 1).max(), _SHARE)


def conductance(bench: Bench) -> Iterator[Finding]:
    """A salt conducts F sum |z| u c, whatever its diffusivities. A double layer takes the current."""
    present = {
        "Mg": species(2, 10, mobility="5.5e-8 m^2/V/s"),
        "Cl": species(-1, 20, mobility="7.91e-8 m^2/V/s"),
    }
    electrode = {"current": "10 A/m^2", "capacitance": "1 F/m^2"}
    settings = cell(
        "1 mm", electrode, species=present, electrolyte={}, probes={"near": ["0.5 mm"]}, time={"end": "1 ms"}
    )
    found = 10 * 5e-4 / bench.in_memory(settings).probes["near_U_V"][-1]
    yield near("conductivity (S/m)", found, FARADAY * 20 * (5.5e-8 + 7.91e-8), 1e-4)


def sand(bench: Bench) -> Iterator[Finding]:
    exact = np.pi * 1e-9 * (FARADAY / 4) ** 2
    for cutoff in (-0.25, -1.5):
        electrode = {
            "current": "-2 A/m^2",
            "reactions": [COUPLE | {"k0": "1 m/s"}],
            "cutoff": {"below": f"{cutoff} V"},
        }
        result = bench.run(cell("1 mm", electrode, time={"end": "5 s"}))
        yield near(f"time to {cutoff} V (s)", result.currents["time_s"][-1], exact, _CLOSE)


def voltammogram_1d(bench: Bench) -> Iterator[Finding]:
    result = bench.in_memory(
        cell("800 um", {"potential": _scan(0.3, -0.3), "reactions": [COUPLE | {"k0": "1 m/s"}]})
    )
    yield from reversible_peaks(result, _CLOSE)


def geometries(bench: Bench) -> Iterator[Finding]:
    """The limiting currents at a sphere, a wire, and a rotating disc by Newman's series."""
    electrode = {"potential": "-0.6 V", "reactions": [COUPLE | {"k0": "1 m/s"}]}

    def current(mesh: Settings, **tables: Any) -> float:
        settings = cell("1 mm", electrode, **{"time": {"steady": True}} | tables)
        return float(
            -bench.in_memory(settings | {"mesh": settings["mesh"] | mesh}).currents["xmin_A_per_m2"][-1]
        )

    radius, flux = 1e-5, FARADAY * 1e-9
    sphere, wire = ({"geometry": name, "radius": "10 um"} for name in ("spherical", "cylindrical"))
    yield near(
        "sphere at 0.1 s (A/m^2)",
        current(sphere, time={"end": "0.1 s"}),
        flux / radius + flux / np.sqrt(np.pi * 1e-10),
        _CLOSE,
    )
    yield near("wire, steady (A/m^2)", current(wire), flux / (radius * np.log(101)), _CLOSE)
    schmidt, disc = 1000.0, {"charge": "supported", "rotation": "1600 rpm", "viscosity": "1e-6 m^2/s"}
    levich = 0.62045 * FARADAY * 1e-9 ** (2 / 3) * np.sqrt(1600 * np.pi / 30) * 1e-6 ** (-1 / 6)
    exact = levich / (1 + 0.2980 * schmidt ** (-1 / 3) + 0.14514 * schmidt ** (-2 / 3))
    yield near("rotating disc (A/m^2)", current({}, electrolyte=disc), exact, _CLOSE)


def fit(bench: Bench) -> Iterator[Finding]:
    """Recovers k0, D and the resistance from a voltammogram with 0.5% of noise, as the manual does.

    Each rank fits alone, since a cell this small is seven times slower when it is shared.
    """
    from scipy.optimize import least_squares

    bench = Bench(MPI.COMM_SELF, bench.folder())

    def currents(logarithms: Floats) -> Floats:
        k0, D, resistance = np.exp(logarithms)
        electrode: Settings = {
            "area": "7 mm^2",
            "capacitance": "0.2 F/m^2",
            "resistance": f"{resistance} ohm",
            "initial_potential": "0.3 V",
        }
        electrode |= {
            "potential": _scan(0.3, -0.4) | {"rate": "1 V/s"},
            "reactions": [COUPLE | {"k0": f"{k0} m/s"}],
        }
        present = {"Ox": species(1, 1, 1e9 * D), "Red": species(0, 0, 1e9 * D)}
        table = bench.in_memory(cell("1 mm", electrode, species=present)).total_currents
        return np.interp(np.linspace(0, 1.4, 2800), table["time_s"], table["xmin_A"])

    true = np.array([3e-5, 7e-10, 1500.0])
    clean = currents(np.log(true))
    noise = 0.005 * np.abs(clean).max()
    measured = clean + np.random.default_rng(1).normal(0, noise, len(clean))
    found = least_squares(
        lambda p: (currents(p) - measured) / noise, np.log([1e-4, 2e-9, 500]), diff_step=1e-4, xtol=1e-4
    )
    for name, value, exact in zip(
        ("k0 (m/s)", "D (m^2/s)", "resistance (ohm)"), np.exp(found.x), true, strict=True
    ):
        yield near(name, value, exact, 0.03)


def charged_patch(cells: int, **tables: Any) -> Settings:
    """A square electrode at 0.1 V in the wall of a cube of 10 mM salt, with so many cells along each side."""
    spacing = 24 / cells
    mesh: Settings = {"shape": "slab", "size": ["24 nm"] * 3, "spacing": f"{spacing} nm"}
    mesh["patches"] = {"patch": {"face": "xmin", "y": [0, "12 nm"], "z": [0, "12 nm"]}}
    patch = {"type": "electrode", "potential": "0.1 V", "capacitance": "0.2 F/m^2"}
    return {
        "model": "ions",
        "mesh": mesh,
        "electrolyte": {"charge": "poisson"},
        "species": {"P": species(1, 10), "N": species(-1, 10, 2)},
        "boundaries": {"patch": patch, "xmax": {"type": "bulk"}},
        "time": {"steady": True},
        "output": {"fields": []},
    } | tables


def poisson_3d(bench: Bench, cells: tuple[int, int] = (32, 70)) -> Iterator[Finding]:
    """The default solver at 107,811 unknowns and at 1,073,733."""
    free_unused_objects(bench.comm)
    forget_peak()
    small, large = (bench.run(charged_patch(count)).summary for count in cells)
    coarse, fine = (own["iterations"]["mean"] / own["iterations"]["newton_mean"] for own in (small, large))
    yield below(
        "iterations of a Newton step",
        fine,
        1.5 * coarse,
        f", which is 1.5 times {coarse:.1f} on the coarse mesh",
    )
    yield below("memory of all ranks (GB)", large["memory_mb"]["total"] / 1e3, 6)

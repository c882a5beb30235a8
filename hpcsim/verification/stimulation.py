"""Axons and contacts against published values and closed forms. It is in cm, ms, uA and mS/cm."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcsim.job.tissue.stimulation import NerveSection, StimulatorSection
from hpcsim.models.tissue.anatomy.contacts import Patch, PlacedContact
from hpcsim.models.tissue.anatomy.nerves import INTERNODE
from hpcsim.models.tissue.stimulation.axons import Axons, activating_function
from hpcsim.models.tissue.stimulation.circuit import Circuit
from hpcsim.models.tissue.stimulation.network import Network
from hpcsim.models.tissue.stimulation.ranvier import Node
from hpcsim.models.tissue.stimulation.thresholds import Pulse
from hpcsim.support.arrays import Floats
from hpcsim.verification.bench import Bench, Settings, cm
from hpcsim.verification.findings import Finding, below, near

_NODES = 67
_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


class Published(NamedTuple):
    """A point source opposite an axon's middle node, with the threshold in mA and the velocity
    of PyFibers.
    """

    diameter: float
    distance: float
    sigma: float
    pulse: Settings
    threshold: float
    velocity: float
    past_block: float | None = None


# The first pulse excites the axon from 0.3182 mA on, is blocked from about 0.8 mA, and excites it again from
# 1.1516 mA. PyFibers 0.13 gives the first if its search starts below the block, and by default the last.
PUBLISHED = (
    Published(5.7e-4, 0.01, 100.0, {"pulse": "1 mA", "width": "0.2 ms"}, 0.3182, 31.7, 1.1516),
    Published(10e-4, 0.1, 2.0, {"pulse": "1 mA", "width": "0.1 ms", "phases": 1}, 0.1376, 55.6),
)


def threshold_in(potentials: Floats, pulse: Settings, start: float | None = None) -> float:
    """The multiple of a cathodic pulse that excites an axon whose nodes have these potentials for 1 uA."""
    section = StimulatorSection.model_validate(
        {"cathode": {"tip": [0, 0, 0], "impedance": {}}, "current": pulse}
    )
    assert section.cathode is not None
    source = PlacedContact(
        "", section.cathode, np.zeros(3), np.zeros((1, 3)), [Patch(np.zeros((1, 3)), np.ones(1))]
    )
    circuit = Circuit(Network([section], [source], np.ones((1, 1)), np.ones(1)), [section.control], 10.0)
    starts = np.array([0, len(potentials)])
    axon = Axons(Node("", NerveSection()), starts, activating_function(potentials[:, None], starts))
    return float(Pulse(circuit, 1e3 * section.control.times[-1], 5.0).thresholds(axon, start)[0][0])


def axon_threshold(bench: Bench) -> Iterator[Finding]:
    """Sweeney's axon beside a point source in an unbounded medium."""
    starts = np.cumsum([0, _NODES // 2, _NODES])
    free = Axons(Node("", NerveSection()), starts, np.zeros((starts[-1], 0)))
    (short,), (long,) = free.arrivals([], [np.zeros(1)] * 2, 10.0)
    for case in PUBLISHED:
        step, named = INTERNODE * case.diameter, f"at {1e4 * case.diameter:g} um"
        distances = np.hypot(step * (np.arange(_NODES) - _NODES // 2), case.distance)
        potentials = 1 / (4 * np.pi * case.sigma * distances)
        yield near(f"threshold {named} (mA)", threshold_in(potentials, case.pulse), case.threshold, 0.02)
        if case.past_block is not None:
            found = threshold_in(potentials, case.pulse, start=1.0)
            yield near(f"threshold {named}, searched from 1 mA (mA)", found, case.past_block, 0.02)
        yield near(
            f"velocity {named} (m/s)",
            10 * step * (_NODES - _NODES // 2) / (long - short),
            case.velocity,
            0.05,
        )


def nerve_job(
    distance: float,
    diameter: float,
    sigma: Sequence[float],
    pulse: Settings,
    spacing: float = 0.25,
    radius: float = 0.0,
) -> Settings:
    """A straight axon along the middle of a grounded block, with a needle beside it, at x = 2 cm."""
    middle = {"shape": "uniform", "through": cm(4, 2, 2), "radius": "0.02 cm", "peak": 0.01}
    return {
        "model": "multidomain",
        "coupling": "one-way",
        "mesh": {"shape": "slab", "size": cm(5, 4, 4), "spacing": f"{spacing} cm"},
        "boundaries": {side: {"type": "ground"} for side in _SIDES},
        "tissue": {
            "fibres": [1, 0, 0],
            "sigma_i": {"along": "8.93 mS/cm", "across": 0},
            "sigma_e": {"along": f"{sigma[0]} mS/cm", "across": f"{sigma[1]} mS/cm"},
        },
        "motor_units": [{"territory": middle, "junction": {"at": 0.92}}],
        "space": {"compartments": "cables", "cables": 1},
        "nerves": {
            "nerve": {
                "path": [cm(0.1, 2, 2), cm(4.3, 2, 2)],
                "radius": f"{radius} cm",
                "diameter": cm(diameter, diameter),
            }
        },
        "stimulators": {
            "needle": {
                "cathode": {"tip": cm(2.03, 2.0 + 0.6 * distance, 2.0 + 0.8 * distance), "diameter": "20 um"},
                "current": pulse,
                "excites_fibres": False,
            }
        },
        "time": {"end": "0.1 ms", "step": "0.05 ms"},
        "output": {"fields": []},
    }


def nerve_threshold(bench: Bench) -> Iterator[Finding]:
    """Thresholds through a mesh, against those in the closed form of a point source.

    That is I / (4 pi sqrt(across) sqrt(across x^2 + along r^2)). The far walls add almost no curvature.
    """
    pulse = PUBLISHED[1].pulse
    for distance, (along, across) in ((0.1, (2.0, 2.0)), (0.6, (2.0, 2.0)), (0.2, (5.0, 1.0))):
        facts = bench.run(nerve_job(distance, 10e-4, (along, across), pulse, 0.4)).summary["stimulation"]
        (end,), (found,) = (
            facts["nerves"]["nerve"]["end_plates_cm"],
            facts["stimulators"]["needle"]["thresholds_mA"],
        )
        x = 0.1 + np.arange(facts["nerves"]["nerve"]["lengths_mm"][0] / 10 + 1e-3, step=0.1)
        x += end[0] - x[-1] - 2.03
        exact = threshold_in(1 / (4 * np.pi * np.sqrt(across * (across * x**2 + along * distance**2))), pulse)
        named = f"{10 * distance:g} mm away, in {along / 10:g} and {across / 10:g} S/m (mA)"
        yield near(f"threshold {named}", found, float(f"{exact:.4g}"), 0.05)


def disc_job(impedance: Settings, control: Settings, size: float = 12.0) -> Settings:
    """A disc of 1 cm diameter on a block of 2 mS/cm, whose other faces are grounded."""
    edges = [
        {"x": f"{size / 2 + x} cm", "y": f"{size / 2 + x} cm", "spacing": "0.07 cm"} for x in (-0.45, 0, 0.45)
    ]
    return {
        "model": "bidomain",
        "coupling": "one-way",
        "mesh": {
            "shape": "slab",
            "size": cm(size, size, size / 2),
            "spacing": f"{size / 4} cm",
            "refine": [
                own | {"growth": 1.8} for own in (*edges, {"z": f"{size / 2} cm", "spacing": "0.02 cm"})
            ],
        },
        "boundaries": {side: {"type": "ground"} for side in _SIDES[:-1]},
        "tissue": {
            "fibres": [1, 0, 0],
            "sigma_i": "1e-6 mS/cm",
            "sigma_e": "2 mS/cm",
            "membrane": "fitzhugh-nagumo",
        },
        "space": {"degree": 2},
        "stimulators": {
            "disc": {
                "anode": {
                    "centre": cm(size / 2, size / 2, size / 2),
                    "diameter": "1 cm",
                    "impedance": impedance,
                },
                "excites_fibres": False,
                **control,
            }
        },
        "time": {"end": "1 ms", "step": "0.1 ms"},
        "output": {"fields": []},
    }


def contact_impedance(bench: Bench) -> Iterator[Finding]:
    """A disc of radius a on a half-space, which has 1 / (4 sigma a), or 32 / (3 pi^2) of that with an even
    current.

    Mirror images in the grounded faces, at the distance h, take M / (4 pi sigma h) off either, with
    Madelung's constant M of rock salt.
    """
    sigma, radius, half, area = 2e-3, 0.5, 6.0, np.pi * 0.5**2  # in S/cm
    access, walls = 1 / (4 * sigma * radius), 1.747565 / (4 * np.pi * sigma * half)
    bare = bench.run(disc_job({}, {"current": "1 mA"})).stimulators
    yield near("access resistance (ohm)", 1e3 * bare["disc_V"][-1] + walls, access, 0.02)
    layer, capacitance = 1e5, 2e-9  # ohm cm^2 and F/cm^2
    impedance = {"resistance": f"{layer} ohm*cm^2", "capacitance": f"{capacitance} F/cm^2"}
    trace = bench.run(disc_job(impedance, {"current": "1 mA"})).stimulators
    charged = 1e3 * (trace["disc_V"] - trace["disc_V"][0])[1:]
    exact = layer / area * -np.expm1(-1e-3 * trace["time_ms"][1:] / (layer * capacitance))
    yield below("largest error of the charging at a set current", np.abs(charged / exact - 1).max(), 0.01)
    impedance = {"series_resistance": f"{layer} ohm*cm^2", "capacitance": f"{2 * capacitance} F/cm^2"}
    trace = bench.run(disc_job(impedance, {"voltage": "1 V"})).stimulators
    even = 32 / (3 * np.pi**2) * access
    found = 1e3 / trace["disc_mA"][0] - layer / area + walls
    yield near("access resistance behind a large impedance (ohm)", found, round(even, 1), 0.02)
    whole = layer / area + even - walls
    exact = 1e3 / whole * np.exp(-1e-3 * trace["time_ms"] / (whole * 2 * capacitance * area))
    yield below(
        "largest error of the charging at a set voltage", np.abs(trace["disc_mA"] / exact - 1).max(), 0.01
    )

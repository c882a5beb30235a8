"""The human muscle fibre against what is measured in people."""

from collections.abc import Iterator

import numpy as np

from hpcsim.results.result import Result
from hpcsim.verification.bench import Bench, Settings, cm
from hpcsim.verification.findings import Finding, below, between, near


def fibre_job(diameter: float = 70.0, celsius: float = 37.0) -> Settings:
    """One discharge at the end of a fibre with this diameter in um, with two probes 1 cm apart."""
    return {
        "model": "multidomain",
        "coupling": "one-way",
        "mesh": {"shape": "slab", "size": cm(2.4, 0.1), "spacing": cm(0.01, 0.1)},
        "tissue": {
            "fibres": [1, 0, 0],
            "sigma_i": {"along": "8.93 mS/cm", "across": "0 mS/cm"},
            "sigma_e": "6.7 mS/cm",
            "Am": f"{4e4 / diameter} /cm",
            "membrane": {"name": "human-muscle", "temperature": f"{celsius} degC"},
        },
        "motor_units": [{"junction": {"at": 0.0}, "fires_at": ["0 ms"]}],
        "time": {"end": "15 ms", "step": "0.0125 ms"},
        "probes": {"near": cm(0.8, 0), "far": cm(1.8, 0)},
        "output": {"fields": [], "probe_rate": "80 kHz"},
    }


def velocity_of(result: Result) -> float:
    """The velocity in m/s between the probes of `fibre_job`, or NaN if no wave passed them."""
    first, second = (np.append(result.activation[probe], np.nan)[0] for probe in ("near", "far"))
    return float(10 / (second - first))


def human_fibre(bench: Bench) -> Iterator[Finding]:
    """Velocities, the shape of the action potential, and the effect of temperature."""
    thin = bench.run(fibre_job(50))
    yield between("50 um: velocity (m/s)", velocity_of(thin), 3, 5)
    V = np.asarray(thin.probes["near"])
    yield near("resting potential (mV)", V[0], -85, 0.01)
    yield between("height of the spike (mV)", V.max() - V[0], 110, 130)
    yield below("undershoot (mV)", V[0] - V.min(), 0.01)
    yield between("afterpotential, 3 ms after the peak (mV)", V[V.argmax() + 240] - V[0], 10, 20)
    yield between("90 um: velocity (m/s)", velocity_of(bench.run(fibre_job(90))), 3, 5)
    gain = (velocity_of(thin) / velocity_of(bench.run(fibre_job(50, 32)))) ** (1 / 5) - 1
    yield near("rise of the velocity from 32 to 37 degC (% per degree)", 100 * gain, 3.4, 0.15)

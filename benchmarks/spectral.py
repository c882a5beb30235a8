"""Solves jobs/slab-three-units.toml by a method that shares no code with hpcsim's solvers. About 3 minutes.

Along the fibres, V and phi are cosine series. Across them, each mode of phi is solved for directly, by
second-order finite volumes. Time steps are Strang's, with each mode's diffusion by Crank-Nicolson and the
Hodgkin-Huxley equations by the midpoint rule. Two resolutions are extrapolated to zero spacing and step.

    spectral.py [OUT.csv]     prints the distance from the reference that `hpcsim verify` uses
"""

import sys

import numba
import numpy as np
from common import JOBS, header, row
from scipy.fft import dct, idct
from scipy.sparse import diags_array, identity, kron
from scipy.sparse.linalg import splu

import hpcsim
from hpcsim.job.schema import Job
from hpcsim.support.arrays import Floats, Ints
from hpcsim.verification.findings import difference
from hpcsim.verification.muscle import reference_emg

REST = -75.0  # mV


@numba.njit(fastmath=True)
def rates(V: float) -> tuple[float, ...]:
    """Hodgkin and Huxley's alpha and beta of the gates m, h and n, in 1/ms."""
    u = V - REST + 1e-6  # beside the removable singularities
    tenth, eightieth = np.exp(-u / 10), np.exp(-u / 80)
    m = (2.5 - u / 10) / (np.exp(2.5) * tenth - 1), 4 * np.exp(-u / 18)
    h = 0.07 * np.sqrt(tenth), 1 / (np.exp(3.0) * tenth + 1)
    return (*m, *h, 0.1 * (1 - u / 10) / (np.e * tenth - 1), 0.125 * eightieth)


@numba.njit(fastmath=True)
def moved(start: tuple[float, ...], at: tuple[float, ...], Cm: float, stimulus: float, dt: float) -> tuple:
    """(V, m, h, n) after a step with the slopes at another state, under a stimulus in uA/cm^2."""
    (V, m, h, n), (am, bm, ah, bh, an, bn) = at, rates(at[0])
    ionic = 120 * m**3 * h * (V - 40) + 36 * n**4 * (V + 87) + 0.3 * (V + 64.387)
    slopes = (stimulus - ionic) / Cm, am - (am + bm) * m, ah - (ah + bh) * h, an - (an + bn) * n
    return (
        start[0] + dt * slopes[0],
        start[1] + dt * slopes[1],
        start[2] + dt * slopes[2],
        start[3] + dt * slopes[3],
    )


@numba.njit(fastmath=True)
def midpoint_step(state: Floats, Cm: Floats, stimuli: Floats, unit_of: Ints, dt: float) -> None:
    for i in range(state.shape[1]):
        for j in range(state.shape[2]):
            old, stimulus = (
                (state[0, i, j], state[1, i, j], state[2, i, j], state[3, i, j]),
                stimuli[unit_of[i], j],
            )
            new = moved(old, moved(old, old, Cm[i, 0], stimulus, dt / 2), Cm[i, 0], stimulus, dt)
            state[0, i, j], state[1, i, j], state[2, i, j], state[3, i, j] = new


def second_difference(conductances: Floats) -> object:
    """The matrix of -d/dx (g d/dx) between nodes, with insulated ends."""
    diagonal = np.append(conductances, 0) + np.append(0, conductances)
    return diags_array([-conductances, diagonal, -conductances], offsets=[-1, 0, 1])


def around_nodes(per_interval: Floats) -> Floats:
    return (np.append(per_interval, 0) + np.append(0, per_interval)) / 2


class Section:
    """The nodes of the cross-section, numbered along z first. Areas are in cm^2."""

    def __init__(self, job: Job, spacing: float) -> None:
        (_, width, height), (fat,) = job.mesh.size, job.mesh.layers
        y, z = (np.linspace(0, side, round(side / spacing) + 1) for side in (width, height + fat.thickness))
        dy, dz, in_muscle = np.diff(y), np.diff(z), z[1:] < height + 1e-9
        sigma_e, sigma_b = job.tissue.sigma_e, job.body[fat.name].sigma.constant
        along, across = (
            np.where(in_muscle, part.constant, sigma_b) for part in (sigma_e.along, sigma_e.across)
        )
        self.places = np.stack(np.meshgrid(y, z, indexing="ij"), axis=-1).reshape(-1, 2)
        self.muscle_areas = np.outer(around_nodes(dy), around_nodes(dz * in_muscle)).ravel()
        self.along = np.outer(around_nodes(dy), around_nodes(dz * along)).ravel()
        self.across = kron(second_difference(1 / dy), diags_array(around_nodes(dz * across))) + kron(
            diags_array(around_nodes(dy)), second_difference(across / dz)
        )

    def node_at(self, point: list[float]) -> int:
        gaps = np.linalg.norm(self.places - point[1:], axis=1)
        assert gaps.min() < 1e-9, "electrodes have to lie on lines of nodes"
        return int(gaps.argmin())


def solve(job: Job, modes: int, spacing: float, dt: float) -> Floats:
    """The EMG as (samples, channels) in mV. Each row of the state is one unit's fibre at one node."""
    section, length, sigma_i = Section(job, spacing), job.mesh.size[0], job.tissue.sigma_i.along.constant
    x, k = length * (np.arange(modes) + 0.5) / modes, np.pi / length * np.arange(1, modes)
    units = job.motor_units
    distances = np.array([np.linalg.norm(section.places - u.territory.through[1:], axis=1) for u in units])
    radii, peaks = (np.array([[getattr(u.territory, key)] for u in units]) for key in ("radius", "peak"))
    areas = peaks * np.maximum(0, 1 - (distances / radii) ** 2) * section.muscle_areas
    unit_of, node_of = np.nonzero(areas > 1e-12)
    Am, Cm = (np.array([getattr(u, key) for u in units])[unit_of, None] for key in ("Am", "Cm"))
    shapes = np.array([np.exp(-0.5 * ((x - u.junction.at * length) / u.junction.width) ** 2) for u in units])
    # Sums each fibre's intracellular conductance times a value at its node.
    summed = identity(len(section.places), format="csc")[:, node_of] @ diags_array(
        sigma_i * areas[unit_of, node_of]
    )

    def factorised(shares: Floats) -> list[object]:
        """For each mode, the potential's matrix when each fibre conducts with this share of its sigma_i."""
        along = section.along[:, None] + summed @ shares
        return [splu((section.across + diags_array(k[m] ** 2 * along[:, m])).tocsc()) for m in range(len(k))]

    def potential(factors: list[object], V: Floats) -> Floats:
        sources = -(k**2) * (summed @ V)
        return np.column_stack(
            [factor.solve(source) for factor, source in zip(factors, sources.T, strict=True)]
        )

    # Backward Euler over half a step gives u = share (V + phi) - phi. Then V' = 2 u - V.
    share = 1 / (1 + dt / 2 * sigma_i * k**2 / (Am * Cm))
    stepping, static = factorised(share), factorised(np.ones_like(share))
    nodes = [section.node_at(point) for point in job.electrodes.points]
    cosines = np.sqrt(2 / modes) * np.cos(np.outer([point[0] for point in job.electrodes.points], k))

    def react(state: Floats, start: float) -> None:
        """Half a step by the midpoint rule. Junctions switch between steps."""
        on = [
            u.junction.current * any(0 < start + dt / 4 - t < u.junction.duration for t in u.fires_at)
            for u in units
        ]
        midpoint_step(state, Cm, np.array(on)[:, None] * shapes, unit_of, dt / 2)

    alpha, beta = np.reshape(rates(REST), (3, 2)).T
    state = np.tile(np.append(REST, alpha / (alpha + beta))[:, None, None], (1, len(unit_of), modes))
    emg, stride = [np.zeros(len(nodes))], round(1 / (job.electrodes.rate * dt))
    for step in range(round(job.time.end / dt)):
        react(state, step * dt)
        series = dct(state[0], norm="ortho")
        V = series[:, 1:]
        phi = potential(stepping, share * V)[node_of]
        V[:] = 2 * (share * (V + phi) - phi) - V
        state[0] = idct(series, norm="ortho")
        react(state, (step + 0.5) * dt)
        if (step + 1) % stride == 0:
            channels = (potential(static, dct(state[0], norm="ortho")[:, 1:])[nodes] * cosines).sum(axis=1)
            emg.append(channels - channels.mean())
    return np.array(emg)


job = hpcsim.load_job(JOBS / "slab-three-units.toml")
coarse, fine = solve(job, 320, 0.1, 0.02), solve(job, 320, 0.05, 0.01)
extrapolated = (4 * fine - coarse) / 3
header("cosine series", "against the reference")
for name, emg in (("1 mm, 0.02 ms", coarse), ("0.5 mm, 0.01 ms", fine), ("extrapolated", extrapolated)):
    row(name, f"{difference(emg, reference_emg()):.3%}")
for path in sys.argv[1:]:
    times, names = np.arange(len(fine)) / job.electrodes.rate, ",".join(["time_ms", *job.electrodes.channels])
    np.savetxt(path, np.column_stack([times, extrapolated]), "%.6g", ",", header=names, comments="")

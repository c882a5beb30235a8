"""The search for the conductivities at which a strip's plane waves have given velocities, in cm/ms.

Without errors of discretisation, a velocity is proportional to the square root of the conductivity. The
search therefore takes secant steps in their logarithms, and bisects where a wave is blocked.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcsim.models.tissue.tuning.strip import Strip
from hpcsim.support.arrays import Bools, Floats
from hpcsim.support.cache import cached
from hpcsim.support.errors import InputError

_TOLERANCE = 2e-3
# Where the velocity jumps with the conductivity, this much has to do.
_ENOUGH = 1e-2
_MOST_RUNS, _MOST_SWEEPS, _MOST_BLOCKED = 24, 5, 7
_FOOT = 0.25  # ms that the foot of a ventricular upstroke takes, for the first guess
# Below this slope the velocity no longer falls with the conductivity: other directions carry the wave.
_LEVEL = 0.03
_LARGEST_CHANGE, _NEAR_BLOCK, _NARROWEST = math.log(4.0), 0.1, 4e-3


class Found(NamedTuple):
    """For each axis, the conductivity in mS/cm that a plane wave feels, and the velocity that it has then."""

    effective: Floats
    velocities: Floats
    targets: Floats


def search(strip: Strip, targets: list[float], names: list[str], near: Found | None) -> Found:
    """Tunes each axis of a strip, or takes the result from the cache. It starts `near` a like tissue's.

    `names` are the keys of the targets. Axes of the same name have the same conductivity, with which
    the slower of their waves meets the target.
    """
    spacing, wanted = np.array(strip.lattice.spacing), np.array(targets)
    # A wave feels little of a weaker conductivity, and cells that were sheared for it would hurry it.
    # The fastest wave gets half of the shear, which is a calibration on irregular tetrahedra.
    weights = np.minimum(1.0, (wanted / wanted[:, None]) ** 2) / (1 + (wanted[:, None] / wanted.max()) ** 4)
    slopes = np.array(strip.lattice.slopes) * weights
    strip = replace(strip, lattice=strip.lattice._replace(slopes=tuple(map(tuple, slopes.tolist()))))
    # A wave whose foot is far shorter than a cell is blocked.
    guess = strip.capacitance * np.maximum(wanted**2 * _FOOT, (spacing / strip.degree / 10) ** 2 / _FOOT)
    if near is not None:
        guess = near.effective * (wanted / near.targets) ** 2
    guess = np.array([guess[np.array(names) == name].max() for name in names])

    def sweeps() -> list[list[float]]:
        effective, velocities, groups = _rounded(guess), np.zeros(len(targets)), np.array(names)
        for _ in range(_MOST_SWEEPS):
            before = effective.copy()
            for name in dict.fromkeys(names):
                axes = groups == name
                try:
                    effective[axes], velocities[axes] = _along(
                        strip, effective, axes, targets[names.index(name)]
                    )
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
            # Only in simplices and sheared cells does a wave feel the conductivity along the other axes.
            is_plain = strip.lattice.cells in ("lines", "quadrilaterals", "hexahedra")
            if (is_plain and not np.any(strip.lattice.slopes)) or (effective == before).all():
                break
        return [effective.tolist(), velocities.tolist()]

    key = [strip.key(), targets, [names.index(name) for name in names], _rounded(guess).tolist()]
    effective, velocities = map(np.array, cached("tuned", key, sweeps))
    return Found(effective, velocities, wanted)


def _rounded(values: Floats) -> Floats:
    """With four digits, so that another processor finds the same conductivities for a restart."""
    return np.array([float(f"{value:.4g}") for value in values])


def _along(strip: Strip, effective: Floats, axes: Bools, target: float) -> tuple[float, Floats]:
    """The conductivity of these axes that gives the slowest wave the target, and their velocities with it."""
    lattice, (first, *others) = strip.lattice, np.flatnonzero(axes).tolist()
    # Axes with the same cells have the same wave.
    kinds = {k: (lattice.spacing[k], sorted(lattice.slopes[k])) for k in (first, *others)}
    tried = [first, *(k for k in others if kinds[k] != kinds[first])]
    runs, velocities = dict[float, float](), dict[float, Floats]()
    low, high, x = -math.inf, math.inf, math.log(effective[axes][0])
    for _ in range(_MOST_RUNS):
        sigma = float(_rounded(np.exp([x]))[0])
        x = math.log(sigma)
        velocities[x] = np.array([strip.velocity(np.where(axes, sigma, effective), k, target) for k in tried])
        velocity = runs[x] = float(velocities[x].min())
        if abs(velocity / target - 1) <= _TOLERANCE:
            return sigma, velocities[x]
        low, high = (x, high) if velocity < target else (low, x)
        waves = [(at, math.log(found / target)) for at, found in runs.items() if found]
        is_level = (
            low == -math.inf and len(waves) > 1 and waves[-2][1] - waves[-1][1] < _LEVEL * (waves[-2][0] - x)
        )
        # Just above a block the velocity falls steeply, and a slower wave there would not be robust.
        is_out_of_reach = (
            runs.get(low) == 0 and high - low < _NEAR_BLOCK and runs[high] > (1 + _NEAR_BLOCK) * target
        )
        if (
            is_level
            or is_out_of_reach
            or high - low < _NARROWEST
            or (not waves and len(runs) == _MOST_BLOCKED)
        ):
            break
        change = _LARGEST_CHANGE
        if velocity:
            (x0, y0), (x1, y1) = waves[max(len(waves) - 2, 0)], waves[-1]
            slope = 0.55 if x0 == x1 else max((y1 - y0) / (x1 - x0), 0.1)
            change = min(max(-y1 / slope, -_LARGEST_CHANGE), _LARGEST_CHANGE)
        x = x + change if low < x + change < high else (low + high) / 2
    x = min(runs, key=lambda at: abs(runs[at] - target))
    if abs(runs[x] / target - 1) <= _ENOUGH:
        return float(_rounded(np.exp([x]))[0]), velocities[x]
    if not any(runs.values()):
        raise InputError(
            f"{strip.cell.model.title} carries no wave that passes its threshold at any conductivity tried; "
            "check its parameters, and give a region without waves no part in tissue.regions"
        )
    spacing = max(lattice.spacing[k] for k in tried)
    nearest = min(filter(None, runs.values()), key=lambda found: abs(found - target))
    raise InputError(
        f"cells of {10 * spacing:.3g} mm with steps of {strip.job.time.step:g} ms carry "
        f"no wave of {10 * target:g} m/s; the nearest found has {10 * nearest:.2g} m/s. "
        "Refine the mesh, or raise space.degree"
    )

"""Checks of where a body's regions lie: their size, their distance, their overlaps and the crop."""

from collections.abc import Mapping

import numpy as np

from hpcsim.geometry.body import Body
from hpcsim.geometry.solid import Solid
from hpcsim.geometry.surfaces.repairs import counted
from hpcsim.geometry.surfaces.triangles import components
from hpcsim.support.arrays import Bools, Floats
from hpcsim.support.errors import InputError, format_point

# In cm: a limb's length, its least width, a region's length, and the gap between a region and the rest.
_SHORTEST, _LONGEST, _WIDEST, _SMALLEST, _FARTHEST = 0.9, 125.0, 40.0, 0.1, 5.0
_FACTORS = (10, 100, 1000, 25.4, 2.54)  # between the usual units
_SAMPLES = 10_000
_TOUCH = 0.02  # cm: regions that overlap by less only touch


def refuse_misplaced(regions: Mapping[str, Floats], unit: str) -> None:
    """Refuses sizes that point to a wrong unit, and a region far from the rest.

    `regions` has points in cm that span each region, by the words that name it in a message. `unit` says
    in which unit they were read.
    """
    names = list(regions)
    sizes = [_extents(points) for points in regions.values()]
    boxes = np.array([[points.min(axis=0), points.max(axis=0)] for points in regions.values()])
    is_sound = np.array([_SMALLEST <= size[0] <= _LONGEST and size[2] <= _WIDEST for size in sizes])
    whole = _extents(np.vstack(list(regions.values())))
    if whole[0] < _SHORTEST or not is_sound.any():
        raise InputError(
            f"mesh.unit: in {unit} the anatomy measures {_shown(whole)}, but a limb measures between a "
            "centimetre and about a metre; give the unit in which it was saved"
        )
    is_near = _gaps(boxes[:, None], boxes) <= _FARTHEST
    groups = components(np.argwhere(is_near & is_sound & is_sound[:, None]), len(names))
    # Of two groups with as many regions, the one nearer to a limb's usual 30 cm is taken to be right.
    misfit = np.abs(np.log(np.array(sizes)[:, 0].clip(1e-9) / 30))
    is_main = groups == np.bincount(groups, is_sound * (1 - 1e-4 * misfit)).argmax()
    main = np.array([boxes[is_main, 0].min(axis=0), boxes[is_main, 1].max(axis=0)])
    for k in np.flatnonzero(~is_main):
        fits = [
            factor
            for factor in (*_FACTORS, *(1 / factor for factor in _FACTORS))
            if _gaps(factor * boxes[k], main) == 0
            and 0.1 < factor * sizes[k][0] / np.ptp(main, axis=0).max() < 3
        ]
        if fits or not is_sound[k]:
            raise InputError(
                f"{names[k]} seems to be in another unit than the other regions: in {unit} it measures "
                f"{_shown(sizes[k])}, at {format_point(boxes[k].mean(axis=0))}, and they "
                f"{_shown(np.ptp(main, axis=0))}, at {format_point(main.mean(axis=0))}; save all in one unit"
            )
        raise InputError(
            f"{names[k]} lies {_gaps(boxes[k], boxes[is_main]).min():.3g} cm from the other regions; "
            "check that it belongs to this limb, and that it has the same origin and axes"
        )


def _extents(points: Floats) -> Floats:
    """The lengths along the principal axes, the longest first."""
    centred = points - points.mean(axis=0)
    return -np.sort(-np.ptp(centred @ np.linalg.eigh(centred.T @ centred)[1], axis=0))


def _gaps(boxes: Floats, others: Floats) -> Floats:
    apart = np.maximum(boxes[..., 0, :] - others[..., 1, :], others[..., 0, :] - boxes[..., 1, :])
    return np.linalg.norm(apart.clip(0), axis=-1)


def _shown(size: Floats) -> str:
    return " x ".join(f"{length:.3g}" for length in size) + " cm"


def checked_overlaps(body: Body) -> list[str]:
    """Refuses a region that later ones hide or that the crop removes. Returns a line on overlaps, or none.

    A region within an earlier one, such as a bone in a muscle, is no overlap.
    """
    names, random = list(body.solids), np.random.default_rng(0)
    samples = {name: _samples(solid, random) for name, solid in body.solids.items()}
    boxes = {name: np.array([points.min(axis=0), points.max(axis=0)]) for name, points in samples.items()}
    overlaps = {}
    for k, (name, points) in enumerate(samples.items()):
        solid = body.solids[name]
        later = {
            other: body.solids[other] for other in names[k + 1 :] if _gaps(boxes[name], boxes[other]) < 0.5
        }
        depths = {other: -cover.distance(points) for other, cover in later.items()}
        is_seen = _uncovered(list(depths.values()), len(points))
        if is_seen.mean() < 0.001:
            hiding = " and ".join(
                f"'{other}'" for other, depth in depths.items() if (depth > 0).mean() > 0.01
            )
            raise InputError(
                f"mesh: nothing is left of the region '{name}', which lies within {hiding}; where regions "
                f"overlap the later one wins, so reorder them with '{name}' after what encloses it"
            )
        if body.crop is not None and not _within(points[is_seen], body.crop).any():
            # A small box may lie between the samples.
            close = random.uniform(body.crop[0], body.crop[1], (_SAMPLES, 3))
            covers = [solid.distance(close), *(-cover.distance(close) for cover in later.values())]
            if not _uncovered(covers, len(close)).any():
                raise InputError(
                    f"mesh.crop removes all of the region '{name}', which lies between "
                    f"{' and '.join(map(format_point, boxes[name].round(2)))}; widen the box, or leave it out"
                )
        for other, depth in depths.items():
            if (depth > _TOUCH).mean() > 0.001 and (solid.distance(samples[other]) > _TOUCH).mean() > 0.01:
                overlaps[name, other] = (depth > 0).mean()
    if not overlaps:
        return []
    (loser, winner), share = max(overlaps.items(), key=lambda entry: entry[1])
    return [
        f"{counted(len(overlaps), 'overlap')} between regions went to the later one; "
        f"at most, {loser} lost {100 * share:.2g}% of its volume to {winner}"
    ]


def _samples(solid: Solid, random: np.random.Generator) -> Floats:
    """Random points in a solid, which unlike the voxels' centres cannot all miss a thin layer."""
    voxels = random.choice(np.flatnonzero(solid.values < solid.grid.spacing[0] / 2), _SAMPLES)
    centres = np.column_stack(np.unravel_index(voxels, solid.grid.shape))
    points = solid.grid.points(centres + random.uniform(-0.5, 0.5, centres.shape))
    distances = solid.distance(points)
    return points[distances <= max(0, distances.min())]


def _uncovered(depths: list[Floats], count: int) -> Bools:
    return np.all([np.ones(count, bool), *(depth < -0.002 for depth in depths)], axis=0)


def _within(points: Floats, box: Floats) -> Bools:
    return ((points > box[0]) & (points < box[1])).all(axis=1)

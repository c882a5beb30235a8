"""The solids that the closed pieces of surfaces bound, with their overlaps and cavities."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcsim.geometry.solid import Solid, grid_for, winding_numbers
from hpcsim.geometry.surfaces.repairs import Repaired, counted
from hpcsim.support.errors import InputError


def solids_of_surfaces(
    surfaces: Mapping[str, Repaired], paths: Mapping[str, Path]
) -> tuple[dict[str, Solid], list[str]]:
    """The solid of each region, of which the later wins, and a line for each file that was repaired.

    A shell whose cavity other regions fill becomes a filled solid before them, which suits a thin one better.
    """
    solids, cavities, repairs = {}, {}, {}
    for name, surface in surfaces.items():
        solids[name], cavities[name], repairs[name] = _filled(surface)
    order = list(solids)
    for name in sorted((name for name in solids if cavities[name]), key=lambda name: solids[name].volume):
        # Smaller shells come first here, so that they count as filled.
        points = np.vstack([cavity.interior(5_000) for cavity in cavities[name]])
        within = [other for other in order if solids[other].volume < solids[name].volume]
        is_in = {other: solids[other].distance(points) < 0.02 for other in within}
        if within and np.any(list(is_in.values()), axis=0).mean() > 0.98:
            place = min(
                order.index(other) for other in [name, *within] if other == name or is_in[other].any()
            )
            order.remove(name)
            order.insert(place, name)
        else:
            solids[name] = _hollow(surfaces[name], solids[name], cavities[name])
            repairs[name].append("kept the cavity within it")
    for name, solid in solids.items():
        if not (solid.values < 0).any():
            raise InputError(f"mesh.surfaces.{name}: {paths[name]} is too thin to enclose a volume")
    notes = [f"{paths[name].name}: {', '.join(done)}" for name, done in repairs.items() if done]
    return {name: solids[name] for name in order}, notes


def _filled(surface: Repaired) -> tuple[Solid, list[Solid], list[str]]:
    """The union of the pieces, the cavities in it, and all that was repaired.

    A piece within another is a cavity if it faces the other way, or if it leaves only a shell.
    """
    points, pieces = surface.points, surface.pieces
    grid = grid_for(points, np.vstack([piece.triangles for piece in pieces]))
    inside, outer, cavities, merged = np.zeros(grid.shape, bool), [], [], 0
    crossed = False
    for piece in pieces:
        windings = winding_numbers(grid, points, piece.triangles)
        own = windings != 0 if piece.is_manifold else windings % 2 == 1
        shared, share = (own & inside).sum(), own.sum() / max(inside.sum(), 1)
        is_within = shared > 0.999 * own.sum()
        if is_within and share < 0.995 and (piece.faced_in != pieces[0].faced_in or share > 0.5):
            cavities.append(Solid.within(points, piece.triangles))
        else:
            outer.append(piece)
            merged += shared > 0
            crossed |= bool(piece.is_manifold and (np.abs(windings.view(np.int8)) > 1).any())
            inside |= own
    has_walls = bool(merged or crossed or surface.repairs or len(outer) > 1)
    solid = Solid.bounded(grid, points, np.vstack([piece.triangles for piece in outer]), inside, has_walls)
    turned, apart = sum(piece.faced_in for piece in outer), len(outer) - merged
    repairs = [
        *surface.repairs,
        *[f"turned {counted(turned, 'piece')} that faced inwards"] * bool(turned),
        *[f"merged {counted(merged, 'overlapping piece')}"] * bool(merged),
        *["merged parts that pass through each other"] * bool(crossed),
        *[f"kept {apart} separate pieces"] * bool(apart > 1),
    ]
    return solid, cavities, repairs


def _hollow(surface: Repaired, filled: Solid, cavities: list[Solid]) -> Solid:
    """The solid without its cavities, on a grid that suits what is left."""
    first, *others = (piece.triangles for piece in surface.pieces)
    grid = grid_for(surface.points, np.vstack([first, *(triangles[:, ::-1] for triangles in others)]))
    points = grid.points()
    values = filled.distance(points)
    for cavity in cavities:
        values = np.maximum(values, -cavity.distance(points))
    return Solid(grid, values.reshape(grid.shape).astype(np.float32))

"""Electrodes: points anywhere in the body, and grids laid on the skin."""

import numpy as np

from hpcsim.fem.probes import Probes, locate
from hpcsim.fem.spaces import Space
from hpcsim.job.recording import ElectrodesSection, Grid
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.skin import Patch, Skin, find_skin
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.tissue.territories import anchors
from hpcsim.support.arrays import Floats, in_3d, unit_vectors
from hpcsim.support.errors import InputError, format_point


def place_electrodes(section: ElectrodesSection, space: Space, source: MeshSlice) -> Probes:
    mesh = space.mesh
    places = [np.array([in_3d(point) for point in section.points]).reshape(-1, 3)]
    if section.grids_by_key:
        skin = find_skin(mesh)
        places += [
            _lay(f"electrodes.{key}", grid, skin, mesh, source) for key, grid in section.grids_by_key.items()
        ]
    probes = locate(space, np.vstack(places))
    probes.refuse_strays(
        [f"electrodes.points.{k + 1}" for k in range(len(section.points))], places[0], "body"
    )
    return probes


def referenced(potentials: Floats, section: ElectrodesSection) -> Floats:
    if section.reference == "none":
        return potentials
    if section.reference == "average":
        return potentials - potentials.mean()
    return potentials - potentials[int(section.reference[1:]) - 1]


def _lay(key: str, grid: Grid, skin: Skin, mesh: Mesh, source: MeshSlice) -> Floats:
    """The middle column follows the fibres, and each row leaves it at a right angle."""
    wanted = in_3d(grid.centre)
    patch = skin.near(mesh, wanted, grid.spacing * (grid.rows + grid.columns + 2) / 2)
    if patch is None or np.linalg.norm(patch.nearest(wanted)[0] - wanted) > grid.spacing * (1 + 1e-9):
        raise InputError(
            f"{key}.centre: {format_point(wanted)} is further from the skin than the grid's spacing"
        )
    centre, normal = patch.nearest(wanted)
    fibre = anchors(source, centre[None])[0].direction
    if np.linalg.norm(np.cross(fibre, normal)) < 0.1:
        raise InputError(f"{key}.centre: the fibres end on the skin here, so the rows have no direction")
    if mesh.dimension == 2 and grid.columns > 1:
        raise InputError(f"{key}.columns: the skin of a 2D mesh has room for one column")
    rows = []
    for place, heading in _line(key, patch, centre, fibre, grid.rows, grid.spacing):
        sideways = unit_vectors(np.cross(patch.nearest(place)[1], heading))
        rows.append([point for point, _ in _line(key, patch, place, sideways, grid.columns, grid.spacing)])
    return np.array(rows).transpose(1, 0, 2).reshape(-1, 3)


def _line(
    key: str, patch: Patch, middle: Floats, heading: Floats, count: int, spacing: float
) -> list[tuple[Floats, Floats]]:
    """Evenly spaced places around `middle`, each with the heading there."""
    halves = []
    for sign in (-1.0, 1.0):
        here, half = (middle, sign * heading), []
        for index in range(count // 2):
            reached = patch.walk(*here, spacing / 2 if index == 0 and count % 2 == 0 else spacing)
            if reached is None:
                raise InputError(
                    f"{key}: the grid runs off the edge of the skin near {format_point(here[0])}"
                )
            here = reached
            half.append((here[0], sign * here[1]))
        halves.append(half)
    return [*halves[0][::-1], *[(middle, heading)] * (count % 2), *halves[1]]

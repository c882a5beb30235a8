"""Electrodes: points and needles anywhere in the body, and grids laid on the skin."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag, csr_array

from hpcsim.fem.probes import Probes, locate
from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.electrodes import ElectrodesSection, Grid
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.nerve_paths import below, nerve_trunks
from hpcsim.job.tissue.stimulation import Contact
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.skin import Skin, SkinPatch, find_skin
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.tissue.anatomy.muscles import Muscle, Shapes
from hpcsim.models.tissue.anatomy.needles import Channel, needle_channels, point_channel
from hpcsim.models.tissue.anatomy.units.tubes import anchors
from hpcsim.support.arrays import Floats, in_3d, unit_vectors
from hpcsim.support.errors import InputError, format_point

# A disc is the mean of this many rings, at Gauss's points in r^2, of this many points each.
_RINGS, _SPOKES = 2, 8

# For each grid or pad over a muscle or a nerve, by its key: the skin above that, and its direction there.
Seat = tuple[Floats, Floats | None]
Seats = dict[str, Seat]


def find_seats(job: TissueJob, muscles: list[Muscle], source: MeshSlice, shapes: Shapes) -> Seats:
    """Finds where the grids and pads with `over` lie. That may also name one region of a muscle.
    Collective.
    """
    fields = {tag: muscle.field for muscle in muscles for tag in muscle.tags}
    known = {name: [tag] for name, tag in source.regions.items() if tag in fields}
    known |= {muscle.name: muscle.tags for muscle in muscles}
    seats, trunks = Seats(), nerve_trunks(job)
    on_the_skin: dict[str, Grid | Contact] = {**job.electrodes.grids_by_key, **job.contacts}
    for key, placed in on_the_skin.items():
        if isinstance(placed, Contact) and placed.over in trunks:
            point, tangent = below(key, placed, trunks[placed.over])
            seats[key] = shapes.skin_above(point, muscles), tangent
        elif placed.over is not None:
            belly, field = shapes.belly_of(known[placed.over]), fields[known[placed.over][0]]
            seats[key] = (
                shapes.skin_above(belly, muscles),
                None if field is None else field.directions(belly[None])[0],
            )
    return seats


@dataclass
class Electrodes(Probes):
    """The weights by which each channel reads phi. They sum to 1, or for a needle with a cannula to 0."""

    within: dict[int, Channel]  # the channels of points and needles, by their number from 0


def place_electrodes(section: ElectrodesSection, space: Space, source: MeshSlice, seats: Seats) -> Electrodes:
    """Finds the cells of each channel's points. Collective."""
    mesh = space.mesh
    contacts = {f"electrodes.points.{k}": point for k, point in enumerate(section.points, start=1)}
    for name, needle in section.needles.items():
        contacts |= {
            f"electrodes.needles.{name}, contact {k}": x for k, x in enumerate(needle.places, start=1)
        }
    places = np.array([in_3d(point) for point in contacts.values()]).reshape(-1, 3)
    locate(space, places).refuse_strays(list(contacts), places, "body")
    within = dict(enumerate(map(point_channel, section.points)))
    # Each channel has its reported position, and then any other points, with their shares.
    channels = list(map(_joined, within.values()))
    skin = find_skin(mesh) if section.grids_by_key else None
    for key, grid in section.grids_by_key.items():
        assert skin is not None
        channels += _lay(f"electrodes.{key}", grid, seats.get(key), skin, mesh, source)
    for name, needle in section.needles.items():
        own = needle_channels(f"electrodes.needles.{name}", needle, space)
        within |= dict(enumerate(own, start=len(channels)))
        channels += map(_joined, own)
    if not channels:
        return Electrodes(**vars(locate(space, places)), within={})
    points, shares = zip(*channels, strict=True)
    found, centres = locate(space, np.vstack(points)), np.cumsum([0, *map(len, shares[:-1])])
    means = block_diag([csr_array(part[None]) for part in shares], format="csr")
    return Electrodes(
        mesh.comm,
        means @ found.weights,
        found.places[centres],
        found.gaps[centres],
        found.cell_sizes[centres],
        within,
    )


def _joined(channel: Channel) -> tuple[Floats, Floats]:
    points, weights = zip(*((surface.points, surface.weights) for surface in channel.surfaces), strict=True)
    if len(np.vstack(points)) == 1:
        return points[0], weights[0]
    return np.vstack([channel.place, *points]), np.concatenate([[0.0], *weights])


def _lay(
    key: str, grid: Grid, seat: Seat | None, skin: Skin, mesh: Mesh, source: MeshSlice
) -> list[tuple[Floats, Floats]]:
    """Lays a grid on the skin, and returns each channel's points with their weights.

    The middle column follows the fibres, but for the rotation, and each row leaves it at a right angle.
    """
    wanted, named = (in_3d(grid.centre), f"{key}.centre") if seat is None else (seat[0], f"{key}.over")
    patch = skin.near(mesh, wanted, grid.spacing * (grid.rows + grid.columns + 2) / 2 + grid.diameter)
    if patch is None or np.linalg.norm(patch.nearest(wanted)[0] - wanted) > grid.spacing * (1 + 1e-9):
        raise InputError(f"{named}: {format_point(wanted)} is further from the skin than the grid's spacing")
    centre, normal = patch.nearest(wanted)
    fibre = anchors(source, centre[None])[0].direction if seat is None or seat[1] is None else seat[1]
    if np.linalg.norm(np.cross(fibre, normal)) < 0.1:
        raise InputError(f"{named}: the fibres end on the skin here, so the rows have no direction")
    if mesh.dimension == 2 and grid.columns > 1:
        raise InputError(f"{key}.columns: the skin of a 2D mesh has room for one column")
    if mesh.dimension == 2 and (grid.rotation % 180 or grid.diameter):
        raise InputError(f"{key}: the skin of a 2D mesh has no room for a rotation or a diameter")
    angle, rows = np.radians(grid.rotation), []
    if angle:
        fibre = np.cos(angle) * (fibre - (fibre @ normal) * normal) + np.sin(angle) * np.cross(normal, fibre)
    for place, heading in _line(key, patch, centre, fibre, grid.rows, grid.spacing):
        sideways = unit_vectors(np.cross(patch.nearest(place)[1], heading))
        rows.append(_line(key, patch, place, sideways, grid.columns, grid.spacing))
    numbers = grid.layout.ravel()
    seats = np.array(rows).transpose(1, 0, 2, 3).reshape(-1, 2, 3)[np.argsort(numbers)[(numbers < 0).sum() :]]
    return [_disc(patch, place, heading, grid.diameter) for place, heading in seats]


def _disc(patch: SkinPatch, centre: Floats, heading: Floats, diameter: float) -> tuple[Floats, Floats]:
    if not diameter:
        return centre[None], np.ones(1)
    normal = patch.nearest(centre)[1]
    second = unit_vectors(np.cross(normal, heading))
    squares, weights = np.polynomial.legendre.leggauss(_RINGS)
    turns = 2 * np.pi * (np.arange(_SPOKES) + np.arange(_RINGS)[:, None] / _RINGS) / _SPOKES
    offsets = (diameter / 2 * np.sqrt((squares[:, None] + 1) / 2) * np.exp(1j * turns)).reshape(-1, 1)
    flat = centre + offsets.real * np.cross(second, normal) + offsets.imag * second
    points = np.array([centre, *(patch.nearest(point)[0] for point in flat)])
    return points, np.append(0.0, np.repeat(weights, _SPOKES) / (2 * _SPOKES))


def _line(
    key: str, patch: SkinPatch, middle: Floats, heading: Floats, count: int, spacing: float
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

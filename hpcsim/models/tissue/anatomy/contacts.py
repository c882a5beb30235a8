"""The stimulators' contacts on the mesh. Lengths are in cm.

A pad is divided into patches, each with an even current density. They narrow towards its edge, where the
current crowds. A needle's tip is one patch.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.spatial import KDTree

from hpcsim.fem.probes import locate
from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.stimulation import Contact
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.skin import SkinPatch, find_skin
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.tissue.anatomy.electrodes import Seat, Seats
from hpcsim.models.tissue.anatomy.needles import INSIDE
from hpcsim.models.tissue.anatomy.units.tubes import anchors
from hpcsim.support.arrays import Floats, unit_vectors
from hpcsim.support.errors import InputError, format_point

# A disc's rings end at these shares of its radius, and have so many sectors. A rectangle is cut at these
# shares of its half sides.
_RINGS, _CUTS = ((0.0, 0.75, 1), (0.75, 0.96, 4), (0.96, 1.0, 4)), (-1.0, -0.85, 0.85, 1.0)
_POINTS_PER_CELL, _POINTS_ACROSS = 5, (12, 48)  # along a cell's longest edge; the least and most on a pad
_RAYS, _LEGS = 16, 3  # the walks along the skin by which a pad is bent onto it
_OFF_SKIN = 0.5  # a pad's centre may lie so far from the skin, or its radius if that is more
_ON_A_SPHERE = 48


@dataclass
class Patch:
    """A part of a contact, as points with the area in cm^2 that each stands for."""

    points: Floats
    areas: Floats


@dataclass
class PlacedContact:
    """A pad on the skin, or a needle in the body. It is the same on all ranks."""

    key: str
    section: Contact
    centre: Floats
    outline: Floats
    patches: list[Patch]

    @property
    def points(self) -> Floats:
        """The points of all its patches."""
        return np.vstack([patch.points for patch in self.patches])

    @property
    def area(self) -> float:
        """Its area in cm^2."""
        return float(sum(patch.areas.sum() for patch in self.patches))


def place_contacts(
    contacts: dict[str, Contact], mesh: Mesh, source: MeshSlice, seats: Seats
) -> list[PlacedContact]:
    """Lays the pads on the skin and puts the needles in the body, or refuses them. Collective."""
    if contacts and mesh.dimension < 3:
        raise InputError("stimulators: they need a 3D mesh; [boundaries] applies currents in 2D")
    placed = [
        _pad(key, own, seats.get(key), mesh, source) if own.tip is None else _needle(key, own, mesh)
        for key, own in contacts.items()
    ]
    for first, second in itertools.combinations(placed, 2):
        gaps = KDTree(first.points).query(np.vstack([second.points, second.centre]))[0]
        spacing = max(np.sqrt(patch.areas.max()) for own in (first, second) for patch in own.patches)
        radius = min(own.section.radius for own in (first, second))
        if gaps.min() < 0.5 * spacing or np.linalg.norm(first.centre - second.centre) < radius / 100:
            raise InputError(
                f"{second.key}: it overlaps {first.key} near "
                f"{format_point(second.points[gaps[:-1].argmin()])}"
            )
    return placed


def _needle(key: str, needle: Contact, mesh: Mesh) -> PlacedContact:
    tip = np.array(needle.tip)
    if (gap := locate(Space(mesh), tip[None]).gaps[0]) > INSIDE:
        raise InputError(f"{key}.tip: {format_point(tip)} lies {gap:.3g} cm outside the body")
    heights = 1 - (2 * np.arange(_ON_A_SPHERE) + 1) / _ON_A_SPHERE
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(_ON_A_SPHERE))
    points = tip + needle.radius * np.column_stack([around.real, around.imag, heights])
    areas = np.full(_ON_A_SPHERE, 4 * np.pi * needle.radius**2 / _ON_A_SPHERE)
    return PlacedContact(key, needle, tip, tip[None], [Patch(points, areas)])


def _pad(key: str, pad: Contact, seat: Seat | None, mesh: Mesh, source: MeshSlice) -> PlacedContact:
    wanted, named = (np.array(pad.centre), f"{key}.centre") if seat is None else (seat[0], f"{key}.over")
    allowed = max(_OFF_SKIN, min(pad.size or [2 * pad.radius]) / 2)
    skin = find_skin(mesh).near(mesh, wanted, allowed + 1.2 * pad.radius)
    if skin is None or np.linalg.norm(skin.nearest(wanted)[0] - wanted) > allowed:
        raise InputError(f"{named}: {format_point(wanted)} is off the skin, by more than {allowed:.3g} cm")
    centre, normal = skin.nearest(wanted)
    along = anchors(source, centre[None])[0].direction if seat is None or seat[1] is None else seat[1]
    if np.linalg.norm(np.cross(along, normal)) < 0.1:
        along = np.eye(3)[np.abs(normal.round(6)).argmin()]
    across = unit_vectors(np.cross(normal, along))
    turn = np.exp(1j * np.radians(pad.rotation or 0.0))
    axes = np.array([[turn.real, turn.imag], [-turn.imag, turn.real]]) @ [np.cross(across, normal), across]
    flat, bent = _walked(key, pad, skin, centre, axes)
    onto_skin = scipy.interpolate.RBFInterpolator(np.vstack([[0, 0], *flat]), np.vstack([centre, *bent]))
    size = float(locate(Space(mesh), bent[:, -1]).cell_sizes.min())
    spacing = 2 * pad.radius / np.clip(2 * pad.radius * _POINTS_PER_CELL / size, *_POINTS_ACROSS)
    patches = [
        Patch(np.array([skin.nearest(point)[0] for point in onto_skin(patch.points)]), patch.areas)
        for patch in (_of_disc(pad.radius, spacing) if pad.size is None else _of_rectangle(pad.size, spacing))
    ]
    return PlacedContact(key, pad, centre, bent[:, -1], patches)


def _walked(key: str, pad: Contact, skin: SkinPatch, centre: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """Points on rays from a pad's middle to its edge, in its own plane and on the skin: (rays,
    legs, axes).
    """
    angles = 2 * np.pi * np.arange(_RAYS) / _RAYS
    ends = np.column_stack([np.cos(angles), np.sin(angles)])
    ends = pad.radius * ends if pad.size is None else ends / np.abs(ends).max(axis=1)[:, None] * pad.size / 2
    bent = np.empty((_RAYS, _LEGS, 3))
    for ray, end in zip(bent, ends, strict=True):
        here = centre, unit_vectors(end @ axes)
        for leg in range(_LEGS):
            reached = skin.walk(*here, float(np.linalg.norm(end)) / _LEGS)
            if reached is None:
                raise InputError(f"{key}: the pad runs off the skin near {format_point(here[0])}")
            here, ray[leg] = reached, reached[0]
    return ends[:, None] * np.arange(1, _LEGS + 1)[:, None] / _LEGS, bent


def _midpoints(low: float, high: float, spacing: float) -> tuple[Floats, float]:
    count = max(2, int(np.ceil((high - low) / spacing - 1e-6)))
    return low + (high - low) * (np.arange(count) + 0.5) / count, (high - low) / count


def _of_disc(radius: float, spacing: float) -> list[Patch]:
    patches = []
    for inner, outer, sectors in _RINGS:
        (radii, width), arc = _midpoints(inner * radius, outer * radius, spacing), 2 * np.pi / sectors
        for sector in range(sectors):
            rings = [_midpoints((sector - 0.5) * arc, (sector + 0.5) * arc, spacing / r) for r in radii]
            spots = np.concatenate(
                [r * np.exp(1j * angles) for r, (angles, _) in zip(radii, rings, strict=True)]
            )
            steps = np.concatenate([np.full(len(angles), step) for angles, step in rings])
            patches.append(Patch(np.column_stack([spots.real, spots.imag]), np.abs(spots) * width * steps))
    return patches


def _of_rectangle(size: list[float], spacing: float) -> list[Patch]:
    strips = [
        [_midpoints(a * side / 2, b * side / 2, spacing) for a, b in itertools.pairwise(_CUTS)]
        for side in size
    ]
    return [
        Patch(np.array(list(itertools.product(x, y))), np.full(len(x) * len(y), dx * dy))
        for (x, dx), (y, dy) in itertools.product(*strips)
    ]

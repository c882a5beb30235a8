"""Splits the potential of a point source into a closed form near it, and a smooth remainder.

Coordinates are stretched so that the conductivity is isotropic. The potential of a unit source is then
c / (4 pi r). The near part psi is that less the potential of a smooth ball of the same charge, whose density
follows (1 - r^2 / R^2)^2. It vanishes beyond the radius R. Lengths are in cm, and potentials in kohm.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from hpcsim.fem.assembly.forms import stiffness
from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.bases.reference import Quadrature, face_rule, shape_functions
from hpcsim.fem.samples import in_cells
from hpcsim.fem.spaces import Space
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.faces import face_keys
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats, Ints

_FACE_POINTS = 8  # along each axis, since a source may lie close to the boundary
# Beyond so many of its lengths, a segment's mean of 1 / r is taken from its middle.
_FAR = 12


class NearPart:
    """The near part psi of sources in the conductivity `sigma`, a tensor in mS/cm, within the radius `reach`.

    Stretching keeps lengths in the direction that conducts least, and shortens the others.
    """

    def __init__(self, sigma: Floats, reach: float) -> None:
        self.reach, (values, axes) = reach, np.linalg.eigh(sigma)
        self.conductivity = Conductivity(values[2], values[0], axes[:, 2], values[1], axes[:, 1])
        self.stretch = axes * np.sqrt(values[0] / values) @ axes.T
        self._scale = 1 / (4 * np.pi * np.sqrt(values[1] * values[2]))

    def distances(self, points: Floats, sources: Floats, most: float) -> Floats:
        """The stretched distance from each point to the nearest source, or infinity beyond `most`."""
        return KDTree(sources @ self.stretch).query(points @ self.stretch, distance_upper_bound=most)[0]

    def at_points(self, points: Floats, sources: Floats, charges: Floats, core: float) -> Floats:
        """The sum of psi over the sources, each of which is smoothed within the radius `core`."""
        summed = np.zeros(len(points))
        for charge, (near, squares) in zip(charges, self._around(points, sources), strict=True):
            summed[near] += charge * (_ball(squares, core) - _ball(squares, self.reach))
        return self._scale * summed

    def along_segments(
        self, middles: Floats, spans: Floats, radii: Floats, sources: Floats, charges: Floats, width: float
    ) -> Floats:
        """The mean of that sum over straight segments, given by their middles and end-to-end vectors.

        A source counts as no closer to a segment's axis than the segment's radius, or than `width`.
        """
        summed, spans = np.zeros(len(middles)), spans @ self.stretch
        lengths = np.linalg.norm(spans, axis=1)
        far = max(_FAR * lengths.max(initial=0.0), 2 * width, 2 * radii.max(initial=0.0))
        for source, charge, (near, squares) in zip(
            sources, charges, self._around(middles, sources), strict=True
        ):
            means, is_close = 1 / np.sqrt(np.maximum(squares, far**2)), squares < far**2
            own = near[is_close]
            along = (((middles[own] - source) @ self.stretch) * spans[own]).sum(axis=1) / lengths[own]
            across = np.sqrt(np.maximum(squares[is_close] - along**2, np.maximum(radii[own], width) ** 2))
            first, last = (np.arcsinh((along + side * lengths[own]) / across) for side in (-0.5, 0.5))
            # Fading into the value at the middle leaves no step, which the currents' differences would show.
            fade = (1 - squares[is_close] / far**2) ** 2
            middle = 1 / np.hypot(along, across)
            exact = (last - first) / lengths[own]
            means[is_close] = exact - (1 - fade) * (exact - middle)
            summed[near] += charge * (means - _ball(squares, self.reach))
        return self._scale * summed

    def _around(self, points: Floats, sources: Floats) -> Iterator[tuple[Ints, Floats]]:
        """For each source, the points within its reach and their squared distances."""
        stretched = (points - sources[0]) @ self.stretch
        norms = (stretched**2).sum(axis=1)
        for source in (sources - sources[0]) @ self.stretch:
            squares = norms + (source @ source - 2 * (stretched @ source))
            near = np.flatnonzero(squares < self.reach**2)
            yield near, np.maximum(squares[near], 0.0)

    def densities(self, points: Floats, sources: Floats) -> Iterator[tuple[Ints, Floats]]:
        """For each source, the points within its ball, and the ball's density there in 1/cm^3."""
        peak = 105 / (32 * np.pi * self.reach**3) * np.linalg.det(self.stretch)
        for near, squares in self._around(points, sources):
            yield near, peak * (1 - squares / self.reach**2) ** 2

    def outflows(
        self, points: Floats, areas: Floats, sources: Floats, core: float
    ) -> Iterator[tuple[Ints, Floats]]:
        """For each source, the points within its reach, and psi's current through these vector areas."""
        for source, (near, squares) in zip(sources, self._around(points, sources), strict=True):
            radial = _enclosed(squares, core) - _enclosed(squares, self.reach)
            heights = ((points[near] - source) * areas[near]).sum(axis=1)
            yield near, radial * heights * np.linalg.det(self.stretch) / (4 * np.pi)


def _ball(squares: Floats, radius: float) -> Floats:
    """The ball's potential at these squared distances, which is 1 / r outside it."""
    s = np.minimum(squares / radius**2, 1.0)
    return (35 + s * (-35 + s * (21 - 5 * s))) / (16 * np.sqrt(np.maximum(squares, radius**2)))


def _enclosed(squares: Floats, radius: float) -> Floats:
    """The ball's charge within r, over r^3."""
    s = np.minimum(squares / radius**2, 1.0)
    return (35 + s * (-42 + 15 * s)) / (8 * np.maximum(squares, radius**2) ** 1.5)


@dataclass
class Remainder:
    """The part of some sources' potential that the mesh has to give.

    With the true stiffness K, that potential is psi - I psi + w, where K w = load + the `left` charges at the
    sources. I psi is psi's interpolant. The load holds K0 I psi, with the stiffness K0 of psi's conductivity,
    so other tissue within reach acts through (K - K0) I psi, and a ground through w = 0.
    """

    load: Floats  # at the owned unknowns
    interpolant: Floats
    left: Floats  # what the quadrature misses of each source, as on the boundary itself


def remainder(
    space: Space,
    psi: NearPart,
    sources: Floats,
    charges: Floats,
    size: float,
    quadrature: Quadrature = "gauss",
) -> Remainder:
    """The remainder of sources that all ranks give alike, among continuous cells of this size.

    `quadrature` is the rule of K. Collective.
    """
    mesh, load, found = space.mesh, np.zeros(space.owned), np.zeros(len(sources))
    cells = [_within_reach(mesh.points, block, psi, sources) for block in mesh.cells]
    cells = [block for block in cells if len(block)]

    def add(basis: csr_array, amounts: Iterator[tuple[Ints, Floats]]) -> None:
        summed, owned_share = np.zeros(basis.shape[0]), basis.sum(axis=1)
        for number, (near, amount) in enumerate(amounts):
            summed[near] += charges[number] * amount
            found[number] += owned_share[near] @ amount
        load[:] += summed @ basis

    for samples in in_cells(space, cells, spare=1):
        values = samples.weights[:, :, None] * samples.basis
        add(_rows(space, samples.dofs, values), psi.densities(samples.places.reshape(-1, 3), sources))
    for basis, points, areas in _boundary(space, cells):
        add(basis, psi.outflows(points, areas, sources, size / _FACE_POINTS))
    interpolant = np.zeros(len(space.rows))
    for part in space.parts(cells):
        dofs, firsts = np.unique(part.dofs, return_index=True)
        places = shape_functions(part.cells.kind, part.element.points)[0] @ mesh.points[part.cells.nodes]
        core = size / (2 * part.element.degree)
        interpolant[dofs] = psi.at_points(places.reshape(-1, 3)[firsts], sources, charges, core)
    if cells:
        load += (
            stiffness(space, [(Integrand(block, quadrature), psi.conductivity) for block in cells])
            @ interpolant
        )
    return Remainder(load, interpolant[: space.owned], charges * (1 - allreduce(mesh.comm, found)))


def _within_reach(points: Floats, block: CellBlock, psi: NearPart, sources: Floats) -> CellBlock:
    """The cells that may reach into a source's ball."""
    middles = block.mean(points)
    radii = [np.linalg.norm((points[corner] - middles) @ psi.stretch, axis=1) for corner in block.nodes.T]
    limits = psi.reach + np.max(radii, axis=0)
    return block.subset(psi.distances(middles, sources, limits.max(initial=0.0)) < limits)


def _rows(space: Space, dofs: Ints, values: Floats) -> csr_array:
    """Values of (cells, points, functions) as a row for each point, and a column for each owned unknown."""
    cells, points, functions = values.shape
    entries = (
        values.ravel(),
        np.repeat(dofs, points, axis=0).ravel(),
        np.arange(0, values.size + 1, functions),
    )
    return csr_array(entries, shape=(cells * points, len(space.rows)))[:, : space.owned]


def _boundary(space: Space, cells: list[CellBlock]) -> Iterator[tuple[csr_array, Floats, Floats]]:
    """Yields the basis, the places and the outward vector areas of points on these cells' unshared faces.

    Those inside the body are out of reach, or have no owned unknown.
    """
    mesh, parts = space.mesh, list(space.parts(cells))
    keys = [face_keys(mesh.node_ids, part.cells) for part in parts]
    every, uses = np.unique(
        np.concatenate([np.empty(0, np.uint64), *map(np.ravel, keys)]), return_counts=True
    )
    for part, own in zip(parts, keys, strict=True):
        kind, are_open = part.cells.kind, uses[np.searchsorted(every, own)] == 1
        for face, is_open in zip(kind.faces, are_open.T, strict=True):
            points, weights, normal = face_rule(kind, face, _FACE_POINTS)
            (shapes, gradients), corners = (
                shape_functions(kind, points),
                mesh.points[part.cells.nodes[is_open]],
            )
            tangents = gradients.transpose(0, 2, 1) @ corners[:, None]
            cofactors = np.cross(np.roll(tangents, -1, axis=2), np.roll(tangents, -2, axis=2))
            signs = np.sign((cofactors[:, :, 0] * tangents[:, :, 0]).sum(axis=2))
            areas = (normal @ cofactors) * (signs * weights)[:, :, None]
            values = np.broadcast_to(
                part.element.values(points), (len(corners), len(points), part.element.size)
            )
            yield (
                _rows(space, part.dofs[is_open], values),
                (shapes @ corners).reshape(-1, 3),
                areas.reshape(-1, 3),
            )

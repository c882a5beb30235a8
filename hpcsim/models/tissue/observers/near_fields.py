"""What a contact within a muscle reads of the single fibres around it, which no mesh resolves.

Its lead field is psi - I psi + w, as in fem/point_sources.py. The channel reads phi with the load of w for
its weights, and adds the membrane currents within reach times psi - I psi. Lengths are in cm.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, vstack

from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.point_sources import NearPart, remainder
from hpcsim.fem.probes import Probes, locate
from hpcsim.fem.spaces import Space
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import extracellular, tensors_of
from hpcsim.models.tissue.anatomy.needles import INSIDE, Surface
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.tissue.compartments.embedded import EmbeddedCables
from hpcsim.models.tissue.schemes import Scheme
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Floats, Ints

# The radius of the near part, in longest edges of the cell at the contact.
_REACH = 3.0
# Second differences of V are means under a hat, and psi's values are means over a segment. Together they
# smooth by 1/12 + 1/24 of a second difference, which is taken off again.
_SMOOTHING = 1 / 8


class NearFields:
    """The near fields of the points and needles that lie in a muscle. Creating it is collective.

    `electrodes` reads the smooth remainder from phi, and `add_to` gives the rest.
    """

    def __init__(self, scheme: Scheme, anatomy: Anatomy, cables: EmbeddedCables) -> None:
        self._scheme, self._anatomy, self._cables = scheme, anatomy, cables
        given, conductances = anatomy.electrodes, cables.conductances
        weights = [given.weights[[k]] for k in range(given.weights.shape[0])]
        gains = [csr_array((1, len(conductances)))] * len(weights)
        self._sigmas = together(anatomy.mesh.comm, lambda: _extracellular_tensors(anatomy))
        for number, channel in given.within.items():
            if split := self._split(channel.surfaces):
                weights[number], gains[number] = (csr_array(part[None]) for part in split)
        self.electrodes: Probes = replace(given, weights=csr_array(vstack(weights)))
        by_point = vstack(gains, format="csc")
        self._gains = [csr_array(by_point[:, cables.layout.of(k)]) for k in range(len(anatomy.units))]

    def add_to(self, parts: Floats, group_of: Ints) -> None:
        """Adds this rank's near fields in mV to (groups, channels). A unit of group -1 is left out."""
        for unit in self._scheme.awake:
            if group_of[unit] >= 0 and self._gains[unit].nnz:
                V = self._scheme.membranes.V[self._cables.layout.of(unit)]
                parts[group_of[unit]] += self._gains[unit] @ V

    def read(self) -> Floats:
        """Each channel's near field in mV, from all units. Collective."""
        parts = np.zeros((1, self.electrodes.weights.shape[0]))
        self.add_to(parts, np.zeros(len(self._gains), int))
        return allreduce(self.electrodes.comm, parts[0])

    def _split(self, surfaces: list[Surface]) -> tuple[Floats, Floats] | None:
        """A channel's weights of phi and of V, or None if none of its points lies in a muscle."""
        anatomy, space = self._anatomy, self._anatomy.spaces.outer
        points = np.vstack([surface.points for surface in surfaces])
        charges = np.concatenate([surface.weights for surface in surfaces])
        widths = np.concatenate([np.full(len(surface.points), surface.width) for surface in surfaces])
        in_muscle = locate(Space(anatomy.mesh), points, anatomy.muscle)
        near = np.flatnonzero(in_muscle.gaps <= INSIDE)
        if not len(near):
            return None
        size, sources = float(in_muscle.cell_sizes[near[0]]), points[near]
        psi = NearPart(self._conductivity(sources[0], size), _REACH * size)
        smooth, at_points = remainder(space, psi, sources, charges[near], size), charges.copy()
        at_points[near] = smooth.left
        field = self._along_cables(psi, sources, charges[near], widths[near])
        field -= self._cables.transfer.at_sites(smooth.interpolant)
        flows = self._cables.conductances * np.diff(field, append=0.0)
        return smooth.load + at_points @ locate(space, points).weights, np.diff(flows, prepend=0.0)

    def _conductivity(self, place: Floats, size: float) -> Floats:
        """The tensor in mS/cm at a place: sigma_e of the nearest cells, and the fibres' f sigma_i around."""
        (middles, tensors), comm = self._sigmas, self._anatomy.mesh.comm
        shares = (((middles - place) ** 2).sum(axis=1) / size**2 + 0.01) ** -6.0
        outer = allreduce(comm, np.tensordot(shares, tensors, 1)) / allreduce(comm, shares.sum())
        traced, cables = self._cables.traced, self._cables
        ((knots, densities),) = NearPart(np.eye(3), size).densities(traced.points, place[None])
        steps = traced.steps_at(knots)
        conductances = traced.shares[knots] * cables.knot_conductances[traced.knot_of[knots]]
        return outer + allreduce(comm, (densities * conductances * steps.T) @ steps)

    def _along_cables(self, psi: NearPart, sources: Floats, charges: Floats, widths: Floats) -> Floats:
        """psi at each point of the cables' solutions, as the mean over the fibres that share it."""
        traced, size = self._cables.traced, len(self._cables.conductances)
        margin = traced.solutions.points_per_knot * np.diff(traced.fibres.paths.arc_lengths).max(initial=0.0)
        knots = np.flatnonzero(np.isfinite(psi.distances(traced.points, sources, psi.reach + 2 * margin)))
        of_knot, points, middles, spans = traced.segments_after(knots)
        radii = np.array([2 / unit.Am for unit in self._anatomy.units])[
            traced.owners[traced.piece_of[of_knot]]
        ]
        means = sum(
            psi.along_segments(middles, spans, radii, sources[widths == w], charges[widths == w], w)
            for w in np.unique(widths).tolist()
        )
        field = np.bincount(points, traced.shares[of_knot] * means, size).astype(float)
        is_joined = self._cables.conductances > 0
        neighbours = np.maximum(1, is_joined.astype(int) + np.roll(is_joined, 1))
        bends = np.diff(is_joined * np.diff(field, append=0.0), prepend=0.0)
        return field - _SMOOTHING * 2 / neighbours * bends


def _extracellular_tensors(anatomy: Anatomy) -> tuple[Floats, Floats]:
    """The middles of this rank's own cells of muscle, and sigma_e there as (cells, 3, 3) in mS/cm."""
    mesh, middles, tensors = anatomy.mesh, [np.empty((0, 3))], [np.empty((0, 3, 3))]
    for muscle in anatomy.muscles:
        own = [cells.subset(cells.nodes[:, 0] < mesh.owned) for cells in tagged(anatomy.muscle, muscle.tags)]
        for integrand, conductivity in extracellular(muscle, anatomy, list(map(Integrand, own))):
            middles.append(integrand.cells.mean(mesh.points))
            tensors.append(tensors_of(integrand, conductivity))
    return np.concatenate(middles), np.concatenate(tensors)

"""Cables that pass through the cells of a mesh, where R interpolates phi at their knots."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from hpcsim.fem.assembly.forms import load, stiffness
from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.interpolation import POINTS_AT_ONCE, Interpolator
from hpcsim.fem.spaces import Space, embedding
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.matrices import renumbered, to_petsc
from hpcsim.linalg.native.products import PetscMatrix
from hpcsim.models.tissue.anatomy.anatomy import CableAnatomy
from hpcsim.models.tissue.anatomy.fibres.mapping import DIRECTION
from hpcsim.models.tissue.compartments.cable_layout import CableLayout
from hpcsim.models.tissue.compartments.cables import Cables
from hpcsim.models.tissue.compartments.solutions import deal_out, solutions_of
from hpcsim.models.tissue.compartments.tracing import TracedCables
from hpcsim.models.tissue.discretisation import Discretisation
from hpcsim.models.tissue.solvers.system import Transfer
from hpcsim.parallel.collective import global_min
from hpcsim.parallel.memory import refuse_need
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, format_point

# Numerov's share of the mass between neighbouring points, which makes a cable's equation of fourth order.
_NUMEROV = 1 / 12
_BYTES_PER_POINT, _BYTES_PER_KNOT = 300, 450  # rounded up from benchmarks/limb.py


class EmbeddedCables(Cables):
    """`Compartments` on the traced cables of a `CableAnatomy`. Creating it is collective."""

    def __init__(
        self, job: TissueJob, anatomy: CableAnatomy, discretisation: Discretisation, capacitances: Floats
    ) -> None:
        comm, self._anatomy, self._is_one_way = anatomy.mesh.comm, anatomy, job.coupling == "one-way"
        solutions = solutions_of(
            anatomy.cables,
            discretisation.cable_spacing,
            discretisation.points_per_knot,
            discretisation.shared_solutions,
        )
        knots = solutions.knots[solutions.pieces.solutions].sum()
        self._bytes = float(_BYTES_PER_POINT * solutions.points.sum() + _BYTES_PER_KNOT * knots)
        refuse_need(
            comm, f"space.cables: {solutions.pieces.cables[-1] + 1:,} cables", self._bytes / 2, self._bytes
        )
        ranks = deal_out(anatomy.cables, solutions, comm.size, self._is_one_way)
        self.traced = traced = TracedCables(comm, anatomy.cables, solutions, ranks)
        fibres, paths = traced.fibres, traced.fibres.paths
        transfer = Transfer(
            comm,
            fibres.vertices(),
            anatomy.spaces.outer.owned,
            _at_knots(anatomy, traced),
            traced.between_knots,
        )
        self._sigmas = np.array([unit.sigma_i.along.constant for unit in anatomy.units])[fibres.owners]
        areas, steps = solutions.areas[traced.mine], paths.lengths / (np.diff(paths.starts) - 1)
        conductances, segments = (
            fibres.at_points(self._sigmas * areas / steps),
            fibres.at_points(areas * steps),
        )
        conductances[paths.starts[1:] - 1] = segments[paths.starts[1:] - 1] = 0.0
        is_weighted = job.weighting == "conservative"
        super().__init__(
            fibres, transfer, capacitances, lambda _: conductances, is_weighted, _NUMEROV * segments
        )
        self.knot_points = traced.knot_points
        # From each point to the next, and from each knot to the next, in mS.
        self.conductances = fibres.at_points(fibres.weights) * conductances
        self.knot_conductances = self.conductances[traced.knot_points]
        self.knot_conductances[:-1] /= np.diff(traced.knot_points)
        self.layout = CableLayout(anatomy, traced, self._smeared)

    def gains(self, lead_field: Floats) -> Floats:
        """What a rise of 1 mV from each knot to the next adds to a channel with this lead field.
        Collective.
        """
        assert self.transfer.interpolation is not None
        return -self.knot_conductances * np.diff(self.transfer.interpolation(lead_field), append=0.0)

    def from_junction(self, unit: int, at: float) -> Floats:
        fibres, own = self.fibres, self.fibres.of(unit)
        junctions = fibres.at_points(self.traced.solutions.junctions[self.traced.mine], own)
        return np.abs(fibres.paths.arc_lengths[fibres.vertices(own)] - junctions)

    @cached_property
    def _from_nodes(self) -> PetscMatrix:
        """The interpolation from linear elements to phi's space."""
        mesh = self._anatomy.mesh
        rows = renumbered(embedding(Space(mesh), self._anatomy.spaces.outer), mesh.rows, mesh.node_count)
        return PetscMatrix(to_petsc(mesh.comm, rows, mesh.owned))

    def _at_nodes(self, amounts: Floats) -> Floats:
        """Shares an amount at each point among the corners of its cell. Collective."""
        return self._from_nodes.transposed(self.transfer.transposed(amounts))

    def _smeared(self, amounts: Floats) -> Floats:
        return self._from_nodes(self._at_nodes(amounts))

    def _in_potential_rows(self) -> csr_array:
        """R^T K_v R, or with one-way coupling the same conductivity spread over the cells that it lies in.

        Only two-way coupling needs that very matrix. A shared solution would make it join distant cells.
        """
        if not self._is_one_way:
            return super()._in_potential_rows()
        anatomy, fibres = self._anatomy, self.fibres
        amounts = self._at_nodes(fibres.at_points(self._sigmas * fibres.weights) * fibres.paths.volumes)
        volumes = load(Space(anatomy.mesh), list(map(Integrand, anatomy.muscle)))
        nodal = anatomy.mesh.with_ghosts(np.divide(amounts, volumes, out=0 * volumes, where=volumes > 0))
        kept = [cells.subset(cells.mean(nodal) > 0) for cells in anatomy.muscle]
        terms = [
            (Integrand(cells), Conductivity(cells.mean(nodal), 0.0, cells.fields[DIRECTION]))
            for cells in kept
        ]
        outer = anatomy.spaces.outer
        return renumbered(stiffness(outer, terms), outer.rows, outer.count)

    def memory_bytes(self) -> float:
        return self._bytes


def _at_knots(anatomy: CableAnatomy, traced: TracedCables) -> csr_array:
    """The rows that give phi at the solutions' knots. Collective.

    Units are taken a few at a time, since their cables' own rows would take several times the memory.
    """
    comm, solutions, rows, names = anatomy.mesh.comm, traced.solutions, [], list(anatomy.muscles_by_table)
    interpolator = Interpolator(anatomy.spaces.outer, [muscle.tags for muscle in anatomy.muscles])
    muscles = np.repeat(
        np.array([names.index(unit.muscle) for unit in anatomy.units])[traced.owners], traced.counts
    )
    sizes = np.bincount(solutions.pieces.owners, solutions.knots[solutions.pieces.solutions])
    batch_of = (np.cumsum(sizes) - sizes) // (comm.size * POINTS_AT_ONCE // 2)
    bounds = np.append(np.unique(batch_of, return_index=True)[1], len(sizes))
    of_pieces = np.cumsum([0, *traced.counts])[np.searchsorted(traced.owners, bounds)]
    of_solutions = np.cumsum([0, *solutions.knots[traced.mine]])[
        np.searchsorted(traced.fibres.owners, bounds)
    ]
    for given, wanted in zip(
        map(slice, of_pieces, of_pieces[1:]), map(slice, of_solutions, of_solutions[1:]), strict=True
    ):
        own, is_lost = interpolator(traced.points[given], muscles[given])
        if stray := global_min(comm, (0, traced.points[given][is_lost][0]) if is_lost.any() else None):
            raise InputError(
                f"mesh: a fibre at {format_point(stray[1])} lies outside the cells; make them smaller"
            )
        rows.append(traced.mean[wanted][:, given] @ own)
    return vstack(rows, format="csr")

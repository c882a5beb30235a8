"""The two spaces of a tissue: the membranes' and the potential's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, vstack

from hpcsim.fem.assembly.interior_penalty import Penalty
from hpcsim.fem.bases.elements import element
from hpcsim.fem.spaces import BrokenSpace, Space, continuous_space, embedding
from hpcsim.job.space import SpaceSection
from hpcsim.linalg.matrices import renumbered
from hpcsim.linalg.preconditioners.multilevel import Interpolation, Levels
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.groups import by_region
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.values import check_regions
from hpcsim.parallel.collective import allreduce, offsets
from hpcsim.parallel.memory import refuse_need
from hpcsim.support.arrays import Ints

_SYMMETRY = {"sipg": 1.0, "iipg": 0.0, "nipg": -1.0}


@dataclass
class Spaces:
    """The finite element spaces of the membrane potential V and of the extracellular potential phi."""

    inner: Space  # of V
    outer: Space  # of phi: the same, or continuous, and in the tissue a subspace
    penalty: Penalty

    @property
    def is_nonsymmetric(self) -> bool:
        """Whether DG's face terms make a stiffness that is not symmetric."""
        return self.penalty.symmetry != 1


def refuse_large_elements(section: SpaceSection, source: MeshSlice, tissue: list[int]) -> None:
    """Refuses a degree whose matrices cannot fit in memory. Collective.

    Assembly takes 12 bytes for each pair of a cell's unknowns, and the solver several times that.
    """
    if not section.is_linear:
        degree = min(section.degree.values()) if isinstance(section.degree, dict) else section.degree
        counts = [
            np.isin(block.tags, tissue).sum() * element(block.kind, degree).size ** 2
            for block in source.cells
        ]
        pairs = float(allreduce(source.comm, float(sum(counts))))
        refuse_need(source.comm, f"space.degree: {pairs:.3g} pairs of unknowns", 12 * pairs, 65 * pairs)


def choose_spaces(section: SpaceSection, mesh: Mesh, tissue: list[int], has_potential: bool) -> Spaces:
    given = section.degree
    if isinstance(given, dict):
        given = by_region(given, mesh.groups)
        check_regions("space.degree", given, mesh.regions, needed=mesh.regions)
    degrees = {tag: given[name] if isinstance(given, dict) else given for name, tag in mesh.regions.items()}
    if section.family == "cg":
        space = continuous_space(mesh, min(degrees.values()))
        return Spaces(space, space, Penalty())
    inner, is_mixed = BrokenSpace(mesh, degrees), has_potential and section.potential == "cg"
    penalty = Penalty(_SYMMETRY[str(section.form)], section.penalty or 1.0)
    return Spaces(
        inner, continuous_space(mesh, min(degrees[tag] for tag in tissue)) if is_mixed else inner, penalty
    )


def numbered_in_turn(space: Space, subsets: Sequence[Ints]) -> Iterator[tuple[Ints, int]]:
    """Numbers sets of owned unknowns end to end. Collective.

    For each set it yields the global row of every local unknown, or -1, and the number of rows in all.
    """
    ranks = offsets(space.mesh.comm, sum(map(len, subsets)))
    first = int(ranks[space.mesh.comm.rank])
    for subset in subsets:
        rows = np.full(space.owned, -1)
        rows[subset] = first + np.arange(len(subset))
        yield space.with_ghosts(rows), int(ranks[-1])
        first += len(subset)


def levels_of(space: Space, subsets: Sequence[Ints], nodes: Sequence[Ints]) -> Levels:
    """The multigrid levels for sets of unknowns that lie end to end. Collective.

    `nodes` holds, for each set, the owned nodes of its linear space.
    """
    if space.is_linear:
        return Levels()
    ladder: list[tuple[Space, Sequence[Ints]]] = [(Space(space.mesh), nodes), (space, subsets)]
    if not space.is_continuous and (degree := min(space.degrees.values())) > 1:
        middle = continuous_space(space.mesh, degree)
        ladder.insert(1, (middle, [_within(middle, space, subset) for subset in subsets]))
    interpolations = [_interpolation(*coarse, *fine) for coarse, fine in pairwise(ladder)]
    cell_size = max(element(cells.kind, max(space.degrees.values())).size for cells in space.mesh.cells)
    return Levels(space.block_sizes, interpolations, cell_size)


def _within(continuous: Space, broken: Space, subset: Ints) -> Ints:
    """The owned unknowns of a continuous space in the cells that have these of a broken one. Collective."""
    is_kept = np.zeros(broken.owned)
    is_kept[subset] = 1.0
    is_kept = broken.with_ghosts(is_kept)
    parts = broken.parts(broken.mesh.cells)
    return continuous.support([part.cells.subset(is_kept[part.dofs[:, 0]] > 0) for part in parts])


def _interpolation(
    coarse: Space, columns: Sequence[Ints], fine: Space, subsets: Sequence[Ints]
) -> Interpolation:
    """Interpolates from each set of `columns` to the finer space's set of unknowns. Collective."""
    whole, parts = embedding(coarse, fine), []
    for subset, (rows, width) in zip(subsets, numbered_in_turn(coarse, columns), strict=True):
        kept = np.flatnonzero(rows >= 0)
        parts.append(renumbered(csr_array(whole[subset][:, kept]), rows[kept], width))
    return Interpolation(vstack(parts, format="csr"), sum(map(len, columns)))

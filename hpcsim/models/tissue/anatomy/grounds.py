"""Where phi = 0. A continuous space holds its unknowns there, and a discontinuous one has face terms.

A boundary at a given potential counts as a ground here; sources/potentials.py adds that potential.
"""

from dataclasses import dataclass

import numpy as np

from hpcsim.fem.samples import unknowns_on
from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.currents import BoundarySection
from hpcsim.mesh.cells import CellBlock
from hpcsim.models.values import check_boundary
from hpcsim.parallel.collective import on_any_rank
from hpcsim.support.arrays import Bools, Ints


@dataclass
class Grounds:
    """The grounded facets and unknowns. Without any, phi is floating: fixed only up to a constant."""

    facets: list[CellBlock]
    unknowns: Bools  # for each owned one, whether it is held
    free_nodes: Ints  # the owned nodes whose linear functions vanish at all of those
    is_floating: bool


def find_grounds(sections: dict[str, BoundarySection], space: Space) -> Grounds:
    mesh, facets = space.mesh, []
    for name, section in sections.items():
        check_boundary(f"boundaries.{name}", name, mesh.boundaries)
        if section.holds_phi:
            facets += mesh.boundary(name)
    nodes, unknowns = mesh.touched_by(facets)[: mesh.owned], np.zeros(space.owned, dtype=bool)
    if space.is_continuous:
        unknowns[nodes if space.is_linear else unknowns_on(space, facets)] = True
    free_nodes = np.flatnonzero(~(nodes & space.is_continuous))
    return Grounds(facets, unknowns, free_nodes, not on_any_rank(mesh.comm, nodes.any()))

"""Laplace's equation on a part of a mesh, as the set-up solves it for coordinates and fibres."""

import numpy as np

from hpcsim.fem.assembly.forms import stiffness
from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.geometry import refuse_inverted_cells
from hpcsim.fem.spaces import Space
from hpcsim.job.schema import Job
from hpcsim.linalg.dirichlet import DirichletProblem
from hpcsim.linalg.matrices import renumbered
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh, distribute
from hpcsim.mesh.partition import choose_partitioner, partition
from hpcsim.mesh.slices import MeshSlice
from hpcsim.support.arrays import Bools


def evenly_distributed(source: MeshSlice, job: Job) -> Mesh:
    """The mesh with about as many nodes on each rank. Collective."""
    cut = partition(source, np.ones(len(source.points)), choose_partitioner(job.solver.partitioner))
    mesh = distribute(source, cut.owners)
    refuse_inverted_cells(mesh)
    return mesh


def diffusion_problem(
    name: str, mesh: Mesh, blocks: list[CellBlock], fixed: Bools, sigmas: list[Conductivity] | None = None
) -> DirichletProblem:
    """div(sigma grad u) = 0 in these cells, with u given at the `fixed` owned nodes and outside. Collective.

    Each block has its sigma, which is 1 by default.
    """
    terms = zip(map(Integrand, blocks), sigmas or [Conductivity(1.0, 1.0)] * len(blocks), strict=True)
    K = renumbered(stiffness(Space(mesh), list(terms)), mesh.rows, mesh.node_count)
    return DirichletProblem(mesh.comm, name, K, fixed | ~mesh.touched_by(blocks)[: mesh.owned])

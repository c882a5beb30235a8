"""Which rank owns each node: a deterministic graph partition, weighted by work.

The nodes are grouped, and rank 0 cuts the small graph of the groups with Scotch or METIS. Their parallel
versions give other cuts from run to run, and a restart could then not repeat a run to the last bit.
The groups of a swept mesh are its lines where there are enough, so that solves along a line need no messages.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hpcsim.mesh.graph_cuts import cut_with_metis, cut_with_scotch, is_exported
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import allgather_rows, allreduce, on_root
from hpcsim.parallel.petsc import has_package
from hpcsim.parallel.routing import Route
from hpcsim.support.arrays import Floats, Ints, scrambled
from hpcsim.support.errors import InputError

# Each with the PETSc package that brings it.
_GRAPH_PARTITIONERS = {"scotch": "ptscotch", "metis": "metis"}
# With few groups a graph partitioner may balance badly. Its smaller halos are worth this factor of work.
_WORSE_BALANCE = 1.1
_NO_GRAPH = "the job asks for it, or PETSc has no graph partitioner"
# A mesh without lines gets at least this many groups in all, and for each rank.
_GROUPS, _GROUPS_PER_RANK = 20_000, 300


class Partition(NamedTuple):
    """The owner of each node of a slice, the method that was used to find it, and why that one."""

    owners: Ints
    partitioner: str
    reason: str


def _is_available(name: str) -> bool:
    return has_package(_GRAPH_PARTITIONERS[name]) and (name != "metis" or is_exported("METIS_PartGraphKway"))


def choose_partitioner(wanted: str) -> str:
    """Resolves 'auto', and refuses a partitioner that PETSc lacks. 'blocks' needs no library.

    It cuts the groups in their own order.
    """
    if wanted == "auto":
        return next(filter(_is_available, _GRAPH_PARTITIONERS), "blocks")
    if wanted != "blocks" and not _is_available(wanted):
        raise InputError(f"solver.partitioner: this PETSc does not offer {wanted}; use 'auto'")
    return wanted


def partition(mesh: MeshSlice, work: Floats, partitioner: str) -> Partition:
    """Gives each rank about the same share of the nodes' `work`. Collective."""
    comm = mesh.comm
    if comm.size == 1:
        return Partition(np.zeros(len(mesh.points), dtype=np.int32), "none", "there is one rank")
    groups, count = _groups(mesh)
    weights = allreduce(comm, np.bincount(groups, work, count).astype(float))
    middles = np.cumsum(weights) - weights / 2
    blocks = np.minimum(middles * comm.size / weights.sum(), comm.size - 1).astype(np.int32)
    if partitioner == "blocks":
        return Partition(blocks[groups], "blocks", _NO_GRAPH)
    few = f"{partitioner} cannot balance only {count} lines or groups of nodes"
    if count < 2 * comm.size:
        return Partition(blocks[groups], "blocks", few)
    edges = _edges_on_root(mesh, groups, count)
    owners = on_root(comm, lambda: _cut_graph(edges, weights, comm.size, partitioner))
    loads, plain = (np.bincount(own, weights, comm.size) for own in (owners, blocks))
    if not loads.all() or loads.max() > _WORSE_BALANCE * plain.max():
        return Partition(blocks[groups], "blocks", few)
    return Partition(owners[groups], partitioner, f"it cuts the graph of {count:,} lines or groups of nodes")


def _groups(mesh: MeshSlice) -> tuple[Ints, int]:
    """Each node's group, and their number."""
    comm, nodes = mesh.comm, int(mesh.starts[-1])
    if mesh.nodes_per_line > 1 and nodes // mesh.nodes_per_line >= 2 * comm.size:
        return mesh.node_ids // mesh.nodes_per_line, nodes // mesh.nodes_per_line
    # The nodes nearest to each of a random few. That follows the mesh's grading.
    stride = max(1, nodes // max(_GROUPS, _GROUPS_PER_RANK * comm.size))
    seeds = allgather_rows(comm, mesh.points[scrambled(mesh.node_ids) % np.uint64(stride) == 0])
    seeds = seeds[np.argsort(seeds[:, np.ptp(seeds, axis=0).argmax()], kind="stable")]  # for 'blocks'
    return KDTree(seeds).query(mesh.points)[1], len(seeds)


def _edges_on_root(mesh: MeshSlice, groups: Ints, count: int) -> Ints:
    """Neighbouring groups i and j as sorted numbers i * count + j."""
    pairs = [np.empty(0, dtype=np.int64)]
    for block in mesh.cells:
        corners = [mesh.directory(corner).fetch(groups.astype(np.int32)) for corner in block.nodes.T]
        for a, b in block.kind.edges:
            apart = corners[a] != corners[b]
            pairs.append(np.unique(corners[a][apart].astype(np.int64) * count + corners[b][apart]))
    first, second = np.divmod(np.concatenate(pairs), count)
    edges = np.unique(np.concatenate([first * count + second, second * count + first]))
    # Many ranks may know an edge, so duplicates are dropped on the way.
    edges = np.unique(Route(mesh.comm, edges // count % mesh.comm.size).send(edges))
    return np.sort(Route(mesh.comm, np.zeros(len(edges), dtype=np.int64)).send(edges))


def _cut_graph(edges: Ints, weights: Floats, parts: int, partitioner: str) -> Ints:
    rows, columns = np.divmod(edges, len(weights))
    pointers = np.searchsorted(rows, np.arange(len(weights) + 1))
    # Integers whose sum stays well inside 32 bits.
    integers = np.maximum(1, np.rint(weights * min(100.0 * len(weights), 1e9) / weights.sum()))
    cut = cut_with_scotch if partitioner == "scotch" else cut_with_metis
    return cut(pointers, columns, integers, parts).astype(np.int32)

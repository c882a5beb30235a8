"""Which rank owns each node: a deterministic graph partition, weighted by work.

The lines of a swept mesh stay whole where there are enough of them, so that solves along a line
need no messages.
"""

import ctypes

import numpy as np

from hpcsim.mesh.slices import MeshSlice
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.collective import Comm, offsets, total
from hpcsim.support.errors import InputError
from hpcsim.support.petsc import PETSc, has_package
from hpcsim.support.routing import Route

_GRAPH_PARTITIONERS = ("parmetis", "ptscotch")
# Below this many vertices per rank, graph partitioners balance badly or leave ranks empty.
_FEWEST_VERTICES = 16


def choose_partitioner(wanted: str) -> str:
    """'blocks' cuts the nodes in their own order, and needs no library."""
    if wanted == "auto":
        return next((name for name in _GRAPH_PARTITIONERS if has_package(name)), "blocks")
    if wanted != "blocks" and not has_package(wanted):
        raise InputError(f"solver.partitioner: this PETSc was built without {wanted}; use 'auto'")
    return wanted


def partition(mesh: MeshSlice, work: Floats, partitioner: str) -> Ints:
    """The owner of each node of the slice."""
    comm, per_line = mesh.comm, mesh.nodes_per_line
    if comm.size == 1:
        return np.zeros(len(mesh.points), dtype=np.int32)
    lines = int(mesh.starts[-1]) // per_line
    pieces = 1 if lines >= 2 * comm.size else min(per_line, -(-2 * _FEWEST_VERTICES * comm.size // lines))

    def vertex_of(node_ids: Ints) -> Ints:
        return node_ids * pieces // per_line

    starts = vertex_of(mesh.starts)
    vertex = vertex_of(mesh.node_ids) - starts[comm.rank]
    weights = np.bincount(vertex, work, minlength=starts[comm.rank + 1] - starts[comm.rank]).astype(float)
    if partitioner == "blocks" or starts[-1] < _FEWEST_VERTICES * comm.size:
        return _cut_in_order(comm, weights)[vertex]
    pairs = [np.empty(0, dtype=np.int64)]
    for block in mesh.cells:
        for a, b in block.kind.edges:
            first, second = vertex_of(block.nodes[:, a]), vertex_of(block.nodes[:, b])
            pairs.append(np.unique((first * starts[-1] + second)[first != second]))
    first, second = np.divmod(np.concatenate(pairs), starts[-1])
    graph = _adjacency(comm, starts, np.concatenate([first, second]), np.concatenate([second, first]))
    return _cut_graph(comm, graph, weights, partitioner)[vertex]


def _cut_in_order(comm: Comm, weights: Floats) -> Ints:
    sums = np.array(comm.allgather(weights.sum()))
    centres = sums[: comm.rank].sum() + np.cumsum(weights) - weights / 2
    return np.minimum(centres * comm.size / sums.sum(), comm.size - 1).astype(np.int32)


def _adjacency(comm: Comm, starts: Ints, first: Ints, second: Ints) -> PETSc.Mat:
    route = Route(comm, np.searchsorted(starts, first, side="right") - 1)
    rows, columns = np.divmod(np.unique(route.send(first * starts[-1] + second)), starts[-1])
    pointers = np.searchsorted(rows, np.arange(starts[comm.rank], starts[comm.rank + 1] + 1))
    csr = (pointers.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.ones(len(columns)))
    size = (len(pointers) - 1, int(starts[-1]))
    return PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)


def _cut_graph(comm: Comm, graph: PETSc.Mat, weights: Floats, partitioner: str) -> Ints:
    cutter = PETSc.MatPartitioning().create(comm)
    cutter.setAdjacency(graph)
    cutter.setType(partitioner)
    # Integers whose sum stays well inside 32 bits.
    scale = min(100.0 * offsets(comm, len(weights))[-1], 1e9) / total(comm, weights.sum())
    _set_vertex_weights(cutter, np.maximum(1, np.rint(weights * scale)).astype(PETSc.IntType))
    cutter.setFromOptions()
    parts = PETSc.IS().create(comm)
    cutter.apply(parts)
    owners = np.array(parts.getIndices(), dtype=np.int32)
    for finished in (parts, cutter, graph):
        finished.destroy()
    return owners


def _set_vertex_weights(cutter: PETSc.MatPartitioning, weights: Ints) -> None:
    """petsc4py lacks this call. PETSc frees the array, so it has to come from PETSc's allocator."""
    library = ctypes.CDLL(PETSc.__file__)
    memory = ctypes.c_void_p()
    failed = library.PetscMallocA(
        1, 0, 0, b"", b"", ctypes.c_size_t(weights.nbytes + 8), ctypes.byref(memory)
    )
    if not failed:
        ctypes.memmove(memory, weights.ctypes.data, weights.nbytes)
        handle = ctypes.c_void_p(cutter.handle)
        # Unless the edges' weights (all 1) are used too, PETSc hands ParMETIS no weights at all.
        failed = library.MatPartitioningSetUseEdgeWeights(handle, 1)
        failed = failed or library.MatPartitioningSetVertexWeights(handle, memory)
    if failed:
        raise PETSc.Error(failed)

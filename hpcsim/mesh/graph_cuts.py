"""The graph partitioners that PETSc is linked with, on one rank. A graph is in CSR form, with vertex weights.

petsc4py offers neither weights nor a number of parts, so some calls go through ctypes.
"""

import ctypes
import os

import numpy as np

from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Ints
from hpcsim.support.errors import RunError


def is_exported(name: str) -> bool:
    """Whether a C function can be called.

    A library that PETSc has linked statically may hide its functions.
    """
    return hasattr(ctypes.CDLL(PETSc.__file__), name)


def can_seed_scotch() -> bool:
    """Whether Scotch can be made to give the same cut every time."""
    return is_exported("SCOTCH_randomSeed") and is_exported("SCOTCH_randomReset")


def _call(name: str, *arguments: object, success: int = 0) -> None:
    code = getattr(ctypes.CDLL(PETSc.__file__), name)(*arguments)
    if code != success:
        raise RunError(
            f'partitioning the mesh failed: {name} returned {code}; try solver.partitioner = "blocks"'
        )


def cut_with_scotch(pointers: Ints, columns: Ints, weights: Ints, parts: int) -> Ints:
    count, weights = len(weights), weights.astype(PETSc.IntType)
    csr = (pointers.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.ones(len(columns)))
    graph = PETSc.Mat().createAIJ((count, count), csr=csr, comm=PETSc.COMM_SELF)
    cutter = PETSc.MatPartitioning().create(PETSc.COMM_SELF)
    cutter.setAdjacency(graph)
    cutter.setType("ptscotch")
    # PETSc frees the weights, so they have to come from its allocator.
    handle, memory = ctypes.c_void_p(cutter.handle), ctypes.c_void_p()
    _call("PetscMallocA", 1, 0, 0, b"", b"", ctypes.c_size_t(weights.nbytes), ctypes.byref(memory))
    ctypes.memmove(memory, weights.ctypes.data, weights.nbytes)
    _call("MatPartitioningSetVertexWeights", handle, memory)
    _call("MatPartitioningSetNParts", handle, ctypes.c_int64(parts))
    # One thread and one seed give one answer.
    os.environ["SCOTCH_PTHREAD_NUMBER"] = "1"
    if can_seed_scotch():
        library = ctypes.CDLL(PETSc.__file__)
        library.SCOTCH_randomSeed(ctypes.c_int64(1))
        library.SCOTCH_randomReset()
    owners = PETSc.IS().create(PETSc.COMM_SELF)
    cutter.apply(owners)
    return np.array(owners.getIndices())


def cut_with_metis(pointers: Ints, columns: Ints, weights: Ints, parts: int) -> Ints:
    """Each vertex's part, from METIS, whose integers are PETSc's.

    It is called directly, since through ParMETIS the cut varies even on one rank.
    """
    given = ([len(weights)], [1], pointers, columns, weights, [parts], [0], np.zeros(len(weights)))
    arrays = [np.ascontiguousarray(values, dtype=PETSc.IntType) for values in given]
    *graph, count, cut, owners = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
    _call("METIS_PartGraphKway", *graph, None, None, count, None, None, None, cut, owners, success=1)
    return arrays[-1]

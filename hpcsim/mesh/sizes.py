"""Refuses a mesh that is too large, from its counts and before it is built."""

from collections.abc import Mapping

import numpy as np

from hpcsim.parallel.collective import Comm, on_root
from hpcsim.parallel.memory import refuse_need, usable_bytes
from hpcsim.support.errors import InputError
from hpcsim.support.limits import FINELY_SUBDIVIDED_CELLS, SUBDIVIDED_CELLS

# The bytes for each cell at a job's peak: the fewest that any takes, and those of a bidomain, rounded up.
_BYTES = {
    "line": (300, 900),
    "triangle": (300, 900),
    "quad": (600, 1800),
    "tetra": (300, 800),
    "wedge": (400, 2000),
    "hexahedron": (800, 3800),
}
_COMPILER_BYTES = 250e6  # for each rank
_COPIES_OF_FIELDS = 4
# The share of those bytes that rank 0 needs by itself, to subdivide a mesh and hand it out.
_SUBDIVIDING = 0.3


def level_count(length: float, spacing: float) -> float:
    """How many nodes cover a length in even steps. Unlike an integer, the count may be infinite."""
    return max(1.0, float(np.ceil(float(length) / float(spacing) - 1e-9))) + 1


def _need(cells: Mapping[str, float], is_usual: bool) -> float:
    return sum(count * _BYTES[kind][is_usual] for kind, count in cells.items())


def refuse_many_cells(comm: Comm, key: str, cells: Mapping[str, float]) -> None:
    """Refuses a mesh with so many cells of each kind, if no job on it can fit. Collective."""
    what = f"{key}: {sum(cells.values()):,.0f} cells"
    refuse_need(comm, what, _need(cells, False), _need(cells, True))


def refuse_large_subdivision(comm: Comm, parts: int, cells: Mapping[str, float], field_bytes: float) -> None:
    """Refuses a subdivision into so many cells of each kind, if a usual job cannot fit. Collective."""
    SUBDIVIDED_CELLS.enforce(sum(cells.values()), "mesh.subdivide")
    if parts > 6 and cells.keys() - {"line", "triangle", "quad"}:
        FINELY_SUBDIVIDED_CELLS.enforce(sum(cells.values()), "mesh.subdivide")
    what = f"mesh.subdivide: {sum(cells.values()):,.0f} cells"
    need = _need(cells, True) + _COPIES_OF_FIELDS * field_bytes + _COMPILER_BYTES * comm.size
    refuse_need(comm, what, need, need)
    alone, available = _SUBDIVIDING * _need(cells, True) + 2 * field_bytes, on_root(comm, usable_bytes)
    if alone > available:
        raise InputError(
            f"{what} need about {alone / 1e9:.3g} GB on rank 0, which makes them alone and has "
            f"{available / 1e9:.3g} GB; run 'hpcsim mesh convert' on this job on a machine with more memory"
        )

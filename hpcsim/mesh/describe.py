"""Counts, extent, names and quality of a mesh."""

from typing import Any

import numpy as np

from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.groups import Groups, regions_in
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import Comm, allreduce


def describe(mesh: MeshSlice) -> dict[str, Any]:
    """What `hpcsim mesh info` prints, with lengths in the mesh's unit. Collective."""
    comm, regions = mesh.comm, _counts(mesh.comm, mesh.cells, mesh.regions)
    kinds = {block.kind.name: int(allreduce(comm, len(block))) for block in mesh.cells}
    low, high = mesh.points.min(axis=0, initial=np.inf), mesh.points.max(axis=0, initial=-np.inf)
    return {
        "nodes": int(mesh.starts[-1]),
        "cells": sum(kinds.values()),
        "dimension": mesh.dimension,
        "cell_kinds": kinds,
        "extent": {"min": allreduce(comm, low, "min").tolist(), "max": allreduce(comm, high, "max").tolist()},
        "regions": by_own_name(regions, mesh.groups),
        "boundaries": _counts(comm, mesh.facets, mesh.boundaries),
        "fields": {"nodes": _own(mesh.node_fields), "cells": _own(mesh.cells[0].fields)},
        "quality": _edge_statistics(mesh),
    }


def by_own_name(amounts: dict[str, Any], groups: Groups) -> dict[str, Any]:
    """Amounts by region, with the file's overlapping groups in place of the parts that they were cut into."""
    parts = set(regions_in(groups, groups))
    sums = {name: sum(amounts[part] for part in own) for name, own in groups.items()}
    return {name: amount for name, amount in amounts.items() if name not in parts} | sums


def _own(fields: dict[str, Any]) -> list[str]:
    return [name for name in fields if ":" not in name]


def _counts(comm: Comm, blocks: list[CellBlock], tags: dict[str, int]) -> dict[str, int]:
    every = np.sort(np.concatenate([np.empty(0, dtype=int), *(block.tags for block in blocks)]))
    first, last = (np.searchsorted(every, list(tags.values()), side) for side in ("left", "right"))
    return dict(zip(tags, allreduce(comm, last - first).tolist(), strict=True))


def _edge_statistics(mesh: MeshSlice) -> dict[str, float]:
    shortest, longest, aspect = np.inf, 0.0, 1.0
    for edges in mesh.edge_lengths():
        shortest, longest = edges.min(initial=shortest), edges.max(initial=longest)
        aspect = (edges.max(axis=0) / np.maximum(edges.min(axis=0), 1e-300)).max(initial=aspect)
    return {
        "shortest_edge": float(allreduce(mesh.comm, shortest, "min")),
        "longest_edge": float(allreduce(mesh.comm, longest, "max")),
        "largest_edge_ratio": float(allreduce(mesh.comm, aspect, "max")),
    }

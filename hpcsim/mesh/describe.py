"""Counts, extent, names and quality of a mesh."""

from typing import Any

import numpy as np

from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.slices import MeshSlice
from hpcsim.support.collective import total


def describe(mesh: MeshSlice) -> dict[str, Any]:
    comm = mesh.comm

    def counts(blocks: list[CellBlock], tags: dict[str, int]) -> dict[str, int]:
        return {
            name: int(total(comm, sum(int((b.tags == tag).sum()) for b in blocks)))
            for name, tag in tags.items()
        }

    kinds = {block.kind.name: int(total(comm, len(block))) for block in mesh.cells}
    low, high = mesh.points.min(axis=0, initial=np.inf), mesh.points.max(axis=0, initial=-np.inf)
    return {
        "nodes": int(mesh.starts[-1]),
        "cells": sum(kinds.values()),
        "dimension": mesh.dimension,
        "cell_kinds": kinds,
        "extent": {"min": total(comm, low, "min").tolist(), "max": total(comm, high, "max").tolist()},
        "regions": counts(mesh.cells, mesh.regions),
        "boundaries": counts(mesh.facets, mesh.boundaries),
        "fields": {"nodes": list(mesh.node_fields), "cells": list(mesh.cells[0].fields)},
        "quality": _edge_statistics(mesh),
    }


def _edge_statistics(mesh: MeshSlice) -> dict[str, float]:
    shortest, longest, aspect = np.inf, 0.0, 1.0
    for block in mesh.cells:
        corners = [mesh.directory(corner).fetch(mesh.points) for corner in block.nodes.T]
        edges = np.array([np.linalg.norm(corners[a] - corners[b], axis=1) for a, b in block.kind.edges])
        shortest, longest = edges.min(initial=shortest), edges.max(initial=longest)
        aspect = (edges.max(axis=0) / np.maximum(edges.min(axis=0), 1e-300)).max(initial=aspect)
    return {
        "shortest_edge": float(total(mesh.comm, shortest, "min")),
        "longest_edge": float(total(mesh.comm, longest, "max")),
        "largest_edge_ratio": float(total(mesh.comm, aspect, "max")),
    }

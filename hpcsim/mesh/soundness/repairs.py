"""Merging nodes that lie at one place, and dropping cells that are listed twice."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.faces import keys_of
from hpcsim.mesh.slices import FILE_NUMBER, MeshSlice
from hpcsim.mesh.soundness.components import lowest_connected
from hpcsim.mesh.soundness.proximity import Layers
from hpcsim.mesh.soundness.survey import meeting
from hpcsim.parallel.collective import Comm, allreduce, offsets
from hpcsim.support.arrays import scrambled
from hpcsim.support.errors import InputError


def duplicates_warning(count: int, what: str = "cell") -> str:
    """The warning that so many cells or facets are surplus copies."""
    counted = f"1 {what} is a duplicate" if count == 1 else f"{count:,} {what}s are duplicates"
    return f"{counted} of another with the same nodes; only one of each is kept"


def without_duplicates(mesh: MeshSlice) -> MeshSlice:
    """Keeps the first copy of each cell, and of each facet within a boundary, with a warning. Collective."""
    cells, facets = _first_copies(mesh.comm, mesh.cells, False), _first_copies(mesh.comm, mesh.facets, True)
    warnings = list(mesh.warnings)
    for what, before, after in (("cell", mesh.cells, cells), ("boundary facet", mesh.facets, facets)):
        if count := int(allreduce(mesh.comm, sum(map(len, before)) - sum(map(len, after)))):
            warnings.append(f"mesh: {duplicates_warning(count, what)}")
    return replace(mesh, cells=cells, facets=facets, warnings=warnings)


def _first_copies(comm: Comm, blocks: list[CellBlock], by_tag: bool) -> list[CellBlock]:
    kept = []
    for block in blocks:
        keys = keys_of(block.nodes) ^ scrambled(~block.tags) if by_tag else keys_of(block.nodes)
        route = meeting(comm, keys)
        arrived = route.send(keys)
        is_first = np.zeros(len(arrived), dtype=bool)
        is_first[np.unique(arrived, return_index=True)[1]] = True
        is_first = route.answer(is_first)
        kept.append(block if is_first.all() else block.subset(is_first))
    return kept


def merged(mesh: MeshSlice, distance: float, key: str) -> MeshSlice:
    """Joins the nodes within a distance, in the mesh's unit, which the option `key` has given. Collective.

    The first of them stays, with its place and its fields, and the order of the nodes is kept.
    """
    comm = mesh.comm
    shortest = allreduce(comm, min(edges.min(initial=np.inf) for edges in mesh.edge_lengths()), "min")
    if distance >= shortest > 0 or (shortest == 0 and distance > 0):
        share = f"{distance / shortest:.3g} times" if shortest else "longer than"
        raise InputError(
            f"{key}: this distance is {share} the mesh's shortest edge, so cells would collapse; "
            "give one that is well below that edge"
        )
    layers = Layers(comm, mesh.points, distance)
    ids = layers.send(mesh.node_ids)
    places, firsts, place_of = np.unique(
        layers.send(mesh.points), axis=0, return_index=True, return_inverse=True
    )
    near = firsts[KDTree(places).query_pairs(distance, output_type="ndarray").T]
    edges = np.hstack([ids[near], np.stack([ids, ids[firsts[place_of.ravel()]]])])
    labels = lowest_connected(comm, mesh.starts, edges[:, edges[0] != edges[1]])
    stays = labels == mesh.node_ids
    starts = offsets(comm, int(stays.sum()))
    if starts[-1] == mesh.starts[-1]:
        return mesh
    numbers = mesh.directory(labels).fetch(starts[comm.rank] + np.cumsum(stays) - 1)

    def renumbered(block: CellBlock) -> CellBlock:
        nodes = mesh.directory(block.nodes.ravel()).fetch(numbers)
        return replace(block, nodes=nodes.reshape(block.nodes.shape))

    fields = {FILE_NUMBER: mesh.node_ids.astype(float)} | mesh.node_fields
    return replace(
        mesh,
        points=mesh.points[stays],
        cells=list(map(renumbered, mesh.cells)),
        # Both sides of an interface may have listed it.
        facets=_first_copies(comm, list(map(renumbered, mesh.facets)), by_tag=True),
        node_fields={name: values[stays] for name, values in fields.items()},
        nodes_per_line=1,
    )

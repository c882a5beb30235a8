"""Connected components of a graph whose vertices and edges are spread over the ranks."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpcsim.parallel.collective import Comm, on_any_rank
from hpcsim.parallel.routing import Directory, Route
from hpcsim.support.arrays import Ints


def lower(comm: Comm, starts: Ints, held: Ints, ids: Ints, values: Ints) -> None:
    """Lowers the entries `ids` of an array, whose slice here is `held`, to `values`. Collective."""
    route = Route(comm, np.searchsorted(starts, ids, side="right") - 1)
    np.minimum.at(held, route.send(ids) - starts[comm.rank], route.send(values))


def looked_up(comm: Comm, starts: Ints, held: Ints, ids: Ints) -> Ints:
    """The entries `ids` of an array whose slice here is `held`. Collective.

    Each is asked for once. Most name the same component, whose rank would otherwise hear from every vertex.
    """
    distinct, places = np.unique(ids, return_inverse=True)
    return Directory(comm, starts, distinct).fetch(held)[places]


def lowest_connected(comm: Comm, starts: Ints, edges: Ints) -> Ints:
    """For each of this rank's vertices, the lowest one that it is connected to. Collective.

    Rank r has the vertices `starts[r]:starts[r + 1]`, and any of the edges, as an array (2, edges). In each
    round the ranks contract their own edges, and then follow the links between the results.
    """
    labels = np.arange(starts[comm.rank], starts[comm.rank + 1])
    while on_any_rank(comm, edges.size):
        edges = _stars(edges.astype(np.int64, copy=False))
        lower(comm, starts, labels, *edges)
        while True:
            further = looked_up(comm, starts, labels, labels)
            if not on_any_rank(comm, (further != labels).any()):
                break
            labels = further
        edges = looked_up(comm, starts, labels, edges.ravel()).reshape(2, -1)
        edges = edges[:, edges[0] != edges[1]]
    return labels


def _stars(edges: Ints) -> Ints:
    """Edges with the same components, from each vertex to the lowest one of its component."""
    if not edges.size:
        return edges
    if edges.max() < 2 * edges.size:  # numbering the vertices anew would take longer than it saves
        ids, local = np.arange(edges.max() + 1), edges
    else:
        ids, inverse = np.unique(edges, return_inverse=True)
        local = inverse.reshape(2, -1)
    graph = coo_array((np.ones(local.shape[1], dtype=bool), tuple(local)), shape=(len(ids), len(ids)))
    component = connected_components(graph, directed=False)[1]
    lowest = ids[np.unique(component, return_index=True)[1]][component]
    return np.stack([ids, lowest])[:, ids != lowest]

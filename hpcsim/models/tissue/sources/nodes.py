"""Stimuli that are given at the mesh's nodes: a list of them, or a field of activation times.

Between the nodes the current is interpolated linearly, so a listed node gets all of it.
"""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpcsim.fem.samples import Samples
from hpcsim.fem.spaces import Space
from hpcsim.job.parsing.varying import Varying
from hpcsim.job.tissue.currents import StimulusSection
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.groups import by_region
from hpcsim.mesh.slices import FILE_NUMBER
from hpcsim.models.values import at_corners, check_regions, missing_field
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Bools, Floats, Ints
from hpcsim.support.errors import InputError


def delays_at_nodes(key: str, section: StimulusSection, mesh: Mesh, cells: list[CellBlock]) -> Floats:
    """Each local node's delay in ms, which is infinite where there are no pulses. Collective."""
    delays, times = np.zeros(len(mesh.points)), section.activation_times
    if times is not None:
        found = together(mesh.comm, lambda: _earliest(f"{key}.activation_times", times, mesh, cells))
        delays = mesh.with_ghosts(found[: mesh.owned])
    if section.node_numbers is not None:
        delays[~_are_listed(f"{key}.nodes", section.node_numbers, mesh)] = np.inf
    return delays


def _earliest(key: str, times: Varying, mesh: Mesh, blocks: list[CellBlock]) -> Floats:
    """Each node's earliest time in the cells around it. A negative one, or one that is no number, is none."""
    delays = np.full(len(mesh.points), np.inf)
    for cells in blocks:
        values = np.broadcast_to(_at_corners(key, times, mesh, cells), cells.nodes.shape)
        np.minimum.at(delays, cells.nodes, np.where(values >= 0, values, np.inf))
    return delays


def _at_corners(key: str, times: Varying, mesh: Mesh, cells: CellBlock) -> Floats:
    """As `at_corners`, but a field may have gaps, and a table need not name every region."""
    if times.by_region is not None:
        table, values = by_region(times.by_region, mesh.groups), np.full((len(cells), 1), np.nan)
        check_regions(key, table, mesh.regions)
        for name, time in table.items():
            values[cells.tags == mesh.regions[name]] = time
        return values
    if times.field is None:
        return at_corners(key, times, mesh, cells)
    given = cells.fields.get(times.field, mesh.node_fields.get(times.field))
    if given is None:
        raise missing_field(key, times.field, mesh.node_fields, cells)
    if given.ndim != 1:
        raise InputError(f"{key}: the field '{times.field}' has to hold one number at each place")
    return times.scale * (given[:, None] if times.field in cells.fields else given[cells.nodes])


def _are_listed(key: str, listed: Ints, mesh: Mesh) -> Bools:
    numbers = mesh.node_fields.get(FILE_NUMBER, mesh.node_ids)
    missing = listed[allreduce(mesh.comm, np.isin(listed, numbers).astype(np.int32), "max") == 0]
    if len(missing):
        highest = int(allreduce(mesh.comm, float(numbers.max(initial=0)), "max"))
        why = (
            f"they count from 0 to {highest:,}"
            if missing[0] > highest
            else "no cell has it, or it was merged"
        )
        raise InputError(f"{key}: the mesh has no node {missing[0]}; {why}")
    return np.isin(numbers, listed)


def loads_by_node(space: Space, currents: Iterable[tuple[Samples, Floats]]) -> csr_array:
    """Assembles B_in = integral of I N_i H_n, for owned unknowns i and the hat functions H of local nodes.

    `currents` are quadrature points with the values of I there.
    """
    shape = len(space.rows), len(space.mesh.points)
    matrix = csr_array(shape)
    for part, values in currents:
        basis, hats = (
            np.broadcast_to(own, (*part.weights.shape, own.shape[-1])) for own in (part.basis, part.shapes)
        )
        local = np.einsum("rq,rqi,rqn->rin", part.weights * values, basis, hats)
        rows, columns = np.broadcast_arrays(part.dofs[:, :, None], part.corners[:, None, :])
        matrix = matrix + coo_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=shape).tocsr()
    return matrix[: space.owned]

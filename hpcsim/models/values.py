"""A job's varying values, on cells and nodes. Errors here are local to a rank: call under `together`."""

import numpy as np

from hpcsim.fem.assembly import summed_at_nodes
from hpcsim.job.formulas import evaluate
from hpcsim.job.varying import Varying
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError, format_point, suggest


def at_points(key: str, value: Varying, points: Floats, time: float = 0.0) -> Floats:
    """For a formula."""
    variables = dict(zip("xyz", points.T / value.length_scale, strict=True)) | {"t": time / value.time_scale}
    numbers = np.broadcast_to(value.scale * evaluate(value.formula or "", variables), len(points))
    return _checked(key, value, numbers, points)


def on_cells(key: str, value: Varying, mesh: Mesh, cells: CellBlock) -> Floats | float:
    """One value for each cell, taken at its centre."""
    if value.constant is not None:
        return value.constant
    if value.by_region is not None:
        return _by_region(key, value.by_region, mesh, cells)
    centres = cells.mean(mesh.points)
    if value.field is None:
        return at_points(key, value, centres)
    if value.field in cells.fields:
        return _checked(key, value, value.scale * cells.fields[value.field], centres)
    return _checked(key, value, value.scale * cells.mean(_node_field(key, value.field, mesh, cells)), centres)


def on_nodes(key: str, value: Varying, mesh: Mesh, blocks: list[CellBlock], nodes: Ints) -> Floats:
    """At owned nodes of these cells. What is given by cell is averaged around each node."""
    if value.formula is not None:
        return at_points(key, value, mesh.points[nodes])
    if value.field in mesh.node_fields:
        return _checked(
            key, value, value.scale * mesh.node_fields[str(value.field)][nodes], mesh.points[nodes]
        )
    sums, counts = np.zeros(mesh.owned), np.zeros(mesh.owned)
    for cells in blocks:
        sums += summed_at_nodes(mesh, cells, np.reshape(on_cells(key, value, mesh, cells), (-1, 1)))
        counts += summed_at_nodes(mesh, cells, np.ones(1))
    return sums[nodes] / counts[nodes]


def missing_field(key: str, name: str, node_fields: dict[str, Floats], cells: CellBlock) -> InputError:
    names = [known for known in (*node_fields, *cells.fields) if ":" not in known]
    return InputError(f"{key}: the mesh has no field '{name}'; {suggest(name, names)}")


def _node_field(key: str, name: str, mesh: Mesh, cells: CellBlock) -> Floats:
    if name not in mesh.node_fields:
        raise missing_field(key, name, mesh.node_fields, cells)
    return mesh.node_fields[name]


def _by_region(key: str, table: dict[str, float], mesh: Mesh, cells: CellBlock) -> Floats:
    for name in table:
        if name not in mesh.regions:
            raise InputError(f"{key}: the mesh has no region '{name}'; {suggest(name, mesh.regions)}")
    values = np.empty(len(cells))
    for name, tag in mesh.regions.items():
        inside = cells.tags == tag
        if inside.any():
            if name not in table:
                raise InputError(f"{key}: there is no value for the region '{name}'")
            values[inside] = table[name]
    return values


def _checked(key: str, value: Varying, numbers: Floats, places: Floats) -> Floats:
    if numbers.ndim != 1:
        raise InputError(f"{key}: the field '{value.field}' has to hold one number at each place")
    bad = np.flatnonzero(~value.quantity.allows(numbers))
    if len(bad):
        found = value.quantity.write(numbers[bad[0]])
        raise InputError(f"{key}: {value.quantity.demand}, but is {found} at {format_point(places[bad[0]])}")
    return numbers

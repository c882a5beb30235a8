"""A job's varying values, on cells and unknowns. Errors here are local to a rank: call under `together`."""

from collections.abc import Collection, Mapping

import numpy as np

from hpcsim.fem.spaces import Space
from hpcsim.job.parsing.formulas import evaluate
from hpcsim.job.parsing.varying import Varying
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.groups import by_region
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError, format_point, suggest


def at_points(key: str, value: Varying, points: Floats, time: float = 0.0) -> Floats:
    """Evaluates a formula at points in cm and a time in ms, and checks the values' sign."""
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


def at_corners(key: str, value: Varying, mesh: Mesh, cells: CellBlock) -> Floats:
    """The values at the cells' corners, as (cells, corners), or for a constant as one row."""
    if value.formula is not None:
        return at_points(key, value, mesh.points)[cells.nodes]
    if value.field in mesh.node_fields:
        return _checked(key, value, value.scale * mesh.node_fields[str(value.field)], mesh.points)[
            cells.nodes
        ]
    return np.repeat(np.reshape(on_cells(key, value, mesh, cells), (-1, 1)), cells.nodes.shape[1], axis=1)


def on_unknowns(key: str, value: Varying, space: Space, blocks: list[CellBlock], dofs: Ints) -> Floats:
    """The values at the owned unknowns `dofs` of these cells.

    One given by cell is averaged where cells meet.
    """
    mesh = space.mesh
    if value.formula is not None:
        return at_points(key, value, space.interpolated(mesh.points)[dofs])
    if value.field in mesh.node_fields:
        numbers = value.scale * space.interpolated(mesh.node_fields[str(value.field)])[dofs]
        return _checked(key, value, numbers, space.interpolated(mesh.points)[dofs])
    sums, counts = np.zeros(space.owned), np.zeros(space.owned)
    for cells in blocks:
        sums += space.summed(cells, on_cells(key, value, mesh, cells))
        counts += space.summed(cells, 1.0)
    return sums[dofs] / counts[dofs]


def check_regions(
    key: str,
    names: Collection[str],
    regions: Collection[str],
    needed: Collection[str] = (),
    whose: str = "mesh",
) -> None:
    """Raises an InputError if one of `names` is no region, or a `needed` region is not among them."""
    for name in names:
        if name not in regions:
            raise InputError(f"{key}: the {whose} has no region '{name}'; {suggest(name, regions)}")
    for name in needed:
        if name not in names:
            raise InputError(f"{key}: there is no value for the region '{name}'")


def check_boundary(key: str, name: str, boundaries: dict[str, int]) -> None:
    """Raises an InputError if the mesh has no boundary of this name."""
    if name not in boundaries:
        raise InputError(f"{key}: the mesh has no boundary '{name}'; {suggest(name, boundaries)}")


def refuse_flat_points(points: Mapping[str, list[float] | None], dimension: int) -> None:
    """Raises an InputError for points that have only two coordinates in a 3D mesh."""
    flat = [key for key, point in points.items() if point is not None and len(point) < dimension]
    if flat:
        raise InputError("\n".join(f"{key}: a point in a 3D mesh needs three coordinates" for key in flat))


def missing_field(key: str, name: str, node_fields: dict[str, Floats], cells: CellBlock) -> InputError:
    """The error for a field that the mesh lacks, with a suggestion."""
    names = [known for known in (*node_fields, *cells.fields) if ":" not in known]
    return InputError(f"{key}: the mesh has no field '{name}'; {suggest(name, names)}")


def _node_field(key: str, name: str, mesh: Mesh, cells: CellBlock) -> Floats:
    if name not in mesh.node_fields:
        raise missing_field(key, name, mesh.node_fields, cells)
    return mesh.node_fields[name]


def _by_region(key: str, table: dict[str, float], mesh: Mesh, cells: CellBlock) -> Floats:
    present = {name: tag for name, tag in mesh.regions.items() if (cells.tags == tag).any()}
    table = by_region(table, mesh.groups)
    check_regions(key, table, mesh.regions, present)
    values = np.empty(len(cells))
    for name, tag in present.items():
        values[cells.tags == tag] = table[name]
    return values


def _checked(key: str, value: Varying, numbers: Floats, places: Floats) -> Floats:
    if numbers.ndim != 1:
        raise InputError(f"{key}: the field '{value.field}' has to hold one number at each place")
    bad = np.flatnonzero(~value.quantity.allows(numbers))
    if len(bad):
        found = value.quantity.write(numbers[bad[0]])
        raise InputError(f"{key}: {value.quantity.demand}, but is {found} at {format_point(places[bad[0]])}")
    return numbers

"""A job's varying values, on cells and unknowns. Errors here are local to a rank: call under `together`."""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from hpcsim.fem.samples import Samples
from hpcsim.fem.spaces import Space
from hpcsim.job.parsing.formulas import COORDINATES, evaluate, variables_of
from hpcsim.job.parsing.varying import Varying
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.groups import by_region
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError, format_point, suggest

# The node field that holds each coordinate. A mesh file's own fields have no colon.
COORDINATE_FIELDS = {name: f"coordinate:{name}" for name in COORDINATES}
NO_VENTRICLES = "needs a table [ventricles] that names the mesh's endocardium, epicardium and base"


class MissingRegionError(InputError):
    """A job names a region that its mesh lacks."""


def coordinates_in(node_fields: Mapping[str, Floats]) -> dict[str, Floats]:
    """The ventricles' coordinates among a mesh's node fields, by the names that formulas use."""
    return {name: node_fields[field] for name, field in COORDINATE_FIELDS.items() if field in node_fields}


def formula_values(key: str, formula: str, points: Floats, others: Mapping[str, Floats | float]) -> Floats:
    """A formula's numbers at points in its own unit. `others` has its t and the ventricles' coordinates."""
    for name in sorted(variables_of(formula) - {*"xyz", *others}):
        needs = "needs two ventricles; give ventricles.right_endocardium"
        raise InputError(
            f"{key}: the coordinate '{name}' {needs if name == COORDINATES[2] else NO_VENTRICLES}"
        )
    variables = {**dict(zip("xyz", points.T, strict=True)), **others}
    return np.broadcast_to(evaluate(formula, variables), len(points))


def at_points(
    key: str,
    value: Varying,
    points: Floats,
    time: float = 0.0,
    coordinates: Mapping[str, Floats] | None = None,
) -> Floats:
    """Evaluates a formula at points in cm and a time in ms, and checks the values' sign.

    Only points within the mesh's cells have the ventricles' `coordinates`.
    """
    formula = value.formula or ""
    if coordinates is None and not variables_of(formula).isdisjoint(COORDINATES):
        raise InputError(f"{key}: this formula can use x, y and z, but not the ventricles' coordinates")
    others: dict[str, Floats | float] = {**(coordinates or {}), "t": time / value.time_scale}
    numbers = value.scale * formula_values(key, formula, points / value.length_scale, others)
    return _checked(key, value, numbers, points)


def at_samples(key: str, value: Varying, samples: Samples, time: float = 0.0) -> Floats:
    """Evaluates a formula at quadrature points and a time in ms, in the shape of their weights."""
    coordinates = _coordinates(
        value, samples.space.mesh, lambda nodal: (samples.shapes @ nodal[samples.corners, None]).ravel()
    )
    return at_points(key, value, samples.places.reshape(-1, 3), time, coordinates).reshape(
        samples.weights.shape
    )


def _coordinates(value: Varying, mesh: Mesh, placed: Callable[[Floats], Floats]) -> dict[str, Floats]:
    """The coordinates that a formula uses, which `placed` takes from the nodes to its points."""
    used = variables_of(value.formula or "")
    return {name: placed(nodal) for name, nodal in coordinates_in(mesh.node_fields).items() if name in used}


def on_cells(key: str, value: Varying, mesh: Mesh, cells: CellBlock) -> Floats | float:
    """One value for each cell, taken at its centre."""
    if value.constant is not None:
        return value.constant
    if value.by_region is not None:
        return _by_region(key, value.by_region, mesh, cells)
    centres = cells.mean(mesh.points)
    if value.field is None:
        return at_points(key, value, centres, 0.0, _coordinates(value, mesh, cells.mean))
    if value.field in cells.fields:
        return _checked(key, value, value.scale * cells.fields[value.field], centres)
    return _checked(key, value, value.scale * cells.mean(_node_field(key, value.field, mesh, cells)), centres)


def at_corners(key: str, value: Varying, mesh: Mesh, cells: CellBlock) -> Floats:
    """The values at the cells' corners, as (cells, corners), or for a constant as one row."""
    if value.formula is not None:
        return at_points(key, value, mesh.points, 0.0, coordinates_in(mesh.node_fields))[cells.nodes]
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
        coordinates = _coordinates(value, mesh, lambda nodal: space.interpolated(nodal)[dofs])
        return at_points(key, value, space.interpolated(mesh.points)[dofs], 0.0, coordinates)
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
            raise MissingRegionError(f"{key}: the {whose} has no region '{name}'; {suggest(name, regions)}")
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
    check_regions(key, table, [*mesh.regions, *mesh.groups], present)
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

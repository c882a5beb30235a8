"""Convection, v . grad c, with streamline upwinding (SUPG): a node's test function is N + tau v . grad N.

tau = h / (2 |v|) (coth Pe - 1 / Pe), with h the cell's length along v and Pe = |v| h / (2 D). All species
share the tau of the slowest, so that the added terms carry no current.
"""

from dataclasses import dataclass

import numpy as np

from hpcsim.fem.assembly.forms import centre_gradients
from hpcsim.fem.assembly.pattern import Cells, Pattern, ones
from hpcsim.fem.native import transport_kernels as kernels
from hpcsim.job.ions.electrolyte import Velocity
from hpcsim.job.ions.job import IonsJob
from hpcsim.job.parsing.varying import Varying
from hpcsim.linalg.dirichlet import DirichletProblem
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.models.ions.rotating_disc import disc_velocity
from hpcsim.models.values import at_corners, at_points, missing_field
from hpcsim.parallel.collective import allreduce, allreduce_max, together
from hpcsim.support.arrays import Floats, in_3d
from hpcsim.support.errors import InputError

# A velocity that loses more than this share of its flow is taken to do so by mistake, or on purpose.
_LEAK = 0.1


@dataclass
class Flow:
    """The convection matrix of a velocity field, the cells with their upwinded test functions,
    and warnings.
    """

    blocks: list[Cells]  # with their test functions
    convection: Floats
    warnings: list[str]


def flow_of(job: IonsJob, pattern: Pattern, blocks: list[Cells], slowest: list[Floats], time: float) -> Flow:
    """Assembles the convection at a time in s. `slowest` is each cell's least diffusivity. Collective."""
    mesh, section, warnings = pattern.mesh, job.electrolyte, []
    if (given := section.velocity) is not None:
        velocities = together(
            mesh.comm, lambda: [_velocity(given, mesh, cells, time) for cells in mesh.cells]
        )
    else:
        assert section.rotation and section.viscosity
        points = pattern.length_scale * mesh.points
        nodal = disc_velocity(points, mesh.dimension - 1, section.rotation, section.viscosity)
        velocities = [nodal[cells.nodes] for cells in mesh.cells]
    potential = np.zeros(len(mesh.points))
    sources, passing = _by_column(pattern, blocks, velocities)
    names = [
        name for name, boundary in job.boundaries.items() if boundary.type in ("bulk", "inlet", "outlet")
    ]
    is_open = mesh.touched_by([facets for name in names for facets in mesh.boundary(name)])[: mesh.owned]
    lost, through = allreduce(mesh.comm, [np.abs(sources[~is_open]).sum(), np.abs(sources[is_open]).sum()])
    if not names:
        potential = _potential_part(pattern, blocks, velocities, sources)
    elif mesh.dimension == 1 or section.rotation:
        pass  # what a 1D flow seems to lose leaves sideways
    elif lost > _LEAK * through and lost > 1e-3 * allreduce(mesh.comm, passing.sum()):
        warnings.append("electrolyte.velocity has sources or crosses a wall, so species are not conserved")
    upwinded, highest = [], 0.0
    for block, cells, velocity, diffusivity in zip(mesh.cells, blocks, velocities, slowest, strict=True):
        middle = velocity.mean(axis=1)
        slopes = np.einsum("cvx,cx->cv", centre_gradients(mesh, block) / pattern.length_scale, middle)
        rate = np.maximum(np.abs(slopes).sum(axis=1), 1e-100)  # 2 |v| / h
        peclet = np.maximum((middle**2).sum(axis=1) / (rate * diffusivity), 1e-4)
        upwinded.append(cells._replace(upwind=((1 / np.tanh(peclet) - 1 / peclet) / rate)[:, None] * slopes))
        highest = peclet.max(initial=highest)
    if job.electrolyte.stabilise:
        blocks = upwinded
    elif (highest := allreduce_max(mesh.comm, highest)) > 2:
        warnings.append(f"the cells' Peclet number reaches {highest:.3g}; without stabilise, expect wiggles")
    convection = pattern.assembled(kernels.add_advection, blocks, velocities, [potential] * len(blocks))
    return Flow(blocks, convection, warnings)


def at_time(key: str, value: Varying, mesh: Mesh, blocks: list[CellBlock], time: float) -> list[Floats]:
    """A value at the corners of each block's cells, at a time in s. Errors are local to a rank."""
    if not value.depends_on_time:
        return [at_corners(key, value, mesh, cells) for cells in blocks]
    places = [mesh.points[cells.nodes] for cells in blocks]
    return [
        at_points(key, value, own.reshape(-1, 3), 1e3 * time).reshape(own.shape[:2]).copy() for own in places
    ]


def _velocity(given: Velocity, mesh: Mesh, cells: CellBlock, time: float) -> Floats:
    """The velocity in m/s at the cells' corners, as (cells, corners, 3)."""
    key, values = "electrolyte.velocity", np.zeros((*cells.nodes.shape, 3))
    if given.field is None:
        if len(given.components) < mesh.dimension:
            raise InputError(
                f"{key}: a {mesh.dimension}D mesh needs {('two', 'three')[mesh.dimension - 2]} components"
            )
        for axis, component in enumerate(given.components):
            values[..., axis] = at_time(key, component, mesh, [cells], time)[0]
        return values
    name = str(given.field.field)
    if name not in cells.fields and name not in mesh.node_fields:
        raise missing_field(key, name, mesh.node_fields, cells)
    vectors = cells.fields[name][:, None] if name in cells.fields else mesh.node_fields[name][cells.nodes]
    if vectors.shape[2:] not in ((2,), (3,)) or not np.isfinite(vectors).all():
        raise InputError(f"{key}: the field '{name}' has to hold a finite vector at each place")
    values[:] = given.field.scale * in_3d(vectors)
    return values


def _by_column(pattern: Pattern, blocks: list[Cells], velocities: list[Floats]) -> Floats:
    """Each cell's integral of v . grad N for each of its nodes, summed as they are and by their sizes."""
    sums, nothing = np.zeros((2, len(pattern.mesh.points))), np.zeros(len(pattern.mesh.points))
    for cells, velocity in zip(blocks, velocities, strict=True):
        corners = cells.nodes.shape[1]
        own = np.arange(cells.nodes.size, dtype=np.int32).reshape(-1, 1, corners).repeat(corners, axis=1)
        parts = np.zeros(cells.nodes.size)
        kernels.add_advection(parts, cells._replace(slots=own), velocity, nothing)
        sums += [np.bincount(cells.nodes.ravel(), part, len(nothing)) for part in (parts, np.abs(parts))]
    return sums[:, : pattern.mesh.owned]


def _potential_part(
    pattern: Pattern, blocks: list[Cells], velocities: list[Floats], sources: Floats
) -> Floats:
    """The potential psi for which v - grad psi has no sources and crosses no wall, as the elements see it.

    Interpolation gives any velocity small sources, and a closed cell would not conserve its species.
    """
    mesh, laplace = pattern.mesh, pattern.stiffness(blocks, ones(blocks))
    problem = DirichletProblem(
        mesh.comm, "flow", pattern.global_matrix(laplace), mesh.node_ids[: mesh.owned] == 0
    )
    potential, whole = problem.solve(sources, 0.0), 0.0
    for cells, velocity in zip(blocks, velocities, strict=True):
        whole += pattern.mass([cells], [(velocity**2).sum(axis=2)]).sum()
    removed, whole = allreduce(mesh.comm, [potential @ sources, whole])
    if removed > _LEAK**2 * whole:
        raise InputError(
            "electrolyte.velocity: it has sources or crosses the walls of a closed cell; "
            "give boundaries of type 'inlet' and 'outlet'"
        )
    return mesh.with_ghosts(potential)

"""A job's conductivities and Am in each cell, with the fibres and sheets there."""

from dataclasses import replace

import numpy as np

from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.bases.reference import Quadrature
from hpcsim.job.parsing.varying import Tensor
from hpcsim.job.tissue.fibres import Fibres
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.sections import BodySection, TissueSection
from hpcsim.mesh.cells import LINE, CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.models.tissue.anatomy.anatomy import Anatomy, CableAnatomy
from hpcsim.models.tissue.anatomy.fibres.mapping import (
    DIRECTION,
    cell_directions,
    field_directions,
    given_directions,
)
from hpcsim.models.tissue.anatomy.muscles import Muscle
from hpcsim.models.tissue.anatomy.regions import passive_regions, tagged
from hpcsim.models.values import on_cells
from hpcsim.support.arrays import Floats, unit_vectors
from hpcsim.support.errors import InputError, format_point

# Fibres and sheets whose angle has a smaller sine than this are taken as parallel.
_PARALLEL = 1e-3
Terms = list[tuple[Integrand, Conductivity]]


def intracellular(job: TissueJob, anatomy: Anatomy, unit: int, integrands: list[Integrand]) -> Terms:
    """A unit's sigma_i in these cells, in mS/cm. Errors are local to a rank."""
    own = anatomy.units[unit]
    key, tissue = f"{own.owner_of('sigma_i')}.sigma_i", job.tissues[own.muscle]
    return [(part, _conductivity(tissue, anatomy, key, own.sigma_i, part.cells)) for part in integrands]


def extracellular(muscle: Muscle, anatomy: Anatomy, integrands: list[Integrand]) -> Terms:
    """A muscle's sigma_e in these cells, in mS/cm. Errors are local to a rank."""
    tissue, key = muscle.tissue, f"{muscle.key}.sigma_e"
    assert tissue.sigma_e is not None
    return [(part, _conductivity(tissue, anatomy, key, tissue.sigma_e, part.cells)) for part in integrands]


def area_per_volume(anatomy: Anatomy, unit: int, cells: CellBlock) -> Floats | float:
    """A unit's Am in these cells, in 1/cm. Errors are local to a rank."""
    own = anatomy.units[unit]
    return own.Am if own.varying_Am is None else on_cells("tissue.Am", own.varying_Am, anatomy.mesh, cells)


def with_areas(anatomy: Anatomy, unit: int, integrands: list[Integrand]) -> list[Integrand]:
    """The integrands, weighted by the Am of each cell over `MotorUnit.Am`. Errors are local to a rank."""
    scale = anatomy.units[unit].Am
    return [
        replace(part, factor=part.factor * (area_per_volume(anatomy, unit, part.cells) / scale))
        for part in integrands
    ]


def passive(name: str, body: BodySection, mesh: Mesh, cells: CellBlock) -> Conductivity:
    """A passive region's conductivity in these cells, in mS/cm. Errors are local to a rank."""
    along, across = (
        on_cells(f"body.{name}.sigma", x, mesh, cells) for x in (body.sigma.along, body.sigma.across)
    )
    return Conductivity(along, across, None if body.direction is None else cells.fields[DIRECTION])


def conductor(job: TissueJob, anatomy: Anatomy, quadrature: Quadrature = "gauss") -> Terms:
    """The conductivity of the extracellular space and of the body, in mS/cm. Errors are local to a rank."""
    terms, mesh = Terms(), anatomy.mesh
    for muscle in anatomy.muscles:
        own = anatomy.muscle if len(anatomy.muscles) == 1 else tagged(anatomy.muscle, muscle.tags)
        terms += extracellular(muscle, anatomy, [Integrand(cells, quadrature) for cells in own])
    for name, body in passive_regions(job, mesh.groups).items():
        for cells in tagged(mesh.cells, [mesh.regions[name]]):
            terms.append((Integrand(cells, quadrature), passive(name, body, mesh, cells)))
    return terms


def tensors_of(integrand: Integrand, conductivity: Conductivity) -> Floats:
    """A conductivity as (cells, 3, 3). Without fibres it has to be isotropic."""
    sigma, fibres, sheets = conductivity.material(integrand)
    axes = [unit_vectors(fibres)] if len(fibres) else []
    if len(sheets):
        axes.append(unit_vectors(np.cross(axes[0], np.cross(sheets, axes[0]))))
    tensors = sigma[:, 1, None, None] * np.eye(3)
    for axis, along in zip(axes, sigma.T[::2], strict=False):
        tensors += np.einsum("c,ci,cj->cij", along - sigma[:, 1], axis, axis)
    return tensors


def _conductivity(
    tissue: TissueSection, anatomy: Anatomy, key: str, sigma: Tensor, cells: CellBlock
) -> Conductivity:
    mesh, sheets = anatomy.mesh, tissue.sheets
    along, across = (on_cells(key, part, mesh, cells) for part in (sigma.along, sigma.across))
    is_traced = isinstance(anatomy, CableAnatomy)
    fibres = (
        cells.fields[DIRECTION]
        if is_traced
        else cell_directions(mesh, cells, tissue.fibres, anatomy.on_lines)
    )
    if sheets is None or sigma.sheet is None or cells.kind is LINE:
        return Conductivity(along, across, fibres, sheet=across)
    axes = cells.fields[DIRECTION] if is_traced else given_directions(mesh, cells, tissue.fibres)
    directions = sheet_directions(mesh, cells, sheets, axes)
    return Conductivity(along, across, fibres, on_cells(key, sigma.sheet, mesh, cells), directions)


def sheet_directions(mesh: Mesh, cells: CellBlock, sheets: Fibres, fibres: Floats) -> Floats:
    """The sheets' direction in these cells, whose fibres are given. Errors are local to a rank."""
    directions = np.array(sheets.vector)
    if sheets.field is not None:
        directions = field_directions("tissue.sheets", mesh, cells, sheets.field)
    crossed = np.cross(fibres, directions)
    for centre in cells.subset(np.linalg.norm(crossed, axis=1) < _PARALLEL).mean(mesh.points)[:1]:
        raise InputError(f"tissue.sheets: the sheets run along the fibres at {format_point(centre)}")
    return directions


def in_series(inside: Conductivity, outside: Conductivity) -> Conductivity:
    """The monodomain's conductivity, sigma_i sigma_e / (sigma_i + sigma_e) in each direction."""
    pairs = [(inside.along, outside.along), (inside.across, outside.across), (inside.sheet, outside.sheet)]
    along, across, sheet = (i * e / (i + e) for i, e in pairs)
    return Conductivity(
        along, across, inside.fibres, sheet, outside.sheets if inside.sheets is None else inside.sheets
    )

"""A job's conductivities in each cell, with the fibres and sheets there."""

import numpy as np

from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.job.parsing.varying import Tensor
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CellBlock
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.fibres import cell_directions, field_directions, given_directions
from hpcsim.models.values import on_cells
from hpcsim.support.errors import InputError, format_point

# Fibres and sheets whose angle has a smaller sine than this are taken as parallel.
_PARALLEL = 1e-3
Terms = list[tuple[Integrand, Conductivity]]


def intracellular(job: TissueJob, anatomy: Anatomy, unit: int, integrands: list[Integrand]) -> Terms:
    """A unit's sigma_i in these cells, in mS/cm. Errors are local to a rank."""
    own = anatomy.units[unit]
    key = f"{own.owner_of('sigma_i')}.sigma_i"
    return [(part, _conductivity(job, anatomy, key, own.sigma_i, part.cells)) for part in integrands]


def extracellular(job: TissueJob, anatomy: Anatomy, integrands: list[Integrand]) -> Terms:
    """sigma_e in these cells, in mS/cm. Errors are local to a rank."""
    sigma = job.tissue.sigma_e
    assert sigma is not None
    return [(part, _conductivity(job, anatomy, "tissue.sigma_e", sigma, part.cells)) for part in integrands]


def _conductivity(
    job: TissueJob, anatomy: Anatomy, key: str, sigma: Tensor, cells: CellBlock
) -> Conductivity:
    mesh, sheets = anatomy.mesh, job.tissue.sheets
    along, across = (on_cells(key, part, mesh, cells) for part in (sigma.along, sigma.across))
    fibres = cell_directions(mesh, cells, job.tissue.fibres, anatomy.on_lines)
    if sheets is None or sigma.sheet is None:
        return Conductivity(along, across, fibres, sheet=across)
    directions = np.array(sheets.vector)
    if sheets.field is not None:
        directions = field_directions("tissue.sheets", mesh, cells, sheets.field)
    crossed = np.cross(given_directions(mesh, cells, job.tissue.fibres), directions)
    for centre in cells.subset(np.linalg.norm(crossed, axis=1) < _PARALLEL).mean(mesh.points)[:1]:
        raise InputError(f"tissue.sheets: the sheets run along the fibres at {format_point(centre)}")
    return Conductivity(along, across, fibres, on_cells(key, sigma.sheet, mesh, cells), directions)


def in_series(inside: Conductivity, outside: Conductivity) -> Conductivity:
    """The monodomain's conductivity, sigma_i sigma_e / (sigma_i + sigma_e) in each direction."""
    pairs = [(inside.along, outside.along), (inside.across, outside.across), (inside.sheet, outside.sheet)]
    along, across, sheet = (i * e / (i + e) for i, e in pairs)
    return Conductivity(
        along, across, inside.fibres, sheet, outside.sheets if inside.sheets is None else inside.sheets
    )

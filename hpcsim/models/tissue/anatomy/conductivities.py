"""A job's conductivities in each cell, with the fibres and sheets there."""

import numpy as np

from hpcsim.fem.assembly.integrands import Conductivity
from hpcsim.job.parsing.varying import Tensor
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CellBlock
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.fibres import cell_directions, field_directions, given_directions
from hpcsim.models.values import on_cells
from hpcsim.support.errors import InputError, format_point

# Fibres and sheets whose angle has a smaller sine than this are taken as parallel.
_PARALLEL = 1e-3


def conductivity(job: TissueJob, anatomy: Anatomy, key: str, sigma: Tensor, cells: CellBlock) -> Conductivity:
    """Errors are local to a rank."""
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
    """The monodomain's: sigma_i sigma_e / (sigma_i + sigma_e) in each direction."""
    pairs = [(inside.along, outside.along), (inside.across, outside.across), (inside.sheet, outside.sheet)]
    along, across, sheet = (i * e / (i + e) for i, e in pairs)
    return Conductivity(
        along, across, inside.fibres, sheet, outside.sheets if inside.sheets is None else inside.sheets
    )

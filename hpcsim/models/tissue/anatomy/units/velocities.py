"""Between the fibres' radii and their conduction velocities, without the effect of the outer potential."""

import contextlib

import numpy as np

from hpcsim.job.tissue.job import Pool, TissueJob
from hpcsim.job.tissue.membrane import Cell, Cells
from hpcsim.job.tissue.sections import PoolSection
from hpcsim.membrane.codegen.module import CellScheme
from hpcsim.membrane.velocity import Cable, CableMethod
from hpcsim.models.tissue.anatomy.fibres.mapping import INSIDE, LENGTH, FibreMap
from hpcsim.models.tissue.anatomy.units.motor_units import MotorUnit
from hpcsim.parallel.collective import allreduce
from hpcsim.support.errors import InputError

# So many different cells are run along a cable merely to report their velocities.
_MOST_CELLS = 4
# The radii in cm that a velocity may ask for.
_THINNEST, _THICKEST = 1e-4, 0.1
_OVERLAPS = {"auto": 0.0, "lumped": 0.0, "blended": 7 / 48, "consistent": 1 / 6, "Numerov": 1 / 12}
_cables: dict[str, Cable] = {}


def line_spacing(job: TissueJob, fibres: FibreMap) -> float:
    """The mean length in cm of the linear elements along fibres that are mesh lines, or else 0.
    Collective.
    """
    source = fibres.source
    if not (fibres.on_lines and job.space.is_linear):
        return 0.0
    lengths = source.node_fields[LENGTH][source.node_fields[INSIDE] > 0]
    total, count = allreduce(source.comm, np.array([lengths.sum(), len(lengths)]))
    return float(f"{total / count / (source.nodes_per_line - 1):.6g}")


def with_radii(job: TissueJob, pool: Pool, spacing: float) -> PoolSection:
    """The pool's table with `fibre_radius`, which is found from `conduction_velocity` if it gives that.

    The radii make up for the errors of the time step and of this spacing along the fibres, in cm.
    """
    if pool.section.conduction_velocity is None:
        return pool.section
    tissue, key, time = job.tissues[pool.muscle], f"{pool.key}.conduction_velocity", job.time
    cell, sigma_i = _only_cell(tissue.membrane), tissue.sigma_i.along.constant
    if cell is None or not sigma_i:
        raise InputError(
            f"{key} needs one cell model and one positive sigma_i in the whole muscle; give fibre_radius"
        )
    overlap, halves = (
        _OVERLAPS["Numerov" if job.has_cables else job.space.mass],
        1 + (time.scheme == "strang"),
    )
    method = CableMethod(time.step, spacing, overlap, time.theta or 0.5, halves, time.cell_substeps)
    try:
        cable = _cable(cell, tissue.Cm or 1.0, time.cell_step or "midpoint")
        low, high = (10 * cable.velocity(sigma_i, 2 / radius) for radius in (_THINNEST, _THICKEST))
        if not all(low <= velocity <= high for velocity in pool.section.conduction_velocity):
            raise InputError(f"fibres with radii from 1 um to 1 mm conduct at {low:.2g} to {high:.2g} m/s")
        radii = [
            cable.radius(velocity / 10, sigma_i, method) for velocity in pool.section.conduction_velocity
        ]
    except InputError as error:
        raise InputError(f"{key}: {error}; change that, or give fibre_radius") from None
    # Rounded, so that a restart on another processor finds the same radii.
    return pool.section.model_copy(update={"fibre_radius": [float(f"{radius:.4g}") for radius in radii]})


def unit_velocities(job: TissueJob, units: list[MotorUnit]) -> list[float | None]:
    """Each unit's conduction velocity in m/s, or None if it has no single one or that is costly to find."""
    found: dict[int, float] = {}
    for _, pool, numbers in job.pools:
        if (asked := pool.conduction_velocity) is not None:
            found |= zip(numbers, np.geomspace(asked[0], asked[1], pool.units).tolist(), strict=True)
    cables: dict[str, Cable | None] = {}
    for k, unit in enumerate(units[: job.unit_count]):
        cell, sigma_i = _only_cell(unit.membrane), unit.sigma_i.along.constant
        if k in found or cell is None or cell.model.digest or not sigma_i:
            continue
        if (kind := _kind(cell, unit.Cm)) not in cables and len(cables) < _MOST_CELLS:
            cables[kind] = None
            with contextlib.suppress(InputError):  # without a wave there is no velocity
                cables[kind] = _cable(cell, unit.Cm, "midpoint")
        if cable := cables.get(kind):
            found[k] = 10 * cable.velocity(sigma_i, unit.Am)
    return [round(found[k], 3) if k in found else None for k in range(len(units))]


def _only_cell(cells: Cells) -> Cell | None:
    first, *others = cells.by_region.values()
    return first if first.is_uniform and all(other == first for other in others) else None


def _kind(cell: Cell, Cm: float) -> str:
    return repr((cell.model.name, cell.model.parameters, cell.changes, cell.initial, cell.prepace, Cm))


def _cable(cell: Cell, Cm: float, scheme: CellScheme) -> Cable:
    if (key := _kind(cell, Cm) + scheme) not in _cables:
        _cables[key] = Cable(cell.membrane(scheme, Cm))
    return _cables[key]

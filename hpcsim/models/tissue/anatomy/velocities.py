"""Between the fibres' radii and their conduction velocities, without the effect of the outer potential."""

import contextlib

from hpcsim.job.tissue.job import Pool, TissueJob
from hpcsim.job.tissue.membrane import Cell, Cells
from hpcsim.job.tissue.sections import PoolSection
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.velocity import conduction_velocity
from hpcsim.models.tissue.anatomy.motor_units import MotorUnit
from hpcsim.support.errors import InputError

# So many different cells are run along a cable merely to report their velocities.
_MOST_CELLS = 4
# The radii in cm that a velocity may ask for.
_THINNEST, _THICKEST = 1e-4, 0.1


def with_radii(job: TissueJob, pool: Pool) -> PoolSection:
    """The pool's table with `fibre_radius`, which is found from `conduction_velocity` if it gives that."""
    if pool.section.conduction_velocity is None:
        return pool.section
    tissue, key = job.tissues[pool.muscle], f"{pool.key}.conduction_velocity"
    cell, sigma_i = _only_cell(tissue.membrane), tissue.sigma_i.along.constant
    if cell is None or not sigma_i:
        raise InputError(
            f"{key} needs one cell model and one positive sigma_i in the whole muscle; give fibre_radius"
        )
    try:
        at_1_cm = _velocity(cell, tissue.Cm or 1.0, sigma_i, Am=2.0)
    except InputError as error:
        raise InputError(f"{key}: {error}; check its parameters and Cm, or give fibre_radius") from None
    ratios = [velocity / (10 * at_1_cm) for velocity in pool.section.conduction_velocity]
    # Rounded, so that a restart on another processor finds the same radii.
    radii = [float(f"{ratio * ratio:.5g}") for ratio in ratios]
    if not _THINNEST <= min(radii) <= max(radii) <= _THICKEST:
        low, high = (10 * at_1_cm * radius**0.5 for radius in (_THINNEST, _THICKEST))
        raise InputError(
            f"{key}: fibres with radii from 1 um to 1 mm conduct at {low:.2g} to {high:.2g} m/s in this "
            "muscle; check the velocities' unit"
        )
    return pool.section.model_copy(update={"fibre_radius": radii})


def unit_velocities(job: TissueJob, units: list[MotorUnit]) -> list[float | None]:
    """Each unit's conduction velocity in m/s, or None if it has no single one or that is costly to find."""
    found: list[float | None] = [None] * len(units)
    asked = {k for pool in job.pools if pool.section.conduction_velocity for k in pool.units}
    at_1_mS: dict[str, float | None] = {}
    for k, unit in enumerate(units[: job.unit_count]):
        cell, sigma_i = _only_cell(unit.membrane), unit.sigma_i.along.constant
        if cell is None or not sigma_i:
            continue
        kind = repr((cell.model.name, cell.changes, cell.initial, unit.Cm))
        if kind not in at_1_mS and (k in asked or (not cell.model.digest and len(at_1_mS) < _MOST_CELLS)):
            at_1_mS[kind] = None
            with contextlib.suppress(InputError):  # without a wave there is no velocity
                at_1_mS[kind] = _velocity(cell, unit.Cm, 1.0, 1.0)
        if velocity := at_1_mS.get(kind):
            found[k] = round(10 * velocity * (sigma_i / unit.Am) ** 0.5, 3)
    return found


def _only_cell(cells: Cells) -> Cell | None:
    first, *others = cells.by_region.values()
    return first if all(other == first for other in others) else None


def _velocity(cell: Cell, Cm: float, sigma_i: float, Am: float) -> float:
    return conduction_velocity(Membrane(cell.model, "midpoint", Cm, cell.changes, cell.initial), sigma_i, Am)

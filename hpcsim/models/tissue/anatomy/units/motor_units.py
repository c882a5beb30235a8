"""A job's motor units, those written out and then those of the pools, with nothing left to default."""

import math
from dataclasses import dataclass

from hpcsim.job.parsing.varying import Tensor, Varying
from hpcsim.job.tissue.job import Pool, TissueJob
from hpcsim.job.tissue.membrane import Cells
from hpcsim.job.tissue.sections import DEFAULT_AM, Junction, MotorUnitSection, Territory


@dataclass
class MotorUnit:
    """A motor unit with every property filled in. Am is in 1/cm, Cm in uF/cm^2, and the discharges in ms."""

    key: str  # for messages
    in_pool: bool
    muscle: str  # its name in `TissueJob.tissues`
    Am: float
    Cm: float
    sigma_i: Tensor
    membrane: Cells
    initial_Vm: Varying | None
    initial_states: dict[str, Varying]
    territory: Territory
    junction: Junction
    fires_at: list[float]
    fixed_times: list[float]  # those of them that do not depend on when the run ends
    section: MotorUnitSection  # as it was given
    varying_Am: Varying | None = None  # of a heart; `Am` is then only a scale

    @property
    def conducts_across(self) -> bool:
        """Whether intracellular current may pass between its fibres."""
        return any(
            part is not None and part.constant != 0 for part in (self.sigma_i.across, self.sigma_i.sheet)
        )

    @property
    def fibre_area(self) -> float:
        """The cross-section in cm^2 of one round fibre, whose radius is 2 / Am."""
        return 4 * math.pi / self.Am**2

    def owner_of(self, key: str) -> str:
        """The name of the job's table that gave this key, for messages."""
        return "tissue" if getattr(self.section, key) is None else self.key


def motor_units(job: TissueJob, homes: list[str], drawn: list[list[MotorUnitSection]]) -> list[MotorUnit]:
    """The job's motor units. `homes` names each written unit's muscle, and `drawn` has each pool's units."""
    # The monodomain and the bidomain are one unit that fills the tissue.
    given = job.motor_units if job.unit_count else [MotorUnitSection()]
    entries: list[tuple[Pool | None, str, MotorUnitSection]]
    entries = [(None, home, unit) for home, unit in zip(homes or [""] * len(given), given, strict=True)]
    entries += [
        (pool, pool.muscle, unit) for pool, units in zip(job.pools, drawn, strict=True) for unit in units
    ]
    times, fixed, tissues = job.discharges() or [[]], job.fixed_discharges() or [[]], job.tissues
    return [
        MotorUnit(
            key=f"{pool.key} (unit {number})" if pool else f"motor_units.{number}",
            in_pool=pool is not None,
            muscle=muscle,
            Am=unit.Am or (DEFAULT_AM if isinstance(Am := tissues[muscle].Am, Varying) else Am),
            varying_Am=job.tissue.Am if isinstance(job.tissue.Am, Varying) else None,
            Cm=unit.Cm or tissues[muscle].Cm or 1.0,
            sigma_i=unit.sigma_i or tissues[muscle].sigma_i,
            membrane=unit.membrane or tissues[muscle].membrane,
            initial_Vm=unit.initial_Vm or tissues[muscle].initial_Vm,
            initial_states=tissues[muscle].initial_states or {},
            territory=unit.territory,
            junction=unit.junction,
            fires_at=times[number - 1],
            fixed_times=fixed[number - 1],
            section=unit,
        )
        for number, (pool, muscle, unit) in enumerate(entries, start=1)
    ]

"""A job's motor units, those written out and then those of the pool, with nothing left to default."""

from dataclasses import dataclass

from hpcsim.job.parsing.varying import Tensor, Varying
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.membrane import Cells
from hpcsim.job.tissue.sections import Junction, MotorUnitSection, Territory
from hpcsim.models.tissue.anatomy.pool import draw_pool
from hpcsim.support.arrays import Floats


@dataclass
class MotorUnit:
    """A motor unit with every property filled in. Am is in 1/cm, Cm in uF/cm^2, and the discharges in ms."""

    key: str  # for messages
    in_pool: bool
    Am: float
    Cm: float
    sigma_i: Tensor
    membrane: Cells
    initial_Vm: Varying | None
    territory: Territory
    junction: Junction
    fires_at: list[float]
    fixed_times: list[float]  # those of them that do not depend on when the run ends
    section: MotorUnitSection  # as it was given

    @property
    def conducts_across(self) -> bool:
        """Whether intracellular current may pass between its fibres."""
        return any(
            part is not None and part.constant != 0 for part in (self.sigma_i.across, self.sigma_i.sheet)
        )

    def owner_of(self, key: str) -> str:
        """The name of the job's table that gave this key, for messages."""
        return "tissue" if getattr(self.section, key) is None else self.key


def motor_units(job: TissueJob, outline: Floats | None) -> list[MotorUnit]:
    """The job's motor units. A pool is drawn within the `outline` of the muscle's mid-section, in cm."""
    pooled = [] if job.pool is None or outline is None else draw_pool(job.pool, outline)
    # The monodomain and the bidomain are one unit that fills the tissue.
    given = job.motor_units if job.unit_count else [MotorUnitSection()]
    tissue, written = job.tissue, len(given)
    times, fixed = job.discharges() or [[]], job.fixed_discharges() or [[]]
    return [
        MotorUnit(
            key=f"pool (unit {number})" if number > written else f"motor_units.{number}",
            in_pool=number > written,
            Am=unit.Am or tissue.Am,
            Cm=unit.Cm or tissue.Cm or 1.0,
            sigma_i=unit.sigma_i or tissue.sigma_i,
            membrane=unit.membrane or tissue.membrane,
            initial_Vm=unit.initial_Vm or tissue.initial_Vm,
            territory=unit.territory,
            junction=unit.junction,
            fires_at=times[number - 1],
            fixed_times=fixed[number - 1],
            section=unit,
        )
        for number, unit in enumerate([*given, *pooled], start=1)
    ]

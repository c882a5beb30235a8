"""The tables [time] and [solver] of a tissue job."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import Duration
from hpcsim.job.parsing.section import READING, Count, Section
from hpcsim.job.schema import SolverSection
from hpcsim.membrane.codegen.module import CellScheme
from hpcsim.support.limits import STEPS


class TimeSection(Section):
    """The table [time] of a tissue job: the end and the step in ms, and the time-stepping scheme."""

    end: Duration
    step: Duration
    scheme: Literal["strang", "godunov", "theta", "semi-implicit", "quasi-implicit"] = "strang"
    theta: Annotated[float, Field(ge=0, le=1)] | None = None
    cell_step: CellScheme | None = None
    cell_substeps: Count = 1

    @property
    def is_split(self) -> bool:
        """Whether the cell models take steps of their own."""
        return self.scheme in ("strang", "godunov")

    @property
    def steps(self) -> int:
        """The number of time steps in the run."""
        return self.steps_in(self.end)

    def steps_in(self, duration: float) -> int:
        """The fewest steps that cover a duration."""
        return max(1, math.ceil(duration / self.step * (1 - 1e-12)))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.step > self.end:
            raise ValueError(f"'step' ({self.step:g} ms) is longer than 'end' ({self.end:g} ms)")
        if READING.get().needs_files and (excess := STEPS.excess(self.end / self.step * (1 - 1e-12))):
            raise ValueError(f"{excess}; check the units")
        if not self.is_split:
            self.check_keys(f"scheme '{self.scheme}'", refused=["cell_step"])
        if self.scheme.endswith("implicit") and self.theta not in (None, 1):
            raise ValueError(f"scheme '{self.scheme}' has theta = 1; scheme 'theta' takes others")
        if self.is_split and self.theta is not None and self.theta < 0.5:
            raise ValueError(f"scheme '{self.scheme}' needs a 'theta' of at least 0.5")
        return self


class TissueSolverSection(SolverSection):
    """The table [solver] of a tissue job, which chooses the linear solver and its tolerance."""

    method: Literal["schur", "monolithic"] = "schur"
    rtol: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_iterations: Count = 2000
    first_guess: Literal["projection", "last"] = "projection"
    lead_fields: bool | None = None
    skip_rest: bool = True

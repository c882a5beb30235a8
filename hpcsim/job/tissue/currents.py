"""The tables that drive the tissue: [boundaries] and [[stimuli]]."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import Duration, Instant, Length
from hpcsim.job.parsing.section import Count, Name, Point, Section
from hpcsim.job.parsing.varying import AppliedCurrent, VolumeCurrent


class Pulses(Section):
    """The timing in ms of `count` pulses, a `period` apart. One without a duration lasts to the end."""

    start: Instant | None = None
    duration: Duration | None = None
    period: Duration | None = None
    count: Count | None = None

    def check_train(self) -> None:
        self.fill("start", 0.0)
        if self.count not in (None, 1) or self.period is not None:
            self.check_keys("a train of pulses", ["duration", "period"])
            if (self.duration or 0) > (self.period or 0):
                raise ValueError("'duration' is longer than 'period', so the pulses would overlap")


class BoundarySection(Pulses):
    """A table [boundaries.NAME] of a tissue job: a ground, or an applied current in uA/cm^2."""

    type: Literal["ground", "current"]
    current: AppliedCurrent | None = None
    intracellular_current: AppliedCurrent | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.type == "ground":
            self.check_keys("a ground", refused=["current", "intracellular_current", *Pulses.model_fields])
        else:
            self.check_keys("type 'current'", ["current"] * (self.intracellular_current is None))
            self.check_train()
        return self


class Sphere(Section):
    """The ball in which a stimulus acts, in cm."""

    centre: Point
    radius: Length


class StimulusSection(Pulses):
    """An entry of [[stimuli]]: pulses of current in uA/cm^3, within a box, a sphere or some regions."""

    type: Literal["transmembrane", "intracellular", "extracellular"] = "transmembrane"
    current: VolumeCurrent
    box: Annotated[list[Point], Field(min_length=2, max_length=2)] | None = None
    sphere: Sphere | None = None
    regions: Annotated[list[Name], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.box is not None:
            self.check_keys("a box", refused=["sphere"])
            if len(self.box[0]) != len(self.box[1]):
                raise ValueError("the corners of 'box' need the same number of coordinates")
        self.check_train()
        return self

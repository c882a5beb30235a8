"""The tables that drive the tissue: [boundaries] and [[stimuli]]."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import Duration, Instant, Quantity, Rule
from hpcsim.job.parsing.section import Count, Name, Point, Section, at_most
from hpcsim.job.parsing.varying import AppliedCurrent, Varying, VaryingRule
from hpcsim.job.regions import Sphere
from hpcsim.job.tissue.node_lists import NodeFile, NodesRule
from hpcsim.support.arrays import Ints
from hpcsim.support.limits import WAVEFORM_REPEATS

ChangingPotential = Annotated[Varying, VaryingRule(Quantity("mV", "any"), in_time=True)]
_PER_VOLUME = VaryingRule(Quantity("uA/cm^3", "any"), in_time=True)
_PER_CAPACITANCE = VaryingRule(Quantity("A/F", "any"), in_time=True)


class _StimulusRule(Rule):
    """Reads a current per volume of tissue, or per capacitance of its membranes."""

    def read(self, value: Any) -> Varying:
        try:
            return _PER_VOLUME.read(value)
        except ValueError as error:
            try:
                return _PER_CAPACITANCE.read(value)
            except ValueError:
                raise error from None

    def write(self, value: Varying) -> Any:
        return value.spelling


class Pulses(Section):
    """The timing in ms of `count` pulses a `period` apart, or at `times`. Without a duration, one lasts."""

    start: Instant | None = None
    duration: Duration | None = None
    period: Duration | None = None
    count: Count | None = None
    times: Annotated[list[Instant], Field(min_length=1), at_most(WAVEFORM_REPEATS)] | None = None

    def check_train(self) -> None:
        if self.times is not None:
            self.check_keys("a list of 'times'", ["duration"], ["start", "period", "count"])
            for first, second in pairwise(sorted(self.times)):
                if second - first < (self.duration or 0) * (1 - 1e-9):
                    raise ValueError(f"the pulses at {first:g} and {second:g} ms would overlap")
            return
        self.fill("start", 0.0)
        if self.count not in (None, 1) or self.period is not None:
            self.check_keys("a train of pulses", ["duration", "period"])
            if (self.duration or 0) > (self.period or 0):
                raise ValueError("'duration' is longer than 'period', so the pulses would overlap")


class BoundarySection(Pulses):
    """A table [boundaries.NAME] of a tissue job: a ground, a current in uA/cm^2, or a potential in mV."""

    type: Literal["ground", "current", "potential"]
    current: AppliedCurrent | None = None
    intracellular_current: AppliedCurrent | None = None
    potential: ChangingPotential | None = None

    @property
    def holds_phi(self) -> bool:
        """Whether the extracellular potential is given on it."""
        return self.type != "current"

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        currents = ["current", "intracellular_current"]
        if self.type == "ground":
            self.check_keys("a ground", refused=[*currents, "potential", *Pulses.model_fields])
            return self
        if self.type == "current":
            self.check_keys(
                "type 'current'", ["current"] * (self.intracellular_current is None), ["potential"]
            )
        else:
            self.check_keys("type 'potential'", ["potential"], currents)
            if self.potential and self.potential.constant is None and self.potential.formula is None:
                raise ValueError("'potential' is a constant or a formula")
        self.check_train()
        return self


class StimulusSection(Pulses):
    """An entry of [[stimuli]]: pulses of current in uA/cm^3 or A/F, in a box, a sphere, regions or nodes.

    `activation_times` delays them at each place, in ms.
    """

    type: Literal["transmembrane", "intracellular", "extracellular"] = "transmembrane"
    current: Annotated[Varying, _StimulusRule()]
    box: Annotated[list[Point], Field(min_length=2, max_length=2)] | None = None
    sphere: Sphere | None = None
    regions: Annotated[list[Name], Field(min_length=1)] | None = None
    nodes: Annotated[tuple[int, ...] | NodeFile, NodesRule()] | None = None
    activation_times: Annotated[Varying, VaryingRule(Quantity("ms", "any"))] | None = None

    @property
    def is_per_capacitance(self) -> bool:
        """Whether the current is in A/F, and has to be multiplied by Am Cm."""
        return self.current.quantity == _PER_CAPACITANCE.quantity

    @property
    def is_nodal(self) -> bool:
        """Whether its place or its timing is given at the mesh's nodes."""
        return self.nodes is not None or self.activation_times is not None

    @property
    def node_numbers(self) -> Ints | None:
        """The listed nodes, as the mesh's file counts them from 0."""
        if self.nodes is None:
            return None
        return self.nodes.content if isinstance(self.nodes, NodeFile) else np.array(self.nodes)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.is_per_capacitance and self.type == "extracellular":
            raise ValueError("an extracellular current is per volume, such as uA/cm^3, and not in A/F")
        if self.is_nodal and self.current.depends_on_time:
            raise ValueError("with 'nodes' or 'activation_times', the 'current' cannot depend on t")
        if self.activation_times is not None:
            self.check_keys("a stimulus with 'activation_times'", ["duration"])
        if self.box is not None:
            self.check_keys("a box", refused=["sphere"])
            if len(self.box[0]) != len(self.box[1]):
                raise ValueError("the corners of 'box' need the same number of coordinates")
        self.check_train()
        return self

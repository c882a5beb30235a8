"""The part of a tissue's plan that concerns its stimulators and nerves. Its methods are collective."""

from dataclasses import replace
from typing import Any

from hpcsim.fem.probes import locate
from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import Anatomy, CableAnatomy
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.schemes import Scheme
from hpcsim.models.tissue.stimulation import facts
from hpcsim.models.tissue.stimulation.applied import StimulatorPotential
from hpcsim.models.tissue.stimulation.fields import PatchFields
from hpcsim.models.tissue.stimulation.innervation import Innervation
from hpcsim.models.tissue.stimulation.response import Response
from hpcsim.support.errors import InputError, format_point


class Stimulation:
    """A job's contacts and nerves, checked against the mesh. `solve` gives it its `response`."""

    response: Response

    def __init__(self, job: TissueJob, anatomy: Anatomy, equations: Equations) -> None:
        self._job, self._anatomy, self._equations = job, anatomy, equations
        _refuse_grounded_contacts(anatomy)
        nerves = anatomy.nerves if isinstance(anatomy, CableAnatomy) else []
        self._nerves = [Innervation(nerve, anatomy.spaces.outer) for nerve in nerves]

    def in_words(self) -> list[str]:
        """Lines for `hpcsim check`."""
        return list(facts.in_words(self._anatomy.contacts, self._nerves))

    def solve(self, scheme: Scheme) -> dict[str, Any]:
        """Finds the contacts' fields and the axons' thresholds, and returns the summary's `stimulation`."""
        job, anatomy = self._job, self._anatomy
        fields = PatchFields(job, anatomy, self._equations, scheme.diffusion.static)
        self.response = Response(job, anatomy, fields, self._nerves)
        return facts.describe(job, anatomy.contacts, self._nerves, self.response)

    def spikes(self, voluntary: list[list[float]], end: float) -> dict[int, dict[str, Any]]:
        """For each unit with an axon, by its number from 0, the summary's entries on its spikes
        before `end`.
        """
        return {unit: facts.of_spikes(own) for unit, own in self.response.spikes(voluntary, end).items()}

    def drive(self, scheme: Scheme, unit_facts: list[dict[str, Any]]) -> None:
        """Gives a scheme the stimulators' potential, and the discharges that arrive, which it also notes."""
        job, units = self._job, list(self._anatomy.units)
        for unit, own in self.spikes(
            [unit.fires_at for unit in units], job.time.steps * job.time.step
        ).items():
            units[unit] = replace(units[unit], fires_at=own["fires_at_ms"], fixed_times=[])
            unit_facts[unit] |= own
        scheme.drive(units, StimulatorPotential(job, self._anatomy, self._equations, self.response))


def _refuse_grounded_contacts(anatomy: Anatomy) -> None:
    """Refuses a pad on a grounded boundary, whose current would never enter the body. Collective."""
    if anatomy.grounds.is_floating:
        return
    mesh = anatomy.mesh
    is_grounded = mesh.touched_by(anatomy.grounds.facets)[: mesh.owned].astype(float)
    for contact in anatomy.contacts:
        for point in contact.points[locate(Space(mesh), contact.points).read(is_grounded) > 1 - 1e-6][:1]:
            raise InputError(
                f"{contact.key}: it touches a boundary with a given potential at {format_point(point)}, "
                "which would take all of its current"
            )

"""Mistakes between [stimulators], [nerves] and the other tables of a tissue job."""

from collections.abc import Iterator

from hpcsim.job.tissue.job import TissueJob
from hpcsim.support.errors import suggest


def with_stimulation(job: TissueJob) -> Iterator[str]:
    """Yields those mistakes, each with its key."""
    yield from _of_the_stimulators(job)
    yield from _of_the_nerves(job)


def _of_the_stimulators(job: TissueJob) -> Iterator[str]:
    if job.stimulators and not job.has_potential:
        yield "stimulators: the monodomain has no extracellular potential; model = 'bidomain' has"
    if job.stimulators and job.space.family != "cg":
        yield "stimulators: they need space.family = 'cg'"
    has_ground = any(side.type == "ground" for side in job.boundaries.values())
    for name, stimulator in job.stimulators.items():
        key = f"stimulators.{name}"
        if len(stimulator.contacts) == 1 and not has_ground:
            other = "an 'anode'" if stimulator.anode is None else "a 'cathode'"
            yield (
                f"{key}: the currents do not balance, for that of its one contact has nowhere to go; "
                f'give it {other}, or give a boundary type = "ground"'
            )
        if not stimulator.excites_fibres and job.coupling == "two-way":
            yield f"{key}.excites_fibres: with two-way coupling the fibres feel every potential"
        for side, contact in stimulator.contacts.items():
            if contact.at is not None and contact.over not in job.nerves:
                yield (
                    f"{key}.{side}.at: it is a distance along a nerve, "
                    f"and there is no [nerves.{contact.over}]"
                )


def _of_the_nerves(job: TissueJob) -> Iterator[str]:
    if job.nerves and not job.has_cables:
        yield "nerves: they need model = 'multidomain' and space.compartments = 'cables'"
    if job.nerves and not job.stimulators:
        yield "nerves: there is no table [stimulators.NAME] that could excite them"
    supplied: dict[str, str] = {}
    for name, nerve in job.nerves.items():
        key, muscles = f"nerves.{name}", job.muscles_of(nerve)
        if name in job.muscles:
            yield f"{key}: a muscle has this name too, so 'over' could mean either; rename one"
        if nerve.path is None and job.mesh.shape != "limb":
            yield f"{key}.path: this key is missing; only the generated limb brings a nerve of its own"
        elif nerve.depth is not None and nerve.depth >= (job.mesh.radius or 0) / 2:
            yield f"{key}.depth: it has to be less than half of mesh.radius"
        for muscle in muscles:
            if muscle not in job.tissues:
                yield f"{key}.muscles: there is no table [muscles.{muscle}]; {suggest(muscle, job.muscles)}"
            elif supplied.setdefault(muscle, name) != name:
                yield f"{key}.muscles: nerves.{supplied[muscle]} supplies {muscle or 'the muscle'} already"

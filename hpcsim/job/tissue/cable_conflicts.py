"""Mistakes that concern [muscles], and what cables cannot do."""

from collections import Counter
from collections.abc import Iterator

from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.sections import MotorUnitSection, MuscleSection, TissueSection
from hpcsim.support.errors import suggest

_CONTINUUM = "needs space.compartments = 'continuum'"


def with_muscles_and_cables(job: TissueJob) -> Iterator[str]:
    """Yields those mistakes, each with its key."""
    yield from _of_the_muscles(job)
    if job.has_cables:
        yield from _of_the_space(job)
        yield from _along_a_cable(job)
        return
    cables = "space.compartments = 'cables'"
    yield from (
        f"space.{key}: this needs {cables}" for key in ("cables", "cable_spacing") if getattr(job.space, key)
    )
    yield from (f"{pool.key}.scatter: this needs {cables}" for pool in job.pools if pool.section.scatter)
    yield from (
        f"motor_units.{k}.scatter: this needs {cables}" for k, u in enumerate(job.motor_units, 1) if u.scatter
    )
    if job.muscles:
        yield f"muscles: these need model = 'multidomain' and {cables}; a continuum has one [tissue]"


def _of_the_muscles(job: TissueJob) -> Iterator[str]:
    for number, unit in enumerate(job.motor_units, start=1):
        if unit.muscle is not None and unit.muscle not in job.muscles:
            hint = suggest(unit.muscle, job.muscles)
            yield f"motor_units.{number}.muscle: there is no table [muscles.{unit.muscle}]; {hint}"
        elif unit.muscle is None and unit.territory.through is None and len(job.muscles) > 1:
            yield f"motor_units.{number}.muscle: there are several muscles; name the one that it fills"
    if not job.muscles:
        return
    if job.pool is not None:
        yield f"pool: each muscle has its own; write [muscles.{next(iter(job.muscles))}.pool]"
    if job.tissue.regions is not None:
        yield "tissue.regions: with [muscles], each muscle lists its own"
    regions = Counter(name for tissue in job.tissues.values() for name in set(tissue.regions or []))
    yield from (
        f"muscles: the region '{name}' is in two muscles" for name, count in regions.items() if count > 1
    )


def _of_the_space(job: TissueJob) -> Iterator[str]:
    if job.model != "multidomain":
        yield "space.compartments: cables are motor units' fibres, which only model = 'multidomain' has"
    if job.space.family != "cg":
        yield "space.family: cables need a continuous potential, 'cg'"
    if job.space.mass != "auto":
        yield f"space.mass: cables have their own; this is the mass of finite elements, which {_CONTINUUM}"
    if job.mesh.size is not None and len(job.mesh.size) == 2:
        yield "space.compartments: cables need a 3D mesh"


def _along_a_cable(job: TissueJob) -> Iterator[str]:
    tables: dict[str, TissueSection | MuscleSection | MotorUnitSection] = {"tissue": job.tissue}
    tables |= {f"muscles.{name}": muscle for name, muscle in job.muscles.items()}
    tables |= {f"motor_units.{number}": unit for number, unit in enumerate(job.motor_units, start=1)}
    for key, table in tables.items():
        if table.sigma_i is not None and table.sigma_i.along.constant is None:
            yield f"{key}.sigma_i: it varies along a fibre, which {_CONTINUUM}"
        if table.membrane is not None and None not in table.membrane.by_region:
            yield f"{key}.membrane: it varies by region, which {_CONTINUUM}"
        if isinstance(table, MotorUnitSection) and table.territory.field is not None:
            yield f"{key}.territory: it is a field, which may vary along a fibre, and {_CONTINUUM}"
        states = {} if isinstance(table, MotorUnitSection) else table.initial_states or {}
        for name, value in {
            "initial_Vm": table.initial_Vm,
            **{f"initial_states.{n}": v for n, v in states.items()},
        }.items():
            if value is not None and value.constant is None and value.formula is None:
                yield f"{key}.{name}: on cables it is a constant or a formula"
    for pool in job.pools:
        if pool.section.distribution is not None:
            yield f"{pool.key}.distribution: it assigns the mesh's lines; remove space.compartments"
    for number, stimulus in enumerate(job.stimuli, start=1):
        if (
            stimulus.type != "extracellular"
            and stimulus.current.constant is None
            and not stimulus.current.formula
        ):
            yield f"stimuli.{number}.current: into cables it is a constant or a formula"
    for name, boundary in job.boundaries.items():
        if boundary.intracellular_current is not None:
            yield f"boundaries.{name}.intracellular_current: cables have sealed ends, so it {_CONTINUUM}"

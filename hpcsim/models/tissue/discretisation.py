"""The part of a strategy that is chosen before the assembly, and how the EMG is read."""

from dataclasses import dataclass
from typing import Literal

from hpcsim.fem.bases.reference import Quadrature
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.choices import Choice
from hpcsim.models.tissue.anatomy.anatomy import Anatomy, NodalAnatomy
from hpcsim.models.tissue.anatomy.cables.units import DEFAULT_CABLE_SPACING

# Each lead field takes a solve and a vector.
_MOST_LEAD_FIELDS = 256


@dataclass(frozen=True, kw_only=True)
class Discretisation:
    """The part of a strategy that says which matrices are assembled."""

    mass: Literal["lumped", "blended", "consistent", "Numerov"]
    quadrature: Quadrature
    compartments: Literal["cables", "continuum"]
    shared_solutions: bool = False
    # Only cables that pass through the cells have these two.
    cable_spacing: float = 0.0  # in cm
    points_per_knot: int = 1
    choices: dict[str, Choice]  # the other fields again, with their reasons


def choose_discretisation(job: TissueJob, anatomy: Anatomy, for_muaps: bool = False) -> Discretisation:
    """The choices that have to precede the assembly. `for_muaps` says that nothing but the EMG is wanted."""
    choices = (
        _of_embedded_cables(job, anatomy, for_muaps)
        if job.has_cables
        else _of_nodal_compartments(job, anatomy)
    )
    if for_muaps and can_share_lines(job) and choices["compartments"].value == "cables":
        choices["shared_solutions"] = Choice(True, "a few lines can stand for a unit's in a generated muscle")
    return Discretisation(**{name: choice.value for name, choice in choices.items()}, choices=choices)


def can_share_lines(job: TissueJob) -> bool:
    """Whether a job's MUAPs may come from a few lines of each unit, provided that those are cables."""
    is_plain = job.tissue.sigma_i.along.constant is not None and all(
        u.sigma_i is None for u in job.motor_units
    )
    is_plain &= all(cell.is_uniform for cell in job.cells)
    has_lead_fields = choose_emg(job, "solved").value == "lead fields"
    is_independent = (job.coupling, job.time.scheme) == ("one-way", "strang")
    is_plain &= (
        job.tissue.sigma_i.across.constant == 0
        and job.space.is_linear
        and job.space.mass in ("auto", "lumped")
    )
    fibres = job.tissue.fibres
    are_lines = fibres.spelling == "mesh" or (job.mesh.shape == "slab" and 1 in map(abs, fibres.vector or ()))
    is_generated = job.mesh.shape in ("slab", "fusiform") and are_lines and not job.has_cables
    return is_generated and is_plain and has_lead_fields and is_independent and not job.stimulators


def _of_embedded_cables(job: TissueJob, anatomy: Anatomy, for_muaps: bool) -> dict[str, Choice]:
    why = "that is the value of space.compartments"
    if job.space.compartments == "auto":
        why = "the job has [muscles]" if job.muscles else "the mesher's cells do not follow the fibres"
    spacing = Choice(DEFAULT_CABLE_SPACING, "that many cm resolve a muscle fibre's upstroke")
    if job.space.cable_spacing is not None:
        spacing = Choice(job.space.cable_spacing, "that is the value of space.cable_spacing, in cm")
    knots = Choice(3, "a lead field is smooth beside V, so it is read at fewer points of a cable")
    feels_pulses = not for_muaps and any(own.excites_fibres for own in job.stimulators.values())
    if feels_pulses:
        knots = Choice(1, "the curvature of a stimulator's potential acts on each point")
    if job.coupling == "two-way":
        knots = Choice(1, "the potential around a wave's front acts on that front")
    return {
        "mass": Choice("Numerov", "a cable's equation is then of fourth order, at no cost"),
        "quadrature": Choice("gauss", "the cells hold only the potential"),
        "compartments": Choice("cables", why),
        "cable_spacing": spacing,
        "points_per_knot": knots,
        "shared_solutions": _shared_solutions(job, anatomy, feels_pulses),
    }


def _shared_solutions(job: TissueJob, anatomy: Anatomy, feels_pulses: bool) -> Choice:
    starts = [value for unit in anatomy.units for value in (unit.initial_Vm, *unit.initial_states.values())]
    obstacles = {
        "each cable feels the potential around it": job.coupling == "two-way",
        "each cable feels the stimulators, unless excites_fibres is false": feels_pulses,
        "a stimulus enters the fibres": any(stimulus.type != "extracellular" for stimulus in job.stimuli),
        "the first state varies in space": any(
            value is not None and value.constant is None for value in starts
        ),
    }
    for reason, applies in obstacles.items():
        if applies:
            return Choice(False, reason)
    return Choice(True, "with one-way coupling, a unit's cables of the same length have the same V")


def _of_nodal_compartments(job: TissueJob, anatomy: Anatomy) -> dict[str, Choice]:
    assert isinstance(anatomy, NodalAnatomy)
    mass = _mass(job, anatomy)
    quadrature = Choice("gauss", "the mass is not lumped on a mesh whose lines are the fibres")
    if anatomy.on_lines and mass.value == "lumped":
        quadrature = Choice("nodal", "a stiffness along the fibres then couples only the nodes of one line")
    return {
        "mass": mass,
        "quadrature": quadrature,
        "compartments": _compartments(job, anatomy, quadrature.value),
    }


def _mass(job: TissueJob, anatomy: Anatomy) -> Choice:
    if job.space.mass != "auto":
        return Choice(job.space.mass, "that is the value of space.mass")
    if not job.space.is_linear:
        return Choice("consistent", "only linear continuous elements can be lumped")
    if job.model == "multidomain" and anatomy.on_lines:
        return Choice("lumped", "the mesh's lines are the fibres, and each can then be solved directly")
    if job.model != "multidomain" and all(cells.kind.is_simplex for cells in anatomy.mesh.cells):
        return Choice("blended", "a consistent mass hurries a wave on simplices; the share is a calibration")
    return Choice("consistent", "lumping would slow a wave, most of all across the fibres")


def _compartments(job: TissueJob, anatomy: NodalAnatomy, quadrature: Quadrature) -> Choice:
    obstacles = {
        "the mesh's lines are not the fibres": not anatomy.on_lines,
        "cables need linear continuous elements with a lumped mass": quadrature != "nodal",
        "the monodomain is solved for the change in a step, by iteration": not job.has_potential,
        "the scheme changes the matrix in every step": not job.time.is_split,
        "sigma_i conducts across the fibres": any(unit.conducts_across for unit in anatomy.units),
        "a territory is a field, which may vary along a fibre": not anatomy.territories.follow_lines,
        "there are fewer than two lines for each rank, so lines are cut": not anatomy.has_whole_lines,
    }
    for reason, applies in obstacles.items():
        if applies:
            return Choice("continuum", reason)
    return Choice("cables", "the fibres are the mesh's lines, and no current passes between them")


def choose_emg(job: TissueJob, output_potential: str) -> Choice:
    """How the electrodes are read, given how phi is found for output."""
    channels, wanted = job.electrodes.channel_count, job.solver.lead_fields
    if not channels:
        return Choice("none", "the job has no electrodes")
    if wanted is not None:
        return Choice("lead fields" if wanted else "potential", "that is the value of solver.lead_fields")
    if output_potential == "extrapolated":
        return Choice("potential", "the steps give it without a further solve")
    if job.space.form not in (None, "sipg"):
        return Choice("potential", "lead fields need a symmetric matrix")
    if channels > _MOST_LEAD_FIELDS:
        return Choice("potential", f"lead fields of over {_MOST_LEAD_FIELDS} channels take much memory")
    return Choice("lead fields", "one solve for each channel replaces one for each sample")

"""Every choice of method for a tissue job, with its reason. Other modules read these and decide nothing.

How the state is stepped follows from the physics, the mesh and [solver]. It never depends on what is
recorded: electrodes, leads, probes and fields only enter the choice of `emg`.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from hpcsim.fem.bases.reference import Quadrature
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.options import multigrid_name
from hpcsim.models.choices import Choice, describe
from hpcsim.models.tissue.anatomy.anatomy import Anatomy, NodalAnatomy
from hpcsim.models.tissue.anatomy.cables.units import DEFAULT_CABLE_SPACING

# Beyond this ratio of the stiffness's diagonal to the mass's, multigrid is faster than a factorisation.
_STIFF = 30.0
# Keeping more than every second node of a line would save multigrid too little.
_LEAST_STRIDE = 2.0
_GUESS_DEPTH = 6
# Each lead field takes a solve and a vector.
_MOST_LEAD_FIELDS = 256
_READOUT = ("output_potential", "emg")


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


@dataclass(frozen=True, kw_only=True)
class Strategy(Discretisation):
    """The methods of one run. `choose_strategy` says when each is taken."""

    scheme: str
    linear_solver: Literal["schur", "monolithic", "one-way", "monodomain"]
    compartment_solver: Literal["tridiagonal", "incomplete factorisation", "multilevel"]
    potential_preconditioner: Literal["lines", "multilevel", "none"]
    strength_threshold: float
    rtol: float
    max_iterations: int
    guess_depth: int
    independent_cables: bool
    skip_rest: bool
    output_potential: Literal["extrapolated", "solved", "none"]
    emg: Literal["lead fields", "potential", "none"]

    def described(self) -> dict[str, Any]:
        """The choices and their reasons, for summary.json."""
        stepping = {name: choice for name, choice in self.choices.items() if name not in _READOUT}
        return describe(stepping=stepping, readout={name: self.choices[name] for name in _READOUT})


class Conditioning(NamedTuple):
    """What the assembled matrices say of the problem."""

    stiffness: float  # the diagonal of the compartments' stiffness over that of their mass
    line_stride: float  # the nodes along a line for each one that multigrid needs; 0 without whole lines


def choose_discretisation(job: TissueJob, anatomy: Anatomy, for_muaps: bool = False) -> Discretisation:
    """The choices that have to precede the assembly. `for_muaps` says that nothing but the EMG is wanted."""
    choices = _of_embedded_cables(job, anatomy) if job.has_cables else _of_nodal_compartments(job, anatomy)
    if for_muaps and can_share_lines(job) and choices["compartments"].value == "cables":
        choices["shared_solutions"] = Choice(True, "a few lines can stand for a unit's in a generated muscle")
    return Discretisation(**{name: choice.value for name, choice in choices.items()}, choices=choices)


def can_share_lines(job: TissueJob) -> bool:
    """Whether a job's MUAPs may come from a few lines of each unit, provided that those are cables."""
    is_plain = job.tissue.sigma_i.along.constant is not None and all(
        u.sigma_i is None for u in job.motor_units
    )
    has_lead_fields = _emg(job, "solved").value == "lead fields"
    is_independent = (job.coupling, job.time.scheme) == ("one-way", "strang")
    is_generated = job.mesh.shape in ("slab", "fusiform") and not job.has_cables
    return is_generated and is_plain and has_lead_fields and is_independent


def _of_embedded_cables(job: TissueJob, anatomy: Anatomy) -> dict[str, Choice]:
    why = "that is the value of space.compartments"
    if job.space.compartments == "auto":
        why = "the job has [muscles]" if job.muscles else "the mesher's cells do not follow the fibres"
    spacing = Choice(DEFAULT_CABLE_SPACING, "that many cm resolve a muscle fibre's upstroke")
    if job.space.cable_spacing is not None:
        spacing = Choice(job.space.cable_spacing, "that is the value of space.cable_spacing, in cm")
    knots = Choice(3, "a lead field is smooth beside V, so it is read at fewer points of a cable")
    if job.coupling == "two-way":
        knots = Choice(1, "the potential around a wave's front acts on that front")
    return {
        "mass": Choice("Numerov", "a cable's equation is then of fourth order, at no cost"),
        "quadrature": Choice("gauss", "the cells hold only the potential"),
        "compartments": Choice("cables", why),
        "cable_spacing": spacing,
        "points_per_knot": knots,
        "shared_solutions": _shared_solutions(job, anatomy),
    }


def _shared_solutions(job: TissueJob, anatomy: Anatomy) -> Choice:
    starts = [value for unit in anatomy.units for value in (unit.initial_Vm, *unit.initial_states.values())]
    obstacles = {
        "each cable feels the potential around it": job.coupling == "two-way",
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


def choose_strategy(
    job: TissueJob, anatomy: Anatomy, discretisation: Discretisation, conditioning: Conditioning
) -> Strategy:
    """Completes the discretisation to a strategy. It needs no messages, and is the same on all ranks."""
    solver, output_potential = _linear_solver(job), _output_potential(job, discretisation)
    independent_cables = _independent_cables(job, discretisation)
    preconditioner = _potential_preconditioner(solver.value, output_potential.value, conditioning)
    choices = discretisation.choices | {
        "scheme": Choice(
            job.time.scheme, f"that is the value of time.scheme, with theta = {job.time.theta:g}"
        ),
        "linear_solver": solver,
        "compartment_solver": _compartment_solver(discretisation, conditioning),
        "potential_preconditioner": preconditioner,
        "strength_threshold": _strength_threshold(anatomy, discretisation, preconditioner.value),
        "rtol": Choice(job.solver.rtol, "that is the value of solver.rtol"),
        "max_iterations": Choice(job.solver.max_iterations, "that is the value of solver.max_iterations"),
        "guess_depth": _guess_depth(job),
        "independent_cables": independent_cables,
        "skip_rest": _skip_rest(job, anatomy, independent_cables.value),
        "output_potential": output_potential,
        "emg": _emg(job, output_potential.value),
    }
    return Strategy(**{name: choice.value for name, choice in choices.items()}, choices=choices)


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


def _linear_solver(job: TissueJob) -> Choice:
    if not job.has_potential:
        return Choice("monodomain", "this model has no extracellular potential")
    if job.coupling == "one-way":
        return Choice("one-way", "the potential does not act on the membranes, so a step does not need it")
    return Choice(job.solver.method, "the coupling is two-way, and that is the value of solver.method")


def _compartment_solver(discretisation: Discretisation, conditioning: Conditioning) -> Choice:
    if discretisation.compartments == "cables":
        return Choice("tridiagonal", "each cable is a tridiagonal system on one rank")
    measured = f"the stiffness across the fibres has {conditioning.stiffness:.2g} times the mass's diagonal"
    if conditioning.stiffness > _STIFF:
        return Choice("multilevel", f"{measured}, which is above {_STIFF:g}")
    return Choice("incomplete factorisation", f"{measured}, which is at most {_STIFF:g}")


def _output_potential(job: TissueJob, discretisation: Discretisation) -> Choice:
    """How phi is found for output.

    If none is read from the steps' phi, that need only serve the membranes.
    """
    if not job.has_potential:
        return Choice("none", "this model has no extracellular potential")
    if job.coupling == "one-way":
        return Choice("solved", "the steps do not compute it")
    if job.solver.lead_fields is False:
        return Choice("extrapolated", "solver.lead_fields is false, so the steps' potential is kept accurate")
    is_on_fibres = job.has_cables or discretisation.quadrature == "nodal"
    if (job.model, job.time.scheme) == ("multidomain", "strang") and is_on_fibres:
        return Choice("solved", "a muscle's steps are faster with a potential that serves only the membranes")
    return Choice("extrapolated", "the steps' potential is accurate enough for output")


def _potential_preconditioner(solver: str, output_potential: str, conditioning: Conditioning) -> Choice:
    if solver == "monodomain":
        return Choice("none", "this model has no extracellular potential")
    cycle = f"multigrid ({multigrid_name()})"
    if solver == "monolithic":
        return Choice(
            "multilevel", f"the field split gives phi to {cycle}, and the static solves do likewise"
        )
    if output_potential != "solved":
        return Choice("multilevel", f"{cycle} on the whole mesh leaves the least error far from the sources")
    if conditioning.line_stride < _LEAST_STRIDE:
        return Choice("multilevel", f"{cycle} suits a mesh that has no finely divided lines")
    fewer = f"{conditioning.line_stride:.2g} times fewer nodes"
    return Choice("lines", f"direct solves along the mesh's lines let {cycle} work on {fewer}")


def _strength_threshold(anatomy: Anatomy, discretisation: Discretisation, preconditioner: str) -> Choice:
    """The share of a row's largest entry from which multigrid counts a connection as strong."""
    if preconditioner == "lines":
        return Choice(0.5, "keeping only some nodes of each line widens the stencil")
    if discretisation.cable_spacing:
        return Choice(0.5, "cells that do not follow the fibres are flat where a region is thin")
    if discretisation.quadrature == "nodal" or all(cells.kind.is_simplex for cells in anatomy.mesh.cells):
        return Choice(0.25, "the stencil is compact")
    return Choice(0.7, "Gauss's rule on stretched cells gives connections that only seem strong")


def _guess_depth(job: TissueJob) -> Choice:
    if job.solver.first_guess == "last":
        return Choice(0, "solver.first_guess asks for the last solution")
    if not job.time.is_split:
        return Choice(0, "a projection needs the same matrix in every step")
    return Choice(_GUESS_DEPTH, "the first guess is the projection on so many earlier solutions")


def _independent_cables(job: TissueJob, discretisation: Discretisation) -> Choice:
    if (discretisation.compartments, job.coupling, job.time.scheme) == ("cables", "one-way", "strang"):
        return Choice(True, "no potential acts on them, so each is stepped by itself")
    return Choice(False, "that needs cables, one-way coupling and Strang's scheme")


def _skip_rest(job: TissueJob, anatomy: Anatomy, independent_cables: bool) -> Choice:
    if not job.solver.skip_rest:
        return Choice(False, "that is the value of solver.skip_rest")
    if not independent_cables:
        return Choice(False, "that needs independent cables")
    if any(len(unit.membrane.by_region) > 1 for unit in anatomy.units):
        return Choice(False, "a unit with cell models by region is never uniform")
    return Choice(True, "one cell can stand for a unit that is uniform and unstimulated")


def _emg(job: TissueJob, output_potential: str) -> Choice:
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

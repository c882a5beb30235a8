"""Every choice of method for a tissue job, with its reason. Other modules read these and decide nothing.

How the state is stepped follows from the physics, the mesh and [solver]. It never depends on what is
recorded: electrodes, leads, probes and fields only enter the choice of `emg`.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.options import multigrid_name
from hpcsim.models.choices import Choice, describe
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.discretisation import Discretisation, choose_emg

# Beyond this ratio of the stiffness's diagonal to the mass's, multigrid is faster than a factorisation.
_STIFF = 30.0
# Keeping more than every second node of a line would save multigrid too little.
_LEAST_STRIDE = 2.0
_GUESS_DEPTH = 6
_LOOSE_RTOL = 1e-4
_READOUT = ("output_potential", "emg")


@dataclass(frozen=True, kw_only=True)
class Strategy(Discretisation):
    """The methods of one run. `choose_strategy` says when each is taken."""

    scheme: str
    linear_solver: Literal["schur", "monolithic", "one-way", "monodomain"]
    block_cycles: bool
    compartment_solver: Literal["tridiagonal", "incomplete factorisation", "multilevel"]
    potential_preconditioner: Literal["lines", "multilevel", "none"]
    strength_threshold: float
    smoothing_sweeps: int
    flexible_cycle: bool
    single_precision: bool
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


def choose_strategy(
    job: TissueJob, anatomy: Anatomy, discretisation: Discretisation, conditioning: Conditioning
) -> Strategy:
    """Completes the discretisation to a strategy. It needs no messages, and is the same on all ranks."""
    solver, output_potential = _linear_solver(job), _output_potential(job, discretisation)
    independent_cables = _independent_cables(job, discretisation)
    block_cycles = _block_cycles(job, anatomy, solver.value)
    preconditioner = _potential_preconditioner(solver.value, output_potential.value, conditioning)
    choices = discretisation.choices | {
        "scheme": Choice(
            job.time.scheme, f"that is the value of time.scheme, with theta = {job.time.theta:g}"
        ),
        "linear_solver": solver,
        "block_cycles": block_cycles,
        "compartment_solver": _compartment_solver(discretisation, block_cycles.value, conditioning),
        "potential_preconditioner": preconditioner,
        "strength_threshold": _strength_threshold(anatomy, discretisation, preconditioner.value),
        "smoothing_sweeps": _smoothing_sweeps(job),
        "flexible_cycle": _flexible_cycle(solver.value, output_potential.value),
        "single_precision": _single_precision(job, output_potential.value),
        "rtol": Choice(job.solver.rtol, "that is the value of solver.rtol"),
        "max_iterations": Choice(job.solver.max_iterations, "that is the value of solver.max_iterations"),
        "guess_depth": _guess_depth(job),
        "independent_cables": independent_cables,
        "skip_rest": _skip_rest(job, anatomy, independent_cables.value),
        "output_potential": output_potential,
        "emg": choose_emg(job, output_potential.value),
    }
    return Strategy(**{name: choice.value for name, choice in choices.items()}, choices=choices)


def _linear_solver(job: TissueJob) -> Choice:
    if not job.has_potential:
        return Choice("monodomain", "this model has no extracellular potential")
    if job.coupling == "one-way":
        return Choice("one-way", "the potential does not act on the membranes, so a step does not need it")
    return Choice(job.solver.method, "the coupling is two-way, and that is the value of solver.method")


def _block_cycles(job: TissueJob, anatomy: Anatomy, solver: str) -> Choice:
    """Whether one multigrid cycle takes the place of each of the Schur solver's inner solves."""
    if solver != "schur" or job.space.family != "dg" or job.has_cables:
        return Choice(False, "that needs the Schur solver, and compartments in DG")
    if not all(unit.conducts_across for unit in anatomy.units):
        return Choice(False, "multigrid's coarse levels do not suit fibres that exchange no current")
    return Choice(True, "DG's penalty would make inner solves long, and longer on finer meshes")


def _compartment_solver(
    discretisation: Discretisation, block_cycles: bool, conditioning: Conditioning
) -> Choice:
    if discretisation.compartments == "cables":
        return Choice("tridiagonal", "each cable is a tridiagonal system on one rank")
    if block_cycles:
        return Choice("multilevel", "the compartments get one cycle in each iteration")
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
        return Choice(0.25, "that leaves multigrid the fewest levels between the lines")
    if discretisation.cable_spacing:
        return Choice(0.5, "cells that do not follow the fibres are flat where a region is thin")
    if discretisation.quadrature == "nodal" or all(cells.kind.is_simplex for cells in anatomy.mesh.cells):
        return Choice(0.25, "the stencil is compact")
    return Choice(0.7, "Gauss's rule on stretched cells gives connections that only seem strong")


def _smoothing_sweeps(job: TissueJob) -> Choice:
    """The sweeps of phi's cycle on each level above the linear space, before and after the coarser ones."""
    if job.stimulators and _linear_solver(job).value == "schur":
        return Choice(2, "a pulse changes phi at once, where no first guess helps")
    return Choice(1, "the first guesses leave few iterations")


def _flexible_cycle(solver: str, output_potential: str) -> Choice:
    """Whether phi's cycle gives up its symmetry for overlapping smoothers and fewer exchanges."""
    if solver == "monolithic" or output_potential != "solved":
        return Choice(
            False, "that is only for the Schur or one-way solver, where the output potential is solved"
        )
    return Choice(True, "flexible conjugate gradients need no symmetric preconditioner")


def _single_precision(job: TissueJob, output_potential: str) -> Choice:
    """Whether phi's matrix may be rounded, which changes its conductances by 6e-8. Vectors never are."""
    if output_potential != "solved":
        return Choice(False, "that is only where the output potential is solved")
    if (job.solver.rtol or 0) < _LOOSE_RTOL:
        return Choice(False, f"solver.rtol is below {_LOOSE_RTOL:g}")
    return Choice(True, "rounding phi's matrix changes far less than the solver's tolerance allows")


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
    if not all(unit.membrane.is_uniform for unit in anatomy.units):
        return Choice(False, "a unit whose cells differ from place to place is never uniform")
    return Choice(True, "one cell can stand for a unit that is uniform and unstimulated")

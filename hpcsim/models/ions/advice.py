"""Warnings about a job of ion transport that will run, but may not give what its user wants."""

from collections.abc import Iterator

import numpy as np

from hpcsim.job.ions.job import IonsJob
from hpcsim.models.ions.boundary import ElectrodeBoundary
from hpcsim.models.ions.equations import Equations
from hpcsim.parallel.collective import allreduce
from hpcsim.support.constants import FARADAY, VACUUM_PERMITTIVITY


def advice(job: IonsJob, equations: Equations) -> list[str]:
    """Warnings about transport, about transfer coefficients, and about cells too coarse for a layer.
    Collective.
    """
    found = [*equations.transport.warnings, *_transfer_coefficients(job)]
    for electrode in equations.electrodes:
        volume = allreduce(
            equations.pattern.mesh.comm, equations.transport.volumes[electrode.areas > 0].sum()
        )
        depth = 2 * volume / electrode.area
        for layer, thickness, remedy in _layers(job, equations, electrode):
            if depth > thickness / 2:
                found.append(
                    f"the cells at {electrode.name} are {_length(depth)} deep, too coarse for {layer} of "
                    f"{_length(thickness)}; {remedy}"
                )
    return found


def _length(metres: float) -> str:
    return f"{1e9 * metres:.3g} nm" if metres < 1e-6 else f"{1e6 * metres:.4g} um"


def _transfer_coefficients(job: IonsJob) -> Iterator[str]:
    """Warns unless alpha_ox + alpha_red = 1, since at equilibrium V - E is Nernst's divided by that sum."""
    for name, electrode in job.electrodes.items():
        for number, reaction in enumerate(electrode.reactions, start=1):
            is_reversible = reaction.exchange_current is not None or all(
                reaction.rate_constants(job.adsorbed)
            )
            if is_reversible and reaction.electrons and abs(sum(reaction.alphas) - 1) > 1e-3:
                yield (
                    f"boundaries.{name}.reactions.{number}: alpha_ox = {reaction.alpha_ox:g} and alpha_red = "
                    f"{reaction.alpha_red:g} do not add up to 1, so the resting potential does not follow "
                    "Nernst's equation; each is 0.5 unless it is given"
                )


def _layers(
    job: IonsJob, equations: Equations, electrode: ElectrodeBoundary
) -> Iterator[tuple[str, float, str]]:
    """The thin layers at an electrode, each with its thickness in m and a remedy for cells that miss it."""
    solution, transport = equations.solution, equations.transport
    permittivity, strength = job.electrolyte.permittivity.constant, solution.z**2 @ solution.means
    if job.electrolyte.charge == "poisson" and permittivity and strength and electrode.capacitance:
        debye = np.sqrt(permittivity * VACUUM_PERMITTIVITY / (FARADAY * solution.f * strength))
        yield "a Debye length", debye, "refine them, or take charge = 'electroneutral' with a capacitance"
    if not (reacting := [i for i in electrode.kinetics.reacting if not solution.is_adsorbed[i]]):
        return
    diffusivities, remedy = transport.mean_diffusivities[reacting], "refine them with mesh.refine"
    if (rates := transport.consumption[reacting]).any():
        fastest = int(np.argmax(rates / diffusivities))
        name = solution.names[reacting[fastest]]
        yield (
            f"{name}'s reaction layer, sqrt(D / k),",
            np.sqrt(diffusivities[fastest] / rates[fastest]),
            remedy,
        )
    if not job.time.steady:
        yield (
            "a diffusion layer",
            np.sqrt(np.pi * diffusivities.min() * _time_scale(job, electrode, solution.f)),
            remedy,
        )


def _time_scale(job: IonsJob, electrode: ElectrodeBoundary, f: float) -> float:
    """The run's length in s, a pulse's in voltammetry, or the time in which a sweep covers RT / F."""
    control = electrode.control
    if control.periods is not None:
        return float(np.diff(control.periods.edges[0]).min())
    if (control.kind, control.unit) != ("sweep", "V"):
        return job.end / 1e3
    return float(1 / (f * np.abs(np.diff(control.values) / np.diff(control.times)).max()))

"""Mistakes between the tables of an ion-transport job, each of which is sound by itself."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from hpcsim.job.ions.job import IonsJob
from hpcsim.job.ions.reactions import ElectrodeReaction
from hpcsim.job.ions.species import DependentDiffusivity, variable_of
from hpcsim.support.errors import suggest
from hpcsim.support.limits import STEPS

# Concentrations are typed with few digits. This share of their charge may be left over.
NET_CHARGE = 1e-6
_ROUND_OFF = 1e-9  # of stoichiometric numbers and coverages


def conflicts(job: IonsJob) -> Iterator[str]:
    unknown = list(_unknown_species(job))
    yield from unknown or (*_with_charge(job), *_with_the_rates(job), *_with_adsorbed_species(job))
    yield from _with_the_geometry(job)
    yield from _with_the_electrodes(job)
    yield from _with_time(job)
    yield from _with_diffusion(job)
    for name in job.output.fields:
        if name not in job.field_names:
            yield f"output.fields: '{name}' is none of {', '.join(job.field_names)}"
    if job.electrolyte.charge == "electroneutral" and not any(
        s.z and (s.bulk or s.initial) for s in job.dissolved.values()
    ):
        yield "species: there is no ion to carry a current; see electrolyte.charge = 'supported'"


def _unknown_species(job: IonsJob) -> Iterator[str]:
    named: dict[str, Iterable[str]] = {
        f"species.{name}.cross_diffusion": s.cross_diffusion for name, s in job.species.items()
    }
    for name, s in job.species.items():
        named[f"species.{name}.adsorption.of"] = [s.adsorption.of] if s.adsorption else []
        named[f"species.{name}.interaction"] = s.interaction if isinstance(s.interaction, dict) else []
        if isinstance(s.D, DependentDiffusivity):
            known = ["c", *map(variable_of, job.dissolved)]
            yield from (
                f"species.{name}.D: '{own}' is no concentration; {suggest(own, known)}"
                for own in s.D.variables
                if own not in known
            )
    for k, reaction in enumerate(job.reactions, start=1):
        orders = {**(reaction.orders_forward or {}), **(reaction.orders_backward or {})}
        named[f"reactions.{k}"] = [*reaction.reactants, *reaction.products, *orders]
    for name, boundary in job.boundaries.items():
        named[f"boundaries.{name}.concentrations"] = boundary.concentrations or {}
        named[f"boundaries.{name}.fluxes"] = boundary.fluxes or {}
        for k, transfer in enumerate(boundary.reactions, start=1):
            named[f"boundaries.{name}.reactions.{k}"] = _names_in(transfer)
    for key, names in named.items():
        yield from (
            f"{key}: there is no species '{name}'; {suggest(name, job.species)}"
            for name in names
            if name not in job.species
        )
        is_of_surface = key.endswith(".interaction")
        if not (key.startswith("boundaries.") and key.split(".")[-2] == "reactions"):
            yield from (
                f"{key}: '{name}' is {'dissolved' if is_of_surface else 'adsorbed'}, and does not belong here"
                for name in names
                if name in (job.dissolved if is_of_surface else job.adsorbed)
            )


def _names_in(transfer: ElectrodeReaction) -> list[str]:
    return list(
        {**transfer.reduced, **transfer.oxidised, **(transfer.orders_ox or {}), **(transfer.orders_red or {})}
    )


def _with_charge(job: IonsJob) -> Iterator[str]:
    def charge(amounts: Mapping[str, float]) -> float:
        return sum(job.species[name].z * amount for name, amount in amounts.items())

    bulk = {name: species.bulk for name, species in job.species.items()}
    mixtures = (
        {"species": bulk} if not job.is_closed or not any(s.initial for s in job.species.values()) else {}
    )
    mixtures |= {
        f"boundaries.{name}.concentrations": bulk | b.concentrations
        for name, b in job.boundaries.items()
        if b.concentrations
    }
    for key, amounts in mixtures.items() if job.has_potential else ():
        if abs(charge(amounts)) > NET_CHARGE * sum(
            abs(job.species[name].z) * c for name, c in amounts.items()
        ):
            yield f"{key}: the bulk is not electroneutral: the sum of z c is {charge(amounts):.6g} mol/m^3"
    for k, reaction in enumerate(job.reactions, start=1):
        before, after = charge(reaction.reactants), charge(reaction.products)
        if abs(before - after) > _ROUND_OFF:
            yield f"reactions.{k}: this does not conserve charge: {before:g} before it, and {after:g} after"
    for name, boundary in job.boundaries.items():
        for k, transfer in enumerate(boundary.reactions, start=1):
            key, gained = (
                f"boundaries.{name}.reactions.{k}",
                charge(transfer.oxidised) - charge(transfer.reduced),
            )
            if abs(gained - transfer.electrons) > _ROUND_OFF:
                yield (
                    f"{key}: this does not conserve charge: the oxidised side has {gained:g} more than the "
                    f"reduced one, but electrons = {transfer.electrons:g}"
                )


def _with_the_rates(job: IonsJob) -> Iterator[str]:
    for name, electrode in job.electrodes.items():
        for k, transfer in enumerate(electrode.reactions, start=1):
            key = f"boundaries.{name}.reactions.{k}"
            if electrode.sites is None and job.adsorbed.keys() & set(_names_in(transfer)):
                yield f"boundaries.{name}.sites: give them in mol/m^2, for reaction {k}'s adsorbed species"
            if transfer.exchange_current is None:
                try:
                    transfer.rate_constants(job.adsorbed)
                except ValueError as error:
                    yield f"{key}: {error}" + "; its rate is per site" * transfer.is_per_site(job.adsorbed)
            elif job.adsorbed.keys() & set(_names_in(transfer)):
                yield f"{key}: an exchange current refers to the bulk; with an adsorbed species give 'k0'"
            else:
                yield from (
                    f"{key}: an exchange current refers to the bulk, which has no {absent}"
                    for absent in {**transfer.orders[0], **transfer.orders[1]}
                    if not job.species[absent].bulk
                )


def _with_adsorbed_species(job: IonsJob) -> Iterator[str]:
    adsorbed, with_sites = job.adsorbed, [name for name, own in job.electrodes.items() if own.sites]
    if adsorbed and not with_sites:
        yield f"species.{next(iter(adsorbed))}: it is adsorbed, but no electrode has 'sites'"
    if with_sites and not adsorbed:
        yield f"boundaries.{with_sites[0]}.sites: no species has a 'coverage' or an 'adsorption'"
    if (covered := sum(own.coverage or 0 for own in adsorbed.values())) > 1 + _ROUND_OFF:
        yield f"species: the coverages add up to {covered:g}, and the sites hold at most 1"
    for name, own in adsorbed.items():
        if own.adsorption is not None and own.z != job.species[own.adsorption.of].z:
            yield f"species.{name}.z: it differs from that of {own.adsorption.of}, which adsorbs as it is"


def _with_the_geometry(job: IonsJob) -> Iterator[str]:
    mesh, is_cable = job.mesh, len(job.mesh.size or ()) == 1
    if job.electrolyte.rotation is not None and not (mesh.axisymmetric or (is_cable and mesh.power == 0)):
        yield (
            "electrolyte.rotation: the disc is xmin of a planar 1D cell, "
            "or the plane y = 0 of an axisymmetric one"
        )
    if job.electrolyte.rotation is not None and job.is_closed:
        yield "electrolyte.rotation: the flow has to come from somewhere; give the far side type = 'bulk'"
    if job.changes_with_time and job.time.steady:
        yield "time.steady: the velocity or a flux is a formula in t"


def _with_the_electrodes(job: IonsJob) -> Iterator[str]:
    is_poisson, is_anchored = (
        job.electrolyte.charge == "poisson",
        any(b.type == "bulk" for b in job.boundaries.values()),
    )
    for name, electrode in job.electrodes.items():
        key, layer = f"boundaries.{name}", electrode.double_layer
        if layer != "none" and (layer == "lumped") == is_poisson:
            yield f"{key}.double_layer: 'stern' and 'fixed' need charge = 'poisson'; 'lumped' is for the rest"
        conducts = any(own.electrons for own in electrode.reactions) or (
            layer != "none" and not job.time.steady
        )
        if electrode.current is not None and not conducts:
            needs = "a reaction" if job.time.steady else "a reaction or a double layer"
            yield f"{key}: its potential is undetermined: to carry a current it needs {needs}"
        is_anchored |= electrode.potential is not None and bool(conducts or (is_poisson and layer != "none"))
    if job.has_potential and not is_anchored:
        yield (
            "boundaries: the potential is undetermined: give a boundary type = 'bulk', or an electrode with "
            "a 'potential' and a reaction or a double layer. electrolyte.charge = 'supported' needs neither"
        )
    if job.impedance is not None:
        name = job.impedance.electrode
        if name not in job.electrodes:
            yield f"impedance.electrode: there is no electrode '{name}'; {suggest(name, job.electrodes)}"
        elif not job.electrodes[name].reactions and job.electrodes[name].double_layer == "none":
            yield f"impedance.electrode: '{name}' has neither a reaction nor a double layer"
        elif job.has_potential and all(
            b.type != "bulk" and b.potential is None for key, b in job.boundaries.items() if key != name
        ):
            yield "impedance: the current has no way back; give a bulk boundary, or a second electrode"


def _with_time(job: IonsJob) -> Iterator[str]:
    controls = {
        f"boundaries.{name}.{'potential' if e.potential else 'current'}": e.control
        for name, e in job.electrodes.items()
    }
    scans = [key for key, control in controls.items() if control.periods is not None]
    yield from (
        f"{key}: only one electrode can have square-wave, pulse or AC voltammetry" for key in scans[1:]
    )
    if job.time.steady:
        yield from (
            f"boundaries.{n}.cutoff: a steady run has no time" for n, e in job.electrodes.items() if e.cutoff
        )
        for key, control in controls.items():
            if control.kind not in ("constant", "list"):
                yield f"{key}: '{control.kind}' is a course in time, but time.steady is true"
            elif control.kind == "list" and len(control.values) != job.points:
                yield f"{key}: the electrodes' lists have to be equally long"
        for key, interval in (("output.every", job.output.every), ("checkpoint.every", job.checkpoint.every)):
            if interval is not None:
                yield f"{key}: a steady run has no time"
        return
    yield from (
        f"{key}: a list needs time.steady = true; in time, give steps"
        for key, c in controls.items()
        if c.kind == "list"
    )
    if job.time.end is None:
        yield "time.end: this key is missing; or set time.steady = true"
    elif job.time.step is not None and (excess := STEPS.excess(job.time.end / job.time.step)):
        yield f"time.step: {excess}; check the units"
    if job.impedance is not None:
        yield "impedance: it is taken about a steady state, and needs time.steady = true"


def _with_diffusion(job: IonsJob) -> Iterator[str]:
    rows = [species.cross_diffusion | {name: species.D} for name, species in job.dissolved.items()]
    yield from (
        f"species.{name}.cross_diffusion: its own coefficient is 'D'"
        for name, s in job.species.items()
        if name in s.cross_diffusion
    )
    constants = [{name: getattr(entry, "constant", None) for name, entry in row.items()} for row in rows]
    if rows and all(entry is not None for row in constants for entry in row.values()):
        matrix = [[row.get(name, 0.0) for name in job.dissolved] for row in constants]
        if np.linalg.eigvals(np.array(matrix, dtype=float)).real.min() <= 0:
            yield "species: with this cross_diffusion the matrix D has an eigenvalue that is not positive"

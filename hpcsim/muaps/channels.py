"""MUAPs at some of a library's electrodes, and against another reference."""

import re
from typing import Any

import numpy as np

from hpcsim.job.tissue.electrodes import ElectrodesSection
from hpcsim.muaps.library import Muap
from hpcsim.support.errors import InputError, suggest

# The keys that choose among a library's channels.
CHOOSING_KEYS = re.compile(r"electrodes\.(reference|\(order\)|points|(grids?|needles)\..*)")
_HOW_TO_ADD = "and compute the library again with `hpcsim muaps JOB --overwrite`"


def grid_alone(old: ElectrodesSection, name: str) -> dict[str, Any]:
    """The changes to a job that leave one of its grids, as `electrodes.grid`, and no other electrode."""
    grids = {key.removeprefix("grids."): grid for key, grid in old.grids_by_key.items()}
    if (grid := grids.get(name.removeprefix("grids."))) is None:
        raise InputError(
            f"the library has no grid '{name}'; {suggest(name, grids) if grids else 'it has none'}\n"
            f"Add a placement to the job as [electrodes.grids.{name}], {_HOW_TO_ADD}."
        )
    emptied = dict.fromkeys(("electrodes.points", "electrodes.grids", "electrodes.needles"))
    return emptied | {"electrodes.grid": grid.model_dump(exclude_none=True)}


def chosen_channels(old: ElectrodesSection, new: ElectrodesSection) -> list[int]:
    """The library's channel, from 0, for each of the new ones."""
    if lacking := [f"points.{k}" for k, point in enumerate(new.points, start=1) if point not in old.points]:
        raise InputError(f"electrodes.{lacking[0]}: the library lacks it; add it to the job, {_HOW_TO_ADD}")
    found, known = list(map(old.points.index, new.points)), old.arrays
    for key, array in new.arrays.items():
        same = next((own for own in known if known[own].model_dump() == array.model_dump()), None)
        if same is None:
            raise InputError(
                f"electrodes.{key}: the library lacks this placement; add it to the job under a name of its "
                f"own, as in [electrodes.grids.NAME], {_HOW_TO_ADD}"
            )
        found += np.setdiff1d(old.layouts[same], -1).tolist()
    if not found:
        raise InputError("electrodes: the changes leave no channel")
    return found


def kept_reference(old: ElectrodesSection, new: ElectrodesSection) -> str:
    """The library's reference among the new channels, or "none" if it is an electrode that is left out."""
    if old.reference not in old.channels:
        return old.reference
    names = [old.channels[k] for k in chosen_channels(old, new)]
    return new.channels[names.index(old.reference)] if old.reference in names else "none"


def at_electrodes(potentials: list[Muap], old: ElectrodesSection, new: ElectrodesSection) -> list[Muap]:
    """The MUAPs at the new channels and against their reference, where "none" leaves the library's."""
    chosen = chosen_channels(old, new)
    if chosen == list(range(old.channel_count)) and new.reference == old.reference:
        return potentials
    facts: dict[str, Any] = {"electrodes_cm": [potentials[0].facts["electrodes_cm"][k] for k in chosen]}
    if new.reference == "none" != old.reference:
        facts["reference"] = f"the library's {old.reference}"
    return [Muap(new.referenced(own.samples[:, chosen]), own.facts | facts) for own in potentials]

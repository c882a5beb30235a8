"""The job and the discharges of one synthesis, from a library's job and what the user changes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcsim.job.tissue.conflicts import of_the_discharges
from hpcsim.job.tissue.electrodes import replaced_noise
from hpcsim.job.tissue.job import TissueJob
from hpcsim.muaps.channels import CHOOSING_KEYS, grid_alone, kept_reference
from hpcsim.muaps.library import lasting_differences
from hpcsim.muaps.opened import Muaps
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError
from hpcsim.support.limits import DISCHARGES, SYNTHESIZED_GIGABYTES

GivenDischarges = Sequence[ArrayLike] | Mapping[int, ArrayLike]


def changed_job(muaps: Muaps, changes: dict[str, Any], grid: str | None, has_arrays: bool) -> TissueJob:
    """The library's job with changes, or an InputError if its MUAPs are not that job's."""
    old, library = muaps.checked_job, muaps.library
    given = _replaced_discharges(old, changes, has_arrays) | replaced_noise(changes, "recording.")
    given |= ({} if grid is None else grid_alone(old.electrodes, grid)) | {"electrodes.reference": "none"}
    job = library.job(given := given | changes)
    if "electrodes.reference" in changes or "electrodes" in changes:
        if job.electrodes.reference == "none" != old.electrodes.reference:
            raise InputError(
                f"electrodes.reference: the library holds differences from '{old.electrodes.reference}', "
                "so 'none' needs `hpcsim muaps` with that reference"
            )
    elif old.electrodes.reference != "none":
        job = library.job(given | {"electrodes.reference": kept_reference(old.electrodes, job.electrodes)})
    if lines := lasting_differences(old, job, CHOOSING_KEYS):
        advice = (
            "Only the discharges, force and fatigue, time.end, the choice of electrodes and their reference, "
            "and [recording] can change without `hpcsim muaps`."
        )
        raise InputError(
            "\n  ".join(["the action potentials are those of another job:", *lines[:20]]) + f"\n{advice}"
        )
    if problems := list(of_the_discharges(job)):
        raise InputError("\n".join(problems))
    SYNTHESIZED_GIGABYTES.enforce(
        4e-9 * job.time.end * job.electrodes.rate * len(job.electrodes.channels), "time.end"
    )
    return job


def _replaced_discharges(old: TissueJob, changes: dict[str, Any], has_arrays: bool) -> dict[str, Any]:
    """Listed discharges replace a job's drive, and a drive its file. If the changes give both, both stay."""
    has_file = any(f"{key}.".startswith("firing.") for key in changes)
    driven = [
        pool.key for pool in old.pools if any(f"{key}.".startswith(f"{pool.key}.drive.") for key in changes)
    ]
    replaced: dict[str, Any] = {}
    if (is_listed := has_file or has_arrays) or driven:
        replaced |= {} if has_file else {"firing": None}
        replaced |= {f"motor_units.{k + 1}.fires_at": [] for k in range(len(old.motor_units))}
        replaced |= {f"{pool.key}.fires_at": [] for pool in old.pools if is_listed or pool.key in driven}
        replaced |= {f"{pool.key}.drive": None for pool in old.pools if is_listed and pool.key not in driven}
    return replaced


def all_discharges(job: TissueJob, given: GivenDischarges | None) -> tuple[list[list[float]], list[str]]:
    """Each unit's discharge times in ms, from the job and from the given arrays, and warnings."""
    arrays, found, late = {} if given is None else _checked(given, job.unit_count), job.discharges(), 0
    for number, times in arrays.items():
        found[number - 1] = np.union1d(found[number - 1], times[times < job.time.end]).tolist()
        late += int((times >= job.time.end).sum())
    return found, [f"{late:,} of the given discharges are not before time.end, and are left out"] * bool(late)


def _checked(given: GivenDischarges, count: int) -> dict[int, Floats]:
    if not isinstance(given, Mapping):
        if not isinstance(given, list | tuple | np.ndarray) or len(given) != count:
            raise InputError(
                f"discharges: give a list with an array of times in ms for each of the {count} units, "
                "or a dictionary by unit number"
            )
        given = dict(enumerate(given, start=1))
    found = {}
    for number, own in given.items():
        if number not in range(1, count + 1):
            raise InputError(f"discharges: there is no motor unit {number!r}; they count from 1 to {count}")
        try:
            times = np.asarray(own, float)
        except (TypeError, ValueError):
            times = np.array(np.nan)
        if times.ndim != 1 or not (np.isfinite(times) & (times >= 0)).all():
            raise InputError(f"discharges: unit {number} needs a row of times in ms, none negative or NaN")
        found[int(number)] = times
    DISCHARGES.enforce(sum(map(len, found.values())), "discharges")
    return found

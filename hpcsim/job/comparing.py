"""How two jobs differ."""

import re
from typing import Any

from hpcsim.job.loading import flattened, settings_of
from hpcsim.job.schema import Job

# These files may move, for a digest covers what they hold.
_ANATOMY_FILES = re.compile(r"mesh\.(image|surfaces\..*)|.*\.fibres\.(tensors|tracts|aponeurosis)")


def _comparable(job: Job) -> dict[str, Any]:
    settings = dict(flattened(settings_of(job)))
    files = set(map(str, job.files))
    settings |= {
        key: "a file" for key in filter(_ANATOMY_FILES.fullmatch, settings) if settings[key] in files
    }
    settings["mesh.(order)"] = job.mesh.region_names
    settings["regions.(order)"] = list(job.regions or ())
    settings |= {f"{table}.(order)": names for table, names in job.orders.items()}
    if job.start_from is not None:
        settings["start_from"] = job.start_from.name  # runs may move
    return settings


def differences(old: Job, new: Job) -> dict[str, str]:
    """A sentence for each dotted key whose value differs between two jobs."""
    before, after = _comparable(old), _comparable(new)
    return {
        key: f"{key} was {before.get(key, 'not set')} and is now {after.get(key, 'not set')}"
        for key in before | after
        if before.get(key) != after.get(key)
    }

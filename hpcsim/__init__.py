"""MPI-parallel batch simulator of bioelectric fields.

The names in `__all__` are the whole public Python interface; see docs/python.md.
"""

import importlib
import os
from typing import Any

__version__ = "0.3.0"

# Ranks are the unit of parallelism. Left alone, each one's libraries would take every core.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
# hpcsim locks the run directory itself, and many shared file systems refuse HDF5's locks.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

_HOMES = {
    "InputError": "support.errors",
    "Muaps": "muaps.opened",
    "Result": "results.result",
    "RunError": "support.errors",
    "build_job": "job.loading",
    "compute_muaps": "muaps.computing",
    "export": "results.export.exporting",
    "load_job": "job.loading",
    "open_muaps": "muaps.opened",
    "open_result": "results.result",
    "recruit": "muaps.recruiting",
    "run_job": "api",
    "synthesize": "muaps.synthesis",
    "write_report": "results.report",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    # Lazy, so that opening a result does not start MPI.
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcsim' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hpcsim.{_HOMES[name]}"), name)

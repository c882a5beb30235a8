"""numba kernels with a cache that is safe on a cluster.

numba's own cache misses changes in a callee, and races between processes. This one is keyed on the
content of the kernels' sources and on the CPU, and one process compiles while the others wait.
"""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core.runtime import rtsys

from hpcsim.support.folders import folder_in_cache
from hpcsim.support.locks import lock

_PACKAGE = Path(__file__).parent.parent
# NaN and infinity keep their meaning: the run has to notice them.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "arcp", "reassoc", "nsz"}, "nogil": True}


@functools.cache
def cache_directory() -> Path:
    """A writable directory for compiled kernels, named by a hash of their sources, the CPU and
    the versions.
    """
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for source in [Path(__file__), *sorted(_PACKAGE.rglob("*kernels.py"))]:
        digest.update(source.read_bytes())
    return folder_in_cache(digest.hexdigest()[:16])


def _one_process_at_a_time(compile_for: Callable[[Any], Any], name: str) -> Callable[[Any], Any]:
    def compile_in_turn(signature: Any) -> Any:
        key = hashlib.sha256(f"{_PACKAGE} {name} {signature}".encode()).hexdigest()[:16]
        done = cache_directory() / f"{key}.done"
        if done.exists():
            return compile_for(signature)
        with (cache_directory() / f"{name}.lock").open("w") as file:
            lock(file.fileno(), wait=True)  # where there are no locks, each process compiles for itself
            compiled = compile_for(signature)
            done.touch()
        return compiled

    return compile_in_turn


def _without_the_compiler(load: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Reads a cached kernel as numba does, but without first importing all that it would need to compile."""

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return load(signature, context)

    return load_overload


def _enable_cache(dispatcher: Any) -> None:
    users_directory = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_directory())
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = users_directory
    dispatcher._cache.load_overload = _without_the_compiler(dispatcher._cache._load_overload)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function on first use, and caches it. Kernels live in files named *kernels.py."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    in_turn = _one_process_at_a_time(dispatcher.compile, f"{function.__module__}.{function.__name__}")

    def compile_first(signature: Any) -> Any:
        # Opening a cache writes a trial file, which a job is spared for the kernels that it never calls.
        _enable_cache(dispatcher)
        dispatcher.compile = in_turn
        return in_turn(signature)

    dispatcher.compile = compile_first
    return dispatcher


def uncached(function: Callable[..., Any]) -> Any:
    return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Marks a helper that is compiled into its callers.

    It counts no references, which would be most of its cost, and so it must not allocate.
    """
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(forceinline=True, **bare, **_OPTIONS)(function)

"""A cell model with its parameters set, ready to step."""

import copy
import functools
import hashlib
import importlib.util
import os
import sys
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcsim.membrane.catalogue import CellModel
from hpcsim.membrane.codegen.module import CellScheme
from hpcsim.membrane.codegen.writing import starting_values
from hpcsim.support.arrays import Floats
from hpcsim.support.jit import cache_directory


class Membrane:
    """Steps Cm dV/dt = I_stim - I_ion(V, gates, t) and the gates, in mV, ms, uF/cm^2 and uA/cm^2."""

    def __init__(
        self,
        model: CellModel,
        scheme: CellScheme,
        Cm: float,
        changes: Mapping[str, float],
        initial: Mapping[str, float] | None = None,
    ) -> None:
        """`initial` replaces starting values: the gates' by name, and the potential's as Vm."""
        values = {name: parameter.default for name, parameter in model.parameters.items()} | dict(changes)
        if model.capacitance is not None:
            values[model.capacitance] = Cm
        self.model, self.parameters, self.initial = model, values, dict(initial or {})
        self.Cm, self.scheme = Cm, scheme
        self._parameters = np.array(list(values.values()), dtype=float)
        self._module = _imported(model.sources[scheme])
        self._local: tuple[Floats, ...] = ()
        *states, threshold = self.starting_values()
        self.rest, self.resting_gates = float(states[0]), np.array(states[1:], dtype=float)
        self.threshold = float(threshold)

    def of_cells(self, values: Floats) -> "Membrane":
        """A copy that steps just those cells whose `model.varying` parameters are the columns of `values`."""
        cells = copy.copy(self)
        cells._local = (np.ascontiguousarray(values, dtype=float),)
        return cells

    @property
    def values(self) -> dict[str, float | Floats]:
        """The parameters by name. One that varies is an array."""
        return self.parameters | dict(
            zip(self.model.varying, *self._local, strict=True) if self._local else ()
        )

    def starting_values(self) -> Floats:
        """V, the gates and then the threshold. If parameters vary, each cell has a column."""
        found = starting_values(self.model.starter, list(self.values.values()))
        for row, name in enumerate(("Vm", *self.model.gates)):
            found[row] = self.initial.get(name, found[row])
        return found

    def advance(
        self,
        V: Floats,
        gates: Floats,
        first: int,
        shape: Floats,
        current: float,
        dt: float,
        substeps: int = 1,
        time: float = 0.0,
    ) -> int:
        """Steps in place from `time` to `time + dt` (ms), under I_stim = current * shape.

        V[i] has the gates gates[:, first + i]. Returns how many potentials are absurd or NaN.
        """
        drive, step = current / self.Cm, dt / substeps
        return self._module.advance(
            V, gates, first, shape, drive, self._parameters, step, substeps, float(time), *self._local
        )

    def observe(self, name: str, V: Floats, gates: Floats, first: int, time: float | Floats = 0.0) -> Floats:
        """Gives one of the model's `variables` in its own unit, at one time (ms) or at one for each V."""
        which = list(self.model.variables).index(name)
        if which < len(gates):
            return gates[which, first : first + len(V)]
        times = np.full(len(V), time, dtype=float)
        return _imported(self.model.observer).observe(
            V, gates, first, self._parameters, which, times, *self._local
        )


def identity(cell: Membrane) -> list[Any]:
    """All that a cell's behaviour depends on, as part of a key."""
    values = [value if isinstance(value, int | float) else value.tolist() for value in cell.values.values()]
    return [cell.model.sources["midpoint"], cell.model.starter, values, cell.initial, cell.Cm]


@functools.cache
def _imported(source: str) -> Any:
    """Imports a generated source from a file in the cache, since numba caches only what it finds
    in a file.
    """
    name = "cell_" + hashlib.sha256(source.encode()).hexdigest()[:16]
    path = cache_directory() / f"{name}.py"
    if not path.exists():
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        draft.write_text(source, encoding="utf-8")
        # numba stamps its cache with the file's time, which must not depend on which rank came last.
        os.utime(draft, (0, 0))
        draft.replace(path)
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module

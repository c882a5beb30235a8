"""The compartments' potentials and gates, and the cell models that step them."""

import numpy as np

from hpcsim.job.schema import TimeSection
from hpcsim.membrane.compiled import Membrane
from hpcsim.models.interface import Group
from hpcsim.models.tissue.anatomy import Anatomy
from hpcsim.models.tissue.operators import Compartments
from hpcsim.models.values import on_nodes
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.collective import anywhere, least, together
from hpcsim.support.errors import RunError, format_point

_ABSURD_MV = 1e6


def initial_potentials(anatomy: Anatomy, layout: Compartments) -> dict[int, Floats]:
    """For the units that do not start at rest."""
    return together(
        anatomy.mesh.comm,
        lambda: {
            k: on_nodes(
                "initial_Vm", unit.initial_Vm, anatomy.mesh, anatomy.muscle, layout.node_of[layout.of(k)]
            )
            for k, unit in enumerate(anatomy.units)
            if unit.initial_Vm is not None
        },
    )


class Membranes:
    def __init__(self, anatomy: Anatomy, layout: Compartments, time: TimeSection) -> None:
        self._mesh, self._layout, self._substeps = anatomy.mesh, layout, time.cell_substeps
        self._cells = [
            Membrane(unit.membrane.model, time.cell_step or "midpoint", unit.Cm, unit.membrane.changes)
            for unit in anatomy.units
        ]
        sizes = np.diff(layout.starts)
        self.rests = np.array([cell.rest for cell in self._cells])
        self.thresholds = np.array([cell.threshold for cell in self._cells])
        self.rest = np.repeat(self.rests, sizes)
        self.V = self.rest.copy()
        for unit, values in initial_potentials(anatomy, layout).items():
            self.V[layout.of(unit)] = values
        # Units with the same cell model share one array of gates.
        self._members: dict[str, list[int]] = {}
        for unit, cell in enumerate(self._cells):
            self._members.setdefault(cell.model.name, []).append(unit)
        self._gates, self._firsts = {}, np.zeros(len(sizes), dtype=np.int64)
        for name, units in self._members.items():
            resting = np.column_stack([self._cells[unit].resting_gates for unit in units])
            self._gates[name] = np.ascontiguousarray(np.repeat(resting, sizes[units], axis=1))
            self._firsts[units] = np.cumsum(sizes[units]) - sizes[units]
        self._present = np.flatnonzero(sizes).tolist()

    def compile(self) -> None:
        for name, units in self._members.items():
            self._cells[units[0]].advance(np.empty(0), self._gates[name], 0, np.empty(0), 0.0, 1.0)

    def advance(self, shape: Floats, currents: Floats, dt: float) -> None:
        for unit in self._present:
            cell, part = self._cells[unit], self._layout.of(unit)
            gates, first = self._gates[cell.model.name], int(self._firsts[unit])
            cell.advance(self.V[part], gates, first, shape[part], currents[unit], dt, self._substeps)

    def refuse_runaway(self) -> None:
        with np.errstate(all="ignore"):
            if not anywhere(self._mesh.comm, not np.abs(self.V).max(initial=0.0) < _ABSURD_MV):
                return
            bad = np.flatnonzero(~(np.abs(self.V) < _ABSURD_MV))[:1]
        units = np.searchsorted(self._layout.starts, bad, side="right")
        places = self._mesh.points[self._layout.node_of[bad]]
        unit, value, place = least(self._mesh.comm, next(zip(units, self.V[bad], places, strict=True), None))
        shown = "NaN" if np.isnan(value) else f"{value:.3g} mV"
        raise RunError(
            f"the membrane potential of motor unit {unit} became {shown} "
            f"at {format_point(place)}; try a shorter time.step or a weaker stimulus"
        )

    def ids(self) -> Ints:
        units = np.repeat(np.arange(len(self._cells)), np.diff(self._layout.starts))
        return units * self._mesh.node_count + self._mesh.node_ids[self._layout.node_of]

    def groups(self) -> dict[str, Group]:
        ids = self.ids()
        groups = {"compartments": Group(ids, {"V": self.V}, physical=True)}
        for name, units in self._members.items():
            own = np.concatenate([ids[self._layout.of(unit)] for unit in units])
            groups[f"gates of {name}"] = Group(own, {"gates": self._gates[name]}, physical=True)
        return groups

    def on_nodes(self, unit: int | None) -> Floats:
        """One unit's potential, or the mean of all by their fractions. Where there is none, it is at rest."""
        part = slice(None) if unit is None else self._layout.of(unit)
        nodes, fractions = self._layout.node_of[part], self._layout.fractions[part]
        weights = np.bincount(nodes, fractions, self._mesh.owned)
        sums = np.bincount(nodes, fractions * self.V[part], self._mesh.owned)
        return np.divide(
            sums, weights, out=np.full(self._mesh.owned, self.rests[unit or 0]), where=weights > 0
        )

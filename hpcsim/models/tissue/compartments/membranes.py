"""The compartments' potentials and gates, at the elements' points, and the cell models that step them."""

import math
from collections.abc import Sequence

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.membrane.codegen.module import ABSURD_MV
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.single import stable_step
from hpcsim.models.interface import Group
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.compartments.layout import Layout
from hpcsim.models.tissue.compartments.patch_cells import PatchCells
from hpcsim.parallel.collective import allreduce, global_min, on_any_rank, on_root, together
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import RunError, format_point


class Membranes:
    """The membrane potentials V in mV and the gates of all compartments. Creating it is collective."""

    def __init__(self, job: TissueJob, anatomy: Anatomy, layout: Layout, cells: list[PatchCells]) -> None:
        self._job, self._anatomy, self._comm, self._layout = job, anatomy, anatomy.mesh.comm, layout
        self._patch_cells, self.cells = cells, [own.stepper for own in cells]
        self._sizes = sizes = np.array([patch.part.stop - patch.part.start for patch in layout.patches])
        # A unit goes by its first patch.
        firsts = np.unique([patch.unit for patch in layout.patches], return_index=True)[1]
        self.rests, self.thresholds = np.transpose([self._levels(first) for first in firsts])
        self._level = np.repeat(self.rests, np.diff(layout.starts))
        self.V = self._joined([own.states[0] for own in cells], range(len(cells)))
        self.to_values = layout.conversion(to_values=True)
        self.to_coefficients = layout.conversion(to_values=False)
        # Patches with the same cell model share one array of gates.
        self._members: dict[str, list[int]] = {}
        for number, cell in enumerate(self.cells):
            self._members.setdefault(cell.model.name, []).append(number)
        self.gates, self._firsts = {}, np.zeros(len(sizes), dtype=np.int64)
        for name, members in self._members.items():
            self.gates[name] = self._joined([cells[number].states[1:] for number in members], members)
            self._firsts[members] = np.cumsum(sizes[members]) - sizes[members]
        self._present = np.flatnonzero(sizes).tolist()
        self._runaway: tuple[int, float] | None = None  # the first unknown to have one, and its V
        together(self._comm, self._set_initial_values)
        self.substeps = on_root(self._comm, self._stable_substeps)

    def _levels(self, number: int) -> list[float]:
        """A patch's resting potential and threshold in mV, or their means if they vary. Collective."""
        own = self._patch_cells[number]
        if not own.stepper.model.varying:
            return [float(own.rest[0]), float(own.threshold[0])]
        *sums, count = allreduce(self._comm, [own.rest.sum(), own.threshold.sum(), len(own.rest)])
        return (
            [round(total / count, 6) for total in sums]
            if count
            else [own.stepper.rest, own.stepper.threshold]
        )

    def _joined(self, arrays: list[Floats], patches: Sequence[int]) -> Floats:
        """The arrays of these patches side by side, with a column for each unknown."""
        joined, first = np.empty((*arrays[0].shape[:-1], self._sizes[patches].sum())), 0
        for array, size in zip(arrays, self._sizes[patches], strict=True):
            joined[..., first : first + size], first = array, first + size
        return joined

    def _stable_substeps(self) -> list[int]:
        """Each patch's number of substeps.

        A model from a file is tried by itself, and takes as many as the extremes of its parameters need.
        """
        time, counts = self._job.time, []
        part = time.step / 2 if time.scheme == "strang" else time.step
        for own in self._patch_cells:
            scheme, Cm = own.stepper.scheme, own.stepper.Cm
            tried = (
                Membrane(x.model, scheme, Cm, x.changes, x.initial) for x in own.extremes if x.model.digest
            )
            longest = min(map(stable_step, tried), default=math.inf)
            counts.append(max(time.cell_substeps, math.ceil(part / longest - 1e-9)))
        return counts

    def at_each(self, attribute: str) -> Floats:
        """The cell models' `rest` or `threshold` at each unknown."""
        return self._joined([getattr(own, attribute) for own in self._patch_cells], range(len(self.cells)))

    def parameter(self, name: str) -> Floats:
        """A parameter that all cell models have, at each unknown."""
        return self._joined([np.atleast_1d(cell.values[name]) for cell in self.cells], range(len(self.cells)))

    def _set_initial_values(self) -> None:
        layout = self._layout
        for patch, first, size in zip(layout.patches, self._firsts, self._sizes, strict=True):
            unit, model = self._anatomy.units[patch.unit], patch.cell.model
            if unit.initial_Vm is not None:
                self.V[patch.part] = layout.evaluate("initial_Vm", unit.initial_Vm, patch.part)
            for name, value in unit.initial_states.items():
                if name in model.gates:
                    row = self.gates[model.name][model.gates.index(name)]
                    row[first : first + size] = layout.evaluate(
                        f"tissue.initial_states.{name}", value, patch.part
                    )

    def deviation(self) -> Floats:
        """The coefficients of V less its resting level, in mV.

        The equations ignore that level, so tolerances should.
        """
        return self.to_coefficients(self.V - self._level)

    def compile(self) -> None:
        """Compiles the cell models' kernels, so that this counts as set-up."""
        for cell in {(cell.model.name, cell.model.varying): cell for cell in self.cells}.values():
            cell.advance(np.empty(0), self.gates[cell.model.name], 0, np.empty(0), 0.0, 1.0)

    def states_of(self, number: int) -> list[Floats]:
        """Views of a patch's potentials and of each of its gates."""
        gates, first = self.gates[self.cells[number].model.name], self._firsts[number]
        return [self.V[self._layout.patches[number].part], *gates[:, first : first + self._sizes[number]]]

    def advance(
        self, shape: Floats, currents: Floats, time: float, dt: float, patches: list[int] | None = None
    ) -> None:
        """Steps the cell models of some patches, or of all, from `time` by `dt` ms.

        The stimulus is each unit's entry of `currents`, in uA/cm^2, times `shape`.
        """
        wild = 0
        for number in self._present if patches is None else patches:
            cell, (unit, _, _, part) = self.cells[number], self._layout.patches[number]
            gates, first = self.gates[cell.model.name], int(self._firsts[number])
            wild += cell.advance(
                self.V[part], gates, first, shape[part], currents[unit], dt, self.substeps[number], time
            )
        if wild:
            self.look_for_runaway()

    @property
    def has_run_away(self) -> bool:
        """Whether V has been absurd on this rank."""
        return self._runaway is not None

    def look_for_runaway(self) -> None:
        """Notes where V is absurd, and puts it at rest there, so that the step can end on all ranks."""
        with np.errstate(all="ignore"):
            bad = np.flatnonzero(~(np.abs(self.V) < ABSURD_MV))
        if len(bad):
            self._runaway = self._runaway or (int(bad[0]), float(self.V[bad[0]]))
            self.V[bad] = self._level[bad]

    def refuse_runaway(self) -> None:
        """Raises a RunError if any rank has noted a runaway. Collective."""
        if not on_any_rank(self._comm, self.has_run_away):
            return
        bad = np.array(self._runaway[:1] if self._runaway else [], dtype=np.int64)
        units = np.searchsorted(self._layout.starts, bad, side="right")
        found = zip(units, (self._runaway or ())[1:], self._layout.places(bad), strict=True)
        unit, value, place = global_min(self._comm, next(found, None))
        shown = "NaN" if np.isnan(value) else f"{value:.3g} mV"
        whose = f" of motor unit {unit}" if self._job.unit_count else ""
        raise RunError(
            f"the membrane potential{whose} became {shown} "
            f"at {format_point(place)}; try a shorter time.step or a weaker stimulus"
        )

    def ids(self) -> Ints:
        """An id for each unknown that is the same on any rank count. Collective."""
        layout = self._layout
        units = np.repeat(np.arange(len(self.rests)), np.diff(layout.starts))
        return units * (layout.id_bound()) + layout.site_ids()

    def groups(self) -> dict[str, Group]:
        """Views of the potentials and the gates, for checkpoints. Collective."""
        ids = self.ids()
        groups = {"compartments": Group(ids, {"V": self.V}, physical=True)}
        for name, members in self._members.items():
            own = np.concatenate([ids[self._layout.patches[number].part] for number in members])
            groups[f"gates of {name}"] = Group(own, {"gates": self.gates[name]}, physical=True)
        return groups

    def mean(self, unit: int | None) -> Floats:
        """One unit's V in mV, or for None the mean of all by their fractions.

        Where there is no unit, it is at rest.
        """
        values, part = np.full(len(self.V), np.nan), slice(None) if unit is None else self._layout.of(unit)
        values[part] = self.V[part]
        means = self._layout.mean(values)
        return np.where(np.isnan(means), self.rests[unit or 0], means)

    def observed(self, name: str, time: float) -> Floats:
        """A variable of the cell models, as the mean by fraction of those that have it, or else NaN."""
        values = np.full(len(self.V), np.nan)
        for patch, cell, first in zip(self._layout.patches, self.cells, self._firsts, strict=True):
            if name in cell.model.variables:
                gates = self.gates[cell.model.name]
                values[patch.part] = cell.observe(name, self.V[patch.part], gates, int(first), time)
        return self._layout.mean(values)

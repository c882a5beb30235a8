"""A run directory as numpy arrays."""

import contextlib
import json
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.job.loading import checked_table
from hpcsim.job.parsing.spelling import read_toml
from hpcsim.job.tissue.electrodes import ElectrodesSection, RecordingSection, replaced_noise
from hpcsim.results import analysis
from hpcsim.results.force import muscle_forces, reference_muscle
from hpcsim.results.recording import Recording, record
from hpcsim.run.storage import names
from hpcsim.run.storage.stored_tables import read_numbers, read_rows
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, suggest
from hpcsim.support.files import by_step
from hpcsim.support.text import read_text

_NEWEST_VERSION = 1
_JOB_KEYS = {"name", "model", "mesh", "space", "boundaries", "time", "solver", "output", "checkpoint"}
_SUMMARY_KEYS = {"status", "model", "steps", "time_ms", "seconds", "warnings", "versions", "solver"}


class Result:
    """A run's results.

    Files are read when first asked for. Lengths are in cm, and other units are the files'.
    """

    def __init__(self, directory: Path, summary: dict[str, Any]) -> None:
        self.directory, self.summary = directory, summary
        self.is_synthesized = bool(summary.get("synthesized"))
        self._recordings: dict[str, Recording] = {}

    @cached_property
    def job(self) -> dict[str, Any]:
        """The job as it was run, as `build_job` takes it."""
        path = self.directory / names.JOB
        settings = read_toml(path)
        needed = _JOB_KEYS | {"species" if settings.get("model") == "ions" else "electrodes"}
        if missing := sorted(needed - settings.keys()):
            raise InputError(f"{path} is not as the run wrote it: it lacks '{missing[0]}'")
        return settings

    def refuse_unless_stored(self) -> None:
        """Raises an InputError if the result has no directory, as exports and reports need."""

    def _numbers(self, name: str) -> tuple[list[str], Floats]:
        return read_numbers(self.directory, name, self.summary, self.job)

    @cached_property
    def _emg(self) -> tuple[Floats, Floats]:
        if self.is_synthesized:
            samples = self._read(self.directory / names.SYNTHESIZED, "emg")
            return np.arange(len(samples)) / self.electrodes.rate, samples
        table = self._numbers("emg")[1]
        if table.shape[1] != 1 + len(self.electrodes.channels):
            raise InputError(f"emg.csv and job.toml in {self.directory} differ in their number of channels")
        return table[:, 0], table[:, 1:]

    @property
    def channels(self) -> list[str]:
        """The names of the EMG's channels: e1, e2, ..."""
        return [f"e{number}" for number in range(1, self.emg.shape[1] + 1)]

    @property
    def time_ms(self) -> Floats:
        """The time of each sample of the EMG, in ms."""
        return self._emg[0]

    @property
    def emg(self) -> Floats:
        """The electrodes' potentials in mV, as (samples, channels)."""
        return self._emg[1]

    @property
    def has_emg_by_muscle(self) -> bool:
        """Whether the run has kept each muscle's part of the EMG."""
        muscles = {unit.get("muscle") for unit in self.summary.get("motor_units", [])}
        rows = self.summary.get("rows", {})  # a restart may have switched the lead fields on or off
        return len(muscles) > 1 and (self.is_synthesized or rows.get("muscles", -1) == rows.get("emg"))

    @cached_property
    def emg_by_muscle(self) -> dict[str, Floats]:
        """Each muscle's part of `emg`, by its name, if several muscles have motor units."""
        if not self.has_emg_by_muscle:
            raise InputError(
                f"{self.directory} has no EMG by muscle; that needs several [muscles] with units, "
                "and lead fields"
            )
        muscles = list(dict.fromkeys(unit["muscle"] for unit in self.summary["motor_units"]))
        if self.is_synthesized:
            return dict(zip(muscles, self._read(self.directory / names.SYNTHESIZED, "muscles"), strict=True))
        return dict(
            zip(muscles, np.split(self._numbers("muscles")[1][:, 1:], len(muscles), axis=1), strict=True)
        )

    @cached_property
    def electrodes(self) -> ElectrodesSection:
        """The job's table [electrodes], with the layouts of its grids and needles."""
        return checked_table(
            ElectrodesSection, f"{self.directory / names.JOB}: electrodes", self.job.get("electrodes", {})
        )

    @cached_property
    def discharges(self) -> dict[int, Floats]:
        """Each motor unit's discharge times in ms, by its number, without those that started no action
        potential.
        """
        if not self.summary:
            raise InputError(
                f"the run in {self.directory} is under way, or was killed; --restart continues it"
            )
        found = {}
        for number, unit in enumerate(self.summary.get("motor_units", []), start=1):
            times = np.setdiff1d(unit["fires_at_ms"], unit.get("unanswered_ms", [])).astype(float)
            found[number] = times[times < self.summary["time_ms"]]
        return found

    @cached_property
    def force(self) -> dict[str, Floats]:
        """`time_ms`, and the isometric force of each muscle's pool as a share of its maximal force."""
        return muscle_forces(self.job, self.summary, self.discharges)

    def reference_force(self, times_ms: Floats) -> tuple[str, Floats] | None:
        """The muscle and its force in percent that exports carry, if a drive aims at a force."""
        name = reference_muscle(self.job, self.summary, self.electrodes)
        if name is None:
            return None
        return name, 100 * np.interp(times_ms, self.force["time_ms"], self.force[name])

    def recording(self, **changes: Any) -> Recording:
        """The EMG as the job's [recording] has it, with any of its keys changed."""
        given = self.job.get("recording", {}) | replaced_noise(changes) | changes
        settings = checked_table(RecordingSection, "recording", given)
        if len(self.emg) < 2:
            raise InputError(f"the EMG in {self.directory} has fewer than two samples; see electrodes.rate")
        if (key := repr(settings)) not in self._recordings:
            self._recordings[key] = record(self.emg, self.electrodes, settings, self.time_ms)
        return self._recordings[key]

    def amplitude_map(self, grid: str | None = None, **changes: Any) -> Floats:
        """The RMS in mV at each (column, row), or NaN where there is no channel."""
        return analysis.amplitude_map(
            self.recording(**changes), analysis.grid_key(self.electrodes.layouts, grid)
        )

    def spectrum(self, **changes: Any) -> tuple[Floats, Floats]:
        """Frequencies in Hz, and the power spectral densities in mV^2/Hz as (frequencies, channels)."""
        return analysis.spectrum(self.recording(**changes))

    def median_frequency(self, **changes: Any) -> Floats:
        """Each channel's median frequency, in Hz."""
        return analysis.median_frequency(*self.spectrum(**changes))

    def time_course(self, window_ms: float = 1000.0, **changes: Any) -> dict[str, Floats]:
        """`time_ms`, `rms_mV` and `median_frequency_hz` of all channels together, window by window."""
        return analysis.time_course(self.recording(**changes), window_ms)

    def conduction_velocity(self, grid: str | None = None, **changes: Any) -> float:
        """The conduction velocity in m/s, from the delays between double differentials.

        It is NaN if no wave travels along the grid.
        """
        key = analysis.grid_key(self.electrodes.layouts, grid)
        own = self.electrodes.grids_by_key.get(key)
        if own is None or own.rows < 4:
            raise InputError(f"electrodes.{key}: a velocity needs a grid of at least 4 rows")
        advance = 10 * own.spacing * abs(np.cos(np.radians(own.rotation)))
        return analysis.conduction_velocity(
            self.recording(**{"montage": "double-differential"} | changes), key, advance
        )

    def spike_triggered_average(
        self, unit: int, length_ms: float = 40.0, **changes: Any
    ) -> tuple[Floats, Floats]:
        """The times in ms after a discharge, and the mean (samples, channels) in mV over this unit's
        discharges.
        """
        if unit not in self.discharges:
            raise InputError(f"there is no motor unit {unit}; they count from 1 to {len(self.discharges)}")
        return analysis.triggered_average(self.recording(**changes), self.discharges[unit], length_ms)

    def _columns(self, name: str) -> dict[str, Floats]:
        header, numbers = self._numbers(name)
        return dict(zip(header, numbers.T, strict=True))

    @cached_property
    def ecg(self) -> dict[str, Floats]:
        """The columns of ecg.csv by name: time_ms, and each lead in mV."""
        return self._columns("ecg")

    @cached_property
    def probes(self) -> dict[str, Floats]:
        """The columns of probes.csv by name: the time, and each probe's Vm in mV, or its concentrations and
        U.
        """
        return self._columns("probes")

    @cached_property
    def stimulators(self) -> dict[str, Floats]:
        """The columns of stimulators.csv by name: time_ms, and each stimulator's current and voltage."""
        return self._columns("stimulators")

    @cached_property
    def recruitment(self) -> dict[str, Floats]:
        """The columns of recruitment.csv by name: current_mA, units, peak_mV and voltage_V."""
        if "recruitment" not in self.summary.get("rows", {}):
            raise InputError(f"{self.directory} has no recruitment curve; `hpcsim recruit JOB` computes one")
        return self._columns("recruitment")

    @cached_property
    def currents(self) -> dict[str, Floats]:
        """The columns of currents.csv by name: time_s, and each electrode's potential and current density."""
        return self._columns("currents")

    @cached_property
    def total_currents(self) -> dict[str, Floats]:
        """The columns of total_currents.csv by name: time_s, and V and A of each electrode with an area."""
        if "total_currents" not in self.summary.get("rows", {"total_currents": 0}):
            raise InputError("the job has no total currents; they need an electrode with an 'area'")
        return self._columns("total_currents")

    @cached_property
    def voltammogram(self) -> dict[str, Floats]:
        """The columns of voltammogram.csv by name: potential_V, and what is read in each period of a scan."""
        if "voltammogram" not in self.summary.get("rows", {"voltammogram": 0}):
            raise InputError("the job has no square-wave, differential-pulse or AC scan; see `currents`")
        return self._columns("voltammogram")

    @cached_property
    def totals(self) -> dict[str, Floats]:
        """The columns of totals.csv by name: time_s, each species' amount, and each double layer's charge."""
        return self._columns("totals")

    @cached_property
    def impedance(self) -> dict[str, Floats]:
        """The columns of impedance.csv by name: the potential, the frequency, and the impedance
        in ohm m^2.
        """
        return self._columns("impedance")

    @cached_property
    def errors(self) -> dict[str, Floats]:
        """The columns of errors.csv by name: time_ms, and the norms of each field's error, such as Vm_L2."""
        return self._columns("errors")

    @cached_property
    def beat_maps(self) -> dict[str, Floats]:
        """The maps `activation`, `repolarisation` and `apd` of each beat in ms, as (beats, points)."""
        if self.frames and self.job["output"].get("beats"):
            with opened(self.frames[-1]) as file:
                beats = [file[f"beats/{k + 1}"] for k in range(len(file.get("beats", ())))]
                if beats:
                    return {name: np.array([own[name] for own in beats]) for name in beats[0]}
        raise InputError(
            f"{self.directory} has no maps of beats; they need output.beats, and a finished run with a beat"
        )

    @cached_property
    def activation(self) -> dict[str, Floats]:
        """The activation times of each probe's beats, in ms."""
        rows = read_rows(self.directory, "activation", self.summary)[1]
        return {
            name: np.array([float(row[2]) for row in rows if row[0] == name]) for name in self.job["probes"]
        }

    @property
    def points(self) -> Floats:
        """The places in cm where the fields have values, as (points, 3): for linear CG elements,
        the nodes.
        """
        space = self.job["space"]
        is_linear = (space.get("family", "cg"), space.get("degree", 1)) == ("cg", 1)
        return self._read(self.directory / "mesh.h5", "points" if is_linear else "display/points")

    @cached_property
    def frames(self) -> list[Path]:
        """The files in fields/, in the order of time."""
        return by_step(self.directory / "fields")

    @property
    def field_times_ms(self) -> Floats:
        """The time of each frame of fields, in ms."""
        times = []
        for path in self.frames:
            with opened(path) as file:
                times.append(file.attrs["time_ms"])
        return np.array(times, dtype=float)

    def field(self, name: str, frame: int = -1) -> Floats:
        """A field's value at each of `points`. `frame` is an index into `field_times_ms`."""
        if not self.frames:
            raise InputError(f"{self.directory} has no fields; see output.fields")
        return self._read(self.frames[frame], name)

    def _read(self, path: Path, name: str) -> Floats:
        if not path.is_file():
            raise InputError(f"{self.directory} has no {path.name}" + "; see output.fields" * (name != "emg"))
        with opened(path) as file:
            if name not in file:
                raise InputError(f"{path} has no field '{name}'; {suggest(name, file)}")
            return np.asarray(file[name])


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Opens one of a run's HDF5 files for reading. Whatever is wrong with it gets a message with its name."""
    try:
        with h5py.File(path, "r") as file:
            _refuse_newer(path, file.attrs["version"])
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is missing or damaged ({error})") from None


def _refuse_newer(path: Path, version: int) -> None:
    if version > _NEWEST_VERSION:
        raise InputError(f"{path} has format {version}; this hpcsim reads up to {_NEWEST_VERSION}")


def open_result(directory: str | Path) -> Result:
    """Opens a run directory. A run that is under way, or was killed, has an empty summary."""
    directory = Path(directory)
    if names.has_mark(directory / names.JOB, names.LIBRARY_MARK):
        raise InputError(
            f"{directory} holds the action potentials of `hpcsim muaps`, and no run; "
            "`hpcsim synthesize` makes a recording of them"
        )
    path = directory / names.SUMMARY
    is_run = path.is_file() or names.has_mark(directory / names.JOB, names.RUN_MARK)
    if not (is_run and (directory / names.JOB).is_file()):
        raise InputError(f"{directory} holds no run")
    return Result(directory, _read_summary(path) if path.is_file() else {})


def _read_summary(path: Path) -> dict[str, Any]:
    damaged = f"{path} is not as a run wrote it"
    try:
        summary = json.loads(read_text(path, None))
    except json.JSONDecodeError as error:
        raise InputError(f"{damaged} ({error}); --restart writes it again") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format", 1), int):
        raise InputError(damaged)
    _refuse_newer(path, summary.get("format", 1))
    if missing := sorted(_SUMMARY_KEYS - summary.keys()):
        raise InputError(f"{damaged}: it lacks '{missing[0]}'")
    return summary

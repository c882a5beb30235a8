"""A recording as an EMG-BIDS data set, with the true discharges as its events."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hpcsim
from hpcsim.results.recording import Recording
from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError

_MOST_CHANNELS = 9999
_SPELT_OUT = {"SHARP S": "SS", "THORN": "TH", "ETH": "D", "ENG": "NG", "SCHWA": "E"}
_UNIT_COLUMNS = {
    "unit_id": {"Description": "The motor unit's number, as in the events"},
    "discharges": {"Description": "How often it discharges"},
    "fibres": {"Description": "Its innervation number: as the job gave it, or from its cross-section"},
    "fibre_radius": {"Description": "2 / Am", "Units": "um"},
    "peak_fraction": {"Description": "The largest share of the muscle that it fills"},
    "territory_radius": {"Description": "The radius of the unit's territory", "Units": "mm"},
    **{
        axis: {"Description": f"The {axis} coordinate of the territory's centre", "Units": "mm"}
        for axis in "xyz"
    },
    "junction": {"Description": "The junction's place, as a share of the fibres' length"},
    "threshold": {"Description": "The drive that recruits it"},
    "muscle": {"Description": "The muscle that it belongs to"},
    "fibre_length": {"Description": "The mean length of its fibres", "Units": "mm"},
}


def write_bids(result: Result, recording: Recording, root: Path) -> None:
    task = task_label(result.job["name"])
    folder, stem = root / "sub-01/emg", f"sub-01_task-{task}"
    muscle, force = result.reference_force(recording.time_ms) or (None, None)
    seconds = _write_samples(folder / f"{stem}_emg.bdf", recording, force)
    maker = [{"Name": "hpcsim", "Version": hpcsim.__version__}]
    about = {"Name": result.job["name"], "BIDSVersion": "1.11.0", "GeneratedBy": maker}
    _json(root / "dataset_description.json", about | {"DatasetType": "raw"})
    _text(
        root / "README",
        "EMG simulated by hpcsim. No person was recorded.\n\n"
        "The events are the motor units' true discharges: each is the start of the junction's current.\n"
        "derivatives/hpcsim/motor_units.tsv describes the units, and code/job.toml is the job.\n"
        f"The first {len(recording.samples)} samples are the signal; any others pad a record with zeros.\n",
    )
    _text(root / "code/job.toml", (result.directory / "job.toml").read_text(encoding="utf-8"))
    _table(root / "participants.tsv", ["participant_id"], [["sub-01"]])
    _json(folder / f"{stem}_emg.json", _sidecar(result, recording, task, seconds))
    _write_channels(folder / f"{stem}_channels.tsv", result, recording, muscle)
    _write_electrodes(folder, result)
    _write_events(folder / f"{stem}_events.tsv", result, recording)
    derived = root / "derivatives/hpcsim"
    _json(derived / "dataset_description.json", about | {"DatasetType": "derivative"})
    _table(derived / "motor_units.tsv", list(_UNIT_COLUMNS), _unit_rows(result))
    _json(derived / "motor_units.json", _UNIT_COLUMNS)


def task_label(name: str) -> str:
    """Makes a name a BIDS label, which has only ASCII letters and digits.

    Accents and other signs are dropped.
    """
    plain = "".join(map(_unaccented, unicodedata.normalize("NFKD", name)))
    return re.sub(r"[^A-Za-z0-9]", "", plain)[:60] or "simulation"


def _unaccented(character: str) -> str:
    """The plain form of a letter such as O WITH STROKE, which Unicode does not decompose."""
    named = re.match(
        r"LATIN (SMALL|CAPITAL) (?:LETTER|LIGATURE) (.+?)(?: WITH .*)?$", unicodedata.name(character, "")
    )
    if named is None:
        return character
    letters = _SPELT_OUT.get(named[2], named[2].split()[-1])
    return letters.lower() if named[1] == "SMALL" else letters.capitalize()


def discharge_samples(times_ms: Floats, recording: Recording) -> list[int]:
    nearest = np.rint(1e-3 * recording.offsets_ms(times_ms) * recording.rate_hz)
    return np.minimum(nearest, len(recording.samples) - 1).astype(int).tolist()


def _record_length(count: int, rate: float) -> int:
    """The samples in a BDF record that need the least padding.

    BDF holds whole records, and gives their duration in 8 characters.
    """
    exact = [
        n for n in range(1, int(10 * rate) + 2) if len(repr(n / rate)) <= 8 and "e" not in repr(n / rate)
    ]
    if not exact:
        raise InputError(f"recording.rate: BDF cannot state {rate:g} Hz exactly; choose a whole number of Hz")
    return min((n for n in exact if n <= max(rate, exact[0])), key=lambda n: (-count % n, -n))


def _write_samples(path: Path, recording: Recording, force: Floats | None) -> float:
    import edfio

    if len(recording.channels) + (force is not None) > _MOST_CHANNELS:
        raise InputError(f"BDF holds at most {_MOST_CHANNELS:,} channels")
    rate = round(recording.rate_hz, 9)
    length = _record_length(len(recording.samples), rate)
    microvolts = np.pad(1e3 * recording.samples, ((0, -len(recording.samples) % length), (0, 0)))
    reach = 2.0 ** np.ceil(np.log2(max(1.0, np.abs(microvolts).max())))
    signals = [
        edfio.BdfSignal(own, rate, label=name, physical_dimension="uV", physical_range=(-reach, reach))
        for name, own in zip(recording.channels, microvolts.T, strict=True)
    ]
    if force is not None:
        padded, span = np.pad(force, (0, len(microvolts) - len(force))), (0, max(200, np.ceil(force.max())))
        signals.append(
            edfio.BdfSignal(padded, rate, label="force", physical_dimension="%MVC", physical_range=span)
        )
    path.parent.mkdir(parents=True)
    edfio.Bdf(signals, data_record_duration=length / rate).write(path)
    return len(microvolts) / rate


def _sidecar(result: Result, recording: Recording, task: str, seconds: float) -> dict[str, Any]:
    settings = recording.settings
    filters = {"Anti-aliasing": {"Type": "Kaiser-window FIR, zero phase"}}
    if settings.band is not None:
        low, high = (f"{1e3 * edge:g} Hz" for edge in settings.band)
        filters["Band-pass"] = {
            "Type": "Butterworth of order 2, forwards and backwards",
            "From": low,
            "To": high,
        }
    return {
        "TaskName": task,
        "TaskDescription": f"Simulated, with {1e3 * recording.noise_mV:g} uV of noise on each electrode",
        "EMGPlacementScheme": "Other",
        "EMGPlacementSchemeDescription": "At the places that code/job.toml gives",
        "EMGReference": _reference(result)
        if settings.montage == "monopolar" and not result.electrodes.differences
        else "ChannelSpecific",
        "EMGChannelCount": len(recording.channels),
        "SamplingFrequency": round(recording.rate_hz, 9),
        "PowerLineFrequency": "n/a",
        "RecordingType": "continuous",
        "RecordingDuration": seconds,
        "SoftwareFilters": filters,
    }


def _reference(result: Result) -> str:
    if "reference" in result.summary:
        return str(result.summary["reference"])
    is_grounded = any(side["type"] == "ground" for side in result.job["boundaries"].values())
    named = {"none": "the ground" if is_grounded else "the body's mean", "average": "the electrodes' average"}
    return named.get(result.job["electrodes"]["reference"], result.job["electrodes"]["reference"])


def _write_channels(path: Path, result: Result, recording: Recording, muscle: str | None) -> None:
    rows, names = [], np.array(result.channels)
    for name, weights in zip(recording.channels, recording.weights, strict=True):
        used = np.flatnonzero(weights)
        own = used[np.argmax(np.abs(weights[used]) + 1e-3 * weights[used])]
        others = names[used[used != own]]
        formula = "sum of " + " ".join(f"{weights[k]:+g}*{names[k]}" for k in used) if len(others) else None
        rows.append([name, "EMG", "uV", formula, names[own], " ".join(others) or _reference(result)])
    if muscle is not None:
        rows.append(
            ["force", "MISC", "%", f"Isometric force of {muscle}, in percent of its maximum", None, None]
        )
    _table(path, ["name", "type", "units", "description", "signal_electrode", "reference"], rows)


def _write_electrodes(folder: Path, result: Result) -> None:
    seats: dict[int, list[Any]] = {}
    for key, layout in result.electrodes.layouts.items():
        seats |= {int(k): [key, column + 1, row + 1] for (column, row), k in np.ndenumerate(layout)}
    rows = [
        [name, *(10 * x for x in place), *seats.get(k, ["points", None, None])]
        for k, (name, place) in enumerate(zip(result.channels, result.summary["electrodes_cm"], strict=True))
    ]
    _table(folder / "sub-01_electrodes.tsv", ["name", "x", "y", "z", "group", "column", "row"], rows)
    seat = {name: {"Description": f"The {name} in its grid or needle, from 1"} for name in ("column", "row")}
    _json(folder / "sub-01_electrodes.json", seat)
    system = {
        "EMGCoordinateSystem": "Other",
        "EMGCoordinateSystemDescription": "The axes of the simulated mesh",
    }
    _json(folder / "sub-01_coordsystem.json", system | {"EMGCoordinateUnits": "mm"})


def _write_events(path: Path, result: Result, recording: Recording) -> None:
    events = sorted(
        (time, unit, sample)
        for unit, times in result.discharges.items()
        for time, sample in zip(
            recording.offsets_ms(times).tolist(), discharge_samples(times, recording), strict=True
        )
    )
    kind = "motor-unit-spike"
    rows = [[time / 1e3, 0, sample, unit, kind, f"unit-{unit}"] for time, unit, sample in events]
    _table(path, ["onset", "duration", "sample", "unit_id", "event_type", "trial_type"], rows)
    described = {
        "sample": {"Description": "The nearest sample, from 0"},
        "unit_id": {"Description": "The motor unit's number, from 1"},
        "event_type": {"Description": "What happens", "Levels": {kind: "A motor unit discharges"}},
    }
    _json(path.with_suffix(".json"), described)


def _unit_rows(result: Result) -> Iterable[list[Any]]:
    for (number, times), unit in zip(result.discharges.items(), result.summary["motor_units"], strict=True):
        lengths = [unit["radius_cm"], *[*(unit["through_cm"] or []), None, None, None][:3]]
        sizes = [unit.get("fibres"), 2e4 / unit["Am_per_cm"], unit["peak"]]
        territory = [None if x is None else 10 * x for x in lengths]
        yield [
            number,
            len(times),
            *sizes,
            *territory,
            unit["junction_at"],
            *map(unit.get, ("threshold", "muscle", "fibre_length_mm")),
        ]


def _cell(value: Any) -> str:
    """A value as a TSV cell.

    A job's name must not break a row, and never starts a cell, where it could be a formula.
    """
    if isinstance(value, float):
        return f"{value:.11g}"
    return "n/a" if value is None else re.sub(r'[\s"\x00-\x1f]+', " ", str(value)).strip()


def _table(path: Path, header: list[str], rows: Iterable[Sequence[Any]]) -> None:
    _text(path, "".join("\t".join(map(_cell, row)) + "\n" for row in (header, *rows)))


def _json(path: Path, content: dict[str, Any]) -> None:
    _text(path, json.dumps(content, indent=2) + "\n")


def _text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")

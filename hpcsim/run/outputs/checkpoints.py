"""Checkpoint files: a model's state by global id, which any rank count can read. See docs/formats.md."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.models.interface import Group, State
from hpcsim.parallel.collective import Comm, even_share, offsets, on_any_rank, on_root, together
from hpcsim.parallel.hdf5 import read_share, write_partial
from hpcsim.parallel.routing import Directory, Route
from hpcsim.parallel.seal import HEADER_BYTES, seal
from hpcsim.support.arrays import Floats, Ints, scrambled
from hpcsim.support.errors import InputError
from hpcsim.support.files import by_step, partial_path, publish

FORMAT = "hpcsim-checkpoint"
VERSION = 1


@dataclass
class Header:
    """What a checkpoint holds besides the state: its step, its job's text, its mesh, and the outputs'
    progress.
    """

    step: int
    job: str
    mesh: list[float]  # its fingerprint
    progress: dict[str, Any]  # of the loop and its observers


def checkpoints_in(folder: Path) -> list[Path]:
    """The checkpoint files in a folder, the newest first."""
    return by_step(folder)[::-1]


def _columns(name: str, group: Group) -> Iterator[tuple[str, Floats]]:
    for array, values in group.arrays.items():
        if values.ndim == 1:
            yield f"{name}/{array}", values
        else:
            yield from ((f"{name}/{array}/{index}", row) for index, row in enumerate(values))


def write_checkpoint(comm: Comm, path: Path, header: Header, state: State) -> None:
    """Writes a sealed file that appears whole or not at all. Collective."""
    rows: dict[str, Any] = {}
    for name, group in state.groups.items():
        rows[f"{name}/ids"] = group.ids.astype(np.int64)
        rows.update(_columns(name, group))
    rows |= {f"shared/{name}": array[: len(array) * (comm.rank == 0)] for name, array in state.shared.items()}
    attributes = {"format": FORMAT, "version": VERSION, "units": "cm, ms, mV", "step": header.step}
    attributes |= {
        "job": header.job,
        "mesh": json.dumps(header.mesh),
        "progress": json.dumps(header.progress),
    }
    write_partial(comm, path, rows, attributes, header_bytes=HEADER_BYTES)
    seal(comm, partial_path(path))
    on_root(comm, lambda: publish(path))


def read_header(path: Path) -> Header:
    with h5py.File(path, "r") as file:
        found = file.attrs
        if found["version"] > VERSION:
            raise InputError(
                f"{path} has checkpoint format {found['version']}; this hpcsim reads up to {VERSION}"
            )
        return Header(
            int(found["step"]), found["job"], json.loads(found["mesh"]), json.loads(found["progress"])
        )


def load_state(comm: Comm, path: Path, state: State, physical_only: bool = False) -> None:
    """Reads a checkpoint into a model's state, on any rank count. Collective.

    A solver's history that the file lacks, because another solver wrote it, stays empty.
    """
    with together(comm, lambda: h5py.File(path, "r")) as file:
        for name, group in state.groups.items():
            if group.physical or not physical_only:
                _load_group(comm, file, name, group)
        for name, array in ({} if physical_only else state.shared).items():
            stored = file.get(f"shared/{name}")
            if stored is not None and stored.shape == array.shape:
                array[...] = stored[...]
            elif stored is not None and array.ndim == 1:  # a list of events, which grows with the end time
                array[: len(stored)] = stored[: len(array)]


def _load_group(comm: Comm, file: h5py.File, name: str, group: Group) -> None:
    columns = dict(_columns(name, group))
    mismatch = InputError(
        f"{file.filename} does not hold this job's {name}: "
        "the motor units, cell models, species or [space] differ, or for cables the coupling, "
        "junctions or stimuli"
    )
    starts = offsets(comm, len(group.ids))
    if name not in file or len(file[name]["ids"]) != starts[-1]:
        if group.physical:
            raise mismatch
        return
    mine, directory = slice(starts[comm.rank], starts[comm.rank + 1]), None
    if on_any_rank(comm, not np.array_equal(file[name]["ids"][mine], group.ids)):
        places = _places_in_file(comm, file[name]["ids"], group.ids)
        if on_any_rank(comm, (places < 0).any()):
            raise mismatch
        directory = Directory(comm, offsets(comm, len(even_share(comm, int(starts[-1])))), places)
    for column, values in columns.items():
        if column in file:
            values[:] = (
                file[column][mine] if directory is None else directory.fetch(read_share(comm, file[column]))
            )
        elif group.physical:
            raise mismatch


def _places_in_file(comm: Comm, stored: h5py.Dataset, wanted: Ints) -> Ints:
    """The row of each id, or -1. Stored and wanted ids meet on a rank that their hash picks."""

    def meeting(ids: Ints) -> Route:
        return Route(comm, (scrambled(ids) % np.uint64(comm.size)).astype(np.int64))

    ids, rows = read_share(comm, stored), even_share(comm, len(stored))
    route = meeting(ids)
    ids, places = route.send(ids), route.send(np.arange(rows.start, rows.stop))
    order = np.argsort(ids)
    ids, places = np.append(ids[order], np.iinfo(np.int64).max), np.append(places[order], -1)
    route = meeting(wanted)
    asked = route.send(wanted.astype(np.int64))
    found = np.searchsorted(ids, asked)
    return route.answer(np.where(ids[found] == asked, places[found], -1))

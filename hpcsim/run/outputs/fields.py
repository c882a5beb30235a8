"""Fields over time: the mesh once, and then a file for each frame, named by its step."""

from pathlib import Path

import h5py

from hpcsim.fem.display import Display
from hpcsim.mesh.io.native import write_native
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.interface import Model, Plan
from hpcsim.parallel.collective import on_root
from hpcsim.parallel.hdf5 import write_file
from hpcsim.run.outputs.xdmf import BEATS, FIBRES, Index, topology
from hpcsim.run.storage import names
from hpcsim.run.storage.directory import RunDirectory
from hpcsim.support.files import by_step

FORMAT = "hpcsim-fields"
VERSION = 1


def write_mesh(path: Path, source: MeshSlice, plan: Plan, display: Display, job_text: str) -> None:
    """Writes a run's mesh, with all that ParaView and the report need besides the frames. Collective."""
    extra = {f"static/{name}": display.ordered(values) for name, values in plan.static_fields().items()}
    extra |= {f"{FIBRES}/{name}": rows for name, rows in plan.fibre_geometry().items()}
    # The job's own regions are shown, but the mesh is stored without them.
    if not display.is_the_mesh or plan.mesh.regions != source.regions:
        extra |= {f"display/{name}": rows for name, rows in topology(display.cells()).items()}
        extra["display/points"] = display.points()
    elif len(source.cells) > 1:
        extra |= {f"mixed/{name}": rows for name, rows in topology(source.cells).items()}
    write_native(source, path, job_text, extra)


class FieldWriter:
    """Writes the frames in fields/ and their indices, fields.xdmf, fibres.xdmf and beats.xdmf. Collective."""

    def __init__(self, directory: RunDirectory, model: Model, job_text: str) -> None:
        self._run, self._directory = directory, directory.path
        self._model, self._job_text = model, job_text
        self._comm = model.mesh.comm
        self._indices: dict[str, Index] = {}

    def start(self, done: int) -> None:
        """Keeps the frames up to this step and removes later ones.

        The index never names a file that is gone.
        """

        def cut_back() -> None:
            steps = [int(path.stem) for path in by_step(self._directory / "fields")]
            for step in steps:
                if step <= done:
                    try:
                        with h5py.File(self._directory / _file_name(step), "r") as file:
                            fields = [*file, *(f"{FIBRES}/{name}" for name in file.get(FIBRES, []))]
                            fields += [
                                f"{BEATS}/{k}/{name}"
                                for k, own in file.get(BEATS, {}).items()
                                for name in own
                            ]
                            self._add_to_index(step, float(file.attrs["time_ms"]), fields)
                    except (
                        OSError,
                        KeyError,
                    ):  # damaged since it was written; the other frames stay readable
                        continue
            self._write_index()
            for step in steps:
                if step > done:
                    (self._directory / _file_name(step)).unlink()

        on_root(self._comm, cut_back)

    def write(self, done: int, is_last: bool = False) -> None:
        """Writes the frame after `done` steps, if the job has fields. The last has the maps of each beat."""
        model = self._model
        if not model.field_units:
            return
        beats = (
            {f"{BEATS}/{name}": model.display.ordered(own) for name, own in model.beat_fields()}
            if is_last
            else {}
        )
        rows = {name: model.display.ordered(model.field(name, done)) for name in model.field_units}
        along = {f"{FIBRES}/{name}": values for name, values in model.fibre_fields().items()}
        rows, units = (
            rows | along | beats,
            model.field_units | dict.fromkeys(along, "mV") | dict.fromkeys(beats, "ms"),
        )
        attributes = {"format": FORMAT, "version": VERSION, "job": self._job_text}
        attributes |= {"step": done, "time_ms": model.progress.time(done)}
        path = on_root(self._comm, lambda: self._run.manifest.claim(_file_name(done)))
        write_file(self._comm, path, rows, attributes, units=units)

        def index() -> None:
            self._add_to_index(done, model.progress.time(done), list(rows))
            self._write_index()

        on_root(self._comm, index)

    def _add_to_index(self, step: int, time: float, fields: list[str]) -> None:
        along = [name for name in fields if name.startswith(f"{FIBRES}/")]
        on_mesh = [name for name in fields if name.partition("/")[0] not in (FIBRES, BEATS)]
        for index, own, kind in (
            (names.FIELD_INDEX, on_mesh, Index.of_mesh),
            (names.FIBRE_INDEX, along, Index.of_fibres),
        ):
            if own:
                self._indices[index] = self._indices.get(index) or kind(self._directory)
                self._indices[index].add(_file_name(step), time, own)
        beats: dict[int, list[str]] = {}
        for name in (name for name in fields if name.startswith(f"{BEATS}/")):
            beats.setdefault(int(name.split("/")[1]), []).append(name)
        if beats:  # these replace the maps of an earlier end
            self._indices[names.BEAT_INDEX] = Index.of_mesh(self._directory)
            for beat, own in sorted(beats.items()):
                self._indices[names.BEAT_INDEX].add(_file_name(step), beat, own)

    def _write_index(self) -> None:
        for name in (names.FIELD_INDEX, names.FIBRE_INDEX, names.BEAT_INDEX):
            if name in self._indices:
                self._indices[name].save(self._run.manifest.claim(name))
            elif name in self._run.manifest.listed:
                self._run.manifest.remove([name])


def _file_name(step: int) -> str:
    return f"fields/{step:06}.h5"

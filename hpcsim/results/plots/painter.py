"""Draws a run's picture in a second process, which imports matplotlib on a spare core meanwhile.

That import would otherwise take a fifth of a tiny job's time.
"""

import contextlib
import importlib
import multiprocessing
import os
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpcsim.run.storage.directory import RunDirectory


def draw_here(directory: "RunDirectory", summary: dict[str, Any]) -> Path | None:
    """Draws the picture in this process."""
    from hpcsim.results.plots.pictures import draw_main_result

    return draw_main_result(directory, summary)


class Painter:
    """Does what `draw_here` does, once. It forks, and so has to be made before MPI starts."""

    def __init__(self) -> None:
        self._line, other_end = multiprocessing.Pipe()
        if os.fork() == 0:
            try:
                self._line.close()
                _serve(other_end)
            finally:
                os._exit(0)
        other_end.close()

    def __call__(self, directory: "RunDirectory", summary: dict[str, Any]) -> Path | None:
        # If the other process fails, drawing here raises the same error where the user sees it.
        with contextlib.suppress(OSError, EOFError), self._line:
            self._line.send((directory.path, summary))
            return self._line.recv()
        return draw_here(directory, summary)


def _serve(line: Connection) -> None:
    """Waits for the run to finish. If the run ends otherwise, so does the wait."""
    importlib.import_module("hpcsim.results.plots.pictures")
    from hpcsim.results.plots.figures import new_figure, png_of
    from hpcsim.run.storage.directory import RunDirectory

    trial = new_figure(2, 2)  # loads the fonts
    trial.subplots()
    png_of(trial)
    path, summary = line.recv()
    line.send(draw_here(RunDirectory(path), summary))

"""What a run says: lines on the screen and in run.log, and on a terminal a progress bar."""

import contextlib
import os
import sys
import time
from datetime import datetime
from pathlib import Path
from typing import Any

from hpcsim.support.clock import format_duration

# Under `-n` the ranks write to a pipe, so the launcher says here how wide its terminal is.
TERMINAL_VARIABLE = "HPCSIM_TERMINAL_COLUMNS"
_LONGEST_SILENCE = 60.0  # seconds
_LINES_PER_RUN = 10


class Reporter:
    """Prints and logs a run's messages, warnings and progress. Ranks other than 0 stay silent."""

    def __init__(self, is_root: bool, quiet: bool = False) -> None:
        self._is_root, self._quiet = is_root, quiet
        self._log: Path | None = None
        self._unlogged: list[str] = []
        self._bar: Any = None
        self.warnings: list[str] = []

    def log_to(self, path: Path) -> None:
        self._log = path

    def log(self, text: str) -> None:
        if self._is_root:
            self._unlogged.append(f"{datetime.now():%Y-%m-%d %H:%M:%S} {text}\n")
            if self._log is not None:
                # A full disk is reported where results are lost, not here.
                with contextlib.suppress(OSError), self._log.open("a", encoding="utf-8") as file:
                    file.writelines(self._unlogged)
                self._unlogged.clear()

    def say(self, text: str, is_warning: bool = False) -> None:
        """Logs a line and prints it. A quiet reporter prints only warnings."""
        self.log(text)
        if self._is_root and (is_warning or not self._quiet):
            with contextlib.suppress(OSError):  # a closed terminal must not end the run
                if self._bar is not None:
                    self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)
                else:
                    print(text, file=sys.stderr if is_warning else sys.stdout, flush=True)

    def warn(self, text: str) -> None:
        """Prints and logs a warning, once, and keeps it for the summary."""
        if text not in self.warnings:
            self.warnings.append(text)
            self.say(f"warning: {text}", is_warning=True)

    def begin(self, share: float, item: str = "step") -> None:
        """Begins to report progress, from this fraction of the whole run. `item` names what is counted."""
        self._first = self._share = share
        self._item = item
        self._began = self._spoke = time.monotonic()
        self._drawn = self._began - 1.0
        if self._is_root and not self._quiet and (sys.stdout.isatty() or TERMINAL_VARIABLE in os.environ):
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            console = Console(force_terminal=True, width=int(os.environ.get(TERMINAL_VARIABLE, 0)) or None)
            columns = BarColumn(), TextColumn("{task.description}")
            self._bar = Progress(*columns, console=console, auto_refresh=False, transient=True)
            self._task = self._bar.add_task("", total=1.0, completed=share)
            self._bar.start()

    def progress(self, share: float, count: str, where: str) -> None:
        """Reports the fraction that is done and the time left: in the bar, and now and then as a line."""
        now = time.monotonic()
        left = (now - self._began) / max(share - self._first, 1e-4) * (1 - share)
        status = f"{int(100 * share + 1e-9)}%  {where}  {format_duration(left)} left"
        is_milestone = int(share * _LINES_PER_RUN + 1e-9) > int(self._share * _LINES_PER_RUN + 1e-9)
        self._share = share
        if is_milestone or now - self._spoke > _LONGEST_SILENCE:
            self._spoke = now
            (self.say if self._bar is None else self.log)(f"{self._item} {count}  {status}")
        if self._bar is not None and now - self._drawn > 0.2:
            self._drawn = now
            with contextlib.suppress(OSError):
                self._bar.update(self._task, completed=share, description=status, refresh=True)

    def end(self) -> None:
        """Removes the progress bar."""
        if self._bar is not None:
            with contextlib.suppress(OSError):
                self._bar.stop()
            self._bar = None

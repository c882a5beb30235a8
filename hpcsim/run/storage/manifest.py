"""The list of the files that hpcsim has written in a directory. It replaces and removes no others."""

import os
from collections.abc import Iterable
from pathlib import Path

from hpcsim.run.storage import names
from hpcsim.run.storage.unlisted import recognised_files
from hpcsim.support.errors import InputError
from hpcsim.support.files import write_whole

FILE = "hpcsim-manifest.txt"
_HEAD = "# hpcsim manifest, format "
VERSION = 1


def unlisted_file(path: Path) -> InputError:
    """The refusal to replace a file that may be a user's own."""
    return InputError(
        f"{path} would be replaced, and hpcsim has no record of writing it; "
        "move it away, or choose another --out"
    )


class Manifest:
    """A directory's hpcsim-manifest.txt.

    A file is listed before it is written, so a kill leaves none unlisted.
    """

    def __init__(self, directory: Path) -> None:
        self._directory, self.path = directory, directory / FILE
        self.listed = set(self._read() if os.path.lexists(self.path) else recognised_files(directory))
        job = directory / names.JOB
        if os.path.lexists(job) and not names.has_mark(job, names.RUN_MARK):
            self.listed.discard(names.JOB)  # a user has put their own in its place

    def _read(self) -> list[str]:
        if not names.has_mark(self.path, _HEAD):
            raise InputError(f"{self.path} is damaged, or is not hpcsim's; move it away")
        head, *lines = self.path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
        if (version := head.removeprefix(_HEAD).partition(":")[0]) != str(VERSION):
            raise InputError(f"{self.path} has format {version}; this hpcsim reads up to {VERSION}")
        return [
            line for line in lines if line and not Path(line).is_absolute() and ".." not in Path(line).parts
        ]

    def refuse_unlisted(self, wanted: Iterable[str]) -> None:
        """Raises if a file of one of these names exists, and is not hpcsim's."""
        for name in wanted:
            if name not in self.listed and os.path.lexists(self._directory / name):
                raise unlisted_file(self._directory / name)

    def claim(self, name: str) -> Path:
        """Lists a file that is about to be written, and returns its path."""
        self.refuse_unlisted([name])
        if not self.path.exists():
            self._rewrite()
        if name not in self.listed:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(f"{name}\n")
                file.flush()
                os.fsync(file.fileno())
            self.listed.add(name)
        return self._directory / name

    def remove(self, unwanted: list[str]) -> None:
        """Removes listed files in this order, and then their entries."""
        for name in unwanted:
            if name in self.listed:
                (self._directory / name).unlink(missing_ok=True)
        self.listed -= set(unwanted)
        self._rewrite()

    def _rewrite(self) -> None:
        head = f"{_HEAD}{VERSION}: the files here that hpcsim has written, and may replace."
        write_whole(self.path, "".join(f"{line}\n" for line in [head, *sorted(self.listed)]))

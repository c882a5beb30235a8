"""CSV files that grow during a run. A checkpoint records their length and checksum, to cut them back."""

import os
import zlib
from pathlib import Path
from typing import Any

from hpcsim.parallel.collective import Comm, on_root, together
from hpcsim.support.errors import RunError


def aside(path: Path, step: int) -> Path:
    """Where a table is kept when its channels change at this step."""
    return path.with_name(f"{path.stem}.until-{step}.csv")


def _starts_as_recorded(path: Path, record: dict[str, Any]) -> bool:
    left, checksum = record["bytes"], 0
    if path.is_file():
        with path.open("rb") as file:
            while left and (chunk := file.read(min(left, 1 << 24))):
                left, checksum = left - len(chunk), zlib.crc32(chunk, checksum)
    return left == 0 and checksum == record["crc32"]


def find_recorded(path: Path, record: dict[str, Any], step: int) -> Path | None:
    """The file that still holds what a checkpoint recorded of this trace."""
    candidates = [path, aside(path, step), *path.parent.glob(f"{path.stem}.until-*.csv")]
    return next((file for file in candidates if _starts_as_recorded(file, record)), None)


def cut_back(path: Path, record: dict[str, Any], step: int, target: Path) -> None:
    """Leaves in `target` what a checkpoint recorded of this table."""
    found = find_recorded(path, record, step)
    assert found is not None
    found.replace(target)
    os.truncate(target, record["bytes"])


def count_rows(path: Path) -> int:
    """The number of complete rows below the header."""
    with path.open("rb") as file:
        return sum(chunk.count(b"\n") for chunk in iter(lambda: file.read(1 << 24), b"")) - 1


class GrowingTable:
    """A CSV file that a run appends to. All ranks give the same rows, and rank 0 writes them.

    Appending needs no messages, so rank 0 keeps a `failure` until `record` raises it on all ranks.
    """

    def __init__(self, comm: Comm, path: Path) -> None:
        self._comm, self._path, self._bytes, self._checksum = comm, path, 0, 0
        self.failure: RunError | None = None

    def start(self, header: list[str], record: dict[str, Any] | None) -> None:
        """Begins the file with its header, or continues it from a checkpoint's `record`. Collective."""
        if record is None:
            on_root(self._comm, lambda: self._path.write_bytes(b""))
            self.append([header])
            together(self._comm, self._refuse_failure)
        else:
            self._bytes, self._checksum = record["bytes"], record["crc32"]

    def append(self, rows: list[list[str]]) -> None:
        """Appends rows to the file."""
        if rows:
            self._write("".join(",".join(row) + "\n" for row in rows))

    def _write(self, text: str, sync: bool = False) -> None:
        data = text.encode()
        self._bytes, self._checksum = self._bytes + len(data), zlib.crc32(data, self._checksum)
        if self._comm.rank == 0 and self.failure is None:
            try:
                with self._path.open("ab") as file:
                    file.write(data)
                    if sync:
                        os.fsync(file.fileno())
            except OSError as error:
                self.failure = RunError(f"cannot write {self._path}: {error.strerror or error}")

    def _refuse_failure(self) -> None:
        if self.failure is not None:
            raise self.failure

    def record(self) -> dict[str, Any]:
        """Makes the file durable, and says how to continue it from here. Collective."""
        self._write("", sync=True)
        together(self._comm, self._refuse_failure)
        return {"bytes": self._bytes, "crc32": self._checksum}

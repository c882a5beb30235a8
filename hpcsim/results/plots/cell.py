"""A single cell's beat or restitution curve, as a table and a plot."""

import hashlib
import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.results.plots.figures import new_figure, png_of
from hpcsim.support.arrays import Floats
from hpcsim.support.files import partial_path, publish, write_whole

_MOST_STATES = 8
# A plot ends with a text chunk that holds its own checksum and its table's, and then PNG's closing chunk.
_CLOSING = 12


def _checksum(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode()


def _signed(image: bytes, table_checksum: bytes) -> bytes:
    chunk = b"tEXthpcsim cell\0" + hashlib.sha256(image).hexdigest().encode() + table_checksum
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return image[:-_CLOSING] + framed + image[-_CLOSING:]


def foreign_files(path: Path) -> list[Path]:
    """Lists those of a table and its plot that exist, and are not provably as this module wrote them."""
    plot, added = path.with_suffix(".png"), len(_signed(b"", bytes(64)))
    image = plot.read_bytes() if plot.is_file() else b""
    recorded = image[-_CLOSING - 68 : -_CLOSING - 4]
    is_own_plot = image == _signed(image[: -_CLOSING - added] + image[-_CLOSING:], recorded)
    is_own_table = is_own_plot and path.is_file() and _checksum(path) == recorded
    return [
        file for file, is_own in ((path, is_own_table), (plot, is_own_plot)) if file.exists() and not is_own
    ]


def save_beat(path: Path, title: str, times: Floats, V: Floats, others: dict[str, Floats]) -> None:
    """Writes a table in ms and mV, and beside it a plot of V and of the states that change most."""
    figure = new_figure(8, 6)
    above, below = figure.subplots(2, 1, sharex=True)
    above.plot(times, V, color="black")
    above.set(ylabel="Vm (mV)", xmargin=0)
    moving = {name: values for name, values in others.items() if np.ptp(values) > 0}
    for name in sorted(moving, key=lambda name: -round(np.ptp(moving[name]) / np.abs(moving[name]).max(), 1))[
        :_MOST_STATES
    ]:
        below.plot(times, (moving[name] - moving[name].min()) / np.ptp(moving[name]), linewidth=1, label=name)
    below.set(xlabel="time (ms)", ylabel="share of its range")
    if moving:
        below.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    _save(path, {"time_ms": times, "Vm_mV": V} | others, figure, title)


def save_restitution(path: Path, title: str, columns: dict[str, Floats]) -> None:
    """Writes a restitution curve as a table, and beside it a plot of APD90 over the diastolic interval."""
    figure = new_figure(6, 4.5)
    axes = figure.subplots()
    axes.plot(columns["diastolic_interval_ms"], columns["APD90_ms"], "o-", color="black", markersize=3)
    axes.set(xlabel="diastolic interval (ms)", ylabel="action potential duration, APD90 (ms)")
    _save(path, columns, figure, title)


def _save(path: Path, columns: dict[str, Floats], figure: Any, title: str) -> None:
    text = io.StringIO()
    np.savetxt(text, np.column_stack([*columns.values()]), "%.9g", ",", header=",".join(columns), comments="")
    write_whole(path, text.getvalue())
    figure.suptitle(title, parse_math=False)
    partial_path(path.with_suffix(".png")).write_bytes(_signed(png_of(figure), _checksum(path)))
    publish(path.with_suffix(".png"))

"""A single cell's beat, as a table and a plot."""

import io
from pathlib import Path

import numpy as np

from hpcsim.results.figures import new_figure, save_figure
from hpcsim.support.arrays import Floats
from hpcsim.support.files import write_whole

HEADER = "time_ms,Vm_mV"
_MOST_STATES = 8


def save_beat(path: Path, title: str, times: Floats, V: Floats, others: dict[str, Floats]) -> None:
    """The plot has the states that change most, each scaled to its own range."""
    text = io.StringIO()
    table = np.column_stack([times, V, *others.values()])
    np.savetxt(text, table, "%.9g", ",", header=",".join([HEADER, *others]), comments="")
    write_whole(path, text.getvalue())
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
    figure.suptitle(title, parse_math=False)
    save_figure(figure, path.with_suffix(".png"))

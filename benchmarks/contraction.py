"""jobs/contraction.toml from nothing to BIDS on two cores, with no kernel compiled yet. About a minute."""

import time

from common import command, header, row, scratch

import hpcsim

folder, cache, seconds = scratch(), scratch(), {}
for arguments in (
    ("muaps", "contraction", "-n", "2", f"--out={folder}/muaps"),
    ("synthesize", f"{folder}/muaps", f"--out={folder}/emg"),
    ("export", f"{folder}/emg", "--format=bids", f"--out={folder}/bids"),
):
    began = time.monotonic()
    command(*arguments, HPCSIM_CACHE=cache)
    seconds[arguments[0]] = time.monotonic() - began

result = hpcsim.open_result(folder / "emg")
header(*(f"{name} (s)" for name in seconds), "all (s)", "synthesis, times real time", "velocity (m/s)")
speed = 1e-3 * result.summary["time_ms"] / seconds["synthesize"]
row(
    *(f"{s:.1f}" for s in (*seconds.values(), sum(seconds.values()), speed)),
    f"{result.conduction_velocity():.2f}",
)

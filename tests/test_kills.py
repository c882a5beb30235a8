"""SIGKILL at seeded random moments. HPCSIM_KILLS=100 makes it a long test."""

import collections
import contextlib
import os
import random
import signal
import time
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import log_says, shipped_job, small_job, start_command, wait_for, write_job

import hpcsim

KILLS = int(os.environ.get("HPCSIM_KILLS", 4))
KILLS_PER_RUN = 4
OFTEN = {"checkpoint.every": "0.5 ms", "output.every": "0.25 ms"}
SMALL_LIMB = {
    "coupling": "two-way",
    "mesh.spacing": "16 mm",
    "mesh.length": "12 cm",
    "muscles.extensor": {},
    "muscles.flexor.pool.units": 2,
    "muscles.flexor.pool.drive": None,
    "muscles.flexor.pool.fires_at": ["0 ms"],
    "space.cables": 8,
    "electrodes.grid": {"rows": 1, "columns": 2, "spacing": "8 mm", "over": "flexor"},
    "output.picture": False,
    "time.end": "4 ms",
}
JOBS = {"slab": small_job(OFTEN | {"time.end": "12 ms"}), "limb": shipped_job("limb", OFTEN | SMALL_LIMB)}


def family(pid):
    """A process and its descendants."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [
        pid,
        *(
            member
            for listed in lists
            for child in listed.read_text().split()
            for member in family(int(child))
        ),
    ]


def kill_at(moment, process, out, generator):
    """Returns what the kill did interrupt."""
    starts = (out / "run.log").read_text().count("of set-up") if (out / "run.log").exists() else 0

    def has_ended():
        return process.poll() is not None

    if moment == "set-up":
        time.sleep(generator.uniform(0.5, 2.5))
    else:
        wait_for(lambda: has_ended() or log_says(out, "of set-up", starts + 1)(), pause=0.002)
    members = [] if has_ended() else family(process.pid)
    if moment != "set-up":
        time.sleep(generator.uniform(0, 0.3))
    if moment in ("checkpoints", "fields"):
        wait_for(lambda: has_ended() or any((out / moment).glob("*.partial")), pause=0.0002)
        time.sleep(generator.uniform(0, 0.002))
    for pid in reversed(members):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.communicate()
    if process.returncode == 0:
        return "nothing"
    cut_short = [path.parent.name for path in out.glob("*/*.partial")]
    return "set-up" if moment == "set-up" else cut_short[0] if cut_short else "stepping"


def frames(out):
    """Every frame that the index names, as ParaView would read them."""
    with meshio.xdmf.TimeSeriesReader(out / "fields.xdmf") as reader:
        reader.read_points_cells()
        return {time: fields["Vm"] for time, fields, _ in map(reader.read_data, range(reader.num_steps))}


@pytest.mark.timeout(200 + 20 * KILLS)
@pytest.mark.alone
@pytest.mark.long
@pytest.mark.parametrize("name", JOBS)
def test_a_job_that_is_killed_at_any_moment_ends_with_the_right_result(cli, tmp_path, name):
    job = write_job(tmp_path / "job.toml", JOBS[name])
    assert cli("run", job, "-n", 2, "--out", "whole").returncode == 0
    expected_emg, expected_frames = (tmp_path / "whole/emg.csv").read_bytes(), frames(tmp_path / "whole")
    warnings = hpcsim.open_result(tmp_path / "whole").summary["warnings"]
    generator, hits = random.Random(2026), collections.Counter()
    while hits.total() - hits["nothing"] < KILLS or not hits["checkpoints"] + hits["fields"]:
        out = tmp_path / f"killed-{hits.total()}"
        for moment in generator.sample(["checkpoints", "fields", "stepping", "set-up"], KILLS_PER_RUN):
            process = start_command("run", job, "-n", 2, "--out", out, "--restart", cwd=tmp_path)
            hits[kill_at(moment, process, out, generator)] += 1
            if (out / "fields.xdmf").exists():
                assert all(np.array_equal(Vm, expected_frames[time]) for time, Vm in frames(out).items())
        assert cli("run", job, "-n", 2, "--out", out, "--restart").returncode == 0
        assert (out / "emg.csv").read_bytes() == expected_emg
        assert hpcsim.open_result(out).summary["warnings"] == warnings
        found = frames(out)
        assert list(found) == list(expected_frames)
        assert all(np.array_equal(found[time], expected_frames[time]) for time in found)
        assert not list(out.rglob("*.partial"))
    print(f"kills: {dict(hits)}")

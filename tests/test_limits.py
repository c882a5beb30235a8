"""Past a limit, `check` and `run` refuse under a cap on memory; and `check` refuses what `run` would."""

import re
import resource

import pytest
from helpers import ROOT, cell_job, cm, sheet_job, shipped_job, small_job, write_job

import hpcsim
from hpcsim.linalg import matrices
from hpcsim.support import limits

POINT = cm(1, 0.4, 0.5)
POOL = {"motor_units": [], "pool.territory_radius": cm(0.2, 0.3)}
GRID = {"rows": 100, "columns": 100, "spacing": "10 um", "centre": cm(1, 0.4, 0.8)}


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (30, 30))  # so that a job that is not refused ends


def test_the_manual_lists_every_limit():
    rows = re.findall(r"^\| ([\d,]+) \| ([^|]+?) \|", (ROOT / "docs/limits.md").read_text(), re.MULTILINE)
    known = [value for value in vars(limits).values() if isinstance(value, limits.Limit)]
    assert sorted(rows) == sorted((f"{limit.most:,}", limit.counted) for limit in known)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (small_job(POOL | {"pool.units": 10_000}), "10,000 motor units exceed"),
        (small_job(POOL | {"pool.units": 1_000_000}), "1,000,000 motor units exceed"),
        (small_job({"motor_units": [{}] * 5001}), "5,001 motor units exceed"),
        (small_job(POOL | {"pool.units": 5000, "pool.fires_at": [0] * 2001}), "discharges exceed"),
        (small_job({"electrodes.grid": GRID}), "10,003 channels exceed"),
        (small_job({"electrodes.points": [POINT] * 4097}), "4,097 channels exceed"),
        (small_job({"probes": {f"p{k}": POINT for k in range(4097)}}), "4,097 probes"),
        (small_job({"ecg.electrodes": {f"p{k}": POINT for k in range(4097)}}), "4,097 probes"),
        (small_job({"stimuli": [{"current": 0}] * 2001}), "2,001 stimuli exceed"),
        (small_job({"time.end": "100000 s"}), "4,000,000,000 time steps exceed"),
        (small_job({"time.end": "1 s", "time.cell_substeps": 10**6}), "time steps exceed"),
        (small_job({"time.end": "100 s", "output.every": "0.025 ms"}), "4,000,001 frames"),
        (
            small_job(
                {
                    "time.end": "10000 s",
                    "output": {},
                    "electrodes": {"rate": "1 MHz", "points": [POINT] * 1000},
                }
            ),
            "TB of",
        ),
        (small_job({"mesh.spacing": "0.1 um"}), "nodes in a mesh exceed"),
        (
            shipped_job("bend", {"mesh.file": str(ROOT / "meshes/bend.msh"), "mesh.subdivide": 8}),
            "1,843,200 volume",
        ),
        (cell_job({"time.step": "1 ns"}), "time steps exceed"),
        (cell_job({"species": {f"S{k}": {} for k in range(201)}}), "201 species exceed"),
        (cell_job({"reactions": [{}] * 2001}), "2,001 reactions exceed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_count_has_its_limit(run, settings, message):
    with pytest.raises(hpcsim.InputError, match=message):
        run(settings)


def test_real_sizes_are_within_the_limits():
    grid = GRID | {"rows": 32, "columns": 32}
    job = hpcsim.build_job(
        small_job(POOL | {"pool.units": 2000, "electrodes": {"grid": grid}, "time.end": "600 s"})
    )
    assert (job.unit_count, len(job.electrodes.channels)) == (2000, 1024)


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"electrodes.file": "many.csv"}, "channels exceed"),
        ({"mesh.spacing": "50 um"}, "GB of memory are available here"),
        ({"solver.petsc_options": "-ksp_type no_such"}, "PETSc refuses"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_check_and_run_refuse_alike_under_a_cap(cli, tmp_path, changes, message):
    (tmp_path / "many.csv").write_text("x_mm,y_mm,z_mm\n" + "5,3,6\n" * 200_000)
    for command in ("check", "run"):
        done = cli(command, write_job(tmp_path / "job.toml", small_job(changes)), preexec_fn=capped)
        assert (done.returncode, message in done.stderr, "ready" in done.stdout) == (2, True, False), (
            done.stderr
        )


def test_check_refuses_a_state_that_does_not_fit(cli, run, tmp_path):
    first = run(sheet_job({"time.end": "0.1 ms"}))
    other = sheet_job({"start_from": str(first.directory), "space.degree": 1})
    done = cli("check", write_job(tmp_path / "job.toml", other))
    assert (done.returncode, "does not hold this job's" in done.stderr) == (2, True)


@pytest.mark.parametrize(("largest", "said"), [(100, "unknowns exceed the 100 that"), (None, "on one rank")])
def test_a_job_beyond_petscs_integers_is_refused(run, monkeypatch, largest, said):
    settings = small_job({"time.end": "0.1 ms"})
    monkeypatch.setattr(matrices, "LARGEST_INDEX", largest or run(settings).summary["unknowns"])
    with pytest.raises(hpcsim.InputError, match=f"{said}.*64-bit-indices"):
        run(settings)

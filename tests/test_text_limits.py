"""Tables, jobs, formulas and waveforms past their limits are refused, and those within them are read."""

import resource

import numpy as np
import pytest
from helpers import pool_job, write_job
from pydantic import TypeAdapter

import hpcsim
from hpcsim.job.loading import parse_changes
from hpcsim.job.parsing.formulas import evaluate, variables_of
from hpcsim.job.waveforms import PotentialControl
from hpcsim.support import limits

# The key, the first line, what repeats, how often, and the limit that this exceeds.
TABLES = [
    ("firing", "unit,time_ms\n", "1,2\n", limits.TABLE_ROWS.most + 1, limits.TABLE_ROWS),
    ("firing", "", "1,", limits.TABLE_COLUMNS.most + 1, limits.TABLE_COLUMNS),
    ("firing", "", "1 " * 1000 + "\n", limits.DISCHARGES.most // 1000 + 1, limits.DISCHARGES),
    ("pool.drive", "time_s,drive\n", "1", limits.TABLE_LINE_LENGTH.most + 1, limits.TABLE_LINE_LENGTH),
    ("electrodes", "x_mm,y_mm,z_mm\n", "1,2,3\n", 200_000, limits.CHANNELS),
]


def refusal(limit):
    return f"{limit.counted} exceed the limit of {limit.most:,}"


@pytest.mark.parametrize(
    ("key", "head", "piece", "count", "limit"), TABLES, ids=[t[4].counted for t in TABLES]
)
def test_tables_past_a_limit(tmp_path, key, head, piece, count, limit):
    (tmp_path / "t.csv").write_text(head + piece * count)
    with pytest.raises(hpcsim.InputError, match=refusal(limit)):
        hpcsim.build_job(pool_job({key: {"file": "t.csv"}}), tmp_path)


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_huge_table_is_not_read(cli, tmp_path, command):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(10**10)
    job = write_job(tmp_path / "job.toml", pool_job({"firing.file": "t.csv"}))
    done = cli(command, job, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4096 * 10**6,) * 2))
    assert done.returncode == 2
    assert refusal(limits.TABLE_MEGABYTES) in done.stderr


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({"pool.fires_at": ["1 ms"] * 6000}, limits.DISCHARGES),
        ({"pool.drive.level": 1.0, "time.end": "1000 s"}, limits.DISCHARGES),
        (
            {"pool.drive.level": 1.0, "time.end": "1000 s"}
            | {"pool.recruitment": {"lowest_rate": "1 Hz", "peak_rate": ["1 Hz", "1 Hz"]}},
            limits.DRIVE_UNIT_SECONDS,
        ),
    ],
)
def test_too_many_discharges(changes, limit):
    with pytest.raises(hpcsim.InputError, match=refusal(limit)):
        hpcsim.build_job(pool_job({"pool.units": 2000} | changes))


def test_a_matrix_repeats_only_its_discharges(tmp_path):
    settings = pool_job({"firing": {"file": "m.txt", "step": "1e-20 ms"}})
    (tmp_path / "m.txt").write_text("0 0 0 0\n")
    assert hpcsim.build_job(settings, tmp_path).discharges() == [[]] * 4
    (tmp_path / "m.txt").write_text("0 0 0 1\n")
    with pytest.raises(hpcsim.InputError, match=refusal(limits.DISCHARGES)):
        hpcsim.build_job(settings, tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = [" + "1," * limits.JOB_VALUES.most + "]", refusal(limits.JOB_VALUES)),
        ("a." * 200_000 + "b = 1", "nested more than"),
        ("a = " + "9" * 5000, "too large a number"),
        ("a = 0x" + "f" * 5000, "too large a number"),
    ],
    ids=range(4),
)
def test_jobs_past_a_limit(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(hpcsim.InputError, match=message):
        hpcsim.load_job(tmp_path / "job.toml")


@pytest.mark.parametrize(
    "change",
    ["time.end=" + "[" * 9000 + "]" * 9000, "a." * 9000 + "b=1", "pool.seed=" + "9" * 9000],
    ids=range(3),
)
def test_changes_past_a_limit(job_file, change):
    with pytest.raises(hpcsim.InputError, match=r"the limit|too large a number"):
        hpcsim.load_job(job_file, parse_changes([change]))


@pytest.mark.parametrize(
    ("key", "value", "first"),
    [
        (
            "pool.fires_at",
            [f"1 {'x' * (k % 150)}q ms" for k in range(20_000)],
            "pool.fires_at.1: unknown unit",
        ),
        ("time", {f"k{k}": 1 for k in range(20_000)}, "time.end: this key is missing"),
        ("output.fields", [f"f{k}" for k in range(20_000)], "output.fields: 'f0' is none of"),
    ],
    ids=range(3),
)
def test_of_thousands_of_mistakes_the_first_are_shown(key, value, first):
    with pytest.raises(hpcsim.InputError) as caught:
        hpcsim.build_job(pool_job({key: value}))
    head, *lines = str(caught.value).splitlines()
    assert "more than 100 mistakes" in head
    assert len(lines) == 100
    assert first in lines[0]
    assert "not checked" not in str(caught.value)


def test_long_and_deep_formulas():
    assert evaluate("x" + "+1" * 999, {"x": 1.0}) == 1000
    assert evaluate("(0<" * 90 + "x" + "<2)" * 90, {"x": np.array([1.0, 3.0])}).tolist() == [1, 0]
    assert evaluate("9^9^9^9", {}) == np.inf
    assert evaluate("2\u00d7x\u00b2 \u2212 \u03c0", {"x": 3.0}) == 18 - np.pi
    with pytest.raises(ValueError, match=refusal(limits.FORMULA_LENGTH)):
        variables_of("x" + "+1" * 1000)
    with pytest.raises(ValueError, match=refusal(limits.FORMULA_DEPTH)):
        variables_of("sin(" * 101 + "x" + ")" * 101)


@pytest.mark.parametrize(
    ("waveform", "message"),
    [
        (
            {"sweep": ["0 V", "1 V"] * 500, "rate": "1 V/s", "cycles": 100_000},
            refusal(limits.WAVEFORM_CORNERS),
        ),
        ({"pulse": "1 V", "width": "1 ms", "period": "1 s", "count": 10**9}, "count: .* limit of 100,000"),
        ({"pulse": "1 V", "width": "1 ms", "period": "1e308 s", "count": 5}, "too large"),
    ],
)
def test_waveforms_past_a_limit(waveform, message):
    with pytest.raises(ValueError, match=message):
        TypeAdapter(PotentialControl).validate_python(waveform)

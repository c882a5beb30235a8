"""Jobs and tables as people save them, and every parser of ours under truncation and mutation."""

import contextlib
import re

import numpy as np
import pytest
import tomli_w
from foreign_files import WRITERS
from helpers import ROOT, cell_job, sheet_job, small_job
from mpi4py import MPI

import hpcsim
from hpcsim.job.loading import settings_of
from hpcsim.job.parsing.units import parse_quantity
from hpcsim.membrane.adaptation import Hints
from hpcsim.membrane.files import load_cell_file
from hpcsim.mesh.io.opendihu import read_fibre_file
from hpcsim.run.mesh_files import mesh_info

FIRINGS, PLACES = "unit,time_ms\n1,0.5\n2,1.25\n1,1200\n", "name,x_mm,y_mm,z_mm\na,5,4.5,8\nb,11,2.5,8\n"


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


SAVED = {
    "plain": lambda text: text.encode(),
    "BOM and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: f"sep=;\n{semicolons(text)};;\n".encode(),
    "a title": lambda text: f"Müller, 2024,,\n\n{text}\n,,\n".replace("\n1", "\n\n1").encode("cp1252"),
    "capitals": lambda text: re.sub(r"_(\w+)", r" (\1)", text).upper().encode(),
    "title case": lambda text: text.replace("_", " ").title().encode(),
    "a row of units": lambda text: (
        re.sub(r"_\w+", "", text).replace("\n", "\n-,ms\n" if "time" in text else "\n,mm,mm,mm\n", 1).encode()
    ),
    "quotes and spaces": lambda text: re.sub(r"([^,\n]+)", r' "\1"', text).encode(),
}


def listed(tmp_path, firings=FIRINGS, places=PLACES, save=str.encode, **changes):
    (tmp_path / "f.csv").write_bytes(save(firings))
    (tmp_path / "e.csv").write_bytes(save(places))
    job = hpcsim.build_job(
        small_job({"firing.file": "f.csv", "electrodes": {"file": "e.csv"}} | changes), tmp_path
    )
    return [job.firing.times(unit, 25.0) for unit in (1, 2)], job.electrodes.points


@pytest.mark.parametrize("way", SAVED)
def test_tables_give_the_same_numbers_however_they_were_saved(tmp_path, way):
    assert listed(tmp_path, save=SAVED[way]) == ([[0.5, 1200], [1.25]], [[0.5, 0.45, 0.8], [1.1, 0.25, 0.8]])


def test_columns_go_by_name_and_a_matrix_repeats(tmp_path):
    assert listed(tmp_path, "Time [s];MU\n0,002;2\n")[0] == [[], [2]]
    assert listed(tmp_path, "2 0.002\n", **{"firing.time_unit": "s"})[0] == [[], [2]]
    assert listed(tmp_path, "1\t0 0\n0 1\t1\t\n")[0] == [[0, 20], [10, 30]]


@pytest.mark.parametrize(
    ("firings", "message"),
    [
        ("unit,time\n1,2\n", "does not give the unit of 'time'"),
        ("unit;time_ms\n1;1,200\n", r"line 2: '1,200' could be 1\.2 or 1200"),
        ("unit,time_ms\n1,0,5\n", "line 2: its 3 values do not fit"),
        ("unit;time_ms\n1;0,5\n1;1.200\n", "line 3: the file has both decimal commas and points"),
        ("unit,time_ms\n0,1\n", "whole numbers from 1"),
        ("unit,time_ms\n3,1\n", "it names unit 3, but the job has 2"),
        ("unit,time_ms,time_s\n1,1,1\n", "more than one column"),
        ("unit,time_mm\n1,1\n", "expected a time"),
        ("1 0\n1\n", "line 2: a matrix has 2 values"),
        ("note,unit,time_ms\n,1,2\nTotal,1,2\n", "line 3: this row seems to sum up"),
        ("unit,time_ms\n1,2\n#N/A,3\n", "line 3: '#N/A' is no number"),
        ("time_ms;unit\n# a note\n#DIV/0!;1\n2;1\n", "line 3: '#DIV/0!' is no number"),
        ("unit,time_ms\n", "holds no rows"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, firings, message):
    with pytest.raises(hpcsim.InputError, match=message):
        listed(tmp_path, firings)


@pytest.mark.parametrize(
    "text",
    [
        "6.7 mS cm-1",
        "6.7 mS·cm⁻¹",
        "6,7 mS/cm",
        "6.7\u00a0mS / cm",
        "6.7 MS/CM",
        "6.7 ms/cm",
        "0.67 S per m",
        "670 µS.mm-1",
    ],
)
def test_spellings_of_a_quantity(text):
    assert parse_quantity(text, "mS/cm") == 6.7


@pytest.mark.parametrize(
    "settings", [small_job(), sheet_job({"probes": None}), cell_job()], ids=lambda job: job["model"]
)
def test_a_job_in_other_letter_case_and_with_typographic_quotes(tmp_path, settings):
    text = tomli_w.dumps(settings)
    untidy = re.sub(
        r"\b(model|time|end|step|size|shape|slab|along|across|type|ions|spacing)\b",
        lambda m: m[0].title(),
        text,
    )
    (tmp_path / "job.toml").write_bytes(
        re.sub(r'"(.*?)"', "\u201c\\1\u201d", untidy).replace("\n", "\r\n").encode("cp1252")
    )
    assert settings_of(hpcsim.load_job(tmp_path / "job.toml")) == settings_of(hpcsim.build_job(settings))


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 5000 + "]" * 5000, "a." * 100 + "b = 1", "#" * 17_000_000], ids=range(3)
)
def test_jobs_have_limits(tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(hpcsim.InputError, match=r"nested|MB in a job file exceed the limit of 16"):
        hpcsim.load_job(tmp_path / "job.toml")


def survives(files, read, rounds):
    """Each damaged copy is read, or refused with a message. Anything else fails the test."""
    random, refused = np.random.default_rng(7), 0
    junk = [
        b"",
        b"-1",
        b"0",
        b"1e999",
        b"nan",
        b"99999999999",
        b"\n",
        b'"',
        b"\xff\x00",
        b"1.5",
        b"[]",
        b"{}",
        b"true",
        b"x",
    ]
    read()
    for _ in range(rounds):
        file = files[random.integers(len(files))]
        whole = file.read_bytes()
        words = list(re.finditer(rb'[-\w.]+|"[^"]*"', whole))
        word, other = (words[k] for k in random.integers(len(words), size=2))
        replacement = [*junk, other[0], other[0]][random.integers(len(junk) + 2)]
        file.write_bytes(
            whole[: word.start()] + (replacement + whole[word.end() :]) * (random.random() < 0.85)
        )
        refused += 1
        with contextlib.suppress(hpcsim.InputError):
            read()
            refused -= 1
        file.write_bytes(whole)
    assert refused > rounds / 10


@pytest.mark.parametrize("tool", WRITERS)
def test_damaged_meshes(tmp_path, tool):
    path = WRITERS[tool](tmp_path)
    survives(
        [file for file in sorted(tmp_path.iterdir()) if file.suffix != ".h5"],
        lambda: mesh_info(MPI.COMM_SELF, path, None, []),
        120,
    )


@pytest.mark.parametrize("source", ["tests/files/leak.cellml", "hpcsim/membrane/library/fitzhugh-nagumo.mmt"])
def test_damaged_cell_models(tmp_path, source):
    path = tmp_path / (ROOT / source).name
    path.write_text((ROOT / source).read_text().replace("rest = -85", "rest = -84"))
    survives([path], lambda: load_cell_file(path, Hints()), 150)


def test_damaged_fibre_files(tmp_path):
    path, random = tmp_path / "a.bin", np.random.default_rng(1)
    header = b"version 2".ljust(32) + np.array([40, 4, 3, 2, 2, 0, 0, 0, 0, 0], "<i4").tobytes()
    whole, outcomes = header + random.random(36).tobytes(), set()
    for _ in range(200):
        data = bytearray(whole[: random.integers(len(whole)) if random.random() < 0.3 else None].ljust(1))
        data[random.integers(min(len(data), 60))] = random.integers(256)
        path.write_bytes(data)
        try:
            outcomes.add(bool(np.isfinite(read_fibre_file(path)).all()))
        except hpcsim.InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}

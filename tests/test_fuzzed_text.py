"""Damaged tables, formulas, quantities and jobs are read, or refused with a message.

Each test makes a fixed number of attempts. With HPCSIM_FUZZ_SECONDS it goes on for that long.
"""

import itertools
import math
import os
import random
import re
import time

import numpy as np
import pytest
from helpers import ROOT
from test_tables import WRITTEN

import hpcsim
from hpcsim.job.loading import job_text, parse_changes
from hpcsim.job.parsing.formulas import evaluate, variables_of
from hpcsim.job.parsing.units import parse_quantity
from hpcsim.job.tissue.drive import Drive
from hpcsim.job.tissue.listed import Distribution, FiringSection, read_points

SECONDS = float(os.environ.get("HPCSIM_FUZZ_SECONDS", 0))
pytestmark = [pytest.mark.timeout(300 + SECONDS), pytest.mark.filterwarnings("error")]

JUNK = [
    *"\n\t\r ,;|.\"'#%-+eE()[]{}=/*^<\\_0\0\x0b\x1c\x85\u2028\u00a0\u202f\u2212\ufeff²µ°٣",
    *[
        "",
        "",
        "-1",
        "1e999",
        "1e308",
        "1e-320",
        "nan",
        "inf",
        "99999999999",
        "9" * 400,
        "1.250",
        "1,250",
        "0.5",
    ],
    *[
        "1,200.5",
        "true",
        "[]",
        "{}",
        '""',
        "mean",
        "Total",
        "#N/A",
        "ms",
        "N",
        "dB",
        "degC",
        "^99",
        "^-99",
        "V1",
    ],
]
TABLES = {
    "firing": [*WRITTEN.values(), "unit;time_ms;note\n1;1.200,5;a\n2;2.400;sum\n"],
    "matrix": ["1 0 0\n0 1 1\n", "# a\n1.0e+00,0.0e+00\n0.0e+00,1.0e+00\n", "1,0;0,0\n0,0;1,0\n"],
    "drive": ["time,drive\ns,%\n0,0\n1,25\n", "t (s) force (% MVC)\n0 0%\n1,5 25%\n", "0;0\n1,250;0,500\n"],
    "electrodes": ["label,x_mm,y_mm,z_mm\n#1,5,3,6\n#2,10,3,6\nref,15,3,6\n", "x y\n1 5mm 3mm\n2 1cm 0\n"],
    "distribution": ["8 4 8 9 10\n3 1\n", "# units\n1.0e+00\n2.0e+00\n"],
}
FORMULAS = [
    "-x^2 + 2*cos(pi*x) + where(0 < x <= 1, 10, 0)",
    "max(t % 2, exp(-(y - 1e-3)/z)) * (not x > 1 and y >= 2 or z)",
    "9^9^9 - atan2(+x, floor(e)) / sqrt(abs(t))",
]
QUANTITIES = {
    "6,7 mS·cm⁻¹": "mS/cm",
    "140 1/mm": "1/cm",
    "2e-4 m": "cm",
    "1 uA/(cm^2)": "uA/cm^2",
    "300 K": "K",
}


def damaged(text, draw):
    for _ in range(draw.choice([1, 1, 2, 3, 6])):
        pieces = re.findall(draw.choice([r"\w+|\W", r'"[^"\n]*"|[-\w.]+|\W', r".*\n?"]), text) or [""]
        place, other, chance = draw.randrange(len(pieces)), draw.choice(pieces), draw.random()
        if chance < 0.05:
            del pieces[place:]
        elif chance < 0.1:
            pieces[place] = draw.choice([other, *JUNK])[:30] * draw.choice([3, 40, 3000])
        else:
            pieces[place] = draw.choice([other, draw.choice(JUNK)]) + pieces[place] * (chance < 0.5)
        text = "".join(pieces)
    return text


def fuzz(samples, read, attempts, refusal):
    """Anything but a result or a `refusal` fails the test."""
    end, outcomes = time.monotonic() + SECONDS, set()
    for seed in itertools.takewhile(lambda k: k < attempts or time.monotonic() < end, itertools.count()):
        draw = random.Random(seed)
        text = damaged(draw.choice(samples), draw)
        try:
            read(text, draw)
            outcomes.add("read")
        except BaseException as error:
            if type(error) is not refusal:
                error.add_note(f"attempt {seed}: {text[:2000]!r}")
                raise
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("kind", TABLES)
def test_tables(tmp_path, kind):
    path = tmp_path / "table.csv"

    def read(text, draw):
        path.write_bytes(text.encode(draw.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace"))
        keys = {"file": path, "decimal": draw.choice([None, None, "point", "comma"])}
        keys["time_unit"] = draw.choice([None, "ms", "s"])
        # Without validation, which would turn a stray ValueError into a message.
        if kind == "electrodes":
            numbers = read_points(path, draw.choice([None, "mm"]), keys["decimal"])
        elif kind == "drive":
            numbers = Drive.model_construct(shape="file", **keys).corners
        elif kind == "distribution":
            numbers = Distribution.model_construct(file=path).content
        else:
            numbers = FiringSection.model_construct(**keys).times(1, 100.0)
        assert np.isfinite(numbers).all()

    fuzz(TABLES[kind], read, 500, hpcsim.InputError)


def test_formulas():
    def read(text, _):
        values = evaluate(text, dict.fromkeys(variables_of(text), np.linspace(-1, 1, 3)))
        assert np.shape(values) in [(), (3,)]

    fuzz(FORMULAS, read, 2000, ValueError)


def test_quantities():
    def read(text, draw):
        assert math.isfinite(parse_quantity(text, draw.choice(list(QUANTITIES.values()))))

    fuzz(list(QUANTITIES), read, 1000, ValueError)


def test_jobs_and_their_changes(tmp_path):
    path = tmp_path / "job.toml"
    names = ["arm", "spiral", "disc-pulse", "channel"]
    jobs = [re.sub("#.*", "", (ROOT / "jobs" / f"{name}.toml").read_text()) for name in names]

    def read(text, draw):
        path.write_text(text, encoding="utf-8")
        change = damaged(draw.choice(['mesh.size.1="2 cm"', "time={end='2 ms'}", "output.fields=[]"]), draw)
        assert job_text(hpcsim.load_job(path, parse_changes([change] * (draw.random() < 0.2))))

    fuzz(jobs, read, 600, hpcsim.InputError)

"""Job files: units, formulas, changes and messages."""

import tomllib

import numpy as np
import pytest
from helpers import ROOT, small_job

import hpcsim
from hpcsim.job.loading import job_text, parse_changes
from hpcsim.job.parsing.formulas import evaluate, variables_of
from hpcsim.job.parsing.quantities import parse_wall_time
from hpcsim.job.parsing.units import parse_quantity


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("0.2 mm", "cm", 0.02),
        ("0.2mm", "cm", 0.02),
        ("200 µm", "cm", 0.02),
        ("200 μm", "cm", 0.02),
        ("2e-4 m", "cm", 0.02),
        (0, "cm", 0),
        ("0.7 S/m", "mS/cm", 7),
        ("400/cm", "1/cm", 400),
        ("140 1/mm", "1/cm", 1400),
        ("140 mm^-1", "1/cm", 1400),
        ("0.01 F/m^2", "uF/cm^2", 1),
        ("1 µF/cm²", "uF/cm^2", 1),
        ("2048 Hz", "kHz", 2.048),
    ],
)
def test_quantities(text, unit, expected):
    assert parse_quantity(text, unit) == expected


@pytest.mark.parametrize("text", [2, "2", "2 ms", "2 furlngs", "nan mm", "1e999 mm", "9**9**9 mm", True])
def test_bad_lengths(text):
    with pytest.raises(ValueError, match=r"unit|large"):
        parse_quantity(text, "cm")


@pytest.mark.parametrize(("text", "seconds"), [("90min", 5400), ("2 h", 7200), ("1-00:00:30", 86430)])
def test_wall_times(text, seconds):
    assert parse_wall_time("time", text) == seconds


def test_formulas():
    x = np.array([0.0, 1.0, 2.0])
    assert evaluate("-x^2 + 2*cos(pi*x) + where(0 < x <= 1, 10, 0)", {"x": x}) == pytest.approx([2, 7, -2])
    assert variables_of("t * exp(-y)") == {"t", "y"}


@pytest.mark.parametrize(
    "text", ["__import__('os')", "x.real", "[x]", "open(x)", "'a'", "(", "-" * 1500 + "x"]
)
def test_a_formula_is_never_code(text):
    with pytest.raises(ValueError, match=r"formula"):
        variables_of(text)


def test_all_mistakes_are_reported_together():
    mistakes = {
        "time.end": 3,
        "time.step": None,
        "time.stpe": "1 ms",
        "motor_units.2.Am": "400 cm",
        "body.fat.sigma": "-1 mS/cm",
        "tissue.membrane": {"name": "hodgkin-huxley", "parameters": {"gNa": "120 mV"}},
        "mesh.coupling": "one-way",
    }
    with pytest.raises(hpcsim.InputError) as caught:
        hpcsim.build_job(small_job(mistakes))
    head, *lines = str(caught.value).splitlines()
    found = dict(line.strip().split(": ", 1) for line in lines)
    assert head == "the job has 6 mistakes:"
    assert '"3 ms"' in found["time.end"]
    assert "did you mean 'step'" in found["time.stpe"]
    assert "wrong unit 'cm'" in found["motor_units.2.Am"]
    assert "must be positive" in found["body.fat.sigma"]
    assert "gNa: wrong unit" in found["tissue.membrane"]
    assert "above the first table" in found["mesh.coupling"]


def test_cell_parameters_are_converted():
    membrane = {"name": "hodgkin-huxley", "parameters": {"gNa": "1000 S/m^2", "EK": "-0.09 V"}}
    assert hpcsim.build_job(small_job({"tissue.membrane": membrane})).cells[0].changes == {
        "gNa": 100,
        "EK": -90,
    }


def test_set_reaches_lists_and_new_tables(job_file):
    changes = ["time.end=2ms", "motor_units.2.Am=300/cm", "solver.rtol=1e-5", 'output.fields=["Vm_2"]']
    job = hpcsim.load_job(job_file, parse_changes(changes))
    assert (job.time.end, job.motor_units[1].Am, job.solver.rtol, job.output.fields) == (
        2,
        300,
        1e-5,
        ["Vm_2"],
    )
    with pytest.raises(hpcsim.InputError, match="count from 1 to 2"):
        hpcsim.load_job(job_file, {"motor_units.0.Am": "300/cm"})


def test_a_newer_format_is_refused():
    with pytest.raises(hpcsim.InputError, match="format 2"):
        hpcsim.build_job(small_job({"format": 2}))


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_jobs_survive_being_written_out(path):
    job = hpcsim.load_job(path)
    assert hpcsim.build_job(tomllib.loads(job_text(job))) == job

"""Cell parameters and Am that vary in space, against closed forms and scipy."""

import numpy as np
import pytest
from helpers import ROOT, box, changed, cm, sheet_job, small_job, write_gmsh
from scipy.integrate import solve_ivp

import hpcsim
from hpcsim.job.loading import settings_of
from hpcsim.job.tissue.membrane import read_cell

LAYERS = {"mesh.layers": [{"name": name, "thickness": "2 mm"} for name in ("middle", "top")]}
LAYERS["tissue.regions"] = ["muscle", "middle", "top"]


def apart(changes=None):
    """Cells without coupling, which start above their threshold."""
    tissue = {"tissue.sigma_i": "1e-9 mS/cm", "tissue.sigma_e": None, "tissue.initial_Vm": "-45 mV"}
    others = {"mesh.cells": None, "space": None, "stimuli": None, "probes": None}
    others |= {"time": {"end": "4 ms", "step": "0.05 ms"}, "output": {"fields": ["Vm"], "every": "4 ms"}}
    return sheet_job(tissue | others | (changes or {}))


def by_scipy(k=4.0, epsilon=0.1, rest=-85.0):
    """V of `apart` at its end, for arrays of parameters."""
    k, epsilon, rest = np.broadcast_arrays(k, epsilon, rest)

    def rates(_time, state):
        u, w = state.reshape(2, -1)
        return np.concatenate([-k * u * (u - 0.1) * (u - 1) - w, epsilon * (u - 0.5 * w)])

    end = solve_ivp(rates, (0, 4), np.concatenate([(-45 - rest) / 100, 0 * rest]), rtol=1e-10, atol=1e-12)
    return rest + 100 * end.y[: len(k), -1]


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({}, 0.05),
        pytest.param({"space": {"family": "dg", "degree": 2}}, 0.05, marks=pytest.mark.long),
        ({"time.scheme": "quasi-implicit", "time.step": "0.01 ms"}, 0.7),
    ],
)
def test_each_cell_follows_its_own_parameters(bench, changes, error):
    parameters = {
        "tissue.membrane.parameters.k": {"formula": "3 + 2 * x"},
        "tissue.membrane.parameters.epsilon": {"formula": "5 + y", "unit": "%", "length_unit": "mm"},
        "tissue.membrane.parameters.rest": {"formula": "-0.085 - x * y / 100", "unit": "V"},
        "tissue.Am": {"formula": "300 + 400 * x", "unit": "/cm"},
    }
    result = bench.run(apart(parameters | changes))
    x, y, _ = result.points.T
    expected = by_scipy(3 + 2 * x, 1.2 * (5 + 10 * y) / 100, -85 - 10 * x * y)
    assert np.ptp(expected) > 9
    assert result.field("Vm") == pytest.approx(expected, abs=error)


def test_tables_may_name_other_regions_and_percentages_only_some(bench):
    tables = {
        "tissue.membrane.parameters.k": {"muscle": 4, "middle": 5, "top": "20 %"},
        "tissue.membrane.parameters.epsilon": {"middle": "10%"},
    }
    result = bench.run(apart(tables | LAYERS | {"time.step": "0.02 ms"}))
    region = np.digitize(result.points[:, 1], [0.4999, 0.6999])  # the higher tag has the shared nodes
    expected = by_scipy(np.array([4, 5, 3.9])[region], np.array([1.2, 0.12, 1.2])[region])
    assert result.field("Vm") == pytest.approx(expected, abs=0.05)


def test_a_files_parameters_may_be_fields(bench, tmp_path):
    """The leak relaxes from -60 mV to E, with the time constant C / g."""
    source = box((1, 0.2), (0.1, 0.1))
    mesh = write_gmsh(tmp_path / "m.msh", source, point_data={"block": 100 - 80 * source.points[:, 0]})
    parameters = {"g": {"field": "block", "unit": "%"}, "E": {"formula": "-0.08 + y / 10"}}
    membrane = {"file": str(ROOT / "tests/files/leak.cellml"), "parameters": parameters}
    changes = {"mesh": mesh, "tissue.membrane": membrane, "tissue.initial_Vm": None}
    result = bench.run(apart(changes | {"output.fields": ["Vm", "i_leak"]}))
    g, E = 5 * (1 - 0.8 * result.points[:, 0]), -80 + 100 * result.points[:, 1]
    V = E + (-60 - E) * np.exp(-g * 4 / 20)
    assert result.field("Vm") == pytest.approx(V, abs=1e-3)
    assert result.field("i_leak") == pytest.approx(g * (V - E) / 1000, abs=1e-5)


ON_LINES = {
    "tissue.sigma_i": {"along": "60 mS/cm", "across": 0},
    "tissue.fibres": "mesh",
    "space.mass": "lumped",
}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param(
            {"space": {"family": "dg", "degree": 2}, "time.scheme": "semi-implicit"}, marks=pytest.mark.long
        ),
        ON_LINES,
        ON_LINES | {"model": "bidomain", "tissue.sigma_e": "200 mS/cm"},
    ],
    ids=["continuous", "unsplit", "nodal", "cables"],
)
def test_charge_spreads_over_a_varying_area(bench, changes):
    """Without a current, V ends at its mean weighted by Am, which for x and 1 + 3 x is 0.6."""
    passive = {"tissue.membrane.parameters": {"k": 0, "epsilon": 0}, "tissue.sigma_i": "60 mS/cm"}
    passive |= {
        "tissue.initial_Vm": {"formula": "-80 + 10 * x", "unit": "mV"},
        "mesh.spacing": cm(0.025, 0.25),
    }
    passive |= {"tissue.Am": {"formula": "10 + 30 * x", "unit": "%"}, "time.theta": 1}
    assert bench.run(apart(passive | changes)).field("Vm") == pytest.approx(-74, abs=0.005)


def test_a_unit_whose_parameters_vary_is_never_skipped(bench):
    """It starts uniform, and only then drifts apart."""
    leak = {"name": "hodgkin-huxley", "parameters": {"EL": {"formula": "-70 + 5 * x", "unit": "mV"}}}
    changes = {
        "coupling": "one-way",
        "tissue.membrane": leak,
        "motor_units.1.fires_at": [],
        "time.end": "1 ms",
    }
    result = bench.run(small_job(changes | {"output.fields": ["Vm_1"], "electrodes": None}))
    assert np.ptp(result.field("Vm_1")) > 1


def test_percentages_are_of_the_models_own_value():
    for spelt in ("50 %", "50%", "50,0 percent"):
        assert read_cell({"name": "ten-tusscher-2006-mid", "parameters": {"gKs": spelt}}).changes == {
            "gKs": 0.049
        }
    job = hpcsim.build_job(apart({"tissue.Am": {"muscle": "40 %"}}))
    assert hpcsim.build_job(settings_of(job)).tissue.Am.by_region == {"muscle": 200}


@pytest.mark.parametrize(
    ("parameters", "said"),
    [
        ({"gNa": "120*x mS/cm^2"}, 'gNa: a formula is written as { formula = "...", unit = "mS/cm^2" }'),
        ({"gNa": {"formula": "120 * x"}}, "gNa: 'unit' is missing"),
        ({"gNa": {"formula": "x", "unit": "mV"}}, "gNa: wrong unit 'mV': expected a unit like mS/cm^2"),
        ({"gNa": {"formula": "t", "unit": "%"}}, "gNa: this value cannot depend on t"),
        ({"gNa": "-5 %"}, "gNa: '-5 %' must not be negative"),
        ({"gNa": {"formula": "50 - 100 * x", "unit": "%"}}, "parameters.gNa: must not be negative, but is -"),
        ({"gNa": {"field": "g", "unit": "%"}}, "parameters.gNa: the mesh has no field 'g'"),
        ({"gNa": {"tip": "5 %"}}, "parameters.gNa: the tissue has no region 'tip'"),
        ({"gNa": {"top": "5 mS/cm^2"}}, "parameters.gNa: there is no value for the region 'muscle'"),
        ({"temperature": "90 %"}, "a temperature takes no percentage"),
        ({"temperature": {"formula": "37 + 10 * x", "unit": "°C"}}, "holds from 293.15 to 315.15 K"),
    ],
)
def test_a_bad_parameter_is_refused(bench, parameters, said):
    membrane = {"name": "human-muscle", "parameters": parameters}
    with pytest.raises(hpcsim.InputError) as error:
        bench.run(apart({"tissue.membrane": membrane} | LAYERS))
    assert said in str(error.value)


def test_what_cannot_vary_is_refused():
    with pytest.raises(ValueError, match="one cell has no regions, fields or formulas"):
        read_cell({"name": "hodgkin-huxley", "parameters": {"gNa": {"formula": "x", "unit": "%"}}})
    with pytest.raises(hpcsim.InputError, match=r"tissue\.Am: in a multidomain"):
        hpcsim.build_job(small_job({"tissue.Am": {"formula": "100 + x", "unit": "%"}}))
    membrane = {"name": "hodgkin-huxley", "parameters": {"gNa": {"muscle": "50 %"}}}
    with pytest.raises(hpcsim.InputError, match="a parameter varies in space"):
        hpcsim.build_job(changed(small_job(), {"tissue.membrane": membrane, "space.compartments": "cables"}))

"""The human muscle membrane, its temperature, pools that give velocities, and waves with a low peak."""

import numpy as np
import pytest

import hpcsim
from hpcsim.job.loading import assign, settings_of
from hpcsim.job.tissue.membrane import read_cell
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.velocity import Cable
from hpcsim.verification.fibre import fibre_job, velocity_of

POOL = {"units": 1, "territory_radius": ["1 cm"] * 2, "junction": {"at": 0.0}, "junction_scatter": 0.0}
POOL |= {"fires_at": ["0 ms"], "peak": 0.01}


def changed(changes, **fibre):
    settings = fibre_job(**fibre)
    coarse = {"mesh.spacing.1": "0.2 mm", "time.step": "0.025 ms", "output.probe_rate": "40 kHz"}
    for key, value in (coarse | changes).items():
        assign(settings, key, value)
    return settings


def pooled(velocity, changes=None):
    pool = POOL | {"conduction_velocity": [f"{velocity} m/s"] * 2}
    return changed({"motor_units": [], "pool": pool, "time.end": "8 ms"} | (changes or {}))


@pytest.mark.parametrize("spelt", ["35 degC", "35 °C", "35degC", "308.15 K", "35℃"])
def test_a_temperature_has_several_spellings(spelt):
    for table in ({"temperature": spelt}, {"parameters": {"temperature": spelt}}):
        assert read_cell({"name": "human-muscle"} | table).changes == {"temperature": 308.15}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"temperature": "35 K"}, "20 to 42 degC"),
        ({"temperature": "43 degC"}, "20 to 42 degC"),
        ({"temperature": 35}, "35 degC"),
        ({"temperature": "35 degC", "parameters": {"temperature": "35 degC"}}, "once"),
        ({"name": "hodgkin-huxley", "temperature": "35 degC"}, "has no 'temperature'"),
    ],
)
def test_a_wrong_temperature_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        read_cell({"name": "human-muscle"} | table)


def test_a_temperature_can_be_set_on_a_name_and_is_stored():
    job = hpcsim.build_job(
        changed({"tissue.membrane": "human-muscle", "tissue.membrane.temperature": "30°C"})
    )
    assert hpcsim.build_job(settings_of(job)).cells[0].changes == {"temperature": 303.15}


def test_the_cell_starts_at_rest_with_any_parameters():
    model = read_cell("human-muscle").model
    cell = Membrane(model, "midpoint", 1.0, {"rest": -80.0, "gNa": 90.0, "temperature": 300.0})
    V, gates = np.array([cell.rest]), cell.resting_gates[:, None].copy()
    cell.advance(V, gates, 0, np.zeros(1), 0.0, 100.0, 4000)
    assert V[0] == pytest.approx(-80, abs=1e-9)


@pytest.mark.parametrize(("diameter", "celsius"), [(90, 25), pytest.param(50, 42, marks=pytest.mark.long)])
def test_each_discharge_at_50_hz_fires_once(run, diameter, celsius):
    changes = {"motor_units.1.fires_at": ["0 ms", "20 ms", "40 ms"], "time.end": "60 ms"}
    result = run(changed(changes, diameter=diameter, celsius=celsius))
    assert np.diff(result.activation["far"]) == pytest.approx([20, 20], abs=0.8)
    assert result.summary["motor_units"][0]["unanswered_ms"] == []


def test_the_cable_has_the_plane_waves_velocity():
    cable = Cable(Membrane(read_cell("hodgkin-huxley").model, "midpoint", 1.0, {}))
    assert 10 * cable.velocity(8.93 * 6.7 / (8.93 + 6.7), 500) == pytest.approx(1.8583, rel=0.003)


@pytest.mark.parametrize(
    ("velocity", "changes"),
    [
        (3.0, {}),
        (5.0, {"mesh.spacing.1": "0.1 mm", "time.step": "0.0125 ms"}),
        pytest.param(4.0, {"time.scheme": "godunov"}, marks=pytest.mark.long),
        (3.0, {"tissue.membrane": "hodgkin-huxley", "tissue.Cm": "0.58 uF/cm^2"}),
    ],
)
def test_a_pool_conducts_as_fast_as_it_asks(run, velocity, changes):
    result = run(pooled(velocity, changes))
    assert velocity_of(result) == pytest.approx(velocity, rel=0.005)
    assert result.summary["motor_units"][0]["conduction_velocity_m_per_s"] == velocity


def test_a_pool_stores_either_velocities_or_radii():
    assert "fibre_radius" not in settings_of(hpcsim.build_job(pooled(4)))["pool"]
    stored = settings_of(hpcsim.build_job(changed({"pool": POOL})))
    assert stored["pool"]["fibre_radius"] == ["0.004 cm", "0.0055 cm"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pool.fibre_radius": ["30 um", "40 um"]}, "takes no 'fibre_radius'"),
        ({"tissue.membrane.parameters.gNa": "1 mS/cm^2"}, "carries no wave"),
        ({"pool.conduction_velocity": ["4 mm/s", "5 mm/s"]}, "1 um to 1 mm"),
    ],
)
def test_a_velocity_that_cannot_be_had_is_refused(run, changes, message):
    with pytest.raises(hpcsim.InputError, match=message):
        run(pooled(4, changes))


def test_a_wave_that_peaks_below_the_threshold_counts(run):
    result = run(changed({"tissue.membrane.parameters": {"ENa": "0 mV", "gNa": "200 mS/cm^2"}}))
    assert -30 < result.probes["far"].max() < 0
    assert result.summary["motor_units"][0]["unanswered_ms"] == []


@pytest.mark.parametrize(("gNa", "unanswered"), [(0, [0.0]), (54, [])])
def test_a_strong_stimulus_counts_only_with_a_wave(run, gNa, unanswered):
    changes = {"tissue.membrane.parameters": {"gNa": f"{gNa} mS/cm^2", "gK": "0 mS/cm^2"}}
    changes |= {"motor_units.1.junction.current": "20000 uA/cm^2", "probes.near": ["3 mm", "0 mm"]}
    result = run(changed(changes))
    assert result.probes["near"].max() > 0
    assert result.summary["motor_units"][0]["unanswered_ms"] == unanswered


@pytest.mark.long
def test_shortens_slow_fibre_answers(run, data_file):
    membrane = {"file": str(data_file("cellml/new_slow_TK_2014_12_08.cellml"))}
    result = run(changed({"tissue.membrane": membrane}))
    assert -30 < result.probes["far"].max() < 10
    assert result.summary["motor_units"][0]["unanswered_ms"] == []

"""The multidomain model against closed forms and a spectral reference. `hpcsim verify` has longer cases."""

import json

import numpy as np
import pytest
import typer
from helpers import changed, cm, difference, fitted_order, small_job

import hpcsim
from hpcsim.cli.verify import verify
from hpcsim.verification import cases
from hpcsim.verification.findings import near
from hpcsim.verification.muscle import PHI_PER_V, plane_wave_job, plane_wave_of


@pytest.mark.parametrize(
    ("cells", "space"),
    [("triangles", {}), ("quadrilaterals", {"family": "dg", "degree": 3})],
)
def test_plane_wave(run, cells, space):
    size, spacing = (2.4, 0.005), "0.3 mm" if space else "0.05 mm"
    mesh = {"shape": "slab", "size": cm(*size), "spacing": spacing, "cells": cells}
    result = run(plane_wave_job(1, mesh) | {"space": space})
    assert plane_wave_of(result) == pytest.approx((1.8583, PHI_PER_V), rel=0.005)


@pytest.mark.long
def test_verify_prints_json_and_exits_1_on_a_miss(cli, monkeypatch, capsys):
    done = cli("verify", "dubiner", "--json")
    assert done.returncode == 0
    assert [(r["case"], r["model"], r["passed"]) for r in json.loads(done.stdout)] == [
        ("dubiner", "monodomain", True)
    ]
    monkeypatch.setitem(cases.CASES, "dubiner", cases.Case("any", lambda _: [near("x", np.nan, 1, 0.1)]))
    with pytest.raises(typer.Exit) as ended:
        verify(["dubiner"], as_json=True, ranks=1)
    assert ended.value.exit_code == 1
    assert json.loads(capsys.readouterr().out)[0]["findings"][0]["obtained"] is None
    with pytest.raises(hpcsim.InputError, match="did you mean 'niederer'"):
        cases.chosen(["niedrer"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("time", "order"),
    [
        ({}, 2),
        ({"cell_step": "rush-larsen"}, 1),
        ({"scheme": "godunov"}, 1),
        ({"scheme": "godunov", "theta": 1.0}, 1),
    ],
)
def test_order_in_time(run, time, order):
    def emg(step, time):
        changes = {"time": {"end": "1.5 ms", "step": f"{step} ms", **time}, "solver.rtol": 1e-7}
        return run(small_job(changes | {"output.fields": [], "mesh.spacing.2": "2 mm"})).emg

    exact, steps = emg(0.00125, {}), [0.02, 0.01, 0.005]
    assert fitted_order(steps, [difference(emg(step, time), exact) for step in steps]) == pytest.approx(
        order, abs=0.2
    )


def resting_bar(boundaries, **changes):
    settings = small_job({"mesh.layers": None, "body": None, "boundaries": boundaries, "solver.rtol": 1e-8})
    quiet = {"motor_units": [{"territory": {"shape": "muscle", "peak": 0.5}}], "time.end": "0.1 ms"}
    return changed(settings, quiet | {"electrodes.points": [cm(1, 0.4, z) for z in (0, 0.3, 0.6)]} | changes)


@pytest.mark.parametrize("method", ["schur", "monolithic"])
@pytest.mark.parametrize("grounded", [True, False])
def test_current_across_the_fibres_obeys_ohms_law(run, method, grounded):
    sink = {"type": "ground"} if grounded else {"type": "current", "current": "-67 uA/cm^2"}
    job = resting_bar({"zmax": {"type": "current", "current": "67 uA/cm^2"}, "zmin": sink})
    expected = np.array([0, 6, 12]) - (0 if grounded else 6)  # 67 / 3.35 = 20 mV/cm
    assert run(changed(job, {"solver.method": method})).emg[-1] == pytest.approx(expected, abs=1e-4)


def test_a_boundary_current_follows_its_formula_and_its_window(run):
    current = {"formula": "67 * t / 100", "unit": "uA/cm^2", "time_unit": "us"}
    source = {"type": "current", "current": current, "start": "0.15 ms", "duration": "0.2 ms"}
    result = run(resting_bar({"zmax": source, "zmin": {"type": "ground"}}, **{"time.end": "0.4 ms"}))
    assert result.emg[:, 2] == pytest.approx([0, 0, 24, 36, 0], abs=1e-4)


def test_one_way_coupling_propagates_as_an_isolated_cable(run):
    """Without feedback the conductivity is sigma_i, in place of the harmonic sum with sigma_e."""
    mesh = {"shape": "slab", "size": cm(3.6, 0.01), "spacing": "0.075 mm"}
    probes = {"near": cm(1.2, 0), "far": cm(1.7, 0)}
    velocity, ratio = plane_wave_of(
        run(changed(plane_wave_job(1, mesh), {"coupling": "one-way", "probes": probes}))
    )
    assert velocity == pytest.approx(1.8583 * np.sqrt(15.63 / 6.7), rel=0.005)
    assert ratio == pytest.approx(PHI_PER_V, rel=1e-3)


@pytest.mark.long
def test_fitzhugh_nagumo_front_has_nagumos_speed(run):
    """Without recovery, the speed is sqrt(D k / 2) (1 - 2 a)."""
    membrane = {
        "name": "fitzhugh-nagumo",
        "parameters": {"epsilon": 0, "k": 10, "a": 0.1, "time_scale": "2 ms"},
    }
    mesh = {"shape": "slab", "size": cm(2.4, 0.01), "spacing": "0.05 mm"}
    result = run(changed(plane_wave_job(1, mesh), {"tissue.membrane": membrane, "time.end": "12 ms"}))
    diffusivity = 8.93 * 6.7 / 15.63 / 500
    assert plane_wave_of(result)[0] == pytest.approx(10 * np.sqrt(diffusivity * 5 / 2) * 0.8, rel=0.005)

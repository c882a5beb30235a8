"""The multidomain model against closed forms and a spectral reference."""

import numpy as np
import pytest
from helpers import (
    ROOT,
    TISSUE,
    box,
    changed,
    cm,
    difference,
    first_crossing,
    fitted_order,
    shipped_job,
    small_job,
    write_gmsh,
)

SKIN_AMPLITUDE = -0.460368
PHI_PER_V = -0.57134


def jittered(size, spacing, layers=()):
    """Tetrahedra whose edges follow no fibre. Nodes move only within the planes that they lie on."""
    source = box(size, spacing, layers, "tetrahedra")
    shift = np.random.default_rng(1).uniform(-0.2, 0.2, source.points.shape) * spacing
    planes = np.isclose(source.points, 0) | np.isclose(source.points, size)
    source.points += np.where(planes | np.isclose(source.points, source.points.max(axis=0)), 0, shift)
    return source


def plane_wave(Cm, mesh):
    return {
        "model": "multidomain",
        "mesh": mesh,
        "tissue": TISSUE | {"sigma_i": "8.93 mS/cm", "sigma_e": "6.7 mS/cm", "Cm": f"{Cm} uF/cm^2"},
        "motor_units": [{"junction": {"at": 0.0}, "fires_at": ["0 ms"]}],
        "time": {"end": f"{8 * Cm**0.63:.1f} ms", "step": "0.005 ms"},
        "electrodes": {
            "rate": "200 kHz",
            "reference": "e3",
            "points": [cm(x, 0, 0) for x in (0.7, 1.2, 2.4)],
        },
        "output": {"every": "100 ms"},
    }


@pytest.mark.parametrize(
    ("Cm", "expected", "cells"),
    [
        (1, 1.8583, "hexahedra"),
        (0.58, 2.6178, "hexahedra"),
        (1, 1.8583, "tetrahedra"),
        (0.58, 2.6178, "unstructured"),
        (1, 1.8583, "prisms"),
        (1, 1.8583, "quadrilaterals"),
        (1, 1.8583, "triangles"),
    ],
)
def test_plane_wave(run, tmp_path, record_property, Cm, expected, cells):
    if cells == "unstructured":
        mesh = write_gmsh(tmp_path / "rod.msh", jittered((2.4, 0.01, 0.01), (0.005,) * 3))
    else:
        size = (2.4, 0.005) if cells in ("quadrilaterals", "triangles") else (2.4, 0.005, 0.005)
        mesh = {"shape": "slab", "size": cm(*size), "spacing": "0.05 mm", "cells": cells}
    result = run(plane_wave(Cm, mesh))
    near, far = (first_crossing(result.time_ms, -result.emg[:, k], 30) for k in (0, 1))
    slope = np.polyfit(result.field("Vm"), result.field("phi"), 1)[0]
    record_property("errors", (5 / (far - near) / expected - 1, slope / PHI_PER_V - 1))
    assert 5 / (far - near) == pytest.approx(expected, rel=0.005)
    assert slope == pytest.approx(PHI_PER_V, rel=0.005)


def skin_amplitude(run, mesh):
    result = run(
        {
            "model": "multidomain",
            "mesh": mesh,
            "tissue": TISSUE | {"initial_Vm": {"formula": "-75 + cos(2*pi*x/3)", "unit": "mV"}},
            "body": {"fat": {"sigma": "0.4 mS/cm"}},
            "motor_units": [{}],
            "time": {"end": "0.01 ms", "step": "0.01 ms"},
            "electrodes": {"points": [cm(x, y, 1.3) for x in (0, 1.5) for y in (0, 0.1)]},
            "output": {"fields": []},
        }
    )
    return result.emg[0] @ [0.25, 0.25, -0.25, -0.25]


def slab_under_fat(spacing, cells="hexahedra"):
    layers = [{"name": "fat", "thickness": "3 mm"}]
    return {
        "shape": "slab",
        "size": cm(3, 0.1, 1),
        "layers": layers,
        "spacing": f"{spacing} cm",
        "cells": cells,
    }


@pytest.mark.parametrize("cells", ["hexahedra", "prisms", "tetrahedra", "unstructured"])
def test_slab_under_fat(run, tmp_path, record_property, cells):
    mesh = slab_under_fat(0.05, cells)
    if cells == "unstructured":
        mesh = write_gmsh(tmp_path / "slab.msh", jittered((3, 0.1, 1), (0.05,) * 3, [("fat", 0.3)]))
    amplitude = skin_amplitude(run, mesh)
    record_property("errors", amplitude / SKIN_AMPLITUDE - 1)
    assert amplitude == pytest.approx(SKIN_AMPLITUDE, rel=0.005)


def test_slab_under_fat_converges_at_second_order(run):
    steps = [0.1, 0.05, 0.025]
    errors = [abs(skin_amplitude(run, slab_under_fat(step)) - SKIN_AMPLITUDE) for step in steps]
    assert fitted_order(steps, errors) == pytest.approx(2, abs=0.1)


def test_three_units_match_the_spectral_reference(run):
    reference = np.loadtxt(ROOT / "tests/reference/slab-three-units.csv", delimiter=",", skiprows=1)
    job = shipped_job("slab-three-units", {"output.fields": []})
    result = run(job)
    assert result.time_ms == pytest.approx(reference[:, 0])
    error = difference(result.emg, reference[:, 1:])
    assert error < 0.03
    assert result.summary["iterations"]["max"] <= 4
    converged = run(changed(job, {"solver.rtol": 1e-5, "time.end": "8 ms"}))
    assert difference(result.emg[:81], converged.emg) < 2e-4
    coarse = run(changed(job, {"mesh.spacing": cm(0.04, 0.2, 0.2), "time.step": "0.04 ms"}))
    assert difference(coarse.emg, reference[:, 1:]) > 3 * error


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
    points = [cm(x, 0) for x in (1.05, 1.8, 3.6)]
    result = run(changed(plane_wave(1, mesh), {"coupling": "one-way", "electrodes.points": points}))
    near, far = (first_crossing(result.time_ms, -result.emg[:, k], 30) for k in (0, 1))
    assert 7.5 / (far - near) == pytest.approx(1.8583 * np.sqrt(15.63 / 6.7), rel=0.005)
    assert np.polyfit(result.field("Vm"), result.field("phi"), 1)[0] == pytest.approx(PHI_PER_V, rel=1e-3)


def test_fitzhugh_nagumo_front_has_nagumos_speed(run):
    """Without recovery, the speed is sqrt(D k / 2) (1 - 2 a)."""
    membrane = {
        "name": "fitzhugh-nagumo",
        "parameters": {"epsilon": 0, "k": 10, "a": 0.1, "time_scale": "2 ms"},
    }
    mesh = {"shape": "slab", "size": cm(2.4, 0.01), "spacing": "0.05 mm"}
    result = run(changed(plane_wave(1, mesh), {"tissue.membrane": membrane, "time.end": "12 ms"}))
    near, far = (first_crossing(result.time_ms, -result.emg[:, k], 30) for k in (0, 1))
    diffusivity = 8.93 * 6.7 / 15.63 / 500
    assert 0.5 / (far - near) == pytest.approx(np.sqrt(diffusivity * 5 / 2) * 0.8, rel=0.005)

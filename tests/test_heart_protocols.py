"""Stimuli, maps, electrograms, applied potentials and error norms of a heart study."""

import numpy as np
import pytest
from helpers import as_meshio, box, changed, cm
from scipy.integrate import dblquad

import hpcsim

INERT = {"name": "fitzhugh-nagumo", "parameters": {"k": 1e-9, "a": 0.1, "epsilon": 0, "gamma": 0}}
QUICK = {"name": "fitzhugh-nagumo", "parameters": {"k": 20, "a": 0.1, "epsilon": 2, "gamma": 0.1}}


def inert_job(changes=None):
    """Tissue that is only a capacitance: 1 A/F raises Vm by 1 mV in each ms."""
    settings = {
        "model": "monodomain",
        "mesh": {"shape": "slab", "size": cm(1), "spacing": "1 mm"},
        "tissue": {"sigma_i": "1e-9 mS/cm", "membrane": INERT, "Cm": "2 uF/cm^2", "initial_Vm": "0 mV"},
        "time": {"end": "3 ms", "step": "0.25 ms"},
        "solver": {"rtol": 1e-10},
        "output": {"fields": ["Vm"], "every": "1 ms"},
    }
    return changed(settings, changes or {})


def pulse(**keys):
    return {"stimuli": [{"current": "10 A/F", "duration": "0.4 ms"} | keys]}


@pytest.mark.parametrize("current", ["10 A/F", "10 pA/pF", "10 mA/cm^3", {"formula": "10", "unit": "uA/uF"}])
def test_listed_pulses_each_bring_their_charge(run, current):
    result = run(inert_job(pulse(times=["1.9 ms", "0.1 ms", "0.55 ms"], current=current)))
    assert [result.field("Vm", k).mean() for k in (1, 2, 3)] == pytest.approx([8, 9, 12], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.vtx", "2\nintra\n3\n8\n"),
        ("a.txt", "3 8"),
        ("vtx.txt", "2\nintra\n3\n8\n"),
        ("a.csv", '\ufeff"node"\r\n3\r\n8\r\n\r\n'),
        ("a.dat", "# apex\n3.000e+00\n8.000e+00\n"),
    ],
)
def test_a_file_of_nodes_counts_the_mesh_files_points(run, tmp_path, name, text):
    mesh = as_meshio(box((1, 0.1), (0.1, 0.1)))
    mesh.points = np.vstack([[9, 9, 0], mesh.points])  # a point that no cell has
    for block in mesh.cells:
        block.data = block.data + 1
    mesh.write(tmp_path / "m.msh", "gmsh22")
    (tmp_path / name).write_text(text)
    settings = inert_job({"mesh": {"file": "m.msh", "unit": "cm"}} | pulse(nodes={"file": name}))
    result = run(settings)
    assert result.field("Vm") == pytest.approx(4.0 * np.isin(np.arange(22), [2, 7]), abs=1e-5)
    assert run(result.job).field("Vm") == pytest.approx(result.field("Vm"))
    with pytest.raises(hpcsim.InputError, match="no node 0; no cell has it"):
        run(changed(settings, {"stimuli.1.nodes": [0]}))


def test_a_current_per_capacitance_follows_an_area_that_varies(run):
    result = run(inert_job(pulse() | {"tissue.Am": {"formula": "500 + 900 * x^2", "unit": "/cm"}}))
    assert result.field("Vm") == pytest.approx(4.0, abs=1e-5)


def test_activation_times_delay_each_nodes_pulses(run):
    times = {"formula": "where(x < 0.75, 2 * x, -1)", "unit": "ms"}
    result = run(inert_job(pulse(activation_times=times, period="2 ms") | {"space.mass": "consistent"}))
    x = result.points[:, 0]
    for frame in (1, 3):
        expected = 10 * sum(np.clip(frame - start - 2 * x, 0, 0.4) for start in (0, 2)) * (x < 0.75)
        assert result.field("Vm", frame) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (pulse(times=["0 ms", "0.3 ms"]), "the pulses at 0 and 0.3 ms would overlap"),
        (pulse(times=["0 ms"], period="1 ms"), "takes no 'period'"),
        (pulse(nodes=[11]), "no node 11; they count from 0 to 10"),
        (pulse(nodes={"file": "none.vtx"}), "none.vtx does not exist"),
        (pulse(activation_times="-1 ms"), "none of its nodes with a time"),
        (pulse(current="1 mV"), "uA/cm"),
        ({"boundaries.xmin": {"type": "potential", "potential": "1 mV"}}, "monodomain has no extracellular"),
        ({"output.exact.phi": "0 mV"}, "monodomain has no extracellular"),
        ({"output.exact.Vm": {"formula": "log(x - 0.5)", "unit": "mV"}}, "output.exact.Vm: must be finite"),
    ],
)
def test_mistakes(run, changes, said):
    with pytest.raises(hpcsim.InputError, match=said):
        run(inert_job(changes))


def paced_job(changes=None):
    settings = {
        "tissue": {"sigma_i": "2 mS/cm", "membrane": "hodgkin-huxley"},
        "mesh": {"shape": "slab", "size": cm(0.5), "spacing": "0.1 mm"},
        "stimuli": [{"box": [cm(0), cm(0.1)], "current": "80 A/F", "duration": "0.5 ms"}],
        "stimuli.1.times": ["0 ms", "14 ms", "35 ms"],
        "time": {"end": "50 ms", "step": "0.05 ms"},
        "probes": {"far": cm(0.4)},
        "output": {"fields": ["activation", "apd"], "beats": 4, "repolarisation_level": "-40 mV"},
        "output.probe_rate": "20 kHz",
        "output.every": "25 ms",
    }
    return inert_job(settings | (changes or {}))


def test_every_beat_has_its_maps_across_a_restart(run):
    first = run(paced_job({"time.end": "17 ms", "output.beats": 2}))
    result = run(paced_job(), first.directory, restart=True)
    maps, (times, Vm), node = result.beat_maps, result.probes.values(), 40
    falls = np.flatnonzero((Vm[:-1] > -40) & (Vm[1:] <= -40))
    ends = times[falls] + 0.05 * (Vm[falls] + 40) / (Vm[falls] - Vm[falls + 1])
    assert maps["activation"][:, node] == pytest.approx(result.activation["far"], abs=1e-5)
    assert maps["apd"][:, node] == pytest.approx(ends - result.activation["far"], abs=1e-4)
    assert len(ends) == 3
    assert np.array_equal(maps["apd"][-1], result.field("apd"))
    assert (result.directory / "beats.xdmf").read_text().count("<Time ") == 3
    fewer = run(paced_job({"output.beats": 2, "output.fields": ["Vm"]}))
    assert "some tissue had 3 beats" in fewer.summary["warnings"][-1]
    assert fewer.beat_maps["apd"] == pytest.approx(maps["apd"][:2])


@pytest.mark.parametrize("space", [{}, {"family": "dg", "degree": 2}])
def test_a_contact_electrode_reads_the_integral_over_the_sheet(run, space):
    """For V = x the mesh is exact, and the integral of dG/dx is that of G along the edges x = 0 and 1."""
    places = {"on a node": (0.1, 0.5), "between": (0.93, 0.47), "on the edge": (0.0, 0.25)}
    changes = {
        "mesh": {"shape": "slab", "size": cm(1, 1), "spacing": "1 mm", "cells": "triangles"},
        "space": space,
        "tissue.sigma_i": "2 mS/cm",
        "tissue.initial_Vm": {"formula": "x^2", "unit": "mV"} if space else {"formula": "x", "unit": "mV"},
        "ecg": {"electrodes": {name: cm(*at) for name, at in places.items()}, "diameter": "1 mm"},
        "time": {"end": "0.5 ms", "step": "0.5 ms"},
    }
    ecg = run(inert_job(changes)).ecg
    for name, (u, v) in places.items():

        def integrand(y, x, u=u, v=v):
            return (2 * x if space else 1) * (x - u) / max(np.hypot(x - u, y - v), 0.05) ** 3

        expected = 0.1 / (4 * np.pi) * dblquad(integrand, 0, 1, 0, 1, epsabs=1e-3)[0]
        assert ecg[name][0] == pytest.approx(expected, rel=0.01)


SPACES = [{}, {"degree": 2}, {"family": "dg", "degree": 2, "potential": "dg"}]


@pytest.mark.parametrize("space", SPACES)
def test_a_field_between_two_plates_polarises_a_cable_as_the_closed_form_says(run, space):
    """With a passive membrane, V = -E lambda sinh((x - L/2) / lambda) / cosh(L / 2 lambda) in the end."""
    changes = {
        "model": "bidomain",
        "mesh": {"shape": "slab", "size": cm(0.4), "spacing": "50 um"},
        "space": space,
        "tissue.sigma_i": "2 mS/cm",
        "tissue.sigma_e": "6 mS/cm",
        "tissue.initial_Vm": None,
        "tissue.Cm": "1 uF/cm^2",
        "tissue.membrane": {"name": "fitzhugh-nagumo", "parameters": {"k": 10, "a": 0.1, "epsilon": 0}},
        "boundaries.xmin": {"type": "potential", "potential": "0.01 mV", "start": "1 ms"},
        "boundaries.xmax": {"type": "ground"},
        "time": {"end": "10 ms", "step": "0.05 ms", "theta": 0.55},
        "electrodes": {"points": [cm(0), cm(0.2)], "rate": "2 kHz"},
        "output": {"fields": ["Vm"], "every": "10 ms"},
    }
    result = run(inert_job(changes))
    length, x = np.sqrt(1.5 / 500), result.points[:, 0]
    shape = length * np.sinh((x - 0.2) / length) / np.cosh(0.2 / length)
    # phi = -(2 V + I x) / 8 + constant, and V' = I / 6 at the ends, where no current enters the cells.
    slope = 0.01 / (6 / 8 * 0.4 + 2 / 8 * 2 * shape.max())
    change = result.field("Vm") - result.field("Vm", 0)
    assert change == pytest.approx(slope * shape, abs=0.01 * slope * length)
    assert result.emg[[1, -1]] == pytest.approx(np.array([[0, 0], [0.01, 0.005]]), abs=2e-6)


def formula(text):
    return {"formula": text, "unit": "mV"}


def harmonic_job(space, spacing):
    """phi = exp(x + t) cos(y) is harmonic, and with hardly any sigma_i it is the solution."""
    exact = formula("exp(x + t) * cos(y)")
    return inert_job(
        {
            "model": "bidomain",
            "mesh": {"shape": "slab", "size": cm(1, 1), "spacing": f"{spacing} cm", "cells": "triangles"},
            "space": space,
            "tissue.sigma_e": "3 mS/cm",
            "boundaries": {
                side: {"type": "potential", "potential": exact} for side in ("xmin", "xmax", "ymax")
            },
            "time": {"end": "0.5 ms", "step": "0.25 ms"},
            "output": {"fields": [], "every": "1 ms", "exact": {"phi": exact}},
        }
    )


@pytest.mark.parametrize("space", [*SPACES, {"family": "dg", "degree": 1, "potential": "dg", "form": "nipg"}])
def test_errors_fall_at_the_elements_orders_with_a_potential_by_formula(run, space):
    coarse, fine = (run(harmonic_job(space, spacing)).errors for spacing in (0.25, 0.125))
    degree = space.get("degree", 1)
    orders = [np.log2(coarse[name][-1] / fine[name][-1]) for name in ("phi_L2", "phi_H1", "phi_DG")]
    assert orders == pytest.approx([degree + 1, degree, degree], abs=0.2)
    assert fine["time_ms"].tolist() == [0.5]


def test_the_norms_of_a_known_error(run):
    """e = x^2 on [0, 1] cm, and then a step of 3 mV between cells of 1 mm and degree 2."""
    errors = run(inert_job({"output.exact.Vm": formula("x^2")})).errors
    assert errors["time_ms"].tolist() == [1, 2, 3]
    found = [errors[f"Vm_{norm}"][-1] for norm in ("L2", "H1", "DG")]
    assert found == pytest.approx(np.sqrt([1 / 5, 1 / 5 + 4 / 3, 4 / 3]), rel=1e-6)
    step = pulse(box=[cm(0), cm(0.5)], duration="0.3 ms")
    errors = run(inert_job({"space": {"family": "dg", "degree": 2}, "output.exact.Vm": "0 mV"} | step)).errors
    assert errors["Vm_DG"][-1] == pytest.approx(np.sqrt(4 / 0.1 * 9), rel=1e-4)


def test_a_table_with_coordinates_is_no_list_of_nodes(run, tmp_path):
    (tmp_path / "a.csv").write_text("id,x,y\n3,3,0\n8,8,0\n")
    with pytest.raises(hpcsim.InputError, match="has 3 columns"):
        run(inert_job(pulse(nodes={"file": "a.csv"})))

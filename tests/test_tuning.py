"""Conductivities from conduction velocities, against the waves of separate runs and a closed form."""

import numpy as np
import pytest
from helpers import changed, cm, small_job, write_job

import hpcsim
from hpcsim.cli.check import check
from hpcsim.job.loading import settings_of
from hpcsim.models.tissue.tuning.strip import Strip
from hpcsim.support import cache
from hpcsim.verification.heart_cells import bar_job, velocity_between_probes

# Without recovery, the front has the velocity (1 - 2 a) sqrt(k D / 2).
NAGUMO = {"name": "fitzhugh-nagumo", "parameters": {"k": 4, "a": 0.1, "epsilon": 0}}


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_directory", lambda: tmp_path)


def nagumo_job(axis, changes=None):
    return changed(bar_job(0.02, axis), {"tissue.membrane": NAGUMO, "time.step": "0.1 ms"} | (changes or {}))


def test_a_fine_mesh_gets_the_conductivities_of_the_closed_form(tmp_path, capsys, monkeypatch):
    changes = {"mesh.size": cm(0.02, 0.02), "mesh.spacing": "10 um", "mesh.cells": None, "probes": None}
    changes |= {"tissue.sigma_i": "1 mS/cm", "tissue.sigma_e": {"along": "3 mS/cm", "across": "1 mS/cm"}}
    job = nagumo_job(0, changes | {"time.step": "0.025 ms", "stimuli": None})
    check(write_job(tmp_path / "job.toml", job))
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("tuned in")]
    for words, velocity, ratio in zip(lines, (0.06, 0.025), (3, 1), strict=True):
        in_series = 1400 * (velocity / 0.8) ** 2 / 2
        assert float(words[6]) == pytest.approx(in_series * (1 + ratio) / ratio, rel=0.02)
        assert float(words[10]) == pytest.approx(ratio * float(words[6]), rel=1e-5)
    monkeypatch.setattr(Strip, "velocity", None)  # the cache has them now
    result = hpcsim.run_job(
        hpcsim.build_job(changed(job, {"time.end": "0.1 ms"})), tmp_path / "run", quiet=True
    )
    (facts,) = result.summary["tuned_conductivities"]
    assert facts["directions"]["along"]["sigma_i_mS_per_cm"] == float(lines[0][6])
    assert not [warning for warning in result.summary["warnings"] if "velocity" in warning]


@pytest.mark.parametrize(
    "changes",
    [
        {"space.mass": "lumped", "time.scheme": "godunov"},
        {"model": "bidomain", "coupling": "one-way"},
        pytest.param({"model": "bidomain"}, marks=pytest.mark.long),
        pytest.param({"time.scheme": "semi-implicit", "mesh.cells": "prisms"}, marks=pytest.mark.long),
        pytest.param({"space": {"family": "dg"}, "mesh.cells": "tetrahedra"}, marks=pytest.mark.long),
    ],
)
def test_a_run_has_the_velocity(bench, changes):
    assert velocity_between_probes(bench.run(nagumo_job(1, changes))) == pytest.approx(0.25, rel=0.02)


@pytest.mark.long
def test_regions_and_sheets_have_their_own_velocities(bench):
    """The wave runs along z, normal to the sheets, into a layer with another cell and Am."""
    velocity = {"along": "0.6 m/s", "sheet": "0.4 m/s", "normal": {"muscle": "0.3 m/s", "top": "0.2 m/s"}}
    changes = {"tissue.conduction_velocity": velocity, "tissue.sheets": [0, 1, 0], "time.end": "40 ms"}
    changes |= {"tissue.Am": {"muscle": "1400 /cm", "top": "1000 /cm"}, "mesh.size": cm(0.02, 0.02, 0.5)}
    changes |= {"tissue.membrane.parameters.k": {"muscle": 4, "top": 3}, "stimuli.1.box.2": cm(1, 1, 0.1)}
    changes |= {"mesh.layers": [{"name": "top", "thickness": "5 mm"}], "tissue.regions": ["muscle", "top"]}
    changes["probes"] = {name: cm(0, 0, z) for name, z in zip("abcd", (0.3, 0.4, 0.7, 0.8), strict=True)}
    job = nagumo_job(0, changes)
    times = bench.run(settings_of(hpcsim.build_job(job))).activation
    assert 1 / np.diff([times[name][0] for name in "abcd"])[::2] == pytest.approx([0.3, 0.2], rel=0.02)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        pytest.param(
            {"tissue.conduction_velocity": "0.02 m/s", "space.mass": "lumped", "mesh.spacing": "1 mm"},
            r"conduction_velocity.along: cells of 1 mm with steps of 0.1 ms carry no wave of 0.02 m/s",
            marks=pytest.mark.long,
        ),
        ({"tissue.membrane.parameters.a": 0.7}, "fitzhugh-nagumo carries no wave"),
        ({"tissue.conduction_velocity": "0.6 mS/cm"}, "expected a velocity"),
        ({"tissue.conduction_velocity": {"formula": "x", "unit": "m/s"}}, "each velocity is a constant"),
        ({"tissue.conduction_velocity": {"top": "1 m/s"}}, "the mesh has no region 'top'"),
        (
            {"tissue.conduction_velocity": dict.fromkeys(["along", "sheet", "normal"], "1 m/s")},
            "tissue.sheets",
        ),
        ({"tissue.sigma_i": {"along": "1 mS/cm", "across": 0}}, "has to be constant and positive"),
    ],
)
def test_a_velocity_that_cannot_be_met_is_refused(bench, changes, said):
    with pytest.raises(hpcsim.InputError, match=said):
        bench.run(nagumo_job(0, changes))


def test_a_muscle_is_sent_to_its_pool():
    with pytest.raises(hpcsim.InputError, match=r"a muscle has pool\.conduction_velocity"):
        hpcsim.build_job(small_job({"tissue.conduction_velocity": "4 m/s"}))


def test_fibres_askew_to_the_cells_are_tuned_on_a_sheared_strip(bench):
    """A strip of squares would leave this wave over 10% too fast."""
    front = "where(0.94 * (y - 0.4) - 0.342 * (x - 0.5) < -0.2, 0, -85)"
    changes = {"mesh": {"shape": "slab", "size": cm(1, 0.8), "spacing": "0.25 mm"}, "stimuli": None}
    changes |= {"tissue.fibres": [0.94, 0.342], "tissue.initial_Vm": {"formula": front, "unit": "mV"}}
    changes |= {"probes": {"near": cm(0.5, 0.375), "far": cm(0.45, 0.5125)}, "time.end": "15 ms"}
    result = bench.run(nagumo_job(1, changes))
    assert velocity_between_probes(result) == pytest.approx(0.25, rel=0.05)
    assert "lie askew to the fibres" in result.summary["warnings"][0]

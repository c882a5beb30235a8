"""Pacing of single cells and of a tissue's cells, against scipy's integrator."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import cm, sheet_job
from mpi4py import MPI
from scipy.integrate import solve_ivp

import hpcsim
from hpcsim.cli.cell import cell
from hpcsim.membrane import pacing
from hpcsim.membrane.catalogue import load_cell_model
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.readers.myokit_setup import import_myokit
from hpcsim.models.tissue.compartments import prepacing
from hpcsim.support import cache
from hpcsim.verification import heart_cells

LONG = pytest.mark.long
PACING = {"beats": 3, "period": "40 ms", "stimulus": "80 A/F"}


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    (folder := tmp_path / "cache").mkdir()
    monkeypatch.setattr(cache, "cache_directory", lambda: folder)
    return folder


def paced_job(changes=None):
    fixed = {
        "space": None,
        "tissue.membrane.prepace": PACING,
        "output.fields": ["Vm", "w"],
        "time.end": "0.2 ms",
    }
    return sheet_job(fixed | (changes or {}))


def by_scipy(stimuli, end, k=4.0, epsilon=0.1):
    """The dense solution of the last stretch, for u and w of the cells of `sheet_job`."""
    k, epsilon = np.broadcast_arrays(np.atleast_1d(k), epsilon)

    def rates(_time, state, current):
        u, w = state.reshape(2, -1)
        return np.concatenate([current - k * u * (u - 0.1) * (u - 1) - w, epsilon * (u - 0.5 * w)])

    state, corners = np.zeros(2 * len(k)), [0, *(time + lag for time in stimuli for lag in (0, 0.5)), end]
    for number, span in enumerate(pairwise(corners)):
        found = solve_ivp(
            rates, span, state, args=(0.8 * (number % 2),), rtol=1e-9, atol=1e-12, dense_output=True
        )
        state = found.y[:, -1]
    return found.sol


def assert_paced(result, **parameters):
    u, w = by_scipy([1, 41, 81], 120, **parameters)(120).reshape(2, -1)
    assert result.field("Vm", 0) == pytest.approx(
        np.broadcast_to(100 * u - 85, len(result.points)), rel=0.002
    )
    assert result.field("w", 0) == pytest.approx(np.broadcast_to(w, len(result.points)), abs=1e-4)


def test_each_region_is_paced_with_its_own_parameters(bench):
    changes = {"mesh.layers": [{"name": "top", "thickness": "2 mm"}], "tissue.regions": ["muscle", "top"]}
    result = bench.run(
        paced_job(changes | {"tissue.membrane.parameters.epsilon": {"muscle": 0.1, "top": 0.12}})
    )
    assert_paced(result, epsilon=np.where(result.points[:, 1] > 0.499, 0.12, 0.1))
    assert [(own["regions"], own["cells"]) for own in result.summary["prepacing"]] == [
        (["muscle"], 1),
        (["top"], 1),
    ]


@pytest.mark.parametrize(
    "k", ["4", pytest.param("4 + y / 20", marks=LONG), pytest.param("4 + (x + y > 0.7)", marks=LONG)]
)
def test_cells_in_a_gradient_are_interpolated(bench, k):
    changes = {
        "tissue.membrane.parameters.epsilon": {"formula": "0.1 + x * (1 + y) / 50"},
        "mesh.spacing": "0.2 mm",
    }
    result = bench.run(paced_job(changes | {"tissue.membrane.parameters.k": {"formula": k}}))
    x, y, _ = result.points.T
    assert_paced(result, epsilon=0.1 + x * (1 + y) / 50, k=eval(k))
    assert 1 < result.summary["prepacing"][0]["cells"] < len(x) / 2


def test_the_grid_is_refined_where_the_state_jumps():
    """Between these values of epsilon, the cell begins to miss a beat."""
    model, values = load_cell_model("fitzhugh-nagumo", ("epsilon",)), np.linspace(0.1, 0.11, 500)[None]
    cells, beats = (
        Membrane(model, "midpoint", 1.0, {"k": 4, "a": 0.1, "gamma": 0.5}),
        pacing.Pacing(3, 25.0, 80.0),
    )
    found, each = (
        prepacing.prepace_varying(MPI.COMM_SELF, "", cells, values, beats),
        pacing.pace(cells.of_cells(values), beats),
    )
    assert np.abs(np.diff(each.states[0])).max() > 5
    assert found.sets < 100
    assert (np.abs(found.paced.states[0] - each.states[0]) > 0.2).sum() <= 1  # the one at the jump


def test_too_many_different_cells_are_refused(bench, monkeypatch):
    monkeypatch.setattr(prepacing, "MOST_CELLS", 40)
    changes = {
        f"tissue.membrane.parameters.{name}": {"formula": f"2 + {x}"}
        for name, x in (("k", "x"), ("gamma", "y"))
    }
    with pytest.raises(hpcsim.InputError, match=r"tissue\.membrane\.prepace: the parameters vary so freely"):
        bench.run(paced_job(changes))


@LONG
def test_the_cache_is_used_and_mended_and_a_restart_needs_none(run, tmp_path, own_cache, monkeypatch):
    paced, pace = [], pacing.pace
    monkeypatch.setattr(pacing, "pace", lambda *given: paced.append(1) or pace(*given))
    whole = run(paced_job({"time.end": "2 ms"}))
    run(paced_job({"time.end": "1 ms"}), tmp_path / "parts")
    assert len(paced) == 1
    (file,) = own_cache.glob("paced-cells-*")
    file.write_text(file.read_text().replace("[[[-", "[[[-1"))
    continued = run(paced_job({"time.end": "2 ms"}), tmp_path / "parts", restart=True)
    assert (len(paced), continued.summary["resumed_from_step"]) == (2, 10)
    assert np.array_equal(continued.field("w"), whole.field("w"))
    run(paced_job({"tissue.Cm": "0.9 uF/cm^2"}))
    assert len(paced) == 3
    with pytest.raises(hpcsim.InputError, match=r"prepace\.beats was 3 and is now 4"):
        run(
            paced_job({"time.end": "3 ms", "tissue.membrane.prepace.beats": 4}),
            tmp_path / "parts",
            restart=True,
        )


def test_cells_that_do_not_follow_are_warned_of(bench):
    warnings = " ".join(bench.run(paced_job({"tissue.membrane.prepace.period": "4 ms"})).summary["warnings"])
    assert "2 of the 3 stimuli started no action potential" in warnings
    assert "have not repolarised" in warnings


@pytest.mark.parametrize(
    ("prepace", "said"),
    [
        (100, "expected a table"),
        ({"beats": 100}, "'period' is missing"),
        ({"beats": 1.5, "period": "1 s"}, "beats: expected a positive whole number"),
        ({"beats": 100, "period": 1000}, "period: 1000 needs a unit"),
        ({"beats": 100, "period": "1 ms"}, "leaves no room for its stimulus"),
        ({"beats": 10**9, "period": "1 s"}, "are too many"),
    ],
)
def test_a_bad_prepace_is_refused(prepace, said):
    with pytest.raises(hpcsim.InputError, match=f"tissue.membrane: prepace: .*{said}"):
        hpcsim.build_job(paced_job({"tissue.membrane.prepace": prepace}))


def test_the_command_gives_the_last_beat_and_its_restitution(tmp_path):
    changes = ["parameters={ k = 4, a = 0.1, epsilon = 0.1, gamma = 0.5 }"]
    options = {"beats": 3, "period": "40 ms", "stimulus": "80 A/F", "restitution": tmp_path / "curve.csv"}
    cell("fitzhugh-nagumo", tmp_path / "beat.csv", changes=changes, **options)
    times, V, _ = np.loadtxt(tmp_path / "beat.csv", delimiter=",", skiprows=1).T
    assert times[-1] == 40
    assert V[times > 2] == pytest.approx(
        100 * by_scipy([1, 41, 81], 120)(80 + times[times > 2])[0] - 85, abs=0.3
    )
    curve = np.genfromtxt(tmp_path / "curve.csv", delimiter=",", names=True)
    assert len(curve) > 3
    for row in curve[[1, -1]]:
        start, after = 81 + row["interval_ms"], np.arange(0.5, 30, 0.001)
        u = by_scipy([1, 41, 81, start], start + 30)(start + after)[0]
        level = 0.1 * u.max() + 0.9 * (V[0] + 85) / 100
        assert row["APD90_ms"] == pytest.approx(
            after[(after > after[u.argmax()]) & (u < level)][0], rel=0.005
        )
    assert np.ptp(curve["APD90_ms"]) > 0.3
    assert (tmp_path / "curve.png").exists()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"beats": 3}, "go together"),
        ({"beats": 0, "period": "1 s"}, "at least 1 beat"),
        ({"restitution": "b.csv"}, "--restitution: it needs --beats"),
        ({"beats": 2, "period": "1 s", "restitution": "a.txt"}, "another name than --out"),
        ({"beats": 2, "period": "20 ms", "stimulus": "1 A/F", "restitution": "b.csv"}, "did not fire"),
    ],
)
def test_the_command_refuses_bad_options(tmp_path, options, said):
    files = {"restitution": tmp_path / options["restitution"]} if "restitution" in options else {}
    with pytest.raises(hpcsim.InputError, match=said):
        cell("hodgkin-huxley", tmp_path / "a.csv", **options | files)


@LONG
@LONG
def test_a_files_model_is_paced_as_lsoda_says(bench, data_file):
    path = data_file("cellml/luo_rudy_1991.cellml")
    model = import_myokit().formats.importer("cellml").model(str(path))
    model.get("membrane.I_stim").set_rhs(0)
    gates = [state.name() for state in model.states() if state.name() != "V"]
    membrane = {"file": str(path), "prepace": {"beats": 10, "period": "500 ms"}}
    changes = {"tissue.membrane": membrane, "output.fields": ["Vm", *gates], "mesh.spacing": cm(0.5, 0.5)}
    result = bench.run(paced_job(changes))
    stimulus = result.summary["prepacing"][0]["stimulus_A_per_F"]
    for name, value in heart_cells.paced_by_scipy(model, "membrane.V", 10, 500, stimulus).items():
        assert result.field("Vm" if name == "V" else name, 0) == pytest.approx(value, rel=0.005)


def test_a_stimulus_on_the_last_plateau_is_a_missed_beat():
    cell = Membrane(load_cell_model("ten-tusscher-2006-mid"), "midpoint", 1.0, {})  # its APD is 400 ms
    paced = pacing.pace(cell, pacing.Pacing(9, 300.0))
    assert paced.missed[0] == 4
    stimulus = pacing.pacing_stimulus(cell, pacing.Pacing(9, 300.0))
    assert not pacing.next_beat(cell, paced.states, 2700.0, stimulus, np.linspace(0, 10, 101)).has_fired

"""Generated kernels against the published equations, integrated by scipy."""

import numpy as np
import pytest
from helpers import fitted_order
from numba import njit
from scipy.integrate import solve_ivp
from scipy.special import exprel

from hpcsim.membrane.catalogue import load_cell_model
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.kernels import exp, log
from hpcsim.membrane.readers.myokit_setup import import_myokit


def hodgkin_huxley_rates(V):
    u = V + 75
    alpha = np.array([1 / exprel((25 - u) / 10), 0.07 * np.exp(-u / 20), 0.1 / exprel((10 - u) / 10)])
    return alpha, np.array([4 * np.exp(-u / 18), 1 / (np.exp((30 - u) / 10) + 1), 0.125 * np.exp(-u / 80)])


def hodgkin_huxley(_time, state, current, Cm):
    V, m, h, n = state
    alpha, beta = hodgkin_huxley_rates(V)
    ionic = 120 * m**3 * h * (V - 40) + 36 * n**4 * (V + 87) + 0.3 * (V + 64.387)
    return [(current - ionic) / Cm, *(alpha * (1 - state[1:]) - beta * state[1:])]


def fitzhugh_nagumo(_time, state, current, Cm):
    u, w = (state[0] + 85) / 100, state[1]
    return [(current - 100 * (19.5 * u * (u - 0.013) * (u - 1) + w)) / Cm, 1.2 * (u - 0.1 * w)]


def stepped(cell, V, current, dt, steps):
    V = np.array(V, dtype=float)
    gates = np.ascontiguousarray(np.tile(cell.resting_gates[:, None], len(V)))
    cell.advance(V, gates, 0, np.ones(len(V)), current, dt * steps, steps)
    return np.vstack([V, gates])


@pytest.mark.parametrize(
    ("name", "equations"), [("hodgkin-huxley", hodgkin_huxley), ("fitzhugh-nagumo", fitzhugh_nagumo)]
)
@pytest.mark.parametrize(("scheme", "order"), [("midpoint", 2), ("rush-larsen", 1), ("euler", 1)])
def test_order_of_each_scheme(name, equations, scheme, order):
    cell = Membrane(load_cell_model(name), scheme, 0.58, {})
    start = [cell.rest, *cell.resting_gates]
    exact = solve_ivp(equations, (0, 2), start, args=(30, 0.58), rtol=1e-12, atol=1e-12).y[:, -1]
    counts = np.array([400, 800, 1600])
    errors = [
        np.linalg.norm(stepped(cell, [cell.rest], 30, 2 / count, count)[:, 0] - exact) for count in counts
    ]
    assert fitted_order(2 / counts, errors) == pytest.approx(order, abs=0.1)


def test_gates_start_at_their_steady_values():
    cell = Membrane(load_cell_model("hodgkin-huxley"), "midpoint", 1.0, {})
    alpha, beta = hodgkin_huxley_rates(-75.0)
    assert (cell.rest, cell.threshold) == (-75, 0)
    assert cell.resting_gates == pytest.approx(alpha / (alpha + beta), rel=1e-12)


def test_removable_singularities_give_the_limit():
    cell = Membrane(load_cell_model("hodgkin-huxley"), "euler", 1.0, {})
    V = np.add.outer([-50.0, -65.0], [0, 1e-14, -1e-12, 1e-9, -1e-6, 1e-4, -1e-4]).ravel()
    rates = (stepped(cell, V, 0, 1e-3, 1)[1:] - cell.resting_gates[:, None]) / 1e-3
    expected = np.array([hodgkin_huxley(0, np.array([v, *cell.resting_gates]), 0, 1)[1:] for v in V]).T
    assert rates == pytest.approx(expected, rel=1e-4)


def action_potential(cell, dt=0.02):
    """The states every millisecond, after 52 A/F for the first."""
    V, gates = np.array([cell.rest]), cell.resting_gates[:, None].copy()
    rows = []
    for time in range(450):
        cell.advance(V, gates, 0, np.ones(1), 52.0 * (time == 0), 1.0, round(1 / dt))
        rows.append([*V, *gates[:, 0]])
    return np.array(rows)


def test_ten_tusscher_has_the_rates_of_its_cellml_file(data_file):
    """At the states that an action potential passes through."""
    importer = import_myokit().formats.importer("cellml")
    theirs = importer.model(str(data_file("cellml/TenTusscher2006Epi.cellml")))
    ours = Membrane(load_cell_model("ten-tusscher-2006"), "euler", 1.0, {})
    names = ["V", *ours.model.gates]
    order = [names.index(state.name()) for state in theirs.states()]
    assert np.array([ours.rest, *ours.resting_gates])[order] == pytest.approx(theirs.initial_values(True))
    passed = action_potential(Membrane(ours.model, "midpoint", 1.0, {}))
    for state in passed[[0, 1, 2, 5, 20, *range(50, 450, 25)]]:
        V, gates = state[:1].copy(), state[1:, None].copy()
        ours.advance(V, gates, 0, np.zeros(1), 0.0, 1.0)
        rates = np.append(V, gates) - state
        expected = theirs.evaluate_derivatives(list(state[order]))
        assert rates[order] == pytest.approx(expected, rel=1e-7, abs=1e-12)


def test_ten_tusschers_layers_differ_as_published():
    """The midwall's action potential is much the longest, and the endocardium's has no notch."""
    V = {
        layer: action_potential(Membrane(load_cell_model(f"ten-tusscher-2006-{layer}"), "midpoint", 1.0, {}))[
            :, 0
        ]
        for layer in ("epi", "mid", "endo")
    }
    durations = {layer: (trace > -73).sum() for layer, trace in V.items()}
    assert durations["epi"] == pytest.approx(300, abs=15)
    assert durations["endo"] == pytest.approx(durations["epi"], abs=15)
    assert durations["mid"] > durations["epi"] + 70
    domes = {layer: trace[30:100].max() - trace[5:30].min() for layer, trace in V.items()}
    assert domes["epi"] > 5 > domes["endo"]


def test_the_kernels_logarithm():
    compiled, x = njit(lambda x: log(x)), [*np.geomspace(1e-320, 1e308, 997), 1.7e308, np.inf]
    assert [compiled(value) for value in x] == pytest.approx(np.log(x), abs=1e-13, rel=1e-15)
    assert np.isnan([compiled(value) for value in (-1.0, np.nan)]).all()
    assert compiled(0.0) == -np.inf


def test_the_kernels_exponential():
    compiled, x = njit(lambda x: exp(x)), np.linspace(-708, 709, 9973)
    assert [compiled(value) for value in x] == pytest.approx(np.exp(x), rel=2e-13, abs=0)
    assert np.isnan(compiled(np.nan))
    assert [compiled(value) for value in (-np.inf, -800.0, 800.0, np.inf)] == [0, 0, np.inf, np.inf]

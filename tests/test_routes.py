"""Every route through the solvers gives what the released version gave."""

import numpy as np
import pytest
from helpers import ROOT
from routes import ROUTES, arrays_of

# Skipping rest is a shortcut with an error of its own, and this route did not take it then.
TOLERANCES = {"muscle: one-way, stimulus": 1e-4}


@pytest.fixture(scope="module")
def released():
    return dict(np.load(ROOT / "tests/stored/format-1-routes.npz"))


@pytest.mark.parametrize("route", ROUTES)
def test_a_route_gives_the_released_result(run, released, route):
    found = {f"{route}/{name}": values for name, values in arrays_of(run(ROUTES[route])).items()}
    assert found.keys() == {key for key in released if key.startswith(f"{route}/")}
    for key, values in found.items():
        error, size = np.linalg.norm(values - released[key]), np.linalg.norm(released[key])
        assert error <= TOLERANCES.get(route, 1e-6) * size, key

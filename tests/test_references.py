"""The series solutions for cables, against closed forms and against references that were computed apart."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import iv, ivp

from hpcsim.job.loading import build_job
from hpcsim.verification.findings import difference
from hpcsim.verification.limbs.cases import CYLINDER, PENNATE
from hpcsim.verification.limbs.cylinder import Cylinder, Shell
from hpcsim.verification.limbs.files import write_image, write_surfaces
from hpcsim.verification.limbs.pennate import PennateSlab
from hpcsim.verification.limbs.units import SAMPLE, Unit


def stored(data_file, name):
    return np.loadtxt(data_file(f"../reference/{name}.csv"), delimiter=",", skiprows=1)[:, 1:]


def test_the_cable_conducts_at_the_plane_waves_velocity():
    sigma = 8.93 * 6.7 / (8.93 + 6.7)
    places, currents = Unit((0, 0), 1, at=0, sigma_i=sigma).currents(2.4, 6)
    slopes = currents.cumsum(axis=1)[[30, 55]]
    fronts = np.average(np.tile(places, (2, 1)), axis=1, weights=slopes.clip(None, 0) ** 4)
    assert 10 * np.diff(fronts)[0] / (25 * SAMPLE) == pytest.approx(2.6178, rel=1e-3)


def test_a_unit_on_the_axis_of_a_uniform_cylinder_gives_bessels_solution():
    unit, x = Unit((0, 0), 0.3, at=0.4), np.array([0.5, 1.2, 2.5])
    cylinder = Cylinder(3, [Shell("muscle", 1, 4, 1)], [unit], [(place, 40) for place in x], 2)
    places, currents = unit.currents(3, 2)
    k = np.arange(1, 40) * np.pi / 3
    q = 2 * k
    gains = 4 * np.pi * unit.peak * iv(2, q * unit.radius) / q**2 / (2 * np.pi * q * ivp(0, q))
    expected = currents @ np.cos(np.outer(places, k)) * gains @ np.cos(np.outer(k, x)) * 2 / 3
    assert difference(cylinder.emg(), expected - expected.mean(axis=1, keepdims=True)) < 1e-3


def test_a_layer_of_the_slab_may_be_split():
    whole = replace(PENNATE, end=1)
    split = replace(whole, layers=[("fat", 0.3, 0.5), ("skin", 0.1, 0.5)])
    assert difference(split.emg(), whole.emg()) < 1e-6


@pytest.mark.long
def test_the_pennate_slab_against_its_stored_reference(data_file):
    electrodes = [(x, y) for y in (1.4, 2.2) for x in 3.2 + 0.8 * np.arange(7)]
    slab = PennateSlab(
        (10, 3, 1), 15, 3, [("fat", 0.3, 0.4)], [Unit((5, 1.35), 0.4, at=0.45)], electrodes, 24
    )
    assert difference(slab.emg(), stored(data_file, "pennate")) < 0.001


@pytest.mark.long
def test_the_cylinder_against_its_stored_reference(data_file):
    shells = [("bone", 0.8, 0.2, 0.2), ("muscle", 2.6, 5, 1), ("fat", 2.9, 0.5, 0.5), ("skin", 3, 10, 10)]
    units = [
        Unit((0, 2.15), 0.35),
        Unit((0.6498, 1.7854), 0.5, at=0.45, fires_at=2, Am=400),
        Unit((-0.3882, 1.4489), 0.6, peak=0.002, at=0.55, fires_at=4, Am=360),
    ]
    electrodes = [(x, angle) for angle in (-16, 0, 16, 45) for x in (2.4, 4.2, 6, 7.2, 8.4, 9.6)]
    cylinder = Cylinder(12, [Shell(*shell) for shell in shells], units, electrodes, 24)
    assert difference(cylinder.emg(), stored(data_file, "limb")) < 0.001


def test_the_cases_jobs_are_valid(tmp_path):
    for write in (write_surfaces, write_image):
        job = build_job(CYLINDER.job(write(CYLINDER, tmp_path)))
        assert sorted(job.mesh.region_names) == ["bone", "fat", "muscle", "skin"]
    assert build_job(PENNATE.job(0.2)).has_cables

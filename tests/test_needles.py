"""Needles: their contacts and cannulas, and the near fields of single fibres."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from helpers import cable_job, changed, cm, difference, small_job
from mpi4py import MPI

import hpcsim
from hpcsim.models.catalogue import mesh_for, plan_for
from hpcsim.support.errors import InputError
from hpcsim.verification.limbs.single_fibre import SLAB, errors
from hpcsim.verification.meshes import jittered

SHORT = replace(SLAB, size=(1.2, 1.0, 0.2), station=0.83, end=2.5)
SHAFT = {"tip": cm(1.2, 0.4, 0.2), "towards": cm(1.2, 0.4, 0.5)}
NEEDLES = {
    "core": SHAFT | {"type": "concentric", "facing": [1, 0, 0]},
    "port": SHAFT | {"type": "single-fibre", "facing": [0, 2, 1]},
    "disc": SHAFT | {"diameter": "1 mm"},
}


def plan_of(settings):
    job = hpcsim.build_job(settings)
    return plan_for(job, mesh_for(MPI.COMM_SELF, job))


def test_a_needles_channels_are_means_over_its_surfaces():
    """The cannula runs from z = 0.2 to the skin at 0.8.

    An ellipse's variance is a quarter of its half axis squared.
    """
    plan = plan_of(small_job({"electrodes": {"needles": NEEDLES}, "mesh.spacing": "2 mm", "space.degree": 2}))
    anatomy = plan.anatomy
    x, y, z = (anatomy.spaces.outer.interpolated(anatomy.mesh.points) - [1.2, 0.4, 0.2]).T
    read = anatomy.electrodes.read
    assert read(1 + 0 * x) == pytest.approx([0, 0, 1], abs=1e-12)
    assert read(z) == pytest.approx([-0.3, 0, 0], abs=1e-9)
    assert read(y) == pytest.approx([0, 0.0225, 0], abs=1e-9)
    assert read(x**2 + y**2) == pytest.approx([0.0075**2 / 2, 0.0225**2, 0.05**2 / 2], rel=0.01)
    assert sum("space.cables = 'fibres'" in warning for warning in plan.warnings()) == 1


@pytest.mark.parametrize("lead_fields", [True, False])
def test_a_core_less_its_cannula_takes_no_gauge_and_no_reference(run, lead_fields):
    """Points at the port and along the cannula give the same, whatever they are read against."""
    points = [cm(1.22, 0.4225, 0.5), *(cm(1.22, 0.4, z) for z in np.arange(0.22, 0.8, 0.04))]
    port = NEEDLES["port"] | {"tip": cm(1.22, 0.4, 0.2), "towards": cm(1.22, 0.4, 0.5)}
    electrodes = {"points": points, "needles": {"port": port}, "reference": "average"}
    changes = {"electrodes": electrodes, "solver.lead_fields": lead_fields, "coupling": "one-way"}
    emg = run(small_job(changes | {"time.end": "1 ms", "output.fields": []})).emg
    assert np.abs(emg[:, :-1].sum(axis=1)).max() < 1e-5 * np.abs(emg).max()
    assert difference(emg[:, -1], emg[:, 0] - emg[:, 1:-1].mean(axis=1)) < 1e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"towards": None}, "needs 'towards'"),
        ({"contacts": 2}, "one channel"),
        ({"diameter": "1 mm"}, "takes no 'diameter'"),
        ({"facing": [0, 0, -3]}, "away from the shaft"),
        ({"tip": cm(1, 0.4, 0.8), "towards": cm(1, 0.4, 2)}, "cannula lies outside the body"),
    ],
)
def test_a_wrong_needle_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        plan_of(small_job({"electrodes.needles.a": changed(NEEDLES["core"], changes)}))


def test_a_difference_is_refused_as_the_reference():
    with pytest.raises(InputError, match="core less its cannula"):
        hpcsim.build_job(small_job({"electrodes": {"needles": NEEDLES, "reference": "e2"}}))


def test_the_near_field_holds_in_distorted_tetrahedra(bench):
    mesh = bench.stored(jittered(bench.comm, SHORT.size, 0.1, "tetrahedra"))
    found = errors(bench.run(SHORT.job(degree=2) | {"mesh": mesh}).emg, SHORT.emg(images=6))
    assert max(found) < 0.03


@pytest.mark.long
def test_a_contact_under_fat_sees_the_images_of_two_layers(bench):
    """The fat has the muscle's anisotropy, as images need. Without it the last contact would be 14% off."""
    slab = replace(SHORT, size=(1.2, 1.0, 0.3), fibre=(0.3, 0.2))
    fat = {"sigma": {"along": "1.6 mS/cm", "across": "0.4 mS/cm"}, "direction": [1, 0, 0]}
    layers = [{"name": "fat", "thickness": "8 mm"}]
    found = bench.run(changed(slab.job(0.15, 2), {"mesh.layers": layers, "body.fat": fat})).emg
    expected = slab.emg(top=0.6 / 1.4, images=4)
    assert max(errors(found, expected)) < 0.03
    assert errors(found, slab.emg(top=0.0, images=4))[-1] > 0.06


@pytest.mark.long
def test_a_concentric_needle_reads_the_images_mean_over_its_core_less_its_cannula(bench):
    """The reference has points on the ellipse, and on the cannula's wall.

    The fibre passes 0.4 mm from the axis.
    """
    slab, tip = replace(SHORT, size=(1.2, 0.6, 0.4), fibre=(0.3, 0.1)), np.array([0.83, 0.34, 0.08])
    needle = {"type": "concentric", "tip": cm(*tip), "towards": cm(0.83, 0.34, 1), "facing": [0, -1, 0]}
    found = bench.run(changed(slab.job(), {"electrodes.needles.a": needle})).emg[:, -1]
    turns = np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)
    disc = 0.0075 * np.outer(np.sqrt(0.5 + np.array([-1, 1]) / np.sqrt(12)), turns).ravel()
    core = np.column_stack([disc.imag, -disc.real, disc.real / np.tan(np.radians(15))])
    wall = [(0.0225 * t.real, 0.0225 * t.imag, z) for z in np.arange(0.01, 0.32, 0.02) for t in turns]
    potentials = slab.potentials(tip + np.vstack([core, wall]), images=2)
    assert difference(found, potentials[:, :16].mean(axis=1) - potentials[:, 16:].mean(axis=1)) < 0.04


@pytest.mark.long
def test_two_way_coupling_and_a_run_without_lead_fields_see_the_same_fibre(bench):
    job, expected = SHORT.job(0.2, 2), SHORT.emg(images=6)
    for changes in (
        {"coupling": "two-way"},
        {"solver.lead_fields": False},
        {"coupling": "two-way", "solver.lead_fields": False},
    ):
        found = errors(bench.run(changed(job, changes)).emg, expected)
        assert max(found) < 0.03


def test_a_single_fibre_needle_hears_only_the_nearest_fibres(bench):
    """Through a 500 Hz high-pass, a human fibre gives millivolts at 50 um, and under 0.2 mV from 0.5
    mm on.
    """
    slab, gaps = (
        replace(SLAB, size=(4.0, 1.0, 1.0), fibre=(0.4, 0.5), sigma=(5.0, 1.0), end=7.0),
        (0.005, 0.01, 0.03, 0.05),
    )
    needles = {
        str(k): {"type": "single-fibre", "facing": [0, -1, 0]}
        | {"tip": cm(3, 0.4225 + gap, 0.2), "towards": cm(3, 0.4225 + gap, 1)}
        for k, gap in enumerate(gaps)
    }
    changes = {"electrodes": {"needles": needles, "rate": "50 kHz"}, "tissue.membrane": "human-muscle"}
    changes |= {"motor_units.1.Am": "600 /cm", "motor_units.1.Cm": None, "motor_units.1.junction": None}
    emg = bench.run(changed(slab.job(0.25), changes)).emg
    heights = np.ptp(
        scipy.signal.sosfilt(scipy.signal.butter(1, 0.5, "high", fs=50, output="sos"), emg.T), axis=1
    )
    assert 2 < heights[0] < 10 and heights[1] > 1
    assert heights[2] < heights[0] / 4 and heights[3] < 0.2


@pytest.mark.long
def test_muaps_hold_the_near_fields(run, tmp_path):
    units = [
        {"territory": {"through": cm(1.2, y, 0.3), "radius": "2 mm", "peak": 0.02}, "fires_at": [f"{y} ms"]}
        for y in (0.3, 0.5)
    ]
    changes = {"space.cables": "fibres", "motor_units": units, "electrodes": {"needles": NEEDLES}}
    settings = cable_job(changes | {"output.fields": [], "time.end": "3 ms"})
    hpcsim.compute_muaps(hpcsim.build_job(settings), tmp_path / "muaps", quiet=True)
    assert difference(hpcsim.synthesize(tmp_path / "muaps", tmp_path / "sum").emg, run(settings).emg) < 1e-3

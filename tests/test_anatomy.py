"""Fibres, territories, pools and electrodes, against geometry that is known."""

import numpy as np
import pytest
from helpers import box, changed, cm, difference, shipped_job, small_job, write_gmsh
from mpi4py import MPI

import hpcsim
from hpcsim.models.catalogue import mesh_for
from hpcsim.models.tissue.anatomy.anatomy import lay_out
from hpcsim.models.tissue.anatomy.fibres.mapping import ALONG, DIRECTION, INSIDE, LENGTH


def anatomy_of(settings):
    job = hpcsim.build_job(settings)
    return lay_out(job, mesh_for(MPI.COMM_SELF, job))


def fractions_of(anatomy, unit):
    return anatomy.territories.fractions(anatomy.mesh.node_fields)(unit)


def one_unit(territory, changes=None):
    return small_job({"motor_units": [{"territory": territory, "fires_at": ["0 ms"]}]} | (changes or {}))


def bent(tmp_path, cells, field=False):
    """A quarter ring around the y axis, from radius 2 to 2.6, with fat beyond."""
    source = box((2, 0.8, 0.6), (0.04, 0.1, 0.1), [("fat", 0.2)], cells)
    angle, radius = source.points[:, 0] * np.pi / 4, 2 + source.points[:, 2]
    source.points = np.column_stack([radius * np.sin(angle), source.points[:, 1], radius * np.cos(angle)])
    tangents = np.column_stack([np.cos(angle), 0 * angle, -np.sin(angle)])
    return write_gmsh(tmp_path / "bent.msh", source, point_data={"tangent": tangents} if field else {})


@pytest.mark.parametrize("cells", [None, "tetrahedra"])
@pytest.mark.parametrize("fibres", [{"from": "xmin", "to": "xmax"}, {"field": "tangent"}], ids=str)
def test_curved_fibres_carry_their_territory(tmp_path, cells, fibres):
    territory = {"through": cm(2.3 * np.sin(0.5), 0.4, 2.3 * np.cos(0.5)), "radius": "3 mm"}
    mesh = bent(tmp_path, cells, "field" in fibres)
    anatomy = anatomy_of(one_unit(territory, {"mesh": mesh, "tissue.fibres": fibres, "electrodes": None}))
    inside = anatomy.mesh.node_fields[INSIDE]
    fields = {name: values[inside] for name, values in anatomy.mesh.node_fields.items()}
    x, y, z = anatomy.mesh.points[inside].T
    radius, angle = np.hypot(x, z), np.arctan2(x, z)
    assert np.abs(fields[DIRECTION] - np.column_stack([z, 0 * y, -x]) / radius[:, None]).max() < 0.03
    assert np.abs(fields[ALONG] / fields[LENGTH] - angle * 2 / np.pi).max() < 0.01
    assert fields[LENGTH] == pytest.approx(radius * np.pi / 2, rel=0.02)
    expected = np.maximum(0, 1 - ((radius - 2.3) ** 2 + (y - 0.4) ** 2) / 0.09)
    assert difference(fractions_of(anatomy, 0)[inside], expected) < (0.06 if cells else 1e-3)


def test_a_rotated_mesh_file_gives_the_generated_slabs_emg(run, tmp_path):
    settings = small_job({"space.mass": "consistent", "solver.rtol": 1e-6, "time.end": "1.5 ms"})
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    source = box((2, 0.8, 0.6), (0.04, 0.1, 0.2), [("fat", 0.2)])
    source.points = source.points @ rotation

    def turned(point):
        return cm(*np.array([float(x.split()[0]) for x in point]) @ rotation)

    changes = {"mesh": write_gmsh(tmp_path / "turned.msh", source), "tissue.fibres": rotation[0].tolist()}
    changes["electrodes.points"] = [turned(point) for point in settings["electrodes"]["points"]]
    for number, unit in enumerate(settings["motor_units"], start=1):
        changes[f"motor_units.{number}.territory.through"] = turned(unit["territory"]["through"])
    assert difference(run(changed(settings, changes)).emg, run(settings).emg) < 1e-4


@pytest.mark.parametrize(
    ("territory", "profile"),
    [
        ({"shape": "parabolic"}, lambda d: np.maximum(0, 1 - (d / 0.25) ** 2)),
        ({"shape": "uniform"}, lambda d: d <= 0.25),
        ({"shape": "gaussian", "cutoff": "3.5 mm"}, lambda d: np.exp(-8 * d**2) * (d <= 0.35)),
    ],
)
def test_territory_shapes(territory, profile):
    anatomy = anatomy_of(
        one_unit(territory | {"through": cm(0.3, 0.3, 0.4), "radius": "2.5 mm", "peak": 0.7})
    )
    _, y, z = anatomy.mesh.points.T
    assert fractions_of(anatomy, 0) == pytest.approx(0.7 * profile(np.hypot(y - 0.3, z - 0.4)) * (z < 0.61))


def test_a_territory_tapers_with_its_muscle():
    unit = {"territory": {"through": cm(6, 0, 0.5), "radius": "7 mm"}}
    anatomy = anatomy_of(shipped_job("arm", {"pool": None, "motor_units": [unit], "mesh.spacing": "3 mm"}))
    x, y, z = anatomy.mesh.points.T
    widening = 1.5 / (0.8 + 0.7 * np.sin(np.pi * x / 12) ** 2)
    expected = np.maximum(0, 1 - ((y * widening) ** 2 + (z * widening - 0.5) ** 2) / 0.49)
    assert fractions_of(anatomy, 0) == pytest.approx(expected, abs=2e-3)


def test_values_come_from_fields_formulas_and_regions(run, tmp_path):
    source = box((2, 0.8, 0.6), (0.04, 0.1, 0.2), [("fat", 0.2)])
    x, y, _ = source.points.T
    mesh = write_gmsh(tmp_path / "m.msh", source, point_data={"f": 0.5 + 0 * x, "s": 0.04 + 0.1 * y})
    common = {"mesh": mesh, "time.end": "0.5 ms", "solver.rtol": 1e-7}
    by_formula = {"body.fat.sigma": {"formula": "0.4 + y / 10", "unit": "mS/cm", "length_unit": "mm"}}
    by_field = {
        "body.fat.sigma": {"field": "s", "unit": "S/m"},
        "tissue.sigma_e.along": {"muscle": "0.67 S/m"},
    }
    first = run(one_unit({"shape": "muscle", "peak": 0.5}, common | by_formula))
    second = run(one_unit({"shape": "field", "field": "f"}, common | by_field))
    assert difference(second.emg, first.emg) < 1e-6


@pytest.mark.parametrize(("option", "least"), [("cap", 0.9), ("normalise", 1.0)])
def test_fractions_can_be_rescaled(option, least):
    changes = {"motor_units.1.territory": {"shape": "muscle", "peak": 0.9}, "tissue.fractions": option}
    anatomy = anatomy_of(small_job(changes))
    summed = (fractions_of(anatomy, 0) + fractions_of(anatomy, 1))[anatomy.mesh.node_fields[INSIDE]]
    assert (summed.min(), summed.max()) == pytest.approx((least, 1))


def test_a_pool_is_seeded_graded_and_independent_of_the_spacing():
    def pool(changes):
        return anatomy_of(shipped_job("arm", {"mesh.spacing": "4 mm", "electrodes": None} | changes))

    coarse, fine = pool({}), pool({"mesh.spacing": {"along": "5 mm", "across": "1 mm"}})
    assert coarse.units == fine.units
    assert coarse.territories.peaks == pytest.approx(fine.territories.peaks, rel=1e-3)
    assert pool({"pool.seed": 2}).units != coarse.units
    assert [unit.Am for unit in fine.units] == pytest.approx(2 / np.geomspace(0.004, 0.0055, 12))
    assert [unit.territory.radius for unit in fine.units] == pytest.approx(np.geomspace(0.4, 0.9, 12))
    assert all(0.45 <= unit.junction.at <= 0.55 for unit in fine.units)
    assert 0.98 < sum(fractions_of(fine, k) for k in range(12)).max() <= 1 + 1e-12
    centres = np.array([unit.territory.through for unit in fine.units])
    assert centres[:, 0] == pytest.approx(6)
    assert np.hypot(centres[:, 1], centres[:, 2]).max() < 1.5
    assert np.sort(np.linalg.norm(centres[:, None] - centres, axis=2), axis=1)[:, 1].min() > 0.3


@pytest.mark.parametrize("size", [(2, 0.8, 0.6), (2, 0.8)])
def test_a_pool_fills_a_mesh_file(tmp_path, size):
    mesh = write_gmsh(tmp_path / "m.msh", box(size, (0.1,) * len(size)))
    pool = {"units": 5, "territory_radius": cm(0.2, 0.3)}
    job = small_job({"mesh": mesh, "body": None, "motor_units": None, "pool": pool, "electrodes": None})
    centres = np.array([unit.territory.through for unit in anatomy_of(job).units])
    assert centres[:, 0] == pytest.approx(1, abs=1e-6)
    assert np.ptp(centres[:, 1]) > 0.4
    assert (centres[:, : len(size)] <= size).all()


def test_a_grid_keeps_its_spacing_around_a_cylinder():
    changes = {"mesh.end_radius": "1.5 cm", "mesh.spacing": {"along": "1 cm", "across": "1 mm"}}
    changes |= {"electrodes.points": [cm(1, 0, 0)], "electrodes.grid.centre": cm(6, 0, 2.2)}
    changes["electrodes.grids.side"] = {"rows": 2, "columns": 1, "spacing": "1 cm", "centre": cm(3, 1.9, 0)}
    places = anatomy_of(shipped_job("arm", changes)).electrodes.places
    assert places[[0, -2, -1]] == pytest.approx(np.array([[1, 0, 0], [2.5, 1.9, 0], [3.5, 1.9, 0]]), abs=1e-6)
    x, y, z = places[1:-2].reshape(5, 13, 3).T
    assert x == pytest.approx(np.tile(6 + 0.8 * np.arange(-6, 7), (5, 1)).T, abs=1e-6)
    assert np.hypot(y, z) == pytest.approx(1.9, abs=1e-3)
    assert 1.9 * np.arctan2(y, z) == pytest.approx(np.tile(0.8 * np.arange(-2, 3), (13, 1)), abs=1e-3)


def test_potentials_travel_both_ways_on_the_biceps(run, opendihu_files):
    fibres, fat = opendihu_files
    changes = {
        "mesh": {
            "file": str(fibres),
            "fat": str(fat),
            "unit": "cm",
            "spacing": {"along": "0.6 mm", "across": "8 mm"},
        },
        "body.skin": None,
        "pool": {"units": 4, "territory_radius": cm(1.2, 1.6), "junction_scatter": 0.0, "fires_at": ["0 ms"]},
        "time": {"end": "12 ms", "step": "0.05 ms"},
        "electrodes.grid": {"rows": 9, "columns": 1, "spacing": "8 mm", "centre": cm(10.1, 18.5, -48.9)},
        "electrodes.reference": "none",
    }
    result = run(shipped_job("arm", changes))
    assert result.summary["solver"]["compartments"] == "tridiagonal"
    assert result.summary["iterations"]["max"] <= 6
    troughs = result.time_ms[result.emg.argmin(axis=0)]
    for delays in (-np.diff(troughs[:4]), np.diff(troughs[5:])):
        assert (delays > 0).all()
        assert 2.5 < 8 / delays.mean() < 5  # m/s

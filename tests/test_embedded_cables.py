"""Motor units as cables in a mesh that does not follow them, and several muscles."""

import h5py
import numpy as np
import pytest
from helpers import cable_job, cm, difference, small_job, two_muscles_job
from mpi4py import MPI
from scipy.spatial import KDTree

import hpcsim
from hpcsim.fem.interpolation import Interpolator
from hpcsim.fem.spaces import continuous_space
from hpcsim.mesh.distributed import distribute
from hpcsim.models.catalogue import mesh_for, plan_for

PENNATE = {
    "mesh.size": cm(12, 1.5, 0.8),
    "mesh.spacing": "5 mm",
    "tissue.fibres": [np.cos(0.3), 0, np.sin(0.3)],
    "motor_units": None,
    "pool": {"units": 30, "territory_radius": cm(0.3, 0.5), "fires_at": ["0 ms"]},
}


def plan_of(settings):
    job = hpcsim.build_job(settings)
    return plan_for(job, mesh_for(MPI.COMM_SELF, job))


def run(settings, out, **options):
    return hpcsim.run_job(hpcsim.build_job(settings), out, quiet=True, **options)


@pytest.mark.parametrize("cells", ["tetrahedra", "prisms", "hexahedra"])
def test_the_interpolation_is_exact_for_a_quadratic_in_distorted_cells(cells):
    source = mesh_for(MPI.COMM_SELF, hpcsim.build_job(cable_job({"mesh.cells": cells})))
    random = np.random.default_rng(1)
    is_inner = ((source.points > 0) & (source.points < [2.99, 0.99, 0.79])).all(axis=1)
    source.points[is_inner] += random.uniform(-0.03, 0.03, (is_inner.sum(), 3))
    mesh = distribute(source, np.zeros(len(source.points), int), numbered=True)
    space, points = continuous_space(mesh, 2), random.uniform(0, [3, 1, 0.8], (500, 3))

    def quadratic(places):
        return places[:, 0] * places[:, 2] - 2 * places[:, 1] ** 2

    points[0, 2] = 0.83
    rows, is_lost = Interpolator(space)(np.vstack([points, [[50, 0, 0]]]))
    assert (rows @ quadratic(space.interpolated(mesh.points)))[:500] == pytest.approx(
        quadratic(points), abs=1e-8
    )
    assert np.flatnonzero(is_lost).tolist() == [500]


def test_a_point_just_outside_its_muscle_sees_the_muscles_side_of_a_kink():
    source = mesh_for(MPI.COMM_SELF, hpcsim.build_job(cable_job()))
    mesh = distribute(source, np.zeros(len(source.points), int), numbered=True)
    space, points = continuous_space(mesh, 2), np.array([[1.1, 0.4, 0.62]] * 2)
    rows, _ = Interpolator(space, [[mesh.regions["muscle"]]])(points, np.array([0, -1]))
    assert rows @ np.abs(space.interpolated(mesh.points)[:, 2] - 0.6) == pytest.approx([-0.02, 0.02])


def test_a_wave_on_a_cable_has_the_known_velocity_and_probes_see_it(tmp_path):
    """The plane wave's 1.8583 m/s, scaled to a fibre without extracellular resistance."""
    changes = {"tissue.fibres": [1, 0, 0], "time": {"end": "10 ms", "step": "0.01 ms"}, "output.fields": []}
    changes |= {"motor_units": [{"fires_at": ["0 ms"], "junction": {"at": 0}}], "space.cables": 100}
    probes = {"near": cm(1.03, 0.5, 0.3), "far": cm(2.21, 0.4, 0.3)}
    times = run(cable_job(changes | {"probes": probes}), tmp_path).activation
    assert 11.8 / (times["far"][0] - times["near"][0]) == pytest.approx(
        1.8583 * np.sqrt(15.63 / 6.7), rel=2e-3
    )


def test_a_units_cables_have_its_cross_section_and_length():
    """A parabola has the integral peak pi r^2 / 2, and a fibre crosses the slab in thickness / sin(angle)."""
    unit = {"through": cm(6, 0.75, 0.1), "radius": "5 mm", "peak": 0.2}
    settings = cable_job(PENNATE | {"pool": None, "motor_units": [{"territory": unit}], "space.cables": 200})
    (facts,) = plan_of(settings).facts["motor_units"]
    assert facts["fibres"] == pytest.approx(0.2 * 0.5**2 / 2 / 0.004**2, rel=0.005)
    assert facts["fibre_length_mm"] == pytest.approx(8 / np.sin(0.3), rel=0.003)
    assert facts["muscle"] == "muscle"
    on_lines = plan_of(
        small_job({"mesh.spacing": cm(0.04, 0.04, 0.04), "motor_units.1.territory.through.3": "3 mm"})
    )
    assert on_lines.facts["motor_units"][0]["fibres"] == pytest.approx(0.5 * 0.3**2 / 2 / 0.004**2, rel=0.01)
    assert on_lines.facts["motor_units"][0]["fibre_length_mm"] == pytest.approx(20)


def test_a_pool_covers_a_long_pennate_muscle_whatever_its_cells():
    plan = plan_of(cable_job(PENNATE | {"space.cables": 100}))
    points = np.random.default_rng(0).uniform(0, [12, 1.5, 0.8], (4000, 3))
    assert (KDTree(plan.fibre_geometry()["points"]).query(points)[0] < 0.08).mean() > 0.95
    assert plan.facts["muscles"]["muscle"]["coverage"] > 0.95
    other = plan_of(cable_job(PENNATE | {"mesh.spacing": "4 mm", "mesh.cells": "hexahedra"}))
    first, second = ([unit["through_cm"] for unit in own.facts["motor_units"]] for own in (plan, other))
    assert np.array(first) == pytest.approx(np.array(second), abs=0.01)


def test_a_continuum_keeps_its_draw_and_says_what_that_leaves_empty():
    warnings = plan_of(cable_job(PENNATE | {"space": {}})).warnings()
    assert any("of the muscle has no motor unit" in warning for warning in warnings)
    straight = plan_of(cable_job(PENNATE | {"space": {}, "tissue.fibres": [1, 0.01, 0]})).warnings()
    assert not any("has no motor unit" in warning for warning in straight)


@pytest.mark.parametrize("compartments", ["cables", "continuum"])
def test_a_unit_near_the_edge_leaves_the_neighbouring_muscle_alone(tmp_path, compartments):
    unit = {"territory": {"through": cm(2, 0.7, 0.3), "radius": "8 mm"}, "fires_at": ["0 ms"]}
    changes = {"muscles": None, "tissue.regions": ["left", "right"], "motor_units": [unit]}
    plan = plan_of(two_muscles_job(tmp_path, changes | {"space": {"compartments": compartments}}))
    space = plan.anatomy.spaces.inner
    y, fraction = space.interpolated(plan.mesh.points)[:, 1], plan.static_fields()["fraction"]
    assert fraction[y < 0.85].max() > 0.5 and not fraction[y > 0.85].any()


def test_shared_solutions_give_what_separate_cables_do(tmp_path):
    changes = {"tissue.fibres": [1, 0.25, 0.1], "space.cables": 60, "time.end": "8 ms", "output.fields": []}
    shared = run(cable_job(changes), tmp_path / "a")
    uneven = {"tissue.initial_Vm": {"formula": "-75 + 0 * x", "unit": "mV"}}
    apart = run(cable_job(changes | uneven), tmp_path / "b")
    assert shared.summary["compartment_unknowns"] < 0.6 * apart.summary["compartment_unknowns"]
    assert difference(shared.emg, apart.emg) < 0.01


def test_the_routes_agree_on_sparse_units(tmp_path):
    """Lead fields against phi, one way against two, and the Schur solver against the monolithic one."""
    sparse = {
        "motor_units.1.territory.peak": 0.002,
        "motor_units.2.territory.peak": 0.001,
        "output.fields": [],
    }
    routes = [{}, {"solver.lead_fields": False}, {"coupling": "two-way"}]
    routes.append({"coupling": "two-way", "solver.method": "monolithic"})
    plain, solved, coupled, whole = (
        run(cable_job(sparse | r), tmp_path / str(k)).emg for k, r in enumerate(routes)
    )
    assert difference(solved, plain) < 1e-4 and difference(whole, coupled) < 1e-3
    assert difference(plain[:, :2], coupled[:, :2]) < 0.01


def test_a_stimulus_fires_only_the_cables_that_it_reaches(tmp_path):
    stimulus = {"box": [cm(0, 0, 0), cm(0.4, 0.8, 0.6)], "current": "300 mA/cm^3", "duration": "0.5 ms"}
    changes = {f"muscles.{name}.pool.fires_at": [] for name in ("left", "right")}
    changes |= {"stimuli": [stimulus], "output.fields": ["Vm", "activation"]}
    result = run(two_muscles_job(tmp_path, changes), tmp_path / "run")
    (x, y, _), is_active = result.points.T, np.isfinite(result.field("activation"))
    assert is_active.any() and y[is_active].max() < 0.81 and x[is_active].max() < 1.8


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    settings = two_muscles_job(folder, {"time.end": "25 ms", "output.every": "5 ms"})
    return settings, run(settings, folder / "run")


def test_each_muscle_has_its_units_and_its_part_of_the_emg(two, tmp_path):
    settings, result = two
    units = result.summary["motor_units"]
    assert [(unit["muscle"], unit["fibres"]) for unit in units[1:4]] == [
        ("left", 40),
        ("left", 80),
        ("right", 20),
    ]
    assert np.array(result.summary["electrodes_cm"]) == pytest.approx(
        np.array([[x, 0.4, 0.8] for x in (1.5, 2, 2.5)]), abs=0.02
    )
    assert sum(result.emg_by_muscle.values()) == pytest.approx(result.emg, abs=1e-8)
    alone = run(
        settings | {"muscles": settings["muscles"] | {"right": {}}, "output": {"fields": []}}, tmp_path
    )
    # The other pool's fibres also conduct a little.
    assert difference(alone.emg, result.emg_by_muscle["left"]) < 0.02


@pytest.mark.long
def test_the_report_shows_the_limb_and_the_crosstalk(two):
    page = hpcsim.write_report(two[1]).read_text()
    assert "Limb and electrodes" in page and "Crosstalk" in page


def test_muaps_sum_to_the_run_and_keep_the_muscles_apart(two, tmp_path):
    settings, result = two
    hpcsim.compute_muaps(hpcsim.build_job(settings), tmp_path / "library", quiet=True)
    summed = hpcsim.synthesize(tmp_path / "library", tmp_path / "sum")
    for name, part in result.emg_by_muscle.items():
        assert difference(summed.emg_by_muscle[name], part) < 2e-3
    assert (summed.directory / "mesh.h5").read_bytes() == (tmp_path / "library/mesh.h5").read_bytes()
    changes = {"muscles.right.pool.drive.level": 1, "time.end": "200 ms"}
    driven = hpcsim.synthesize(tmp_path / "library", tmp_path / "driven", changes)
    assert [len(times) > 1 for times in driven.discharges.values()] == [False] * 3 + [True] * 2
    hpcsim.export(driven, "bids", tmp_path / "bids")
    assert "\tright\t40" in (tmp_path / "bids/derivatives/hpcsim/motor_units.tsv").read_text()


def test_the_fibres_index_names_lines_with_their_potential(two):
    from xml.etree import ElementTree

    _, result = two
    frames = ElementTree.parse(result.directory / "fibres.xdmf").findall(".//Grid[@GridType='Uniform']")
    arrays = {}
    for part in frames[1].iterfind("*[DataItem]"):
        file, name = part[0].text.split(":")
        with h5py.File(result.directory / file) as opened:
            arrays[part.get("Name", part.tag)] = values = opened[name][:]
        assert (" ".join(map(str, values.shape)), str(values.itemsize)) == (
            part[0].get("Dimensions"),
            part[0].get("Precision"),
        )
    points, is_left = arrays["Geometry"], arrays["motor_unit"] <= 3
    segments = np.diff(points[arrays["Topology"], 0], axis=1)
    assert segments.min() >= 0 and segments.max() < 0.063
    assert segments.sum() == pytest.approx(
        4 * sum(unit["cables"] for unit in result.summary["motor_units"]), rel=1e-3
    )
    assert points[is_left, 1].max() < 0.801 and points[~is_left, 1].min() > 0.999
    # After 5 ms the waves are about 1.2 cm from the middle.
    distances = np.abs(points[arrays["Vm"] > 0, 0] - 2)
    assert len(frames) == 6 and 0.5 < np.median(distances) < 1.8


def test_a_run_of_cables_restarts_to_the_same_bytes(two, tmp_path):
    settings, result = two
    run(settings | {"time": settings["time"] | {"end": "10 ms"}}, tmp_path)
    run(settings, tmp_path, restart=True)
    for name in ("emg.csv", "muscles.csv", "fibres.xdmf"):
        assert (tmp_path / name).read_bytes() == (result.directory / name).read_bytes()


def test_a_passive_region_conducts_along_its_direction(tmp_path):
    """A uniform current along x sees only the conductivity in that direction."""
    ends = {"xmin": {"type": "ground"}, "xmax": {"type": "current", "current": "10 uA/cm^2"}}
    changes = {
        "boundaries": ends,
        "tissue.sigma_e": "2 mS/cm",
        "time.end": "0.1 ms",
        "motor_units.2.fires_at": [],
    }
    changes |= {
        "motor_units.1.fires_at": [],
        "motor_units.1.territory.peak": 1e-4,
        "motor_units.2.territory.peak": 1e-4,
    }
    fat = {"sigma": {"along": "50 mS/cm", "across": "2 mS/cm"}, "direction": [0, 1, 0]}
    result = run(cable_job(changes | {"body.fat": fat}), tmp_path)
    assert result.emg[-1] == pytest.approx(10 / 2 * np.array([0.5, 1.1, 1.5]), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"muscles.middle": {}}, "muscles.middle: the mesh has no region 'middle'"),
        ({"muscles.right": None}, r"body.right: .* add \[muscles.right\]"),
        ({"muscles.right.regions": ["right", "left"]}, "'left' is in two muscles"),
        ({"electrodes.grid.over": "lefts"}, "no muscle 'lefts'.*'left'"),
        ({"electrodes.grid.centre": cm(1, 1, 1)}, "either 'centre'"),
        ({"space": {"compartments": "continuum"}}, "muscles: these need"),
        ({"muscles.left.sheets": "long-axis"}, "muscles.left.sheets: expected a vector"),
        ({"space.family": "dg"}, "cables need a continuous potential"),
        ({"space.cables": 1_000_000, "muscles.left.pool.units": 20}, "cables exceed the limit"),
        ({"motor_units": [{}]}, "motor_units.1.muscle: there are several"),
        (
            {"motor_units": [{"territory": {"through": cm(2, 0.9, 0.79), "radius": "1 mm"}}]},
            "outside the muscle",
        ),
        ({"muscles.left.pool.innervation": [20, 90_000]}, "muscles.left.pool: the fractions sum to"),
        (
            {"muscles.left.fibres": {"pennation": "10 deg", "aponeurosis": "sheet"}},
            "neither a surface's file",
        ),
        ({"body.fat.sigma": {"along": "1 S/m", "across": "2 S/m"}}, "needs 'direction'"),
    ],
)
def test_mistakes_are_named(tmp_path, changes, message):
    with pytest.raises(hpcsim.InputError, match=message):
        plan_of(two_muscles_job(tmp_path, changes))


def test_capped_fractions_fill_the_muscle_and_no_more(tmp_path):
    units = [{"muscle": "right", "territory": {"shape": "muscle", "peak": 0.8}}] * 2
    changes = {
        "muscles": {"left": {}, "right": {"fractions": "cap"}},
        "motor_units": units,
        "space.cables": 300,
    }
    counts = [unit["fibres"] for unit in plan_of(two_muscles_job(tmp_path, changes)).facts["motor_units"]]
    assert counts == pytest.approx([0.5 * 0.8 * 0.6 / (np.pi * 0.004**2)] * 2, rel=0.01)


def test_scatter_spreads_end_plates_ends_and_velocities_as_asked(tmp_path):
    """A velocity of 2.838 m/s, 10% off, moves a front by 0.284 mm in each ms."""
    unit = {"territory": {"through": cm(3, 0.5, 0.3), "radius": "2 mm", "peak": 0.01}, "fires_at": ["0 ms"]}
    changes = {"mesh.size": cm(6, 1, 0.6), "tissue.fibres": [1, 0, 0], "space.cables": 200, "electrodes": {}}
    changes |= {"time.end": "6 ms", "output": {"fields": ["Vm"], "every": "3 ms"}, "mesh.spacing": "6 mm"}

    def fronts(name, **scatter):
        result = run(cable_job(changes | {"motor_units": [unit | {"scatter": scatter}]}), tmp_path / name)
        with h5py.File(result.directory / "mesh.h5") as file:
            x, starts = file["fibres/points"][:, 0], file["fibres/starts"][:]
        found = [np.maximum.reduceat(x * (result.field("fibres/Vm", k) > -40), starts) for k in (1, 2)]
        return *found, x[starts], result.summary["motor_units"][0]["fibre_length_mm"]

    _, late, firsts, length = fronts("a", end_plates="10 mm", fibre_ends="6 mm")
    assert late.std() == pytest.approx(1 / np.sqrt(12), rel=0.03)
    assert (firsts.mean(), firsts.max(), length) == pytest.approx((0.3, 0.6, 54), rel=0.02)
    early, late, *_ = fronts("b", velocity=0.1)
    assert ((late - early).mean(), (late - early).std()) == pytest.approx(
        (0.3 * 2.838, 0.03 * 2.838), rel=0.06
    )


def test_single_fibres_are_as_many_as_counted_and_follow_the_profile():
    """Under a parabola, the mean of r^2 is a third of the radius's square."""
    unit = {"through": cm(1.5, 0.5, 0.3), "radius": "2.5 mm", "peak": 0.4}
    plan = plan_of(
        cable_job(
            {"motor_units": [{"territory": unit}], "space.cables": "fibres", "tissue.fibres": [1, 0, 0]}
        )
    )
    (facts,), geometry = plan.facts["motor_units"], plan.fibre_geometry()
    assert facts["cables"] == facts["fibres"] == pytest.approx(0.4 * 0.25**2 / 2 / 0.004**2, abs=1)
    squares = ((geometry["points"][geometry["starts"], 1:] - [0.5, 0.3]) ** 2).sum(axis=1)
    assert squares.mean() == pytest.approx(0.25**2 / 3, rel=0.08)

"""Meshes of solids, against the volumes of cylinders and spheres."""

import json
import shutil

import numpy as np
import pytest
import trimesh
from helpers import ROOT, lacking, write_job
from mpi4py import MPI

import hpcsim
from hpcsim.fem.geometry import region_volumes
from hpcsim.geometry import layers
from hpcsim.geometry.body import Body
from hpcsim.geometry.shapes import shapes_of
from hpcsim.geometry.solid import Solid
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.mesh.io import cache
from hpcsim.mesh.io.native import read_native, write_native
from hpcsim.mesh.mesher import building, mmg
from hpcsim.mesh.mesher.sizes import Sizes
from hpcsim.mesh.mesher.tetrahedra import qualities
from hpcsim.mesh.slices import WHOLE_BODY
from hpcsim.mesh.soundness.survey import Survey
from hpcsim.models.catalogue import mesh_for
from hpcsim.results.plots.sections import Sections
from hpcsim.support.errors import InputError, RunError

GRID = VoxelGrid(np.full(3, -2.99), 0.08 * np.eye(3), (76, 76, 76))
AXIS = np.array([2, 1, 2]) / 3


@pytest.fixture(scope="module", autouse=True)
def mesher():
    try:
        mmg.find_mmg()
    except InputError:
        lacking("Mmg is not installed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layers, "_VOXELS", 3e5)
        yield


def solid(distances):
    return Solid(GRID, distances.reshape(GRID.shape).astype(np.float32))


def sphere(radius, x=0.0):
    return solid(np.linalg.norm(GRID.points() - (x, 0, 0), axis=1) - radius)


def cylinder(radius, length=3.6):
    along = GRID.points() @ AXIS
    across = np.linalg.norm(GRID.points() - np.outer(along, AXIS), axis=1)
    return solid(np.maximum(across - radius, np.abs(along) - length / 2))


def meshed(body, sizes=0.5):
    shapes = shapes_of(body)
    return building.mesh_body(shapes, Sizes(sizes) if np.isscalar(sizes) else sizes, shapes.names)


def ball(radius):
    return 4 / 3 * np.pi * radius**3


@pytest.fixture(scope="module")
def limb():
    radii = {"skin": 1.6, "fat": 1.5, "muscle": 1.2, "bone": 0.5}
    return meshed(Body({name: cylinder(radius) for name, radius in radii.items()}))


def test_askew_cylinders_keep_their_radii_and_the_skin_its_thickness(limb, tmp_path):
    write_native(limb, tmp_path / "limb.h5")
    sections, areas = Sections(tmp_path / "limb.h5"), np.zeros(4)
    for place in np.linspace(-1, 1, 10):
        plane = sections.across(place * AXIS)
        for corners, tags in sections.polygons(plane):
            x, y = corners.transpose(2, 0, 1)
            areas += np.bincount(tags, np.abs((x * np.roll(y, 1, 1) - y * np.roll(x, 1, 1)).sum(1)) / 20, 4)
    radii = np.sqrt(np.cumsum(areas[::-1]) / np.pi)
    assert radii == pytest.approx([0.5, 1.2, 1.5, 1.6], abs=0.01)
    assert radii[3] - radii[2] == pytest.approx(0.1, rel=0.015)


def test_a_thin_outer_region_is_of_prisms_and_leaves_the_ends_bare(limb):
    tetrahedra, prisms = limb.cells
    assert set(prisms.tags) == {limb.regions["skin"]} and limb.regions["skin"] not in tetrahedra.tags
    assert np.linalg.norm(np.cross(prisms.mean(limb.points), AXIS), axis=1).min() > 1.3
    assert qualities(limb.points, tetrahedra.nodes).min() > 0.02
    assert Survey(limb).pieces == 1 and limb.warnings == []


def test_layers_wrap_a_cropped_sphere_and_leave_the_cut_bare():
    box = np.array([[0.0, -9, -9], [9, 9, 9]])
    mesh = meshed(Body({"muscle": sphere(1.5)}, [("fat", 0.4), ("skin", 0.1)], box))
    expected = np.diff(ball(np.array([0, 1.5, 1.9, 2.0]))) / 2
    assert list(region_volumes(mesh).values()) == pytest.approx(expected, rel=0.02)
    assert list(mesh.boundaries) == ["surface", "xmin"]
    for block in mesh.facets:
        is_cut = block.tags == mesh.boundaries["xmin"]
        assert (mesh.points[block.nodes[is_cut], 0] == 0).all()
        assert np.linalg.norm(block.mean(mesh.points)[~is_cut], axis=1) == pytest.approx(2, abs=0.04)


def test_the_later_solid_wins_an_overlap():
    volumes = region_volumes(meshed(Body({"one": sphere(1.3, -0.7), "two": sphere(1.3, 0.7)})))
    lens = np.pi * (4 * 1.3 + 1.4) * (2 * 1.3 - 1.4) ** 2 / 12
    assert volumes == pytest.approx({"one": ball(1.3) - lens, "two": ball(1.3)}, rel=0.02)


def test_solids_that_do_not_touch_need_a_layer():
    solids = {"one": sphere(1.0, -1.2), "two": sphere(0.9, 1.2)}
    with pytest.raises(InputError, match=r"'two'.*add a layer"):
        meshed(Body(solids))
    mesh = meshed(Body(solids, [("fat", 0.3)]))
    assert Survey(mesh).pieces == 1
    assert region_volumes(mesh)["two"] == pytest.approx(ball(0.9), rel=0.02)


def test_cells_grow_away_from_a_focus():
    focus = np.array([[2.0, 0, 0]])
    mesh = meshed(Body({"muscle": sphere(2.0)}), Sizes(0.8, 0.3, [(focus, 0.15)]))
    (edges,) = mesh.edge_lengths()
    distances = np.linalg.norm(mesh.cells[0].mean(mesh.points) - focus, axis=1)
    assert edges[:, distances < 0.3].mean() == pytest.approx(0.21, rel=0.3)
    assert edges[:, distances > 3].mean() == pytest.approx(0.8, rel=0.3)


def test_a_failure_of_mmg_is_tried_again_and_then_reported(monkeypatch):
    programs = iter([shutil.which("false"), mmg.find_mmg(), shutil.which("false"), shutil.which("false")])
    monkeypatch.setattr(mmg, "find_mmg", lambda: next(programs))
    assert "shifted lattice" in meshed(Body({"muscle": sphere(1.0)})).warnings[0]
    with pytest.raises(RunError, match="failed twice: Mmg ended with the code 1"):
        meshed(Body({"muscle": sphere(1.0)}))


def test_a_file_returns_the_solids_exactly(limb, tmp_path):
    write_native(limb, tmp_path / "limb.h5")
    again = read_native(MPI.COMM_SELF, tmp_path / "limb.h5")
    assert list(again.solids) == [*limb.regions, WHOLE_BODY]
    assert all(np.array_equal(again.solids[name].values, own.values) for name, own in limb.solids.items())
    again.rescale(2.0)
    assert again.solids["bone"].volume == pytest.approx(8 * np.pi * 0.5**2 * 3.6, rel=0.02)


def test_the_cache_replaces_a_damaged_entry_and_stays_within_its_size(limb, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    made = []

    def fetch(key):
        return cache.cached(MPI.COMM_SELF, key, lambda: made.append(key) or limb)

    assert np.array_equal(fetch("aa").points, fetch("aa").points) and made == ["aa"]
    (entry,) = tmp_path.glob("*.h5")
    entry.write_bytes(entry.read_bytes()[:-1] + b"?")
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * entry.stat().st_size)
    fetch("aa"), fetch("bb")
    assert made == ["aa", "aa", "bb"] and [path.name[:2] for path in tmp_path.glob("*.h5")] == ["bb"]


@pytest.fixture
def settings(tmp_path):
    trimesh.creation.icosphere(4, radius=10).export(tmp_path / "ball.stl")
    mesh = {"surfaces": {"muscle": "ball.stl"}, "unit": "mm", "spacing": "4 mm"}
    return {
        "model": "monodomain",
        "mesh": mesh,
        "tissue": {"sigma_i": "1 mS/cm", "sigma_e": "1 mS/cm", "fibres": [1, 0, 0]},
        "time": {"end": "0.1 ms", "step": "0.05 ms"},
        "output": {"fields": []},
    }


def test_too_many_cells_are_refused_before_meshing(settings, tmp_path):
    settings["mesh"]["spacing"] = "0.01 mm"
    with pytest.raises(InputError, match=r"mesh\.spacing: .* cells from the mesher"):
        mesh_for(MPI.COMM_SELF, hpcsim.build_job(settings, tmp_path))


@pytest.mark.long
def test_a_restart_needs_neither_the_mesher_nor_the_cache(settings, run, tmp_path, monkeypatch):
    run(settings, tmp_path / "first")
    monkeypatch.delattr("hpcsim.models.catalogue.limb_mesh")
    settings["time"]["end"] = "0.2 ms"
    assert run(settings, tmp_path / "first", restart=True).summary["resumed_from_step"] == 2
    settings["start_from"] = "first"
    assert run(settings).summary["status"] == "finished"
    settings["mesh"]["spacing"] = "3 mm"
    with pytest.raises(InputError, match=r"not the mesh.*mesh\.spacing"):
        run(settings)


@pytest.mark.long
def test_mesh_build_writes_a_mesh_and_its_picture(settings, cli, tmp_path):
    write_job(tmp_path / "ball.toml", settings)
    built = cli("mesh", "build", "ball.toml", "ball.h5")
    assert built.returncode == 0 and "muscle" in built.stdout, built.stderr
    assert (tmp_path / "ball.png").read_bytes().startswith(b"\x89PNG")
    info = json.loads(cli("mesh", "info", "ball.h5", "--json").stdout)
    assert info["volumes_cm3"] == pytest.approx({"muscle": ball(1.0)}, rel=0.02)
    assert info["pieces"] == 1 and info["quality"]["inverted_cells"] == 0
    assert "--overwrite" in cli("mesh", "build", "ball.toml", "ball.h5").stderr


@pytest.mark.long
def test_no_fat_lies_between_the_generated_limbs_muscle_and_its_tendon():
    job = hpcsim.load_job(ROOT / "jobs/m-wave.toml", {"mesh.layers.1.thickness": "7 mm"})
    mesh = mesh_for(MPI.COMM_SELF, job)
    cells = mesh.cells[0]  # the skin is a block of wedges
    x, y, z = cells.mean(mesh.points)[cells.tags == mesh.regions["fat"]].T
    along = 2 * x / 36 - 1
    assert (np.hypot(y, z) - 4.5 * (1 - 0.12 * along - 0.12 * along**2)).min() > -0.25

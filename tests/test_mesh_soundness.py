"""Meshes in pieces, with cracks, with stray or duplicated cells, and surfaces in place of volumes."""

import json
import tomllib

import meshio
import numpy as np
import pytest
from foreign_files import apart, write_parts
from helpers import box, changed, cm, small_job
from mpi4py import MPI
from scipy.spatial import ConvexHull

import hpcsim
from hpcsim.models.catalogue import mesh_for
from hpcsim.run.check import check_job
from hpcsim.run.mesh_files import convert_mesh, mesh_info

SELF = MPI.COMM_SELF
KINDS = [(3, None), (3, "prisms"), (3, "tetrahedra"), (2, None), (2, "triangles")]
MONODOMAIN = {"model": "monodomain", "body": None, "electrodes": None, "tissue.regions": ["a", "b"]}


def job_in(folder, changes=None):
    settings = changed(
        tomllib.loads((folder / "job.toml").read_text()), {"output.fields": []} | (changes or {})
    )
    return hpcsim.build_job(settings, folder)


def info_of(path, merge=None):
    return mesh_info(SELF, path, None, [], merge)


def test_an_unmerged_interface_is_refused_and_can_be_merged(fault, tmp_path):
    folder = fault("unmerged-interface")
    for changes in ({}, {"boundaries.cat.type": "ground"}):
        with pytest.raises(hpcsim.InputError, match=r"in 2 pieces.* at \(0.2, 0, 0\) cm.*mesh.merge"):
            check_job(SELF, job_in(folder, changes))
    result = hpcsim.run_job(job_in(folder, {"mesh.merge": "1 um"}), tmp_path / "out", quiet=True)
    assert np.ptp(result.emg[:, 1]) == pytest.approx(25.4, abs=0.05)
    assert not any("pieces" in warning for warning in result.summary["warnings"])
    with pytest.raises(
        hpcsim.InputError, match=r"mesh.merge: this distance is 4 times the mesh's shortest edge"
    ):
        mesh_for(SELF, job_in(folder, {"mesh.merge": "1 mm"}))


def test_pieces_that_can_be_solved_get_a_warning_in_every_model(fault, tmp_path):
    folder = fault("unmerged-interface")
    grounded = job_in(folder, {"boundaries.cat.type": "ground", "boundaries.res.type": "ground"})
    assert "in 2 pieces" in check_job(SELF, grounded)[1][0]
    result = hpcsim.run_job(job_in(folder, MONODOMAIN | {"time.end": "0.1 ms"}), tmp_path / "out", quiet=True)
    assert "in 2 pieces" in result.summary["warnings"][0]
    ions, mesh = fault("gmsh41-two-groups"), {"mesh.file": str(folder / "m.msh")}
    assert "in 2 pieces" in mesh_for(SELF, job_in(ions, mesh)).warnings[0]
    salt = {
        "electrolyte": None,
        "species.X": {"z": -1, "D": "1e-9 m^2/s", "bulk": "1 mM"},
        "boundaries.cat": None,
    }
    with pytest.raises(hpcsim.InputError, match=r"a bulk boundary.*Without one: 16 cells [^;]* region 'b'$"):
        mesh_for(SELF, job_in(ions, mesh | salt))


def test_a_converted_mesh_is_checked_and_merged_too(fault, cli):
    folder = fault("unmerged-interface")
    assert (
        "in 2 pieces"
        in convert_mesh(SELF, folder / "m.msh", folder / "m.h5", "mm", None, [], [], False)[1][0]
    )
    with pytest.raises(hpcsim.InputError, match="in 2 pieces"):
        mesh_for(SELF, job_in(folder, {"mesh": {"file": "m.h5"}}))
    whole = mesh_for(SELF, job_in(folder, {"mesh": {"file": "m.h5", "merge": "1 um"}}))
    assert (len(whole.points), whole.warnings) == (34, [])
    assert json.loads(cli("mesh", "info", folder / "m.h5", "--json").stdout)["pieces"] == 2
    done = cli("mesh", "convert", folder / "m.msh", "one.h5", "--unit", "mm", "--merge", "1um")
    assert (done.stdout, done.stderr) == ("wrote one.h5, with 34 nodes\n", "")
    with pytest.raises(hpcsim.InputError, match="give a bare number"):
        info_of(folder / "m.msh", "1um")


@pytest.mark.parametrize(("dimension", "cells"), KINDS)
@pytest.mark.parametrize(
    ("shift", "spacing", "said", "merged"),
    [
        ((1 + 1e-6, 0, 0), 0.5, "nodes coincide", 1),
        ((1, 0.13, 0), 0.2, "non-conforming", 2),
        ((1, 0, 0), 0.25, "non-conforming", 2),
        ((1.3, 0, 0), 0.5, "do not touch", 2),
    ],
)
def test_how_two_blocks_touch(tmp_path, dimension, cells, shift, spacing, said, merged):
    first, second = (box((1,) * dimension, (h,) * dimension, cells=cells) for h in (0.5, spacing))
    path = write_parts(
        tmp_path / "a.vtu", [(first.points, first.cells[0]), (second.points + shift, second.cells[0])]
    )
    info = info_of(path)
    assert (info["pieces"], said in info["warnings"][0]) == (2, True)
    assert ("non-conforming" in info["warnings"][0]) == (said == "non-conforming")
    info = info_of(path, "1e-4")
    assert (info["pieces"], len(info["warnings"])) == (merged, merged - 1)


@pytest.mark.parametrize(("dimension", "cells"), KINDS)
def test_cracks_corners_and_loose_cells(tmp_path, dimension, cells):
    source = box((2,) * dimension, (0.5,) * dimension, cells=cells)
    points, block, path = source.points, source.cells[0], tmp_path / "a.vtu"
    assert info_of(write_parts(path, [(points * [1, 1e-4, 1], block)]))["warnings"] == []

    corner = info_of(write_parts(path, [(points, block), (points + np.array([2, 2, 0]), block)]), "0")
    assert (corner["pieces"], "joined only by a node or an edge" in corner["warnings"][0]) == (2, True)

    assert info_of(write_parts(path, [apart(points, block)]))["pieces"] == len(block)
    assert (info_of(path, "1e-9")["nodes"], info_of(path, "1e-9")["warnings"]) == (len(points), [])

    is_on_slit = (points[:, 0] == 1) & (points[:, 1] < 1)
    block.nodes += len(points) * (is_on_slit[block.nodes] & (block.mean(points)[:, :1] > 1))
    slit = info_of(write_parts(path, [(np.vstack([points, points]), block)]))
    assert (slit["pieces"], slit["coincident_nodes"]) == (1, 2 * is_on_slit.sum())
    assert "has a crack" in slit["warnings"][0]


@pytest.mark.parametrize(("line", "conducts"), [("0 5", True), ("0 4", True), ("0 1", False)])
def test_line_cells_among_tetrahedra_are_not_dropped_in_silence(tmp_path, line, conducts):
    (tmp_path / "a.pts").write_text("6\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 1 1\n-1 0 0\n")
    (tmp_path / "a.elem").write_text(f"3\nTt 0 1 2 3 1\nTt 1 2 3 4 1\nLn {line} 2\n")
    info = info_of(tmp_path / "a.elem")
    assert info["cell_kinds"].get("line", 0) == conducts
    assert conducts or "line cells are left out" in info["warnings"][0]


@pytest.mark.parametrize("name", ["a.vtu", "a.msh"])
def test_duplicated_cells_count_once_and_get_a_warning(tmp_path, name):
    source = box((1, 1), (0.5, 0.5), cells="triangles")
    nodes = np.vstack([source.cells[0].nodes, source.cells[0].nodes[:3, ::-1]])
    meshio.write(
        tmp_path / name, meshio.Mesh(source.points, [("triangle", nodes)]), {"a.msh": "gmsh22"}.get(name)
    )
    info = info_of(tmp_path / name)
    assert (info["cells"], len(info["warnings"])) == (8, 1)
    assert "3 cells are duplicates" in info["warnings"][0]


def test_a_surface_is_no_muscle(tmp_path, fault, run):
    points = np.random.default_rng(0).normal(size=(200, 3))
    points /= np.linalg.norm(points, axis=1)[:, None]
    triangles = ConvexHull(points).simplices
    for name, chosen in (("closed.stl", triangles), ("open.stl", triangles[1:])):
        meshio.write(tmp_path / name, meshio.Mesh(points, [("triangle", chosen)]))
    mesh = {"file": str(tmp_path / "closed.stl"), "unit": "cm"}
    muscle = small_job({"mesh": mesh, "body": None, "electrodes.points": [cm(0, 0, 1)]})
    for job in (hpcsim.build_job(muscle), job_in(fault("gmsh41-two-groups"), {"mesh": mesh})):
        with pytest.raises(hpcsim.InputError, match=r"closed surface without volume cells.*tetrahedra"):
            check_job(SELF, job)
    opened = hpcsim.build_job(changed(muscle, {"mesh.file": str(tmp_path / "open.stl")}))
    assert "curved surface without volume cells" in mesh_for(SELF, opened).warnings[0]
    failing = {"mesh.file": "open.stl", "motor_units": [{"fires_at": ["0 ms"]}]}
    with pytest.raises(hpcsim.InputError, match=r"curved surface.*\nOn that sheet, the fibres solver failed"):
        run(changed(muscle, failing | {"solver.petsc_options": "-fibres_ksp_max_it 1"}))
    atrium = hpcsim.build_job(changed(muscle, {"model": "bidomain", "motor_units": None}))
    assert mesh_for(SELF, atrium).warnings == []

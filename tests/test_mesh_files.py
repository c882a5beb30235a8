"""Meshes from other tools."""

import resource

import meshio
import numpy as np
import pytest
from foreign_files import CELLS, POINTS, TAGS, WRITERS, carp, chaste_binary, write_parts
from helpers import ROOT, box, changed, cm, small_job, write_job
from mpi4py import MPI

import hpcsim
from hpcsim.fem.subdivision import subdivided
from hpcsim.mesh.io.foreign import read_foreign
from hpcsim.mesh.io.formats import files_of_mesh
from hpcsim.run.check import check_job
from hpcsim.run.mesh_files import mesh_info

SELF = MPI.COMM_SELF


@pytest.mark.parametrize("tool", WRITERS)
def test_each_tools_file_gives_the_same_mesh(tmp_path, tool):
    path, tags = WRITERS[tool](tmp_path), "attribute" if tool == "tetgen" else None
    mesh, info = read_foreign(SELF, path, 1.0, tags), mesh_info(SELF, path, tags, [])
    assert np.array_equal(mesh.points, POINTS)
    assert sorted(map(sorted, mesh.cells[0].nodes[mesh.cells[0].tags == 2])) == sorted(
        map(sorted, CELLS[TAGS == 2])
    )
    assert (info["regions"], info["quality"]["inverted_cells"]) == ({"1": 6, "2": 6}, 0)
    assert tool == "carp" or info["boundaries"]["7"] == 2
    if tool in ("carp", "tetgen"):
        assert (mesh.cells[0].fields["fibres"] == [0, 1, 0]).all()
        assert (mesh.cells[0].fields["sheets"] == [0, 0, 1]).all()


def test_another_file_adds_its_fields_in_any_order_and_subdivision_keeps_them(tmp_path):
    order, signs = np.random.default_rng(0).permutation(12), np.resize([1.0, -1.0, -1.0], 12)[:, None]
    fields = {"height": POINTS[order, 2], "a": signs * [0.6, 0.8, 0]}
    meshio.write(
        tmp_path / "b.vtu",
        meshio.Mesh(POINTS[order], [("tetra", np.argsort(order)[CELLS[::-1]])], fields, {"k": [TAGS[::-1]]}),
    )
    mesh = subdivided(read_foreign(SELF, carp(tmp_path), 1.0, extra=[tmp_path / "b.vtu"]), 3, axial=["a"])
    assert (len(mesh.points), len(mesh.cells[0])) == (7 * 4 * 4, 12 * 27)
    assert mesh.node_fields["height"] == pytest.approx(mesh.points[:, 2])
    assert np.abs(mesh.node_fields["a"] @ [0.6, 0.8, 0]) == pytest.approx(1)
    assert np.array_equal(mesh.cells[0].fields["k"], 1 + (mesh.cells[0].mean(mesh.points)[:, 0] > 1))


def test_chastes_binary_files(tmp_path, fault):
    assert mesh_info(SELF, fault("chaste-binary") / "t.ele", None, [])["cell_kinds"] == {"tetra": 1}
    mesh = read_foreign(SELF, chaste_binary(tmp_path), 1.0, "attribute")
    assert np.array_equal(mesh.points, POINTS)
    assert np.array_equal(np.sort(mesh.cells[0].nodes), np.sort(CELLS))
    assert (mesh.cells[0].tags.tolist(), len(mesh.facets[0])) == (TAGS.tolist(), 2)
    assert (mesh.cells[0].fields["fibres"] == [0, 1, 0]).all()
    assert (mesh.cells[0].fields["sheets"] == [0, 0, 1]).all()


@pytest.mark.parametrize("form", ["header", "bare", "binary"])
@pytest.mark.parametrize(("suffix", "row"), [("axi", [0.6, 0.8]), ("ortho", [0.6, 0.8, -0.8, 0.6])])
def test_the_fibres_of_a_flat_chaste_mesh_lie_in_its_plane(tmp_path, form, suffix, row):
    (tmp_path / "a.node").write_text("4 2 0 0\n0 0 0\n1 1 0\n2 1 1\n3 0 1\n")
    (tmp_path / "a.ele").write_text("2 3 0\n0 0 1 2\n1 0 2 3\n")
    text = (" ".join(map(str, row)) + "\n").encode() * 2
    content = {"header": b"2\n" + text, "bare": text, "binary": b"2\tBIN\n" + np.array(row * 2).tobytes()}
    (tmp_path / f"a.{suffix}").write_bytes(content[form])
    fields = read_foreign(SELF, tmp_path / "a.ele", 1.0).cells[0].fields
    assert fields["fibres"].tolist() == [[0.6, 0.8, 0]] * 2
    assert suffix == "axi" or fields["sheets"].tolist() == [[-0.8, 0.6, 0]] * 2


@pytest.mark.parametrize("tool", WRITERS)
def test_all_files_of_a_mesh_are_listed(tmp_path, tool):
    path, written = WRITERS[tool](tmp_path), sorted(tmp_path.iterdir())
    (tmp_path / "b.h5").touch()
    assert sorted(files_of_mesh(path)) == written


def capped(kilobytes):
    """As by ulimit -v."""
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (1024 * kilobytes,) * 2)}


@pytest.mark.parametrize(
    ("tool", "kilobytes", "nodes"),
    [
        (None, 6_000_000, 3),
        (None, 4_000_000, 3),
        (WRITERS["tetgen"], 4_000_000, 12),
        (chaste_binary, 4_000_000, 12),
    ],
)
def test_listings_open_under_a_cap_on_memory(tmp_path, fault, cli, tool, kilobytes, nodes):
    done = cli("mesh", "info", tool(tmp_path) if tool else fault("text-mesh") / "t.elem", **capped(kilobytes))
    assert done.stdout.startswith(f"nodes: {nodes}\n"), done.stderr


def test_a_file_that_cannot_fit_is_refused_before_it_is_read(tmp_path, cli):
    path = carp(tmp_path)
    with path.with_suffix(".lon").open("r+b") as file:
        file.truncate(10**9)  # a hole, which takes no space
    done = cli("mesh", "info", path, **capped(4_000_000))
    assert (done.returncode, "is read whole, which takes at least 5 GB" in done.stderr) == (2, True)


def test_a_subdivision_that_cannot_fit_is_refused_before_it_is_made(cli, tmp_path):
    done = cli("check", ROOT / "jobs/bend.toml", "--set", "mesh.subdivide=12", **capped(4_000_000))
    assert (done.returncode, "mesh.subdivide: 6,220,800 " in done.stderr) == (2, True)
    source = box((2, 2, 2), (0.1,) * 3)
    mesh = {"file": str(write_parts(tmp_path / "a.vtu", [(source.points, source.cells[0])])), "unit": "cm"}
    job = write_job(tmp_path / "job.toml", small_job({"mesh": mesh | {"subdivide": 6}}))
    done = cli("check", job, **capped(2_000_000))
    assert (done.returncode, "mesh.subdivide: " in done.stderr, " GB" in done.stderr) == (2, True, True)
    with pytest.raises(hpcsim.InputError, match="32,768,000 cells after subdividing exceed the limit"):
        check_job(SELF, hpcsim.build_job(small_job({"mesh": mesh | {"subdivide": 16}})))


@pytest.mark.parametrize(
    "mesh",
    [
        {"shape": "fusiform", "length": "1e9 cm", "radius": "1e-9 cm", "spacing": "1 mm"},
        {"shape": "fusiform", "length": "1e-9 cm", "radius": "1e4 cm", "spacing": "1 mm"},
        {"shape": "fusiform", "length": "1 cm", "radius": "1 cm", "spacing": "1e-200 cm"},
        {"shape": "slab", "size": cm(1e300, 1, 1), "spacing": "1e-300 cm"},
        {"shape": "slab", "size": cm(1, 1, 1), "spacing": "1 mm"}
        | {"refine": [{"x": 0, "y": 0, "z": 0, "spacing": "1e-9 cm", "growth": 1.001}]},
        {"shape": "slab", "size": cm(1, 1, 1), "spacing": cm(1, 1, 1e-3)}
        | {"refine": [{"x": 0, "y": 0, "spacing": "1e-4 cm", "growth": 1.02}]}
        | {"layers": [{"name": "fat", "thickness": "1000 cm"}]},
    ],
)
def test_absurd_shapes_are_refused_before_they_are_built(mesh):
    with pytest.raises(hpcsim.InputError, match=r"mesh\.\w+: .*(exceed the limit|GB)"):
        check_job(SELF, hpcsim.build_job(small_job({"mesh": mesh})))


def test_a_fold_is_not_taken_for_an_orientation(tmp_path):
    points = POINTS.copy()
    points[(points == [1, 0, 0]).all(axis=1)] = [2.6, 0, 0]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [("tetra", CELLS)]))
    assert mesh_info(SELF, tmp_path / "a.vtu", None, [])["quality"]["inverted_cells"] > 0


@pytest.mark.parametrize("tool", ["carp", "tetgen", "xdmf", "gmsh 4.0", "gmsh 4.1"])
def test_a_header_that_claims_billions_is_refused(tmp_path, tool):
    path = WRITERS[tool](tmp_path)
    for file in set(tmp_path.glob("a.*")) - {tmp_path / "a.h5"}:
        text = file.read_text()
        file.write_text(
            text.replace("13", "9000000000") if "gmsh" in tool else text.replace("12", "9000000000")
        )
    with pytest.raises(hpcsim.InputError, match=r"does not count|shorter than it says|cannot reshape"):
        read_foreign(SELF, path, 1.0)


@pytest.mark.parametrize(
    ("name", "nodes", "cells"),
    [
        ("Fibre_Labarthe.pts", 15761, 31174),
        ("bi_ventricular.xdmf", 11444, 45304),
        ("box_heart.node", 50, 139),
        ("dubeat_2D_5.msh", 289, 512),
        ("fib_fiber_nodal.xdmf", 2609, 9046),
        ("fibers_biv.vtk", 11444, 45304),
        ("heart3D_boundary.xdmf", 2609, 4448),
        ("heart3D_domain.xdmf", 2609, 9046),
        ("lv_ellipsoid.msh", 207, None),
        ("mesh_bicarb_tandem_example.msh", 7676, None),
        ("ref-cube.elem", 8, 1),
        ("ref-prism.elem", 6, 1),
        ("ref-tetrahedron.elem", 4, 1),
    ],
)
def test_real_meshes_open(data_file, name, nodes, cells):
    info = mesh_info(SELF, data_file(f"meshes/{name}"), None, [])
    assert (info["nodes"], info["cells"], info["quality"]["inverted_cells"]) == (
        nodes,
        cells or info["cells"],
        0,
    )
    assert (info["pieces"], info["warnings"]) == (1, [])


@pytest.mark.parametrize(
    ("name", "unit", "field", "extra"),
    [
        ("fibers_biv.vtk", "m", "f0", []),
        ("heart3D_domain.xdmf", "mm", "fiber", ["fib_fiber_nodal.xdmf", "heart3D_boundary.xdmf"]),
        ("Fibre_Labarthe.elem", "um", "fibres", []),
    ],
)
def test_a_wave_covers_a_real_heart_along_its_fibres(data_file, run, name, unit, field, extra):
    """The cell's front is made as wide as these meshes' cells."""
    mesh = {
        "file": str(data_file(f"meshes/{name}")),
        "unit": unit,
        "extra": [str(data_file(f"meshes/{file}")) for file in extra],
    }
    start = read_foreign(SELF, data_file(f"meshes/{name}"), {"m": 100, "mm": 0.1, "um": 1e-4}[unit]).points[0]
    membrane = {"name": "fitzhugh-nagumo", "parameters": {"k": 1, "a": 0.05, "epsilon": 0}}
    tissue = {
        "fibres": {"field": field},
        "sigma_i": {"along": "60 mS/cm", "across": "20 mS/cm"},
        "membrane": membrane,
    }
    stimulus = {
        "sphere": {"centre": cm(*start), "radius": "1.5 cm"},
        "current": "40 mA/cm^3",
        "duration": "1 ms",
    }
    settings = {"model": "monodomain", "mesh": mesh, "tissue": tissue, "stimuli": [stimulus]}
    result = run(
        settings
        | {"time": {"end": "160 ms", "step": "1 ms"}, "output": {"every": "160 ms", "fields": ["activation"]}}
    )
    assert np.isfinite(result.field("activation")).all()


def test_the_triceps_is_refused_with_the_place_of_its_inverted_cells(data_file, run):
    mesh = {
        "file": str(data_file("opendihu/left_triceps_brachii_9x9fibers.bin")),
        "unit": "cm",
        "spacing": "2 mm",
    }
    with pytest.raises(hpcsim.InputError, match=r"cells are inverted or flat; one lies at \(.*\) cm"):
        run(
            small_job(
                {"mesh": mesh, "body": None, "electrodes": None, "tissue.fibres": "mesh", "motor_units": [{}]}
            )
        )


def test_the_biceps_runs_from_opendihus_firing_times_and_distribution(data_file, opendihu_files, run):
    times, units = (
        data_file(f"opendihu/MU_{name}.txt") for name in ("firing_times_real", "fibre_distribution_10MUs")
    )
    mesh = {"file": str(opendihu_files[0]), "unit": "cm", "spacing": {"along": "0.8 mm", "across": "4 mm"}}
    changes = {"mesh": mesh, "body": None, "electrodes": None, "tissue.fibres": "mesh", "motor_units": None}
    changes |= {
        "pool": {"units": 10, "distribution": {"file": str(units)}},
        "firing": {"file": str(times), "step": "1 ms"},
    }
    result = run(
        changed(
            small_job(changes),
            {"time": {"end": "1.5 ms", "step": "0.05 ms"}, "output.fields": ["Vm_1", "Vm_4"]},
        )
    )
    expected = [np.flatnonzero(column).tolist() for column in np.loadtxt(times, max_rows=2)[:, :10].T]
    assert [unit["fires_at_ms"] for unit in result.summary["motor_units"]] == expected
    assert result.summary["compartment_unknowns"] == result.summary["nodes"]
    assert [result.field(f"Vm_{k}").max() > -20 for k in (1, 4)] == [bool(expected[k - 1]) for k in (1, 4)]


def test_a_job_that_cannot_fit_is_refused_at_once(run):
    with pytest.raises(hpcsim.InputError, match=r"space\.degree: .* GB"):
        run(small_job({"space": {"degree": 8}, "mesh.spacing": "0.2 mm"}))

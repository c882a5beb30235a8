"""Every physical group of a Gmsh file survives, however Gmsh saved it."""

import itertools
import os
import shlex
import shutil
import subprocess

import meshio
import numpy as np
import pytest
from helpers import as_meshio, box, changed, cm, lacking
from mpi4py import MPI

import hpcsim
from hpcsim.mesh.groups import regions_in
from hpcsim.mesh.io.foreign import read_foreign
from hpcsim.run.check import check_job
from hpcsim.run.mesh_files import convert_mesh, mesh_info

SELF = MPI.COMM_SELF
GMSH = shlex.split(os.environ.get("HPCSIM_GMSH", "gmsh"))
# Gmsh writes format 4.0 only as text.
FORMATS = [("2.2", 0), ("2.2", 1), ("4.0", 0), ("4.1", 0), ("4.1", 1)]


def measures(points, block):
    edges = points[block.nodes[:, 1:]] - points[block.nodes[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / [1, 1, 2, 6][block.kind.dimension]


def group_sizes(mesh):
    def size(blocks, tags):
        return sum(measures(mesh.points, block)[np.isin(block.tags, tags)].sum() for block in blocks)

    names = [name for name in (*mesh.regions, *mesh.groups) if "+" not in name]
    sizes = {n: size(mesh.cells, [mesh.regions[r] for r in regions_in([n], mesh.groups)]) for n in names}
    return sizes | {name: size(mesh.facets, [tag]) for name, tag in mesh.boundaries.items() if name != "0"}


def geometry(random, dimension):
    """Three blocks in a row, with groups that overlap in every way, and the size of each group."""
    x, height = np.append(0, random.uniform(0.6, 1.2, 3).cumsum()), random.uniform(0.6, 1)
    depth, widths = (0.5 if dimension == 3 else 1), np.diff(x)
    shape, cell, face = ("Box", "Volume", "Surface") if dimension == 3 else ("Rectangle", "Surface", "Curve")
    lines = ['SetFactory("OpenCASCADE");', "Mesh.CharacteristicLengthMax = 0.45;"]
    lines += [
        f"{shape}({k + 1}) = {{{x[k]}, 0, 0, {widths[k]}, {height}{', 0.5' * (dimension == 3)}}};"
        for k in range(3)
    ]
    lines += [f"BooleanFragments{{ {cell}{{1:3}}; Delete; }}{{}}", "Point(99) = {0, 5, 0};"]

    def within(low, high, top=9):
        return f"{face} In BoundingBox{{{low - 0.01}, -1, -1, {high + 0.01}, {top}, 9}}"

    lines += [
        f"{name}() = {within(*span)};"
        for name, span in (("l", x[[0, 0]]), ("r", x[[3, 3]]), ("m", x[[1, 1]]))
    ]
    lines += [f"f() = {within(0, x[3], 0.01)};"]
    cells = {"all": [0, 1, 2], "a": [0], "front": [0, 1], "back part": [1, 2]}
    faces = {"left": ("l()", height), "right": ("-r(0)", height), "inner": ("m()", height)}
    faces |= {"outer": ("l(), r(), f()", 2 * height + x[3]), "floor": ("f()", x[3])}
    groups = [
        f'Physical {cell}("{n}") = {{{", ".join(str(k + 1) for k in own)}}};' for n, own in cells.items()
    ]
    groups += [f'Physical {face}("{name}") = {{{own}}};' for name, (own, _) in faces.items()]
    groups += ['Physical Point("corner") = {1};', *['Physical Curve("rim") = {1};'] * (dimension == 3)]
    sizes = {name: widths[own].sum() * height * depth for name, own in cells.items()}
    sizes |= {name: length * depth for name, (_, length) in faces.items()}
    return lines + random.permutation(groups).tolist(), sizes


def run_gmsh(folder, lines):
    if shutil.which(GMSH[0]) is None:
        lacking("gmsh is not installed")
    (folder / "a.geo").write_text("\n".join(lines) + "\n")
    done = subprocess.run([*GMSH, "a.geo", "-"], cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("dimension", [2, 3])
def test_real_gmsh_files_have_the_geometrys_groups(tmp_path, dimension):
    lines, sizes = geometry(
        np.random.default_rng(int(os.environ.get("HPCSIM_SEED", 5)) + dimension), dimension
    )
    files = {}
    # The options behind -order, -part, -save_all, -save_parametric and -bin, so that Gmsh starts only once.
    for order, parts in itertools.product((1, 2), (1, 3)):
        lines += ["Delete Meshes;", f"Mesh.ElementOrder = {order};", f"Mesh {dimension};"]
        lines += [f"PartitionMesh {parts};"] * (parts > 1)
        for (version, binary), every, parametric in itertools.product(FORMATS, (0, 1), (0, 1)):
            name = f"{version}-bin{binary}-all{every}-uv{parametric}-order{order}-parts{parts}.msh"
            files[name] = version == "2.2" and every
            lines += [f"Mesh.MshFileVersion = {version}; Mesh.Binary = {binary}; Mesh.SaveAll = {every};"]
            lines += [f'Mesh.SaveParametric = {parametric}; Save "{name}";']
        run_gmsh(tmp_path, lines)
        lines = lines[: lines.index("Delete Meshes;")]
    for name, lost_by_gmsh in files.items():
        mesh = read_foreign(SELF, tmp_path / name, 1.0)
        if lost_by_gmsh:
            assert group_sizes(mesh) == pytest.approx({"0": sizes["all"]}), name
            assert "none of its elements is in one" in mesh.warnings[0]
        else:
            assert (group_sizes(mesh), mesh.warnings) == (pytest.approx(sizes), []), name
    info = mesh_info(SELF, tmp_path / name, None, [])
    assert (info["pieces"], info["warnings"]) == (1, [])
    assert info["regions"].keys() == {"all", "a", "front", "back part"}


def test_bodies_that_gmsh_meshed_apart_are_found_to_touch(tmp_path):
    lines = ['SetFactory("OpenCASCADE");', "Sphere(1) = {0, 0, 0, 1}; Sphere(2) = {0, 0, 0, 2};"]
    lines += ["Sphere(3) = {0, 0, 0, 1}; Rotate{{1, 1, 0}, {0, 0, 0}, 1}{Volume{3};}"]
    lines += [
        "BooleanDifference{Volume{2}; Delete;}{Volume{3}; Delete;}",
        "Mesh.CharacteristicLengthMax = 0.5;",
    ]
    lines += ['Point(90) = {3, 0, 0}; Point(91) = {4, 0, 0}; Line(90) = {90, 91}; Mesh 3; Save "a.msh";']
    run_gmsh(tmp_path, lines)
    left_out, pieces = mesh_info(SELF, tmp_path / "a.msh", None, [])["warnings"]
    assert "line cells are no edges" in left_out
    assert "in 2 pieces" in pieces
    assert "non-conforming" in pieces


@pytest.mark.parametrize("name", ["gmsh41-two-groups", "gmsh41-negative-tag", "gmsh22-parametric"])
def test_the_limiting_current_through_two_regions(fault, tmp_path, name):
    """F c / (2 mm / D_a + 2 mm / D_b + 1 / k)."""
    result = hpcsim.run_job(hpcsim.load_job(fault(name) / "job.toml"), tmp_path / "out", quiet=True)
    assert result.currents["cat_A_per_m2"][-1] == pytest.approx(-0.036182, abs=1e-6)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize(("version", "binary"), [*FORMATS, ("4.0", 1)])
def test_data_on_nodes_and_elements_is_kept(tmp_path, version, binary):
    source = box((2, 1), (0.5, 0.5), cells="triangles")
    points, cells = source.points, source.cells[0]
    data = meshio.Mesh(
        points, [("triangle", cells.nodes)], {"v": 2 * points}, {"k": [cells.mean(points)[:, 0]]}
    )
    with np.printoptions(legacy="1.25"):  # meshio writes a number's repr
        meshio.gmsh.write(tmp_path / "a.msh", data, version, binary=bool(binary))
    mesh = read_foreign(SELF, tmp_path / "a.msh", 1.0)
    assert mesh.node_fields["v"] == pytest.approx(2 * mesh.points)
    assert mesh.cells[0].fields["k"] == pytest.approx(mesh.cells[0].mean(mesh.points)[:, 0])


def test_data_goes_by_number_and_the_last_step_counts(fault):
    path = fault("gmsh41-two-groups") / "m.msh"
    for factor in (7, 1):
        rows = "".join(f"{k} {factor * 0.25 * ((k - 1) // 2)}\n" for k in range(34, 0, -1))
        path.write_text(f'{path.read_text()}\n$NodeData\n1\n"x"\n1\n0\n3\n0\n1\n34\n{rows}$EndNodeData\n')
    mesh = read_foreign(SELF, path, 1.0)
    assert np.array_equal(mesh.node_fields["x"], mesh.points[:, 0])


@pytest.fixture
def overlapping(tmp_path):
    """A strip, and the same one in format 2.2 with each cell listed once for each of its groups."""
    source = box((0.4, 0.2), (0.05, 0.05), cells="triangles")
    nodes, (x, y, _) = source.cells[0].nodes, source.cells[0].mean(source.points).T
    groups = {"all": x > 0, "a": x < 0.2, "b": x > 0.2, "low": y < 0.15}
    tags = [np.full(chosen.sum(), tag) for tag, chosen in enumerate(groups.values(), 1)]
    mesh = meshio.Mesh(
        source.points,
        [("triangle", nodes[chosen]) for chosen in groups.values()],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array([tag, 2]) for tag, name in enumerate(groups, 1)},
    )
    meshio.gmsh.write(tmp_path / "groups.msh", mesh, "2.2")
    source.cells[0].tags, source.regions = (x > 0.2).astype(np.int32), {"a": 0, "b": 1}
    meshio.gmsh.write(tmp_path / "plain.msh", as_meshio(source), "2.2")
    return tmp_path / "groups.msh", tmp_path / "plain.msh"


def test_a_job_may_name_any_of_the_groups_that_overlap(overlapping, run, tmp_path):
    convert_mesh(SELF, overlapping[0], tmp_path / "groups.h5", "cm", None, [], [], False)
    info = mesh_info(SELF, tmp_path / "groups.h5", None, [])
    assert (info["regions"], info["warnings"]) == ({"all": 64, "a": 32, "b": 32, "low": 48}, [])
    plain = {
        "model": "bidomain",
        "mesh": {"file": str(overlapping[1]), "unit": "cm"},
        "tissue": {"regions": ["a"], "sigma_i": "2 mS/cm", "sigma_e": {"a": "3 mS/cm"}},
        "body": {"b": {"sigma": "5 mS/cm"}},
        "stimuli": [{"box": [cm(0, 0), cm(0.1, 0.15)], "current": "50 mA/cm^3", "duration": "1 ms"}],
        "time": {"end": "0.2 ms", "step": "0.05 ms"},
        "electrodes": {"points": [cm(0, 0), cm(0.3, 0.2)]},
        "output": {"fields": []},
    }
    expected = run(plain).emg
    grouped = changed(
        plain, {"mesh": {"file": "groups.h5"}, "tissue.sigma_e": {"all": "9 mS/cm", "a": "3 mS/cm"}}
    )
    grouped = changed(grouped, {"stimuli.1.box.2": cm(0.1, 0.2), "stimuli.1.regions": ["low"]})
    for changes in ({"tissue.regions": ["all"]}, {"body": {"all": {"sigma": "5 mS/cm"}}}):
        assert run(changed(grouped, changes)).emg == pytest.approx(expected, rel=1e-2, abs=1e-4)
    assert np.abs(expected).max() > 0.1
    tables = {
        "space": {"family": "dg", "degree": {"all": 1, "a": 2}},
        "tissue.membrane": {"all": "hodgkin-huxley"},
    }
    named = {
        "space": {"family": "dg", "degree": {"b": 1, "a": 2}},
        "tissue.membrane": {"a": "hodgkin-huxley"},
    }
    sizes = [
        check_job(SELF, hpcsim.build_job(job, tmp_path))[0]
        for job in (changed(grouped, tables), changed(plain, named))
    ]
    assert sizes[0] == sizes[1]


def test_cell_sets_may_overlap_too(tmp_path):
    source = box((2, 1), (0.5, 0.5))
    sets = {"every": [np.arange(8)], "half": [np.arange(4)], "rest": [np.arange(4, 8)]}
    meshio.write(
        tmp_path / "a.inp", meshio.Mesh(source.points, [("quad", source.cells[0].nodes)], cell_sets=sets)
    )
    info = mesh_info(SELF, tmp_path / "a.inp", None, [])
    assert (info["cells"], info["regions"], info["warnings"]) == (8, {"every": 8, "half": 4, "rest": 4}, [])

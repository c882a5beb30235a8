"""Generators, readers and assembly, against volumes and exact integrals."""

import meshio
import numpy as np
import pytest
from foreign_files import fibre_files, write_fibres
from helpers import as_meshio, box
from mpi4py import MPI

import hpcsim
from hpcsim.fem.assembly.forms import load, mass, stiffness
from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.geometry import count_inverted_cells, longest_edges
from hpcsim.fem.probes import locate
from hpcsim.fem.spaces import Space
from hpcsim.mesh.distributed import distribute
from hpcsim.mesh.generate.fusiform import fusiform
from hpcsim.mesh.generate.sweep import build_slice
from hpcsim.mesh.io.foreign import read_foreign
from hpcsim.mesh.io.native import read_native, write_native
from hpcsim.mesh.io.opendihu import opendihu, read_fibre_file
from hpcsim.mesh.skin import find_skin

SELF = MPI.COMM_SELF
KINDS = [(3, None), (3, "prisms"), (3, "tetrahedra"), (2, None), (2, "triangles")]


def whole(source):
    return distribute(source, np.zeros(len(source.points), dtype=np.int32))


def volume(mesh, region):
    return load(
        Space(mesh), [Integrand(block.subset(block.tags == mesh.regions[region])) for block in mesh.cells]
    ).sum()


def area(mesh, boundary):
    return load(Space(mesh), [Integrand(block) for block in mesh.boundary(boundary)]).sum()


def assert_closed_and_sound(mesh):
    """The faces that have one cell are those of the named boundaries, so the cells conform."""
    corners = find_skin(mesh).corners
    outer = (
        np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1).sum()
        / 2
    )
    assert outer == pytest.approx(sum(area(mesh, name) for name in mesh.boundaries), rel=2e-3)
    assert count_inverted_cells(mesh)[0] == 0


@pytest.mark.parametrize(("dimension", "cells"), KINDS)
def test_linear_fields_are_integrated_and_interpolated_exactly(dimension, cells):
    source = box((2.0, 1.0, 1.5)[:dimension], (0.3,) * dimension, cells=cells)
    size = np.array([2.0, 1.0, 1.5 if dimension == 3 else 0])
    is_inner = (source.points > 1e-9) & (source.points < size - 1e-9)
    source.points += is_inner * np.random.default_rng(0).uniform(-0.05, 0.05, source.points.shape)
    mesh, measure = whole(source), size[:dimension].prod()
    slope, fibre = np.array([1.0, -2.0, 0.5]) * (size > 0), np.array([0.6, 0.8, 0.0])
    u = mesh.points @ slope
    K = stiffness(Space(mesh), [(Integrand(mesh.cells[0]), Conductivity(3.0, 0.5, fibre))])
    assert u @ K @ u == pytest.approx(measure * (0.5 * slope @ slope + 2.5 * (fibre @ slope) ** 2))
    assert np.abs((K @ u)[is_inner[:, :dimension].all(axis=1)]).max() < 1e-12
    x = mesh.points[:, 0]
    assert x @ mass(Space(mesh), [Integrand(mesh.cells[0])]) @ x == pytest.approx(measure * 4 / 3, rel=1e-5)
    points = np.random.default_rng(1).uniform(0, 1, (20, 3)) * size
    assert locate(Space(mesh), points).read(u) == pytest.approx(points @ slope)


@pytest.mark.parametrize("cells", [None, "prisms", "tetrahedra"])
def test_a_slab_has_its_layers_and_faces(cells):
    mesh = whole(box((2, 1, 0.5), (0.3, 0.3, 0.2), [("fat", 0.3), ("skin", 0.1)], cells))
    assert [volume(mesh, name) for name in ("muscle", "fat", "skin")] == pytest.approx([1, 0.6, 0.2])
    assert [area(mesh, name) for name in ("xmin", "ymax", "zmax")] == pytest.approx([0.9, 1.8, 2])
    assert_closed_and_sound(mesh)


def test_a_fusiform_muscle_has_its_volume():
    mesh = whole(build_slice(SELF, fusiform(SELF, 10, 1.5, 0.5, [("fat", 0.3)], 0.2, 0.15)))
    assert volume(mesh, "muscle") == pytest.approx(10 * np.pi * (0.25 + 0.5 + 3 / 8), rel=3e-3)
    assert volume(mesh, "fat") == pytest.approx(10 * np.pi * (0.6 + 0.09), rel=3e-3)
    assert longest_edges(mesh.points, mesh.cells[0]).max() <= 0.2
    assert_closed_and_sound(mesh)


@pytest.mark.parametrize("handedness", [1, -1])
def test_fibre_and_fat_files_make_one_mesh(tmp_path, handedness):
    files = fibre_files(tmp_path, handedness)
    mesh = whole(build_slice(SELF, opendihu(SELF, *files, 0.1, 0.05, 0.02)))
    assert volume(mesh, "muscle") == pytest.approx(0.012)
    assert volume(mesh, "fat") == pytest.approx(0.012 * 0.44)
    assert_closed_and_sound(mesh)
    coarsest = whole(build_slice(SELF, opendihu(SELF, files[0], None, 1, 100, 100)))
    assert volume(coarsest, "muscle") == pytest.approx(12)
    with pytest.raises(hpcsim.InputError, match=r"GB|exceed the limit"):
        opendihu(SELF, *files, 1, 1e-12, 1e6)
    with pytest.raises(hpcsim.InputError, match="does not lie on"):
        opendihu(SELF, files[0], write_fibres(tmp_path / "far.bin", read_fibre_file(files[1]) + 0.3), 1, 1, 1)
    files[0].write_bytes(files[0].read_bytes()[:-8])
    with pytest.raises(hpcsim.InputError, match="cut short"):
        opendihu(SELF, files[0], None, 1, 1, 1)


def test_the_biceps_is_resampled_to_its_spacing(opendihu_files):
    mesh = whole(build_slice(SELF, opendihu(SELF, *opendihu_files, 1.0, 0.2, 0.4)))
    assert (
        np.linalg.norm(np.diff(mesh.points.reshape(-1, mesh.nodes_per_line, 3), axis=1), axis=2).max() <= 0.2
    )
    assert max(longest_edges(mesh.points, block).max() for block in mesh.cells[:1]) <= 0.41
    assert_closed_and_sound(mesh)


@pytest.mark.parametrize(("dimension", "cells"), KINDS)
@pytest.mark.parametrize("suffix", [".msh", ".vtu"])
def test_mesh_files_keep_their_regions(tmp_path, dimension, cells, suffix):
    source = box((2, 1, 1)[:dimension], (0.5,) * dimension, [("fat", 0.25)], cells)
    path = tmp_path / f"mesh{suffix}"
    meshio.write(path, as_meshio(source), "gmsh22" if suffix == ".msh" else None)
    mesh = whole(read_foreign(SELF, path, 0.1))
    names = ["muscle", "fat"] if suffix == ".msh" else ["1", "2"]  # VTK files hold no names
    assert [volume(mesh, name) for name in names] == pytest.approx(np.array([2, 0.5]) * 0.1**dimension)
    assert count_inverted_cells(mesh)[0] == 0


def test_the_native_format_keeps_everything(tmp_path):
    source = box((2, 1, 1), (0.5,) * 3, [("fat", 0.25)], "prisms")
    source.node_fields["a/b"] = source.points**2
    source.cells[0].fields["c"] = source.cells[0].mean(source.points[:, 0])
    write_native(source, tmp_path / "m.h5")
    back = read_native(SELF, tmp_path / "m.h5")
    assert back.fingerprint() == source.fingerprint()
    assert (back.regions, back.boundaries, back.nodes_per_line) == (source.regions, source.boundaries, 5)
    assert list(back.node_fields) == ["a/b"]

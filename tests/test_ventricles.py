"""The generated ventricle, coordinates in ventricles, and fibres from rules and formulas."""

import re

import h5py
import numpy as np
import pytest
from hearts import helix_angles, laid_out, static_fields, ventricle_job
from helpers import cm, fitted_order, sheet_job
from mpi4py import MPI

import hpcsim
from hpcsim.fem.geometry import region_volumes
from hpcsim.mesh.describe import describe
from hpcsim.models.catalogue import mesh_for
from hpcsim.models.values import coordinates_in
from hpcsim.support.arrays import unit_vectors
from hpcsim.support.errors import InputError

# A piece of wall: the endocardium below, and the base at the far end of y.
WEDGE = {
    "mesh": {"shape": "slab", "size": cm(0.6, 1, 0.8), "spacing": "2 mm"},
    "ventricles": {"endocardium": "zmin", "epicardium": "zmax", "base": "ymax"},
}


def mesh_of(**keys):
    return mesh_for(MPI.COMM_SELF, hpcsim.build_job(ventricle_job({f"mesh.{k}": v for k, v in keys.items()})))


@pytest.mark.parametrize(("cells", "truncation"), [("hexahedra", 0.5), ("tetrahedra", 0), ("prisms", 0.8)])
def test_the_generated_ventricle_has_the_volume_between_its_ellipsoids(cells, truncation):
    def below_the_base(short, long, base):
        return np.pi * short**2 * (base - base**3 / (3 * long**2) + 2 * long / 3)

    long = 2 / (1 + truncation)
    exact = below_the_base(1.2, long + 0.4, truncation * long) - below_the_base(0.8, long, truncation * long)
    mesh = mesh_of(cells=cells, truncation=truncation, axis=[1, 2, 2])
    assert region_volumes(mesh)["muscle"] == pytest.approx(exact, rel=0.012)
    heights = mesh.points @ [1 / 3, 2 / 3, 2 / 3]
    assert (heights.min(), heights.max()) == pytest.approx((-long - 0.4, truncation * long))
    assert list(mesh.boundaries) == ["endocardium", "epicardium", "base"]


@pytest.mark.parametrize(("length", "wall"), [(0.8, 0.1), (2, 0.4), (6, 1.5)])
def test_no_edge_of_the_generated_ventricle_exceeds_the_spacing(length, wall):
    quality = describe(mesh_of(length=f"{length} cm", wall=f"{wall} cm"))["quality"]
    assert 0.17 < quality["longest_edge"] <= 0.2 * (1 + 1e-9)


def test_the_transmural_coordinate_converges_to_that_of_a_spherical_shell():
    spacings, errors = [0.2, 0.1], []
    for spacing in spacings:
        shell = {"mesh.length": "8 mm", "mesh.truncation": 0, "mesh.spacing": f"{spacing} cm"}
        mesh = laid_out(ventricle_job(shell))[1].mesh
        found, radii = coordinates_in(mesh.node_fields), np.linalg.norm(mesh.points, axis=1)
        errors.append(np.abs(found["transmural"] - (1 / 0.8 - 1 / radii) / (1 / 0.8 - 1 / 1.2)).max())
        assert found["apicobasal"] == pytest.approx(1 + mesh.points[:, 2] / 1.2, abs=1e-8)
    assert errors[-1] < 2e-3
    assert fitted_order(spacings, errors) > 1.7


@pytest.mark.parametrize("cells", ["hexahedra", "tetrahedra"])
def test_the_helix_angles_on_the_generated_ventricle_are_those_asked_for(cells):
    job, anatomy = laid_out(ventricle_job({"mesh.cells": cells}))
    mesh = anatomy.mesh
    for name, depth, wanted in (("endocardium", 0.0, 70), ("epicardium", 0.4, -50)):
        nodes = np.flatnonzero(mesh.touched_by(mesh.boundary(name)) & mesh.points[:, :2].round(9).any(axis=1))
        normals = mesh.points[nodes] / (np.array([0.8, 0.8, 2 / 1.5]) + depth) ** 2
        angles = helix_angles(mesh.node_fields[job.tissue.fibres.field][nodes], normals, [0, 0, 1])
        assert np.abs(angles - wanted).max() < 4


def test_fibres_and_sheets_turn_evenly_through_a_flat_wall_in_the_cells_and_in_the_output(bench):
    def expected(points):
        helix, tilt = np.radians(70 - 120 * points[:, 2] / 0.8), np.radians(-45 + 70 * points[:, 2] / 0.8)
        # With the base along y and the epicardium along z, a right-handed helix rises along x.
        fibres = np.column_stack([np.cos(helix), np.sin(helix), 0 * helix])
        sheets = np.column_stack([-np.sin(tilt) * np.sin(helix), np.sin(tilt) * np.cos(helix), np.cos(tilt)])
        return np.hstack([fibres, sheets])

    job, anatomy = laid_out(ventricle_job(WEDGE))
    cells = anatomy.muscle[0]
    found = np.hstack([cells.fields[job.tissue.fibres.field], cells.fields[job.tissue.sheets.field]])
    assert found == pytest.approx(expected(cells.mean(anatomy.mesh.points)), abs=1e-7)
    result = bench.run(ventricle_job(WEDGE))
    shown, points = static_fields(result), result.points
    assert np.hstack([shown["fibres"], shown["sheets"]]) == pytest.approx(expected(points), abs=1e-7)
    assert shown["transmural"] == pytest.approx(points[:, 2] / 0.8, abs=1e-8)
    assert 'Name="apicobasal"' in (result.directory / "fields.xdmf").read_text()


@pytest.mark.parametrize("space", [{}, pytest.param({"family": "dg"}, marks=pytest.mark.long)])
def test_every_kind_of_formula_can_use_the_coordinates(bench, space):
    def job(depth, height):
        turn = f"(70 - 120 * {depth}) * pi / 180"
        return ventricle_job(
            WEDGE
            | {
                "space": space,
                "tissue.fibres": {"formula": [f"cos({turn})", f"sin({turn})", 0]},
                "tissue.sheets": {"formula": [0, height, 1]},
                "tissue.sigma_i.along": {"formula": f"6 + 3 * {depth}", "unit": "mS/cm"},
                "tissue.initial_Vm": {"formula": f"-80 + 30 * {height}", "unit": "mV"},
                "tissue.initial_states": {"w": {"formula": f"0.1 * {depth}"}},
                "stimuli": [
                    {"current": {"formula": f"t * {depth}^2", "unit": "A/cm^3"}},
                    {
                        "current": {"formula": height, "unit": "A/cm^3"},
                        "sphere": {"centre": cm(0, 0.5, 0), "radius": "3 mm"},
                    },
                ],
                "solver.rtol": 1e-10,
            }
        )

    by_place, by_coordinates = bench.run(job("(z / 0.8)", "y")), bench.run(job("transmural", "apicobasal"))
    assert np.ptp(by_place.field("Vm")) > 20
    assert by_coordinates.field("Vm") == pytest.approx(by_place.field("Vm"), abs=1e-5)


def test_fibres_by_formula_conduct_like_the_same_vector(bench):
    plain = {"space": None, "solver.rtol": 1e-10}
    formulas = {"formula": ["2 * (1 + x)", "1 + x"], "length_unit": "mm"}
    found = bench.run(sheet_job(plain | {"tissue.fibres": formulas}))
    assert found.field("Vm") == pytest.approx(bench.run(sheet_job(plain)).field("Vm"), abs=1e-6)


def test_a_bath_has_no_coordinates_and_leaves_those_of_the_wall_alone(bench):
    bath = {"mesh.layers": [{"name": "bath", "thickness": "4 mm"}], "body.bath.sigma": "5 mS/cm"}
    settings = ventricle_job(WEDGE | bath | {"regions.outer.formula": "not transmural < 0.5"})
    source = mesh_for(MPI.COMM_SELF, hpcsim.build_job(settings))
    (facets,) = source.facets
    top = facets.tags == source.boundaries["zmax"]
    lower = {tuple(point.round(6)): node for node, point in enumerate(np.add(source.points, [0, 0, 0.4]))}
    facets.nodes[top] = [
        [lower[tuple(p.round(6))] for p in face] for face in source.points[facets.nodes[top]]
    ]
    anatomy = laid_out(settings | {"mesh": bench.stored(source)})[1]
    heights = anatomy.mesh.points[:, 2]
    expected = np.where(heights < 0.81, heights / 0.8, np.nan)
    assert coordinates_in(anatomy.mesh.node_fields)["transmural"] == pytest.approx(expected, nan_ok=True)
    assert anatomy.derived_facts["regions"]["outer"]["cells"] == 3 * 5 * 2


def test_the_helix_angles_on_both_walls_of_two_real_ventricles_are_within_5_degrees(data_file):
    """The normals are those of the file's triangles, and the long axis is the file's x axis."""
    path = data_file("meshes/bi_ventricular.xdmf")
    walls = {"base": 10, "right_endocardium": 20, "endocardium": 30, "epicardium": 40}
    job, anatomy = laid_out(ventricle_job({"mesh": {"file": str(path), "unit": "m"}, "ventricles": walls}))
    with h5py.File(path.with_suffix(".h5")) as file:
        points, triangles = 100 * file["Mesh/mesh/geometry"][:], file["MeshFunction/0/mesh/topology"][:]
        tags = file["MeshFunction/0/values"][:].ravel()
    mesh = anatomy.mesh
    assert mesh.points == pytest.approx(points)
    fibres, sheets = (mesh.node_fields[own.field] for own in (job.tissue.fibres, job.tissue.sheets))
    assert np.abs((fibres * sheets).sum(axis=1)).max() < 1e-9
    inward = np.zeros_like(points)  # from each node towards its cells
    np.add.at(inward, mesh.cells[0].nodes, mesh.cells[0].mean(points)[:, None] - points[mesh.cells[0].nodes])
    coordinates = coordinates_in(mesh.node_fields)
    for tag, wanted, side, depth in ((20, 70, 1, 0), (30, 70, 1, 0), (40, -50, -1, 1)):
        faces = triangles[tags == tag]
        normals = unit_vectors(np.cross(*(points[faces[:, k]] - points[faces[:, 0]] for k in (1, 2))))
        normals *= side * np.sign((normals * inward[faces].sum(axis=1)).sum(axis=1))[:, None]
        errors = np.abs((helix_angles(fibres[faces], normals[:, None], [-1, 0, 0]) - wanted + 90) % 180 - 90)
        assert np.median(errors) < 1
        assert np.mean(errors < 5) > 0.94
        # A wall has no circumferential direction where it faces along the axis, and no normal at a crease.
        means, bends = np.zeros_like(points), np.ones(len(points))
        np.add.at(means, faces, normals[:, None])
        means = unit_vectors(means)
        np.minimum.at(bends, faces, (means[faces] * normals[:, None]).sum(axis=2))
        nodes = np.unique(faces)
        defined = nodes[(bends[nodes] > np.cos(np.pi / 6)) & (np.abs(means[nodes, 0]) < np.cos(np.pi / 6))]
        assert len(defined) > 0.85 * len(nodes)
        assert np.abs(helix_angles(fibres[defined], means[defined], [-1, 0, 0]) - wanted).max() < 5
        assert coordinates["transmural"][faces] == pytest.approx(depth, abs=1e-12)
    # Half way through the septum, the fibres run around the left ventricle, whose axis is the x axis.
    middle = (np.abs(coordinates["transventricular"] - 0.5) < 0.05) & (np.abs(points[:, 1]) < 1.5)
    middle &= points[:, 0] < 3
    assert middle.sum() > 10
    assert coordinates["transmural"][middle] == pytest.approx(0.5, abs=0.06)
    assert np.abs(helix_angles(fibres[middle], points[middle] * [0, 1, 1], [-1, 0, 0])).max() < 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mesh.wall": "4 m"}, "check the units"),
        ({"mesh.spacing": "1 um"}, "mesh"),
        (WEDGE | {"mesh.wall": "1 cm"}, "no generated ventricle takes no 'wall'"),
        ({"tissue.fibres": None}, "tissue.sheets: an 'angle' needs rule-based fibres"),
        ({"tissue.fibres.helix": [60, -60]}, "60 deg"),
        ({"tissue.fibres.helix": ["120 deg", 0]}, "between -90 deg and 90 deg"),
        (
            {"tissue.fibres": {"formula": ["0", "max(z, 0)", "0"]}, "tissue.sheets": [0, 0, 1]},
            "no direction at",
        ),
        ({"tissue.fibres": {"formula": ["t", "1"]}}, "cannot depend on t"),
        ({"mesh": WEDGE["mesh"]}, "tissue.fibres: a 'helix' needs a table [ventricles]"),
        (WEDGE | {"ventricles.base": "top"}, "ventricles.base: the mesh has no boundary 'top'"),
        (WEDGE | {"ventricles.base": "zmin"}, "given as both 'endocardium' and 'base'"),
        (WEDGE | {"ventricles.epicardium": "xmax"}, "'endocardium' and 'epicardium' touch at"),
        (WEDGE | {"ventricles.base": ["xmin", "xmax"]}, "ventricles.axis: the base faces no one way"),
        (WEDGE | {"ventricles.axis": [0, -1, 0]}, "points from the apex to the base"),
        (WEDGE | {"regions.right.formula": "transventricular > 0.5"}, "needs two ventricles"),
        (WEDGE | {"mesh.size": cm(1, 1)}, "needs a 3D mesh"),
    ],
)
def test_mistakes_are_refused_with_their_cause(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        laid_out(ventricle_job(changes))

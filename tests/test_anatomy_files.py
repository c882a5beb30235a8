"""Surfaces, label images and the generated limb as bodies: shapes with known sizes, untidy and bad files."""

import gzip
import tomllib

import meshio
import nibabel
import nrrd
import numpy as np
import pytest
import trimesh
from helpers import cm, write_job
from scipy.spatial.transform import Rotation

from hpcsim.geometry import limb, solid
from hpcsim.geometry.images import read_image
from hpcsim.geometry.polydata import read_polydata
from hpcsim.geometry.surfaces.reading import read_surface
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.job.mesh import LIMB_REGIONS, MeshSection
from hpcsim.models.anatomy_files import body_of
from hpcsim.run.label_image import write_label_image
from hpcsim.support.errors import InputError
from hpcsim.verification.limbs.cases import CYLINDER
from hpcsim.verification.limbs.files import write_image, write_surfaces

BALL = trimesh.creation.icosphere(3)
VOLUME = 8 * BALL.volume  # in cm^3, at the usual radius of 20 mm


@pytest.fixture(autouse=True)
def coarse_grids(request, monkeypatch):
    if not request.node.get_closest_marker("long"):
        monkeypatch.setattr(solid, "VOXELS", 6e4)
        monkeypatch.setattr(limb, "VOXELS", 2e5)
        monkeypatch.setattr(solid, "_VOXELS_IF_THIN", 4e5)


def ball(radius=20, at=(0, 0, 0), inward=False):
    return radius * np.array(BALL.vertices) + at, np.array(BALL.faces[:, ::-1] if inward else BALL.faces)


def together(*parts):
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    return np.vstack([p for p, _ in parts]), np.vstack([t + starts[k] for k, (_, t) in enumerate(parts)])


def body(**keys):
    return body_of(MeshSection.model_validate(keys))


@pytest.fixture
def of_surfaces(tmp_path):
    def build(unit="mm", crop=None, **shapes):
        for name, shape in shapes.items():
            trimesh.Trimesh(*shape, process=False).export(tmp_path / f"{name}.stl")
        return body(surfaces={name: str(tmp_path / f"{name}.stl") for name in shapes}, unit=unit, crop=crop)

    return build


@pytest.fixture
def of_image(tmp_path):
    def build(values, labels, steps=(2, 2, 2), **keys):
        nibabel.Nifti1Image(values, np.diag([*steps, 1])).to_filename(tmp_path / "labels.nii")
        return body(image=str(tmp_path / "labels.nii"), labels=labels, **keys)

    return build


def regions_at(found, points):
    names = np.full(len(points), "", object)
    for name, region in found.solids.items():
        names[region.distance(np.array(points, float)) < 0] = name
    return names.tolist()


@pytest.mark.parametrize("name", ["a.stl", "text.STL", "a.obj", "a.ply", "text.ply", "a.vtk"])
def test_every_format_gives_the_surface(tmp_path, name):
    points, triangles = ball()
    kind = name[-3:].lower()
    options = {} if kind == "obj" else {"binary": not name.startswith("text")}
    mesh = meshio.Mesh(points, [("triangle", triangles.astype(np.int32))])
    meshio.write(tmp_path / name, mesh, kind, **options)
    found, corners = read_surface(tmp_path / name)
    assert found[corners] == pytest.approx(points[triangles], abs=1e-4)


POLYDATA = """<VTKFile type="PolyData"><PolyData>
<Piece NumberOfPoints="5" NumberOfLines="2" NumberOfStrips="1" NumberOfPolys="1">
<Points><DataArray type="Float32" NumberOfComponents="3" format="ascii">
0 0 0 1 0 0 1 1 0 0 1 0 0 0 1</DataArray></Points>
{}</Piece></PolyData></VTKFile>""".format(
    "".join(
        f'<{kind}><DataArray type="Int32" Name="connectivity" format="ascii">{corners}</DataArray>'
        f'<DataArray type="Int32" Name="offsets" format="ascii">{ends}</DataArray></{kind}>'
        for kind, corners, ends in [
            ("Lines", "0 4 1 2 3", "2 5"),
            ("Strips", "0 1 4 2", 4),
            ("Polys", "0 1 2 3", 4),
        ]
    )
)


def test_polydata_has_polygons_strips_and_lines(tmp_path):
    (path := tmp_path / "a.vtp").write_text(POLYDATA)
    data = read_polydata(path)
    assert len(data.triangles) == 4
    assert [line.tolist() for line in data.lines] == [
        [[0, 0, 0], [0, 0, 1]],
        [[1, 0, 0], [1, 1, 0], [0, 1, 0]],
    ]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.stl", b""),
        ("a.stl", BALL.export(file_type="stl")[:5000]),
        ("a.ply", BALL.export(file_type="ply")[:5000]),
        ("a.obj", b"v 0 0 0\nv 1 0 0\nf 1 2 9\n"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\nv nan 0 0\nf 1 2 3\n"),
        ("a.vtp", POLYDATA.replace("0 1 2 3", "0 1 2 99999999").encode()),
        ("a.vtk", b"# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS 900 float\n0 0 0"),
        ("a.nii.gz", gzip.compress(nibabel.Nifti1Image(np.ones((9, 9, 9)), np.eye(4)).to_bytes()[:900])),
        ("a.nrrd", b""),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=rf"{name}.*damaged"):
        (read_image if ".n" in name else read_surface)(tmp_path / name)


def untidy(kind):
    points, triangles = ball()
    fin = np.vstack([points, 1.3 * points[triangles[0, 0]]]), [*triangles, [*triangles[0, :2], len(points)]]
    loose = points[triangles].reshape(-1, 3) + np.random.default_rng(0).normal(0, 1e-3, (triangles.size, 3))
    return {
        "nearly coincident": (loose, np.arange(triangles.size).reshape(-1, 3)),
        "427 flipped": (points, np.where(np.arange(1280)[:, None] % 3, triangles, triangles[:, ::-1])),
        "faced inwards": ball(inward=True),
        "11 duplicate or degenerate": (points, [*triangles, *triangles[:10, ::-1], [0, 0, 1]]),
        "closed 2 holes": (points, np.delete(triangles, [0, 1, 2, 3, 700], axis=0)),
        "1 non-manifold edge": fin,
        "2 stray pieces": together(ball(), ball(2, (900, 0, 0)), ball(3, inward=True)),
        "merged 1 overlapping": together(ball(), ball(10, (5, 0, 0))),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        *("nearly coincident", "427 flipped", "faced inwards", "11 duplicate or degenerate"),
        *("closed 2 holes", "1 non-manifold edge", "2 stray pieces", "merged 1 overlapping"),
    ],
)
def test_an_untidy_ball_is_repaired(of_surfaces, kind):
    found = of_surfaces(muscle=untidy(kind))
    (note,) = found.notes
    assert note.startswith("muscle.stl: ")
    assert kind in note
    points = np.random.default_rng(1).uniform(-1.6, 1.6, (500, 3))
    assert found.solids["muscle"].distance(points) == pytest.approx(
        np.linalg.norm(points, axis=1) - 2, abs=0.1
    )
    assert found.solids["muscle"].volume == pytest.approx(VOLUME, rel=0.01)


# At 20 mm the two balls share some points, and so they are one piece.
@pytest.mark.parametrize(
    ("x", "merged"), [(20.01, "1 overlapping piece"), (20, "parts that pass through each other")]
)
def test_pieces_are_united_without_walls(of_surfaces, x, merged):
    found = of_surfaces(muscle=together(ball(), ball(at=(x, 0, 0)), ball(at=(65, 0, 0))))
    assert found.notes == [f"muscle.stl: merged {merged}, kept 2 separate pieces"]
    assert found.solids["muscle"].volume == pytest.approx((3 - 5 / 16) * VOLUME, rel=0.01)
    assert found.solids["muscle"].distance(np.array([[2.0, 0, 0]])) < -1.6


@pytest.mark.parametrize("inward", [True, False])
def test_a_shell_keeps_its_cavity_unless_regions_fill_it(of_surfaces, inward):
    shell = together(ball(), ball(18, inward=inward))
    assert of_surfaces(skin=shell).solids["skin"].volume == pytest.approx((1 - 0.9**3) * VOLUME, rel=0.02)
    found = of_surfaces(muscle=ball(18), skin=shell)
    assert regions_at(found, [[0, 0, 0], [1.9, 0, 0], [2.1, 0, 0]]) == ["muscle", "skin", ""]
    assert found.notes == []


def test_overlaps_are_reported_but_not_nesting(of_surfaces):
    assert of_surfaces(muscle=ball(), bone=ball(8)).notes == []
    (note,) = of_surfaces(first=ball(), second=ball(at=(20, 0, 0))).notes
    assert float(note.split("first lost ")[1].split("%")[0]) == pytest.approx(100 * 5 / 16, abs=2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"a": (BALL.vertices * 20, BALL.faces[BALL.triangles_center[:, 2] > 0.1])}, "a.stl is mostly open"),
        ({"a": ball(), "unit": "m"}, "mesh.unit: in m the anatomy measures"),
        ({"a": ball(0.02)}, "mesh.unit: in mm the anatomy measures"),
        ({"a": ball(at=(300, 0, 0)), "b": ball(2, (33, 0, 0))}, "b.stl seems to be in another unit"),
        ({"a": ball(20_000), "b": ball()}, "a.stl seems to be in another unit"),
        ({"a": ball(at=(0, 240, 0)), "b": ball(), "c": ball(9)}, "a.stl lies 20 cm from the other"),
        ({"bone": ball(8), "muscle": ball()}, "'bone', which lies within 'muscle'.*reorder"),
        ({"a": ball(), "b": ball(at=(50, 0, 0)), "crop": [cm(2, 3, -3), cm(-2, -3, 3)]}, "crop removes.*'b'"),
    ],
)
def test_misplaced_surfaces_are_refused(of_surfaces, keys, message):
    with pytest.raises(InputError, match=message):
        of_surfaces(**keys)


@pytest.mark.filterwarnings("ignore:datetime.datetime.utcnow")  # in pynrrd's writer
def test_images_are_placed_by_their_headers(tmp_path):
    steps = np.diag([1, -2, 3]) @ Rotation.from_euler("xz", [20, 50], degrees=True).as_matrix()
    values, origin, affine = np.arange(360.0).reshape(3, 4, 5, 6), np.array([7, 8, 9]), np.eye(4)
    affine[:3] = np.column_stack([*steps, origin]) / 1000
    image = nibabel.Nifti1Image(values[:, :, :, None], affine)
    image.header.set_xyzt_units("meter", "sec")
    image.to_filename(tmp_path / "a.nii.gz")
    header = {"space": "LPS", "space directions": np.vstack([[np.nan] * 3, steps]), "space origin": origin}
    nrrd.write(str(tmp_path / "a.nrrd"), np.moveaxis(values, 3, 0), header)
    for name in ("a.nii.gz", "a.nrrd"):
        grid, found = read_image(tmp_path / name)
        assert np.array_equal(found, values)
        assert 10 * grid.points(np.array([2, 1, 3])) == pytest.approx(origin + [2, 1, 3] @ steps, rel=1e-5)
    assert read_image(tmp_path / "a.nrrd", 1.0)[0].spacing == pytest.approx([1, 2, 3])


def halves(steps):
    """A ball with a radius of 20 mm, in two labels."""
    x, y, z = np.meshgrid(*(np.arange(-24.4, 25, abs(step)) for step in steps), indexing="ij")
    return ((x**2 + y**2 + z**2 < 400) * np.where(x + y / 2 > 0, 3, 7)).astype(np.float32)


@pytest.mark.parametrize("steps", [(1, 1, 1), (-3, 3, 6)])
def test_labels_keep_their_volumes_and_touch(of_image, steps):
    values = halves(steps)
    found = of_image(values, {"a": 3, "b": 7}, steps)
    for name, label in (("a", 3), ("b", 7)):
        volume = (values == label).sum() * abs(np.prod(steps)) / 1000
        assert found.solids[name].volume == pytest.approx(volume, rel=0.01)
    points = 2.44 * np.sign(steps) + np.random.default_rng(0).uniform(-0.9, 0.9, (50_000, 3))
    assert set(regions_at(found, points)) == {"a", "b"}


def test_a_mask_becomes_a_smooth_ball():
    grid = VoxelGrid(np.full(3, -2.44), np.diag([0.1, 0.1, 0.2]), (50, 50, 25))
    errors = solid.Solid.of_mask(grid, halves((1, 1, 2)) > 0).distance(2 * BALL.vertices)
    assert abs(errors.mean()) < 0.003
    assert errors.std() < 0.012


def test_unlisted_labels_stay_outside_and_specks_go(of_image):
    values = halves((2, 2, 2))
    values[10:15, 10:15, 10:15], values[0, 0, 0] = 9, 3
    found = of_image(values, {"muscle": [3, 7]})
    assert regions_at(found, [[2.4, 2.4, 2.4], [3.6, 2.4, 2.4], [0, 0, 0]]) == ["", "muscle", ""]
    assert found.notes == ["labels.nii: removed 1 stray piece of muscle"]


@pytest.mark.parametrize(
    ("factor", "keys", "message"),
    [
        (1, {"labels": {"a": [3, 4]}}, "mesh.labels.a: .* has no label 4; it holds 3, 7"),
        (0.31, {}, "holds no labels, but 3 values"),
        (0, {}, "all its voxels are 0"),
        (1, {"unit": "m"}, "mesh.unit: in m"),
        (1, {"steps": (0.002,) * 3}, "mesh.unit: in the unit that the header"),
    ],
)
def test_bad_images_are_refused(of_image, factor, keys, message):
    with pytest.raises(InputError, match=message):
        of_image(factor * halves((2, 2, 2)), **{"labels": {"a": 3}} | keys)


@pytest.mark.long
@pytest.mark.parametrize(("write", "ripple"), [(write_surfaces, 0.001), (write_image, 0.005)])
def test_a_tilted_cylinder_has_its_radii(tmp_path, write, ripple):
    found = body(**write(CYLINDER, tmp_path))
    assert list(found.solids) == ["skin", "fat", "muscle", "bone"]
    assert found.notes == []
    x, angle = np.random.default_rng(0).uniform((0.2, 0), (5.8, 2 * np.pi), (2000, 2)).T
    for name, radius, *_ in CYLINDER.shells:
        points = CYLINDER.placed(np.column_stack([x, radius * np.sin(angle), radius * np.cos(angle)]))
        errors = found.solids[name].distance(points)
        assert abs(errors.mean()) < ripple
        assert errors.std() < ripple


@pytest.mark.long
def test_a_real_arm_keeps_its_volumes(data_file):
    paths = sorted(data_file("anatomy/bp3d_upper_arm").glob("*.obj"))
    found = body(surfaces={path.stem: str(path) for path in paths}, unit="mm")
    for path in paths:
        assert found.solids[path.stem].volume == pytest.approx(
            trimesh.load_mesh(path).volume / 1000, rel=0.01
        )
    assert "overlaps between regions" in found.notes[-1]


@pytest.mark.parametrize(("length", "radius"), [(26, 3.8), (42, 7.5)])
def test_the_generated_limb_has_its_regions_and_layers(length, radius):
    found = body(shape="limb", length=f"{length} cm", radius=f"{radius} cm")
    assert set(found.solids) == {*LIMB_REGIONS, "fat", "skin"}
    under_the_top = [[share * length, 0, 0.85 * radius] for share in (0.05, 0.2, 0.5)]
    assert regions_at(found, under_the_top) == ["tendon", "tendon", "flexor"]
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    ring = np.column_stack([0 * angles + length / 2, radius * np.sin(angles), radius * np.cos(angles)])
    fat, skin = (-found.solids[name].distance(ring) for name in ("fat", "skin"))
    assert fat.mean() == pytest.approx(0.4, abs=0.005)
    assert 0.3 < fat.min() < fat.max() - 0.1
    assert skin - fat == pytest.approx(0.1, abs=1e-3)


def test_the_generated_limb_refuses_a_wrong_size_or_crop():
    with pytest.raises(ValueError, match="check the units"):
        body(shape="limb", radius="38 cm")
    with pytest.raises(InputError, match="crop removes all of the region 'flexor'"):
        body(shape="limb", crop=[cm(-1, -9, -9), cm(6, 9, 9)])


@pytest.mark.long
def test_the_limb_comes_back_from_its_label_image(tmp_path):
    tissue = {"sigma_i": {"along": "8 mS/cm", "across": "0 mS/cm"}, "sigma_e": "3 mS/cm"}
    job = {
        "model": "multidomain",
        "mesh": {"shape": "limb"},
        "tissue": tissue,
        "time": {"end": "1 ms", "step": "0.02 ms"},
    }
    path = write_job(
        tmp_path / "limb.toml",
        job | {"muscles": {"flexor": {"pool": {"units": 2, "territory_radius": cm(0.3, 0.5)}}}},
    )
    lines = write_label_image(path, tmp_path / "limb.nii.gz", "1mm", [], False)
    original, copy = body(shape="limb"), body(**tomllib.loads("\n".join(lines))["mesh"])
    points = np.random.default_rng(0).uniform((0, -4.6, -4.6), (26, 4.6, 4.6), (200_000, 3))
    expected, found = np.array(regions_at(original, points)), np.array(regions_at(copy, points))
    for name in original.solids:
        assert (found[expected == name] == name).mean() > (0.9 if name == "skin" else 0.95), name
    with pytest.raises(InputError, match="--overwrite"):
        write_label_image(path, tmp_path / "limb.nii.gz", "1mm", [], False)


def test_a_detached_images_values_count_in_its_digest(tmp_path):
    import nrrd

    from hpcsim.job.parsing.section import content_digest

    digests = []
    for label in (1, 2):
        nrrd.write(str(tmp_path / "a.nhdr"), np.full((2, 2, 2), label), {"encoding": "raw"})
        (tmp_path / "a.nhdr").write_text("NRRD0005\ndata file: a.raw\n")
        digests.append(content_digest([tmp_path / "a.nhdr"]))
    assert digests[0] != digests[1]

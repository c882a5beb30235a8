"""Fibre directions and traced fibres, against closed forms and real muscles."""

import pickle

import nibabel
import nrrd
import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from hpcsim.geometry.fibres import lattice
from hpcsim.geometry.fibres.conventions import ORDERS
from hpcsim.geometry.fibres.samples import from_samples
from hpcsim.geometry.fibres.tensors import read_tensors
from hpcsim.geometry.fibres.tracts import read_tracts
from hpcsim.geometry.images import read_image, write_nifti
from hpcsim.geometry.solid import Solid
from hpcsim.geometry.surfaces.reading import read_surface
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.job.tissue.fibres import LONG_AXIS, Fibres
from hpcsim.mesh.slices import WHOLE_BODY
from hpcsim.models.tissue.anatomy.fibres.fields import fibre_field
from hpcsim.support.arrays import unit_vectors
from hpcsim.support.errors import InputError

STRAIGHT, TILTED = np.eye(3), Rotation.from_rotvec([0.3, 0.5, 0.4]).as_matrix()
SINE, COSINE = np.sin(np.radians(20)), np.cos(np.radians(20))


@pytest.fixture(autouse=True)
def few_voxels(request, monkeypatch):
    if not request.node.get_closest_marker("long"):
        monkeypatch.setattr(lattice, "_INSIDE", 8000)


def solid(excesses, low, high, axes=STRAIGHT):
    """Where all of excesses(x, y, z) are negative, within a box in the coordinates along `axes`."""
    corners = np.where(list(np.ndindex(2, 2, 2)), high, low)
    grid = VoxelGrid.around(corners @ axes, 0.4, 1e5)
    values = np.max(excesses(*(grid.points() @ axes.T).T), axis=0)
    return Solid(grid, values.reshape(grid.shape).astype(np.float32))


def box(low, high, axes=STRAIGHT):
    return solid(lambda *p: [*(np.c_[low] - p), *(p - np.c_[high])], low, high, axes)


def cylinder(axes):
    return solid(lambda x, y, z: [abs(x) - 4, np.hypot(y, z) - 1], [-4, -1, -1], [4, 1, 1], axes)


def bent_tube():
    return solid(lambda x, y, z: [-y, np.hypot(np.hypot(x, y) - 4, z) - 1], [-5, 0, -1], [5, 5, 1])


def around_z(points):
    return unit_vectors(np.cross(points, [0, 0, 1]))


def seeds_in(shape, depth=0.15):
    points = shape.interior(1000)
    return points[shape.distance(points) < -depth]


def degrees(a, b):
    """The angles between lines."""
    return np.degrees(np.arcsin(np.minimum(np.linalg.norm(np.cross(a, b), axis=-1), 1)))


def field_of(fibres, shape, solids=None, unit=None):
    return fibre_field("muscles.m.fibres", fibres, shape, solids or {}, unit)


def test_constant_fibres_are_exact_and_seeds_outside_are_carried_in():
    direction = np.array([COSINE, 0, SINE])
    field = pickle.loads(pickle.dumps(field_of(Fibres(vector=tuple(direction)), box([0, 0, 0], [10, 3, 1]))))
    seeds = np.array([[5, 1.5, 0.5], [5, 1.5, 1.2], [5, 1.5, -0.2], [5, 1.5, 1.5], [5, 4, 0.5]])
    traced = field.trace(seeds, reach=1.0)
    assert traced.lengths == pytest.approx([1 / SINE] * 3 + [0, 0], abs=1e-3)
    assert not field.trace(seeds).lengths[1:].any()
    expected = seeds[0] + np.linspace(-0.5, 0.5, 5)[:, None] / SINE * direction
    assert traced.resampled(np.array([5, 0, 2, 0, 0]))[:5] == pytest.approx(expected, abs=1e-3)
    assert field.trace(np.empty((0, 3))).resampled(np.empty(0, int)).shape == (0, 3)


def test_a_fibre_does_not_depend_on_the_other_seeds():
    field, seeds = field_of(LONG_AXIS, bent_tube()), bent_tube().interior()[:6000]
    together, alone = field.trace(seeds), field.trace(seeds[-1:])
    assert len(together.points) > 600_000  # more than one batch
    assert np.array_equal(together.points[together.starts[-2] :], alone.points)


@pytest.mark.parametrize("shape", [cylinder(STRAIGHT), cylinder(TILTED), box([0, 0, 0], [8, 3, 1], TILTED)])
def test_the_long_axis_of_a_prism_is_straight(shape):
    axis = STRAIGHT[0] if np.allclose(unit_vectors(shape.grid.steps), STRAIGHT) else TILTED[0]
    field, seeds = field_of(LONG_AXIS, shape), seeds_in(shape)
    assert (field.directions(seeds) @ axis).min() > np.cos(np.radians(0.5))
    assert field.trace(seeds).lengths == pytest.approx(8, abs=0.02)
    assert field.trace(shape.interior()[::7]).lengths.min() > 7.3  # those that graze the sides
    assert not field.trace(shape.belly + 4.3 * axis, reach=1.0).lengths.any()


def test_the_long_axis_follows_a_bend():
    seeds = seeds_in(bent_tube(), 0.3)
    field = field_of(LONG_AXIS, bent_tube())
    assert np.median(degrees(field.directions(seeds), around_z(seeds))) < 0.5
    assert field.trace(seeds).lengths == pytest.approx(np.pi * np.hypot(*seeds.T[:2]), rel=0.04)


def test_fibres_reach_both_heads_of_a_fork():
    def fork(x, y, z):
        return [-x, x - np.where(y > 0, 10, 8), np.hypot(abs(y) - np.maximum(x - 3, 0) / 4, z) - 0.7]

    field = field_of(LONG_AXIS, solid(fork, [0, -3, -1], [10, 3, 1]))
    ends = field.trace(np.array([[7, 1, 0], [7, -1, 0]])).resampled(np.array([2, 2]))
    assert ends[:, 0] == pytest.approx([0, 10, 0, 8], abs=0.1)


def test_each_piece_has_its_own_axis():
    def pair(x, y, z):
        one = np.maximum(abs(x) - 4, np.hypot(y, z) - 1)
        return [np.minimum(one, np.maximum(abs(y - 4) - 2.5, np.hypot(x, z) - 0.8))]

    field = field_of(LONG_AXIS, solid(pair, [-4, -1, -1], [4, 6.5, 1]))
    assert field.pieces(np.array([[0, 0, 0], [0, 4, 0], [3, 1.2, 0], [0, 9, 0]])).tolist() == [0, 1, 0, 1]
    assert field.trace(np.array([[0, 0.3, 0], [0, 4, 0.3]])).lengths == pytest.approx([8, 5], abs=0.02)


@pytest.mark.parametrize(("angle", "low", "high", "up"), [(20, 0, 1.3, 1), (-20, -0.3, 3, -1)])
def test_pennate_fibres_rise_towards_the_skin(angle, low, high, up):
    slab, body = box([0, 0, 0], [10, 3, 1], TILTED), box([0, 0, low], [10, 3, high], TILTED)
    field = field_of(Fibres(pennation=angle), slab, {WHOLE_BODY: body})
    expected = np.array([np.sign(angle) * COSINE, 0, up * SINE]) @ TILTED
    assert (field.directions(seeds_in(slab)) @ expected).min() > np.cos(np.radians(1))
    assert field.trace(np.array([[5, 1.5, 0.5], [4, 0.4, 0.2]]) @ TILTED).lengths == pytest.approx(
        1 / SINE, rel=0.01
    )
    assert not field.notes


def test_pennation_says_when_no_face_is_superficial():
    field = field_of(
        Fibres(pennation=20), box([0, 0, 0], [10, 3, 1]), {WHOLE_BODY: box([-1, -1, -1], [11, 4, 2])}
    )
    assert "rise towards (0.00, 0.00, 1.00)" in field.notes[0]


def write_sheet(path, length):
    corners = 10 * np.array([[-1, -1, 0], [length, -1, 0], [length, 4, 0], [-1, 4, 0]]) @ TILTED
    path.write_text("".join(f"v {x} {y} {z}\n" for x, y, z in corners) + "f 1 2 3\nf 1 4 3\n")
    return path


@pytest.mark.parametrize("kind", ["sheet", "short sheet", "region"])
def test_fibres_leave_an_aponeurosis_on_both_sides(kind, tmp_path):
    half = 0.1 if kind == "region" else 0
    sheet = "tendon" if half else write_sheet(tmp_path / "sheet.obj", 5 if "short" in kind else 13)
    solids = {"tendon": box([-1, -1, -0.1], [13, 4, 0.1], TILTED)}
    field = field_of(Fibres(pennation=20, aponeurosis=sheet), box([0, 0, -1], [12, 3, 1], TILTED), solids)
    seeds = np.array([[x, 1.5, z] for x in (4, 8) for z in (-0.8, -0.15, 0.15, 0.8)])
    ends = field.trace(seeds @ TILTED).resampled(np.full(8, 2)).reshape(8, 2, 3) @ TILTED.T
    assert ends[:, :, 2] == pytest.approx(np.sign(seeds[:, 2:]) * [half, 1], abs=0.02)
    assert ends[:, 1, 0] - ends[:, 0, 0] == pytest.approx((1 - half) * COSINE / SINE, rel=0.03)


def test_an_aponeurosis_that_is_not_there_is_refused(tmp_path):
    slab = box([0, 0, -1], [12, 3, 1], TILTED)
    with pytest.raises(InputError, match=r"^muscles.m.fibres: .*'tendn'.*tendon"):
        field_of(Fibres(pennation=20, aponeurosis="tendn"), slab, {"tendon": cylinder(TILTED)})
    with pytest.raises(InputError, match=r"read in um.*'unit'"):
        field_of(Fibres(pennation=20, aponeurosis=write_sheet(tmp_path / "s.obj", 13)), slab, unit="um")


@pytest.mark.parametrize("signs", [[1], [-1], [1, -1]])
def test_samples_keep_a_consistent_sign(signs):
    points = bent_tube().interior(3000)
    field = from_samples(
        bent_tube(), points, around_z(points) * np.resize(signs, len(points))[:, None], 0, True
    )
    seeds = seeds_in(bent_tube(), 0.3)
    assert (signs[0] * np.sum(field.directions(seeds) * around_z(seeds), axis=1)).min() > 0.99
    assert field.trace(seeds).lengths == pytest.approx(np.pi * np.hypot(*seeds.T[:2]), rel=0.02)


def test_a_closed_loop_ends():
    ring = solid(lambda x, y, z: [np.hypot(np.hypot(x, y) - 3, z) - 1], [-4, -4, -1], [4, 4, 1])
    field = from_samples(ring, ring.interior(3000), around_z(ring.interior(3000)), 0, True)
    assert 6 * np.pi < field.trace(np.array([3.0, 0, 0])).lengths[0] < 100


def swirl(points):
    """Circles around an axis that lies askew."""
    return unit_vectors(np.cross(points - [0, -5, -4], [0.6, 0.5, -0.6]))


def tensor_image(directions, axes=STRAIGHT, flip="", noise=0.04):
    """A grid, and noisy tensors along its axes with holes in them."""
    grid, random = VoxelGrid(-2.85 * axes.sum(axis=0), 0.3 * axes, (20, 20, 20)), np.random.default_rng(1)
    own = directions(grid.points()) @ axes.T * [-1 if name in flip else 1 for name in "xyz"]
    errors = noise * random.normal(size=(len(own), 3, 3))
    tensors = 1e-3 * (1.3 * np.eye(3) + 0.8 * lattice.outer(own) + errors + errors.mT)
    tensors[::17], tensors[::23] = np.nan, 0
    return grid, tensors.reshape(*grid.shape, 3, 3).astype(np.float32)


def in_order(tensors, order):
    return np.stack([tensors[..., "xyz".index(a), "xyz".index(b)] for a, b in order.split()], axis=-1)


@pytest.mark.parametrize(
    ("order", "flip", "axes"), list(zip(ORDERS, ["", "x", "y", "z"], [TILTED] + 3 * [STRAIGHT], strict=True))
)
@pytest.mark.long
def test_the_order_and_flip_of_tensors_are_found(order, flip, axes, tmp_path):
    grid, tensors = tensor_image(swirl, axes, flip)
    write_nifti(tmp_path / "t.nii", grid, in_order(tensors, order)[:, :, :, None], False)
    cube = box([-1.5] * 3, [1.5] * 3)
    field, seeds = field_of(Fibres(tensors=tmp_path / "t.nii"), cube), seeds_in(cube)
    assert f'order = "{order}", flip = "{flip or "none"}"' in field.notes[0]
    assert "most smoothly" in field.notes[0]
    assert degrees(field.directions(seeds), swirl(seeds)).mean() < 2


@pytest.mark.parametrize("flip", ["", "x", "z"])
@pytest.mark.long
def test_the_flip_is_found_in_a_spindle(flip, tmp_path):
    def radius(x):
        return 1.6 * np.cos(x / 2.2)

    def spindle(points):
        x, y, z = (points @ TILTED.T).T
        slope = -np.tan(x / 2.2) / 2.2
        return (
            unit_vectors(np.c_[np.ones_like(x), slope * y, slope * z])
            @ TILTED
            * (np.hypot(y, z) < radius(x))[:, None]
        )

    grid, tensors = tensor_image(spindle, flip=flip)
    write_nifti(tmp_path / "t.nii", grid, in_order(tensors, ORDERS[0]), False)
    assert read_tensors(tmp_path / "t.nii").convention.flip == flip


@pytest.mark.long
def test_a_flip_is_not_guessed_in_a_uniform_field(tmp_path):
    grid, tensors = tensor_image(lambda points: np.tile(TILTED[0], (len(points), 1)))
    write_nifti(path := tmp_path / "t.nii", grid, tensors.reshape(*grid.shape, 9), False)
    assert 'flip = "none", but the choice is not clear' in read_tensors(path).notes[0]
    field = field_of(Fibres(tensors=path, flip="y"), box([-1.5] * 3, [1.5] * 3))
    assert degrees(field.directions(np.zeros(3)), TILTED[0] * [1, -1, 1]) < 1
    assert not field.notes
    with pytest.raises(InputError, match=r"cover 0% of the muscle.*header places it"):
        field_of(Fibres(tensors=path), box([3.5, 3.5, 3.5], [6, 6, 6]))


@pytest.mark.long
def test_tensors_in_nrrd_take_its_measurement_frame(tmp_path):
    grid, tensors = tensor_image(swirl, TILTED)
    header = {
        "space": "left-posterior-superior",
        "space origin": 10 * grid.origin,
        "space directions": np.vstack([np.full(3, np.nan), 10 * grid.steps]),
        "measurement frame": TILTED,
    }
    nrrd.write(str(tmp_path / "t.nrrd"), np.moveaxis(in_order(tensors, ORDERS[0]), 3, 0), header)
    field = field_of(Fibres(tensors=tmp_path / "t.nrrd", flip=""), box([-1.5] * 3, [1.5] * 3))
    assert degrees(field.directions(np.zeros(3)), swirl(np.zeros(3))) < 1.5


def write_tracts(path, lines):
    """Writes an array of (tracts, points, 3)."""
    count, each, _ = lines.shape
    rows = np.arange(count * each).reshape(count, each)
    if path.suffix == ".mat":
        savemat(path, {"tracts_xyz": lines.reshape(-1, 3).T, "fibindex": 1 + rows[:, [0, -1]]})
    elif path.suffix == ".vtk":
        with path.open("w") as file:
            file.write(f"# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS {rows.size} float\n")
            np.savetxt(file, lines.reshape(-1, 3))
            file.write(f"LINES {count} {rows.size + count}\n")
            np.savetxt(file, np.c_[np.full(count, each), rows], "%d")
    else:
        nibabel.streamlines.save(nibabel.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), str(path))
    return path


def bipennate_tracts():
    """Noisy tracts in mm that leave the plane z = 0 at 20 degrees, in half of the slab's width."""
    random = np.random.default_rng(2)
    starts = random.uniform([-30, 0, 0], [120, 15, 0], (600, 1, 3))
    slopes = np.resize([[COSINE, 0, SINE], [COSINE, 0, -SINE]], (600, 1, 3))
    lines = starts + np.linspace(0, 10 / SINE, 15)[:, None] * slopes + random.normal(0, 0.1, (600, 15, 3))
    lines[::3] = lines[::3, ::-1]
    return lines


@pytest.mark.parametrize("suffix", [".tck", ".trk", ".vtk", ".mat"])
def test_tracts_are_read(suffix, tmp_path):
    lines = bipennate_tracts()[:5]
    firsts, lasts = read_tracts(write_tracts(tmp_path / f"t{suffix}", lines))
    assert firsts == pytest.approx(lines[:, :-1].reshape(-1, 3), abs=1e-3)
    assert lasts == pytest.approx(lines[:, 1:].reshape(-1, 3), abs=1e-3)


def test_tracts_are_smoothed_and_filled_and_end_where_they_meet(tmp_path):
    path = write_tracts(tmp_path / "t.tck", bipennate_tracts())
    field = field_of(Fibres(tracts=path), box([0, 0, -1], [12, 3, 1]), unit="m")
    seeds = np.array([[7, 0.7, 0.7], [7, 0.7, -0.7], [7, 2.7, 0.9]])
    assert (
        degrees(field.directions(seeds), [[COSINE, 0, SINE], [COSINE, 0, -SINE], [COSINE, 0, SINE]]).max() < 5
    )
    assert field.trace(seeds[:2]).lengths == pytest.approx(1 / SINE, rel=0.15)
    assert int(field.notes[0].split("%")[0]) == pytest.approx(33, abs=6)


@pytest.mark.parametrize(
    ("factors", "shift", "cause"),
    [(0.1, 0, "multiplied by 10,"), ([-1, -1, 1], 0, "RAS"), (1, 500, "this muscle's")],
)
def test_tracts_that_miss_the_muscle_are_refused(factors, shift, cause, tmp_path):
    path = write_tracts(tmp_path / "t.mat", bipennate_tracts() * factors + shift)
    with pytest.raises(InputError, match=f"^muscles.m.fibres: the tracts reach.*{cause}"):
        field_of(Fibres(tracts=path), box([0, 0, -1], [12, 3, 1]))


@pytest.mark.parametrize("name", ["t.tck", "t.trk", "t.mat", "t.txt"])
def test_a_damaged_file_of_tracts_is_refused(name, tmp_path):
    (tmp_path / name).write_text("nothing")
    with pytest.raises(InputError, match=name):
        read_tracts(tmp_path / name)


@pytest.mark.long
def test_a_real_calf_has_the_measured_angles(data_file):
    grid, labels = read_image(data_file("anatomy/qmri_leg/labels.nii.gz"))
    fibres = Fibres(tensors=data_file("anatomy/qmri_leg/DTI-tensor-filt.nii.gz"))
    for label, angle in {19: 17, 13: 22, 17: 41}.items():  # unsmoothed, so with the noise's share
        muscle = Solid.of_mask(grid, labels == label)
        field = field_of(fibres, muscle)
        assert degrees(field.directions(muscle.interior()), [0, 0, 1]).mean() == pytest.approx(angle, abs=5)
    assert 'order = "xx yy zz xy xz yz", flip = "x"' in field.notes[0]


@pytest.mark.long
def test_a_real_tibialis_anterior_has_fibres_as_long_as_its_tracts(data_file):
    points, triangles = read_surface(data_file("anatomy/bolsterlee_dti/TA.stl"))
    muscle = Solid.within(points / 10, triangles)
    tracts, sheet = (data_file(f"anatomy/bolsterlee_dti/{name}") for name in ("tracts_TA.mat", "TA_apo.stl"))
    for fibres in (Fibres(tracts=tracts), Fibres(pennation=12, aponeurosis=sheet)):
        assert np.median(field_of(fibres, muscle).trace(seeds_in(muscle)).lengths) == pytest.approx(
            4.5, rel=0.25
        )

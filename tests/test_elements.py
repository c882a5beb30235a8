"""Bases, spaces and the interior-penalty form, against exact integrals."""

import math

import numpy as np
import pytest
from helpers import box
from scipy.linalg import eigh
from scipy.special import eval_jacobi

from hpcsim.fem import clipping
from hpcsim.fem.assembly.forms import load, mass, stiffness
from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.assembly.interior_penalty import Penalty
from hpcsim.fem.bases.elements import element
from hpcsim.fem.bases.polynomials import dubiner, gauss_rule, multi_indices
from hpcsim.fem.bases.reference import rule, tabulate
from hpcsim.fem.display import Display
from hpcsim.fem.native.cell_kernels import determinants
from hpcsim.fem.probes import locate
from hpcsim.fem.samples import on_facets
from hpcsim.fem.spaces import BrokenSpace, Space, continuous_space, embedding
from hpcsim.mesh.cells import KINDS
from hpcsim.mesh.distributed import distribute

SHAPES = {"triangles": 2, "quadrilaterals": 2, "tetrahedra": 3, "prisms": 3, "hexahedra": 3}


def unit_box(cells, spacing=0.5, jitter=0.0, stretch=1.0):
    """Its upper half is the region 'top'."""
    dimension = SHAPES[cells]
    source = box((*[1.0] * (dimension - 1), 0.5), [spacing] * dimension, [("top", 0.5)], cells)
    is_inner = (source.points > 1e-9) & (source.points < 1 - 1e-9)
    source.points += (
        is_inner * np.random.default_rng(0).uniform(-jitter, jitter, source.points.shape) * spacing
    )
    source.points[:, 0] *= stretch
    return distribute(source, np.zeros(len(source.points), dtype=np.int32), numbered=True)


def space_on(mesh, family, degree):
    if family == "cg":
        return continuous_space(mesh, degree)
    return BrokenSpace(mesh, {0: degree, 1: degree + (family == "dg by region")})


def coefficients(space, function):
    return space.conversion(None, to_values=False)(function(*space.interpolated(space.mesh.points).T))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gauss_rules_integrate_monomials(dimension):
    points, weights = gauss_rule(dimension, 5)
    for powers in multi_indices(dimension, 9):
        exact = math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + dimension)
        assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("kind", ["triangle", "tetra", "quad", "wedge"])
def test_the_modal_basis_is_orthonormal_and_finite_at_the_vertices(kind):
    for degree in (1, 4, 8):
        basis, (points, weights) = element(KINDS[kind], degree, True), rule(KINDS[kind], degree + 1)
        values, vertices = basis.values(points), np.array(KINDS[kind].vertices, dtype=float)
        assert np.abs((values.T * weights) @ values - np.eye(basis.size)).max() < 1e-12
        nearby = vertices + 1e-11 * (vertices.mean(axis=0) - vertices)
        assert basis.values(vertices) == pytest.approx(basis.values(nearby), abs=1e-5)
        assert basis.gradients(vertices) == pytest.approx(basis.gradients(nearby), abs=1e-3)


def test_the_basis_on_a_tetrahedron_is_dubiners():
    x, y, z = point = np.array([0.2, 0.3, 0.15])
    a, b, c = 2 * x / (1 - y - z) - 1, 2 * y / (1 - z) - 1, 2 * z - 1
    i, j, k = multi_indices(3, 5).T
    expected = np.sqrt((2 * i + 1) * (2 * i + 2 * j + 2) * (2 * i + 2 * j + 2 * k + 3)) * eval_jacobi(
        i, 0, 0, a
    )
    expected *= ((1 - b) / 2) ** i * eval_jacobi(j, 2 * i + 1, 0, b)
    expected *= ((1 - c) / 2) ** (i + j) * eval_jacobi(k, 2 * i + 2 * j + 2, 0, c)
    assert dubiner(point[None], 5)[0] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("cells", SHAPES)
@pytest.mark.parametrize(("family", "degree"), [("cg", 2), ("cg", 3), ("dg", 2), ("dg by region", 2)])
def test_a_quadratic_solves_its_own_problem(cells, family, degree):
    """u = x^2 + x y, with sigma = diag(3, 1, 0.5) written as fibres along y and sheets along x."""
    mesh = unit_box(cells, jitter=0.2 * (cells in ("triangles", "tetrahedra")))
    space, everywhere = space_on(mesh, family, degree), [Integrand(mesh.cells[0])]
    u = coefficients(space, lambda x, y, z: x**2 + x * y)
    sigma = Conductivity(1.0, 0.5, np.array([0.0, 1, 0]), 3.0, np.array([1.0, 1, 0]))
    expected = -6 * load(space, everywhere)
    for name, axis, sign in [("xmin", 0, -1), ("xmax", 0, 1), ("ymin", 1, -1), ("ymax", 1, 1)]:
        for samples in on_facets(space, mesh.boundary(name), mesh.cells):
            x, y = samples.places[..., 0], samples.places[..., 1]
            expected += samples.load(sign * (3 * (2 * x + y), x)[axis])
    for symmetry in (1.0, 0.0, -1.0):
        K = stiffness(space, [(everywhere[0], sigma)], Penalty(symmetry))
        assert K @ u == pytest.approx(expected, abs=1e-10)
    assert u @ mass(space, everywhere) @ u == pytest.approx(1 / 5 + 1 / 4 + 1 / 9)
    points = np.array([[0.3, 0.8, 0], [0.5, 0.5, 0], [1, 1, 0]])
    assert locate(space, points).read(u) == pytest.approx([0.33, 0.5, 2])


@pytest.mark.parametrize("cells", SHAPES)
@pytest.mark.parametrize("degree", [1, 2])
def test_the_penalty_is_coercive_on_stretched_cells_and_across_jumps(cells, degree):
    mesh = unit_box(cells, jitter=0.25, stretch=100.0)
    space, block = space_on(mesh, "dg", degree), mesh.cells[0]
    along = np.where(block.tags == 0, 1e4, 1.0)
    K = stiffness(
        space, [(Integrand(block), Conductivity(along, along / 50, np.array([0.6, 0.8, 0])))]
    ).toarray()
    assert np.abs(K - K.T).max() < 1e-11 * K.max()
    lowest = eigh(K, np.diag(np.diag(K)), eigvals_only=True)[:2]
    assert abs(lowest[0]) < 1e-12
    assert lowest[1] > 1e-10


@pytest.mark.parametrize("cells", SHAPES)
def test_continuous_functions_feel_no_face_terms(cells):
    mesh = unit_box(cells, jitter=0.2)
    terms = [(Integrand(mesh.cells[0]), Conductivity(3.0, 0.5, np.array([0.6, 0.8, 0])))]
    inner, outer = space_on(mesh, "cg", 2), space_on(mesh, "dg", 2)
    P = embedding(inner, outer)
    assert abs(P.T @ stiffness(outer, terms) @ P - stiffness(inner, terms)).max() < 1e-10


@pytest.mark.parametrize("cells", SHAPES)
@pytest.mark.parametrize("spacing", [0.5, 0.13])
def test_boxes_and_balls_have_their_volume_on_any_mesh(cells, spacing):
    dimension = SHAPES[cells]
    mesh = unit_box(cells, spacing, jitter=0.2 * (cells in ("triangles", "tetrahedra")))

    def volume(shape):
        return sum(samples.load(1.0).sum() for samples in clipping.within(Space(mesh), mesh.cells, shape))

    lowest, highest = np.array([-1, 0.21, 0.5])[:dimension], np.array([0.15, 0.24, 0.77])[:dimension]
    assert volume(clipping.box(lowest, highest)) == pytest.approx(np.prod([0.15, 0.03, 0.27][:dimension]))
    for radius in (0.03, 0.3):
        exact = np.pi * radius**2 if dimension == 2 else 2 / 3 * np.pi * radius**3
        assert volume(clipping.ball(np.array([0.4, 0.55, 0]), radius)) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("cells", SHAPES)
@pytest.mark.parametrize("family", ["cg", "dg by region"])
def test_the_displayed_cells_fill_the_mesh(cells, family):
    display = Display(space_on(unit_box(cells, jitter=0.2), family, 3))
    (block,) = display.cells()
    table = tabulate(block.kind, "gauss")
    volumes = determinants(display.points(), block.nodes.astype(np.int32), table) @ table.weights
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(1)

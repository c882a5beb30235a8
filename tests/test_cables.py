"""Cables that do not follow the mesh, so that R interpolates."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse import csr_array

from hpcsim.models.tissue.anatomy.fibres.fibre_set import FibreSet, Polylines
from hpcsim.models.tissue.compartments.cables import Cables
from hpcsim.models.tissue.solvers.system import Transfer

CAPACITANCES, AREA, SIGMA = np.array([3.0, 5.0]), 0.02, 8.0


@pytest.mark.parametrize("is_conservative", [True, False])
def test_a_cosine_on_each_fibre_has_the_cable_equations_response(is_conservative):
    """Where phi = cos(k s), c u = sigma (u + phi)'' gives u = -phi sigma k^2 / (c + sigma k^2)."""
    arcs = [np.linspace(0, 2, count) for count in (201, 301)]
    s, starts = np.concatenate(arcs), np.array([0, 201, 502])
    gaps = np.concatenate([np.append(np.diff(arc), np.inf) for arc in arcs])
    volumes = AREA * np.concatenate(
        [np.gradient(arc) * np.r_[0.5, [1] * (len(arc) - 2), 0.5] for arc in arcs]
    )
    paths = Polylines(np.outer(s, [1, 0, 0]), starts, s, volumes)
    fibres = FibreSet(
        MPI.COMM_SELF, paths, np.array([0, 1, 0]), np.array([0.2, 0.5, 0.3]), np.array([0, 0, 1])
    )
    # phi's unknowns are the coefficients of 1 and of cos(k s).
    k = np.pi
    basis = np.column_stack([np.ones_like(s), np.cos(k * s)])
    transfer = Transfer(MPI.COMM_SELF, fibres.vertices(), 2, csr_array(basis))
    cables = Cables(fibres, transfer, CAPACITANCES, lambda _: SIGMA * AREA / gaps, is_conservative)
    energy = SIGMA * AREA * k**2  # of cos(k s) along 2 cm, for weights that sum to 1
    assert cables.assemble().toarray() == pytest.approx(np.diag([0, energy]), abs=1e-3)
    solver, phi = cables.solver(None, None), np.array([7.0, 1.0])
    gains = SIGMA * k**2 / (CAPACITANCES[fibres.owners] + SIGMA * k**2)
    u = solver.solve(None, phi)
    assert u == pytest.approx(-fibres.at_points(gains) * np.cos(k * s[fibres.vertices()]), abs=1e-4)
    loads = np.zeros(2)
    solver.add_coupling(u, loads)
    assert loads == pytest.approx([0, -energy * gains @ fibres.weights], abs=1e-3)

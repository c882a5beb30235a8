"""The survey and the repair of a mesh in slices, against known counts and the same on one rank."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import box
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpcsim.mesh.io.foreign import hand_out
from hpcsim.mesh.soundness.components import lowest_connected
from hpcsim.mesh.soundness.findings import Findings
from hpcsim.mesh.soundness.repairs import merged, without_duplicates
from hpcsim.mesh.soundness.survey import Survey
from hpcsim.parallel.collective import allgather_rows, even_share, offsets

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120, method="thread")]
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("edge_count", [0, 1, 900, 2000])
def test_components_of_a_random_graph(edge_count):
    edges = np.random.default_rng(3).integers(2000, size=(2, edge_count))
    expected = connected_components(coo_array((np.ones(edge_count), tuple(edges)), (2000, 2000)), False)[1]
    starts = offsets(WORLD, len(even_share(WORLD, 2000)))
    labels = allgather_rows(WORLD, lowest_connected(WORLD, starts, edges[:, WORLD.rank :: WORLD.size]))
    assert np.array_equal(labels, np.unique(expected, return_index=True)[1][expected])


def copies(shifts, spacing, cells):
    """Cubes that share no node. Only the first has boundaries."""
    cube = box((1, 1, 1), (spacing,) * 3, cells=cells)
    block = cube.cells[0].subset(np.tile(np.arange(len(cube.cells[0])), len(shifts)))
    block.nodes += len(cube.points) * np.repeat(np.arange(len(shifts)), len(cube.cells[0]))[:, None]
    points = np.vstack([cube.points + shift for shift in np.array(shifts)])
    return replace(cube, points=points, cells=[block], nodes_per_line=1)


@pytest.mark.parametrize(("spacing", "cells"), [(0.25, "tetrahedra"), (0.5, "prisms"), (1, None)])
def test_pieces_are_found_and_merged_as_on_one_rank(spacing, cells):
    whole = copies([(0, 0, 0), (1 + 1e-7, 0, 0), (2, 1, 0), (0.1, 0.13, 1), (9, 9, 9)], spacing, cells)
    sliced = hand_out(WORLD, lambda: whole)
    survey = Survey(sliced)
    assert (survey.pieces, survey.separate_pieces, survey.stray_facets) == (5, 5, 0)
    assert Findings(survey).gaps() == Findings(Survey(whole)).gaps()
    assert survey.contacts.non_conforming_at[2] == 1
    sliced, whole = (without_duplicates(merged(mesh, 1e-5, "mesh.merge")) for mesh in (sliced, whole))
    assert sliced.fingerprint() == pytest.approx(whole.fingerprint(), rel=1e-12)
    survey = Survey(sliced)
    assert (survey.pieces, survey.separate_pieces, survey.contacts.coincident_nodes) == (4, 3, 0)
    assert [len(survey.pieces_without(["xmin"], through_nodes)) for through_nodes in (True, False)] == [2, 3]


def test_fewer_cells_than_ranks():
    survey = Survey(hand_out(WORLD, lambda: copies([(0, 0, 0)], 1, None)))
    assert (survey.pieces, Findings(survey).gaps()) == (1, None)

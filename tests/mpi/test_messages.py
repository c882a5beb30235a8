"""Messages between ranks, against what each rank can work out alone."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from hpcsim.parallel import hdf5, neighbours
from hpcsim.parallel.collective import least_rows
from hpcsim.parallel.routing import Route

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120, method="thread")]
WORLD = MPI.COMM_WORLD


def mail(rank, turn):
    """A rank's destinations and rows. In some turns it has none."""
    random = np.random.default_rng([rank, turn])
    count = random.integers(40) * (turn % 3 != rank)
    return random.integers(WORLD.size, size=count), random.random((count, 3))


@pytest.mark.parametrize("message_bytes", [1 << 30, 20])
def test_rows_arrive_in_order_and_are_answered(monkeypatch, message_bytes):
    monkeypatch.setattr(neighbours, "MESSAGE_BYTES", message_bytes)
    for turn in range(20):
        destinations, rows = mail(WORLD.rank, turn)
        route = Route(WORLD, destinations)
        arrived = route.send(rows)
        every = (mail(rank, turn) for rank in range(WORLD.size))
        assert np.array_equal(arrived, np.vstack([own[to == WORLD.rank] for to, own in every]))
        assert np.array_equal(route.answer(2 * arrived), 2 * rows)


def test_a_file_is_written_in_parts_while_a_rank_has_no_rows(monkeypatch, mpi_tmp_path):
    monkeypatch.setattr(hdf5, "MESSAGE_BYTES", 100)
    shares = [np.arange(33.0 * rank).reshape(-1, 3) + rank for rank in range(WORLD.size)]
    hdf5.write_file(WORLD, mpi_tmp_path / "rows.h5", {"rows": shares[WORLD.rank]}, {})
    with h5py.File(mpi_tmp_path / "rows.h5") as file:
        assert np.array_equal(file["rows"], np.vstack(shares))


def test_the_least_row_wins_and_then_the_lowest_rank():
    rows = np.array([[-WORLD.rank, WORLD.rank], [7, WORLD.rank + 1], [np.inf if WORLD.rank else 2, 5]])
    last = WORLD.size - 1
    assert least_rows(WORLD, rows).tolist() == [[-last, last], [7, 1], [2, 5]]

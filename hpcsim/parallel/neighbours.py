"""Messages among the few ranks that have something for each other, without a call that involves all pairs.

The senders are found by the non-blocking consensus of Hoefler, Siebert and Lumsdaine (2010).
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpcsim.parallel.collective import Comm

# Before MPI 4, a message holds fewer than 2^31 items.
MESSAGE_BYTES = 1 << 30
_ROWS_TAG = 2


class _Channel(NamedTuple):
    """A duplicate of a communicator, which keeps these messages apart from a user's own."""

    comm: Comm
    # A rank may begin the next consensus while another still listens for the last, but never the one after.
    tags: Iterator[int]


_KEY = MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, channel: channel.comm.Free())


def _channel(comm: Comm) -> _Channel:
    channel: Any = comm.Get_attr(_KEY)
    if channel is None:
        channel = _Channel(comm.Dup(), itertools.cycle((0, 1)))
        comm.Set_attr(_KEY, channel)
    return channel


def announce(comm: Comm, counts: Mapping[int, int]) -> dict[int, int]:
    """Tells each of these ranks its count, and returns those that arrive here, in rank order. Collective."""
    arrived = {rank: count for rank, count in counts.items() if rank == comm.rank}
    if comm.size == 1:
        return arrived
    channel, tags = _channel(comm)
    tag, status, barrier = next(tags), MPI.Status(), None
    outgoing = {rank: np.array([count], np.int64) for rank, count in counts.items() if rank != comm.rank}
    sends, incoming = (
        [channel.Issend(own, rank, tag) for rank, own in outgoing.items()],
        np.zeros(1, np.int64),
    )
    while barrier is None or not barrier.Test():
        if channel.Iprobe(MPI.ANY_SOURCE, tag, status):
            channel.Recv(incoming, status.source, tag)
            arrived[status.source] = int(incoming[0])
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = channel.Ibarrier()
    return dict(sorted(arrived.items()))


def exchange(
    comm: Comm, rows: NDArray[Any], sent: Mapping[int, int], received: Mapping[int, int]
) -> NDArray[Any]:
    """Sends consecutive runs of rows to the ranks in `sent`, and joins those from the ranks in `received`.

    Both give the number of rows for each rank. The ranks that they name have to call this too.
    """
    arrived = np.empty((sum(received.values()), *rows.shape[1:]), dtype=rows.dtype)
    outgoing, incoming = _runs(np.ascontiguousarray(rows), sent), _runs(arrived, received)
    if comm.rank in outgoing:
        incoming.pop(comm.rank)[:] = outgoing.pop(comm.rank)
    if incoming or outgoing:
        channel = _channel(comm).comm
        requests = [
            post(run[start : start + MESSAGE_BYTES], rank, _ROWS_TAG)
            for post, runs in ((channel.Irecv, incoming), (channel.Isend, outgoing))
            for rank, run in runs.items()
            for start in range(0, len(run), MESSAGE_BYTES)
        ]
        MPI.Request.Waitall(requests)
    return arrived


def _runs(rows: NDArray[Any], counts: Mapping[int, int]) -> dict[int, NDArray[np.uint8]]:
    """Each rank's rows, as a view of their bytes."""
    ends = itertools.accumulate(counts.values())
    return {
        rank: rows[end - count : end].reshape(-1).view(np.uint8)
        for (rank, count), end in zip(counts.items(), ends, strict=True)
    }

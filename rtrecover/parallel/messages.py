"""Messages between neighbouring ranks."""

import os
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .errors import together

_DISCOVERY_TAG, _VALUES_TAG = 7471, 7472


def send(comm: MPI.Comm, array: np.ndarray, rank: int, tag: int) -> MPI.Request:
    """Start sending a contiguous array. The request completes once the array is being received."""
    return comm.Issend([array.view(np.uint8), MPI.BYTE], rank, tag)


def exchange(comm: MPI.Comm, outgoing: dict[int, np.ndarray], dtype: np.dtype) -> dict:
    """Send arrays to some ranks; return the arrays sent here, by sender. Collective.

    No rank knows who will write to it. This is the non-blocking consensus of Hoefler, Siebert and
    Lumsdaine: keep receiving until every rank has said that its own messages have arrived.
    """
    sends = [send(comm, array, rank, _DISCOVERY_TAG) for rank, array in outgoing.items()]
    incoming, status, all_sent = {}, MPI.Status(), None
    while all_sent is None or not all_sent.Test():
        if comm.Iprobe(tag=_DISCOVERY_TAG, status=status):
            array = incoming[status.source] = np.empty(status.count // dtype.itemsize, dtype)
            comm.Recv([array.view(np.uint8), MPI.BYTE], status.source, _DISCOVERY_TAG)
        if all_sent is None and MPI.Request.Testall(sends):
            all_sent = comm.Ibarrier()
        os.sched_yield()  # the rank that we wait for may need this core
    comm.Barrier()  # or a rank still probing could take a message of the next exchange
    return dict(sorted(incoming.items()))


class Ownership:
    """Which rank owns which global index, given how many this one owns. Collective."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self.comm = comm
        self._ends = np.cumsum(comm.allgather(count))
        self.first = int(self._ends[comm.rank]) - count
        self.total = int(self._ends[-1])

    def owners(self, indices: np.ndarray) -> np.ndarray:
        """The rank that owns each global index."""
        return self._ends.searchsorted(indices, "right")

    def by_owner(self, indices: np.ndarray) -> dict[int, np.ndarray]:
        """Split rising global indices by their owner."""
        ranks, starts = np.unique(self.owners(indices), return_index=True)
        return dict(zip(ranks.tolist(), np.split(indices, starts[1:]), strict=False))

    def request(self, indices: np.ndarray) -> dict[int, np.ndarray]:
        """Tell the owners of rising global indices; return who asked for which. Collective."""
        return exchange(self.comm, self.by_owner(indices.astype(np.int64)), np.dtype(np.int64))


class Fetch:
    """Fetches the entries at rising global indices from their owners, time and again."""

    def __init__(self, ownership: Ownership, indices: np.ndarray) -> None:
        self._comm, self._count = ownership.comm, len(indices)
        self._wanted = {rank: len(part) for rank, part in ownership.by_owner(indices).items()}
        asked = ownership.request(indices)
        self._offered = {rank: part - ownership.first for rank, part in asked.items()}

    def __call__(self, owned: np.ndarray) -> np.ndarray:
        """The wanted rows of the distributed array whose local part is ``owned``. Collective."""
        fetched = np.empty((self._count, *owned.shape[1:]), owned.dtype)
        parts = np.split(fetched, np.cumsum(list(self._wanted.values()), dtype=int))
        requests = [
            self._comm.Irecv([part.view(np.uint8), MPI.BYTE], rank, _VALUES_TAG)
            for rank, part in zip(self._wanted, parts, strict=False)
        ]
        requests += [
            send(self._comm, owned[rows], rank, _VALUES_TAG) for rank, rows in self._offered.items()
        ]
        MPI.Request.Waitall(requests)
        return fetched


def ask(
    comm: MPI.Comm,
    ranks: np.ndarray,
    questions: np.ndarray,
    answer: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Put questions[i, ...] to ranks[i], and return the answers in that order. Collective.

    Questions and answers are integers. Each rank calls ``answer`` once, with all that it was asked.
    """
    order = np.argsort(ranks, kind="stable")
    asked, starts = np.unique(ranks[order], return_index=True)
    outgoing = zip(asked.tolist(), np.split(questions[order], starts[1:]), strict=False)
    incoming = _exchange_rows(comm, dict(outgoing), questions.shape[1:])
    with together(comm):
        replies = answer(np.concatenate([questions[:0], *incoming.values()]))
    parts = np.split(replies, np.cumsum([len(part) for part in incoming.values()], dtype=int))
    returned = _exchange_rows(comm, dict(zip(incoming, parts, strict=False)), replies.shape[1:])
    answers = np.empty((len(order), *replies.shape[1:]), np.int64)
    answers[order] = np.concatenate([replies[:0], *returned.values()])
    return answers


def _exchange_rows(comm: MPI.Comm, outgoing: dict[int, np.ndarray], row: tuple[int, ...]) -> dict:
    flat = {rank: rows.astype(np.int64).ravel() for rank, rows in outgoing.items()}
    incoming = exchange(comm, flat, np.dtype(np.int64))
    return {rank: numbers.reshape(-1, *row) for rank, numbers in incoming.items()}

"""Messages between neighbouring ranks."""

from collections import defaultdict
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .errors import give_way, meet, together

# Any two tags would do that DOLFINx does not use on a mesh's communicator. MPI allows 32,767.
_DISCOVERY_TAG = 7471
_VALUES_TAG = 7472
_MOST_BYTES = 2**30  # A message is no longer, because before MPI 4 its count has 32 bits.


def _messages(array: np.ndarray) -> list[np.ndarray]:
    """The bytes of a contiguous array, in one or more messages. MPI keeps those in order."""
    data = array.reshape(-1).view(np.uint8)
    return [data[start : start + _MOST_BYTES] for start in range(0, len(data) or 1, _MOST_BYTES)]


def _send(comm: MPI.Comm, outgoing: dict[int, np.ndarray], tag: int) -> list[MPI.Request]:
    """Start sending an array to each rank. A request completes once it is being received."""
    return [
        comm.Issend([message, MPI.BYTE], rank, tag)
        for rank, array in outgoing.items()
        for message in _messages(array)
    ]


def _transfer(
    comm: MPI.Comm, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]
) -> None:
    """Send arrays to ranks that expect them, and fill those that this rank expects."""
    requests = [
        comm.Irecv([message, MPI.BYTE], rank, _VALUES_TAG)
        for rank, array in incoming.items()
        for message in _messages(array)
    ]
    MPI.Request.Waitall(requests + _send(comm, outgoing, _VALUES_TAG))


def _places_by_rank(ranks: np.ndarray) -> dict[int, np.ndarray]:
    """For each rank that occurs in a list of ranks, the indices at which it does."""
    order = np.argsort(ranks, kind="stable")
    distinct, starts = np.unique(ranks[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def exchange(comm: MPI.Comm, outgoing: dict[int, np.ndarray], dtype: np.dtype) -> dict:
    """Send flat arrays of a dtype to some ranks; return those sent here, by sender. Collective.

    No rank knows who will write to it. This is the non-blocking consensus of Hoefler, Siebert and
    Lumsdaine: keep receiving until every rank has said that its own messages have arrived.
    """
    if comm.size == 1:
        return outgoing
    meet(comm)  # A rank still probing in the last exchange could take a message of this one.
    sends = _send(comm, outgoing, _DISCOVERY_TAG)
    incoming = defaultdict(list)
    status = MPI.Status()
    all_sent = None
    while all_sent is None or not all_sent.Test():
        if comm.Iprobe(tag=_DISCOVERY_TAG, status=status):
            message = np.empty(status.count, np.uint8)
            comm.Recv([message, MPI.BYTE], status.source, _DISCOVERY_TAG)
            incoming[status.source].append(message)
        if all_sent is None and MPI.Request.Testall(sends):
            all_sent = comm.Ibarrier()
        give_way()
    return {rank: np.concatenate(incoming[rank]).view(dtype) for rank in sorted(incoming)}


class Ownership:
    """A numbering in which each rank owns one range of global indices. Collective.

    Args:
        comm: The ranks.
        count: How many indices this rank owns.

    Attributes:
        first: The first of this rank's indices.
        total: The number of indices on all ranks.
    """

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        meet(comm)
        self.comm = comm
        self._ends = np.cumsum(comm.allgather(count))
        self.first = int(self._ends[comm.rank]) - count
        self.total = int(self._ends[-1])

    def owners(self, indices: np.ndarray) -> np.ndarray:
        """The rank that owns each global index."""
        return self._ends.searchsorted(indices, "right")

    def by_owner(self, indices: np.ndarray) -> dict[int, np.ndarray]:
        """Split global indices by their owner."""
        return {rank: indices[at] for rank, at in _places_by_rank(self.owners(indices)).items()}

    def request(self, indices: np.ndarray) -> dict[int, np.ndarray]:
        """Send sorted global indices to their owners. Collective.

        Returns:
            For each rank that has asked this one, the indices that it sent.
        """
        return exchange(self.comm, self.by_owner(indices.astype(np.int64)), np.dtype(np.int64))


class Fetch:
    """A plan for reading the same rows of several distributed arrays. Collective.

    Args:
        ownership: Which rank owns which row.
        indices: The global numbers of the rows that this rank wants, sorted.
    """

    def __init__(self, ownership: Ownership, indices: np.ndarray) -> None:
        self._comm = ownership.comm
        self._count = len(indices)
        self._wanted = {rank: len(part) for rank, part in ownership.by_owner(indices).items()}
        asked = ownership.request(indices)
        self._offered = {rank: part - ownership.first for rank, part in asked.items()}

    def __call__(self, owned: np.ndarray) -> np.ndarray:
        """The wanted rows of the distributed array whose local part is ``owned``. Collective."""
        with together(self._comm):
            fetched = np.empty((self._count, *owned.shape[1:]), owned.dtype)
            offered = {rank: owned[rows] for rank, rows in self._offered.items()}
        parts = np.split(fetched, np.cumsum(list(self._wanted.values()), dtype=int))
        _transfer(self._comm, offered, dict(zip(self._wanted, parts, strict=False)))
        return fetched


class Ghosts:
    """Keeps the ghost rows of distributed arrays in step with their owners. Collective.

    An array holds the owned rows and then the ghosts, and has one dtype on all ranks. DOLFINx's
    vectors do the same, but each of them takes two communicators.

    Args:
        comm: The ranks.
        owned: The global numbers of this rank's own rows.
        numbers: (ghost) The global number.
        owners: (ghost) The rank.
    """

    def __init__(
        self, comm: MPI.Comm, owned: range, numbers: np.ndarray, owners: np.ndarray
    ) -> None:
        self._comm = comm
        places = _places_by_rank(owners)
        self._ghosts = {rank: len(owned) + each for rank, each in places.items()}
        wanted = {rank: numbers[each] for rank, each in places.items()}
        asked = _exchange_rows(comm, wanted, ())
        self._shared = {rank: each - owned.start for rank, each in asked.items()}

    def update(self, values: np.ndarray) -> None:
        """Overwrite the ghosts with their owners' rows. Collective."""
        for rank, received in self._swap(values, self._shared, self._ghosts).items():
            values[self._ghosts[rank]] = received

    def combine(self, values: np.ndarray, operation: np.ufunc = np.add) -> None:
        """Give every copy of a row the sum of all copies, or another reduction. Collective."""
        for rank, received in self._swap(values, self._ghosts, self._shared).items():
            rows = self._shared[rank]
            values[rows] = operation(values[rows], received)
        self.update(values)

    def _swap(self, values: np.ndarray, sent: dict, expected: dict) -> dict[int, np.ndarray]:
        """Send each rank the rows ``sent[rank]``, and receive as many as ``expected[rank]``."""
        incoming = {
            rank: np.empty((len(rows), *values.shape[1:]), values.dtype)
            for rank, rows in expected.items()
        }
        outgoing = {rank: values.take(rows, axis=0) for rank, rows in sent.items()}
        _transfer(self._comm, outgoing, incoming)
        return incoming


def ask(
    comm: MPI.Comm,
    ranks: np.ndarray,
    questions: np.ndarray,
    answer: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Put questions[i, ...] to ranks[i], and return the answers in that order. Collective.

    Questions and answers are integers. Each rank calls ``answer`` once, with all that it was asked.
    """
    places = _places_by_rank(ranks)
    outgoing = {rank: questions[each] for rank, each in places.items()}
    incoming = _exchange_rows(comm, outgoing, questions.shape[1:])
    replies = answer(np.concatenate([questions[:0], *incoming.values()]))
    parts = np.split(replies, np.cumsum([len(part) for part in incoming.values()], dtype=int))
    returned = _exchange_rows(comm, dict(zip(incoming, parts, strict=False)), replies.shape[1:])
    answers = np.empty((len(ranks), *replies.shape[1:]), np.int64)
    for rank, each in places.items():
        answers[each] = returned[rank]
    return answers


def _exchange_rows(comm: MPI.Comm, outgoing: dict[int, np.ndarray], row: tuple[int, ...]) -> dict:
    """`exchange` for arrays of integers whose rows have the shape ``row``. Collective."""
    flat = {rank: rows.astype(np.int64).ravel() for rank, rows in outgoing.items()}
    incoming = exchange(comm, flat, np.dtype(np.int64))
    return {rank: numbers.reshape(-1, *row) for rank, numbers in incoming.items()}

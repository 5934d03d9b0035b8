"""Raise on all ranks what only some can see, so that none is left waiting.

Every block of local work ends in the same small reduction, on a communicator that carries nothing
else. A rank that fails goes straight to it, and so meets the others at the end of whichever block
they reach next, however deep inside a user's callback that is.
"""

import functools
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from mpi4py.run import set_abort_status

import numpy as np

from .groups import members

# Seconds for which a failed rank waits. The others may be stuck in a collective call of DOLFINx.
PATIENCE = 120.0

_channels: dict[tuple[int, ...], MPI.Comm] = {}


class together:
    """A block whose exception, on any rank, is raised on all. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._channel = None
        if comm.size > 1:
            key = members(comm)
            if key not in _channels:
                _channels[key] = comm.Dup()
            self._channel = _channels[key]

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._channel is None:
            return
        if error is None or (isinstance(error, Exception) and not hasattr(error, "_announced")):
            _agree(self._channel, error)


def _agree(channel: MPI.Comm, error: Exception | None) -> None:
    """Find the first rank with an error, and raise that on the ranks which have none."""
    first = np.array([channel.size if error is None else channel.rank])
    request = channel.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    if error is not None:
        error._announced = True  # type: ignore[attr-defined]
        if not _completes(request):
            error._pending = first  # type: ignore[attr-defined]
            print(f"Rank {channel.rank} failed alone, and will abort the job.", file=sys.stderr)
            set_abort_status(1)
            return
    request.Wait()
    if first[0] < channel.size:
        theirs = channel.bcast(_portable(error), root=int(first[0]))
        if error is None:
            theirs._announced = True
            theirs.add_note(f"This was raised on rank {first[0]}, whose traceback shows where.")
            raise theirs


def _completes(request: MPI.Request) -> bool:
    deadline = time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-4)
    return True


def _portable(error: Exception | None) -> Exception | None:
    """A copy that can be sent: not every exception survives pickling."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def refuse_if_any(comm: MPI.Comm, found: object, message: str) -> None:
    """Raise ``ValueError(message)`` on every rank if ``found`` is true on any. Collective."""
    with together(comm):
        if found:
            raise ValueError(message)


def collective[Call: Callable](call: Call) -> Call:
    """Run a public call `together`, on the mesh of its first argument that has one."""

    @functools.wraps(call)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        comms = (_comm_of(each) for each in (*arguments, *keywords.values()))
        comm = next((each for each in comms if each is not None), MPI.COMM_SELF)
        with together(comm):
            pass  # some rank may have failed in a callback, before it got here
        with together(comm):
            return call(*arguments, **keywords)

    return guarded  # type: ignore[return-value]


def _comm_of(thing: object) -> MPI.Comm | None:
    for step in ("function_space", "mesh", "_mesh", "comm"):
        thing = getattr(thing, step, thing)
    return thing if isinstance(thing, MPI.Comm) else None

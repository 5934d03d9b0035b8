"""Raise on all ranks what only some can see, so that none is left waiting.

Every block of local work ends in the same small reduction, on a communicator that carries nothing
else. A rank that fails goes straight to it, and so meets the others at the end of whichever block
they reach next, however deep inside a user's callback that is.
"""

import functools
import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np

from .disposal import destroy_dropped
from .groups import members

_VARIABLE = "RTRECOVER_ABORT_AFTER"


def _patience() -> float:
    """How long a failed rank waits for the others: the user's choice, or half an hour."""
    setting = os.environ.get(_VARIABLE) or "1800"
    with suppress(ValueError):
        if float(setting) > 0:
            return float(setting)
    raise ValueError(
        f"{_VARIABLE} is {setting!r}. Set it to a positive number of seconds, or to inf for a "
        "failed rank never to abort the job."
    )


# Seconds for which a failed rank waits: in silence, and in all. It cannot tell whether the others
# are only slow, or stuck in a collective call of DOLFINx.
SILENCE, PATIENCE = 10.0, _patience()


class _Channel:
    """The communicator on which some ranks agree, and what they have agreed on."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self.open_blocks = comm.Dup(), 0
        self.announced: Exception | None = None

    def agree(self, error: Exception | None) -> None:
        """Find the first rank with an error, and raise that on the ranks which have none."""
        comm, self.announced = self.comm, error
        first = np.array([comm.size if error is None else comm.rank])
        request = comm.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN)
        if error is not None:
            _wait_alone(request, error)
        request.Wait()
        if first[0] < comm.size:
            pickled, words = comm.bcast(_pack(error), root=int(first[0]))
            if error is None:
                note = f"This was raised on rank {first[0]}, whose traceback shows where."
                self.announced = _unpack(pickled, words, note)
                raise self.announced


_channels: dict[tuple[int, ...], _Channel] = {}


class together:
    """A block whose exception, on any rank, is raised on all. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._channel = None
        if comm.size > 1:
            key = members(comm)
            if key not in _channels:
                _channels[key] = _Channel(comm)
            self._channel = _channels[key]

    def __enter__(self) -> None:
        if self._channel is not None:
            self._channel.open_blocks += 1

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if (channel := self._channel) is None:
            return
        try:
            if error is None or (isinstance(error, Exception) and error is not channel.announced):
                channel.agree(error)
        finally:
            channel.open_blocks -= 1
            if not channel.open_blocks:
                channel.announced = None


def meet(comm: MPI.Comm) -> None:
    """Wait for all ranks, and raise the error of any that has failed on its way. Collective."""
    with together(comm):
        pass


def _wait_alone(request: MPI.Request, error: Exception) -> None:
    """Wait for the other ranks. If they are late, show the error, and in the end abort the job."""
    rank, silence = MPI.COMM_WORLD.rank, min(SILENCE, PATIENCE)
    if _completes(request, silence):
        return
    deadline = f"It aborts the job after {PATIENCE:g} s; set {_VARIABLE} to other seconds, or inf."
    _tell(
        f"Rank {rank} has failed, and waits to raise its error on the other ranks too.",
        deadline if math.isfinite(PATIENCE) else f"It waits for ever, as {_VARIABLE} says.",
        "".join(["It is here:\n", *traceback.format_stack(), *traceback.format_exception(error)]),
    )
    if not _completes(request, PATIENCE - silence):
        _tell(f"Rank {rank} failed alone, and aborts the job. Its error is shown above.")
        time.sleep(0.2)  # for mpiexec to pass the text on
        # An orderly exit would wait for the other ranks, when PETSc finalises.
        MPI.COMM_WORLD.Abort(1)


def _completes(request: MPI.Request, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-4)
    return True


def _tell(*lines: str) -> None:
    sys.stdout.flush()
    print("\n".join(lines), file=sys.stderr, flush=True)


def _pack(error: Exception | None) -> tuple[bytes, str]:
    """An exception pickled, if it can be, and in words."""
    words = "".join(traceback.format_exception_only(error)).strip()
    try:
        return pickle.dumps(error), words
    except Exception:
        return b"", words


def _unpack(pickled: bytes, words: str, note: str) -> Exception:
    """The exception, or a stand-in: not every one survives pickling, or is known on all ranks."""
    try:
        error = pickle.loads(pickled)
        error.add_note(note)
    except Exception:
        error = RuntimeError(words)
        error.add_note(note)
    return error


def refuse_if_any(comm: MPI.Comm, found: object, message: str) -> None:
    """Raise ``ValueError(message)`` on every rank if ``found`` is true on any. Collective."""
    with together(comm):
        if found:
            raise ValueError(message)


def refuse_if_unlike(comm: MPI.Comm, value: object, name: str) -> None:
    """Refuse an argument that steers collective calls, if it differs between ranks. Collective."""
    first = comm.bcast(value)
    refuse_if_any(
        comm,
        value != first,
        f"The ranks disagree on {name}. Pass the same on all, whatever their cells hold.",
    )


def collective[Call: Callable](call: Call) -> Call:
    """Run a public call `together`, on the mesh of its first argument that has one."""

    @functools.wraps(call)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        comms = (_comm_of(each) for each in (*arguments, *keywords.values()))
        comm = next((each for each in comms if each is not None), MPI.COMM_SELF)
        meet(comm)  # some rank may have failed in a callback, before it got here
        destroy_dropped(comm)
        with together(comm):
            return call(*arguments, **keywords)

    return guarded  # type: ignore[return-value]


def _comm_of(thing: object) -> MPI.Comm | None:
    """The communicator of a function, a space, a problem, a mesh or tags."""
    for step in ("function_space", "mesh", "_mesh", "comm", "topology", "comm"):
        thing = getattr(thing, step, thing)
        if isinstance(thing, MPI.Comm):
            return thing
    return None

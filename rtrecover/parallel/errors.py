"""Raise on all ranks what only some can see, so that none is left waiting.

Every block of local work ends in the same small reduction, on a communicator that carries nothing
else. A rank that fails goes straight to it, and so meets the others at the end of whichever block
they reach next, however deep inside a user's callback that is.
"""

import functools
import inspect
import math
import os
import pickle
import textwrap
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np

from .. import terminal
from .arguments import describe_arguments
from .disposal import destroy_dropped
from .groups import members
from .interrupts import interrupts

_VARIABLE = "RTRECOVER_ABORT_AFTER"
_LONGEST_QUOTE = 160  # The characters of an argument that a message shows: about two lines.


def _patience() -> float:
    """The seconds that a failed rank waits for the others: the user's choice, or half an hour."""
    setting = os.environ.get(_VARIABLE) or "1800"
    with suppress(ValueError):
        if float(setting) > 0:
            return float(setting)
    raise ValueError(
        f"{_VARIABLE} is {setting!r}. Set it to a positive number of seconds, or to inf for a "
        "failed rank never to abort the job."
    )


# A failed rank cannot tell whether the others are only slow, or stuck in a collective call of
# DOLFINx. So it shows its error soon, but aborts the job only after a time that few steps take.
SILENCE = 10.0
PATIENCE = _patience()
_POLL = 1e-4  # Seconds between a failed rank's looks. Sleeping leaves its core to the others.
_OUTPUT_DELAY = 0.2  # Seconds for mpiexec to pass the last text on, before the job is aborted.


class _Channel:
    """The private communicator on which a group of ranks tell each other of errors.

    Attributes:
        open_blocks: How many blocks of `together` this rank is inside.
        announced: The exception under way that all ranks know of, and that is not sent again.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm.Dup()
        self.open_blocks = 0
        self.announced: BaseException | None = None

    def agree(self, error: BaseException | None) -> None:
        """Find the first rank with an error, and raise that on the ranks which have none."""
        comm = self.comm
        self.announced = error
        first = np.array([comm.size if error is None else comm.rank])
        request = comm.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN)
        if error is not None:
            _wait_alone(request, error)
        while not request.Test():  # Inside Wait, Python would not see Ctrl-C.
            give_way()
        if first[0] < comm.size:
            pickled, words = comm.bcast(_pack(error), root=int(first[0]))
            if error is None:
                note = f"This was raised on rank {first[0]}, whose traceback shows where."
                self.announced = _unpack(pickled, words, note)
                raise self.announced


_channels: dict[tuple[int, ...], _Channel] = {}
_SHARED = (Exception, KeyboardInterrupt, SystemExit)  # GeneratorExit is no failure.


class together:
    """A block whose exception or Ctrl-C, on any rank, is raised on all. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._channel = None
        if comm.size > 1:
            key = members(comm)
            if key not in _channels:
                _channels[key] = _Channel(comm)
            self._channel = _channels[key]

    def __enter__(self) -> None:
        if self._channel is not None:
            interrupts.hold()
            self._channel.open_blocks += 1

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if (channel := self._channel) is None:
            return
        try:
            if error is None and interrupts.is_pending:
                error = KeyboardInterrupt()
                channel.agree(error)
                raise error
            is_news = isinstance(error, _SHARED) and error is not channel.announced
            if is_news and not isinstance(error, Exception):
                interrupts.note()  # A program's own handler may have raised it at any line.
            if error is None or is_news:
                channel.agree(error)
        finally:
            if not isinstance(channel.announced, Exception | None):
                interrupts.clear()
            channel.open_blocks -= 1
            if not channel.open_blocks:
                channel.announced = None
            interrupts.release()


def meet(comm: MPI.Comm) -> None:
    """Wait for all ranks, and raise the error of any that has failed on its way. Collective."""
    with together(comm):
        pass


def give_way() -> None:
    """Let another process have this core: it may be the rank that we wait for."""
    if hasattr(os, "sched_yield"):
        os.sched_yield()
    else:
        time.sleep(0)


def _wait_alone(request: MPI.Request, error: BaseException) -> None:
    """Wait for the other ranks. If they are late, show the error, and in the end abort the job."""
    rank = MPI.COMM_WORLD.rank
    silence = min(SILENCE, PATIENCE)
    if _completes(request, silence):
        return
    deadline = f"It aborts the job after {PATIENCE:g} s; set {_VARIABLE} to other seconds, or inf."
    terminal.tell(
        f"Rank {rank} has failed, and waits to raise its error on the other ranks too.",
        deadline if math.isfinite(PATIENCE) else f"It waits for ever, as {_VARIABLE} says.",
        "".join(["It is here:\n", *traceback.format_stack(), *traceback.format_exception(error)]),
    )
    if not _completes(request, PATIENCE - silence):
        terminal.tell(f"Rank {rank} failed alone, and aborts the job. Its error is shown above.")
        time.sleep(_OUTPUT_DELAY)
        # An orderly exit would wait for the other ranks, when PETSc finalises.
        MPI.COMM_WORLD.Abort(1)


def _completes(request: MPI.Request, seconds: float) -> bool:
    """Wait for a request for at most so many seconds, and say whether it has completed."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL)
    return True


def _pack(error: BaseException | None) -> tuple[bytes, str]:
    """An exception's pickle, which is empty if it has none, and its type and message as text."""
    words = "".join(traceback.format_exception_only(error)).strip()
    try:
        return pickle.dumps(error), words
    except Exception:
        return b"", words


def _unpack(pickled: bytes, words: str, note: str) -> BaseException:
    """Rebuild another rank's exception from what `_pack` gave, and add a note to it.

    A ``RuntimeError`` stands in for one that does not survive pickling, or whose class is unknown.
    """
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
    """Refuse a value that differs between ranks. Collective.

    `collective` does this for arguments. This is for what a user's callback or iterator gives.
    It is compared as an argument of that name would be.
    """
    if comm.size > 1:
        with together(comm):
            described = describe_arguments({name: value})
        _compare(comm, described)


def _compare(comm: MPI.Comm, described: dict[str, str]) -> None:
    """Raise on all ranks if a description is not the one that rank 0 has by that name."""
    # The ranks may have come with different meshes, and each mesh has its own communicator.
    on_first = _channels[members(comm)].comm.bcast(described)
    with together(comm):
        for name, text in described.items():
            if text != on_first.get(name):
                theirs = textwrap.shorten(on_first.get(name, "nothing"), _LONGEST_QUOTE)
                ours = textwrap.shorten(text, _LONGEST_QUOTE)
                raise ValueError(
                    f"The ranks disagree on {name}: rank 0 has {theirs}, and rank {comm.rank} has "
                    f"{ours}. Make the same calls with the same arguments on all ranks, whatever "
                    "their cells hold. Share what only some know, as by mesh.comm.allgather."
                )


def collective[Call: Callable](call: Call) -> Call:
    """Run a public call `together`, once all ranks have made it with like arguments.

    The ranks are those of the first argument that has a mesh. `arguments` says what may differ.
    """
    signature = inspect.signature(call)
    name = call.__qualname__.partition(".<locals>")[0]

    @functools.wraps(call)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        comms = (_comm_of(each) for each in (*arguments, *keywords.values()))
        comm = next((each for each in comms if each is not None), MPI.COMM_SELF)
        if comm.size == 1:
            return call(*arguments, **keywords)
        with together(comm):
            # This block also meets a rank that has failed in a callback, before it got here.
            with together(comm):
                bound = signature.bind(*arguments, **keywords)
                bound.apply_defaults()
                described = {"the call": name}
                described |= describe_arguments(bound.arguments)
            _compare(comm, described)
            destroy_dropped(comm)
            return call(*arguments, **keywords)

    return guarded  # type: ignore[return-value]


def _comm_of(thing: object) -> MPI.Comm | None:
    """The communicator of a function, a space, a problem, a mesh or tags."""
    for step in ("function_space", "mesh", "_mesh", "comm", "topology", "comm"):
        thing = getattr(thing, step, thing)
        if isinstance(thing, MPI.Comm):
            return thing
    return None

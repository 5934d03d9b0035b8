"""Warn about a doubtful result: once, from rank 0, and at the user's own line."""

import os
import warnings
from contextvars import ContextVar
from pathlib import Path

from mpi4py import MPI

from .. import terminal
from .errors import together

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_open: ContextVar[tuple["WarningScope", ...]] = ContextVar("scope", default=())


class WarningScope:
    """A block, to be entered again and again, in which each kind of warning is given only once.

    Attributes:
        is_muted: Whether no warning is given at all.
        given: The kinds that have been given in it so far.
    """

    def __init__(self, *, is_muted: bool = False) -> None:
        self.is_muted = is_muted
        self.given: set[str] = set()

    def __enter__(self) -> None:
        _open.set((*_open.get(), self))

    def __exit__(self, *_: object) -> None:
        _open.set(_open.get()[:-1])


def muted() -> WarningScope:
    """A block without warnings, for work that the user has not asked for and will not see."""
    return WarningScope(is_muted=True)


def warn(comm: MPI.Comm, kind: str, message: str) -> None:
    """Give a ``RuntimeWarning`` on rank 0. Collective, since a filter may turn it into an error.

    Args:
        comm: The ranks.
        kind: A key. No warning is given if an open `WarningScope` has had one with this key.
        message: The text, which names the cause and the cure.
    """
    blocks = _open.get()
    if any(block.is_muted for block in blocks):
        return
    with together(comm):
        if comm.rank == 0 and not any(kind in block.given for block in blocks):
            with terminal.other_output():
                warnings.warn(message, RuntimeWarning, skip_file_prefixes=(_PACKAGE,))
    for block in blocks:
        block.given.add(kind)

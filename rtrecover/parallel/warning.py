"""Warn about a doubtful result: once, from rank 0, and at the user's own line."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from mpi4py import MPI

from .errors import together

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_open: ContextVar[tuple["WarningScope", ...]] = ContextVar("scope", default=())
_muted: ContextVar[bool] = ContextVar("muted", default=False)


class WarningScope:
    """A block, to be entered again and again, in which each kind of warning is given only once.

    Attributes:
        raised: The kinds that arose since the block was last entered, given or not.
        given: The kinds that arose at any time.
    """

    def __init__(self) -> None:
        self.raised: set[str] = set()
        self.given: set[str] = set()

    def __enter__(self) -> None:
        if self not in _open.get():
            self.raised = set()
        _open.set((*_open.get(), self))

    def __exit__(self, *_: object) -> None:
        _open.set(_open.get()[:-1])


@contextmanager
def muted() -> Iterator[None]:
    """A block without warnings, for work that the user has not asked for and will not see."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(comm: MPI.Comm, kind: str, message: str) -> None:
    """Give a ``RuntimeWarning``. Collective, since a filter may turn it into an error."""
    if _muted.get():
        return
    blocks = _open.get()
    with together(comm):
        if comm.rank == 0 and not any(kind in block.given for block in blocks):
            warnings.warn(message, RuntimeWarning, skip_file_prefixes=(_PACKAGE,))
    for block in blocks:
        block.raised.add(kind)
        block.given.add(kind)

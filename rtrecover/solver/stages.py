"""Log and show what a long computation is busy with."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from .. import terminal

logger = logging.getLogger(__name__)

_MANY_UNKNOWNS = 200_000  # From here on, the work may take seconds.


@contextmanager
def stage(comm: MPI.Comm, unknowns: int, activity: str) -> Iterator[None]:
    """A block of work whose start and end rank 0 logs, and which the terminal shows.

    Args:
        comm: The mesh's communicator.
        unknowns: The problem's size. A large one is logged as INFO, and any other as DEBUG.
        activity: What the block does, such as "integrating the data".
    """
    is_long = unknowns > _MANY_UNKNOWNS
    level = logging.INFO if is_long else logging.DEBUG
    start = time.perf_counter()
    if comm.rank == 0:
        terminal.log(logger, level, f"{activity} …")
    with terminal.activity(activity, is_long=is_long):
        yield
    if comm.rank == 0:
        terminal.log(logger, level, f"{activity} took {time.perf_counter() - start:.2f} s")

"""Log and show what a long computation is busy with."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from .. import terminal

logger = logging.getLogger(__name__)

_MANY_UNKNOWNS = 200_000  # from here on, the work may take seconds


@contextmanager
def stage(comm: MPI.Comm, unknowns: int, activity: str) -> Iterator[None]:
    """Log the start and the end on rank 0: as INFO if the problem is large, else as DEBUG."""
    is_long = unknowns > _MANY_UNKNOWNS
    level, start = logging.INFO if is_long else logging.DEBUG, time.perf_counter()
    if comm.rank == 0:
        terminal.log(logger, level, f"{activity} …")
    with terminal.activity(activity, is_long=is_long):
        yield
    if comm.rank == 0:
        terminal.log(logger, level, f"{activity} took {time.perf_counter() - start:.2f} s")

"""Log what a long computation is busy with."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

logger = logging.getLogger(__name__)

_MANY_UNKNOWNS = 200_000  # from here on, the work may take seconds


@contextmanager
def stage(comm: MPI.Comm, unknowns: int, activity: str) -> Iterator[None]:
    """Log the start and the end on rank 0: as INFO if the problem is large, else as DEBUG."""
    level, start = logging.INFO if unknowns > _MANY_UNKNOWNS else logging.DEBUG, time.perf_counter()
    if comm.rank == 0:
        logger.log(level, "%s …", activity)
    yield
    if comm.rank == 0:
        logger.log(level, "%s took %.2f s", activity, time.perf_counter() - start)

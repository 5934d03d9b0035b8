"""Use the cores that no other rank uses."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
# How many ranks may run on this rank's cores. It is found once, since that takes a communicator.
_share_of_node: int | None = None


def _my_cores() -> set[int]:
    """The numbers of the cores on which the system lets this process run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def spare_cores(comm: MPI.Intracomm) -> int:
    """How many threads this rank may run: its share of its cores, or the user's limit. Collective.

    The limit is the smaller of ``OMP_NUM_THREADS`` and ``NUMBA_NUM_THREADS``, where they are set.
    """
    global _share_of_node
    cores = _my_cores()
    if comm.size < MPI.COMM_WORLD.size:
        return 1  # The ranks outside this communicator cannot be asked.
    if _share_of_node is None:
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        _share_of_node = sum(bool(cores & theirs) for theirs in node.allgather(cores))
        node.Free()
    # OpenMP takes a list, with a number for each level of nesting.
    limits = (os.environ.get(name, "").split(",")[0].strip() for name in _LIMITS)
    return max(1, min([len(cores) // _share_of_node, *map(int, filter(str.isdecimal, limits))]))


def map_in_threads(threads: int, function: Callable, tasks: Iterable) -> Iterable:
    """Apply a function to each task in a pool of threads, and yield the results.

    They come in the order of the tasks, so that their sum does not depend on the number of cores.
    """
    if threads < 2:
        yield from map(function, tasks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(function, tasks)

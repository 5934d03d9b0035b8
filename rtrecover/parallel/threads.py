"""Use the cores that no other rank uses."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_share_of_node: int | None = None


def _my_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def spare_cores(comm: MPI.Intracomm) -> int:
    """How many threads this rank may run. Collective."""
    global _share_of_node
    cores = _my_cores()
    if comm.size < MPI.COMM_WORLD.size:
        return 1  # the other ranks cannot be asked
    if _share_of_node is None:
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        _share_of_node = sum(bool(cores & theirs) for theirs in node.allgather(cores))
        node.Free()
    # OpenMP takes a list, with a number for each level of nesting.
    limits = (os.environ.get(name, "").split(",")[0].strip() for name in _LIMITS)
    return max(1, min([len(cores) // _share_of_node, *map(int, filter(str.isdecimal, limits))]))


def map_in_threads(threads: int, function: Callable, tasks: Iterable) -> Iterable:
    """Like ``map``, and in the same order, so that sums do not depend on the number of cores."""
    if threads < 2:
        yield from map(function, tasks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(function, tasks)

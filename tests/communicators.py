"""Make a leak of communicators show after a few calls, not after thousands."""

from contextlib import contextmanager, suppress

from mpi4py import MPI

import pytest

from rtrecover.parallel.disposal import RESERVE

_MOST = 2100  # MPICH has 2,048; other libraries have too many to use up


# Only MPICH runs out within `_MOST`.
needs_mpich = pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="needs MPICH")


def _take_all():
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < _MOST:
            taken.append(MPI.COMM_SELF.Dup())
    return taken


def communicators_left():
    """How many more can be made, on the rank that has the fewest."""
    taken = _take_all()
    for comm in taken:
        comm.Free()
    return MPI.COMM_WORLD.allreduce(len(taken), op=MPI.MIN)


@contextmanager
def few_communicators(count):
    """A block in which about so many more communicators can be made before rtrecover refuses."""
    taken = _take_all()
    # The ranks need the same numbers free, and all have used up the highest.
    for _ in range(count + RESERVE):
        taken.pop().Free()
    try:
        yield
    finally:
        for comm in taken:
            comm.Free()

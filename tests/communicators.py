"""Make a leak of communicators show after a few calls, not after thousands."""

from contextlib import contextmanager, suppress

from mpi4py import MPI

_MOST = 2100  # MPICH has 2,048; other libraries have too many to use up


@contextmanager
def few_communicators(count):
    """A block in which only about so many more communicators can be made."""
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < _MOST:
            taken.append(MPI.COMM_SELF.Dup())
    # The ranks need the same numbers free, and all have used up the highest.
    for _ in range(count):
        taken.pop().Free()
    try:
        yield
    finally:
        for comm in taken:
            comm.Free()

"""Groups on which all ranks agree: of the ranks themselves, and of an array's rows."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np


def equal_rows(comm: MPI.Comm, table: np.ndarray) -> Iterator[tuple[tuple, np.ndarray]]:
    """Group the rows of a distributed table by their values, in one order on all ranks. Collective.

    Yields:
        Each row that occurs on any rank, and a mask of this rank's rows that equal it.
    """
    own = {*map(tuple, np.unique(table, axis=0).tolist())}
    for row in sorted(comm.allreduce(own, op=set.union)):
        yield row, (table == row).all(axis=1)


def members(comm: MPI.Comm) -> tuple[int, ...]:
    """A key for a communicator's group: its ranks in ``COMM_WORLD``, or () if it has them all."""
    if MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
        return ()
    group = comm.Get_group()
    world = MPI.COMM_WORLD.Get_group()
    ranks = MPI.Group.Translate_ranks(group, list(range(comm.size)), world)
    group.Free()
    world.Free()
    return tuple(ranks)

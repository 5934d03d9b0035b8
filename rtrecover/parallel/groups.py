"""Groups on which all ranks agree: of the ranks themselves, and of an array's rows."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np


def equal_rows(comm: MPI.Comm, table: np.ndarray) -> Iterator[tuple[tuple, np.ndarray]]:
    """Each row that the table has on any rank, and a mask of where it is here. Collective."""
    own = {*map(tuple, np.unique(table, axis=0).tolist())}
    for row in sorted(comm.allreduce(own, op=set.union)):
        yield row, (table == row).all(axis=1)


def members(comm: MPI.Comm) -> tuple[int, ...]:
    """The ranks of ``comm`` in the world; nothing if it is the whole world."""
    if MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
        return ()
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = MPI.Group.Translate_ranks(group, list(range(comm.size)), world)
    group.Free()
    world.Free()
    return tuple(ranks)

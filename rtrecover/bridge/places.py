"""Name a place in a mesh, in the same words on any partition."""

from mpi4py import MPI

import numpy as np


def describe(comm: MPI.Comm, middles: np.ndarray, kind: str) -> str:
    """Say how many cells or facets there are on all ranks, and where one is. Collective.

    Args:
        comm: The ranks.
        middles: (entity, axis) Where this rank's share of them lies.
        kind: What to call one of them.
    """
    first = tuple(middles[np.lexsort(middles.T[::-1])[0]]) if len(middles) else (np.inf,)
    place = ", ".join(f"{each:.6g}" for each in comm.allreduce(first, op=MPI.MIN))
    count = comm.allreduce(len(middles))
    if count == 1:
        return f"the {kind} at ({place})"
    return f"{count} {kind}s, such as the one at ({place})"

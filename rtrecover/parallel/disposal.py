"""Destroy PETSc objects once every rank is done with them.

In parallel petsc4py only sets dropped objects aside, so a loop of solves would keep every
factorisation. Destroying them in ``__del__`` is collective, and hangs if one rank's garbage
collector runs before another's.
"""

import weakref
from collections import defaultdict
from typing import Any

from mpi4py import MPI

import numpy as np

from .groups import members

_held: dict[tuple[int, ...], list[tuple[weakref.ref, tuple]]] = defaultdict(list)


def destroy_after(comm: MPI.Comm, owner: object, *objects: Any) -> None:
    """Tie objects to an owner, for `destroy_dropped`. Collective."""
    if comm.size > 1:
        destroy_dropped(comm)
        _held[members(comm)].append((weakref.ref(owner), objects))


def destroy_dropped(comm: MPI.Comm) -> None:
    """Destroy the objects whose owner is gone on all ranks. Collective."""
    if comm.size > 1 and (held := _held[members(comm)]):
        users = comm.allreduce(np.array([alive() is not None for alive, _ in held], dtype=int))
        for index in np.flatnonzero(users == 0)[::-1]:
            for unused in held.pop(index)[1]:
                unused.destroy()

"""Destroy PETSc objects once every rank is done with them, and stop before MPI runs out.

In parallel petsc4py only sets dropped objects aside, so a loop of solves would keep every
factorisation. Destroying them in ``__del__`` is collective, and hangs if one rank's garbage
collector runs before another's.

Meshes, spaces and factorisations hold communicators. MPICH has about 2,000 of these, and DOLFINx
and MUMPS abort the job when they get none.
"""

import gc
import weakref
from collections import defaultdict
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np

from .groups import members

# The communicators that must be left. A new mesh with a solved problem takes about half as many.
RESERVE = 32

# For each group of ranks: the owners, and the PETSc objects that are to outlive each of them.
_held: dict[tuple[int, ...], list[tuple[weakref.ref, tuple]]] = defaultdict(list)


def destroy_after(comm: MPI.Comm, owner: object, *objects: Any) -> None:
    """Have `destroy_dropped` destroy PETSc objects once no rank has their owner. Collective.

    Raises:
        RuntimeError: If too few communicators are left for the objects to be set up.
    """
    if comm.size > 1:
        destroy_dropped(comm)
        _held[members(comm)].append((weakref.ref(owner), objects))
    require_communicators(comm)


def destroy_dropped(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects from `destroy_after` whose owner no rank has. Collective."""
    if comm.size > 1 and (held := _held[members(comm)]):
        users = comm.allreduce(np.array([alive() is not None for alive, _ in held], dtype=int))
        for index in np.flatnonzero(users == 0)[::-1]:
            for unused in held.pop(index)[1]:
                unused.destroy()


def require_communicators(comm: MPI.Comm) -> None:
    """Raise if fewer than `RESERVE` communicators are left after freeing garbage. Collective."""
    if comm.allreduce(_has_reserve(), op=MPI.LAND):
        return
    gc.collect()
    destroy_dropped(comm)
    if not comm.allreduce(_has_reserve(), op=MPI.LAND):
        raise RuntimeError(
            f"MPI has fewer than {RESERVE} communicators left, and would soon abort. Each mesh, "
            "space, Function and solved MixedProblem holds some for as long as it lives. Keep "
            "the results that you need, and drop the problems, meshes or steps of adapt. For a "
            "study of parameters, change a Constant and solve one problem again."
        )


def _has_reserve() -> bool:
    """Whether `RESERVE` communicators are left. MPI does not say, so take them and free them."""
    taken: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(taken) < RESERVE:
            taken.append(MPI.COMM_SELF.Dup())
    for each in taken:
        each.Free()
    return len(taken) == RESERVE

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

# A new mesh with a solved problem takes about half as many communicators.
RESERVE = 32

_held: dict[tuple[int, ...], list[tuple[weakref.ref, tuple]]] = defaultdict(list)


def destroy_after(comm: MPI.Comm, owner: object, *objects: Any) -> None:
    """Tie a new solver's objects to an owner, for `destroy_dropped`. Collective."""
    if comm.size > 1:
        destroy_dropped(comm)
        _held[members(comm)].append((weakref.ref(owner), objects))
    require_communicators(comm)


def destroy_dropped(comm: MPI.Comm) -> None:
    """Destroy the objects whose owner is gone on all ranks. Collective."""
    if comm.size > 1 and (held := _held[members(comm)]):
        users = comm.allreduce(np.array([alive() is not None for alive, _ in held], dtype=int))
        for index in np.flatnonzero(users == 0)[::-1]:
            for unused in held.pop(index)[1]:
                unused.destroy()


def require_communicators(comm: MPI.Comm) -> None:
    """Refuse to make something that takes communicators, if few are left. Collective."""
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
    """MPI does not say how many are left, so take some and give them back."""
    taken: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(taken) < RESERVE:
            taken.append(MPI.COMM_SELF.Dup())
    for each in taken:
        each.Free()
    return len(taken) == RESERVE

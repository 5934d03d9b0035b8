"""Raise on all ranks what only some can see, so that none is left waiting."""

from mpi4py import MPI


def refuse_if_any(comm: MPI.Comm, found: object, message: str) -> None:
    """Raise ``ValueError(message)`` on every rank if ``found`` is true on any. Collective."""
    if comm.allreduce(bool(found), op=MPI.LOR):
        raise ValueError(message)

"""Raise on all ranks what only some can see, so that none is left waiting."""

import warnings
from pathlib import Path

from mpi4py import MPI


def refuse_if_any(comm: MPI.Comm, found: object, message: str) -> None:
    """Raise ``ValueError(message)`` on every rank if ``found`` is true on any. Collective."""
    if comm.allreduce(bool(found), op=MPI.LOR):
        raise ValueError(message)


def warn(message: str) -> None:
    """Warn at the user's own line. Call it on all ranks: a filter may turn it into an error."""
    warnings.warn(message, RuntimeWarning, skip_file_prefixes=(str(Path(__file__).parents[1]),))

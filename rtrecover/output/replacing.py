"""Put a new file in the place of an older one only when it is whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from ..parallel.errors import together

# File systems allow names of 255 bytes, and a character takes up to four.
_LONGEST_STEM = 50


@contextmanager
def replacing(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """A block that fills an empty draft beside a file, which then takes its name. Collective.

    If the block fails on any rank, the draft is removed, and an older file stays as it was. A
    killed job leaves the draft behind, with the suffix ``.part``.

    Args:
        comm: The ranks that write. They must have closed the draft when the block ends.
        path: The file. If it is a symbolic link, the file that it points to is replaced.
    """
    target = Path(os.path.realpath(path))
    own_name = target.with_name(f"{target.name[:_LONGEST_STEM]}.{secrets.token_hex(4)}.part")
    draft = comm.bcast(own_name)
    try:
        with together(comm):
            if comm.rank == 0:
                _create_draft(draft, target)
        with together(comm):
            yield draft
        with together(comm):  # After this block, any rank may read the file.
            if comm.rank == 0:
                draft.replace(target)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


def _create_draft(draft: Path, target: Path) -> None:
    """Create the empty draft and its folder. It gets the permissions of an older file."""
    is_new = not target.exists()
    if not (is_new or target.is_file()):
        raise OSError(f"'{target}' exists, and is not a regular file. Choose another path.")
    if not is_new:
        target.open("ab").close()  # A write-protected file raises here, and is not replaced.
    target.parent.mkdir(parents=True, exist_ok=True)
    draft.touch(exist_ok=False)
    if not is_new:
        with suppress(OSError):  # Some file systems have no permissions.
            shutil.copymode(target, draft)

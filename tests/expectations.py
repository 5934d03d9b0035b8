"""What a warning must look like."""

import re
import warnings
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI


@contextmanager
def warns(*patterns, comm=MPI.COMM_WORLD):
    """One warning for each pattern and no other, on rank 0 alone, at a line of the tests."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        yield
    ours = [
        (str(each.message), each.filename) for each in caught if each.category is RuntimeWarning
    ]
    first, *others = comm.allgather(ours)
    assert not any(others)
    assert len(first) == len(patterns), first
    for pattern, (message, filename) in zip(patterns, first, strict=True):
        assert re.search(pattern, message), message
        assert Path(filename).is_relative_to(Path(__file__).parent)

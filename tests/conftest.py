"""One suite for any number of ranks."""

import gc

from mpi4py import MPI

import pytest


def pytest_runtest_setup(item):
    if item.get_closest_marker("serial") and MPI.COMM_WORLD.size > 1:
        pytest.skip("runs in the serial pass")


def pytest_collection_finish():
    gc.freeze()  # keeps the collections below from walking every imported module


@pytest.fixture(autouse=True)
def collect_together():
    """Destructors can be collective, so all ranks collect garbage at the same point."""
    gc.disable()
    yield
    gc.collect()
    MPI.COMM_WORLD.barrier()

"""One suite for any number of ranks."""

import faulthandler
import gc
import os
import signal

from mpi4py import MPI

import pytest


def pytest_addoption(parser):
    parser.addini("hang_seconds", "the time after which a single test has hung", default="900")


def pytest_configure(config):
    """The alarm shows where a rank waits, and ends it, even inside MPI or at Python's exit."""
    faulthandler.register(signal.SIGALRM, os.dup(2), chain=True)
    restart_alarm(config)


def restart_alarm(config):
    signal.alarm(int(config.getini("hang_seconds")))


def pytest_report_teststatus(config):
    """The process that deals the tests out to workers sets none up, but hears of each."""
    restart_alarm(config)


def pytest_unconfigure(config):
    restart_alarm(config)


def pytest_enter_pdb():
    signal.alarm(0)


def pytest_runtest_setup(item):
    restart_alarm(item.config)
    if item.get_closest_marker("serial") and MPI.COMM_WORLD.size > 1:
        pytest.skip("runs in the serial pass")


def pytest_collection_finish():
    gc.freeze()  # keeps the collections below from walking every imported module


@pytest.fixture(autouse=True)
def collect_together():
    """Destructors can be collective, so all ranks collect garbage at the same point."""
    gc.disable()
    yield
    gc.collect(0)  # what this test made; a walk over everything takes longer than most tests
    MPI.COMM_WORLD.barrier()


@pytest.fixture(autouse=True, scope="module")
def collect_the_rest():
    yield
    gc.collect()
    gc.freeze()  # what survives is mostly compiled code, which later walks may skip


@pytest.fixture
def unsharpened(monkeypatch):
    """No pair of a higher degree answers, since it would hide a missing term."""
    monkeypatch.setattr("rtrecover.postprocessing.sharpening._better_pairs", lambda _: [])

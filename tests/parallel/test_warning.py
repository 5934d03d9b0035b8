"""A warning comes once, from rank 0, at the user's line."""

import warnings

from mpi4py import MPI

import pytest

from expectations import warns
from rtrecover.parallel.warning import WarningScope, warn

WORLD = MPI.COMM_WORLD


def test_outside_a_block_every_warning_is_given():
    with warns("first", "second"):
        warn(WORLD, "kind", "first")
        warn(WORLD, "kind", "second")


def test_a_block_gives_each_kind_once():
    scope = WarningScope()
    with warns("thin", "rough"):
        for kinds in (["thin", "thin"], ["thin", "rough"], []):
            with scope:
                for kind in kinds:
                    warn(WORLD, kind, kind)
    assert scope.given == {"thin", "rough"}


def test_an_outer_block_hears_and_silences_the_inner_ones():
    outer = WarningScope()
    with warns("step 0"), outer:
        for step in range(2):
            with WarningScope():
                warn(WORLD, "thin", f"step {step}")
            with outer:  # entering it again while it is open forgets nothing
                warn(WORLD, "thin", "again")


def test_a_warning_as_an_error_is_raised_on_all_ranks_every_time():
    scope = WarningScope()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(2):
            with pytest.raises(RuntimeWarning, match="doubtful"), scope:
                warn(WORLD, "kind", "doubtful")

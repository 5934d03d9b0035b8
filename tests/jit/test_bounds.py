"""With NUMBA_BOUNDSCHECK=1, as in `make test-bounds`, no access of a kernel goes unchecked."""

import os
import subprocess
import sys

import numpy as np
import pytest

from compiling import uncached
from rtrecover.algebra.kernels.parts import join_cells
from rtrecover.jit.compiler import inlined
from rtrecover.jit.lanes import LANES, as_lanes, everywhere, gather, scratch, scratch_or
from rtrecover.jit.views import reshape

pytestmark = pytest.mark.serial

IS_CHECKED = os.environ.get("NUMBA_BOUNDSCHECK") == "1"
when_checked = pytest.mark.skipif(not IS_CHECKED, reason="needs NUMBA_BOUNDSCHECK=1")


@inlined
def entry_of(vector, i):
    return vector[i]


def read(a, i):
    return a[0, i]


def write(a, i):
    a[i, 0] = 1.0


def read_a_row_in_a_routine(a, i):
    return entry_of(a[1], i)


def read_a_slice(a, i):
    return a[0, 2:5][i]


def start_a_slice(a, i):
    return len(a[i:])


def enlarge(a, i):
    return len(reshape(a, (i, 2)))


def write_lanes(a, i):
    as_lanes(a)[i] = everywhere(1.0)


def write_scratch(a, i):
    scratch(((0, 1),))[i] = everywhere(1.0)


def take_room(a, i):
    return len(scratch_or(as_lanes(a), (i, (0,))))


def gather_a_row(a, i):
    as_lanes(a)[0] = gather(a, (0, 0, 0, 0, 0, 0, i, 0), 0)


def gather_a_column(a, i):
    as_lanes(a)[0] = gather(a, (0, 0, 0, 0, 0, 0, 0, 0), i)


@when_checked
@pytest.mark.parametrize(
    ("access", "last"),
    [
        (read, LANES - 1),
        (write, 2),
        (read_a_row_in_a_routine, LANES - 1),
        (read_a_slice, 2),
        (start_a_slice, 3),
        (enlarge, 3 * LANES // 2),
        (write_lanes, 2),
        (write_scratch, 1),
        (take_room, 3),
        (gather_a_row, 2),
        (gather_a_column, LANES - 1),
    ],
)
def test_the_last_index_passes_and_the_next_raises(access, last):
    compiled = uncached(access)
    a = np.zeros((3, LANES))
    compiled(a, last)
    for index in (last + 1, -1):
        with pytest.raises(IndexError):
            compiled(a, index)


@when_checked
def test_a_cached_kernel_of_the_package_is_checked():
    # A facet names a cell that does not exist, which no shape can tell.
    with pytest.raises(IndexError, match="beyond an array"):
        join_cells(np.array([[0, 1]]), np.array([-1, 5]), np.empty(1, int))


@pytest.mark.skipif(IS_CHECKED, reason="the tests above have run")
def test_the_variable_turns_the_checks_on():
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "cached_kernel"]
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "1 passed" in run.stdout

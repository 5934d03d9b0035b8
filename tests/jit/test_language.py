"""Kernels have their own arrays and loops. Each must compute what its Python source does."""

import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from compiling import uncached
from rtrecover.jit.lanes import LANES, as_lanes

pytestmark = pytest.mark.serial


class Tables(NamedTuple):
    values: np.ndarray
    numbers: tuple


def list_range(start, stop, step, out):
    count = 0
    for i in range(start, stop, step):
        out[count] = i
        count += 1
    return count


def index_in_all_ways(tables, out):
    values, (unsigned, signed) = tables.values, tables.numbers
    for i in range(len(values)):
        row, tail = values[i], values[i, 1:]
        out[i, 0] = row[1, 2] + tail[0][1] + len(tail) + len(values[i, 2:9]) + row.shape[1]
        out[i, 1] = values[unsigned[i], signed[i] + unsigned[i] - unsigned[i], 0]
        out[i, 2] = unsigned[i] - 7 + signed[i]


def test_loops_count_as_range_does():
    compiled, out = uncached(list_range), np.empty(20, int)
    for bounds in [(0, 5, 1), (2, 9, 3), (2, 8, 3), (5, 5, 1), (6, 2, 1), (7, -1, -2), (1, 4, -1)]:
        assert out[: compiled(*bounds, out)].tolist() == list(range(*bounds))


@pytest.mark.parametrize("order", "CF")
def test_views_index_as_numpy_does(order):
    values = np.random.default_rng(0).normal(size=(3, 4, 5)).copy(order)
    numbers = np.array([2, 0, 1], np.uint32), np.array([3, 1, 0], np.int16)
    out, expected = np.empty((2, 3, 3))
    uncached(index_in_all_ways)(Tables(values, numbers), out)
    index_in_all_ways(Tables(values, [each.astype(int) for each in numbers]), expected)
    np.testing.assert_allclose(out, expected, rtol=1e-14)


def test_lanes_compile_to_vector_instructions():
    def square(a):
        as_lanes(a)[0] *= as_lanes(a)[0]

    compiled, a = uncached(square), np.arange(LANES, dtype=float)[None]
    compiled(a)
    [code] = compiled.inspect_llvm().values()
    assert a.tolist() == [[lane**2 for lane in range(LANES)]]
    assert f"fmul contract <{LANES} x double>" in code


def test_the_users_own_numba_code_is_untouched():
    last = numba.njit(lambda a: a[-1] + len(range(4)) + len(a))
    assert last(np.arange(3.0)) == 9


def test_bounds_are_checked_on_request(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    script = (
        "import numpy as np\n"
        "from rtrecover.algebra.kernels.parts import join_cells\n"
        "join_cells(np.array([[0, 5]]), np.full(2, -1), np.empty(1, int))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "IndexError" in run.stderr

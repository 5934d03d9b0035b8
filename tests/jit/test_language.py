"""Kernels have their own arrays, and must compute with them what their Python source does."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from compiling import uncached
from rtrecover.algebra import batched
from rtrecover.jit.compiler import inlined
from rtrecover.jit.lanes import LANES, as_lanes

pytestmark = pytest.mark.serial


class Tables(NamedTuple):
    values: np.ndarray
    numbers: tuple


def index_in_all_ways(tables, out):
    values, (unsigned, signed) = tables.values, tables.numbers
    for i in range(len(values)):
        row, tail = values[i], values[i, 1:]
        out[i, 0] = row[1, 2] + tail[0][1] + len(tail) + len(values[i, 2:9]) + row.shape[1]
        out[i, 1] = values[unsigned[i], signed[i] + unsigned[i] - unsigned[i], 0]
        out[i, 2] = unsigned[i] - 7 + signed[i]


@pytest.mark.parametrize("order", "CF")
def test_views_index_as_numpy_does(order):
    values = np.random.default_rng(0).normal(size=(3, 4, 5)).copy(order)
    numbers = np.array([2, 0, 1], np.uint32), np.array([3, 1, 0], np.int16)
    out, expected = np.empty((2, 3, 3))
    uncached(index_in_all_ways)(Tables(values, numbers), out)
    index_in_all_ways(Tables(values, [each.astype(int) for each in numbers]), expected)
    np.testing.assert_allclose(out, expected, rtol=1e-14)


def copy_entries(source, target):
    for i in range(len(source)):
        target[i] = source[i]


def test_entries_are_converted_as_numpy_does():
    integers = np.array([-3, 0, 256, 70_000])
    kinds = [
        (integers, np.uint16),
        (integers, bool),
        (integers.astype(np.int8), float),
        (integers.astype(np.uint32), np.int64),
        (integers > 0, float),
        (integers / 7, np.float32),
        (integers.astype(np.float32), complex),
        (integers / (1 + 7j), np.complex64),
    ]
    compiled = uncached(copy_entries)
    for source, dtype in kinds:
        target = np.ones(4, dtype)
        compiled(source, target)
        np.testing.assert_array_equal(target, source.astype(target.dtype))


def test_a_strided_array_receives_its_results():
    out = np.zeros((3, 6))
    batched.add_product(np.ones((3, 2, 2)), np.ones((3, 2)), out[:, 1::3])
    assert out.tolist() == 3 * [[0, 2, 0, 0, 2, 0]]


def test_lanes_compile_to_vector_instructions():
    def square(a):
        as_lanes(a)[0] *= as_lanes(a)[0]

    compiled, a = uncached(square), np.arange(LANES, dtype=float)[None]
    compiled(a)
    [dispatcher] = compiled.dispatchers.values()
    [code] = dispatcher.inspect_llvm().values()
    assert a.tolist() == [[lane**2 for lane in range(LANES)]]
    assert f"fmul contract <{LANES} x double>" in code


def test_loops_of_unknown_length_are_not_unrolled():
    @inlined
    def scale(row):
        for i in range(len(row)):
            row[i] *= 3.0

    def scale_first(a):
        scale(a[0])

    compiled = uncached(scale_first)
    compiled(np.ones((1, 5)))
    [dispatcher] = compiled.dispatchers.values()
    [code] = dispatcher.inspect_llvm().values()
    assert code.count("fmul") == 1


def test_the_users_own_numba_code_is_untouched():
    last = numba.njit(lambda a: a[-1] + len(range(4)) + len(a))
    assert last(np.arange(3.0)) == 9

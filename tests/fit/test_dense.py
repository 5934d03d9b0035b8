"""The lane arithmetic and the dense algebra, against NumPy."""

import numpy as np
import pytest

from compiling import uncached
from rtrecover.fit.kernels.dense import add_square, cholesky, substitute, whiten
from rtrecover.jit.lanes import LANES, as_lanes

pytestmark = pytest.mark.serial


@uncached
def solve_in_place(a, block, factor, x, trace):
    add_square(as_lanes(a), as_lanes(factor))
    as_lanes(trace)[0] = cholesky(as_lanes(factor), block)
    substitute(as_lanes(factor), as_lanes(x))


@uncached
def invert_factor(g, axes, out):
    whiten(as_lanes(g), axes, as_lanes(out))


def solved(a, load, block, last):
    """(aᵀa)⁻¹ load, and the trace of the last rows and columns of that inverse."""
    n = a.shape[1]
    x, trace = load.copy(), np.empty((1, LANES))
    solve_in_place(a, tuple(range(block)), np.zeros((n, n + last, LANES)), x, trace)
    return x, trace[0]


@pytest.mark.parametrize(("n", "block", "last"), [(2, 2, 2), (12, 2, 6), (3, 3, 3), (21, 3, 12)])
def test_every_lane_solves_its_own_normal_equations(n, block, last):
    rng = np.random.default_rng(n)
    a, load = rng.normal(size=(2 * n + 1, n, LANES)), rng.normal(size=(n, LANES))
    inverse = np.linalg.inv(np.einsum("ril,rjl->lij", a, a))
    x, trace = solved(a, load, block, last)
    # The condition numbers are below 1,000.
    np.testing.assert_allclose(x, np.einsum("lij,jl->il", inverse, load), atol=1e-12)
    np.testing.assert_allclose(trace, np.einsum("lii->l", inverse[:, -last:, -last:]), rtol=1e-11)


def test_a_singular_lane_does_not_touch_the_others():
    a = np.random.default_rng(0).normal(size=(7, 4, LANES))
    a[:, 1, 2] = 0
    _, trace = solved(a, np.ones((4, LANES)), 2, 2)
    assert np.isfinite(trace).tolist() == [lane != 2 for lane in range(LANES)]


@pytest.mark.parametrize("dim", [2, 3])
def test_whitening_inverts_the_cholesky_factor(dim):
    a = np.random.default_rng(dim).normal(size=(LANES, 9, dim))
    g, out = a.swapaxes(1, 2) @ a, np.empty((dim, dim, LANES))
    invert_factor(np.moveaxis(np.tril(g), 0, -1).copy(), tuple(range(dim)), out)
    expected = np.linalg.inv(np.linalg.cholesky(g))
    np.testing.assert_allclose(np.moveaxis(out, -1, 0), expected, atol=1e-13)

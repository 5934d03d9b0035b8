"""The lane arithmetic and the dense algebra, against NumPy."""

import numba
import numpy as np
import pytest

from rtrecover.fit.kernels.dense import gram, whiten
from rtrecover.jit.lanes import LANES, as_lanes, empty

pytestmark = pytest.mark.serial


@numba.njit(error_model="numpy")
def inverse_factor(a, out):
    gram(as_lanes(a), as_lanes(out))
    whiten(as_lanes(out), len(out))


@pytest.mark.parametrize("n", [1, 2, 3, 7, 20])
def test_every_lane_gets_its_own_inverse_cholesky_factor(n):
    a, [out] = np.random.default_rng(n).normal(size=(n, 2 * n + 1, LANES)), empty((n, n))
    inverse_factor(a, out)
    expected = np.linalg.inv(np.linalg.cholesky(np.einsum("irl,jrl->lij", a, a)))
    np.testing.assert_allclose(out.transpose(2, 0, 1), expected, atol=1e-12)


def test_a_singular_lane_does_not_touch_the_others():
    a, [out] = np.random.default_rng(0).normal(size=(3, 5, LANES)), empty((3, 3))
    a[1, :, 2] = 0
    inverse_factor(a, out)
    assert np.isfinite(out).all(axis=(0, 1)).tolist() == [lane != 2 for lane in range(LANES)]


def test_the_kernels_compile_to_vector_instructions():
    inverse_factor(np.ones((1, 1, LANES)), empty((1, 1))[0])
    [code] = inverse_factor.inspect_llvm().values()
    assert f"fmul contract <{LANES} x double>" in code
    assert "fmul contract double" not in code

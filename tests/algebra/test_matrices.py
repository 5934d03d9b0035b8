"""Factored matrices with dense extras, against the plain sums that they stand for."""

import numpy as np
import pytest

from rtrecover.algebra.matrices import CellMatrices

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("is_factored", [True, False])
def test_matrices_that_are_added_on_some_cells(is_factored):
    rng = np.random.default_rng(0)
    factors, tables, x = rng.random((9, 2)), rng.random((2, 4, 4)), rng.random((9, 4))
    expected = np.tensordot(factors, tables, 1)
    matrices = CellMatrices(factors, tables) if is_factored else CellMatrices(expected.copy())
    for cells in ([7, 2, 7, 7], [], [8, 2, 0]):
        extras = rng.random((len(cells), 4, 4))
        matrices = matrices.plus(np.array(cells, int), extras)
        np.add.at(expected, cells, extras)

    assert matrices.is_factored == is_factored
    np.testing.assert_allclose(matrices[2:8], expected[2:8], rtol=1e-14)
    np.testing.assert_allclose(matrices.dense_if_small().factors, expected, rtol=1e-14)
    np.testing.assert_allclose(matrices.diagonals(), np.einsum("cii->ci", expected), rtol=1e-14)
    np.testing.assert_allclose(matrices(x), np.einsum("cij,cj->ci", expected, x), rtol=1e-14)
    block = matrices.block(slice(1, 4), slice(2), transposed=True).contiguous()
    products = np.einsum("cji,cj->ci", expected[:, 1:, :2], x[:, :3])
    np.testing.assert_allclose(block(x), products, rtol=1e-14)

"""The kernels that work cell by cell, against NumPy."""

import numpy as np
import pytest

from cases import grids
from meshes import from_arrays, shuffled
from rtrecover.algebra import batched
from rtrecover.bridge import topology
from rtrecover.cellwise.geometry import Geometry
from rtrecover.fit.cells import Cells
from rtrecover.fit.kernels.incidence import CellArrays

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(("cells", "n"), [(1, 1), (8, 4), (11, 7)])
def test_the_inverses_of_matrices_that_are_not_symmetric(cells, n):
    matrices = np.random.default_rng(n).uniform(-1, 1, (cells, n, n)) + (n + 1) * np.eye(n)
    np.testing.assert_allclose(batched.invert(matrices.copy()), np.linalg.inv(matrices), atol=1e-14)


@pytest.mark.parametrize(("cells", "n", "unit"), [(1, 1, 1), (8, 4, 1), (11, 7, 1 + 2j)])
def test_the_solutions_of_definite_systems(cells, n, unit):
    rng = np.random.default_rng(n)
    halves, loads = rng.uniform(-1, 1, (cells, n, n)), unit * rng.uniform(-1, 1, (cells, n))
    matrices = halves + halves.swapaxes(1, 2) + (2 * n + 1) * np.eye(n)
    expected = np.linalg.solve(matrices, loads[..., None])[..., 0]
    np.testing.assert_allclose(batched.solve_definite(matrices, loads), expected, atol=1e-14)


@pytest.mark.parametrize("dim", [2, 3])
def test_jacobians_keep_their_digits_far_from_the_origin(dim):
    # Differences of nearby coordinates are exact. A product with one would lose eight digits.
    points, cells = grids.perturbed(2, dim=dim)
    edges = (
        [[1, 2], [0, 2], [0, 1]] if dim == 2 else [[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]
    )
    ends, numbers = np.unique(np.sort(cells[:, edges].reshape(-1, 2)), axis=0, return_inverse=True)
    points = np.rint(1024 * points) / 1024 + 2**30  # so that the midpoints are exact too
    cells = np.hstack([cells, len(points) + numbers.reshape(len(cells), -1)])
    msh = from_arrays(np.vstack([points, points[ends].mean(axis=1)]), cells, order=2)
    corners = topology.corners(msh)
    found = Geometry(msh).jacobians(topology.owned_cells(msh), np.full((1, dim), 0.17))
    expected = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-13, rtol=0)


def test_a_star_lists_its_cells_in_rising_order():
    # Owned cells come before ghosts, so the first one tells which rank counts the patch.
    points, cells = shuffled(*grids.perturbed(3))
    stars = Cells(
        CellArrays(points, cells, cells, cells, cells, cells[:, 0], cells, cells), 2
    ).stars
    for vertex in range(len(points)):
        rows = slice(*stars.offsets[vertex : vertex + 2])
        found = [stars.members[rows], stars.codes[rows]]
        np.testing.assert_array_equal(found, np.nonzero(cells == vertex))

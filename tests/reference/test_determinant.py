"""The proof that det J keeps its sign, against dense samples and maps with known determinants."""

import numpy as np
import pytest

from rtrecover.reference.cell import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from rtrecover.reference.determinant import Shape, shapes_of

pytestmark = pytest.mark.serial

CELLS = [TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON]


def shapes(element, nodes):
    """The shapes of cells with the nodes[cell, node, axis]."""
    numbers = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
    return shapes_of(element, nodes.reshape(-1, nodes.shape[2]), numbers)


@pytest.mark.parametrize(
    ("cell", "degree", "noise"),
    [
        (TRIANGLE, 2, 0.2),
        (TRIANGLE, 5, 0.035),
        (QUADRILATERAL, 1, 0.6),
        (QUADRILATERAL, 3, 0.07),
        (TETRAHEDRON, 2, 0.15),
        (TETRAHEDRON, 3, 0.05),
        (HEXAHEDRON, 1, 0.5),
        (HEXAHEDRON, 2, 0.11),
    ],
)
def test_random_cells_agree_with_samples(cell, degree, noise):
    rng = np.random.default_rng(degree)
    element = cell.lagrange(degree)
    nodes = element.points + rng.uniform(-noise, noise, (200, *element.points.shape))
    nodes[::2, :, 0] *= -1
    samples = np.unique(cell.subdivision(32 if cell.dim == 2 else 12).reshape(-1, cell.dim), axis=0)
    slopes = element.tabulate(1, samples)[1:, ..., 0]
    determinants = np.linalg.det(np.einsum("jpn,cna->cpaj", slopes, nodes, optimize=True))
    lowest = determinants.min(axis=1)
    highest = determinants.max(axis=1)

    found = shapes(element, nodes)
    assert (lowest[found == Shape.UPRIGHT] > 0).all()
    assert (highest[found == Shape.MIRRORED] < 0).all()
    # Between the samples, det J dips by far less than this.
    is_clear = np.maximum(lowest, -highest) > 0.02 * (highest - lowest)
    assert (found[is_clear] <= Shape.MIRRORED).all()
    assert is_clear.sum() > 20
    assert (lowest * highest < 0).sum() > 20


@pytest.mark.parametrize(
    ("cell", "degree"), [*((cell, 3) for cell in CELLS), (TRIANGLE, 10), (QUADRILATERAL, 10)]
)
@pytest.mark.parametrize(("origin", "size"), [(0, 1), (5e6, 10), (0, 1e-9)])
def test_a_narrow_dip_is_told_from_a_narrow_fold(cell, degree, origin, size):
    # With x = (ξ − 0.3)³ / 3 + least ξ, det J is (ξ − 0.3)² + least.
    element = cell.lagrange(degree)
    least = np.array([1e-3, -1e-3, 0])
    nodes = np.tile(element.points, (len(least), 1, 1))
    nodes[..., 0] = (nodes[..., 0] - 0.3) ** 3 / 3 + least[:, None] * nodes[..., 0]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(cell.dim, cell.dim)))[0]
    turn[0] *= np.linalg.det(turn)
    found = shapes(element, origin + size * nodes @ turn)
    assert found.tolist() == [Shape.UPRIGHT, Shape.FOLDED, Shape.COLLAPSED]


@pytest.mark.parametrize("cell", [TETRAHEDRON, HEXAHEDRON])
def test_smooth_cells_of_high_degree_and_needles_are_valid(cell):
    element = cell.lagrange(6)
    bent = element.points + 0.1 * np.sin(3 * element.points[:, ::-1])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    nodes = 1e3 + np.array([bent, bent * [1, 1e-5, 1e-5] @ turn])
    assert (shapes(element, nodes) <= Shape.MIRRORED).all()


@pytest.mark.parametrize(
    ("last_corner", "shape"),
    [
        ((0.5, 0.5), Shape.UPRIGHT),  # an angle of 180°
        ((0.49, 0.5), Shape.CONCAVE),
        ((1, 0), Shape.COLLAPSED),
        ((1, 1e-6), Shape.UPRIGHT),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_quadrilaterals_at_the_limit(last_corner, shape, dtype):
    nodes = np.array([[(0, 0), (1, 0), (0, 1), last_corner]], dtype)
    assert shapes(QUADRILATERAL.lagrange(1), nodes) == [shape]

"""The adaptive quadrature's rules on quadrilaterals and hexahedra, which are products of intervals.

A product of Gauss rules has only a few distinct values of each coordinate. The layers and edges of
data often run along such a mesh, and all its cells would then miss them alike. So the rules that
must find a jump get points that do not line up. Those of a simplex have no such fault.
"""

import functools

import numpy as np

from ...reference.cell import INTERVAL, ReferenceCell
from ...reference.rules import Rule, composite, gauss

DEEPEST = 4  # A grading of this depth goes down to the finest scale.
_CHECK_INSET = 0.008  # Check points come as near to a side as those of a triangle's rule do.
# So many check points lie about as densely along an axis as the points of a triangle's first rule.
# A hexahedron gets twice as many, as a tetrahedron's rule has.
_CHECK_POINTS = 24
_LARGEST_SHIFT = 0.95  # Of a piece's nodes. At ±1, one of them would lie on the piece's side.
_CUT_SPREAD = 0.3  # Cuts vary over this share of a box, so no half is twice as long as the other.


@functools.cache
def with_check_points(rule: Rule) -> Rule:
    """Gauss's rule, and after its points some of weight zero, which share no coordinate."""
    cell = rule.reference
    if cell.is_simplex:
        return rule
    count = _CHECK_POINTS * (cell.dim - 1)
    places = np.linspace(_CHECK_INSET, 1 - _CHECK_INSET, count)
    points = places[_evenly_spread(count, cell.dim).argsort(axis=0).argsort(axis=0)]
    return Rule(cell, np.vstack([rule.points, points]), np.pad(rule.weights, (0, count)))


@functools.cache
def scattered_composite(rule: Rule, splits: int) -> Rule:
    """A composite of Gauss's rule on about splits^dim pieces, whose points do not line up.

    It is exact up to the same even degree as the given rule.
    """
    cell = rule.reference
    dim = rule.reference.dim
    if cell.is_simplex:
        return composite(rule, splits)
    starts, sizes = _unequal_boxes(dim, splits)
    count = round(len(rule.weights) ** (1 / dim))
    shifts = _LARGEST_SHIFT * (2 * _evenly_spread(len(starts), dim) - 1)
    nodes, weights = _quasi_gauss(count, shifts)
    axes = np.arange(dim)
    index = np.indices(dim * [count]).reshape(dim, -1).T
    points = starts[:, None] + sizes[:, None] * nodes[:, axes, index]
    weights = (sizes[:, None] * weights[:, axes, index]).prod(axis=2)
    return Rule(cell, points.reshape(-1, dim), weights.ravel())


def graded_product(
    cell: ReferenceCell, depths: tuple[int, ...], degree: int, finest: float
) -> Rule:
    """A rule for the inverse of a function that falls steeply towards some sides, edges or corners.

    Args:
        cell: Where to integrate.
        depths: For the lower and the upper end of each axis in turn, from 0 for no grading.
        degree: The degree of the polynomials to integrate beside the inverse.
        finest: The share of the cell's size down to which the points crowd at the `DEEPEST`.
    """
    lines = []
    for lower, upper in np.reshape(depths, (-1, 2)):
        t, weights = _logarithmic(degree, finest ** (max(lower, upper) / DEEPEST))
        if lower and upper:
            t = np.append(t / 2, 1 - t / 2)
            weights = np.tile(weights / 2, 2)
        lines.append((t if lower else 1 - t, weights))
    nodes = np.meshgrid(*(t for t, _ in lines), indexing="ij")
    factors = np.meshgrid(*(weights for _, weights in lines), indexing="ij")
    return Rule(cell, np.stack(nodes, -1).reshape(-1, cell.dim), np.prod(factors, axis=0).ravel())


def _logarithmic(degree: int, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes t and weights on [0, 1]: Gauss's in log(gap + t), or the plain ones for a gap of 1."""
    if gap == 1:
        rule = gauss(INTERVAL, degree)
        return rule.points[:, 0], rule.weights
    span = np.log1p(1 / gap)
    # In log t, the pole of 1 / (ε + t) lies π from the real axis for any ε beyond the gap, so the
    # degree must grow with the span. Polynomials in t become exponentials, which need the root.
    rule = gauss(INTERVAL, degree + int(1.2 * span + np.sqrt(degree * span)))
    t = gap * np.expm1(span * rule.points[:, 0])
    weights = rule.weights * (gap + t)
    return t, weights / weights.sum()


def _evenly_spread(count: int, dim: int) -> np.ndarray:
    """(point, axis) Kronecker's sequence in the unit cube, whose steps are roots of primes."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5][:dim])) % 1


def _unequal_boxes(dim: int, splits: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut the unit cube into about splits^dim boxes: their lowest corners and sizes (box, axis).

    Each round cuts every box in two, at its own place near the middle. The places depend on the
    number of splits, so that no two rules share a cut.
    """
    rounds = round(dim * np.log2(splits))
    starts = np.zeros((1, dim))
    sizes = np.ones((1, dim))
    places = (_evenly_spread(2**rounds, 1) + splits * np.sqrt(3)) % 1
    ratios = 0.5 + _CUT_SPREAD * (places - 0.5)
    for turn in range(rounds):
        along = np.eye(dim)[turn % dim]
        first = ratios[len(sizes) : 2 * len(sizes)] * sizes * along
        starts = np.vstack([starts, starts + first])
        sizes = np.vstack([sizes * (1 - along) + first, sizes - first])
    return starts, sizes


def _quasi_gauss(count: int, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(..., point) Nodes and weights on [0, 1] that are exact to degree 2 count − 2.

    The nodes are the roots of P_n − shift P_(n−1), by Golub and Welsch's method. A shift of 0 gives
    Gauss's rule, and those of ±1 give Radau's.
    """
    n = np.arange(1, count)
    jacobi = np.tile(np.diag(n / np.sqrt(4 * n**2 - 1), -1), (*shifts.shape, 1, 1))
    jacobi[..., -1, -1] = shifts * count / (2 * count - 1)
    roots, vectors = np.linalg.eigh(jacobi)
    return (1 + roots) / 2, vectors[..., 0, :] ** 2

"""Quadrature rules on the reference simplex, with weights that add up to one."""

import functools
import itertools
from dataclasses import dataclass

import basix
import numpy as np

from ..bridge.reference import SIMPLICES, barycentric

# How far the two probes of a corner lie from it, as shares of the way to the centroid.
PROBE_INSETS = (1e-7, 0.05)


@dataclass(frozen=True, eq=False)
class Rule:
    """Points (point, axis) inside a simplex, and their weights (point)."""

    points: np.ndarray
    weights: np.ndarray


def side_corners(dim: int) -> np.ndarray:
    """(side, i) The corners of each facet of a cell. Side s lies opposite corner s."""
    return np.array(basix.topology(SIMPLICES[dim])[dim - 1])


def on_side(points: np.ndarray, side: int) -> np.ndarray:
    """Place points of the reference facet on one side of the reference cell."""
    dim = points.shape[1] + 1
    return barycentric(points) @ basix.geometry(SIMPLICES[dim])[side_corners(dim)[side]]


def side_normal(dim: int, side: int) -> np.ndarray:
    """The outward normal of the reference cell, times the side's area over the cell's volume."""
    return np.full(dim, float(dim)) if side == 0 else -dim * np.eye(dim)[side - 1]


@functools.cache
def gauss(dim: int, exactness: int) -> Rule:
    """A rule with positive weights that is exact up to this degree."""
    tabulated = dim > 1 and exactness <= (30 if dim == 2 else 15)
    kind = basix.QuadratureType.xiao_gimbutas if tabulated else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(SIMPLICES[dim], max(exactness, 1), kind)
    return Rule(points, weights / weights.sum())


@functools.cache
def composite(rule: Rule, splits: int) -> Rule:
    """The rule on each of the splits^dim equal simplices of Freudenthal's subdivision."""
    dim = rule.points.shape[1]
    # In the partial sums y_i = x_i + … + x_dim the simplex is 1 ≥ y_1 ≥ … ≥ 0, cut by a grid.
    steps = np.eye(dim)[list(itertools.permutations(range(dim)))].cumsum(axis=1)
    paths = np.pad(steps, ((0, 0), (1, 0), (0, 0)))
    starts = np.array(list(np.ndindex(dim * (splits,))))
    pieces = (starts[:, None, None] + paths).reshape(-1, dim + 1, dim) / splits
    corners = -np.diff(pieces, axis=2, append=0)
    corners = corners[(corners >= 0).all(axis=(1, 2))]
    points = (barycentric(rule.points) @ corners).reshape(-1, dim)
    return Rule(points, np.tile(rule.weights, len(corners)) / len(corners))


def drawn_in(points: np.ndarray, *insets: float) -> Rule:
    """Points of equal weight: these, moved by each of some shares of the way to the centroid."""
    centroid = 1 / (points.shape[1] + 1)
    moved = np.vstack([points + inset * (centroid - points) for inset in insets])
    return Rule(moved, np.full(len(moved), 1 / len(moved)))


@functools.cache
def with_probes(rule: Rule) -> Rule:
    """The rule, and after its points some of weight zero: one at each corner for each inset.

    Gauss points keep away from the corners, where a coefficient usually has its extremes.
    """
    probes = drawn_in(basix.geometry(SIMPLICES[rule.points.shape[1]]), *PROBE_INSETS).points
    return Rule(np.vstack([rule.points, probes]), np.pad(rule.weights, (0, len(probes))))


@functools.cache
def graded(levels: tuple[int, ...], exactness: int, finest: float) -> Rule:
    """A rule for the inverse of a function that is far smaller at some corners than at others.

    The simplex is swept by segments from the corners of the lower levels to those of the highest.
    Along each segment the points crowd towards its start, in geometric progression. The same is
    done again among the lower levels.

    Args:
        levels: For each corner, the rank of the function's order of magnitude there. Between
            ranks that differ by one, the points crowd only half as deep.
        exactness: The degree of the polynomials to integrate beside the inverse.
        finest: The share of a segment down to which the points crowd.
    """
    highest = np.array(levels) == max(levels)
    if highest.all():
        return gauss(len(levels) - 1, exactness) if len(levels) > 1 else _POINT
    low = graded(tuple(np.array(levels)[~highest].tolist()), exactness, finest)
    high = graded(int(highest.sum()) * (0,), exactness, finest)
    gap = max(levels) - max(np.array(levels)[~highest])
    t, along = _crowded_segment(exactness, finest if gap > 1 else finest**0.5)
    hats = np.empty((len(t), len(low.weights), len(high.weights), len(levels)))
    hats[..., ~highest] = np.multiply.outer(1 - t, barycentric(low.points))[:, :, None]
    hats[..., highest] = np.multiply.outer(t, barycentric(high.points))[:, None]
    along = along * (1 - t) ** low.points.shape[1] * t ** high.points.shape[1]
    weights = np.einsum("t,l,h->tlh", along, low.weights, high.weights).ravel()
    return Rule(hats.reshape(-1, len(levels))[:, 1:].copy(), weights / weights.sum())


_POINT = Rule(np.empty((1, 0)), np.ones(1))


def _crowded_segment(exactness: int, finest: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1]. Below 0.02 they are Gauss's in the logarithm."""
    span = np.log(0.02 / finest)
    # Deeper rules are also more accurate, so that a pair of them shows the error of the first.
    logarithmic, plain = gauss(1, int(span**2 / 4.5)), gauss(1, exactness + int(span**2 / 30))
    near = finest * np.exp(span * logarithmic.points[:, 0])
    points, weights = [[finest / 2], near], [[finest], span * near * logarithmic.weights]
    for start, end in ((0.02, 0.15), (0.15, 1)):
        points.append(start + (end - start) * plain.points[:, 0])
        weights.append((end - start) * plain.weights)
    return np.concatenate(points), np.concatenate(weights)


def from_regular(dim: int) -> np.ndarray:
    """The Jacobian of the map from a regular simplex with unit edges to the reference simplex."""
    # The edges from one corner of a regular simplex have these inner products.
    return np.linalg.inv(np.linalg.cholesky((np.eye(dim) + 1) / 2).T)

"""Quadrature rules on the reference simplex, with weights that add up to one."""

import functools
import itertools
from dataclasses import dataclass

import basix
import numpy as np

from ..bridge.reference import SIMPLICES, barycentric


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

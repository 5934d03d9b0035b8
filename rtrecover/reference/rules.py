"""Quadrature rules on a reference cell, with weights that add up to one."""

import functools
import itertools
from dataclasses import dataclass

import basix
import numpy as np

from .cell import INTERVAL, SIMPLICES, ReferenceCell, barycentric

# How far the two probes of a corner lie from it, as shares of the way to the centroid.
PROBE_INSETS = (1e-7, 0.05)
# A segment's rule is Gauss's in log t below the first of these cuts, where 1/t is steep. On each
# of the two pieces above, t grows about sevenfold, so that few plain Gauss points integrate 1/t.
_CUTS = (0.02, 0.15, 1)
# Let s = log(_CUTS[0] / finest). In log t, the poles of t / (ε + t) lie π from the real axis, so a
# Gauss rule on the length s errs by about exp(−2π degree / s). With a degree of s² over a constant,
# the error is a power of ``finest``. The plain pieces converge faster, and need fewer degrees. With
# these divisors, 1 / (ε + t) for 1e-4 ≤ ε ≤ 1 has a relative error of at most 6e-5 at the exactness
# 4 and finest = 1e-8, and of 3e-8 at 8 and 1e-10.
_LOGARITHMIC_DIVISOR = 4.5
_PLAIN_DIVISOR = 30
# Up to these degrees, Basix has the symmetric rules of Xiao and Gimbutas.
_TABULATED = {basix.CellType.triangle: 30, basix.CellType.tetrahedron: 15}


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule: points[point, axis] in a reference cell, and weights with the sum one.

    A rule on pieces of cells has points[piece, point, axis].
    """

    reference: ReferenceCell
    points: np.ndarray
    weights: np.ndarray


@functools.cache
def gauss(cell: ReferenceCell, exactness: int) -> Rule:
    """A rule with positive weights that integrates polynomials up to the degree ``exactness``."""
    tabulated = exactness <= _TABULATED.get(cell.kind, -1)
    kind = basix.QuadratureType.xiao_gimbutas if tabulated else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(cell.kind, max(exactness, 1), kind)
    return Rule(cell, points, weights / weights.sum())


@functools.cache
def composite(rule: Rule, splits: int) -> Rule:
    """The composite rule that applies ``rule`` on each piece of ``cell.subdivision(splits)``."""
    cell = rule.reference
    pieces = cell.subdivision(splits)
    points = (cell.hats(rule.points) @ pieces).reshape(-1, cell.dim)
    return Rule(cell, points, np.tile(rule.weights, len(pieces)) / len(pieces))


def drawn_in(cell: ReferenceCell, points: np.ndarray, *insets: float) -> Rule:
    """A rule of equal weights, for sampling just inside a cell.

    Args:
        cell: The reference cell.
        points: (point, axis) Where to sample, usually on its boundary.
        insets: Shares of the way to the centroid. All points are moved by each of them in turn.
    """
    moved = np.vstack([points + inset * (cell.centroid - points) for inset in insets])
    return Rule(cell, moved, np.full(len(moved), 1 / len(moved)))


@functools.cache
def with_probes(rule: Rule) -> Rule:
    """The rule, and after its points some of weight zero: one at each corner for each inset.

    Gauss points keep away from the corners, where a coefficient usually has its extremes.
    """
    cell = rule.reference
    probes = drawn_in(cell, cell.corners, *PROBE_INSETS).points
    return Rule(cell, np.vstack([rule.points, probes]), np.pad(rule.weights, (0, len(probes))))


@functools.cache
def graded(cell: ReferenceCell, levels: tuple[int, ...], exactness: int, finest: float) -> Rule:
    """A rule for the inverse of a function that is far smaller at some corners than at others.

    Args:
        cell: The simplex on which to integrate.
        levels: For each corner, the rank of the function's order of magnitude there. Between
            ranks that differ by one, the points crowd only half as deep.
        exactness: The degree of the polynomials to integrate beside the inverse.
        finest: The share of the cell's size down to which the points crowd.
    """
    hats, weights = _graded_simplex(np.array(levels), exactness, finest)
    return Rule(cell, hats @ cell.corners, weights)


def _graded_simplex(
    levels: np.ndarray, exactness: int, finest: float
) -> tuple[np.ndarray, np.ndarray]:
    """A graded rule for levels[corner] on a simplex: barycentric points and their weights.

    The simplex is swept by segments from the corners of the lower levels to those of the highest.
    Along each segment the points crowd towards its start, in geometric progression. The same is
    done again among the lower levels.
    """
    is_high = levels == levels.max()
    if len(levels) == 1:
        return np.ones((1, 1)), np.ones(1)
    if is_high.all():
        rule = gauss(SIMPLICES[len(levels) - 1], exactness)
        return barycentric(rule.points), rule.weights
    starts, start_weights = _graded_simplex(levels[~is_high], exactness, finest)
    ends, end_weights = _graded_simplex(levels[is_high], exactness, finest)
    gap = levels.max() - levels[~is_high].max()
    t, along = _crowded_segment(exactness, finest if gap > 1 else finest**0.5)

    hats = np.empty((len(t), len(starts), len(ends), len(levels)))
    hats[..., ~is_high] = np.multiply.outer(1 - t, starts)[:, :, None]
    hats[..., is_high] = np.multiply.outer(t, ends)[:, None]
    along = along * (1 - t) ** (starts.shape[1] - 1) * t ** (ends.shape[1] - 1)
    weights = np.einsum("t,l,h->tlh", along, start_weights, end_weights).ravel()
    return hats.reshape(-1, len(levels)), weights / weights.sum()


def _crowded_segment(exactness: int, finest: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1]. They crowd towards 0, down to the distance ``finest``."""
    span = np.log(_CUTS[0] / finest)
    # Deeper rules are also more accurate, so that a pair of them shows the error of the first.
    logarithmic = gauss(INTERVAL, int(span**2 / _LOGARITHMIC_DIVISOR))
    plain = gauss(INTERVAL, exactness + int(span**2 / _PLAIN_DIVISOR))
    near = finest * np.exp(span * logarithmic.points[:, 0])
    points = [[finest / 2], near]
    weights = [[finest], span * near * logarithmic.weights]
    for start, end in itertools.pairwise(_CUTS):
        points.append(start + (end - start) * plain.points[:, 0])
        weights.append((end - start) * plain.weights)
    return np.concatenate(points), np.concatenate(weights)

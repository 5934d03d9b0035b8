"""The terms of the tail's `series` on the lattices of the spacings ½, ¼, and so on.

A surplus is a value less the mean at the ends of an edge, or at the corners of a square. So it is
at most twice a function's size, and at most its first and its second slope on the piece around it.
"""

import functools

import numpy as np

from ...reference.cell import ReferenceCell
from ...reference.rules import gauss

SPACING = 1 / 2
# With slopes of this order, halving a piece gains a millionfold, and is cheaper than higher orders.
_HIGHEST_ORDER = 20
# A polynomial's terms fall by 2^−3/2 a level, so that all further ones are below its rounding.
_LEVELS = 40
# So many levels after a lattice has resolved a polynomial, the triangle inequality costs little.
_RESOLVING_LEVELS = 2
_SLOWEST = 2**-0.5  # With a bounded first slope, the terms fall by this factor at least.


class Levels:
    """The terms of the series on a whole side, for polynomials and for functions with slopes.

    Attributes:
        order: The highest order of the slopes that a remainder is bounded by.
        rule: It is exact for the squares of the polynomials.
        tests: (point, function) Take the rule's samples to orthonormal coefficients.
        children: (child, corner, corner) The hats at the corners of the side's halves or quarters.
        restrictions: (function, child, function) Take coefficients to those on each child.
        points: (point, axis) The lattice of the spacing ½.
        values: (function, point) The orthonormal polynomials there.
        stencils: (point, surplus) Take values there to the surpluses.
    """

    def __init__(self, side: ReferenceCell, degree: int) -> None:
        self.order = min(degree + 1, _HIGHEST_ORDER)
        self.rule = gauss(side, 2 * degree)
        self.tests = (side.orthonormal(degree, self.rule.points)[0] * self.rule.weights).T
        self.children = side.hats(side.subdivision(2))
        on_children = side.hats(self.rule.points) @ side.subdivision(2)
        restrictions = [side.orthonormal(degree, each)[0] @ self.tests for each in on_children]
        self.restrictions = np.stack(restrictions, axis=1)

        corners = np.eye(len(side.corners))
        means = corners[side.edges].mean(axis=1)
        if not side.is_simplex:
            means = np.vstack([means, corners.mean(axis=0)])
        self.points = np.vstack([corners, means]) @ side.corners
        self.values = side.orthonormal(degree, self.points)[0]
        self.stencils = np.vstack([-means.T, np.eye(len(means))])

        # Each level is the last one on all children. Degrees below 2 have no surpluses.
        self._curved = slice(side.polynomial_count(1), None)
        surpluses = (self.values @ self.stencils)[self._curved]
        restrictions = [each[self._curved, self._curved] for each in restrictions]
        grams = [surpluses @ surpluses.T]
        for _ in range(_LEVELS - 1):
            grams.append(sum(each @ grams[-1] @ each.T for each in restrictions))
        self._spacings = SPACING ** np.arange(_LEVELS)  # as shares of the first
        weights = (SPACING * self._spacings) ** (side.dim - 1)
        weighted = weights[:, None, None] * grams
        self._coarse, fine = np.split(weighted, [degree.bit_length() + _RESOLVING_LEVELS])
        self._of_functions = np.sqrt(np.einsum("lff->fl", fine))
        self._of_projections = np.sqrt(np.linalg.norm(weighted, axis=(1, 2)))
        self._of_ones = np.sqrt(weights * len(means) / self._spacings**side.dim)

    def of_polynomials(self, coefficients: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(piece, level) The terms for those coefficients[piece, function] above noise[piece]."""
        kept = np.where(abs(coefficients) > noise[:, None], coefficients, 0)[:, self._curved]
        squares = np.einsum("lpf,pf->pl", kept @ self._coarse, kept.conj())
        return np.hstack([np.sqrt(abs(squares)), abs(kept) @ self._of_functions])

    def of_projections(self, sizes: np.ndarray) -> np.ndarray:
        """(piece, level) The terms for the projection of any function within sizes[piece]."""
        return np.outer(sizes, self._of_projections)

    def of_slopes(self, sizes: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(piece, level) The terms for these sizes and slopes. The last holds all further ones."""
        surpluses = np.minimum(np.outer(first, self._spacings), np.outer(second, self._spacings**2))
        surpluses[:, :-1] = np.minimum(surpluses[:, :-1], 2 * sizes[:, None])
        surpluses[:, -1] /= 1 - _SLOWEST
        return surpluses * self._of_ones


levels_of = functools.cache(Levels)

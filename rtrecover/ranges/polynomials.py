"""The range of a polynomial, and the slopes of a smooth function, from values at a few points."""

import functools
import itertools
from dataclasses import replace

import numpy as np
from scipy import special

from ..reference.bernstein import bernstein
from ..reference.cell import ReferenceCell
from ..reference.rules import gauss
from .range import Range


class _Monomials:
    """The monomials about a reference cell's centroid, to which no step gives more than 1.

    Args:
        cell: The reference cell of the pieces.
        degree: The degree in each of its factors, at least 1.
        is_total: Whether the total degree is no higher.

    Attributes:
        degrees: (monomial) The total degree of each.
    """

    def __init__(self, cell: ReferenceCell, degree: int, is_total: bool) -> None:
        self._cell = cell
        exponents = np.array(list(itertools.product(range(degree + 1), repeat=cell.dim)))
        if is_total or cell.is_simplex:
            exponents = exponents[exponents.sum(axis=1) <= degree]
        self._exponents = exponents
        self.degrees = exponents.sum(axis=1)
        self._linear = self(cell.corners) * (self.degrees == 1)
        orders = np.arange(1, self.degrees.max() + 1)[:, None]
        self._binomials = special.comb(self.degrees, orders) * (self.degrees > 1)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(point, monomial) Their values."""
        reach = abs(self._cell.corners - self._cell.centroid).max(axis=0)
        return (((points - self._cell.centroid) / reach)[:, None] ** self._exponents).prod(axis=2)

    def slopes(self, coefficients: np.ndarray, order: int) -> np.ndarray:
        """(order − 1, piece) Those for coefficients[monomial, piece], by the binomial theorem."""
        slopes = self._binomials[:order] @ abs(coefficients)
        slopes[0] += abs(self._linear @ coefficients).max(axis=0)
        return slopes


class Expansion:
    """Gives the ranges of the polynomials of one degree. It takes the arguments of `_Monomials`.

    Attributes:
        points: (point, axis) Where a polynomial's values are needed.
    """

    def __init__(self, cell: ReferenceCell, degree: int, is_total: bool) -> None:
        self.points = cell.lagrange(degree).points
        self._monomials = _Monomials(cell, degree, is_total)
        self._from_monomials = self._monomials(self.points)
        self._to_monomials = np.linalg.pinv(self._from_monomials)
        basis = bernstein(cell, len(cell.factors) * (degree,))
        self._to_net = basis.from_values(self.points)
        self._at_corners = basis.at_corners
        self._hats = self._to_net @ cell.hats(self.points)

    def __call__(
        self, level: np.ndarray, offsets: np.ndarray, insets: np.ndarray, order: int
    ) -> Range:
        """The range of a polynomial with the values level[piece] + offsets[piece, point].

        A polynomial lies between its Bernstein coefficients, the *net*.

        Args:
            level: Any number near its values, which leaves the offsets all their digits.
            offsets: The rest of its values.
            insets: (piece) By this share each piece is drawn in towards its centroid.
            order: The highest order of the slopes.
        """
        coefficients = self._to_monomials @ offsets.T
        shrinking = np.expm1(self._monomials.degrees[:, None] * np.log1p(-insets))
        net = self._to_net @ (offsets.T + self._from_monomials @ (shrinking * coefficients))
        corners = net[self._at_corners]
        bend = abs(net - self._hats @ corners).max(axis=0)
        slopes = self._monomials.slopes(coefficients, order)
        low, high = level + net.min(axis=0), level + net.max(axis=0)
        found = Range.of([], low, high, level + corners, slopes, bend, order=order)
        return replace(found, net=level + net) if len(net) > len(corners) else found


class Fit:
    """Bounds a smooth function's low slopes by its samples and one high slope.

    A range takes no credit for terms that cancel. But a function is its fit by least squares, plus
    Taylor's remainder, less the fit of that. Only the remainder's slope comes from the range.

    Attributes:
        degree: The total degree of the fit.
        points: (point, axis) Where the samples are needed.
    """

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        rule = gauss(cell, 2 * degree)
        self.degree = degree
        self.points = rule.points
        self._monomials = _Monomials(cell, degree, is_total=True)
        roots = np.sqrt(rule.weights)
        inverse = np.linalg.pinv(roots[:, None] * self._monomials(rule.points))
        self._to_monomials = inverse * roots
        # No function within ±1 has larger coefficients. The triangle inequality covers their signs.
        largest = np.linalg.norm(inverse, axis=1)
        of_fit = self._monomials.slopes(np.diag(largest), degree).sum(axis=1)
        self._of_remainder = of_fit + special.comb(degree + 1, np.arange(1, degree + 1))

    def slopes(self, found: Range, samples: np.ndarray) -> np.ndarray:
        """(order − 1, piece) The slopes of a function with this range and samples[piece, point]."""
        coefficients = self._to_monomials @ (samples - samples[:, :1]).T
        remainder = np.outer(self._of_remainder, found.slope(self.degree + 1))
        return self._monomials.slopes(coefficients, self.degree) + remainder


expansion = functools.cache(Expansion)
fit = functools.cache(Fit)

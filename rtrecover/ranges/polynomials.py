"""The range of a polynomial, from its values at a few points of a piece."""

import functools
import itertools
from dataclasses import replace

import numpy as np
from scipy import special

from ..reference.bernstein import bernstein
from ..reference.cell import ReferenceCell
from .range import Range


class Expansion:
    """Expands the polynomials of one degree about the centroid of a reference cell.

    Args:
        cell: The reference cell of the pieces.
        degree: The degree in each of its factors, at least 1.
        is_total: Whether the total degree is no higher.

    Attributes:
        points: (point, axis) Where a polynomial's values are needed.
    """

    def __init__(self, cell: ReferenceCell, degree: int, is_total: bool) -> None:
        self.points = cell.lagrange(degree).points
        exponents = np.array(list(itertools.product(range(degree + 1), repeat=cell.dim)))
        if is_total or cell.is_simplex:
            exponents = exponents[exponents.sum(axis=1) <= degree]
        self._degrees = exponents.sum(axis=1)
        reach = abs(cell.corners - cell.centroid).max(axis=0)

        def monomials(points: np.ndarray) -> np.ndarray:
            """(point, monomial) No step gives a monomial a magnitude above 1."""
            return (((points - cell.centroid) / reach)[:, None] ** exponents).prod(axis=2)

        self._from_monomials = monomials(self.points)
        self._to_monomials = np.linalg.pinv(self._from_monomials)
        self._linear = monomials(cell.corners) * (self._degrees == 1)
        orders = np.arange(1, self._degrees.max() + 1)[:, None]
        self._binomials = special.comb(self._degrees, orders) * (self._degrees > 1)
        basis = bernstein(cell, len(cell.factors) * (degree,))
        self._to_net = basis.from_values(self.points)
        self._at_corners = basis.at_corners
        self._hats = self._to_net @ cell.hats(self.points)

    def __call__(
        self, level: np.ndarray, offsets: np.ndarray, insets: np.ndarray, order: int
    ) -> Range:
        """The range of a polynomial with the values level[piece] + offsets[piece, point].

        A polynomial lies between its Bernstein coefficients, the *net*. Its Taylor coefficients at
        the centroid bound those at any other point, by the binomial theorem.

        Args:
            level: Any number near its values, which leaves the offsets all their digits.
            offsets: The rest of its values.
            insets: (piece) By this share each piece is drawn in towards its centroid.
            order: The highest order of the slopes.
        """
        coefficients = self._to_monomials @ offsets.T
        shrinking = np.expm1(self._degrees[:, None] * np.log1p(-insets))
        net = self._to_net @ (offsets.T + self._from_monomials @ (shrinking * coefficients))
        corners = net[self._at_corners]
        bend = abs(net - self._hats @ corners).max(axis=0)
        slopes = self._binomials[:order] @ abs(coefficients)
        slopes[0] += abs(self._linear @ coefficients).max(axis=0)
        low, high = level + net.min(axis=0), level + net.max(axis=0)
        found = Range.of([], low, high, level + corners, slopes, bend, order=order)
        return replace(found, net=level + net) if len(net) > len(corners) else found


expansion = functools.cache(Expansion)

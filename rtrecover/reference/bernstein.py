"""Bernstein's polynomials: the products of a cell's heights, so many from each factor.

They are positive in the cell and add up to one. So a polynomial lies between the least and the
greatest of its coefficients, and at each corner it equals one of them.
"""

import functools
import itertools
import math

import numpy as np
from scipy.special import factorial

from .cell import ReferenceCell
from .polynomials import Polynomials


class Bernstein:
    """The Bernstein basis of the polynomials with given degrees in the cell's factors.

    Args:
        cell: The reference cell.
        degrees: One for each of ``cell.factors``.

    Attributes:
        exponents: (term, side) How often each height occurs in each term.
        multiples: (term) The number by which that product is multiplied.
    """

    def __init__(self, cell: ReferenceCell, degrees: tuple[int, ...]) -> None:
        self.reference = cell
        self.degrees = degrees
        sides_of_factors = cell.height_gradients[:, cell.factors].any(axis=2).T
        choices = [
            itertools.combinations_with_replacement(np.flatnonzero(sides).tolist(), degree)
            for sides, degree in zip(sides_of_factors, degrees, strict=True)
        ]
        terms = [np.array(sum(each, ()), int) for each in itertools.product(*choices)]
        self.exponents = np.array([np.bincount(each, minlength=len(cell.sides)) for each in terms])
        orders = float(math.prod(map(math.factorial, degrees)))
        self.multiples = orders / factorial(self.exponents).prod(axis=1)

    def __len__(self) -> int:
        return len(self.exponents)

    def __call__(self, heights: np.ndarray) -> np.ndarray:
        """(point, term) The values at heights[point, side]."""
        return self.multiples * (heights[:, None] ** self.exponents).prod(axis=2)

    def from_values(self, points: np.ndarray) -> np.ndarray:
        """(term, point) The matrix from a polynomial's values at points to its coefficients."""
        return np.linalg.pinv(self(self.reference.heights(points)))

    @functools.cached_property
    def at_corners(self) -> np.ndarray:
        """(corner) The term whose coefficient is the value at each corner."""
        return self(self.reference.heights(self.reference.corners)).argmax(axis=1)

    def times(self, other: "Bernstein") -> tuple["Bernstein", np.ndarray]:
        """Multiply each term by each of another basis. But for the multiples, that gives a term.

        Returns:
            The basis of the products, and (term, other term) their places in it.
        """
        product = bernstein(self.reference, tuple(np.add(self.degrees, other.degrees).tolist()))
        digits = (max(product.degrees) + 1) ** np.arange(len(self.reference.sides))
        codes = product.exponents @ digits
        order = codes.argsort()
        wanted = np.add.outer(self.exponents @ digits, other.exponents @ digits)
        return product, order[codes.searchsorted(wanted, sorter=order)]


bernstein = functools.cache(Bernstein)


@functools.cache
def in_bernstein_basis(basis: Polynomials) -> np.ndarray:
    """(function, term) The coefficients of some scalar polynomials, between which each lies."""
    cell = basis.reference
    points = cell.lagrange(basis.degree).points
    from_values = bernstein(cell, len(cell.factors) * (basis.degree,)).from_values(points)
    return (from_values @ basis(points)).T

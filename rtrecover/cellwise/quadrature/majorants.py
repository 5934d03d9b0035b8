"""Bounds of a function's parts of each degree, from which a quadrature rule's error follows.

On a piece of a cell, write F = F₀ + F₁ + … + R, where F_j is a polynomial of degree j and the rest
R is any function. A *majorant* bounds the magnitude of each of these. Majorants add and multiply as
power series do. Take a rule with positive weights that is exact to the degree n. It errs only on
the parts beyond n, and so by at most twice their bounds.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...ranges.range import Range
from ...ranges.tensors import Ranges
from ...reference.cell import ReferenceCell
from ...reference.polynomials import Polynomials

_DECAY = 0.25  # The terms of an integrand's other factors fall about so fast with the degree.


@dataclass(frozen=True, eq=False)
class Majorant:
    """Bounds of the parts of a scalar, or of each component of a vector or a tensor.

    Attributes:
        terms: (..., degree, piece) Those of the polynomials. All further ones are zero.
        rest: (..., 1, piece) That of the rest.
        top: The highest degree that is told apart. Higher ones count with the rest.
    """

    terms: np.ndarray
    rest: np.ndarray
    top: int

    @classmethod
    def constant(cls, values: np.ndarray, top: int) -> "Majorant":
        """The majorant of a function with the values[piece, ...]."""
        terms = np.moveaxis(abs(values), 0, -1)[..., None, :]
        return cls(terms, np.zeros(terms.shape), top)

    @classmethod
    def polynomial(cls, cell: ReferenceCell, coefficients: np.ndarray, top: int) -> "Majorant":
        """The majorant of the polynomials with coefficients[piece, orthonormal function, ...]."""
        terms = peaks_by_degree(cell, coefficients.shape[1]) @ abs(
            np.moveaxis(coefficients, (0, 1), (-1, -2))
        )
        return cls._truncated(terms, np.zeros(terms[..., :1, :].shape), top)

    @classmethod
    def of_ranges(cls, values: Ranges, top: int) -> "Majorant":
        """The majorant of a function with these ranges."""
        middles, majorant = cls.about_middle(values, top)
        return majorant + cls.constant(middles, top)

    @classmethod
    def about_middle(cls, values: Ranges, top: int) -> tuple[np.ndarray, "Majorant"]:
        """The middles[piece, ...] of some ranges, and the majorant of the function less those."""
        middles = []
        majorants = []
        for each in np.asarray(values, object).flat:
            middle, majorant = _about_middle(each.real, top)
            if not isinstance(each, Range):
                imaginary, other = _about_middle(each.imag, top)
                middle = middle + 1j * imaginary
                majorant += other
            middles.append(middle)
            majorants.append(majorant)
        count = max(len(each.terms) for each in majorants)
        shape = np.shape(values)
        terms = np.stack([each._padded(count) for each in majorants]).reshape(*shape, count, -1)
        rest = np.stack([each.rest for each in majorants]).reshape(*shape, 1, -1)
        return np.stack(middles, axis=1).reshape(-1, *shape), cls(terms, rest, top)

    @classmethod
    def _truncated(cls, terms: np.ndarray, rest: np.ndarray, top: int) -> "Majorant":
        if terms.shape[-2] > top + 1:
            rest = rest + terms[..., top + 1 :, :].sum(axis=-2, keepdims=True)
        return cls(terms[..., : top + 1, :], rest, top)

    @property
    def size(self) -> np.ndarray:
        """(..., piece) No value has a greater magnitude."""
        return self.beyond(-1)

    @property
    def level(self) -> np.ndarray:
        """(..., piece) About the largest magnitude: that of the constant and the rest."""
        return self.terms[..., 0, :] + self.rest[..., 0, :]

    @property
    def excess(self) -> np.ndarray:
        """(..., piece) What a rule of the top degree would miss of it, as a factor among others."""
        return self.beyond(_own_degree(self.top))

    def beyond(self, degree: int) -> np.ndarray:
        """(..., piece) How far the function may be from a polynomial of this degree."""
        return self.terms[..., degree + 1 :, :].sum(axis=-2) + self.rest[..., 0, :]

    def beyond_each(self, degrees: Sequence[int]) -> np.ndarray:
        """(degree, ..., piece) `beyond` for some rising degrees. Each term is added only once."""
        found = np.empty((len(degrees), *self.rest[..., 0, :].shape))
        total = self.rest[..., 0, :]
        end = None
        for i in reversed(range(len(degrees))):
            start = degrees[i] + 1
            total = np.add(total, self.terms[..., start:end, :].sum(axis=-2), out=found[i])
            end = start
        return found

    def only(self, chosen: np.ndarray | slice) -> "Majorant":
        """The majorant on the chosen pieces."""
        return Majorant(self.terms[..., chosen], self.rest[..., chosen], self.top)

    def scaled(self, factors: np.ndarray | float) -> "Majorant":
        """The majorant of the function times factors[piece]."""
        return Majorant(abs(factors) * self.terms, abs(factors) * self.rest, self.top)

    def __add__(self, other: "Majorant") -> "Majorant":
        """The majorant of a sum, or of a difference."""
        count = max(self.terms.shape[-2], other.terms.shape[-2])
        return Majorant(
            self._padded(count) + other._padded(count), self.rest + other.rest, self.top
        )

    def __mul__(self, other: "Majorant") -> "Majorant":
        """The majorant of a product, component by component."""
        short, long = sorted((self.terms, other.terms), key=lambda each: each.shape[-2])
        rest = self.rest * other.size[..., None, :]
        rest = rest + other.rest * self.terms.sum(axis=-2, keepdims=True)
        count = long.shape[-2]
        terms = np.zeros((*rest.shape[:-2], short.shape[-2] + count - 1, rest.shape[-1]))
        for degree in range(short.shape[-2]):
            terms[..., degree : degree + count, :] += short[..., degree, None, :] * long
        return self._truncated(terms, rest, self.top)

    def dot(self, other: "Majorant") -> "Majorant":
        """The majorant of the product of two vectors, or of a tensor and a vector."""
        product = self * other
        return Majorant(product.terms.sum(axis=-3), product.rest.sum(axis=-3), self.top)

    def between(self, left: "Majorant", right: "Majorant") -> "Majorant":
        """The majorant of left · A right, for this scalar or tensor A and two vectors."""
        if self.terms.ndim == 2:
            return self * left.dot(right)
        return left.dot(self.dot(right))

    @property
    def transposed(self) -> "Majorant":
        """The majorant of a tensor's transpose."""
        return replace(self, terms=self.terms.swapaxes(0, 1), rest=self.rest.swapaxes(0, 1))

    def _padded(self, count: int) -> np.ndarray:
        """The terms, filled up with zeros to so many degrees."""
        *shape, present, pieces = self.terms.shape
        if present == count:
            return self.terms
        return np.concatenate([self.terms, np.zeros((*shape, count - present, pieces))], axis=-2)


def coefficients_of(basis: Polynomials, local: np.ndarray) -> np.ndarray:
    """(piece, orthonormal function, [axis]) The sums with the factors local[piece, function]."""
    return np.tensordot(local, basis.coefficients, (1, -1))


@functools.cache
def peaks_by_degree(cell: ReferenceCell, count: int) -> np.ndarray:
    """(degree, function) A bound of each orthonormal polynomial's magnitude, in its degree's row.

    On a simplex, a polynomial's magnitude is at most its root mean square times the dimension of
    its space. At a vertex that is Christoffel's function. Any other point is a vertex of the
    smaller simplices between it and the sides. Legendre's polynomials peak at the ends.
    """
    degree = 0
    while cell.polynomial_count(degree) < count:
        degree += 1
    degrees = cell.polynomial_degrees(degree)
    dim = cell.factors.shape[1]
    of_factor = [
        math.comb(n + dim, dim) if dim > 1 else math.sqrt(2 * n + 1) for n in range(degree + 1)
    ]
    peaks = np.array(of_factor)[degrees].prod(axis=1)
    return np.eye(degree + 1)[:, degrees.max(axis=1)] * peaks


def _own_degree(top: int) -> int:
    """How much of the top degree one factor can count on. The rest is left for the others."""
    return top - top // 5


def _about_middle(values: Range, top: int) -> tuple[np.ndarray, Majorant]:
    """(piece) The middle of a real function's range, and the majorant of the function less that.

    Its Taylor series ends where Lagrange's remainder is least, together with what products will
    push beyond the top degree. At a jump that leaves no term, and the rest is half of the range.
    """
    is_finite = np.isfinite(values.low) & np.isfinite(values.high)
    low = np.where(is_finite, values.low, 0)
    high = np.where(is_finite, values.high, 0)
    half = np.where(is_finite, (high - low) / 2, np.inf)
    last = min(len(values.slopes), top)
    series = np.vstack([half, values.slopes[:last], values.slope(last + 1)])
    pushed = series * _DECAY ** (_own_degree(top) + 1 - np.arange(len(series))).clip(min=0)[:, None]
    costs = series.copy()
    costs[1:] += pushed[:-1].cumsum(axis=0)
    counts = costs.argmin(axis=0)
    degrees = np.arange(counts.max(initial=1))[:, None]
    terms = np.where(degrees < counts, series[: len(degrees)], 0)
    return (low + high) / 2, Majorant(terms, np.take_along_axis(series, counts[None], 0), top)

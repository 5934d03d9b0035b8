"""A source on cells or sides, as a polynomial and a bound of the rest."""

from dataclasses import dataclass

import numpy as np

from ..cellwise.fields import Field, Ranger, Sampler
from ..cellwise.integrals import PROVED, Integral, Sampled
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..reference.polynomials import Polynomials, legendre
from ..reference.rules import Rule


@dataclass(frozen=True)
class Density:
    """A function on each member's reference cell, whose mean is the flow that enters there.

    Attributes:
        region: The cells or sides.
        moments: (member, function) Its coefficients in the first orthonormal polynomials.
        errors: (member, function) How far each of those may be off.
        tail: (member) The root mean square of its part beyond those polynomials.
        tail_peak: (member) The largest magnitude of that part.
        sampled: Why these figures are only estimates, if they are.
    """

    region: Region
    moments: np.ndarray
    errors: np.ndarray
    tail: np.ndarray | float = 0.0
    tail_peak: np.ndarray | float = 0.0
    sampled: Sampled = PROVED

    def __add__(self, other: "Density") -> "Density":
        return Density(
            self.region,
            _padded_sum(self.moments, other.moments),
            _padded_sum(self.errors, other.errors),
            self.tail + other.tail,
            self.tail_peak + other.tail_peak,
            self.sampled | other.sampled,
        )

    def __getitem__(self, chosen: np.ndarray) -> "Density":
        tail, peak = (
            np.broadcast_to(each, len(self.region))[chosen] for each in (self.tail, self.tail_peak)
        )
        return Density(
            self.region[chosen], self.moments[chosen], self.errors[chosen], tail, peak, self.sampled
        )

    def scaled(self, factors: np.ndarray) -> "Density":
        """The density times factors[member]."""
        sizes = abs(factors)
        return Density(
            self.region,
            factors[:, None] * self.moments,
            sizes[:, None] * self.errors,
            sizes * self.tail,
            sizes * self.tail_peak,
            self.sampled,
        )

    @property
    def basis(self) -> Polynomials:
        """The orthonormal polynomials that the moments belong to."""
        cell = self.region.reference
        degree = 0
        while cell.polynomial_count(degree) < self.moments.shape[1]:
            degree += 1
        return legendre(cell, degree)

    @property
    def polynomial(self) -> Field:
        """The polynomial part, to be sampled on its region."""
        return Piecewise(self.region, self.basis, self.moments)

    @property
    def oscillation(self) -> np.ndarray:
        """(member) A bound of its root mean square about its mean."""
        higher = abs(self.moments[:, 1:]) + self.errors[:, 1:]
        return np.hypot(np.linalg.norm(higher, axis=1), self.tail)

    @property
    def imbalance(self) -> np.ndarray:
        """(member) A bound of its mean's magnitude."""
        return abs(self.moments[:, 0]) + self.errors[:, 0]


def work_of(moments: Integral, tests: np.ndarray) -> Integral:
    """(member) A source's integral against the conjugate of a polynomial, from both's moments.

    Args:
        moments: (member, function) The source's.
        tests: (member, function) The polynomial's, of which there may be more or fewer.
    """
    count = min(moments.value.shape[1], tests.shape[1])
    tests = tests[:, :count]

    def paired(factors: np.ndarray, others: np.ndarray) -> np.ndarray:
        return (factors[:, :count] * others).sum(axis=1)

    value = paired(moments.value, tests.conj())
    error = paired(moments.error, abs(tests))
    return Integral(value, error, paired(moments.rounding, abs(tests)), moments.sampled)


class Piecewise(Field):
    """A polynomial on each member of a region, with the coefficients[member, function] in a basis.

    On sides, the basis may be that of the side or that of the cell.
    """

    degree: int
    without_ranges = None

    def __init__(self, region: Region, basis: Polynomials, coefficients: np.ndarray) -> None:
        self._basis = basis
        self._coefficients = coefficients
        self.degree = basis.degree
        sides = len(region.geometry.reference.sides)
        keys = region.cells.astype(np.int64) * sides + (0 if region.sides is None else region.sides)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        def sample(qp: QuadraturePoints) -> np.ndarray:
            keys = qp.cells.astype(np.int64) * len(qp.reference.sides) + (qp.side or 0)
            rows = self._order[self._keys.searchsorted(keys)]
            points = qp.rule.points if self._basis.reference is rule.reference else qp.points
            return self._basis.combine(self._coefficients[rows], points)

        return sample

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the field's ranges on pieces."""
        return lambda pieces: pieces.polynomial(
            self.degree, lambda at: self._sampler(at.rule, on_sides)(at)
        )


def _padded_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of two arrays (member, function), of which the narrower one ends in zeros."""
    narrow, wide = sorted((first, second), key=lambda each: each.shape[1])
    total = wide.astype(np.result_type(first, second))
    total[:, : narrow.shape[1]] += narrow
    return total

"""The one approximation of a datum: its samples by one quadrature rule on each cell or side.

The rules are chosen when the datum is first integrated, and every later integral of it uses them.
What they miss of the datum enters every result in one place, `Sampling.estimate`.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..reference.rules import Rule, gauss, with_probes
from .exactness import affine_exactness, own_rule_of
from .fields import Field
from .integrals import ROUNDING, Integral
from .points import QuadraturePoints
from .quadrature.adaptive import CheckedRule
from .regions import Region, join_rows

Degrees = Sequence[int | None]

_SAFETY = 2  # A rule's error is at most this multiple of its difference from a check twice as good.
_COORDINATE_ROUNDINGS = 4  # A point's coordinates are sums of about so many rounded terms.
_with_probes = with_probes.__wrapped__  # Graded rules are many and large, so no cache keeps them.
_VARIATION_DEGREE = 4  # This rule has enough points to show a datum's slope along each axis.


@dataclass(frozen=True, eq=False)
class Sampling:
    """Where some data is sampled on each member of a region. All methods are collective.

    Attributes:
        region: The cells or sides.
        data: The fields that the rules were chosen for.
        degree: That of the first rule, as `exactness` takes it.
        rules: Gauss's rule of that degree, and then finer ones. All ranks have the same. For a
            polynomial on an affine cell, an exact rule takes their place.
        choice: (member) Its place in ``rules``.
        distance: (member) Where the data is rough, its estimated distance from what the rule sees,
            relative to its size. Zero elsewhere.
    """

    region: Region
    data: tuple[Field, ...]
    degree: int
    rules: tuple[CheckedRule, ...]
    choice: np.ndarray
    distance: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> "Sampling":
        return replace(
            self,
            region=self.region[chosen],
            choice=self.choice[chosen],
            distance=self.distance[chosen],
        )

    @classmethod
    def by_gauss(cls, region: Region, degree: int, data: tuple[Field, ...] = ()) -> "Sampling":
        """The sampling that has only its first rule."""
        rule = CheckedRule.gauss(region.reference, affine_exactness(region, degree, None).degree)
        return cls(
            region, data, degree, (rule,), np.zeros(len(region), np.int16), np.zeros(len(region))
        )

    def joined(self, other: "Sampling", rows: np.ndarray | slice = slice(None)) -> "Sampling":
        """The sampling for products with another's data: on each member, the finer of the rules.

        Args:
            other: A sampling of the same degree.
            rows: The members of this region that make up the other's.
        """
        rules = self.rules + other.rules[1:]
        sizes = np.array([len(each.rule.weights) for each in rules])
        theirs = np.where(other.choice > 0, other.choice + len(self.rules) - 1, 0)
        choice = self.choice.copy()
        choice[rows] = np.where(sizes[theirs] > sizes[choice[rows]], theirs, choice[rows])
        distance = self.distance.copy()
        distance[rows] += other.distance
        data = tuple(dict.fromkeys(self.data + other.data))
        return Sampling(self.region, data, self.degree, rules, choice, distance)

    def is_exact(self, degrees: Degrees) -> bool:
        """Whether a product of polynomials of these degrees is integrated exactly on all ranks."""
        is_affine = self.region.geometry.is_affine
        return bool(own_rule_of(*self.data) or (is_affine and self._exact(degrees)[0]))

    def _exact(self, degrees: Degrees) -> tuple[Rule | None, np.ndarray]:
        """An exact rule for a product of polynomials, if any, and (member) where it is exact.

        Data that is known only at the points of its own rule has no other values, so that rule is
        exact. Otherwise it serves the affine members, and may have up to twice the first rule's
        degree, as a square of data does.
        """
        if own := own_rule_of(*self.data):
            return own, np.ones(len(self.region), bool)
        found = affine_exactness(self.region, 2 * self.degree, *degrees)
        if not found.exact:
            return None, np.zeros(len(self.region), bool)
        return gauss(self.region.reference, found.degree), self.region.affine

    def map(self, degrees: Degrees, work: Callable, *fields: Field | None) -> Any:
        """`Region.map` by each member's rule, for an integrand with factors of these degrees."""
        return self._map(degrees, lambda each: each.rule, work, fields)

    def probe(self, work: Callable, field: Field) -> Any:
        """`Region.map` for work that seeks a field's extremes, with points beside the corners."""
        degrees = [0 if field.affine_degree == 0 else None]
        return self._map(degrees, lambda each: _with_probes(each.rule), work, (field,))

    def estimate(
        self, degrees: Degrees, work: Callable, *fields: Field | None, seeks_peaks: bool = False
    ) -> list[Integral]:
        """Some integrals on each member, with their uncertainty.

        A finer rule shows the error on smooth data. At a jump two rules may agree by chance, so
        there the data's own distance counts too.

        Args:
            degrees: Those of the integrands' factors; None for one that is no polynomial.
            work: See `Region.map`. For each integral in turn, it returns the values[member, ...]
                and the root mean square of the magnitudes of the integrand's terms.
            fields: See `Region.map`.
            seeks_peaks: Whether the work also needs points of weight zero beside the corners.
        """
        extended = _with_probes if seeks_peaks else lambda rule: rule
        results = self._map(degrees, lambda each: extended(each.rule), work, fields)
        is_exact = self.is_exact(degrees)
        errors = [np.zeros(value.shape) for value in results[::2]]
        if not is_exact:
            doubtful = np.flatnonzero(~self._exact(degrees)[1])
            checked = self[doubtful]
            checks = checked._map([None], lambda each: extended(each.make_check()), work, fields)
            for i, error in enumerate(errors):
                value, size = (each[doubtful] for each in results[2 * i : 2 * i + 2])
                unseen = _for_each_entry(checked.distance * size, value)
                error[doubtful] = _SAFETY * abs(value - checks[2 * i]) + unseen
        integrals = []
        for value, error, size in zip(results[::2], errors, results[1::2], strict=True):
            rounding = _for_each_entry((ROUNDING + self._noise) * size, value)
            integrals.append(Integral(value, error, rounding, is_exact))
        return integrals

    def integrate(self, degrees: Degrees, density: Callable, *fields: Field | None) -> Integral:
        """One integral's real part, summed on each owned cell. See `estimate`.

        The ``density`` returns the integrand at each point, and the sum of its terms' magnitudes.
        Both include the density of the measure.
        """

        def work(qp: QuadraturePoints, *values: np.ndarray) -> tuple:
            integrand, magnitudes = density(qp, *values)
            return qp.mean(integrand.real), root_mean_square(qp, magnitudes)

        [integral] = self.estimate(degrees, work, *fields)
        return integral.on_cells(self.region)

    def _map(
        self, degrees: Degrees, pick: Callable[[CheckedRule], Rule], work: Callable, fields: tuple
    ) -> Any:
        """Join what the work returns by each member's rule, or by one that is exact there."""
        exact, is_served = self._exact(degrees)
        rules = list(self.rules)
        choice = self.choice
        if exact:
            rules = [CheckedRule(exact, lambda: exact), *([] if self.is_exact(degrees) else rules)]
            choice = np.where(is_served, 0, choice + 1)
        if len(rules) == 1:
            return self.region.map(pick(rules[0]), work, *fields)

        def pieces() -> Iterator[tuple[np.ndarray, Any]]:
            for number, rule in enumerate(rules):
                rows = np.flatnonzero(choice == number)
                # The first gives the results' shapes, even if no rank has any member.
                if not number or self.region[rows].count():
                    yield rows, self.region[rows].map(pick(rule), work, *fields)

        return join_rows(len(self.region), pieces())

    @functools.cached_property
    def _noise(self) -> np.ndarray | float:
        """(member) How far the rounding of the coordinates moves the data, relative to its size."""

        def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
            axes = tuple(range(1, values.ndim))
            variation = abs(values - values[:, :1]).max(axis=axes)
            size = abs(values).max(axis=axes)
            return coordinate_rounding(qp) * variation / np.where(size > 0, size, 1)

        rule = gauss(self.region.reference, _VARIATION_DEGREE)
        varying = [each for each in self.data if each.degree != 0 and not each.own_rule]
        return sum(self.region.map(rule, work, each) for each in varying)


def _for_each_entry(amounts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The amounts[member], with further axes so that they broadcast against values[member, ...]."""
    return np.expand_dims(amounts, tuple(range(1, values.ndim)))


def coordinate_rounding(qp: QuadraturePoints) -> np.ndarray:
    """(cell) How far rounding may move a point, as a share of the cell's extent that way."""
    place = abs(qp.x[: qp.dim]).max(axis=2).T
    shifts = np.einsum("cqba,ca->cqb", abs(qp.inverse_jacobian), place)
    return _COORDINATE_ROUNDINGS * np.finfo(float).eps * shifts.max(axis=(1, 2))


def root_mean_square(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
    """(member) The root mean square of values[member, point], scaled so that none underflows."""
    values = abs(values)
    largest = values.max(axis=1)
    scaled = values / np.where(largest > 0, largest, 1)[:, None]
    return largest * np.sqrt(qp.mean(scaled * scaled))

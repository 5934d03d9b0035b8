"""The rules that were chosen for some data, and the integrals that they give."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...reference.rules import Rule, gauss, with_probes
from ..exactness import Degrees, affine_exactness, own_rule_of
from ..fields import Field
from ..integrals import ROUNDING, Integral
from ..points import QuadraturePoints, coordinate_rounding
from ..regions import Region, join_rows
from .adaptive import CheckedRule

_SAFETY = 2  # A rule's error is at most this multiple of its difference from a check twice as good.
_VARIATION_DEGREE = 4  # This rule has enough points to show a datum's slope along each axis.
probed = with_probes.__wrapped__  # Graded rules are many and large, so no cache keeps them.


@dataclass(frozen=True, eq=False)
class ChosenRules:
    """One rule for each member of a region. All methods are collective.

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

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        choice, distance = self.choice[chosen], self.distance[chosen]
        return replace(self, region=self.region[chosen], choice=choice, distance=distance)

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
        return self._map(degrees, lambda each: probed(each.rule), work, (field,))

    def compare(
        self,
        degrees: Degrees,
        work: Callable,
        *fields: Field | None,
        extended: Callable = lambda rule: rule,
    ) -> list[Integral]:
        """Some integrals by each member's rule, which may be ``extended`` by further points.

        A finer rule shows the error on smooth data. At a jump two rules may agree by chance, so
        there the data's own distance counts too. See `Sampling.estimate` for the arguments.
        """
        results = self._map(degrees, lambda each: extended(each.rule), work, fields)
        errors = [np.zeros(value.shape) for value in results[::2]]
        doubtful = np.flatnonzero(~self._exact(degrees)[1])
        if not self.is_exact(degrees) and self.region[doubtful].count():
            checked = self[doubtful]
            checks = checked._map([None], lambda each: extended(each.make_check()), work, fields)
            for i, error in enumerate(errors):
                value, size = (each[doubtful] for each in results[2 * i : 2 * i + 2])
                unseen = _for_each_entry(checked.distance * size, value)
                error[doubtful] = _SAFETY * abs(value - checks[2 * i]) + unseen
        return self._with_rounding(results, errors)

    def _with_rounding(self, results: Sequence, errors: list[np.ndarray]) -> list[Integral]:
        """The integrals with these errors, from what a work has returned."""
        return [
            Integral(value, error, _for_each_entry((ROUNDING + self.noise) * size, value))
            for value, error, size in zip(results[::2], errors, results[1::2], strict=True)
        ]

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
    def noise(self) -> np.ndarray | float:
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

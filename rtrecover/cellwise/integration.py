"""Integrate data that no fixed rule can be trusted with, and estimate the error that remains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..reference.rules import Rule, gauss
from .fields import Field
from .quadrature.approximation import Approximation, Integrand, Tolerances
from .quadrature.refinement import refine_rules
from .regions import Region

_FOR_THE_SOLVE, _FOR_A_NORM = Tolerances(data=1e-5, inverse=1e-6), Tolerances(1e-3, 1e-3)


class Exactness(NamedTuple):
    """The degree of a first rule, and whether that integrates the work exactly."""

    degree: int
    exact: bool


class Accuracy(NamedTuple):
    """How well one field was integrated on each member of a region.

    Attributes:
        changes: (member, component) An estimate of its integral's error, with a sign.
        sizes: (member) The measure times its root mean square.
        singular: (member) For an inverse, whether it seems to have no integral there.
        unsettled: (member) For an inverse, whether it has a peak that no rule resolves.
    """

    changes: np.ndarray
    sizes: np.ndarray
    singular: np.ndarray
    unsettled: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """(member) The estimated error of the integral."""
        return np.linalg.norm(self.changes, axis=1)

    @property
    def relative_errors(self) -> np.ndarray:
        """(member) The same, relative to the field's size."""
        return self.errors / np.maximum(self.sizes, 1e-300)


class Integrals(NamedTuple):
    """The result of `integrate`.

    Attributes:
        values: What the work returned.
        region: Where it was done.
        rule: The first rule.
        accuracies: For each field that this rule does not integrate exactly.
        rough: (member) Whether some field jumps there, or has a part that the first rule missed.
    """

    values: Any
    region: Region
    rule: Rule
    accuracies: dict[Field, Accuracy]
    rough: np.ndarray

    def errors(self, field: Field | None, *, relative: bool = False) -> np.ndarray:
        """(member) The estimated error of a field's integral, or of its inverse's."""
        if field is None or field not in self.accuracies:
            return np.zeros(len(self.region))
        accuracy = self.accuracies[field]
        return accuracy.relative_errors if relative else accuracy.errors


def exactness(region: Region, most: int, *degrees: int | None) -> Exactness:
    """The rule's degree for a product of polynomials of these degrees. None is any other factor.

    The degree is ``most`` if no rule is exact, or if an exact one has far more points than that.
    """
    most *= 2 if region.dim == 1 else 1  # on edges, points are cheap and an estimate needs more
    if not region.geometry.is_affine or None in degrees:
        return Exactness(most, False)
    degree = sum(each or 0 for each in degrees)
    affordable = (degree + 2) ** region.dim <= 3 * (most + 2) ** region.dim
    return Exactness(degree, True) if affordable else Exactness(most, False)


def rule_for(region: Region, exactness: Exactness, *fields: Field | None) -> Rule:
    """A rule of this degree, unless a field insists on its own."""
    own = (field.own_rule for field in fields if field and field.own_rule)
    return next(own, gauss(region.reference, exactness.degree))


def integrate(
    region: Region,
    exactness: Exactness,
    work: Callable,
    *fields: Field | None,
    inverted: Field | None = None,
    rough: np.ndarray | None = None,
    for_a_norm: bool = False,
) -> Integrals:
    """Like ``region.map``, but with finer rules where the fields need them. Collective.

    Args:
        region: The cells or sides.
        exactness: Gives the first rule.
        work: See `Region.map`. It may also get points of weight zero.
        fields: See `Region.map`.
        inverted: The one of the fields whose inverse the work integrates, if any. The work then
            gets points beside the corners too.
        rough: The members that an earlier integral of these fields has found to be rough, if any.
        for_a_norm: Whether a few digits will do.
    """
    rule = rule_for(region, exactness, *fields)
    # The first rule's error is estimated for the fields that it may not integrate.
    watched = [
        field
        for field in dict.fromkeys(filter(None, fields))
        if field.degree is None
        or 2 * field.degree >= exactness.degree
        or (field is inverted and (field.degree or not region.geometry.is_affine))
    ]
    nowhere = np.zeros(len(region), bool)
    if exactness.exact or not watched or rule is not gauss(region.reference, exactness.degree):
        return Integrals(region.map(rule, work, *fields), region, rule, {}, nowhere)

    integrand = Integrand(work, fields, watched, inverted if inverted in watched else None)
    tolerances = _FOR_A_NORM if for_a_norm else _FOR_THE_SOLVE
    current = Approximation(integrand, region, exactness.degree, tolerances)
    rough, unsettled = refine_rules(current, rough)

    accuracies = {}
    for field, errors in current.errors.items():
        flaws = (current.singular, unsettled) if field is inverted else (nowhere, nowhere)
        errors[flaws[0]] = 0  # an integral that does not exist has no error to reckon with
        accuracies[field] = Accuracy(errors, current.summaries[field].size, *flaws)
    values = tuple(current.results) if len(current.results) > 1 else current.results[0]
    return Integrals(values, region, rule, accuracies, rough)

"""Integrate data that no fixed rule can be trusted with, and estimate the error that remains."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..reference.rules import Rule
from .exactness import Degrees, affine_exactness, exactness, own_rule_of, rule_for
from .fields import Field
from .regions import Region, join_rows
from .rules.adaptive import AdaptiveIntegrals, Integrand, Tolerances
from .rules.refinement import refine_rules
from .rules.switches import Switches
from .sampling import Sampling

# Finer rules take over beyond these errors, which few meshes bring the discretisation below.
_TOLERANCES = Tolerances(data=1e-5, inverse=1e-6)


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
        """(member) The estimated error of the integral, relative to the field's size."""
        return self.errors / np.maximum(self.sizes, 1e-300)


class Integrals(NamedTuple):
    """What `integrate` has found: the integrals, their rules, and how well those did.

    Attributes:
        values: What the work returned.
        sampling: The rules that were chosen, for all further integrals of these fields.
        rule: The first rule.
        accuracies: An `Accuracy` for each field that the first rule does not integrate exactly.
        switches: For each of those that may switch and has ranges, where it does.
    """

    values: Any
    sampling: Sampling
    rule: Rule
    accuracies: dict[Field, Accuracy]
    switches: dict[Field, Switches]

    @property
    def region(self) -> Region:
        """The cells or sides on which the work was done."""
        return self.sampling.region

    def errors(self, field: Field | None, *, relative: bool = False) -> np.ndarray:
        """(member) The estimated error of a field's integral, or of its inverse's."""
        if field is None or field not in self.accuracies:
            return np.zeros(len(self.region))
        accuracy = self.accuracies[field]
        return accuracy.relative_errors if relative else accuracy.errors


def integrate(
    region: Region,
    most: int,
    degrees: Degrees,
    work: Callable,
    *fields: Field | None,
    inverted: Field | None = None,
    rough: np.ndarray | None = None,
) -> Integrals:
    """Like ``region.map``, but choose on each member a rule that suits the fields. Collective.

    Args:
        region: The cells or sides.
        most: The first rule's degree, except where one is exact; see `affine_exactness`.
        degrees: The degrees of the integrand's factors; None for one that is no polynomial.
        work: Integrates on a chunk, as for `Region.map`. It may also get points of weight zero.
        fields: The data whose samples the work gets.
        inverted: The one of the fields whose inverse the work integrates, if any. The work then
            gets points beside the corners too.
        rough: (member) Where the fields are known to need finer rules, if anywhere.
    """
    first = exactness(region, most, *degrees)
    rule = rule_for(region, first, *fields)
    data = tuple(dict.fromkeys(filter(None, fields)))
    # The first rule's error is estimated for the fields that it may not integrate.
    watched = [
        field
        for field in data
        if field.degree is None
        or 2 * field.degree >= first.degree
        or (field is inverted and (field.degree or not region.geometry.is_affine))
    ]
    sampling = Sampling.by_gauss(region, most, data)
    nowhere = np.zeros(len(region), bool)
    if first.exact or own_rule_of(*fields):
        return Integrals(region.map(rule, work, *fields), sampling, rule, {}, {})

    def without_exact_rule(chosen: np.ndarray | slice) -> Integrals:
        part = sampling[chosen]
        if not watched:
            return Integrals(part.region.map(rule, work, *fields), part, rule, {}, {})
        integrand = Integrand(work, fields, watched, inverted if inverted in watched else None)
        adaptive = AdaptiveIntegrals(integrand, part.region, first.degree, _TOLERANCES)
        return _adapted(adaptive, part, (nowhere if rough is None else rough)[chosen])

    on_affine = affine_exactness(region, most, *degrees)
    if not on_affine.exact:
        return without_exact_rule(slice(None))
    exact = region[region.affine].map(rule_for(region, on_affine), work, *fields)
    return _with_affine_members(without_exact_rule(~region.affine), region, exact)


def _adapted(adaptive: AdaptiveIntegrals, first: Sampling, rough: np.ndarray) -> Integrals:
    """Improve integrals by finer rules than the first sampling's, where needed. Collective."""
    rough, unsettled = refine_rules(adaptive, rough)
    nowhere = np.zeros(len(rough), bool)
    accuracies = {}
    for field, errors in adaptive.errors.items():
        is_inverted = field is adaptive.integrand.inverted
        flaws = (adaptive.singular, unsettled) if is_inverted else (nowhere, nowhere)
        errors[flaws[0]] = 0  # An integral that does not exist has no error to reckon with.
        accuracies[field] = Accuracy(errors, adaptive.summaries[field].size, *flaws)
    distance = rough * sum(each.relative_errors for each in accuracies.values())
    rules = (*first.rules, *adaptive.finer_rules)
    sampling = Sampling.of(
        replace(first.partition, region=first.region), rules, adaptive.choice, distance
    )
    values = tuple(adaptive.results) if len(adaptive.results) > 1 else adaptive.results[0]
    return Integrals(values, sampling, adaptive.rule, accuracies, adaptive.switches)


def _with_affine_members(others: Integrals, region: Region, exact: Any) -> Integrals:
    """The integrals on a region, from the exact values on its affine members and the others'."""
    affine = region.affine

    def padded(array: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(region), *array.shape[1:]), array.dtype)
        whole[~affine] = array
        return whole

    values = join_rows(len(region), [(affine, exact), (~affine, others.values)])
    choice = padded(others.sampling.choice)
    distance = padded(others.sampling.distance)
    partition = replace(others.sampling.partition, region=region)
    sampling = Sampling.of(partition, others.sampling.rules, choice, distance)
    accuracies = {field: Accuracy(*map(padded, each)) for field, each in others.accuracies.items()}
    switches = {field: Switches(*map(padded, each)) for field, each in others.switches.items()}
    return Integrals(values, sampling, others.rule, accuracies, switches)

"""The present values of some integrals and their errors, which finer rules replace cell by cell."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...algebra import tensors
from ...reference.cell import ReferenceCell
from ...reference.rules import Rule, gauss, with_probes
from ..fields import Field
from ..points import QuadraturePoints
from ..regions import Region, with_rows
from .products import with_check_points
from .summary import Summary, summarise_data, summarise_inverse
from .switches import find_switches

# So many points can be afforded on any mesh. A point takes a fraction of a microsecond, so the
# first costs under a tenth of a second, as a precaution, and the second some seconds, in a doubt.
FEW_POINTS = 3e5
MANY_POINTS = 3e7
SMOOTH = 0.3  # A field with a smaller `Summary.decay` is taken to have no jump or kink.
_NEGLIGIBLE = 1e-7  # An error of this share of the data's size on an average cell needs no rule.
NOISE = 1e-13  # Relative to a field's size, an error this small may be the samples' rounding.
_USUAL_POINTS = 50  # About so many make up the first rule at a low degree, which the budget is for.
_REFINED_SHARE = 3  # On a large mesh, finer rules may take this multiple of the first rule's work.
# The first rule's error is only estimated. A change must exceed it by this factor to refute that.
ESTIMATE_SLACK = 10


class CheckedRule(NamedTuple):
    """A quadrature rule, and a function that makes a finer one of its kind to check it by."""

    rule: Rule
    make_check: Callable[[], Rule]

    @classmethod
    def gauss(cls, cell: ReferenceCell, degree: int) -> "CheckedRule":
        """Gauss's rule of this degree, which the one with a further point on each axis checks."""
        return cls(gauss(cell, degree), partial(gauss, cell, degree + 2))


class Tolerances(NamedTuple):
    """The errors that are allowed on a cell.

    Attributes:
        data: For a field, relative to its variation.
        inverse: For the inverse of a field, relative to its size.
    """

    data: float
    inverse: float


class Integrand(NamedTuple):
    """The arguments of `integrate`, and the ``watched`` fields, for which no rule is exact."""

    work: Callable
    fields: tuple[Field | None, ...]
    watched: list[Field]
    inverted: Field | None

    def summarise(
        self, field: Field, qp: QuadraturePoints, values: np.ndarray, degree: int | None = None
    ) -> Summary:
        """Summarise a field's values, or their inverses if the work integrates those."""
        return (summarise_inverse if field is self.inverted else summarise_data)(qp, values, degree)

    def apply(
        self, region: Region, rule: Rule, degree: int | None = None, *, is_graded: bool = False
    ) -> tuple[list[np.ndarray], dict[Field, Summary], np.ndarray]:
        """Do the work by one rule, and summarise the watched fields. Collective.

        Args:
            region: The cells or sides.
            rule: Probes are added to it if the work inverts a field.
            degree: The rule's degree, if its error is to be estimated.
            is_graded: Whether the rule's own points may lie so near a side as to be singular.

        Returns:
            The work's results, the summaries, and (member) whether the inverse is singular.
        """

        def work(qp: QuadraturePoints, *samples: np.ndarray) -> tuple:
            values = dict(zip(self.fields, samples, strict=True))
            singular = np.zeros(len(qp.cells), bool)
            if self.inverted:
                first = 1 if is_graded else len(rule.weights)
                values[self.inverted], singular = _kept_regular(values[self.inverted], first)
            summaries = [self.summarise(each, qp, values[each], degree) for each in self.watched]
            result = self.work(qp, *(values[field] for field in self.fields))
            results = result if isinstance(result, tuple) else [result]
            return singular, *itertools.chain(*summaries), *results

        # Graded rules are many and large, so no cache may keep them.
        probed = with_probes.__wrapped__ if is_graded else with_probes
        # `Region.map` joins a flat tuple of arrays, which is taken apart again here.
        arrays = iter(region.map(probed(rule) if self.inverted else rule, work, *self.fields))
        singular = next(arrays)
        summaries = {
            field: Summary(*itertools.islice(arrays, len(Summary._fields)))
            for field in self.watched
        }
        return list(arrays), summaries, singular


class AdaptiveIntegrals:
    """An integrand's integrals on a region, at first by Gauss's rule of some degree. Collective.

    Attributes:
        rule: The first rule.
        finer_rules: The rules that have replaced it on some members.
        choice: (member) The rule that the results are from: 0 for the first, i for the i-th finer.
        count: The number of members on all ranks.
        results: What the work has returned.
        summaries: For each watched field. Their errors, decays and probes stay the first rule's.
        singular: (member) Whether the inverse seems to have no integral.
        errors: For each watched field, (member, component) the estimated error, with a sign.
        switches: For each watched field that may switch and has ranges, where it does.
        floors: For each watched field, an error that is negligible on any member.
    """

    def __init__(
        self, integrand: Integrand, region: Region, degree: int, tolerances: Tolerances
    ) -> None:
        self.integrand = integrand
        self.region = region
        self.tolerances = tolerances
        self.degree = degree
        self.rule = gauss(region.reference, degree)
        self.finer_rules: list[CheckedRule] = []
        self.choice = np.zeros(len(region), np.int16)
        self.count = region.count()
        # If only the cell's map varies, nothing can hide between the points.
        varies = any(field.degree != 0 for field in integrand.watched)
        first = with_check_points(self.rule) if varies else self.rule
        self.results, self.summaries, self.singular = integrand.apply(region, first, degree)
        self.switches = {
            field: find_switches(region, field)
            for field in integrand.watched
            if field.switches and not field.without_ranges
        }
        self.errors = {}
        self.floors = {}
        for field, summary in self.summaries.items():
            self.errors[field] = np.zeros_like(summary.integrals)
            self.errors[field][:, 0] = summary.error
            total = region.mesh.comm.allreduce(summary.size.sum())
            self.floors[field] = _NEGLIGIBLE * total / max(self.count, 1)

    def allowed_error(self, field: Field) -> np.ndarray:
        """(member) The error of a field's integral that the tolerances allow."""
        summary = self.summaries[field]
        if field is self.integrand.inverted:
            return self.tolerances.inverse * summary.size
        rounding = NOISE * summary.size
        return self.tolerances.data * summary.variation + rounding + self.floors[field]

    def inaccurate(self, *fields: Field) -> np.ndarray:
        """(member) Whether one of these fields, or by default any, exceeds its allowed error."""
        beyond = [
            np.linalg.norm(self.errors[field], axis=1) > self.allowed_error(field)
            for field in fields or self.errors
        ]
        return np.any(beyond, axis=0)

    def affords(self, chosen: np.ndarray, rule: Rule, budgets: int = 1) -> bool:
        """Whether some members are chosen, but not too many for this rule. Collective.

        Args:
            chosen: The members, as a mask or as rows.
            rule: The rule that they would get.
            budgets: A multiple of the usual number of points.
        """
        # The work at a point grows with the pairs of basis functions, and so faster than the size
        # of the first rule, but not as fast as its square.
        points = len(self.rule.weights)
        on_any_mesh = MANY_POINTS * min(1, _USUAL_POINTS / points) ** 1.5
        budget = max(on_any_mesh, _REFINED_SHARE * self.count * points)
        return 0 < self.region[chosen].count() * len(rule.weights) <= budgets * budget

    def refine(self, chosen: np.ndarray, finer: CheckedRule, gain: int = 6) -> bool:
        """Redo the work on the chosen members by a finer rule, if affordable. Collective.

        Args:
            chosen: (member) Where to redo it.
            finer: The rule.
            gain: On a smooth field, the rule counts as so many degrees better than the last. Twice
                the first rule's degree gains more than the default, but decays are only estimates.

        Returns:
            Whether it was done.
        """
        if not self.affords(chosen, finer.rule):
            return False
        rows = np.flatnonzero(chosen)
        results, summaries, _ = self.integrand.apply(self.region[rows], finer.rule)
        errors = {}
        for field, old in self.summaries.items():
            errors[field] = changes = summaries[field].integrals - old.integrals[rows]
            predicted = np.minimum(np.linalg.norm(self.errors[field], axis=1), old.error)[rows]
            # The change is the old rule's error. For a smooth field the new rule's is far smaller:
            # each two degrees gain one factor of the decay.
            is_smooth = old.decay[rows] < SMOOTH
            is_smooth &= np.linalg.norm(changes, axis=1) <= ESTIMATE_SLACK * predicted
            changes[is_smooth] *= old.decay[rows[is_smooth], None] ** (gain // 2)
        self.replace(finer, rows, results, summaries, errors)
        return True

    def replace(
        self,
        finer: CheckedRule,
        rows: np.ndarray,
        results: list,
        summaries: dict,
        errors: dict,
        kept: Any = ...,
    ) -> None:
        """Take over what a finer rule has found on some members.

        Args:
            finer: The rule.
            rows: The members' places in the region.
            results: What the work has returned for them.
            summaries: Each watched field's summary there.
            errors: Each watched field's estimated errors there.
            kept: Selects the rows to take over; by default all.
        """
        rows = rows[kept]
        pairs = zip(self.results, results, strict=True)
        self.finer_rules.append(finer)
        self.choice[rows] = len(self.finer_rules)
        self.results = [with_rows(old, rows, new[kept]) for old, new in pairs]
        for field, old in self.summaries.items():
            for name in ("integrals", "size", "variation", "peak"):
                getattr(old, name)[rows] = getattr(summaries[field], name)[kept]
            self.errors[field][rows] = errors[field][kept]


def _kept_regular(values: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Replace the samples from the point ``first`` on that are singular, or have another sign.

    Such points lie so near a side that rounding may put them on it.

    Returns:
        The samples, and the members that had such a point.
    """
    later = values[:, first:]
    bad = (tensors.definiteness(later) != tensors.definiteness(values[:, :1])) | (
        tensors.determinant(later) == 0
    )
    if bad.any():
        values = values.copy()
        members, points = np.nonzero(bad)
        values[members, first + points] = values[members, 0]
    return values, bad.any(axis=1)

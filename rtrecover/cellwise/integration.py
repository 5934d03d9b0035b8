"""Integrate data that no fixed rule can be trusted with, and estimate the error that remains.

The samples of a first rule show where a field is far from a polynomial. There the work is done
again, with the rule that suits the reason:

- a graded rule, where a coefficient nearly vanishes at some corners and its inverse is wanted;
- a Gauss rule of twice the degree, where the field is smooth but varies fast;
- composite rules, where it has a jump or a kink, or where the other two have not been enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..algebra import tensors
from ..bridge import topology
from ..parallel.groups import equal_rows
from ..reference.rules import Rule, composite, gauss, graded, with_probes
from .fields import Field
from .points import QuadraturePoints
from .regions import Region, with_rows
from .survey import Survey, is_noise, survey_data, survey_inverse

_TOLERANCE, _INVERSE_TOLERANCE = 1e-5, 1e-6  # of data's variation on a cell, and of an inverse
_FEW_DIGITS = 1e-3  # the tolerance for a norm
_ROUGH = 1e-4  # the error of the last rule from which a field is taken to have a jump
_NEGLIGIBLE = 1e-7  # of the data's size on an average cell
_SMOOTH = 0.3  # the decay below which a field is taken to have no jump or kink
_UNSETTLED = 0.01  # the relative change of an inverse's integral that means no convergence
_STEEP = 1.5  # the rise of an inverse over the last twentieth of the way to a corner
_GAPS = (4.0, 300.0)  # ratios between two corners' values: from which to grade, and to grade deeply
_FINEST = (1e-8, 1e-10)  # of the two graded rules
_POINTS_ON_A_CELL, _MOST_SPLITS = 5000, 256
FEW_POINTS, MANY_POINTS = 3e5, 3e7  # what any mesh can afford: in passing, and when in doubt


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
    """For a product of polynomials of these degrees; None stands for any other factor.

    The degree is ``most`` if no rule is exact, or if an exact one has far more points than that.
    """
    most *= 2 if region.dim == 1 else 1  # on edges, points are cheap and a survey needs more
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
) -> Integrals:
    """Like ``region.map``, but with finer rules where the fields need them. Collective.

    Args:
        region: The cells or sides.
        exactness: Gives the first rule.
        work: See `Region.map`.
        fields: See `Region.map`.
        inverted: The one of the fields whose inverse the work integrates, if any. The work then
            also gets points of weight zero beside the corners.
        rough: For work that needs only a few digits, such as a norm: the members that an
            earlier integral of these fields has found to be rough.
    """
    rule = rule_for(region, exactness, *fields)
    watched = [
        field
        for field in dict.fromkeys(filter(None, fields))
        if field.degree is None
        or 2 * field.degree >= exactness.degree
        or (field is inverted and (field.degree or not region.geometry.is_affine))
    ]
    if exactness.exact or not watched or rule is not gauss(region.reference, exactness.degree):
        return Integrals(
            region.map(rule, work, *fields), region, rule, {}, np.zeros(len(region), bool)
        )
    inverted = inverted if inverted in watched else None
    refinement = _Refinement(region, exactness.degree, work, fields, watched, inverted)
    return refinement.run(rough)


def composite_rules(rule: Rule) -> list[Rule]:
    """Two composites of a rule. The second has about four times the resolution of the first."""
    dim = rule.reference.dim
    most = int(np.clip((_POINTS_ON_A_CELL / len(rule.weights)) ** (1 / dim), 3, _MOST_SPLITS))
    return [composite(rule, max(2, most // 4)), composite(rule, most)]


class _Refinement:
    """The work's results, as finer rules replace them on some members. Collective."""

    def __init__(
        self,
        region: Region,
        degree: int,
        work: Callable,
        fields: tuple[Field | None, ...],
        watched: list[Field],
        inverted: Field | None,
    ) -> None:
        self._region, self._degree, self._work, self._fields = region, degree, work, fields
        self._watched, self._inverted = watched, inverted
        self._rule, self._count = gauss(region.reference, degree), region.count()
        # The work at each point grows with the degree, about as the first rule's size does.
        points = len(self._rule.weights)
        self._budget = max(MANY_POINTS * min(1, 50 / points) ** 1.5, 3 * self._count * points)
        self._doubled = gauss(region.reference, 2 * degree + 2)
        self._tolerances = _TOLERANCE, _INVERSE_TOLERANCE

        self._results, self._singular, self._surveys = self._attempt(region, self._rule)
        self._unsettled = np.zeros(len(region), bool)
        self._changes, self._floors = {}, {}
        for field, survey in self._surveys.items():
            self._changes[field] = np.zeros_like(survey.integrals)
            self._changes[field][:, 0] = survey.error
            total = region.mesh.comm.allreduce(survey.size.sum())
            self._floors[field] = _NEGLIGIBLE * total / max(self._count, 1)

    def run(self, known_to_be_rough: np.ndarray | None) -> Integrals:
        """Refine where it is needed and can be afforded. See `integrate`."""
        region, nowhere = self._region, np.zeros(len(self._region), bool)
        if known_to_be_rough is not None:
            self._tolerances = _FEW_DIGITS, _FEW_DIGITS
        suspect, smooth = self._inaccurate_members()
        steep, done = self._grade() if self._inverted else (nowhere, nowhere)
        # A jump may clip a neighbour between two of its points.
        suspect = (self._largest_nearby(suspect) > 0) | steep
        found = known_to_be_rough
        if found is None:
            found, smooth = self._search(~suspect & ~done), smooth | self._cheap_to_perfect()
        suspect = (suspect | found) & ~done

        smooth &= ~suspect & ~done
        if self._refine(smooth, self._doubled):
            suspect |= smooth & self._inaccurate()
        self._subdivide(suspect, steep & ~done)

        self._tolerances, accuracies = (_ROUGH, _ROUGH), {}
        for field, survey in self._surveys.items():
            flaws = (self._singular, self._unsettled) if field is self._inverted else 2 * [nowhere]
            # The error of an integral that does not exist is no number to reckon with.
            changes = self._changes[field] * ~flaws[0][:, None]
            accuracies[field] = Accuracy(changes, survey.size, *flaws)
        values = tuple(self._results) if len(self._results) > 1 else self._results[0]
        return Integrals(
            values, region, self._rule, accuracies, found | (suspect & self._inaccurate())
        )

    def _attempt(
        self, region: Region, rule: Rule, *, is_graded: bool = False
    ) -> tuple[list[np.ndarray], np.ndarray, dict[Field, Survey]]:
        """The work's results; where the inverted field is singular; and the surveys."""
        degree = self._degree if rule is self._rule else None

        def surveyed(qp: QuadraturePoints, *samples: np.ndarray) -> tuple:
            values, singular = dict(zip(self._fields, samples, strict=True)), None
            if self._inverted:
                first = 1 if is_graded else len(rule.weights)
                values[self._inverted], singular = _kept_regular(values[self._inverted], first)
            surveys = [self._survey(field, qp, values[field], degree) for field in self._watched]
            result = self._work(qp, *(values[field] for field in self._fields))
            return (
                np.zeros(len(qp.cells), bool) if singular is None else singular,
                *(entry for survey in surveys for entry in survey),
                *(result if isinstance(result, tuple) else [result]),
            )

        points = with_probes(rule) if self._inverted else rule
        singular, *arrays = region.map(points, surveyed, *self._fields)
        entries = iter(arrays)
        surveys = {
            field: Survey(*(next(entries) for _ in Survey._fields)) for field in self._watched
        }
        return list(entries), singular, surveys

    def _survey(
        self, field: Field, qp: QuadraturePoints, values: np.ndarray, degree: int | None
    ) -> Survey:
        return (survey_inverse if field is self._inverted else survey_data)(qp, values, degree)

    def _is_inaccurate(self, field: Field, errors: np.ndarray | None = None) -> np.ndarray:
        """(member) Whether these errors, or else the present ones, are beyond the tolerance."""
        survey = self._surveys[field]
        errors = np.linalg.norm(self._changes[field], axis=1) if errors is None else errors
        if field is self._inverted:
            return errors > self._tolerances[1] * survey.size
        negligible = 1e-13 * survey.size + self._floors[field]
        return errors > self._tolerances[0] * survey.variation + negligible

    def _inaccurate(self) -> np.ndarray:
        return np.any([self._is_inaccurate(field) for field in self._watched], axis=0)

    def _inaccurate_members(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the first rule is not enough for some rough field, and for some smooth one."""
        rough, smooth = np.zeros((2, len(self._region)), bool)
        for field, survey in self._surveys.items():
            inaccurate = self._is_inaccurate(field)
            jumps = self._region[inaccurate & (survey.decay > _SMOOTH)]
            if field.degree is not None and field is not self._inverted:
                smooth[:] = True  # the first rule's points may be this polynomial's very roots
            elif jumps.count() < self._count / 10 or not is_noise(jumps, field, self._rule):
                rough |= inaccurate & (survey.decay > _SMOOTH)
                smooth |= inaccurate
        return rough, smooth

    def _cheap_to_perfect(self) -> np.ndarray:
        """Where a smooth inverse has digits to gain, if the mesh is small.

        Where the flux is nearly exact, those digits are all that a flow rate lacks.
        """
        if not self._inverted or self._count * len(self._doubled.weights) > FEW_POINTS:
            return np.zeros(len(self._region), bool)
        survey = self._surveys[self._inverted]
        return survey.error > 1e-13 * survey.size

    def _search(self, chosen: np.ndarray) -> np.ndarray:
        """The members where something lies between the points. Only a small mesh is searched."""
        rule, found = composite_rules(self._rule)[0], np.zeros(len(self._region), bool)
        for field, first in self._surveys.items():
            affordable = FEW_POINTS * field.switches if self._floors[field] else MANY_POINTS / 10
            if self._count * len(rule.weights) > affordable:
                continue

            def work(qp: QuadraturePoints, values: np.ndarray, field: Field = field) -> np.ndarray:
                return self._survey(field, qp, values, None).integrals

            points, moved = with_probes(rule) if field is self._inverted else rule, 0 * first.size
            integrals = self._region[chosen].map(points, work, field)
            moved[chosen] = np.linalg.norm(integrals - first.integrals[chosen], axis=1)
            found |= self._is_inaccurate(field, moved - 10 * first.error)
        return found

    def _affords(self, chosen: np.ndarray, rule: Rule, budgets: int = 1) -> bool:
        return 0 < self._region[chosen].count() * len(rule.weights) <= budgets * self._budget

    def _refine(self, chosen: np.ndarray, rule: Rule) -> bool:
        """Do the work again on some members, unless there are none or too many."""
        if not self._affords(chosen, rule):
            return False
        rows = np.flatnonzero(chosen)
        results, _, surveys = self._attempt(self._region[rows], rule)
        for field, new in surveys.items():
            old = self._surveys[field]
            changes = new.integrals - old.integrals[rows]
            foreseen = np.minimum(np.linalg.norm(self._changes[field], axis=1), old.error)[rows]
            # The change is the old rule's error. For a smooth field the new rule's is far smaller.
            is_smooth = old.decay[rows] < _SMOOTH
            is_smooth &= np.linalg.norm(changes, axis=1) <= 10 * foreseen
            changes *= np.where(is_smooth, old.decay[rows] ** 3, 1)[:, None]
            self._record(field, rows, new, changes)
        self._keep(rows, results)
        return True

    def _record(self, field: Field, rows: np.ndarray, new: Survey, changes: np.ndarray) -> None:
        old = self._surveys[field]
        old.integrals[rows], old.size[rows] = new.integrals, new.size
        old.variation[rows], old.peak[rows] = new.variation, new.peak
        self._changes[field][rows] = changes

    def _keep(self, rows: np.ndarray, results: list[np.ndarray]) -> None:
        pairs = zip(self._results, results, strict=True)
        self._results = [with_rows(old, rows, new) for old, new in pairs]

    def _grade(self) -> tuple[np.ndarray, np.ndarray]:
        """Try graded rules where the inverse rises steeply into a corner.

        Returns:
            Those members; and the ones that need no other rule. Where the inverse has no integral,
            as on the axis of a cylinder, the first rule's result is as good as any and stays.
        """
        assert self._inverted
        at_corners, further_in = self._surveys[self._inverted].probes.swapaxes(0, 1)
        steep = (at_corners > _STEEP * further_in).any(axis=1) & ~self._singular
        levels, done = _levels(at_corners[steep]), self._singular.copy()
        for pattern, chosen in equal_rows(self._region.mesh.comm, levels):
            rows = np.flatnonzero(steep)[chosen]
            degrees = self._degree, self._degree + 4
            rules = [
                graded(self._region.reference, pattern, *each)
                for each in zip(degrees, _FINEST, strict=True)
            ]
            if any(pattern) and self._affords(rows, rules[1], 10):  # no other rule would do
                done[self._try_graded(rows, rules)] = True
        return steep, done

    def _try_graded(self, rows: np.ndarray, rules: list[Rule]) -> np.ndarray:
        """Keep the finer rule's results where the two agree. Return the rows that are decided."""
        assert self._inverted
        (_, _, coarse), (results, singular, fine) = (
            self._attempt(self._region[rows], rule, is_graded=True) for rule in rules
        )
        before, after = coarse[self._inverted], fine[self._inverted]
        agree = abs(after.integrals - before.integrals)[:, 0] < _UNSETTLED * after.integrals[:, 0]
        singular |= ~agree & (after.peak > 10 * before.peak)
        agree &= ~singular
        for field, new in fine.items():
            changes = (new.integrals - coarse[field].integrals)[agree]
            self._record(field, rows[agree], Survey(*(entry[agree] for entry in new)), changes)
        # The root mean square of such an inverse says nothing of its integral.
        self._surveys[self._inverted].size[rows[agree]] = after.integrals[agree, 0]
        self._keep(rows[agree], [each[agree] for each in results])
        self._singular[rows] = singular
        return rows[agree | singular]

    def _subdivide(self, chosen: np.ndarray, steep: np.ndarray) -> None:
        """Use the composite rules, and find the peaks of an inverse that even they miss."""
        survey = self._surveys[self._inverted] if self._inverted else None
        earlier = survey.probes.max(axis=(1, 2)) if survey else np.empty(0)
        for rule in composite_rules(self._rule):
            peaks = survey.peak.copy() if survey else earlier
            if not self._refine(chosen, rule):
                break
            earlier, chosen = np.maximum(earlier, peaks), chosen & (self._inaccurate() | steep)
        if not (self._inverted and survey):
            return
        errors = abs(self._changes[self._inverted][:, 0])
        doubtful = (steep | (errors > _UNSETTLED * survey.integrals[:, 0])) & ~self._singular
        if self._region[doubtful].count():
            # Beyond a jump the inverse is level, so that all rules find the same peak nearby.
            earlier, last = self._largest_nearby(earlier), self._largest_nearby(survey.peak)
            is_level = abs(last - earlier) < 0.1 * last
            self._unsettled = doubtful & ~is_level

    def _largest_nearby(self, values: np.ndarray) -> np.ndarray:
        """For values[member] ≥ 0, the largest among the members that share a vertex with each."""
        msh, cells = self._region.mesh, self._region.cells
        if not msh.comm.allreduce(values.any(), op=MPI.LOR):
            return values
        vertices, index_map = topology.entities_of_cells(msh, 0)[cells], topology.index_map(msh, 0)
        largest = np.zeros(topology.local_count(index_map))
        np.maximum.at(largest, vertices[values > 0], values[values > 0, None])
        topology.ghosts(index_map).combine(largest, np.maximum)
        return largest[vertices].max(axis=1)


def _kept_regular(values: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Replace the samples from the point ``first`` on that are singular, or have another sign.

    Such points lie so near a side that rounding may put them on it.

    Returns:
        The samples, and the members that had such a point.
    """
    later = values[:, first:]
    bad = (tensors.sign(later) != tensors.sign(values[:, :1])) | (tensors.determinant(later) == 0)
    if bad.any():
        values, (members, points) = values.copy(), np.nonzero(bad)
        values[members, first + points] = values[members, 0]
    return values, bad.any(axis=1)


def _levels(inverses: np.ndarray) -> np.ndarray:
    """(member, corner) Rank the corners by the coefficient's order of magnitude, from the least."""
    falling = np.sort(inverses, axis=1)[:, ::-1]
    steps = sum(falling[:, :-1] > ratio * falling[:, 1:] for ratio in _GAPS)
    # A single grading is cheap enough to be deep, whatever its gap.
    steps = np.where(np.count_nonzero(steps, axis=1)[:, None] == 1, 2 * np.sign(steps), steps)
    return ((inverses[:, :, None] < falling[:, None, :-1]) * steps[:, None]).sum(axis=2)

"""The one approximation of a datum, through which every integral and every extreme of it goes.

The mixed method takes its samples by one quadrature rule on each cell or side. A bound must know
what a rule misses, and learns that on each member in one of three ways:

- A polynomial on an affine cell is integrated exactly.
- Data with ranges is integrated on the pieces of a `Partition`, with an error that is proved.
- For any other data two rules are compared. The result then says which data is only sampled.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..bridge.shapes import deviation_of
from ..reference.rules import Rule, gauss, with_probes
from .exactness import affine_exactness, own_rule_of
from .fields import Field
from .integrals import PROVED, ROUNDING, TRUE_SHAPE, Integral, Sampled
from .points import QuadraturePoints
from .quadrature.adaptive import CheckedRule
from .quadrature.factors import Factors, Weighting
from .quadrature.majorants import Majorant
from .quadrature.partition import Partition
from .quadrature.proof import Bound, Proof
from .regions import Region, join_rows

Degrees = Sequence[int | None]

_SAFETY = 2  # A rule's error is at most this multiple of its difference from a check twice as good.
_COORDINATE_ROUNDINGS = 4  # A point's coordinates are sums of about so many rounded terms.
_with_probes = with_probes.__wrapped__  # Graded rules are many and large, so no cache keeps them.
_VARIATION_DEGREE = 4  # This rule has enough points to show a datum's slope along each axis.
_SETTLED = 100  # This multiple of a partition's tolerance still widens no enclosure by much.
_UNKNOWN = 0.25  # An inverse without an integral keeps a charge of ½, however its cell is cut.


class Norms(NamedTuple):
    """What is known of a function on each member's reference cell.

    Attributes:
        mean: Its mean.
        rms: A bound of its root mean square.
        peak: A bound of its magnitude.
    """

    mean: Integral
    rms: np.ndarray
    peak: np.ndarray


class Suprema(NamedTuple):
    """Upper bounds[member, ...] of some functions.

    Attributes:
        largest: On the whole member.
        mean: On the function's mean, where it is proved.
        is_proved: (member) Where they come from ranges, and not from samples.
        sampled: Why some members' samples may have missed the largest value.
    """

    largest: np.ndarray
    mean: np.ndarray
    is_proved: np.ndarray
    sampled: Sampled


class _Route(NamedTuple):
    """Which members of a sampling take their integrals from its partition.

    Attributes:
        proof: Those members; None if no rank has any.
        is_proved: (member) Whether it is one of them.
        has_others: Whether any rank has other members.
        sampled: Why some of the others have neither a proof nor an exact rule.
    """

    proof: Proof | None
    is_proved: np.ndarray
    has_others: bool
    sampled: Sampled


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
        partition: The pieces for proved integrals, on a region that this one is a part of.
        rows: (member) Its place in that region.
    """

    region: Region
    data: tuple[Field, ...]
    degree: int
    rules: tuple[CheckedRule, ...]
    choice: np.ndarray
    distance: np.ndarray
    partition: Partition
    rows: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> "Sampling":
        return replace(
            self,
            region=self.region[chosen],
            choice=self.choice[chosen],
            distance=self.distance[chosen],
            rows=self.rows[chosen],
        )

    @classmethod
    def of(
        cls,
        partition: Partition,
        rules: tuple[CheckedRule, ...],
        choice: np.ndarray,
        distance: np.ndarray,
    ) -> "Sampling":
        """The sampling of a partition's whole region and data."""
        region = partition.region
        rows = np.arange(len(region))
        return cls(
            region, partition.data, partition.degree, rules, choice, distance, partition, rows
        )

    @classmethod
    def by_gauss(cls, region: Region, degree: int, data: tuple[Field, ...] = ()) -> "Sampling":
        """The sampling that has only its first rule."""
        rule = CheckedRule.gauss(region.reference, affine_exactness(region, degree, None).degree)
        choice = np.zeros(len(region), np.int16)
        return cls.of(Partition(region, data, degree), (rule,), choice, np.zeros(len(region)))

    def with_weight(self, field: Field, *, is_inverted: bool) -> "Sampling":
        """The sampling whose proofs know that one of its data is a weight; see `Weighting`."""
        partition = Partition(self.region, self.data, self.degree, Weighting(field, is_inverted))
        return self.of(partition, self.rules, self.choice, self.distance)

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
        partition = Partition(self.region, data, self.degree, self.partition.weighting)
        return self.of(partition, rules, choice, distance)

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
        self, degrees: Degrees, work: Callable, *fields: Field | None, bound: Bound | None = None
    ) -> list[Integral]:
        """Some integrals on each member, with their uncertainty.

        Args:
            degrees: Those of the integrands' factors; None for one that is no polynomial.
            work: See `Region.map`. For each integral in turn, it returns the integrand's
                means[member, ...], and the root mean square of the magnitudes of its terms. It may
                get pieces of the members, each with its own points.
            fields: See `Region.map`.
            bound: Takes the `Factors` to the majorant of each integrand. Without it, only exact
                integrals are proved.
        """
        return self._merged(
            self._route(degrees, has_bound=bound is not None),
            lambda part, proof: part._proved(proof, work, bound, fields),
            lambda part: part._compared(degrees, work, fields),
        )

    def integrate(
        self,
        degrees: Degrees,
        density: Callable,
        *fields: Field | None,
        bound: Callable[[Factors], Majorant] | None = None,
    ) -> Integral:
        """One integral's real part, summed on each owned cell. See `estimate`.

        The ``density`` returns the integrand at each point, and the sum of its terms' magnitudes.
        Both include the density of the measure, and so does the majorant that ``bound`` returns.
        """

        def work(qp: QuadraturePoints, *values: np.ndarray) -> tuple:
            integrand, magnitudes = density(qp, *values)
            return qp.mean(integrand.real), root_mean_square(qp, magnitudes)

        bounds = None if bound is None else lambda on: [bound(on)]
        [integral] = self.estimate(degrees, work, *fields, bound=bounds)
        return integral.on_cells(self.region)

    def norms(
        self, degree: int | None, values: Callable, *fields: Field | None, bound: Bound
    ) -> list[Norms]:
        """The `Norms` of some functions.

        Args:
            degree: Theirs on an affine cell; None if they are no polynomials.
            values: Like a work, but returns a list: for each function its values[member, point],
                and the sum of its terms' magnitudes.
            fields: See `Region.map`.
            bound: Takes the `Factors` to the majorant of each function.
        """
        degrees = [degree, degree]

        def work(qp: QuadraturePoints, *samples: np.ndarray) -> tuple:
            found: list[np.ndarray] = []
            for each, terms in values(qp, *samples):
                size = root_mean_square(qp, terms)
                square = qp.mean(abs(each) ** 2)
                of_square = (2 * np.sqrt(square) + ROUNDING * size) * size
                found += qp.mean(each), size, square, of_square, abs(each).max(axis=1), size
            return tuple(found)

        def squares(on: Factors) -> list[Majorant]:
            # The pieces' largest samples are of no use, so their errors need no bound.
            return [part for each in bound(on) for part in (each, each * each, each.scaled(0))]

        def by_proof(part: Sampling, proof: Proof) -> list[Integral]:
            found = part._proved(proof, work, squares, fields)
            peaks = proof.peaks(bound, [np.sqrt(each.most) for each in found[1::3]])
            found[2::3] = [Integral(each, 0 * each, 0 * each) for each in peaks]
            return found

        def by_rules(part: Sampling) -> list[Integral]:
            found = part._compared(degrees, work, fields, _with_probes)
            # A polynomial's magnitude is bounded as in `peaks_by_degree`.
            count = self.region.reference.polynomial_count(degree or 0)
            is_exact = part._exact(degrees)[1]
            for square, peak in zip(found[1::3], found[2::3], strict=True):
                peak.value[is_exact] = count * np.sqrt(square.most[is_exact])
            return found

        found = self._merged(self._route(degrees), by_proof, by_rules)
        triples = zip(found[::3], found[1::3], found[2::3], strict=True)
        return [Norms(mean, np.sqrt(square.most), peak.most) for mean, square, peak in triples]

    def suprema(self, samples: np.ndarray, work: Callable, *fields: Field) -> Suprema:
        """Upper bounds of some functions of fields and of the cells' maps.

        Args:
            samples: (member, function) The largest values that `probe` has found. They stand where
                the fields are constant on affine cells, and where nothing can be proved.
            work: Takes `Pieces`, the rows of their members and each field's `Ranger`. It returns
                upper bounds[piece, function], which may be infinite.
            fields: They need not be among this sampling's data.
        """
        is_constant = all(field.affine_degree == 0 for field in fields)
        proof, is_proved, _, sampled = self._route([0 if is_constant else None], fields)
        largest = samples.copy()
        mean = samples.copy()
        if proof:
            rows = np.flatnonzero(is_proved)

            def on_pieces(pieces: Any, members: np.ndarray, *rangers: Any) -> np.ndarray:
                return work(pieces, rows[members], *rangers)

            found = proof.suprema(on_pieces, fields, samples.shape[1])
            is_finite = np.isfinite(found[0]).all(axis=1)
            largest[rows[is_finite]], mean[rows[is_finite]] = found[:, is_finite]
            is_proved[rows] = is_finite
            if self.region[rows[~is_finite]].count():
                sampled |= _unbounded(fields)
        return Suprema(largest, mean, is_proved, sampled)

    def without_proof(self, chosen: np.ndarray) -> np.ndarray:
        """(member) Those with chosen[member] on which a bound would have to trust the samples."""
        if not self.region[chosen].count():
            return chosen
        return chosen & ~self._route([None]).is_proved

    def _route(
        self, degrees: Degrees, others: Sequence[Field] = (), has_bound: bool = True
    ) -> _Route:
        """Where a product with these degrees, of the data and of other fields, needs the pieces."""
        nowhere = np.zeros(len(self.region), bool)
        if self.is_exact(degrees) or not self.region.count():
            return _Route(None, nowhere, True, PROVED)
        reasons = {field.without_rule for field in (*self.data, *others)}
        reasons.add(None if has_bound else "an integral is only checked by a finer rule")
        if sampled := frozenset(filter(None, reasons)):
            return _Route(None, nowhere, True, sampled)

        exact, is_exact = self._exact(degrees)
        is_affine = self.region.geometry.is_affine
        # A true shape is only sampled, so a proof on its bent cells would cost much and add little.
        is_shaped = not is_affine and deviation_of(self.region.mesh) is not None
        kinds = (True,) * (not exact) + (False,) * (not is_affine and not is_shaped)
        if not kinds:
            return _Route(None, nowhere, True, TRUE_SHAPE)
        covers = [self.partition.cover(each) for each in kinds]
        charges = np.min([each.charges[self.rows] for each in covers], axis=0)
        # Where a plain coefficient nearly vanishes along an edge of a simplex, no affordable pieces
        # follow its inverse. The graded rules do, and so those members stay sampled.
        is_graded = np.array([each.is_graded for each in self.rules])[self.choice]
        is_plain = np.any([each.is_plain[self.rows] for each in covers], axis=0)
        limits = np.where(is_graded, _SETTLED * self.partition.least_charge, _UNKNOWN)
        is_proved = charges < np.where(is_plain, limits, np.inf)
        counts = np.array([is_proved.sum(), is_exact.sum(), len(is_proved)])
        proved, exactly, count = self.region.mesh.comm.allreduce(counts)
        proof = Proof(self.partition, self.rows[is_proved], kinds) if proved else None
        cause = TRUE_SHAPE if is_shaped else _unbounded(self.data)
        sampled = PROVED if proved + exactly == count else cause
        return _Route(proof, is_proved, proved < count, sampled)

    def _merged(self, route: _Route, by_proof: Callable, by_rules: Callable) -> list[Integral]:
        """Join the integrals that two functions find, each on its own part of this sampling."""
        proof, is_proved, has_others, sampled = route
        if not (proof and has_others):
            found = by_proof(self, proof) if proof else by_rules(self)
            return [replace(each, sampled=sampled) for each in found]
        integrals = []
        for pair in zip(by_proof(self[is_proved], proof), by_rules(self[~is_proved]), strict=True):
            parts = [np.broadcast_arrays(each.value, each.error, each.rounding) for each in pair]
            pieces = zip((is_proved, ~is_proved), map(tuple, parts), strict=True)
            value, error, rounding = join_rows(len(is_proved), pieces)
            integrals.append(Integral(value, error, rounding, sampled))
        return integrals

    def _proved(self, proof: Proof, work: Callable, bound: Any, fields: tuple) -> list[Integral]:
        """The integrals on the pieces of all members."""
        return self._with_rounding(*proof.integrate(work, bound, fields))

    def _compared(
        self,
        degrees: Degrees,
        work: Callable,
        fields: tuple,
        extended: Callable = lambda rule: rule,
    ) -> list[Integral]:
        """The integrals by each member's rule, which may be ``extended`` by further points.

        A finer rule shows the error on smooth data. At a jump two rules may agree by chance, so
        there the data's own distance counts too.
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


def _unbounded(fields: Sequence[Field]) -> Sampled:
    """The reason why some members have no proof, although these fields have ranges."""
    names = dict.fromkeys(field.name for field in fields if field.affine_degree != 0)
    subject = " or ".join(names) or "the map"
    return frozenset({f"{subject} is unbounded, too steep or of uncertain sign in some cells"})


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

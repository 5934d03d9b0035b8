"""The one approximation of a datum, through which every integral and every extreme of a bound goes.

On each member, a bound learns what its rule misses in one of three ways:

- A polynomial on an affine cell is integrated exactly.
- Data with ranges is integrated on the pieces of a `Partition`, with an error that is proved.
- Where that has no pieces, two of the mixed method's rules are compared. The result then says why.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .exactness import Degrees, affine_exactness
from .fields import Field
from .integrals import ROUNDING, Integral, Sampled
from .points import QuadraturePoints, root_mean_square
from .quadrature.factors import Factors, Weighting
from .quadrature.majorants import Majorant
from .quadrature.partition import Partition, unbounded
from .quadrature.proof import Bound, Proof
from .regions import Region, join_rows
from .rules.adaptive import CheckedRule
from .rules.chosen import ChosenRules, probed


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


@dataclass(frozen=True, eq=False)
class Sampling(ChosenRules):
    """The mixed method's rules for some data, and the pieces for its proofs. Collective.

    Attributes:
        partition: The pieces, on a region that this one is a part of.
        rows: (member) Its place in that region.
    """

    partition: Partition
    rows: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return replace(super().__getitem__(chosen), rows=self.rows[chosen])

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
        partition = replace(partition, is_rough=distance > 0)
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

    def with_data(self, *fields: Field) -> "Sampling":
        """The sampling by the same rules of other fields, such as a product of this one's data."""
        partition = Partition(self.region, fields, self.degree)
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

    def estimate(
        self, degrees: Degrees, work: Callable, *fields: Field | None, bound: Bound
    ) -> list[Integral]:
        """Some integrals on each member, with their uncertainty.

        Args:
            degrees: Those of the integrands' factors; None for one that is no polynomial.
            work: See `Region.map`. For each integral in turn, it returns the integrand's
                means[member, ...], and the root mean square of the magnitudes of its terms. It may
                get pieces of the members, each with its own points.
            fields: See `Region.map`.
            bound: Takes the `Factors` to the majorant of each integrand.
        """
        proof = self._proof(degrees)
        return self._merged(
            proof,
            lambda part: part._with_rounding(*proof.integrate(work, bound, fields)),
            lambda part: part.compare(degrees, work, *fields),
        )

    def integrate(
        self,
        degrees: Degrees,
        density: Callable,
        *fields: Field | None,
        bound: Callable[[Factors], Majorant],
    ) -> Integral:
        """One integral's real part, summed on each owned cell. See `estimate`.

        The ``density`` returns the integrand at each point, and the sum of its terms' magnitudes.
        Both include the density of the measure, and so does the majorant that ``bound`` returns.
        """

        def work(qp: QuadraturePoints, *values: np.ndarray) -> tuple:
            integrand, magnitudes = density(qp, *values)
            return qp.mean(integrand.real), root_mean_square(qp, magnitudes)

        [integral] = self.estimate(degrees, work, *fields, bound=lambda on: [bound(on)])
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
        proof = self._proof(degrees)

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

        def by_proof(part: Sampling) -> list[Integral]:
            found = part._with_rounding(*proof.integrate(work, squares, fields))
            peaks = proof.peaks(bound, [np.sqrt(each.most) for each in found[1::3]])
            found[2::3] = [Integral(each, 0 * each, 0 * each) for each in peaks]
            return found

        def by_rules(part: Sampling) -> list[Integral]:
            found = part.compare(degrees, work, *fields, extended=probed)
            # A polynomial's magnitude is bounded as in `peaks_by_degree`.
            count = self.region.reference.polynomial_count(degree or 0)
            is_exact = part._exact(degrees)[1]
            for square, peak in zip(found[1::3], found[2::3], strict=True):
                peak.value[is_exact] = count * np.sqrt(square.most[is_exact])
            return found

        found = self._merged(proof, by_proof, by_rules)
        triples = zip(found[::3], found[1::3], found[2::3], strict=True)
        return [Norms(mean, np.sqrt(square.most), peak.most) for mean, square, peak in triples]

    def suprema(self, samples: np.ndarray, work: Callable, *fields: Field) -> Suprema:
        """Upper bounds of some functions of fields and of the cells' maps.

        Args:
            samples: (member, function) The largest values that `probe` has found. They stand where
                the fields are constant on affine cells, and where nothing can be proved.
            work: Takes `Pieces`, the rows of their members and each field's `Ranger`. It returns
                upper bounds[piece, function], which may be infinite.
            fields: Some of this sampling's data.
        """
        is_constant = all(field.affine_degree == 0 for field in fields)
        proof = self._proof([0 if is_constant else None])
        is_proved = proof.is_proved.copy()
        sampled = proof.sampled
        largest = samples.copy()
        mean = samples.copy()
        if proof.has_members:
            rows = np.flatnonzero(is_proved)

            def on_pieces(pieces: Any, members: np.ndarray, *rangers: Any) -> np.ndarray:
                return work(pieces, rows[members], *rangers)

            found = proof.suprema(on_pieces, fields, samples.shape[1])
            is_finite = np.isfinite(found[0]).all(axis=1)
            largest[rows[is_finite]], mean[rows[is_finite]] = found[:, is_finite]
            is_proved[rows] = is_finite
            if self.region[rows[~is_finite]].count():
                sampled |= unbounded(fields)
        return Suprema(largest, mean, is_proved, sampled)

    def without_proof(self, chosen: np.ndarray) -> np.ndarray:
        """(member) Those with chosen[member] on which a bound would have to trust the samples."""
        return chosen & ~Proof(self.partition, self.rows, chosen).is_proved

    def _proof(self, degrees: Degrees) -> Proof:
        """The proof for the members on which no rule is exact for a product with these degrees."""
        is_needed = None if self.is_exact(degrees) else ~self._exact(degrees)[1]
        return Proof(self.partition, self.rows, is_needed)

    def _merged(self, proof: Proof, by_proof: Callable, by_rules: Callable) -> list[Integral]:
        """Join the integrals that two functions find, on the proof's members and on the others."""
        if not (proof.has_members and proof.leaves_members):
            found = by_proof(self) if proof.has_members else by_rules(self)
            return [replace(each, sampled=proof.sampled) for each in found]
        is_proved = proof.is_proved
        integrals = []
        for pair in zip(by_proof(self[is_proved]), by_rules(self[~is_proved]), strict=True):
            parts = [np.broadcast_arrays(each.value, each.error, each.rounding) for each in pair]
            pieces = zip((is_proved, ~is_proved), map(tuple, parts), strict=True)
            value, error, rounding = join_rows(len(is_proved), pieces)
            integrals.append(Integral(value, error, rounding, proof.sampled))
        return integrals

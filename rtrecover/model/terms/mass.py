"""What a reaction, a Robin condition and a contact have in common: a weighted mass W.

Each has a drop a, which is s less a reference value, and takes the flow W a out of its cells or
sides. Where that is not the flow b that arrives, the difference must go into the gap.
"""

import functools
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...cellwise.displaced import Change, relative
from ...cellwise.exactness import degree_of_product, highest
from ...cellwise.fields import ZERO, Field, Sampler
from ...cellwise.integrals import Integral, sum_on_cells
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...cellwise.sampling import Sampling, root_mean_square
from ...reference.polynomials import legendre
from ...reference.rules import PROBE_INSETS, Rule
from ..datum import Datum
from ..density import Density, Piecewise
from ..distortion import Distortion, growth
from ..gap import Gap
from ..inequalities import Inequalities
from ..term import Term
from ..trial import Potential

NO_MASS = 1e-150  # A weight's integral below this counts as zero, since its square would underflow.


class Extremes(NamedTuple):
    """The magnitude of a weight times the density of the measure, on each member."""

    least: np.ndarray
    mean: Integral
    largest: np.ndarray


@dataclass(frozen=True, eq=False)
class Weight:
    """The approximation of c or α, which a model and its duals share."""

    datum: Datum

    @functools.cached_property
    def extremes(self) -> Extremes:
        """The least, the mean and the largest, as the samples show them. Collective."""
        field, sampling, *_ = self.datum

        def limits(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
            weights = abs(values * qp.measure)
            # A weight that falls to zero at a corner has this share of its range at the probe.
            margin = 10 * PROBE_INSETS[0] * np.ptp(weights, axis=1)
            return np.column_stack([weights.min(axis=1) - margin, weights.max(axis=1) + margin])

        def mean(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            weights = values * qp.measure
            return abs(qp.mean(weights)), root_mean_square(qp, weights)

        least, largest = sampling.probe(limits, field).clip(min=0).T
        [means] = sampling.estimate([field.affine_degree], mean, field)
        return Extremes(least, means, largest)

    def lengths(self, inequalities: Inequalities) -> np.ndarray:
        """(member) The most by which a w of energy norm 1 has a mean drop; ∞ without a weight.

        Its weighted mean is at most 1 / √mass. Poincaré's or the trace inequality bounds how far
        the plain mean is from that, by the weight's oscillation about its own mean.
        """
        least, mean, largest = self.extremes
        has_mass = mean.least > NO_MASS
        mass = np.where(has_mass, mean.least, 1)
        above = np.where(has_mass, largest / mass - 1, 0).clip(min=0)
        below = (1 - least / np.maximum(mean.most, NO_MASS)).clip(min=0)
        nothing = np.zeros((len(mass), 1))
        rms = np.sqrt(above * below)  # That is Bhatia and Davis's bound of a variance.
        shape = Density(self.datum.region, nothing, nothing, rms, np.maximum(above, below))
        return np.where(has_mass, 1 / np.sqrt(mass) + inequalities.dual_norm(shape), np.inf)


class Drop(Field):
    """A potential less a reference value, or zero on the sides that hold the potential.

    A sample has two components: the drop, and the size of its two terms, which sets its rounding.
    """

    def __init__(self, s: Potential, reference: Field = ZERO) -> None:
        self._s = s
        self._reference = reference
        self.name = reference.name
        self.degree = highest(s.basis.degree, reference.affine_degree)

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        sample_s = self._s.field.sampler(rule, on_sides)
        sample_reference = self._reference.sampler(rule, on_sides)

        def sample(qp: QuadraturePoints) -> np.ndarray:
            values = sample_s(qp)
            reference = sample_reference(qp)
            both = np.stack([values - reference, abs(values) + abs(reference)], axis=2)
            if on_sides:
                both[self._s.held[qp.cells, qp.side]] = 0
            return both

        return sample


@dataclass(frozen=True, eq=False)
class Mass(Term):
    """The term (W · drop of u, drop of v), on cells or on sides."""

    weight: Weight

    @abstractmethod
    def drop(self, s: Potential) -> Drop:
        """The potential less this term's reference value. Collective."""

    @property
    def region(self) -> Region:
        """The cells or sides on which it acts."""
        return self.weight.datum.region

    def energy(self, s: Potential, dual: Self, t: Potential) -> Integral:
        """(W a, a*), for the drops a of s and a* of t."""
        return self.drop_product(self.sampling_with(dual), s, dual, t)

    def sampling_with(self, dual: Self) -> Sampling:
        """The rules for products with a dual term's drop, whose reference value may be rough."""
        sampling = self.weight.datum.sampling
        return (
            sampling if dual.weight is self.weight else sampling.joined(dual.weight.datum.sampling)
        )

    def drop_product(self, sampling: Sampling, s: Potential, dual: Self, t: Potential) -> Integral:
        """The `energy` on some of the members, which a part of the weight's sampling names."""

        def density(qp: QuadraturePoints, values: np.ndarray, *drops: np.ndarray) -> tuple:
            (a, a_terms), (b, b_terms) = (np.moveaxis(each, 2, 0) for each in drops)
            weights = values * qp.measure
            return weights * a * b.conj(), abs(weights) * (abs(a * b_terms) + abs(b * a_terms))

        field = self.weight.datum.field
        drops = [self.drop(s), dual.drop(t)]
        degrees = [field.affine_degree, *(each.degree for each in drops)]
        return sampling.integrate(degrees, density, field, *drops)

    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Add the change of W and of the measure."""
        deviation = distortion.deviation
        field, sampling, *_ = self.weight.datum
        moved = distortion.moved(sampling)
        region = moved.region

        def work(qp: QuadraturePoints, values: np.ndarray, change: np.ndarray) -> tuple:
            return relative(change, abs(values)), qp.integral(abs(values))

        of_datum, masses = moved.map([None], work, field, Change(field, deviation))
        distortion.add_weight(region, (1 + growth(deviation, region)) * (1 + of_datum) - 1)
        distortion.unit_lifting += sum_on_cells(region, masses) * deviation.distance**2
        distortion.energy += self.drop_product(moved, s, self, s).most

    def add_lifting(self, gap: Gap, s: Potential) -> None:
        """Add ∫ W z² for the potential's lifting z, but not on the sides that hold it."""
        if s.lifting and s.lifting.hierarchy:
            weights = self.weight.extremes.largest
            if self.region.sides is not None:
                weights = np.where(self.region.among(s.held), 0, weights)
            squares = weights[:, None] * s.lifting.squares(self.region)
            gap.lifting += sum_on_cells(self.region, squares)

    def absorb(self, gap: Gap, s: Potential, inflow: Density, rows: np.ndarray | slice) -> Density:
        """Absorb a part of r = inflow − W a on some members, and return what is left. Collective.

        Any part W κ may be absorbed, at the price of ∫ W κ². On each member the cheaper of two
        choices is taken: all of r; or a constant κ, which leaves an oscillation of mean zero.
        """
        field = self.weight.datum.field
        sampling = self.weight.datum.sampling[rows]
        least, mean, _ = self.weight.extremes
        least = least[rows]
        drop = self.drop(s)
        flow_degree = degree_of_product(field.affine_degree, drop.degree)
        degree = highest(flow_degree, inflow.basis.degree)
        fields = field, drop, inflow.polynomial

        # A κ is no use where the mesh drains the imbalance of all cells for less. Rounding would
        # make it huge there.
        masses = mean.value[rows]
        resistances = gap.resistances[sampling.region.cells] * gap.cells.count()
        with np.errstate(invalid="ignore"):
            is_useful = masses * resistances > 1

        def constant(
            qp: QuadraturePoints, values: np.ndarray, a: np.ndarray, b: np.ndarray
        ) -> np.ndarray:
            weights = values * qp.measure
            mass = qp.mean(weights)
            return qp.mean(b - weights * a[..., 0]) / np.where(abs(mass) > NO_MASS, mass, np.inf)

        kappa = np.where(is_useful, sampling.map([degree], constant, *fields), 0)
        mean_left, rms_left, peak_left, rms = _what_is_left(sampling, degree, fields, kappa)

        # The inflow's tail is orthogonal to the polynomials of its own degree.
        with_tail = np.hypot if degree == inflow.basis.degree and rms.is_exact else np.add
        unseen = np.linalg.norm(inflow.errors[:, 1:], axis=1)
        left = Density(
            inflow.region,
            mean_left.value[:, None],
            mean_left.radius[:, None] + inflow.errors[:, :1],
            with_tail(rms_left.most + unseen, inflow.tail),
            peak_left.most + inflow.tail_peak + unseen,
            inflow.is_exact and rms.is_exact,
        )
        by_constant = abs(kappa) ** 2 * mean.most[rows]
        whole = np.full(len(least), np.inf)
        whole_rms = with_tail(rms.most + unseen + inflow.errors[:, 0], inflow.tail)
        np.divide(whole_rms**2, least, out=whole, where=least > NO_MASS)
        takes_all = whole < by_constant + gap.inequalities.dual_norm(left) ** 2
        gap.absorbed += sum_on_cells(inflow.region, np.where(takes_all, whole, by_constant))
        return left.scaled(1.0 * ~takes_all)


def _what_is_left(
    sampling: Sampling, degree: int | None, fields: tuple, kappa: np.ndarray
) -> list[Integral]:
    """The mean of r − W κ, its root mean square and peak about that, and the root mean square of r.

    The fields are W, the drop and the inflow, and the constants are kappa[member].
    """
    constants = Piecewise(sampling.region, legendre(sampling.region.reference, 0), kappa[:, None])

    def work(qp: QuadraturePoints, values: np.ndarray, *others: np.ndarray) -> tuple:
        drop, inflow, constant = others
        weights = values * qp.measure
        r = inflow - weights * drop[..., 0]
        left = r - weights * constant
        mean = qp.mean(left)
        size = root_mean_square(qp, abs(inflow) + abs(weights * drop[..., 1]))
        about_mean = abs(left - mean[:, None])
        rms = root_mean_square(qp, about_mean)
        return mean, size, rms, size, about_mean.max(axis=1), size, root_mean_square(qp, r), size

    return sampling.estimate([degree, degree], work, *fields, constants, seeks_peaks=True)

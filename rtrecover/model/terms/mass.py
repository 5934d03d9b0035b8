"""What a reaction, a Robin condition and a contact have in common: a weighted mass W.

Each has a drop a, which is s less a reference value, and takes the flow W a out of its cells or
sides. Where that is not the flow b that arrives, the difference must go into the gap.
"""

import functools
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from ...cellwise.displaced import Change, relative
from ...cellwise.exactness import degree_of_product, highest
from ...cellwise.fields import ZERO, Field, Ranger, Sampler
from ...cellwise.integrals import ROUNDING, Integral, Sampled, sum_on_cells
from ...cellwise.pieces import Pieces
from ...cellwise.points import QuadraturePoints, root_mean_square
from ...cellwise.quadrature.factors import Factors
from ...cellwise.quadrature.majorants import Majorant
from ...cellwise.regions import Region
from ...cellwise.sampling import Norms, Sampling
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
    """The magnitude of a weight times the density of the measure, on each member.

    Attributes:
        least: It is nowhere less.
        mean: Its mean.
        largest: It is nowhere larger.
        signs: Those of 1 and −1 that the weight may have on any rank, beyond rounding.
        sampled: Why these are only what the samples show, if they are.
    """

    least: np.ndarray
    mean: Integral
    largest: np.ndarray
    signs: frozenset[int]
    sampled: Sampled


@dataclass(frozen=True, eq=False)
class Weight:
    """The approximation of c or α, which a model and its duals share."""

    datum: Datum

    @functools.cached_property
    def extremes(self) -> Extremes:
        """The weight's least, mean and largest magnitude on each member. Collective."""
        field, sampling, *_ = self.datum

        def limits(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
            weights = (values * qp.measure).real
            # A weight that falls to zero at a corner has this share of its range at the probe.
            margin = 10 * PROBE_INSETS[0] * np.ptp(weights, axis=1, keepdims=True)
            ends = np.column_stack([-weights.min(axis=1), weights.max(axis=1)])
            return np.where(ends > 0, ends + margin, np.minimum(ends + margin, 0))

        def proved_limits(pieces: Pieces, _: np.ndarray, ranger: Ranger) -> np.ndarray:
            weights = ranger(pieces).real * pieces.measure
            return np.column_stack([-weights.low, weights.high])

        def mean(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            weights = values * qp.measure
            return qp.mean(weights), root_mean_square(qp, weights)

        def bound(on: Factors) -> list[Majorant]:
            return [on.of(field) * on.measure]

        found = sampling.suprema(sampling.probe(limits, field), proved_limits, field)
        [means] = sampling.estimate([field.affine_degree], mean, field, bound=bound)
        comm = sampling.region.mesh.comm
        below, above = (comm.allreduce(each.max(initial=0), op=MPI.MAX) for each in found.largest.T)
        reaches = {-1: below, 1: above}
        return Extremes(
            (-found.largest.min(axis=1)).clip(min=0),
            replace(means, value=abs(means.value)),
            found.largest.max(axis=1),
            frozenset(sign for sign in reaches if reaches[sign] > ROUNDING * max(below, above)),
            found.sampled | means.sampled,
        )

    def sampled(self, sign: int) -> Sampled:
        """Why its extremes, or that it has this sign, rest on samples, if they do. Collective."""
        extremes = self.extremes
        if -sign in extremes.signs:
            return extremes.sampled | {f"the sign of {self.datum.field.name} is not proved"}
        return extremes.sampled

    def lengths(self, inequalities: Inequalities) -> np.ndarray:
        """(member) The most by which a w of energy norm 1 has a mean drop; ∞ without a weight.

        Its weighted mean is at most 1 / √mass. Poincaré's or the trace inequality bounds how far
        the plain mean is from that, by the weight's oscillation about its own mean.
        """
        least, mean, largest, *_ = self.extremes
        has_mass = mean.least > NO_MASS
        mass = np.where(has_mass, mean.least, 1)
        above = np.where(has_mass, largest / mass - 1, 0).clip(min=0)
        below = (1 - least / np.maximum(mean.most, NO_MASS)).clip(min=0)
        nothing = np.zeros((len(mass), 1))
        rms = np.sqrt(above * below)  # That is Bhatia and Davis's bound of a variance.
        shape = Density(self.datum.region, nothing, nothing, rms, np.maximum(above, below))
        return np.where(has_mass, 1 / np.sqrt(mass) + inequalities.dual_norm(shape), np.inf)


class Drop(Field):
    """A potential, on sides less a reference value; or zero on the sides that hold the potential.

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

    def majorant(self, on: Factors) -> Majorant:
        """The majorant of the drop on some pieces."""
        s = self._s
        side = on.pieces.side
        if side is None:
            return on.polynomial(s.basis, s.local[on.cells])
        return on.difference(s.field, self._reference).scaled(~s.held[on.cells, side] * 1.0)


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

        def bound(on: Factors) -> Majorant:
            return drops[0].majorant(on) * drops[1].majorant(on) * (on.of(field) * on.measure)

        field = self.weight.datum.field
        drops = [self.drop(s), dual.drop(t)]
        degrees = [field.affine_degree, *(each.degree for each in drops)]
        return sampling.integrate(degrees, density, field, *drops, bound=bound)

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
        """Add ∫ W z² for the potential's lifting z, but not on the sides that hold it.

        The gap also learns what the weight's extremes rest on, which all of its shares use.
        """
        gap.sampled |= self.weight.sampled(gap.sign)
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
        least, mean, *_ = self.weight.extremes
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

        def means(qp: QuadraturePoints, values: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple:
            weights = values * qp.measure
            return qp.mean(b - weights * a[..., 0]), qp.mean(weights)

        # Any constants will do, so the samples may choose them.
        flows, weights = sampling.map([degree], means, *fields)
        kappa = np.where(is_useful, flows / np.where(abs(weights) > NO_MASS, weights, np.inf), 0)
        level = flows - kappa * weights
        of_rest, of_all = _what_is_left(sampling, degree, fields, kappa, level)

        # The inflow's tail is orthogonal to the polynomials of its own degree.
        is_polynomial = degree == inflow.basis.degree and sampling.is_exact([degree, degree])
        with_tail = np.hypot if is_polynomial else np.add
        unseen = np.linalg.norm(inflow.errors[:, 1:], axis=1)
        peak = of_rest.peak + of_rest.mean.most + inflow.tail_peak + inflow.errors[:, 0]
        left = Density(
            inflow.region,
            (level + of_rest.mean.value)[:, None],
            of_rest.mean.radius[:, None] + inflow.errors[:, :1],
            with_tail(of_rest.rms + unseen, inflow.tail),
            peak + len(inflow.basis) * unseen,
            inflow.sampled | of_rest.mean.sampled,
        )
        by_constant = abs(kappa) ** 2 * mean.most[rows]
        whole = np.full(len(least), np.inf)
        whole_rms = with_tail(of_all.rms + unseen + inflow.errors[:, 0], inflow.tail)
        np.divide(whole_rms**2, least, out=whole, where=least > NO_MASS)
        takes_all = whole < by_constant + gap.inequalities.dual_norm(left) ** 2
        gap.absorbed += sum_on_cells(inflow.region, np.where(takes_all, whole, by_constant))
        return left.scaled(1.0 * ~takes_all)


def _what_is_left(
    sampling: Sampling, degree: int | None, fields: tuple, kappa: np.ndarray, level: np.ndarray
) -> list[Norms]:
    """The norms of r − W κ − level and of r, for constants kappa[member] and level[member].

    The fields are W, the drop and the inflow.
    """
    weight, drop, inflow = fields
    one = legendre(sampling.region.reference, 0)
    constants = [Piecewise(sampling.region, one, each[:, None]) for each in (kappa, level)]

    def values(qp: QuadraturePoints, W: np.ndarray, *others: np.ndarray) -> list:
        a, b, kappas, levels = others
        weights = W * qp.measure
        r = b - weights * a[..., 0]
        terms = abs(b) + abs(weights * a[..., 1])
        return [(r - weights * kappas - levels, terms), (r, terms)]

    def bound(on: Factors) -> list[Majorant]:
        weights = on.of(weight) * on.measure
        kappas, levels = map(on.of, constants)
        r = on.of(inflow) + weights * drop.majorant(on)
        return [r + weights * kappas + levels, r]

    return sampling.norms(degree, values, *fields, *constants, bound=bound)

"""What a Robin condition and a contact have in common: a film on some sides, of conductance α.

The flow −σ·n that arrives on a side should be α times the drop a. The mixed method tests that in
the form a = −σ·n / α, which makes its flux the best one in the energy norm. Where α *fades* on a
side, that form would shut the whole side, so each of the two terms has another way there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from ...cellwise.exactness import highest
from ...cellwise.fields import Field
from ...cellwise.integrals import Integral
from ...cellwise.points import QuadraturePoints
from ...cellwise.quadrature.factors import Factors
from ...cellwise.quadrature.majorants import Majorant
from ...cellwise.regions import Region, with_rows
from ...cellwise.resolution import report_unresolved
from ...cellwise.sampling import Sampling
from ...equation.spaces import Spaces
from ...reference.fluxes import FluxBasis
from ...reference.polynomials import Polynomials, legendre, pairings
from ...reference.rules import with_probes
from ..datum import Datum, per_area
from ..fit import PotentialFit
from ..mixed import Film, Matrices
from ..properties import Properties
from ..trial import Trial
from .mass import NO_MASS, Mass

_FAINTEST = 1e-8  # This floor for α, as a share of its peak on a side, keeps its mass regular.
_NOISE = 1e-13  # A formula such as v·n leaves this share of α's largest value on a wall.
_HARMLESS = 1e-14  # Below this Biot number, an α of the wrong sign is mere rounding.


class Transfer(NamedTuple):
    """The integrals of α and of an ambient on each side, up to the degree k.

    Attributes:
        datum: α, with the rules for both. Its integrals are the mass matrices with the weight α.
        steady: (side) Whether α stays within its allowed range there.
        films: The rules on those sides alone, where integrals have 1/α too.
        fading: (side) Whether it does not, and yet is not zero. The other sides are walls.
        resistances: (side, moment, moment) The mass matrices with the weight 1/α, if steady.
        extremes: (side, 2) The least and the largest real part of α.
        ambient: Its integrals are its means if the side is steady, and else those of α times it.
    """

    datum: Datum
    steady: np.ndarray
    films: Sampling
    fading: np.ndarray
    resistances: np.ndarray
    extremes: np.ndarray
    ambient: Datum


def approximate_transfer(
    spaces: Spaces,
    sides: Region,
    alpha: Field,
    ambient: Field,
    widest: float,
    unresolved: Callable[[], np.ndarray] | None = None,
) -> Transfer:
    """Integrate α and the ambient. α fades where it varies by more than ``widest``. Collective.

    If it is known where the two are ``unresolved``, as a `Datum` has that, they are not judged.
    """
    tests = legendre(sides.reference, spaces.degree)

    def exchange(qp: QuadraturePoints, alphas: np.ndarray, ambients: np.ndarray) -> tuple:
        faint = _FAINTEST * np.take_along_axis(alphas, abs(alphas).argmax(axis=1)[:, None], axis=1)
        weights = np.where(abs(alphas) < abs(faint), faint, alphas) * qp.measure
        weighted = tests.moments(weights * ambients, qp.rule)
        means = tests.moments(ambients, qp.rule)
        return weighted, means, _mass(qp, tests, weights), _limits(alphas), qp.mean(qp.measure)

    def resist(qp: QuadraturePoints, alphas: np.ndarray) -> np.ndarray:
        return _mass(qp, tests, 1 / (alphas * qp.measure))

    degrees = [2 * tests.degree, alpha.affine_degree, ambient.affine_degree]
    found = spaces.integrate(sides, degrees, exchange, alpha, ambient)
    weighted, means, masses, inside, areas = found.values
    probed = sides.map(with_probes(found.rule), lambda _, alphas: _limits(alphas), alpha)
    lowest, least = np.minimum(inside, probed)[:, :2].T
    topmost, largest = np.maximum(inside, probed)[:, 2:].T

    noise = _NOISE * spaces.comm.allreduce(largest.max(initial=0), op=MPI.MAX)
    is_noise = (largest < noise) & _has_other_sign(spaces.comm, lowest, topmost)
    wall = is_noise | (abs(masses[:, 0, 0]) < NO_MASS)
    fading = ~wall & (largest > widest * least)
    steady = ~wall & ~fading
    extremes = np.column_stack([lowest, topmost])
    extremes[abs(extremes) < noise] = 0

    degrees = [2 * tests.degree, alpha.inverse_degree]
    inverses = spaces.integrate(sides[steady], degrees, resist, alpha, inverted=alpha)
    resistances = with_rows(np.zeros(masses.shape), steady, inverses.values)
    sampling = found.sampling.joined(inverses.sampling, np.flatnonzero(steady))
    sampling = sampling.with_weight(alpha, is_inverted=False)
    errors = with_rows(
        found.errors(alpha, relative=True), steady, inverses.errors(alpha, relative=True)
    )

    moments = np.where(steady[:, None], means, weighted)
    ambient_errors = per_area(found.errors(ambient), areas)
    for each in (moments, masses, ambient_errors):
        each[wall] = 0
    if ambient in found.accuracies:
        # Where α fades, only its product with the ambient counts, which may well be resolved.
        found.accuracies[ambient].changes[~steady] = 0
    if not unresolved:
        unresolved = partial(sampling.without_proof, report_unresolved(found, alpha, ambient))
    return Transfer(
        Datum(alpha, sampling, masses, errors, unresolved),
        steady,
        sampling[steady].with_weight(alpha, is_inverted=True),
        fading,
        resistances,
        extremes,
        Datum(ambient, sampling, moments, ambient_errors, unresolved),
    )


@dataclass(frozen=True, eq=False)
class Exchange(Mass):
    """A mass on sides. The flux's energy norm has the term ∫ (σ·n)² / α on the steady ones.

    Attributes:
        transfer: The integrals of α.
        rt: The mixed method's basis.
    """

    transfer: Transfer
    rt: FluxBasis

    def biot_numbers(self, resistances: np.ndarray) -> np.ndarray:
        """(side) The film's conductance times the resistances[cell, side] behind it."""
        return self.region.among(resistances) * abs(self.transfer.datum.integrals[:, 0, 0])

    def add_film(self, matrices: Matrices, chosen: np.ndarray, resistances: np.ndarray) -> None:
        """Add the chosen sides as a film. Refuse an α whose sign is not that of K. Collective."""
        comm = self.region.mesh.comm
        sides = self.region[chosen]
        matrices.films.append(Film(sides, resistances[chosen], self.transfer.datum.errors[chosen]))
        if comm.allreduce(np.iscomplexobj(self.transfer.datum.integrals), op=MPI.LOR):
            matrices.diffusion_properties |= Properties.COMPLEX

        suspects = (matrices.diffusion_properties.sign * self.transfer.extremes < 0).any(axis=1)
        if suspects.any():
            suspects &= self.biot_numbers(matrices.side_resistances(self.rt)) > _HARMLESS
        if self.region[suspects].count():
            raise ValueError(
                "The Robin coefficient or contact conductance does not have the diffusion's sign "
                f"on {self.region[suspects].describe()}. The condition is p·n = coefficient "
                "(ambient − u), with the outward normal."
            )

    def misfit(self, trial: Trial, dual: Self, test: Trial) -> Integral:
        """∫ m m* / α on the steady sides, for the misfits m = −σ·n − α a."""

        def density(qp: QuadraturePoints, alpha: np.ndarray, *values: np.ndarray) -> tuple:
            drop, outflow, other_drop, other_outflow = values
            weights = alpha * qp.measure
            own = outflow / weights + drop[..., 0]
            other = other_outflow / weights + other_drop[..., 0]
            size = abs(own) * (abs(other_outflow) + abs(weights * other_drop[..., 1]))
            size += abs(other) * (abs(outflow) + abs(weights * drop[..., 1]))
            return weights * own * other.conj(), size

        def bound(on: Factors) -> Majorant:
            a, b = (each.majorant(on) for each in drops)
            p, q = map(on.of, outflows)
            by_flows = p * q * (on.inverse_weight * on.inverse_measure)
            return by_flows + p * b + q * a + a * b * (on.of(alpha) * on.measure)

        alpha = self.weight.datum.field
        drops = self.drop(trial.potential), dual.drop(test.potential)
        outflows = trial.flux.outflow, test.flux.outflow
        fields = drops[0], outflows[0], drops[1], outflows[1]
        degree = highest(*(field.degree for field in fields))
        degrees = [alpha.inverse_degree, degree, degree]
        films = self.transfer.films
        if dual.weight is not self.weight:
            films = films.joined(dual.weight.datum.sampling[self.transfer.steady])
        return films.integrate(degrees, density, alpha, *fields, bound=bound)

    def normal_equations(
        self, fit: PotentialFit, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """On some sides: the matrices of α for the cells' nodes, and the misfit as their load."""
        s, flux = fit.start

        def work(
            qp: QuadraturePoints, alpha: np.ndarray, drop: np.ndarray, outflow: np.ndarray
        ) -> tuple:
            weights = fit.sign * alpha * qp.measure
            misfit = -weights * drop[..., 0] - fit.sign * outflow * (alpha != 0)
            table = s.basis(qp.points)
            matrices = pairings(weights[..., None, None], qp.rule, table[:, None], table[:, None])
            return matrices, (misfit * qp.rule.weights) @ table

        alpha, sampling, *_ = self.weight.datum
        drop = self.drop(s)
        degrees = [alpha.affine_degree, drop.degree, s.basis.degree]
        return sampling[chosen].map(degrees, work, alpha, drop, flux.outflow)


def _mass(qp: QuadraturePoints, tests: Polynomials, weights: np.ndarray) -> np.ndarray:
    """(side, test, test) The means of weights[side, point] times two of the side's polynomials."""
    table = tests(qp.rule.points)[:, None]
    return pairings(weights[..., None, None], qp.rule, table, table)


def _limits(values: np.ndarray) -> np.ndarray:
    """(side, 4) The least real part and magnitude of values[side, point]; then the largest."""
    both = np.stack([values.real, abs(values)], axis=1)
    return np.hstack([both.min(axis=2), both.max(axis=2)])


def _has_other_sign(comm: MPI.Comm, lowest: np.ndarray, topmost: np.ndarray) -> np.ndarray:
    """(side) Whether α has there, somewhere, the other sign than where its magnitude peaks."""
    bottom = comm.allreduce(lowest.min(initial=0), op=MPI.MIN)
    top = comm.allreduce(topmost.max(initial=0), op=MPI.MAX)
    return lowest < 0 if top > -bottom else topmost > 0

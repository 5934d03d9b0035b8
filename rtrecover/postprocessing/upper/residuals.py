"""The terms of the upper bound on each cell, under the names that docs/method.md gives them."""

from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...cellwise.fields import Combination, Field
from ...cellwise.integration import Exactness, exactness
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.equation import Equation
from ...equation.law import implied_gradient
from ...reference.rules import gauss, with_probes
from ...solver.discretisation import Solution
from ..energy import integrate_square, squared_norms
from .inequalities import Oscillation, Resistances
from .lifting_energy import lifting_energy
from .oscillation import split_level, with_oscillation
from .potential import Potential
from .sides import side_terms


class Residuals(NamedTuple):
    """The upper bound.

    Attributes:
        squares: (cell) η_T².
        attained: (cell) Roughly the part of that which a solution of higher degree would not
            remove, even where the lower bound does not see it.
    """

    squares: np.ndarray
    attained: np.ndarray


def squared_indicators(solution: Solution, repair: Solution | None, s: Potential) -> Residuals:
    """Add up the terms, for a solution and the repair that balances its cells. Collective."""
    equation, count = solution.equation, len(solution.flux)
    balanced, (repaired, repaired_on_robin) = solution, np.zeros((2, count))
    if repair:
        flux, scalar = solution.flux + repair.flux, solution.scalar + repair.scalar
        balanced = solution._replace(flux=flux, scalar=scalar)
        repaired, repaired_on_robin = squared_norms(repair)

    # `misfit` holds the squares without w, and `carried` multiplies ‖∇w‖_K on the cell.
    in_law, resistances = _law_terms(solution, s)
    on_sides, by_sides, attained = side_terms(solution, balanced, s, resistances)
    by_wells = _well_terms(equation, resistances)
    misfit, carried = in_law + on_sides, np.sqrt(repaired) + by_sides + by_wells

    # The parts of s beyond its polynomials enter by the triangle inequality.
    in_layer = s.layer.energy(solution) if s.layer else 0.0
    beyond = np.sqrt(lifting_energy(solution, s)) + np.sqrt(in_layer)

    # On each cell, either the diffusion or the reaction absorbs the oscillation of r.
    oscillation, level, absorbed = _balance_terms(balanced, s, resistances)
    by_source = resistances.poincare(oscillation)
    by_diffusion = (np.sqrt(misfit + level) + beyond) ** 2 + (carried + by_source) ** 2
    by_reaction = (np.sqrt(misfit + absorbed) + beyond) ** 2 + carried**2

    # On round cells, these terms overstate the error only at singularities, which no degree cures.
    force = equation.law.body_force
    on_round_cells = in_law if force is None or force.degree == 0 else 0 * in_law
    on_round_cells = on_round_cells + (0 if equation.reaction else by_source**2 / 4)
    attained = attained + resistances.roundness() ** 2 * on_round_cells
    attained += repaired + repaired_on_robin + by_wells**2 + in_layer
    return Residuals(np.minimum(by_diffusion, by_reaction) + repaired_on_robin, attained)


def _well_terms(equation: Equation, resistances: Resistances) -> np.ndarray:
    """(cell) The factor of ‖∇w‖_K for what the wells' moments miss."""
    terms = np.zeros(len(equation.cells))
    for well, spread in zip(equation.wells, equation.well_sources, strict=True):
        terms[spread.cells] += abs(well.rate.value()) * resistances.well(spread)
    return terms


def _for_squares(equation: Equation, *degrees: int | None, weight: int | None = 0) -> Exactness:
    """For the square of a sum of terms with these degrees, times a weight of that degree."""
    highest = None if None in degrees else max(each or 0 for each in degrees)
    return exactness(equation.cells, equation.exactness, highest, highest, weight)


def _law_terms(solution: Solution, s: Potential) -> tuple[np.ndarray, Resistances]:
    """∫ K⁻¹ρ·ρ for ρ = p_h − K (∇s − g); and K⁻¹ for the inequalities."""
    equation = solution.equation
    (diffusion, _, force), flux = equation.law, solution.fields()[0]

    def work(
        qp: QuadraturePoints, diffusions: np.ndarray, forces: np.ndarray, fluxes: np.ndarray
    ) -> tuple:
        local = s.local[qp.cells]
        gradient = qp.gradient(s.basis.gradient.combine(local - local[:, :1], qp.points))
        misfit = implied_gradient(fluxes, None, diffusions, None, forces) - gradient
        energy = abs(qp.integral(tensors.energy(diffusions, misfit)))
        return energy, *Resistances.summarise(qp, diffusions)

    degrees = s.basis.degree - 1, force.degree if force else 0
    degree = _for_squares(equation, *degrees, weight=diffusion.inverse_degree)
    integrals = integrate_square(
        solution, equation.cells, degree, work, diffusion, force, flux, inverted=diffusion
    )
    misfit, mean, peak = integrals.values
    misfit *= 1 + integrals.errors(diffusion, relative=True)
    return misfit, Resistances(equation.reference, mean, peak)


def _balance_terms(balanced: Solution, s: Potential, resistances: Resistances) -> tuple:
    """Of r = f + div p_h − c s: what oscillates, and ½ ‖·‖²_(1/c) of its level and of all of it."""
    equation, scalar = balanced.equation, balanced.fields()[1]
    source, reaction = equation.source, equation.reaction
    known = balanced.flux[:, : len(equation.rt)] @ equation.rt.functions.divergence.T
    for well, spread in zip(equation.wells, equation.well_sources, strict=True):
        known[spread.cells] += well.rate.value() * spread.moments

    def work(qp: QuadraturePoints, sources: np.ndarray, *others: np.ndarray) -> tuple:
        polynomial = equation.scalars.combine(known[qp.cells], qp.points)
        residual = sources * qp.volume + polynomial
        if not others:
            return Oscillation.of(qp, residual)
        weights, (scalars, potentials) = others[0] * qp.volume, others[1:]
        residual = residual - weights * potentials
        oscillation, level = split_level(qp, residual, weights, weights * (scalars - potentials))
        level = abs(level**2 * qp.mean(weights)) / 2
        return *oscillation, level, qp.mean(abs(residual) ** 2), abs(weights).min(axis=1)

    degrees = [source.degree, equation.degree - 1]
    if not reaction:
        degree = _for_squares(equation, *degrees)
        [oscillation] = with_oscillation(
            balanced, equation.cells, degree, work, (source,), resistances
        )
        return oscillation, 0.0, np.inf
    degree = _for_squares(
        equation, *degrees, None if reaction.degree is None else reaction.degree + s.basis.degree
    )
    fields = source, reaction, scalar, Combination(s.basis, s.local)
    oscillation, level, square, least = with_oscillation(
        balanced, equation.cells, degree, work, fields, resistances
    )
    # With the least c in place of c, no inverse needs to be integrated.
    least = np.minimum(least, _least_at_corners(equation.cells, reaction))
    absorbed = np.divide(square / 2, least, out=np.full(len(least), np.inf), where=least > 1e-150)
    return oscillation, level, absorbed


def _least_at_corners(cells: Region, reaction: Field) -> np.ndarray:
    """(cell) The least c times the volume's density; zero if c may reach zero at a corner."""

    def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        weights = abs(values * qp.volume)
        return np.maximum(weights.min(axis=1) - 1e-6 * np.ptp(weights, axis=1), 0)

    return cells.map(with_probes(gauss(cells.reference, 0)), work, reaction)

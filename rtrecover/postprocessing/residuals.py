"""The terms of the upper bound, on each cell. docs/method.md derives them.

Oscillations are measured on a regular simplex, in the metric of the diffusion. So their constants
hold for stretched and curved cells, and for tensors.
"""

import numpy as np

from ..cellwise.fields import Combination
from ..cellwise.integration import exactness, integrate
from ..cellwise.regions import Sites
from ..cellwise.rules import gauss
from ..core import tensors
from ..equation.boundary import Part
from ..equation.conditions import normal_density
from ..equation.equation import Equation
from ..equation.law import implied_gradient, resistance
from ..equation.wells import Spread
from ..solver.discretisation import Solution
from .potential import Potential

# On a regular simplex with unit edges: Lamé's exact value, and Payne and Weinberger's bound.
_POINCARE = {2: 3 / (4 * np.pi), 3: 1 / np.pi}


def squared_indicators(solution: Solution, repair: Solution | None, s: Potential) -> np.ndarray:
    """(cell) η_T², for a solution and the repair that balances its cells. Collective."""
    equation, dim = solution.equation, solution.equation.cells.dim
    balanced = solution
    if repair:
        balanced = solution._replace(
            flux=solution.flux + repair.flux, scalar=solution.scalar + repair.scalar
        )
    misfit, stiffness, repaired = _law_terms(solution, repair, s)
    poincare = _POINCARE[dim]
    trace = np.sqrt(poincare**2 + 2 * poincare / dim)

    carried, exchanged = np.sqrt(repaired), np.zeros(len(misfit))
    for part in equation.boundary.of_kind("neumann", "robin"):
        oscillation, direct, by_repair = _side_terms(solution, balanced, s, part)
        np.add.at(carried, part.region.cells, trace * stiffness[part.region.cells] * oscillation)
        np.add.at(misfit, part.region.cells, direct)
        np.add.at(exchanged, part.region.cells, by_repair)
    for well, spread in zip(equation.wells, equation.spreads, strict=True):
        oscillation = abs(well.rate.value()) * _well_oscillation(spread, dim)
        carried[spread.cells] += stiffness[spread.cells] * oscillation

    oscillation, level, absorbed = _balance_terms(balanced, s)
    lifted = np.sqrt(_lifting_energy(solution, s))
    by_diffusion = (np.sqrt(misfit + level) + lifted) ** 2
    by_diffusion += (carried + poincare * stiffness * oscillation) ** 2
    by_reaction = (np.sqrt(misfit + absorbed) + lifted) ** 2 + carried**2
    return np.minimum(by_diffusion, by_reaction) + exchanged


def _well_oscillation(spread: Spread, dim: int) -> np.ndarray:
    """(cell) What a well's moments miss, with its constant: the smaller of two bounds.

    Poincaré's inequality on the whole cell is too large by its size over the well's. So for a small
    well it serves on a shrunken cell only, whose mean is tied to the cell's by a radial flux.
    """
    (_, moments, sizes, spans), poincare = spread, _POINCARE[dim]
    missed = sizes**2 - (moments**2).sum(axis=1)
    on_the_cell = poincare * np.sqrt(np.where(missed > 1e-12 * sizes**2, missed, 0))
    radial = spans ** (2 - dim) / (dim + 2) + (-np.log(spans) if dim == 2 else 1 / spans - 1)
    shrunken = poincare * (spans * sizes + np.linalg.norm(moments[:, 1:], axis=1))
    return np.minimum(on_the_cell, shrunken + moments[:, 0] * np.sqrt(radial / dim))


def _law_terms(solution: Solution, repair: Solution | None, s: Potential) -> tuple:
    """‖p_h − K (∇s − g)‖²; the root of the largest resistance; and the repair's energy."""
    equation, dim = solution.equation, solution.equation.cells.dim
    (diffusion, _, force), flux = equation.law, solution.fields()[0]
    # The edges from one corner of a regular simplex have these inner products.
    from_regular = np.linalg.inv(np.linalg.cholesky((np.eye(dim) + 1) / 2).T)
    to_regular = np.einsum("ai,bj->abij", from_regular, from_regular)

    def work(sites: Sites, *values: np.ndarray) -> tuple:
        diffusions, forces, fluxes, repairs = values
        local = s.local[sites.cells]
        gradient = sites.gradient(s.basis.gradient.combine(local - local[:, :1], sites.points))
        misfit = implied_gradient(fluxes, None, diffusions, None, forces) - gradient
        regular = np.tensordot(resistance(sites, diffusions), to_regular)
        largest = tensors.largest_eigenvalue(regular * np.sign(regular[..., :1, :1])).max(axis=1)
        repaired = np.zeros(len(local))
        if repairs is not None:
            repaired = abs(sites.integral(tensors.energy(tensors.inverse(diffusions), repairs)))
        return abs(sites.integral(tensors.energy(diffusions, misfit))), np.sqrt(largest), repaired

    degree = _for_squares(equation, s.basis.degree - 1, force.degree if force else 0)
    degree = exactness(equation.cells, equation.exactness, degree, diffusion.inverse_degree)
    fields = diffusion, force, flux, repair.fields()[0] if repair else None
    return integrate(equation.cells, degree, work, *fields)


def _for_squares(equation: Equation, *degrees: int | None) -> int:
    """The degree of the rule for the square of a sum of terms with these degrees."""
    return max(exactness(equation.cells, equation.exactness, each, each) for each in degrees)


def _balance_terms(balanced: Solution, s: Potential) -> tuple:
    """Of r = f + div p_h − c s: what oscillates, and ½ ‖·‖²_(1/c) of its level and of all of it."""
    equation, scalar = balanced.equation, balanced.fields()[1]
    known = balanced.flux[:, : len(equation.rt)] @ equation.rt.functions.divergence.T
    for well, spread in zip(equation.wells, equation.spreads, strict=True):
        known[spread.cells] += well.rate.value() * spread.moments

    def work(sites: Sites, source: np.ndarray, reaction: np.ndarray, *scalars: np.ndarray) -> tuple:
        polynomial = equation.scalars.combine(known[sites.cells], sites.points)
        residual = source * sites.volume + polynomial
        if reaction is None:
            return _spread(sites, residual), np.zeros(len(source)), np.full(len(source), np.inf)
        weights = reaction * sites.volume
        residual = residual - weights * scalars[1]
        oscillation, level = _split(sites, residual, weights, weights * (scalars[0] - scalars[1]))
        return oscillation, level, _weighted(sites, residual, weights, np.inf) / 2

    source, reaction = equation.source, equation.reaction
    degrees = [source.degree, equation.degree - 1]
    if reaction:
        degrees.append(None if reaction.inverse_degree is None else s.basis.degree)
    degree = _for_squares(equation, *degrees)
    scalars = (scalar, Combination(s.basis, s.local)) if reaction else ()
    return integrate(equation.cells, degree, work, source, reaction, *scalars, sources=1)


def _side_terms(solution: Solution, balanced: Solution, s: Potential, part: Part) -> tuple:
    """Of t = given flow − p_h·n: what oscillates; ‖t‖²_(1/α); and the same for the repair."""

    def flows(sites: Sites, *fluxes: np.ndarray) -> tuple:
        return tuple(tensors.dot(flux, sites.area_normal) for flux in fluxes)

    def neumann(sites: Sites, given: np.ndarray, flux: np.ndarray) -> tuple:
        oscillation = _spread(sites, normal_density(sites, given) - flows(sites, flux)[0])
        return oscillation, 0 * oscillation, 0 * oscillation

    def robin(sites: Sites, alpha: np.ndarray, ambient: np.ndarray, *values: np.ndarray) -> tuple:
        weights, (raw, repaired) = alpha * sites.measure, flows(sites, *values[1:])
        given = weights * (ambient - values[0]) * ~s.tight[sites.cells, sites.side, None]
        # Where α vanishes somewhere the norm has no term, and the side counts as a Neumann one.
        oscillation, level = _split(sites, given - repaired, weights, given - repaired)
        whole = weights.all(axis=1)
        direct, by_repair = (_weighted(sites, t, weights, 0) for t in (given - raw, repaired - raw))
        return oscillation * ~whole, np.where(whole, direct, level), by_repair

    fluxes, degree = (solution.fields()[0], balanced.fields()[0]), solution.equation.exactness
    if part.coefficient is None:
        return integrate(part.region, degree, neumann, part.value, fluxes[1], sources=1)
    fields = part.coefficient, part.value, Combination(s.basis, s.local), *fluxes
    return integrate(part.region, degree, robin, *fields, sources=2)


def _lifting_energy(solution: Solution, s: Potential) -> np.ndarray:
    """(cell) What the Dirichlet data's higher terms z add: ‖∇z‖²_K + ½ ‖z‖²_c + ‖z‖²_α."""
    equation, (*_, hierarchy, cells, higher, remainder) = solution.equation, s.lifting
    energies, dim = np.zeros(len(equation.cells)), equation.cells.dim
    if hierarchy is None:
        return energies
    rule = gauss(dim, 2 * hierarchy.degree)
    slopes = hierarchy.gradients(rule.points).reshape(-1, higher.shape[1])
    table = hierarchy(rule.points)

    def inside(sites: Sites, diffusion: np.ndarray, reaction: np.ndarray | None) -> np.ndarray:
        terms = higher[sites.rows]
        gradient = sites.gradient((terms @ slopes.T).reshape(len(terms), *rule.points.shape))
        density = abs(tensors.energy(diffusion, gradient))
        if reaction is not None:
            density += abs(reaction * (terms @ table.T) ** 2) / 2
        return sites.integral(density)

    def on_side(sites: Sites, alpha: np.ndarray) -> np.ndarray:
        z = higher[cells.searchsorted(sites.cells)] @ hierarchy(sites.points).T
        return sites.integral(abs(alpha * z**2))

    energies[cells] = equation.cells[cells].map(
        rule, inside, equation.law.diffusion, equation.reaction
    )
    for part in equation.boundary.of_kind("robin") if dim == 3 else ():
        region = part.region[np.isin(part.region.cells, cells) & ~part.region.among(s.tight)]
        on_sides = region.map(gauss(2, 2 * hierarchy.degree), on_side, part.coefficient)
        np.add.at(energies, region.cells, on_sides)
    # The remainder is taken to fall on at the rate at which the terms have.
    return energies / (1 - remainder) ** 2 if s.lifting.resolved else energies


def _spread(sites: Sites, values: np.ndarray) -> np.ndarray:
    """The root mean square about the mean."""
    return np.sqrt(sites.mean(abs(values - sites.mean(values)[:, None]) ** 2))


def _weighted(
    sites: Sites, values: np.ndarray, weights: np.ndarray, otherwise: float
) -> np.ndarray:
    """The mean of |values|² / |weights|, if no weight vanishes."""
    whole = weights.all(axis=1)
    means = sites.mean(abs(values) ** 2 / np.where(whole[:, None], abs(weights), 1))
    return np.where(whole, means, otherwise)


def _split(sites: Sites, values: np.ndarray, weights: np.ndarray, carrier: np.ndarray) -> tuple:
    """Take the multiple κ of the weights that has the carrier's mean out of the values.

    Returns:
        The spread of what is left, and ½ κ² times the weights' mean.
    """
    total = sites.mean(weights)
    level = sites.mean(carrier) / np.where(total == 0, np.inf, total)
    return _spread(sites, values - level[:, None] * weights), abs(level**2 * total) / 2

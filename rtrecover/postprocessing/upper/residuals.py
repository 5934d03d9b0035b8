"""The upper bound on each cell, after Prager and Synge.

With a potential s, the error w = u − s, and the residuals

    ρ = p_h − K (∇s − g),   r = f + div p_h − c s,   j = g_N − p_h·n,   t = α (ambient − s) − p_h·n,

Green's formula gives

    ‖p − p_h‖² = ‖ρ‖²_(1/K) + ‖t‖²_(1/α) + 2 (r, w) + 2 ⟨j, w⟩ − ‖∇w‖²_K − 2 ‖w‖²_c − ‖w‖²_α.

The negative terms absorb those with r and j. A part of mean zero has a *dual norm* m: it gives at
most m ‖∇w‖_K, and 2 m ‖∇w‖_K − ‖∇w‖²_K ≤ m². For a part c v of r, 2 (c v, w) − 2 ‖w‖²_c ≤ ½ ‖v‖²_c.
"""

from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...cellwise.fields import Field
from ...cellwise.integration import Exactness, exactness
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.equation import Equation
from ...equation.law import implied_gradient
from ...reference.rules import gauss, with_probes
from ...solver.discretisation import Solution
from ..energy import integrate_square, squared_norms
from .inequalities import Inequalities, summarise_resistance
from .lifting_energy import lifting_energy
from .oscillation import Oscillation, integrate_oscillation, split_off_multiple
from .potential import Potential
from .sides import side_terms


class Residuals(NamedTuple):
    """The norms of the residuals, as arrays (cell).

    Attributes:
        rho_squared: ‖ρ‖²_(1/K).
        t_squared: ‖t‖²_(1/α), on the contacts, and the Robin sides that have a term in the norm.
        fading_squared: ‖v‖²_α, for the part α v of t on the other Robin sides.
        dual: The dual norms of j, of the rest of t, and of what the wells' moments miss.
        r_dual: The dual norm of r₀, where r = c κ + r₀.
        r_multiple: ‖κ‖²_c.
        r_whole: A bound of ‖r‖²_(1/c).
        rest_of_s: The norm of the higher terms, the remainder and the layer of s.
        efficient: The squares among these that no higher degree would remove, apart from ρ and r.
        inequalities: Those by which the dual norms were found.
    """

    rho_squared: np.ndarray
    t_squared: np.ndarray
    fading_squared: np.ndarray
    dual: np.ndarray
    r_dual: np.ndarray
    r_multiple: np.ndarray | float
    r_whole: np.ndarray | float
    rest_of_s: np.ndarray
    efficient: np.ndarray
    inequalities: Inequalities


def residual_terms(solution: Solution, balanced: Solution, s: Potential) -> Residuals:
    """ρ and t for a solution, and the other residuals for it with balanced cells. Collective."""
    rho_squared, inequalities = _rho_term(solution, s)
    t_squared, fading_squared, j_dual, t_efficient = side_terms(solution, balanced, s, inequalities)
    wells_dual = _well_term(solution.equation, inequalities)
    r_dual, r_multiple, r_whole = _r_terms(balanced, s, inequalities)
    layer_energy = s.layer.energy(solution, s.stiff) if s.layer else 0.0
    return Residuals(
        rho_squared,
        t_squared,
        fading_squared,
        j_dual + wells_dual,
        r_dual,
        r_multiple,
        r_whole,
        rest_of_s=np.sqrt(lifting_energy(solution, s)) + np.sqrt(layer_energy),
        efficient=t_efficient + wells_dual**2 + layer_energy,
        inequalities=inequalities,
    )


def squared_indicators(
    solution: Solution, repair: Solution | None, s: Potential
) -> tuple[np.ndarray, np.ndarray]:
    """Add up the terms, for a solution and the repair that balances its cells. Collective.

    Returns:
        Arrays (cell): η_T², and roughly its *efficient* part. The error has that part too, even
        where the lower bound does not see it, so a solution of higher degree would not remove it.
    """
    equation = solution.equation
    terms = residual_terms(solution, solution.plus(repair) if repair else solution, s)
    repair_inside, repair_on_robin = squared_norms(repair) if repair else (0.0, 0.0)

    # The reaction absorbs a multiple of c and the diffusion the rest of r, or the reaction all.
    # What s has beyond its polynomials enters by the triangle inequality.
    squares = terms.rho_squared + terms.t_squared + terms.fading_squared / 2
    m, rest = np.sqrt(repair_inside) + terms.dual, terms.rest_of_s
    by_diffusion = (np.sqrt(squares + terms.r_multiple / 2) + rest) ** 2 + (m + terms.r_dual) ** 2
    by_reaction = (np.sqrt(squares + terms.r_whole / 2) + rest) ** 2 + m**2

    efficient = terms.efficient + repair_inside + repair_on_robin
    # On round cells, ρ and r overstate the error only at singularities, which no degree cures.
    force, weight = equation.law.body_force, terms.inequalities.roundness() ** 2
    if force is None or force.degree == 0:
        efficient += weight * terms.rho_squared
    if not equation.reaction:
        efficient += weight * terms.r_dual**2 / 4
    return np.minimum(by_diffusion, by_reaction) + repair_on_robin, efficient


def _well_term(equation: Equation, inequalities: Inequalities) -> np.ndarray:
    """(cell) The dual norm of the wells' part of r: what their moments miss. Collective."""
    dual = np.zeros(len(equation.cells))
    for well, spread in zip(equation.wells, equation.unit_sources(), strict=True):
        dual[spread.cells] += abs(well.rate.value()) * inequalities.well(spread)
    return dual


def _for_square(
    equation: Equation, s: Potential, *degrees: int | None, weight: int | None = 0
) -> Exactness:
    """For the square of a sum of terms with these degrees, times a weight of that degree."""
    highest = None if None in degrees else max(each or 0 for each in degrees)
    # What is no polynomial keeps as many degrees of the rule as in the solve.
    most = equation.exactness + 2 * max(0, s.basis.gradient.degree - equation.degree)
    return exactness(equation.cells, most, highest, highest, weight)


def _rho_term(solution: Solution, s: Potential) -> tuple[np.ndarray, Inequalities]:
    """(cell) ‖ρ‖²_(1/K); and the inequalities, from the same samples of K."""
    equation = solution.equation
    (diffusion, _, force), flux = equation.law, solution.fields()[0]

    def work(
        qp: QuadraturePoints, diffusions: np.ndarray, forces: np.ndarray, fluxes: np.ndarray
    ) -> tuple:
        misfit = implied_gradient(fluxes, None, diffusions, None, forces) - s.gradient(qp)  # K⁻¹ρ
        squares = abs(qp.integral(tensors.energy(diffusions, misfit)))
        return squares, *summarise_resistance(qp, diffusions)

    degrees = s.basis.gradient.degree, flux.degree, force.degree if force else 0
    degree = _for_square(equation, s, *degrees, weight=diffusion.inverse_degree)
    integrals = integrate_square(
        solution, equation.cells, degree, work, diffusion, force, flux, inverted=diffusion
    )
    squares, mean, peak = integrals.values
    squares *= 1 + integrals.errors(diffusion, relative=True)
    return squares, Inequalities(equation.reference, mean, peak)


def _r_terms(balanced: Solution, s: Potential, inequalities: Inequalities) -> tuple:
    """Split r = c κ + r₀, with a constant κ on each cell and an r₀ of mean zero.

    Returns:
        Arrays (cell): the dual norm of r₀, ‖κ‖²_c, and a bound of ‖r‖²_(1/c).
    """
    equation, cells = balanced.equation, balanced.equation.cells
    source, reaction = equation.source, equation.reaction
    divergence = balanced.flux[:, : len(equation.rt)] @ equation.rt.functions.divergence.T
    for well, spread in zip(equation.wells, equation.unit_sources(), strict=True):
        divergence[spread.cells] += well.rate.value() * spread.moments

    # Here r and c include the density of the volume.
    def without_reaction(qp: QuadraturePoints, f: np.ndarray) -> np.ndarray:
        return f * qp.volume + equation.scalars.combine(divergence[qp.cells], qp.points)

    def plain(qp: QuadraturePoints, f: np.ndarray) -> Oscillation:
        return Oscillation.of(qp, without_reaction(qp, f))

    def split(qp: QuadraturePoints, f: np.ndarray, c: np.ndarray, *values: np.ndarray) -> tuple:
        c, (u_h, potential) = c * qp.volume, values
        r = without_reaction(qp, f) - c * potential
        # The cell balances, so r has the mean of c (u_h − s), which is free of cancellation.
        r_0, kappa = split_off_multiple(qp, r, c, qp.mean(c * (u_h - potential)))
        return *r_0, abs(kappa**2 * qp.mean(c)), qp.mean(abs(r) ** 2), abs(c).min(axis=1)

    degrees, peaked = [source.degree, equation.degree - 1], inequalities.is_peaked
    if not reaction:
        degree = _for_square(equation, s, *degrees)
        [r_0] = integrate_oscillation(balanced, cells, degree, plain, (source,), peaked)
        return inequalities.poincare(r_0), 0.0, np.inf
    degrees.append(None if reaction.degree is None else reaction.degree + s.basis.degree)
    fields = source, reaction, balanced.fields()[1], s.polynomial
    r_0, multiple, square, least = integrate_oscillation(
        balanced, cells, _for_square(equation, s, *degrees), split, fields, peaked
    )
    # With the least c in place of c, no inverse needs to be integrated.
    least = np.minimum(least, _least_at_corners(cells, reaction))
    whole = np.divide(square, least, out=np.full(len(least), np.inf), where=least > 1e-150)
    return inequalities.poincare(r_0), multiple, whole


def _least_at_corners(cells: Region, reaction: Field) -> np.ndarray:
    """(cell) The least c times the volume's density; zero if c may reach zero at a corner."""

    def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        weights = abs(values * qp.volume)
        return np.maximum(weights.min(axis=1) - 1e-6 * np.ptp(weights, axis=1), 0)

    return cells.map(with_probes(gauss(cells.reference, 0)), work, reaction)

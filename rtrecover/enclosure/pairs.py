"""A potential s and a balanced flux σ for one problem, and how far they are from solving it.

The residual of s is a functional on the test functions v. By Green's formula it is the product of
v's gradient and values with a *misfit*, whose parts are ρ = σ − K (∇s − g), a flux that carries the
data's oscillation away, and what the reaction and the Robin sides leave. The upper bound of the
flux's error has a norm for each of these on each cell.
"""

from typing import NamedTuple

import numpy as np

from ..cellwise.points import QuadraturePoints
from ..equation.wells import WellSource, for_unit_rates, well_sources
from ..postprocessing.conservative import neumann_bubbles
from ..postprocessing.energy import flux_norm, root_of_sum
from ..postprocessing.projection import Projection, extended_flux
from ..postprocessing.uncertainty import balance_margin
from ..postprocessing.upper.inequalities import Inequalities
from ..postprocessing.upper.potential import Potential, find_potential
from ..postprocessing.upper.residuals import residual_terms
from ..postprocessing.upper.total import Violation, find_repair, find_violation
from ..reference.rules import gauss
from ..solver.discretisation import Solution

_STEPS = 5  # of the projection, as for the conservative flux
_NEGLIGIBLE = 1e-2  # A better potential is not worth this share of the expected squared misfit.


class Misfit(NamedTuple):
    """Arrays (cell) with the norms of the misfit's parts.

    Attributes:
        rho: ‖ρ‖.
        oscillation: The dual norm of the residuals of mean zero. It adds to ρ.
        absorbed: The norm of what the reaction and α absorb. It is orthogonal to those two.
        rest: The energy norm of what s has beyond its polynomials. It may add to any of them.
    """

    rho: np.ndarray
    oscillation: np.ndarray
    absorbed: np.ndarray
    rest: np.ndarray

    @property
    def of_polynomials(self) -> np.ndarray:
        """(cell) A bound of the norm of all parts but the rest."""
        return np.hypot(self.rho + self.oscillation, self.absorbed)

    @property
    def whole(self) -> np.ndarray:
        """(cell) A bound of the norm of all parts."""
        return self.of_polynomials + self.rest


class Pair(NamedTuple):
    """σ and s.

    Attributes:
        solution: It has σ as its flux.
        potential: s. Where nothing fixes u, it has mean zero.
        misfit: On each cell.
        norm: A bound of the misfit's norm over all cells.
        unbalanced: The energy norm of a flux that would restore the balance of the cells, which
            rounding and quadrature leave in doubt. It belongs to no single cell.
        inequalities: Those of Poincaré and of the trace.
        wells: For each well, its moments up to the potential's degree by two rules.
        violation: The first assumption of the proof that fails, if any does.
    """

    solution: Solution
    potential: Potential
    misfit: Misfit
    norm: float
    unbalanced: float
    inequalities: Inequalities
    wells: list[tuple[WellSource, WellSource]]
    violation: Violation | None

    def error_of_polynomials(self) -> float:
        """A bound of the energy norm of u less the polynomial part of s. Collective.

        It lacks the α-norm of the rest of s on the Robin sides where s follows the ambient.
        """
        rest = root_of_sum(self.solution.equation.mesh.comm, self.misfit.rest**2)
        return self.norm + self.unbalanced + rest


def find_pair(raw: Solution) -> Pair:
    """Improve a solution's flux, and find a potential for it. Collective."""
    equation, comm = raw.equation, raw.equation.mesh.comm
    solution, gain = _improved(raw)
    repair, imbalance = find_repair(solution)
    if repair:
        solution = solution.plus(repair)

    # The raw flux has the relative error h^k, and the misfit should be smaller by another h.
    energy = flux_norm(solution) ** 2
    expected = gain * min(1, gain / (energy or 1)) ** (1 / equation.degree)
    s = find_potential(solution, equation.degree + 1, _NEGLIGIBLE * expected + 1e-28 * energy)
    centre_floating(solution, s)

    misfit, inequalities = _misfit(solution, s)
    norm = root_of_sum(comm, misfit.whole**2)
    # No facet need carry more than the imbalances of all cells together.
    unbalanced = imbalance * np.sqrt(energy * equation.cells.count())
    unbalanced += root_of_sum(comm, balance_margin(solution, norm))
    violation = find_violation(solution, s.lifting.jumps, imbalance)
    return Pair(solution, s, misfit, norm, unbalanced, inequalities, _wells(solution), violation)


def _improved(raw: Solution) -> tuple[Solution, float]:
    """The conservative flux with all the Neumann data's moments, and what its projection gains."""
    conditions, flux, d = raw.loads.conditions, extended_flux(raw), neumann_bubbles(raw)
    if d is not None:
        flux += d
    gain = Projection(raw, conditions.neumann | conditions.fading).improve(flux, _STEPS)
    return raw._replace(flux=flux), gain


def _wells(solution: Solution) -> list[tuple[WellSource, WellSource]]:
    """The second rule is finer, and their difference shows the error at the soft rim."""
    equation = solution.equation

    def by_rule(finer: int) -> list[WellSource]:
        sources = well_sources(equation.cells, equation.wells, equation.degree + 1, finer)
        return for_unit_rates(sources, equation.cells, equation.law.diffusion)

    return list(zip(by_rule(0), by_rule(2), strict=True))


def centre_floating(solution: Solution, s: Potential) -> None:
    """Shift s to mean zero where nothing fixes u. An even imbalance then does no work on it."""
    floating = solution.solver.system.floating
    if floating.count:
        cells, rule = solution.equation.cells, gauss(s.basis.reference, solution.equation.exactness)
        means = cells.map(rule, _mean, s.polynomial)
        s.local[:] -= floating.means(means)[:, None]


def _mean(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
    return qp.integral(values) / qp.mean(qp.volume)


def _misfit(solution: Solution, s: Potential) -> tuple[Misfit, Inequalities]:
    """On each cell, the better of the two ways to split r = f + div σ − c s."""
    terms = residual_terms(solution, solution, s)
    on_sides = terms.t_squared + terms.fading_squared
    rho, rest = np.sqrt(terms.rho_squared), terms.rest_of_s
    if solution.equation.reaction:
        rest = np.sqrt(2) * rest  # the bound of the flux counts only half of ‖·‖²_c
    shared = Misfit(rho, terms.dual + terms.r_dual, np.sqrt(on_sides + terms.r_multiple), rest)
    absorbed = Misfit(rho, terms.dual, np.sqrt(on_sides + terms.r_whole), rest)
    return Misfit(*np.where(shared.whole <= absorbed.whole, shared, absorbed)), terms.inequalities

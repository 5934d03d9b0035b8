"""Put the upper bound together, and check the assumptions of its proof."""

from typing import NamedTuple

import numpy as np

from ...bridge.validity.verdict import verdict_on
from ...equation.properties import Properties
from ...solver.discretisation import Solution
from ..energy import flux_norm, root_of_sum, sum_of_norms
from ..uncertainty import balance_margin
from .potential import find_potential
from .residuals import squared_indicators

# Relative to the flow, an imbalance up to the first is rounding, and from the second a failure.
_BALANCED, _UNBALANCED = 3e-12, 1e-8
_MOST_REPAIRS = 8  # One is enough, unless the user has chosen a loose solver.


class Violation(NamedTuple):
    """An assumption of the proof that fails, so that there is no finite bound.

    Attributes:
        cells: (cell) Those at fault, which refinement may cure.
        cause: With the cure. It is None if integrating the data has given a warning already.
    """

    cells: np.ndarray
    cause: str | None


class UpperBound(NamedTuple):
    """The upper bound. It holds only if there is no violation.

    Attributes:
        squares: (cell) η_T².
        total: (Σ η_T²)^½ over all ranks.
        efficient: The same for the part of η_T² that is efficient; see `squared_indicators`.
        violation: The first that was found.
    """

    squares: np.ndarray
    total: float
    efficient: float
    violation: Violation | None


def why_unproved(solution: Solution) -> str | None:
    """The reason, with the cure, if the problem is not of the kind that the proof covers."""
    equation, matrices = solution.equation, solution.solver.system.matrices
    for field in (*equation.law, equation.reaction, equation.source):
        if field and field.own_rule:
            return (
                f"{field.name} is known at quadrature points only, so no error bound is proved. "
                'Interpolate it into a ("DG", k) space.'
            )
    if reason := why_no_energy_norm(solution) or (not matrices.sign and "a negative reaction"):
        return (
            f"No error bound is proved for a problem with {reason}, which minimises no energy. "
            "Use rtrecover.estimate(flux), and let adapt's solve return the flux."
        )
    return None


def why_no_energy_norm(solution: Solution) -> str | None:
    """What the problem has, if anything, that no argument in the flux's energy norm covers."""
    matrices = solution.solver.system.matrices
    properties = matrices.diffusion_properties | matrices.reaction_properties
    reasons = {
        "a drift": matrices.drift is not None,
        "complex coefficients": properties & Properties.COMPLEX,
        "a diffusion that is not symmetric": properties & Properties.NONSYMMETRIC,
        "a diffusion that is not definite": not matrices.diffusion_properties.sign,
    }
    return next((reason for reason, found in reasons.items() if found), None)


def upper_bound(solution: Solution, degree: int, negligible: float) -> UpperBound:
    """The bound for any conforming flux. Collective.

    Args:
        solution: The flux, with a scalar that goes with it.
        degree: Of the potential s.
        negligible: An amount of the squared bound that is not worth improving s for.
    """
    comm = solution.equation.mesh.comm
    s = find_potential(solution, degree, negligible + (1e-14 * flux_norm(solution)) ** 2)
    repair, imbalance = find_repair(solution)
    squares, efficient = squared_indicators(solution, repair, s)
    squares = sum_of_norms(comm, squares, balance_margin(solution, root_of_sum(comm, squares)))
    violation = find_violation(solution, s.lifting.jumps, imbalance)
    return UpperBound(squares, root_of_sum(comm, squares), root_of_sum(comm, efficient), violation)


def invalid_mesh(solution: Solution) -> Violation | None:
    """The violation, if cells are invalid or overlap. Refinement cures neither. Collective."""
    verdict = verdict_on(solution.equation.mesh)
    return Violation(np.zeros_like(verdict.at_fault), verdict.reason) if verdict.reason else None


def find_violation(solution: Solution, jumps: np.ndarray, imbalance: float) -> Violation | None:
    """The first assumption that fails, given the cells at which Dirichlet data jumps."""
    if violation := invalid_mesh(solution):
        return violation
    cells, loads = solution.equation.cells, solution.loads
    matrices = solution.solver.system.matrices
    unresolved = loads.unresolved | matrices.unresolved
    unresolved[loads.conditions.region.cells[loads.conditions.unresolved]] = True
    at_jumps = np.isin(cells.cells, jumps)
    at_fault = unresolved | at_jumps
    if cells[unresolved].count():
        return Violation(at_fault, None)
    if cells[at_jumps].count():
        return Violation(
            at_fault,
            "the Dirichlet data jumps, or varies too fast for the mesh, at "
            f"{cells[at_jumps].describe()}. At a jump the exact flux has infinite energy; put a "
            "wall or a ramp between the two values, or use rtrecover.estimate. Otherwise refine "
            "the boundary there.",
        )
    if cells[matrices.vanishing].count():
        return Violation(
            at_fault,
            f"the diffusion falls to zero at the edge of {cells[matrices.vanishing].describe()}, "
            "where the computed flux then has infinite energy. On an axis of symmetry, let the "
            "mesh begin at a small radius, such as a millionth of a cell. Otherwise keep the "
            "diffusion's range within each cell below 1e8.",
        )
    if imbalance > _UNBALANCED:
        return Violation(
            at_fault,
            f"the solver leaves the cells out of balance, by {imbalance:.0e} of their flow. "
            'Tighten its tolerance, or pass solver="direct".',
        )
    return None


def find_repair(solution: Solution) -> tuple[Solution | None, float]:
    """What to add so that each cell and each Neumann side has its flow, and what imbalance stays.

    This turns whatever a solver has left undone into a flux, whose energy can be measured. The
    repair is None if there is nothing to add.
    """
    system, loads, rt = solution.solver.system, solution.loads, solution.equation.rt
    n, x = system.fluxes, np.hstack([solution.flux[:, : len(rt)], solution.scalar])
    load, repair, residual = system.zeros(), system.zeros(), system.zeros()

    # First the Neumann sides get the flow that the data gives them.
    repair[:, :n] = np.where(system.fixed[:, :n], loads.neumann_flux(rt) - x[:, :n], 0)
    # Where nothing fixes u, the source must balance those flows exactly.
    flows = (x + repair)[:, rt.on_sides[:, 0]]
    inflows = np.where(system.equation.boundary.marks(), flows, 0)
    load[:, n:] = -system.floating.balanced(loads.source, inflows)
    # Then solves carry each cell's imbalance away.
    for repairs in range(_MOST_REPAIRS + 1):
        residual[:, n:] = system.imbalance(load, x + repair)
        imbalance = system.error(load, x + repair, residual)
        if imbalance <= _BALANCED or repairs == _MOST_REPAIRS:
            break
        repair += solution.solver.solve(residual, accuracy=min(1e-3, 0.1 * _BALANCED / imbalance))

    if not system.comm.allreduce(np.count_nonzero(repair)):
        return None, imbalance
    flux = np.pad(repair[:, :n], ((0, 0), (0, solution.flux.shape[1] - n)))
    return solution._replace(flux=flux, scalar=repair[:, n:]), imbalance

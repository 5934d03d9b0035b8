"""Put the upper bound together, and check the assumptions of its proof."""

from typing import NamedTuple

import numpy as np

from ...equation.properties import Properties
from ...solver.discretisation import Solution
from ..energy import sum_of_norms
from ..uncertainty import balance_margin
from .potential import find_potential
from .residuals import squared_indicators

_BALANCED, _UNBALANCED = 3e-12, 1e-8  # imbalances relative to the flow: rounding, and a failure
_MOST_REPAIRS = 8


class Obstacle(NamedTuple):
    """Why no finite bound is proved.

    Attributes:
        cells: (cell) Those at fault, which refinement may cure.
        cause: With the cure. It is None if integrating the data has given a warning already.
    """

    cells: np.ndarray
    cause: str | None


class Upper(NamedTuple):
    """The upper bound. It holds only if there is no obstacle.

    Attributes:
        squares: (cell) η_T².
        total: (Σ η_T²)^½ over all ranks.
        attained: See `Residuals`; the root of its sum over all ranks.
        obstacle: The first that was found.
    """

    squares: np.ndarray
    total: float
    attained: float
    obstacle: Obstacle | None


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


def upper_bound(solution: Solution, degree: int, negligible: float) -> Upper:
    """The bound for any conforming flux. Collective.

    Args:
        solution: The flux, with a scalar that goes with it.
        degree: Of the potential s.
        negligible: An amount of the squared bound that is not worth improving s for.
    """
    system = solution.solver.system
    negligible += 1e-28 * system.energy(solution.flux[:, : system.fluxes])
    potential = find_potential(solution, degree, negligible)
    repair, imbalance = _repair(solution)
    squares, attained = squared_indicators(solution, repair, potential)

    def root_of_sum(values: np.ndarray) -> float:
        return float(np.sqrt(system.comm.allreduce(values.sum())))

    squares = sum_of_norms(system.comm, squares, balance_margin(solution, root_of_sum(squares)))
    obstacle = _find_obstacle(solution, potential.lifting.jumps, imbalance)
    return Upper(squares, root_of_sum(squares), root_of_sum(attained), obstacle)


def _find_obstacle(solution: Solution, jumps: np.ndarray, imbalance: float) -> Obstacle | None:
    cells, loads, matrices = (
        solution.equation.cells,
        solution.loads,
        solution.solver.system.matrices,
    )
    unresolved, at_jumps = loads.unresolved | matrices.unresolved, np.zeros(len(cells), bool)
    unresolved[loads.conditions.region.cells[loads.conditions.unresolved]] = True
    at_jumps[jumps] = True
    at_fault = unresolved | at_jumps
    if cells[unresolved].count():
        return Obstacle(at_fault, None)
    if cells[at_jumps].count():
        return Obstacle(
            at_fault,
            "the Dirichlet data jumps, or varies too fast for the mesh, at "
            f"{cells[at_jumps].describe()}. At a jump the exact flux has infinite energy; put a "
            "wall or a ramp between the two values, or use rtrecover.estimate. Otherwise refine "
            "the boundary there.",
        )
    if cells[matrices.vanishing].count():
        return Obstacle(
            at_fault,
            f"the diffusion falls to zero at the edge of {cells[matrices.vanishing].describe()}, "
            "where the computed flux then has infinite energy. On an axis of symmetry, let the "
            "mesh begin at a small radius, such as a millionth of a cell. Otherwise keep the "
            "diffusion's range within each cell below 1e8.",
        )
    if imbalance > _UNBALANCED:
        return Obstacle(
            at_fault,
            f"the solver leaves the cells out of balance, by {imbalance:.0e} of their flow. "
            'Tighten its tolerance, or pass solver="direct".',
        )
    return None


def _repair(solution: Solution) -> tuple[Solution | None, float]:
    """What to add so that each cell and each closed side has its flow, and what imbalance stays.

    This turns whatever a solver has left undone into a flux, whose energy can be measured. The
    repair is None if there is nothing to add.
    """
    system, loads, rt = solution.solver.system, solution.loads, solution.equation.rt
    n, load, repair, residual = system.fluxes, system.zeros(), system.zeros(), system.zeros()
    x = np.hstack([solution.flux[:, :n], solution.scalar])
    repair[:, :n] = (loads.neumann_flux(rt) - x[:, :n]) * system.fixed[:, :n]
    inflows = (x + repair)[:, rt.on_sides[:, 0]] * system.equation.boundary.marks()
    load[:, n:] = -system.floating.balanced(loads.source, inflows)
    for repairs_left in range(_MOST_REPAIRS, -1, -1):  # the user may have chosen a loose solver
        residual[:, n:] = system.imbalance(load, x + repair)
        error = system.error(load, x + repair, residual)
        if error <= _BALANCED or not repairs_left:
            break
        repair += solution.solver.solve(residual, accuracy=min(1e-3, 0.1 * _BALANCED / error))
    if not system.comm.allreduce(np.count_nonzero(repair)):
        return None, error
    flux = np.pad(repair[:, :n], ((0, 0), (0, solution.flux.shape[1] - n)))
    return solution._replace(flux=flux, scalar=repair[:, n:]), error

"""Guaranteed bounds of the flux's error, after Prager and Synge."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..cellwise.integration import found_unresolved
from ..equation.traits import Traits
from ..parallel.doubts import Doubts, warn
from ..solver.discretisation import Solution
from ..solver.stages import stage
from .conservative import least_error
from .indicators import as_indicators
from .potential import find_potential
from .residuals import squared_indicators

_BALANCED = 3e-12  # an imbalance, relative to the flow, that is rounding
_MOST_REPAIRS = 8
_NEGLIGIBLE = 3e-3  # of the squared error


@dataclass(frozen=True)
class Bound:
    """The flux's error in the energy norm lies between ``lower`` and ``total``.

    Attributes:
        indicators: η_T, not squared, as a real function in ``("DG", 0)``.
        total: (Σ η_T²)^½ over all ranks. It is infinite if the mesh does not resolve the data.
        lower: The lower bound.
    """

    indicators: fem.Function
    total: float
    lower: float


def bound_error(solution: Solution, doubts: Doubts) -> Bound:
    """Both bounds, for any conforming flux. Collective.

    ``doubts`` must have been open since before the solution's loads were integrated.
    """
    equation, system = solution.equation, solution.solver.system
    _refuse_what_is_not_proved(solution)
    with stage(system.comm, system.unknowns, "bounding the error from below"):
        lower = least_error(solution)
    with stage(system.comm, system.unknowns, "bounding the error from above"):
        whole = system.energy(solution.flux[:, : system.fluxes])
        potential = find_potential(solution, _NEGLIGIBLE * lower**2 + 1e-28 * whole)
        squares = squared_indicators(solution, _repair(solution), potential)
    indicators, total = as_indicators(equation.mesh, squares)

    finding = None
    if not potential.lifting.resolved:
        finding = (
            "the Dirichlet data jumps, or varies too fast for the mesh. At a jump the exact flux "
            "has infinite energy; put a wall or a ramp between the two values, or use "
            "rtrecover.estimate. Otherwise refine the boundary."
        )
    elif lower > 1.01 * total + 1e-9 * np.sqrt(whole):
        finding = "the two bounds cross, so quadrature misses a part of the data. Refine the mesh."
    if finding and not found_unresolved(doubts):
        warn(system.comm, "unresolved data", f"The error bound is infinite: {finding}")
    if found_unresolved(doubts):
        return Bound(indicators, np.inf, 0.0)
    return Bound(indicators, total, min(float(lower), total))


def _refuse_what_is_not_proved(solution: Solution) -> None:
    equation, matrices = solution.equation, solution.solver.system.matrices
    for field in (*equation.law, equation.reaction, equation.source):
        if field and field.own_rule:
            raise ValueError(
                f"{field.name} is known at quadrature points only, so no error bound is proved. "
                'Interpolate it into a ("DG", k) space.'
            )
    traits = matrices.diffusion_traits | matrices.reaction_traits
    reasons = {
        "a drift": matrices.drift is not None,
        "complex coefficients": traits & Traits.COMPLEX,
        "a diffusion that is not symmetric": traits & Traits.SKEW,
        "a diffusion that is not definite": not matrices.diffusion_traits.sign,
        "a negative reaction": not matrices.sign,
    }
    for reason, found in reasons.items():
        if found:
            raise ValueError(
                f"No error bound is proved for a problem with {reason}, which minimises no energy. "
                "Use rtrecover.estimate(flux), and let adapt's solve return the flux."
            )


def _repair(solution: Solution) -> Solution | None:
    """What to add, so that each cell and each closed side has its flow; None if nothing.

    This turns whatever a solver has left undone into a flux, whose energy can be measured.
    """
    system, loads, n = solution.solver.system, solution.loads, solution.solver.system.fluxes
    x, load = np.hstack([solution.flux[:, :n], solution.scalar]), system.zeros()
    repair, residual = system.zeros(), system.zeros()
    repair[:, :n] = (loads.imposed(solution.equation.rt) - x[:, :n]) * system.fixed[:, :n]
    inflows = (x + repair)[
        :, solution.equation.rt.on_sides[:, 0]
    ] * system.equation.boundary.marks()
    load[:, n:] = -system.floating.balanced(loads.source, inflows)
    for _ in range(_MOST_REPAIRS):  # the user may have chosen a loose solver
        residual[:, n:] = system.imbalance(load, x + repair)
        error = system.error(load, x + repair, residual)
        if error <= _BALANCED:
            break
        repair += solution.solver.solve(residual, accuracy=min(1e-3, 0.1 * _BALANCED / error))
    if not system.comm.allreduce(np.count_nonzero(repair)):
        return None
    flux = np.pad(repair[:, :n], ((0, 0), (0, solution.flux.shape[1] - n)))
    return solution._replace(flux=flux, scalar=repair[:, n:])

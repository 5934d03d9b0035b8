"""Guaranteed bounds of the flux's error, from both sides."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from ..parallel.warning import warn
from ..solver.discretisation import Solution
from ..solver.stages import stage
from .indicators import as_indicators
from .projection import least_error
from .sharpening import sharpen
from .uncertainty import warn_if_quadrature_dominates
from .upper.total import Obstacle, upper_bound, why_unproved

_NEGLIGIBLE = 3e-3  # of the squared error


@dataclass(frozen=True)
class Bound:
    """The flux's error in the energy norm lies between ``lower`` and ``total``.

    Attributes:
        indicators: η_T, not squared, as a real function in ``("DG", 0)``.
        total: (Σ η_T²)^½ over all ranks. It is infinite if no finite bound can be proved.
        lower: The lower bound.
    """

    indicators: fem.Function
    total: float
    lower: float
    # The owned cells that make the bound infinite, for `adapt` to refine.
    _at_fault: np.ndarray = field(
        default_factory=lambda: np.empty(0, np.int32), repr=False, compare=False
    )

    @property
    def upper(self) -> float:
        """The same as ``total``."""
        return self.total


def bound_error(solution: Solution) -> Bound:
    """Both bounds, for any conforming flux. Collective."""
    equation, system = solution.equation, solution.solver.system
    if reason := why_unproved(solution):
        raise ValueError(reason)
    if system.floating.count:
        inflows = solution.loads.neumann_flux(equation.rt)[:, equation.rt.on_sides[:, 0]]
        system.floating.check(solution.loads.source, inflows)
    with stage(system.comm, system.unknowns, "bounding the error from below"):
        lower = least_error(solution)
    with stage(system.comm, system.unknowns, "bounding the error from above"):
        is_bdm = solution.flux.shape[1] > system.fluxes  # which is an order more accurate
        upper = upper_bound(solution, equation.degree + 1 + is_bdm, _NEGLIGIBLE * lower**2)
    if not upper.obstacle:
        lower, upper = sharpen(solution, lower, upper)
    indicators, total = as_indicators(equation.mesh, upper.squares)

    obstacle = upper.obstacle
    rounding = 1e-9 * np.sqrt(system.energy(solution.flux[:, : system.fluxes]))
    if not obstacle and lower > 1.01 * total + rounding:
        cause = "the two bounds cross, so quadrature misses a part of the data. Refine the mesh."
        obstacle = Obstacle(np.ones(len(equation.cells), bool), cause)
    if not obstacle:
        warn_if_quadrature_dominates(solution, lower)
        return Bound(indicators, total, min(float(lower), total))
    if obstacle.cause:
        warn(system.comm, "unresolved data", f"The error bound is infinite: {obstacle.cause}")
    return Bound(indicators, np.inf, 0.0, equation.cells.cells[obstacle.cells])

"""Guaranteed bounds of the flux's error, from both sides."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from ..cellwise.regions import Region
from ..parallel.warning import warn
from ..solver.discretisation import Solution
from ..solver.stages import stage
from .energy import flux_norm
from .indicators import as_indicators
from .projection import Projection, extended_flux
from .sharpening import sharpen
from .uncertainty import warn_if_quadrature_dominates
from .upper.total import Violation, upper_bound, why_unproved

_NEGLIGIBLE = 3e-3  # A better potential is not worth this share of the squared error.


@dataclass(frozen=True)
class Bound:
    """The error in the energy norm lies between ``lower`` and ``total``.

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
        lower = lower_bound(solution)
    with stage(system.comm, system.unknowns, "bounding the error from above"):
        # A flux with bubbles is an order more accurate, and so must the potential be.
        degree = equation.degree + (1 if solution.basis is equation.rt else 2)
        upper = upper_bound(solution, degree, _NEGLIGIBLE * lower**2)
    if not upper.violation:
        lower, upper = sharpen(solution, lower, upper)
    indicators, total = as_indicators(equation.mesh, upper.squares)

    violation = upper.violation
    if not violation and lower > 1.01 * total + 1e-9 * flux_norm(solution):
        cause = "the two bounds cross, so quadrature misses a part of the data. Refine the mesh."
        violation = Violation(np.ones(len(equation.cells), bool), cause)
    if not violation:
        warn_if_quadrature_dominates(solution, lower)
        return Bound(indicators, total, min(float(lower), total))
    return infinite_bound(equation.cells, indicators, violation)


def infinite_bound(cells: Region, indicators: fem.Function, violation: Violation) -> Bound:
    """The bounds 0 and ∞, with a warning that gives the cause. Collective."""
    if violation.cause:
        warn(cells.mesh.comm, "unresolved data", f"The error bound is infinite: {violation.cause}")
    return Bound(indicators, np.inf, 0.0, cells.cells[violation.cells])


def lower_bound(solution: Solution) -> float:
    """‖q‖, for a projection q of the error with q·n = 0 on Robin sides too. Collective."""
    solver, conditions = solution.solver, solution.loads.conditions
    has_robin = solver.system.comm.allreduce(conditions.robin.sum())
    # Otherwise a companion would need a second factorisation, or a whole iterative solve.
    is_cheap = solver.route.cheap and not has_robin and solver.system.matrices.reaction is None
    projection = Projection(solution, conditions.neumann | conditions.robin)
    gain = projection.improve(extended_flux(solution), steps=1 if is_cheap else 0)
    return max(0.0, gain**0.5 - projection.margin)

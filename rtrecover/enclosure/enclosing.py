"""Solve the dual problem, and put the enclosure together."""

from mpi4py import MPI

import numpy as np

from ..cellwise.points import QuadraturePoints
from ..equation.equation import digest
from ..equation.loads import Loads, integrate_loads
from ..parallel.warning import warn
from ..postprocessing.energy import root_of_sum
from ..postprocessing.indicators import as_indicators
from ..postprocessing.upper.oscillation import Oscillation
from ..postprocessing.upper.total import Violation, invalid_mesh, why_unproved
from ..reference.polynomials import legendre
from ..reference.rules import gauss, with_probes
from ..solver.discretisation import Solution, solve_for
from ..solver.stages import stage
from .centre import find_centre
from .pairs import Misfit, Pair, find_pair
from .quantities import ZERO, Quantity, Surface
from .residual import add_given_flow
from .result import Enclosure
from .sums import ROUNDING, Sum


class Encloser:
    """Encloses quantities of one solution. They share its pair. Every method is collective."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self._primal: Pair | None = None
        self._fingerprint = b""

    def _primal_pair(self) -> Pair:
        """It is kept, unless data has changed in a way that leaves the solve's moments alone."""
        equation = self.solution.equation
        fields = [equation.source, *(part.value for part in equation.boundary.parts)]
        fingerprint = digest(array for field in fields for array in field.state() or [])
        if equation.mesh.comm.allreduce(fingerprint != self._fingerprint) or not self._primal:
            self._primal, self._fingerprint = find_pair(self.solution), fingerprint
        return self._primal

    def __call__(self, quantity: Quantity) -> Enclosure:
        """The enclosure of a quantity."""
        solution, system = self.solution, self.solution.solver.system
        _refuse_complex(solution.loads, "the problem's data", system.comm)
        if quantity.boundary_values is not None:
            asked, conditions = quantity.boundary_values != 0, solution.loads.conditions
            if not conditions.region[conditions.region.among(asked) & ~conditions.neumann].count():
                return _given_flow(solution, quantity, asked)

        dual = _solve_dual(solution, quantity)
        with stage(system.comm, system.unknowns, f"enclosing the {quantity.name}"):
            dual_pair = find_pair(dual)
            _refuse_jumps(dual_pair)
            primal = self._primal_pair()
            centre = find_centre(primal, dual_pair, quantity.on_boundary)
            shares = _half_width(primal, dual_pair)
            if quantity.surface:
                shares += _add_curvature(centre, quantity.surface, primal)
        return _finish(solution, quantity, centre, shares, primal.violation or dual_pair.violation)


def _given_flow(solution: Solution, quantity: Quantity, asked: np.ndarray) -> Enclosure:
    """The inflow through the Neumann sides asked[cell, side], which is an integral of the data."""
    total, boundary = Sum(solution), solution.equation.boundary
    for part in boundary.of_kind("neumann"):
        sides = part.region[part.region.among(asked)]
        add_given_flow(total, part._replace(region=sides), quantity.on_boundary, ZERO)
    at_fault = (asked & boundary.marks(solution.loads.conditions.unresolved)).any(axis=1)
    violation = Violation(at_fault, None) if solution.equation.cells[at_fault].count() else None
    return _finish(
        solution, quantity, total, np.zeros(len(at_fault)), invalid_mesh(solution) or violation
    )


def _solve_dual(primal: Solution, quantity: Quantity) -> Solution:
    """The dual problem's solution, by the same factorisation or preconditioner."""
    equation, system = quantity.dual_equation(primal.equation), primal.solver.system
    if reason := why_unproved(primal._replace(equation=equation)) or why_unproved(primal):
        raise ValueError(reason)
    conditions = primal.loads.conditions
    values = np.zeros(len(conditions.region))
    if quantity.boundary_values is not None:
        values = conditions.region.among(quantity.boundary_values)
    loads = integrate_loads(equation, conditions.with_constants(values))
    _refuse_complex(loads, "the weight", system.comm)

    if (adrift := equation.cells[system.floating.unbalanced(loads.source)]).count():
        raise ValueError(
            f"The {quantity.name} is not defined, since nothing fixes the level of u in the part "
            f"of the mesh with {adrift.describe()}. Ask for a difference, by a weight whose "
            "integral over that part is zero. Or give Dirichlet or Robin data there."
        )
    return solve_for(equation, primal.solver, loads)


def _refuse_complex(loads: Loads, name: str, comm: MPI.Comm) -> None:
    arrays = [loads.source, loads.conditions.moments, loads.body_force]
    if comm.allreduce(sum(np.iscomplex(each).any() for each in arrays if each is not None)):
        raise ValueError(
            f"Only real numbers can be enclosed, but {name} is complex. Enclose the real and the "
            "imaginary part apart."
        )


def _refuse_jumps(dual: Pair) -> None:
    """The dual problem's Dirichlet data jumps if the facets of an inflow touch other such data."""
    if (cells := dual.solution.equation.cells[dual.potential.lifting.jumps]).count():
        raise ValueError(
            "The inflow through these facets is not bounded by the energy, since they meet other "
            f"Dirichlet facets at {cells.describe()}. Name all Dirichlet facets that touch, as in "
            "inflow=(1, 2). Or put a wall between them, or give Robin data there."
        )


def _half_width(primal: Pair, dual: Pair) -> np.ndarray:
    """(cell) Shares of the half width that the identity leaves, for exact integrals.

    With the misfits M and M*, the product of the two errors lies within ½ ‖M‖ ‖M*‖ of ½ (M, M*).
    The centre has only the part ½ (K⁻¹ρ, ρ*) of that, and the other parts are bounded cell by cell.
    """
    cells = primal.solution.equation.cells
    product = primal.norm * dual.norm / 2 + primal.unbalanced * dual.unbalanced
    product += primal.unbalanced * dual.norm + dual.unbalanced * primal.norm
    # Marking should lower both norms, so each has half of the shares.
    even = np.full(len(cells), 1 / cells.count())
    shares = sum(
        (each.misfit.whole / each.norm) ** 2 if each.norm else even for each in (primal, dual)
    )
    return product * shares / 2 + _uncomputed_products(primal.misfit, dual.misfit) / 2


def _uncomputed_products(a: Misfit, b: Misfit) -> np.ndarray:
    """(cell) A bound of the product of two misfits, less that of their parts ρ."""
    in_law = a.rho * b.oscillation + a.oscillation * (b.rho + b.oscillation)
    return in_law + a.absorbed * b.absorbed + a.of_polynomials * b.rest + a.rest * b.whole


def _add_curvature(centre: Sum, surface: Surface, primal: Pair) -> np.ndarray:
    """Add what the moments of a curved side's area miss of the mean of s; bound it for u − s.

    Returns:
        (cell) Shares of the half width.
    """
    equation, s, sides = primal.solution.equation, primal.potential, surface.sides
    shares = np.zeros(len(equation.cells))
    if equation.cells.geometry.is_affine:
        return shares
    tests = legendre(sides.reference, equation.degree)

    def missed(qp: QuadraturePoints) -> np.ndarray:
        polynomial = tests.combine(surface.moments[qp.cells, qp.side], qp.rule.points)
        return surface.shares[qp.cells, qp.side, None] * qp.measure - polynomial

    def density(qp: QuadraturePoints, values: np.ndarray) -> tuple:
        weights = surface.shares[qp.cells, qp.side, None] * qp.measure
        return missed(qp) * values, abs(weights * values)

    centre.integrate(sides, [None], density, s.polynomial)
    rule = with_probes(gauss(sides.reference, 2 * equation.exactness))
    oscillation = Oscillation(*sides.map(rule, lambda qp: Oscillation.of(qp, missed(qp))))
    np.add.at(shares, sides.cells, primal.inequalities.trace(sides, oscillation))
    total = root_of_sum(equation.mesh.comm, shares**2)
    return primal.error_of_polynomials() * shares**2 / (total or 1)


def _finish(
    solution: Solution,
    quantity: Quantity,
    centre: Sum,
    shares: np.ndarray,
    violation: Violation | None,
) -> Enclosure:
    """Widen by quadrature and rounding. If an assumption fails, the width is infinite."""
    msh, cells = solution.equation.mesh, solution.equation.cells.cells
    roundings = ROUNDING * centre.sizes
    indicators, root = as_indicators(msh, shares + centre.errors + roundings)
    value, rounding = msh.comm.allreduce(np.array([centre.values.sum(), roundings.sum()])).tolist()
    half, at_fault = root**2, cells[:0]
    if violation:
        half, at_fault = np.inf, cells[violation.cells]
        if violation.cause:
            warn(msh.comm, "unresolved data", f"The enclosure is infinite: {violation.cause}")
    sensors = list(quantity.sensors)
    return Enclosure(value - half, value + half, value, indicators, at_fault, sensors, rounding)

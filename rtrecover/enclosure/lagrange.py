"""Guaranteed bounds of the energy error of any continuous function u_h.

Take the polynomial part s of a potential of higher degree, and a bound B of the norm of v = u − s.
Split d = s − u_h into d₁, which has its values at the Dirichlet nodes, and d₀. With the energy
product A,

    ‖u − u_h‖²  =  ‖d‖² + 2 A(v, d₀) + 2 A(v, d₁) + ‖v‖².

A(v, d₀) is the residual of s at d₀, so the data gives it. The last two terms lie between
−2 ‖v‖ ‖d₁‖ + ‖v‖² and 2 B ‖d₁‖ + B². So B enters only in products of two small norms.
"""

from contextlib import suppress
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..algebra import tensors
from ..bridge.spaces import same_mesh
from ..bridge.topology import reference_of
from ..cellwise.fields import Field
from ..cellwise.functions import updated_ghosts
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.data import Reader
from ..equation.equation import Equation
from ..parallel.errors import together
from ..parallel.warning import muted
from ..postprocessing.bound import Bound, infinite_bound
from ..postprocessing.energy import flux_norm, root_of_sum, sum_of_norms
from ..postprocessing.indicators import as_indicators
from ..postprocessing.sharpening import LOOSE, finer_solutions, is_last_degree
from ..postprocessing.upper.potential import Potential
from ..postprocessing.upper.total import Violation, why_unproved
from ..reference.rules import drawn_in
from ..solver.discretisation import Discretisation, Solution
from ..solver.stages import stage
from .pairs import Pair, centre_floating, find_pair
from .residual import find_residual
from .sums import Sum


class _Bounds(NamedTuple):
    """What one potential shows.

    Attributes:
        lower: The lower bound.
        upper: The upper bound.
        squares: (cell) Shares of its square.
        distance: ‖d‖.
        error_of_s: B.
        violation: The first assumption of the proof that fails, if any does.
    """

    lower: float
    upper: float
    squares: np.ndarray
    distance: float
    error_of_s: float
    violation: Violation | None


def bound_scalar_error(
    discretisation: Discretisation, equation: Equation, scalar: fem.Function
) -> Bound:
    """Both bounds, for the present data. Collective."""
    degree, cell = _check_continuous(scalar, equation.mesh), equation.reference
    equation.follow_mesh()
    # On distorted bricks a flux's divergence loses an order, and B would lose it too.
    degree += not (cell.is_simplex or equation.cells.geometry.is_affine)
    degree = min(max(degree, equation.degree), cell.highest_degree)
    solution = discretisation.present_solution(degree)
    system = solution.solver.system
    if reason := why_unproved(solution):
        raise ValueError(reason)
    with updated_ghosts(scalar):
        with stage(system.comm, system.unknowns, "bounding the scalar's error"):
            best = _bounds(find_pair(solution), scalar)
        if not best.violation:
            best = _sharpen(solution, scalar, best)
    indicators, total = as_indicators(equation.mesh, best.squares)
    if best.violation:
        return infinite_bound(equation.cells, indicators, best.violation)
    return Bound(indicators, total, min(best.lower, total))


def _check_continuous(scalar: fem.Function, msh: Mesh) -> int:
    """Refuse what is not a continuous polynomial on each cell of this mesh; return its degree."""
    if not isinstance(scalar, fem.Function) or scalar.ufl_shape:
        raise TypeError(
            "scalar must be a scalar Function, such as u or w.sub(i). Interpolate an expression "
            "into a Lagrange space first."
        )
    if not same_mesh(scalar.function_space.mesh, msh):
        raise ValueError(
            "The scalar is on another mesh than the problem. State the problem on that."
        )
    element = scalar.ufl_element()
    if element.is_quadrature or element.basix_sobolev_space != basix.SobolevSpace.H1:
        raise TypeError(
            "This scalar is not continuous. Pass the flux that goes with the scalar: "
            "error_bound(flux, scalar). Or interpolate it into a Lagrange space."
        )
    highest = reference_of(msh).highest_degree
    if element.polyset_type != basix.PolysetType.standard or element.embedded_superdegree > highest:
        raise ValueError(
            f"The scalar must be one polynomial on each cell, of degree {highest} at most. "
            "Interpolate it into such a Lagrange space."
        )
    return element.embedded_superdegree


def _sharpen(solution: Solution, scalar: fem.Function, best: _Bounds) -> _Bounds:
    """Raise the potential's degree while the bounds are loose, as is done for a flux."""
    previous, rounding = best.error_of_s, 1e-10 * flux_norm(solution)
    if best.upper <= LOOSE * best.lower + rounding:
        return best
    with muted(), suppress(RuntimeError, ValueError), together(solution.equation.mesh.comm):
        for finer, entries in finer_solutions(solution):
            new = _bounds(find_pair(finer), scalar)
            if new.violation:
                break
            lower = max(new.lower, best.lower)
            best = (new if new.upper < best.upper else best)._replace(lower=lower)
            if is_last_degree(new.error_of_s, previous, new.distance, rounding, entries):
                break
            previous = new.error_of_s
    return best


def _bounds(pair: Pair, scalar: fem.Function) -> _Bounds:
    """The better of the identity above and the triangle inequality, on either side."""
    solution, comm = pair.solution, pair.solution.equation.mesh.comm
    d, d_0, d_1 = _differences(pair, scalar)
    of_d = _squared_norm(solution, d)
    least_d, most_d = np.sqrt(np.maximum(of_d.limits(), 0))
    most_d_1 = np.sqrt(_squared_norm(solution, d_1).limits()[1])
    residual = find_residual(pair, d_0._replace(local=d_0.local.conj()))
    least_product, most_product = np.sort(solution.solver.system.matrices.sign * residual.limits())
    on_sides = _rest_on_robin_sides(pair)
    B = pair.error_of_polynomials() + root_of_sum(comm, on_sides)

    v = min(B, most_d_1)  # This ‖v‖ makes the last two terms least.
    least = least_d**2 + 2 * least_product - 2 * v * most_d_1 + v**2
    most = most_d**2 + 2 * most_product + 2 * B * most_d_1 + B**2
    lower = max(np.sqrt(max(least, 0)), least_d - B)
    upper = min(np.sqrt(max(most, 0)), most_d + B)

    # The residual is no sum of local errors, so the two norms alone say where the error lies.
    shares = abs(of_d.values) + sum_of_norms(comm, pair.misfit.whole**2, on_sides)
    squares = shares * upper**2 / (comm.allreduce(shares.sum()) or 1)
    return _Bounds(float(lower), upper, squares, most_d, B, pair.violation)


def _differences(pair: Pair, scalar: fem.Function) -> tuple[Potential, Potential, Potential]:
    """The functions d, d₀ and d₁, in the basis of s."""
    equation, s = pair.solution.equation, pair.potential
    cell, degree = equation.reference, s.basis.degree
    at_nodes = drawn_in(cell, cell.lagrange(degree).points, 0.0)
    field = Reader(equation.mesh, equation.dtype)(scalar, "scalar")
    values = equation.cells.map(at_nodes, lambda _, u_h: u_h, field)
    # A node's cells agree on its value up to rounding. The residual needs them to agree exactly.
    d = s.nodes.sums(s.local - values) / s.nodes.sums(np.ones(values.shape))
    d_1 = np.where(s.lifting.fixed[s.nodes.numbers], d, 0)
    d_0 = s._replace(local=d - d_1)
    centre_floating(pair.solution, d_0)
    return s._replace(local=d), d_0, s._replace(local=d_1)


def _squared_norm(solution: Solution, w: Potential) -> Sum:
    """A(w, w) = ∫ K∇w·∇w + ∫ c w² + ∫_Robin α w² + ∫_contacts α (drop of w)²."""
    equation, total = solution.equation, Sum(solution)

    def of_gradient(qp: QuadraturePoints, diffusion: np.ndarray) -> tuple:
        density = abs(tensors.energy(diffusion, w.gradient(qp))) * qp.volume
        return density, density

    def of_values(qp: QuadraturePoints, coefficient: np.ndarray, values: np.ndarray) -> tuple:
        density = abs(coefficient * values**2) * qp.measure
        return density, density

    cells, diffusion = equation.cells, equation.law.diffusion
    total.integrate(cells, [diffusion.degree, 2 * w.basis.gradient.degree], of_gradient, diffusion)
    weighted: list[tuple[Region, Field | None, Field]] = [(cells, equation.reaction, w.polynomial)]
    for part in equation.boundary.of_kind("robin", "contact"):
        values = w.polynomial if part.kind == "robin" else w.drop()
        weighted.append((part.region, part.coefficient, values))
    for region, coefficient, values in weighted:
        if coefficient:
            degrees = [coefficient.degree, 2 * w.basis.degree]
            total.integrate(region, degrees, of_values, coefficient, values)
    return total


def _rest_on_robin_sides(pair: Pair) -> np.ndarray:
    """(cell) A bound of ∫ α z², for what the potential has beyond s where it follows the ambient.

    On a stiff side, z is the ambient less s. On a side with a layer, it is at most the gap.
    """
    s, total = pair.potential, Sum(pair.solution)

    def density(qp: QuadraturePoints, alpha: np.ndarray, *values: np.ndarray) -> tuple:
        ambient, polynomial = values
        gap = s.basis.combine(s.layer.gap[qp.cells], qp.points) if s.layer else 0
        z = np.where(s.stiff[qp.cells, qp.side, None], ambient - polynomial, gap)
        return (squares := abs(alpha * z**2) * qp.measure), squares

    follows = s.stiff | s.layer.sides if s.layer else s.stiff
    for part in pair.solution.equation.boundary.of_kind("robin"):
        region = part.region[part.region.among(follows)]
        total.integrate(region, [None], density, part.coefficient, part.value, s.polynomial)
    return total.values + total.errors

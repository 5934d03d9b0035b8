"""A continuous scalar s with the Dirichlet data, whose gradient is close to the flux.

Any such s gives a bound, so nothing here need converge. Each cell's own best fit is averaged at the
nodes, and then improved by conjugate gradients on the terms of the bound that s enters most:

    ‖p_h − K (∇s − g)‖²_(1/K) + ‖p_h·n − α (ambient − s)‖²_(1/α) + ½ ‖u_h − P s‖²_c.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...algebra import batched, tensors
from ...algebra.descent import Map, descend
from ...cellwise.gluing import Gluing
from ...cellwise.integration import exactness, rule_for
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.boundary import BoundaryPart
from ...equation.law import conductance
from ...reference.polynomials import Polynomials, chop, lagrange, pairings
from ...solver import multigrid
from ...solver.assembly import assemble_interpolation, assemble_matrix
from ...solver.discretisation import Solution
from ...solver.factorisations import storage
from ...solver.linear import Breakdown, LinearSolver
from ..scalar import gradient_load, with_mean
from .dirichlet import DirichletData
from .layers import Layer, find_layer
from .lifting import Lifting, lift

_MOST_STEPS = 150


class Potential(NamedTuple):
    """s, without the Dirichlet data's higher terms.

    Attributes:
        basis: Lagrange's.
        local: (cell, node) The values.
        lifting: The Dirichlet data's expansion.
        stiff: (cell, side) Robin sides with so large a coefficient that s takes the ambient.
        biot: (side of the boundary) α over the cell's conductance; zero without a Robin condition.
        layer: What s has beyond its polynomials, where a Robin side meets other Dirichlet data.
    """

    basis: Polynomials
    local: np.ndarray
    lifting: Lifting
    stiff: np.ndarray
    biot: np.ndarray
    layer: Layer | None


def find_potential(solution: Solution, degree: int, negligible: float) -> Potential:
    """Improve s until the steps lower the squared bound by a negligible amount. Collective."""
    equation, system = solution.equation, solution.solver.system
    basis = lagrange(equation.reference, degree)
    nodes = Gluing.of(equation.boundary.space("Lagrange", degree))
    conductances, biot = _conductances(solution)
    stiff = _stiff_sides(solution, degree, biot)
    lifting, stiff = _boundary_values(solution, nodes, degree, stiff, conductances)
    layer = find_layer(solution, nodes, degree, lifting, stiff, biot)
    is_fixed, values = (layer.fixed, layer.values) if layer else (lifting.fixed, lifting.values)

    matrices, load, fitted = _fit_cells(solution, basis)
    weights = batched.diagonals(matrices).copy()
    start = nodes.assemble(weights * fitted) / nodes.assemble(weights)
    local = nodes.gather(np.where(is_fixed, values, start))
    load -= batched.multiply(matrices, local - local[:, :1])
    if system.matrices.reaction is not None:
        project = basis.coefficients[: len(equation.scalars)]
        weighted = system.matrices.sign / 2 * system.matrices.reaction @ project
        matrices += project.T @ weighted
        load += batched.multiply(weighted.swapaxes(1, 2), solution.scalar - local @ project.T)
    for part in equation.boundary.of_kind("robin"):
        loose = part.region[~part.region.among(stiff | layer.sides if layer else stiff)]
        exchange, flows = _exchange(solution, part, loose, basis, local)
        np.add.at(matrices, loose.cells, exchange)
        np.add.at(load, loose.cells, flows)

    free = nodes.without(is_fixed[nodes.numbers])
    apply, precondition = free.operator(matrices), _preconditioner(solution, free, matrices, degree)
    step, _ = descend(apply, precondition, free.dot, free.assemble(load), _MOST_STEPS, negligible)
    return Potential(basis, free.gather(step, add_to=local), lifting, stiff, biot, layer)


def _conductances(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's conductance, and the Biot number of each side of the boundary."""
    given, on_sides = solution.loads.conditions, solution.equation.rt.on_sides[:, 0]
    resistances = abs(solution.solver.system.matrices.mass.diagonals()[:, on_sides])
    biot = given.region.among(resistances) * abs(given.transfer[:, 0, 0])
    return 1 / resistances.min(axis=1), biot


def _stiff_sides(solution: Solution, degree: int, biot: np.ndarray) -> np.ndarray:
    """Beyond these Biot numbers, the ambient's rounding or oscillation would spoil the bound."""
    boundary, limits = solution.equation.boundary, np.full(len(biot), 1e14)
    for part, own in boundary.by_part(limits):
        polynomial = exactness(part.region, degree, part.value.degree)
        if not polynomial.exact or polynomial.degree > degree:
            own[:] = min(1e14, 100.0**degree)
    return boundary.marks(biot > limits)


def _boundary_values(
    solution: Solution, nodes: Gluing, degree: int, stiff: np.ndarray, conductances: np.ndarray
) -> tuple[Lifting, np.ndarray]:
    """The expansion of the Dirichlet data and of the ambient on stiff sides; and those sides.

    No side is stiff if that would make the values jump.
    """
    conditions, given, ambients = solution.loads.conditions, [], []
    for part, own in solution.equation.boundary.by_part(conditions.rough):
        chosen = part.region.among(stiff)
        if part.kind == "dirichlet":
            given.append(DirichletData(part.region, part.value, own))
        elif part.kind == "robin" and part.region[chosen].count():
            ambients.append(DirichletData(part.region[chosen], part.value, own[chosen]))
    lifting = lift(given + ambients, nodes, degree, solution.scalar, conductances)
    if ambients and solution.equation.mesh.comm.allreduce(len(lifting.jumps)):
        return lift(given, nodes, degree, solution.scalar, conductances), np.zeros_like(stiff)
    return lifting, stiff


def _fit_cells(solution: Solution, basis: Polynomials) -> tuple[np.ndarray, ...]:
    """Each cell's stiffness matrix and load, and its best fit with the scalar's mean."""
    equation, sign = solution.equation, solution.solver.system.matrices.sign
    diffusion, _, force = equation.law

    def work(qp: QuadraturePoints, *values: np.ndarray) -> tuple:
        diffusions, forces, fluxes, scalars = values
        slopes = basis.gradient(qp.points)
        stiffness = pairings(sign * conductance(qp, diffusions), qp.rule, slopes, slopes)
        driven = fluxes if forces is None else fluxes + tensors.apply(diffusions, forces)
        load = sign * gradient_load(qp, basis, driven)
        return stiffness, load, with_mean(qp, basis, stiffness, load, scalars)

    degrees = 2 * basis.degree - 2, diffusion.degree, force.degree if force else 0
    degree = exactness(equation.cells, equation.exactness, *degrees)
    rule = rule_for(equation.cells, degree)
    matrices, *vectors = equation.cells.map(rule, work, diffusion, force, *solution.fields())
    return matrices, *(each.astype(equation.dtype, copy=False) for each in vectors)


def _exchange(
    solution: Solution, part: BoundaryPart, region: Region, basis: Polynomials, local: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """On Robin sides: the matrix of α, and the load α (ambient − s) − p_h·n."""
    sign = solution.solver.system.matrices.sign

    def work(
        qp: QuadraturePoints, alpha: np.ndarray, ambient: np.ndarray, flux: np.ndarray
    ) -> tuple:
        weights, table = sign * alpha * qp.measure, basis(qp.points)
        misfit = weights * (ambient - local[qp.cells] @ table.T)
        misfit = misfit - sign * tensors.dot(flux, qp.area_normal) * (alpha != 0)
        matrix = pairings(weights[..., None, None], qp.rule, table[:, None], table[:, None])
        return matrix, (misfit * qp.rule.weights) @ table

    fields = part.coefficient, part.value, solution.fields()[0]
    rule = rule_for(region, exactness(region, solution.equation.exactness, None))
    return region.map(rule, work, *fields)


def _preconditioner(solution: Solution, free: Gluing, matrices: np.ndarray, degree: int) -> Map:
    """Jacobi's, plus a solve in the continuous functions of degree 1. Collective."""
    equation = solution.equation
    comm, cell = equation.mesh.comm, equation.reference
    scale, corners = solution.solver.system.scale, len(cell.corners)
    hats = chop(cell.hats(cell.lagrange(degree).points))
    vertices = Gluing.of(equation.boundary.space("Lagrange", 1))
    vertices = vertices.without(free.numbers[:, :corners] < 0)
    shares = 1 / free.assemble(np.ones(free.numbers.shape)).clip(min=1)
    interpolation = assemble_interpolation(comm, free, vertices, hats, free.gather(shares))

    table = scale * np.kron(hats, hats)
    on_cells = (matrices.reshape(len(matrices), len(table)) @ table).reshape(-1, corners, corners)
    batched.diagonals(on_cells)[:] *= 1 + 1e-10  # the constant may be free
    size = vertices.index_map.size_global
    coarse_solver = multigrid.accurate_coarse_solver(comm, cell.dim, size)
    coarse = assemble_matrix(comm, vertices, [(slice(None), on_cells)], storage(coarse_solver))

    # An additive cycle with Jacobi's smoother reads only the diagonal of the fine matrix.
    diagonal = free.assemble(batched.diagonals(matrices))
    diagonal[diagonal == 0] = 1 / scale
    rows = Gluing(free.index_map, 1, np.arange(free.owned)[:, None])
    cycle = LinearSolver(
        assemble_matrix(comm, rows, [(slice(None), scale * diagonal[: free.owned, None, None])]),
        "rtrecover_bound_",
        {"ksp_type": "preonly", **multigrid.two_levels("jacobi", coarse_solver)},
        partial(multigrid.set_coarse_level, interpolation, coarse),
    )

    def precondition(residual: np.ndarray) -> np.ndarray:
        try:
            return free.extend(cycle.solve(scale * residual[: free.owned]))
        except Breakdown:
            return residual / diagonal  # the bound holds without the coarse level

    return precondition

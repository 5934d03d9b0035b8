"""A continuous scalar s with the Dirichlet data, whose gradient is close to the flux.

Any such s gives a bound, so nothing here need converge. Each cell's own best fit is averaged at the
nodes, and then improved by conjugate gradients on the terms of the bound that s enters most:

    ‖p_h − K (∇s − g)‖²_(1/K) + ‖p_h·n − α (ambient − s)‖²_(1/α) + ½ ‖u_h − P s‖²_c.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...algebra import batched, tensors
from ...algebra.batched import CellMatrices
from ...algebra.descent import Map, descend
from ...cellwise.fields import Combination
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
from ..operators import CellOperator
from ..scalar import gradient_load, with_mean
from .dirichlet import DirichletData
from .layers import Layer, find_layer
from .lifting import Lifting, lift

_MOST_STEPS = 150
_MOST_COARSE_STEPS = 20  # In rough media, a better coarse solution would save no step.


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

    @property
    def polynomial(self) -> Combination:
        """The polynomials, to be sampled."""
        return Combination(self.basis, self.local)

    def gradient(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point, axis) That of the polynomials. Differences keep a large level out of it."""
        local = self.local[qp.cells]
        return qp.gradient(self.basis.gradient.combine(local - local[:, :1], qp.points))


def find_potential(solution: Solution, degree: int, negligible: float) -> Potential:
    """Improve s until the steps lower the squared bound by a negligible amount. Collective."""
    equation = solution.equation
    basis = lagrange(equation.reference, degree)
    nodes = Gluing.of(equation.boundary.space("Lagrange", degree))
    conductances, biot = _conductances(solution)
    stiff = _stiff_sides(solution, degree, biot)
    lifting, stiff = _boundary_values(solution, nodes, degree, stiff, conductances)
    layer = find_layer(solution, nodes, degree, lifting, stiff, biot)
    is_fixed, values = (layer.fixed, layer.values) if layer else (lifting.fixed, lifting.values)

    # The start is the mean of the cells' fits, in which the better conductor counts more.
    stiffness, load, fitted = _fit_cells(solution, basis)
    weights = stiffness.diagonals()
    start = nodes.assemble(weights * fitted) / nodes.assemble(weights)
    del fitted, weights  # On a large mesh, the peak of memory is yet to come.
    local = nodes.gather(np.where(is_fixed, values, start))

    # Conjugate gradients then find a step from there, with the residual at the start as its load.
    stiffness.add_product(local - local[:, :1], load, -1.0)
    matrices = _with_reaction(solution, basis, stiffness, local, load)
    exchanges = []
    for part in equation.boundary.of_kind("robin"):
        loose = part.region[~part.region.among(stiff | layer.sides if layer else stiff)]
        exchange, flows = _exchange(solution, part, loose, basis, local)
        exchanges.append((loose.cells, exchange))
        np.add.at(load, loose.cells, flows)

    free = nodes.without(is_fixed[nodes.numbers])
    operator = CellOperator.of(matrices, *exchanges)
    apply = _assembled(free, operator)
    precondition = _preconditioner(solution, free, operator, degree)
    step, _ = descend(apply, precondition, free.dot, free.assemble(load), _MOST_STEPS, negligible)
    return Potential(basis, free.gather(step, add_to=local), lifting, stiff, biot, layer)


def _conductances(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's conductance, and the Biot number of each side of the boundary."""
    conditions, on_sides = solution.loads.conditions, solution.equation.rt.on_sides[:, 0]
    resistances = abs(solution.solver.system.matrices.mass.diagonals()[:, on_sides])
    biot = conditions.region.among(resistances) * abs(conditions.transfer[:, 0, 0])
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


def _fit_cells(
    solution: Solution, basis: Polynomials
) -> tuple[CellMatrices, np.ndarray, np.ndarray]:
    """Each cell's stiffness matrix and load, and its best fit with the scalar's mean."""
    equation, sign = solution.equation, solution.solver.system.matrices.sign
    (diffusion, _, force), cells, dim = equation.law, equation.cells, equation.reference.dim
    coefficients = filter(None, (diffusion, equation.reaction))
    is_factored = cells.geometry.is_affine and all(each.degree == 0 for each in coefficients)
    degrees = 2 * basis.gradient.degree, diffusion.degree, force.degree if force else 0
    rule = rule_for(cells, exactness(cells, equation.exactness, *degrees))
    slopes = basis.gradient(rule.points)
    tables = pairings(np.eye(dim**2).reshape(-1, 1, dim, dim), rule, slopes, slopes)

    def work(qp: QuadraturePoints, *values: np.ndarray) -> tuple:
        diffusions, forces, fluxes, scalars = values
        driven = fluxes if forces is None else fluxes + tensors.apply(diffusions, forces)
        load = sign * gradient_load(qp, basis, driven)
        weights = sign * conductance(qp, diffusions)
        if is_factored:
            kept = weights[:, 0].reshape(-1, dim**2)
            stiffness = np.tensordot(kept, tables, 1)
        else:
            kept = stiffness = pairings(weights, rule, slopes, slopes)
        return kept, load, with_mean(qp, basis, stiffness, load, scalars)

    factors, *vectors = cells.map(rule, work, diffusion, force, *solution.fields())
    load, fitted = (each.astype(equation.dtype, copy=False) for each in vectors)
    return CellMatrices(factors, tables if is_factored else None), load, fitted


def _with_reaction(
    solution: Solution,
    basis: Polynomials,
    stiffness: CellMatrices,
    local: np.ndarray,
    load: np.ndarray,
) -> CellMatrices:
    """The matrices with the term ½ ‖u_h − P s‖²_c. Its residual at s = local joins the load."""
    matrices = solution.solver.system.matrices
    if matrices.reaction is None:
        return stiffness
    project, halves = (
        basis.coefficients[: solution.scalar.shape[1]],
        matrices.sign / 2 * matrices.reaction,
    )
    load += batched.multiply(halves, solution.scalar - local @ project.T) @ project
    if stiffness.tables is None:
        stiffness.factors += project.T @ halves @ project
        return stiffness
    # Here c is constant on each cell, so its matrix is a multiple of the identity.
    factors = np.column_stack([stiffness.factors, halves[:, 0, 0]])
    return CellMatrices(factors, np.concatenate([stiffness.tables, [project.T @ project]]))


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


def _assembled(free: Gluing, operator: CellOperator) -> Map:
    """The product with the global matrix. Collective."""
    if operator.is_factored:
        return lambda x: free.assemble(operator(free.gather(x)))
    return free.operator(operator.matrices.factors)


def _preconditioner(solution: Solution, free: Gluing, operator: CellOperator, degree: int) -> Map:
    """Jacobi's, plus a solve in the continuous functions of degree 1. Collective."""
    equation = solution.equation
    comm, cell = equation.mesh.comm, equation.reference
    scale, corners = solution.solver.system.scale, len(cell.corners)
    hats = chop(cell.hats(cell.lagrange(degree).points))
    vertices = Gluing.of(equation.boundary.space("Lagrange", 1))
    vertices = vertices.without(free.numbers[:, :corners] < 0)
    shares = 1 / free.assemble(np.ones(free.numbers.shape)).clip(min=1)
    interpolation = assemble_interpolation(comm, free, vertices, hats, free.gather(shares))

    def coarse_matrices(chunk: slice) -> tuple[slice, np.ndarray]:
        matrices = np.tensordot(operator.dense(chunk) @ hats, scale * hats, (1, 0))
        batched.diagonals(matrices)[:] *= 1 + 1e-10  # The constant may be free.
        return chunk, matrices

    pieces = map(coarse_matrices, batched.chunks(len(equation.cells), len(hats) ** 2))
    size = vertices.index_map.size_global
    coarse_solver = multigrid.accurate_coarse_solver(comm, cell, size)
    coarse_solver = {**coarse_solver, "ksp_max_it": _MOST_COARSE_STEPS}
    coarse = assemble_matrix(comm, vertices, pieces, storage(coarse_solver))

    # An additive cycle with Jacobi's smoother reads only the diagonal of the fine matrix.
    diagonal = free.assemble(operator.diagonals())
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
            return residual / diagonal  # The bound holds without the coarse level.

    return precondition

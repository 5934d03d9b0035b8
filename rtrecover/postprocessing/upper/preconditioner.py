"""The global matrix of the potential's conjugate gradients, and its preconditioner."""

from functools import partial

import numpy as np

from ...algebra import batched
from ...algebra.descent import Map
from ...cellwise.gluing import Gluing
from ...reference.polynomials import chop
from ...solver import multigrid
from ...solver.assembly import assemble_interpolation, assemble_matrix
from ...solver.discretisation import Solution
from ...solver.factorisations import storage
from ...solver.linear import Breakdown, LinearSolver
from ..operators import CellOperator
from .contacts import MidValues


def assembled(free: Gluing, operator: CellOperator) -> Map:
    """The product with the global matrix. Collective."""
    if operator.is_factored:
        return lambda x: free.assemble(operator(free.gather(x)))
    return free.operator(operator.matrices.factors)


def two_levels(
    solution: Solution,
    free: Gluing,
    operator: CellOperator,
    degree: int,
    diagonals: np.ndarray,
    mid_values: MidValues | None = None,
) -> Map:
    """Jacobi's, plus a solve in the continuous functions of degree 1. Collective.

    The ``diagonals[cell, node]`` are the operator's, with those of the contacts added.
    """
    equation = solution.equation
    comm, cell = equation.mesh.comm, equation.reference
    scale, corners = solution.solver.system.scale, len(cell.corners)
    hats = chop(cell.hats(cell.lagrange(degree).points))
    joined = mid_values.strong if mid_values else ()
    vertices = Gluing.of(equation.boundary.space("Lagrange", 1, joined))
    vertices = vertices.without(free.numbers[:, :corners] < 0)
    shares = 1 / free.assemble(np.ones(free.numbers.shape)).clip(min=1)
    interpolation = assemble_interpolation(comm, free, vertices, hats, free.gather(shares))

    if mid_values:
        on_weak = (diagonals - operator.diagonals()) * mid_values.at_weak[:, None]

    def coarse_matrices(chunk: slice) -> tuple[slice, np.ndarray]:
        matrices = np.tensordot(operator.dense(chunk) @ hats, scale * hats, (1, 0))
        batched.diagonals(matrices)[:] *= 1 + 1e-10  # The constant may be free.
        if mid_values:  # A weak contact acts roughly as a Robin side would.
            batched.diagonals(matrices)[:] += scale * on_weak[chunk] @ hats
        return chunk, matrices

    pieces = map(coarse_matrices, batched.chunks(len(equation.cells), len(hats) ** 2))
    size = vertices.index_map.size_global
    coarse_solver = multigrid.coarse_solver(comm, cell, size)
    coarse = assemble_matrix(comm, vertices, pieces, storage(coarse_solver))

    # An additive cycle with Jacobi's smoother reads only the diagonal of the fine matrix.
    diagonal = free.assemble(diagonals)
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

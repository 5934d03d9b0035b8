"""The global matrix of the potential's conjugate gradients, and its preconditioner."""

import functools

from mpi4py import MPI

import numpy as np

from ..algebra import batched
from ..algebra.flexible_cg import Map
from ..algebra.matrices import CellMatrices
from ..cellwise.dofmaps import DofMap
from ..equation.spaces import Spaces
from ..model.fit import PotentialFit
from ..reference.polynomials import chop
from ..solver import multigrid
from ..solver.assembly import assemble_interpolation, assemble_matrix
from ..solver.factorisations import storage
from ..solver.linear import Breakdown, LinearSolver

_SHIFT = 1e-10  # This share of the coarse diagonal fixes the constant where nothing else does.


def product_and_preconditioner(spaces: Spaces, fit: PotentialFit, free: DofMap) -> tuple[Map, Map]:
    """The product with a fit's matrix on the ``free`` nodes, and about its inverse. Collective."""
    operator = fit.matrices.dense_if_small()
    for cells, blocks in fit.blocks:
        operator = operator.plus(cells, blocks)

    def in_factors(x: np.ndarray) -> np.ndarray:
        return free.assemble(operator(free.gather(x)))

    in_cells = in_factors if operator.is_factored else free.operator(operator.factors)
    cycle = _two_levels(spaces, fit, free, operator)
    if not fit.couplings:
        return in_cells, cycle

    def apply(x: np.ndarray) -> np.ndarray:
        local = free.gather(x)
        images = [each.apply(local) for each in fit.couplings]
        return in_cells(x) + free.assemble(functools.reduce(np.add, images))

    smooth = _continuous_smoother(spaces, fit, free, operator.diagonals())
    return apply, lambda residual: cycle(residual) + smooth(residual)


def _continuous_smoother(
    spaces: Spaces, fit: PotentialFit, free: DofMap, diagonals: np.ndarray
) -> Map:
    """Jacobi's step for the functions that do not jump, which a strong coupling would hold fast."""
    is_coupled = np.zeros(diagonals.shape)
    for coupling in fit.couplings:
        is_coupled[coupling.sides.cells[:, None], coupling.nodes] = 1
    boundary = spaces.boundary
    joined = boundary.potential_nodes(spaces.potentials.degree, boundary.contacts)
    shares = 1 / free.assemble(np.ones(diagonals.shape)).clip(min=1)
    inverses = (joined.assemble(is_coupled) > 0) / joined.assemble(diagonals)

    def smooth(residual: np.ndarray) -> np.ndarray:
        step = inverses * joined.assemble(free.gather(shares * residual))
        return shares * free.assemble(joined.gather(step))

    return smooth


def _two_levels(spaces: Spaces, fit: PotentialFit, free: DofMap, operator: CellMatrices) -> Map:
    """Jacobi's step, plus a solve in the potentials of degree 1. Collective.

    Those are continuous across the strong couplings. A weak one acts roughly as a Robin side would.
    """
    comm = spaces.comm
    cell = spaces.reference
    diagonals = operator.diagonals()
    # PETSc takes tiny pivots for zero, so the least conductance is lifted to about 1.
    least = comm.allreduce(abs(diagonals).min(initial=np.inf), op=MPI.MIN)
    scale = 2.0 ** -np.frexp(least)[1]
    hats = chop(cell.hats(cell.lagrange(spaces.potentials.degree).points))

    strong = np.empty(0, int)
    on_weak = np.zeros((len(diagonals), len(cell.corners)), diagonals.dtype)
    has_strong = np.zeros(len(diagonals), bool)
    for coupling in fit.couplings:
        np.add.at(diagonals, coupling.sides.cells, coupling.diagonals)
        np.add.at(on_weak, coupling.sides.cells, coupling.diagonals @ hats)
        has_strong[coupling.sides.cells[~coupling.is_weak]] = True
        strong = np.union1d(strong, coupling.strong)
    on_weak[has_strong] = 0

    vertices = spaces.boundary.potential_nodes(1, strong)
    vertices = vertices.without(free.numbers[:, : len(cell.corners)] < 0)
    shares = 1 / free.assemble(np.ones(free.numbers.shape)).clip(min=1)
    interpolation = assemble_interpolation(comm, free, vertices, hats, free.gather(shares))

    def coarse_matrices(chunk: slice) -> tuple[slice, np.ndarray]:
        matrices = np.tensordot(operator[chunk] @ hats, scale * hats, (1, 0))
        batched.diagonals(matrices)[:] *= 1 + _SHIFT
        batched.diagonals(matrices)[:] += scale * on_weak[chunk]
        return chunk, matrices

    pieces = map(coarse_matrices, batched.chunks(len(spaces.cells), len(hats) ** 2))
    coarse_solver = multigrid.coarse_solver(comm, cell, vertices.index_map.size_global)
    coarse = assemble_matrix(comm, vertices, pieces, storage(coarse_solver))

    # An additive cycle with Jacobi's smoother reads only the diagonal of the fine matrix.
    diagonal = free.assemble(diagonals)
    diagonal[diagonal == 0] = 1 / scale
    rows = DofMap(free.index_map, 1, np.arange(free.owned)[:, None])
    cycle = LinearSolver(
        assemble_matrix(comm, rows, [(slice(None), scale * diagonal[: free.owned, None, None])]),
        "rtrecover_bound_",
        {"ksp_type": "preonly", **multigrid.two_levels("jacobi", coarse_solver)},
        functools.partial(multigrid.set_coarse_level, interpolation, coarse),
    )

    def precondition(residual: np.ndarray) -> np.ndarray:
        try:
            return free.extend(cycle.solve(scale * residual[: free.owned]))
        except Breakdown:
            return residual / diagonal  # The bound holds without the coarse level.

    return precondition

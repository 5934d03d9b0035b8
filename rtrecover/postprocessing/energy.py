"""The energy norm of a flux, cell by cell."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Field
from ..cellwise.integration import Exactness, Integrals, exactness, integrate
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..solver.discretisation import Solution


def integrate_square(
    solution: Solution,
    region: Region,
    degree: Exactness,
    work: Callable,
    *fields: Field | None,
    inverted: Field | None = None,
) -> Integrals:
    """`integrate` to the few digits that a norm needs, and finely where the data was rough."""
    if region.sides is None:
        rough = (solution.loads.rough | solution.solver.system.matrices.rough)[region.cells]
    else:
        rough = region.among(solution.equation.boundary.marks(solution.loads.conditions.rough))
    return integrate(region, degree, work, *fields, inverted=inverted, rough=rough, for_a_norm=True)


def squared_norms(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """(cell) ∫ K⁻¹ p·p, and ∫ (p·n)²/α over its Robin sides, for a solution's flux. Collective."""
    equation = solution.equation

    def inside(qp: QuadraturePoints, diffusion: np.ndarray, p: np.ndarray) -> np.ndarray:
        return abs(qp.integral(tensors.energy(tensors.inverse(diffusion), p)))

    def on_side(qp: QuadraturePoints, alpha: np.ndarray, outflow: np.ndarray) -> np.ndarray:
        return qp.mean(abs(outflow) ** 2 / abs(alpha * qp.measure))

    def integral(where: Region, work: Callable, weight: Field, p: Field) -> np.ndarray:
        degree = exactness(where, equation.exactness, p.degree, p.degree, weight.inverse_degree)
        return integrate_square(solution, where, degree, work, weight, p, inverted=weight).values

    on_robin = np.zeros(len(equation.cells))
    for part, in_norm in equation.boundary.by_part(solution.loads.conditions.in_norm):
        if part.coefficient:
            region = part.region[in_norm]
            squares = integral(region, on_side, part.coefficient, solution.outflow())
            np.add.at(on_robin, region.cells, squares)
    return integral(equation.cells, inside, equation.law.diffusion, solution.fields()[0]), on_robin


def flux_norm(solution: Solution) -> float:
    """The energy norm of the flux's part in RT_k, which sets the size of rounding. Collective."""
    system = solution.solver.system
    return np.sqrt(system.energy(solution.flux[:, : system.fluxes]))


def root_of_sum(comm: MPI.Comm, squares: np.ndarray) -> float:
    """A norm, from the cells' shares of its square. Collective."""
    return float(np.sqrt(comm.allreduce(squares.sum())))


def sum_of_norms(comm: MPI.Comm, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From the cells' shares of a² and of b², their shares of (a + b)². Collective."""
    a, b = root_of_sum(comm, first), root_of_sum(comm, second)
    return (a + b) * (first / (a or 1) + second / (b or 1))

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
    """`integrate`, to a few digits, and with what the solve has found out about the data."""
    if region.sides is None:
        matrices = solution.solver.system.matrices
        rough = (solution.loads.rough | matrices.rough)[region.cells]
    else:
        rough = region.among(solution.equation.boundary.marks(solution.loads.conditions.rough))
    return integrate(region, degree, work, *fields, inverted=inverted, rough=rough)


def squared_norms(
    solution: Solution, less: Solution | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(cell) ∫ K⁻¹ e·e and ∫ (e·n)²/α, for e a solution's flux less another's. Collective."""
    equation, given = solution.equation, solution.loads.conditions

    def inside(
        qp: QuadraturePoints, diffusion: np.ndarray, e: np.ndarray, other: np.ndarray
    ) -> np.ndarray:
        e = e if other is None else e - other
        return abs(qp.integral(tensors.energy(tensors.inverse(diffusion), e)))

    def on_side(
        qp: QuadraturePoints, alpha: np.ndarray, e: np.ndarray, other: np.ndarray
    ) -> np.ndarray:
        e = e if other is None else e - other
        return qp.mean(abs(e) ** 2 / abs(alpha * qp.measure))

    def integral(
        region: Region, work: Callable, weight: Field, *fluxes: Field | None
    ) -> np.ndarray:
        degree = exactness(region, equation.exactness, 2 * equation.degree, weight.inverse_degree)
        return integrate_square(
            solution, region, degree, work, weight, *fluxes, inverted=weight
        ).values

    on_robin, outflows = (
        np.zeros(len(equation.cells)),
        (solution.outflow(), less and less.outflow()),
    )
    for part, in_norm in equation.boundary.by_part(given.in_norm):
        if part.coefficient:
            region = part.region[in_norm]
            np.add.at(
                on_robin, region.cells, integral(region, on_side, part.coefficient, *outflows)
            )
    fluxes = solution.fields()[0], less and less.fields()[0]
    return integral(equation.cells, inside, equation.law.diffusion, *fluxes), on_robin


def sum_of_norms(comm: MPI.Comm, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From the cells' shares of a² and of b², their shares of (a + b)². Collective."""
    a, b = np.sqrt(comm.allreduce(np.array([first.sum(), second.sum()])))
    return (a + b) * ((first / a if a else first) + (second / b if b else second))

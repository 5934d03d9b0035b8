"""Narrow loose bounds by solving the problem again at a higher degree.

The inequalities behind the upper bound work cell by cell. On thin cells, at high contrast or under
a strong reaction, they can overstate by orders of magnitude what the data's oscillation does. That
oscillation falls fast with the degree. So take the solution σ of a higher degree, with its own
upper bound B. By the triangle inequality,

    ‖σ − p_h‖ − B  ≤  ‖p − p_h‖  ≤  ‖σ − p_h‖ + B.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from ..parallel.errors import together
from ..parallel.warning import muted
from ..reference.fluxes import raviart_thomas
from ..reference.polynomials import chop, projected
from ..solver.discretisation import Discretisation, Solution
from ..solver.options import Settings
from ..solver.stages import stage
from .energy import flux_norm, root_of_sum, squared_norms, sum_of_norms
from .upper.total import UpperBound, upper_bound

_AUTO = Settings("auto", {}, {})
LOOSE = 2.5  # The bound is loose from this multiple of what the error is known to reach.
_SHARP = 0.3  # It is sharp once B is this share of ‖σ − p_h‖.
_PROGRESS = 0.7  # If B does not fall by this factor, a singularity holds it up.
_EXTRA_DEGREES = {2: (1, 2, 4, 6), 3: (1, 2, 3)}
# Up to so many entries in all cells' matrices, a solve is quick, and it is feasible.
_FEW_ENTRIES, _MOST_ENTRIES = 1e6, 5e7


def sharpen(solution: Solution, lower: float, upper: UpperBound) -> tuple[float, UpperBound]:
    """The bounds as they are if they are close; otherwise the best that are found. Collective."""
    comm, previous = solution.equation.mesh.comm, upper.total
    rounding = 1e-10 * flux_norm(solution)
    if upper.total <= LOOSE * np.hypot(lower, upper.efficient) + rounding:
        return lower, upper
    # A higher degree may fail where the user's own has not. The bounds hold without it.
    with muted(), suppress(RuntimeError, ValueError), together(comm):
        for sigma, entries in finer_solutions(solution):
            inside, on_robin = squared_norms(_difference(sigma, solution))
            distance = root_of_sum(comm, inside + on_robin)
            bound = upper_bound(sigma, sigma.equation.degree + 1, 1e-3 * distance**2)
            if bound.violation:
                break
            lower = max(lower, root_of_sum(comm, inside) - bound.total)
            if distance + bound.total < upper.total:
                squares = sum_of_norms(comm, inside + on_robin, bound.squares)
                upper = upper._replace(squares=squares, total=distance + bound.total)
            if is_last_degree(bound.total, previous, distance, rounding, entries):
                break
            previous = bound.total
    return lower, upper


def is_last_degree(
    bound: float, previous: float, distance: float, rounding: float, entries: int
) -> bool:
    """Whether B is small beside the distance, or has stopped falling on a problem that is large."""
    stalls = bound > _PROGRESS * previous and entries > _FEW_ENTRIES
    return bound <= _SHARP * distance + rounding or stalls


def _difference(sigma: Solution, solution: Solution) -> Solution:
    """σ with the flux σ − p_h. Its basis, of a higher degree, spans that of p_h."""
    fine = sigma.basis.functions
    coarse = projected(fine.reference, fine.degree, solution.basis.functions)
    columns, targets = (each.coefficients.reshape(-1, len(each)) for each in (fine, coarse))
    embedding = chop(np.linalg.lstsq(columns, targets, rcond=None)[0])
    return sigma._replace(flux=sigma.flux - solution.flux @ embedding.T)


def finer_solutions(solution: Solution) -> Iterator[tuple[Solution, int]]:
    """Those of rising degree that can be afforded and see the same data, with their sizes."""
    equation, comm = solution.equation, solution.equation.mesh.comm
    reference, cells = equation.reference, equation.cells.count()
    for degree in (equation.degree + extra for extra in _EXTRA_DEGREES[reference.dim]):
        if degree > reference.highest_degree:
            return
        entries = cells * len(raviart_thomas(reference, degree)) ** 2
        if entries > _MOST_ENTRIES:
            return
        with stage(comm, entries // 10, f"narrowing the bounds at degree {degree}"):
            finer = Discretisation(dataclasses.replace(equation, degree=degree), _AUTO).solve()
        if comm.allreduce(_sees_other_data(solution, finer), op=MPI.LOR):
            return
        yield finer, entries


def _sees_other_data(solution: Solution, finer: Solution) -> bool:
    """Whether the finer solution's rules, which have other points, have missed some feature."""

    def rough(each: Solution) -> np.ndarray:
        loads, matrices = each.loads, each.solver.system.matrices
        return np.concatenate([loads.rough, loads.conditions.rough, matrices.rough])

    in_norm = (each.loads.conditions.in_norm for each in (solution, finer))
    return bool((rough(solution) & ~rough(finer)).any() or np.not_equal(*in_norm).any())

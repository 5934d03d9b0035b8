"""Solve least-squares problems with a ridge by their normal equations."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import known, routine
from ...jit.lanes import everywhere, scratch, sqrt
from ..scheme import Basis
from .dense import clear, dot, gram, multiply, multiply_transposed, whiten
from .rows import Entities


class Problem(NamedTuple):
    """One block's matrices; see `Workspace`. The cells' rows begin at ``split``.

    A delicate block is solved again for the residual of the rows, ``refinements`` times. That wins
    back the digits which forming AᵀA loses.
    """

    facets: Entities
    cells: Entities
    split: int
    design: ndarray
    evaluation: ndarray
    factor: ndarray
    ridge: float
    refinements: int


@routine
def factorise(
    design: ndarray, basis: Basis, stretch: float, factor: ndarray
) -> tuple[float, float]:
    """Factorise the normal equations; return the ridge, and their amplification of noise.

    That is the root mean square of the coefficients up to the flux's degree, for noise in the
    data that would move the mean of the data by one.
    """
    count, exact = len(basis.axes) * known(basis.size), known(basis.exact)
    gram(design[:count], factor)
    ridge = variance = everywhere(0.0)
    for i in range(exact, count):
        ridge += basis.ridge**2 / (count - exact) * factor[i, i]
    ridge *= 1.0 + stretch / basis.stretched**2
    for i in range(exact, count):
        factor[i, i] += ridge
    whiten(factor, count)
    for i in range(count):
        variance += dot(factor[i], factor[i], min(i + 1, exact))
    return ridge, sqrt(variance / exact)


@routine
def improve(problem: Problem, basis: Basis, step: ndarray, coefficients: ndarray) -> None:
    """Turn the residual without its ridge term into a step, and add it to the coefficients."""
    half = scratch((len(step),))
    for i in range(known(basis.exact), len(step)):
        step[i] -= problem.ridge * coefficients[i]
    multiply(problem.factor, step, half)
    multiply_transposed(problem.factor, half, step)
    for i in range(len(step)):
        coefficients[i] += step[i]


@routine
def least_squares(
    problem: Problem, basis: Basis, data: ndarray, spare: ndarray, out: ndarray
) -> None:
    """Form out = (AᵀA + ridge)⁻¹ Aᵀ data."""
    step = scratch((len(out),))
    clear(out)
    multiply(problem.design, data, step)
    improve(problem, basis, step, out)
    for _ in range(problem.refinements):
        multiply_transposed(problem.design, out, spare)
        for row in range(len(data)):
            spare[row] = data[row] - spare[row]
        multiply(problem.design, spare, step)
        improve(problem, basis, step, out)


@routine
def least_squares_transposed(
    problem: Problem, basis: Basis, load: ndarray, spare: ndarray, out: ndarray
) -> None:
    """Form out = A (AᵀA + ridge)⁻¹ load."""
    step, coefficients = scratch((len(load),)), scratch((len(load),))
    clear(coefficients)
    for i in range(len(load)):
        step[i] = load[i]
    improve(problem, basis, step, coefficients)
    multiply_transposed(problem.design, step, out)
    for _ in range(problem.refinements):
        multiply(problem.design, out, step)
        for i in range(len(load)):
            step[i] = load[i] - step[i]
        improve(problem, basis, step, coefficients)
        multiply_transposed(problem.design, step, spare)
        for row in range(len(out)):
            out[row] += spare[row]

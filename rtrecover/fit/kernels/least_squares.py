"""Solve least-squares problems with a ridge by their normal equations."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import known, routine
from ...jit.lanes import everywhere, scratch, sqrt
from ..scheme import Ansatz
from .dense import clear, dot, gram, multiply, multiply_transposed, whiten


class NormalEquations(NamedTuple):
    """(AᵀA + ridge) c = Aᵀ data, for a bundle of patches.

    Attributes:
        design: (coefficient, row) Aᵀ.
        factor: (coefficient, coefficient) L⁻¹, where L Lᵀ = AᵀA + ridge.
        ridge: What is added to the diagonal, for the coefficients beyond the flux's degree.
        refinements: The steps of iterative refinement. They win back the digits that AᵀA loses.
    """

    design: ndarray
    factor: ndarray
    ridge: float
    refinements: int


@routine
def factorise(
    design: ndarray, ansatz: Ansatz, stretch: float, factor: ndarray
) -> tuple[float, float]:
    """Factorise the normal equations; return the ridge, and the fit's conditioning.

    That is the root mean square of the coefficients up to the flux's degree, for noise in the
    data that would move the mean of the data by one.
    """
    count, exact = len(ansatz.axes) * known(ansatz.size), known(ansatz.exact)
    gram(design[:count], factor)
    ridge = variance = everywhere(0.0)
    for i in range(exact, count):
        ridge += ansatz.ridge**2 / (count - exact) * factor[i, i]
    ridge *= 1.0 + stretch / ansatz.stretched**2
    for i in range(exact, count):
        factor[i, i] += ridge
    whiten(factor, count)
    for i in range(count):
        variance += dot(factor[i], factor[i], min(i + 1, exact))
    return ridge, sqrt(variance / exact)


@routine
def improve(normal: NormalEquations, ansatz: Ansatz, step: ndarray, coefficients: ndarray) -> None:
    """Add a step of refinement to the coefficients c. ``step`` comes in as Aᵀ (data − A c)."""
    half = scratch((len(step),))
    for i in range(known(ansatz.exact), len(step)):
        step[i] -= normal.ridge * coefficients[i]
    multiply(normal.factor, step, half)
    multiply_transposed(normal.factor, half, step)
    for i in range(len(step)):
        coefficients[i] += step[i]


@routine
def least_squares(
    normal: NormalEquations, ansatz: Ansatz, data: ndarray, spare: ndarray, out: ndarray
) -> None:
    """Form out = (AᵀA + ridge)⁻¹ Aᵀ data."""
    step = scratch((len(out),))
    clear(out)
    multiply(normal.design, data, step)
    improve(normal, ansatz, step, out)
    for _ in range(normal.refinements):
        multiply_transposed(normal.design, out, spare)
        for row in range(len(data)):
            spare[row] = data[row] - spare[row]
        multiply(normal.design, spare, step)
        improve(normal, ansatz, step, out)


@routine
def least_squares_transposed(
    normal: NormalEquations, ansatz: Ansatz, load: ndarray, spare: ndarray, out: ndarray
) -> None:
    """Form out = A (AᵀA + ridge)⁻¹ load."""
    step, coefficients = scratch((len(load),)), scratch((len(load),))
    clear(coefficients)
    for i in range(len(load)):
        step[i] = load[i]
    improve(normal, ansatz, step, coefficients)
    multiply_transposed(normal.design, step, out)
    for _ in range(normal.refinements):
        multiply(normal.design, out, step)
        for i in range(len(load)):
            step[i] = load[i] - step[i]
        improve(normal, ansatz, step, coefficients)
        multiply_transposed(normal.design, step, spare)
        for row in range(len(out)):
            out[row] += spare[row]

"""Solve least-squares problems with a ridge by their normal equations."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, known, routine
from ...jit.lanes import everywhere, sqrt
from ...jit.views import reshape
from ..scheme import Ansatz
from .dense import cholesky, clear, substitute
from .design import Design, apply, apply_transposed


class NormalEquations(NamedTuple):
    """(AᵀA + ridge) c = Aᵀ data, for a bundle of patches.

    Attributes:
        design: A.
        factor: (coefficient, ...) What `cholesky` leaves of AᵀA + ridge.
        ridge: What is added to the diagonal, for the coefficients beyond the flux's degree.
        refinements: The steps of iterative refinement. They win back the digits that AᵀA loses.
        room: (3, i) For two vectors, and for the products with A.
    """

    design: Design
    factor: ndarray
    ridge: float
    refinements: int
    room: ndarray


@routine
def factorise(gram: ndarray, ansatz: Ansatz, stretch: float) -> tuple[float, float]:
    """Add the ridge to AᵀA and factorise it; return the ridge, and the fit's conditioning.

    That is the root mean square of the coefficients up to the flux's degree, for noise in the
    data that would move the mean of the data by one.
    """
    count = len(ansatz.axes) * known(ansatz.size)
    exact = known(ansatz.exact)
    ridge = everywhere(0.0)
    extra = count - exact
    for i in range(extra):
        ridge += gram[i, i]
    ridge *= ansatz.ridge * ansatz.ridge / max(extra, 1)
    ridge *= 1.0 + stretch * (1 / (ansatz.stretched * ansatz.stretched))
    for i in range(extra):
        gram[i, i] += ridge
    variance = cholesky(reshape(gram, (count, count + exact)), ansatz.axes)
    return ridge, sqrt(variance * (1 / exact))


@routine
def _improve(normal: NormalEquations, ansatz: Ansatz, step: ndarray, c: ndarray) -> None:
    """Add a step of refinement to the coefficients c. ``step`` comes in as Aᵀ (data − A c)."""
    count = len(ansatz.axes) * known(ansatz.size)
    for i in range(count - known(ansatz.exact)):
        step[i] -= normal.ridge * c[i]
    substitute(normal.factor, reshape(step, (count,)))
    for i in range(count):
        c[i] += step[i]


@inlined
def least_squares(normal: NormalEquations, ansatz: Ansatz, data: ndarray, out: ndarray) -> None:
    """Solve for the coefficients (AᵀA + ridge)⁻¹ Aᵀ data, and write them to ``out``."""
    moments, along = normal.design
    axes = ansatz.axes
    rows = len(data)
    step = normal.room[0, : len(out)]
    spare = normal.room[1, :rows]
    room = reshape(normal.room[2], (rows, len(axes)))
    residual = data
    clear(out)
    for refinement in range(1 + normal.refinements):
        if refinement:
            apply(moments, along, out, axes, room, spare)
            for row in range(rows):
                spare[row] = data[row] - spare[row]
            residual = spare
        apply_transposed(moments, along, residual, axes, room, step)
        _improve(normal, ansatz, step, out)


@inlined
def least_squares_transposed(
    normal: NormalEquations, ansatz: Ansatz, load: ndarray, c: ndarray, out: ndarray
) -> None:
    """Apply the transpose of `least_squares` to a load on the coefficients.

    The solution (AᵀA + ridge)⁻¹ load is written to c, and A c to ``out``.
    """
    moments, along = normal.design
    axes = ansatz.axes
    rows = len(out)
    step = normal.room[0, : len(c)]
    spare = normal.room[1, :rows]
    room = reshape(normal.room[2], (rows, len(axes)))
    clear(c)
    clear(out)
    clear(step)
    for refinement in range(1 + normal.refinements):
        if refinement:
            apply_transposed(moments, along, out, axes, room, step)
        for i in range(len(c)):
            step[i] = load[i] - step[i]
        _improve(normal, ansatz, step, c)
        # Adding A times each step keeps digits that A c would lose.
        apply(moments, along, step, axes, room, spare)
        for row in range(rows):
            out[row] += spare[row]

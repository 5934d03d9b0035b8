"""The matrix A of a least-squares problem: products with it, and AᵀA.

On an affine entity the direction is constant. A row is then the Kronecker product of the monomials'
moments and that direction, which are stored apart. This makes AᵀA about three times cheaper.

The routines take ``along`` as an argument of its own. If it is None, Numba can then drop the branch
that would index it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.extending import overload
from numpy import ndarray

from ...jit.compiler import inlined, known, routine
from ...jit.lanes import everywhere, scratch
from ...jit.views import reshape
from ..scheme import RowTable
from .dense import ONE_COLUMN, add_square, clear, dot, multiply, multiply_transposed, tile

_TILE = (0, 1)  # A square of so many blocks of AᵀA fits into the registers.


class Design(NamedTuple):
    """The design matrix A, whose column ``dim · m + b`` belongs to component b of monomial m.

    Attributes:
        moments: (row, monomial) Or else (row, column), if ``along`` is None.
        along: (row, component) A[row, dim · m + b] is moments[row, m] along[row, b].
    """

    moments: ndarray
    along: ndarray | None


def rows_of(along: ndarray | None, start: int, end: int) -> ndarray | None:
    """The rows from ``start`` to ``end`` of a design's ``along``, or None if it has none."""
    return None if along is None else along[start:end]


@overload(rows_of, strict=False)
def _choose_rows_of(along: Any, start: Any, end: Any) -> Callable:
    """Choose by the type of ``along``. After a test for None, Numba would allow for both types."""
    if along == types.none:
        return lambda along, start, end: None
    return lambda along, start, end: along[start:end]


@routine
def apply(
    moments: ndarray, along: ndarray | None, c: ndarray, axes: tuple, room: ndarray, out: ndarray
) -> None:
    """Multiply the design matrix by the coefficients c, and write A c to ``out``.

    The matrix is given by the two arrays of a `Design`. room[row, component] is overwritten.
    """
    if along is None:
        multiply(moments, reshape(c, (len(c), 1)), ONE_COLUMN, reshape(out, (len(out), 1)))
    else:
        multiply(moments, reshape(c, (moments.shape[1], len(axes))), axes, room)
        for row in range(len(out)):
            out[row] = dot(along[row], room[row], len(axes))


@routine
def apply_transposed(
    moments: ndarray, along: ndarray | None, data: ndarray, axes: tuple, room: ndarray, out: ndarray
) -> None:
    """Multiply the transposed design matrix by data[row], and write Aᵀ data to ``out``.

    The matrix is given by the two arrays of a `Design`. room[row, component] is overwritten.
    """
    if along is None:
        column = reshape(data, (len(data), 1))
        multiply_transposed(moments, column, ONE_COLUMN, reshape(out, (len(out), 1)))
    else:
        weighted = reshape(room, (len(data), len(axes)))
        for row in range(len(data)):
            for b in range(len(axes)):
                weighted[row, b] = along[row, b] * data[row]
        multiply_transposed(moments, weighted, axes, reshape(out, (moments.shape[1], len(axes))))


@routine
def add_gram(
    moments: ndarray,
    along: ndarray | None,
    table: RowTable,
    axes: tuple,
    room: ndarray,
    out: ndarray,
) -> None:
    """Add the upper triangle of the Gram matrix AᵀA to ``out``, for one kind of entity.

    Its rows are given by the two arrays of a `Design`. The vector ``room`` is overwritten.
    """
    if along is None:
        add_square(moments, out)
    else:
        # Rows that share their direction form a run. Runs with the same moments form a group.
        run = known(table.moments)
        group = run * known(table.directions) if table.same_tests else run
        dyads = reshape(room, (len(moments) // group, len(axes), len(axes)))
        _sum_dyads(along, run, group, dyads)
        _add_kronecker_products(moments, run, group, dyads, axes, out)


@inlined
def _sum_dyads(along: ndarray, run: int, group: int, out: ndarray) -> None:
    """Write the lower triangles of out[group] = Σ along alongᵀ, over the group's runs."""
    for g in range(len(out)):
        for b in range(out.shape[1]):
            for c in range(b + 1):
                total = everywhere(0.0)
                for row in range(g * group, (g + 1) * group, run):
                    total += along[row, b] * along[row, c]
                out[g, b, c] = total


@inlined
def _add_kronecker_products(
    moments: ndarray, run: int, group: int, dyads: ndarray, axes: tuple, out: ndarray
) -> None:
    """Add Σ (MᵀM) ⊗ dyads[group], where M holds the moments of the group's first run."""
    dim = len(axes)
    last = moments.shape[1] - 1
    sums = scratch((_TILE, _TILE, axes, axes))
    products = scratch((_TILE, _TILE))
    for m0 in range(0, last + 1, len(_TILE)):
        for n0 in range(m0, last + 1, len(_TILE)):
            clear(sums)
            for g in range(len(dyads)):
                rows = reshape(moments[g * group :], (run, last + 1))
                tile(rows, m0, rows, n0, products)
                for b in range(dim):
                    for c in range(b + 1):
                        for i in range(len(_TILE)):
                            for j in range(len(_TILE)):
                                sums[i, j, b, c] += products[i, j] * dyads[g, b, c]
            for i in range(len(_TILE)):
                for j in range(len(_TILE)):
                    if m0 + i <= n0 + j <= last:
                        for b in range(dim):
                            for c in range(dim):
                                total = sums[i, j, max(b, c), min(b, c)]
                                out[dim * (m0 + i) + b, dim * (n0 + j) + c] += total

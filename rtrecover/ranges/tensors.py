"""Vectors and tensors of ranges, as NumPy arrays of objects. A scalar is the range itself."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..algebra import tensors as at_points
from . import complexes
from .complexes import Scalar
from .range import Range, quietly

Ranges = Any  # A `Scalar`, or an array of them.


def each(operation: Callable[..., Range], *operands: Ranges) -> Ranges:
    """Apply an operation to the operands' components, part by part if they are complex.

    Components that are one range stay one, which proves a tensor symmetric.
    """
    once = functools.cache(functools.partial(complexes.by_parts, operation))
    return np.frompyfunc(once, len(operands), 1)(*map(_boxed, operands))


def of(components: list[Scalar], shape: tuple[int, ...]) -> Ranges:
    """The scalar, vector or tensor with these components, row by row."""
    return np.array(components, object).reshape(shape)[()]


def constant(values: np.ndarray) -> Ranges:
    """The ranges of a function with the values[piece, ...]."""
    shape = values.shape[1:]
    return of([complexes.constant(values[:, *index]) for index in np.ndindex(shape)], shape)


def scattered(values: Ranges, rows: np.ndarray) -> Ranges:
    """The ranges on all pieces, from the values on those where rows[piece], and zero elsewhere."""

    def scatter(array: np.ndarray) -> np.ndarray:
        whole = np.zeros((*array.shape[:-1], len(rows)), array.dtype)
        whole[..., rows] = array
        return whole

    return each(lambda part: part.map(scatter), values)


def _boxed(values: Ranges) -> np.ndarray:
    return np.asarray(values, object)


def _parts(values: Ranges) -> list[Range]:
    """The real and imaginary parts of all components."""
    pairs = (
        [one] if isinstance(one, Range) else [one.real, one.imag] for one in _boxed(values).flat
    )
    return list(itertools.chain(*pairs))


def size(values: Ranges) -> np.ndarray:
    """(piece) A bound of the Euclidean norm of all components."""
    return functools.reduce(np.hypot, (part.size for part in _parts(values)))


@quietly
def growth(values: Ranges, order: int) -> np.ndarray:
    """(piece) By what factor the slopes rise with each order up to this one, from the `size`.

    That is about the piece's width over that of the function's finest feature, or more.
    """
    last = slope(values, order)
    return np.where(last > 0, np.fmin(last / size(values), np.inf), 0) ** (1 / order)


def least_size(values: Ranges) -> np.ndarray:
    """(piece) A lower bound of that norm."""
    return functools.reduce(np.hypot, (part.least_size for part in _parts(values)))


def distance(values: Ranges, degree: int) -> np.ndarray:
    """(piece) A bound of the Euclidean distance from the polynomials of a total degree."""
    return functools.reduce(np.hypot, (part.distance(degree) for part in _parts(values)))


def slope(values: Ranges, order: int) -> np.ndarray:
    """(piece) The Euclidean norm of the components' slopes of one order."""
    return functools.reduce(np.hypot, (part.slope(order) for part in _parts(values)))


def is_smooth(values: Ranges) -> np.ndarray:
    """(piece) Whether all components are."""
    return functools.reduce(np.logical_and, (part.is_smooth for part in _parts(values)))


def apply(a: Ranges, values: Ranges) -> Ranges:
    """A scalar or a tensor times a scalar, a vector or a tensor."""
    return a @ values if isinstance(a, np.ndarray) and np.ndim(values) else a * values


def determinant(a: Ranges) -> Scalar:
    """The determinant of a tensor. A scalar is returned as it is."""
    if not isinstance(a, np.ndarray):
        return a
    return a[0, 0] if len(a) == 1 else a[0] @ cofactors(a, rows=1)[0]


def cofactors(a: np.ndarray, rows: int = 3) -> np.ndarray:
    """The first rows of the matrix of a tensor's cofactors."""
    found = np.empty(a[:rows].shape, object)
    for i, j in np.ndindex(found.shape):
        minor = determinant(np.delete(np.delete(a, i, 0), j, 1))
        found[i, j] = -minor if (i + j) % 2 else minor
    return found


@quietly
def proportions(a: np.ndarray) -> np.ndarray | None:
    """(piece, i, j) A tensor over its first entry, if it is one real function times constants.

    Intervals forget that such entries vary together, and would soon hold a singular matrix.
    """
    if not all(isinstance(entry, Range) for entry in a.flat):
        return None
    base, first = a[0, 0].as_multiple
    ratios = []
    for entry in a.flat:
        own, factors = entry.as_multiple
        if own is not base and entry.size.any():
            return None
        ratios.append(np.broadcast_to((own is base) * factors / first, len(a[0, 0].low)))
    found = np.stack(ratios, axis=1).reshape(-1, *a.shape)
    return found if np.isfinite(found).all() else None


def congruent(factors: np.ndarray, a: np.ndarray) -> np.ndarray:
    """F a Fᵀ, for a tensor a and F = factors[piece, i, j]."""
    if (shape := proportions(a)) is not None:
        return a[0, 0] * constant(factors @ shape @ factors.swapaxes(1, 2))
    return constant(factors) @ a @ constant(factors).T


def inverse(a: Ranges) -> Ranges:
    """The inverse of a scalar or a tensor."""
    if not isinstance(a, np.ndarray):
        return 1 / a
    if (shape := proportions(a)) is not None:
        return (1 / a[0, 0]) * constant(at_points.inverse(shape[:, None])[:, 0])
    signed = cofactors(a)
    return (1 / (a[0] @ signed[0])) * signed.T


@quietly
def spectrum(a: Ranges) -> Range:
    """A range that holds all eigenvalues of a scalar's or a tensor's real, symmetric part.

    The least eigenvalue is concave, so on the interpolant of the corners it is least at a corner.
    A symmetric change lies between plus and minus the diagonal of its rows' sums of magnitudes.
    """
    if not isinstance(a, np.ndarray):
        return a.real

    def stacked(read: Callable[[Range], np.ndarray]) -> np.ndarray:
        """(..., i, j) The symmetric part of what is read of each entry."""
        entries = np.stack(np.broadcast_arrays(*(read(entry.real) for entry in a.flat)), axis=-1)
        matrices = entries.reshape(*entries.shape[:-1], *a.shape)
        return (matrices + matrices.swapaxes(-1, -2)) / 2

    def largest(sign: int, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """(piece) A bound of the eigenvalues of the sign times centres[i, piece] ± radii[piece]."""
        matrices = sign * centres + radii.sum(axis=-1, keepdims=True) * np.eye(len(a))
        is_known = np.isfinite(matrices).all(axis=(-1, -2))
        values = np.linalg.eigvalsh(np.where(is_known[..., None, None], matrices, 0))
        return np.where(is_known, values[..., -1], np.inf).max(axis=0)

    low, high = stacked(lambda entry: entry.low), stacked(lambda entry: entry.high)
    by_corners = stacked(lambda entry: entry.corners), stacked(lambda entry: entry.bend)
    by_intervals = (high + low)[None] / 2, (high - low) / 2
    below, above = (
        np.minimum(largest(sign, *by_corners), largest(sign, *by_intervals)) for sign in (-1, 1)
    )
    return Range.between(-below, above, min(entry.real.order for entry in a.flat))

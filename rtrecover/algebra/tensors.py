"""Coefficients at points: scalars with the axes (cell, point), or tensors with two more.

An axis of points has length one where the value is the same on the whole cell. The formulas are
written out, since LAPACK's overhead would dwarf the work on matrices of order two and three.
"""

from collections.abc import Callable

import numpy as np

from ..jit.compiler import read_only
from .kernels import pointwise

_SKEW = 1e-12  # of a tensor's size: a smaller skew part is the rounding of its formula


def as_tensor(a: np.ndarray, dim: int) -> np.ndarray:
    """(cell, point, i, j) A tensor as it is, or a scalar times the identity of some order."""
    return np.multiply.outer(a, np.eye(dim)) if a.ndim == 2 else a


def determinant(a: np.ndarray) -> np.ndarray:
    """(cell, point) The determinant of a tensor at each point. A scalar is returned as it is."""
    if a.ndim == 2:
        return a
    matrices = _listed(a)
    out = np.empty(len(matrices), matrices.dtype)
    pointwise.determinants(matrices, tuple(range(a.shape[-1])), out)
    return out.reshape(a.shape[:-2])


def inverse(a: np.ndarray) -> np.ndarray:
    """The inverse of a scalar or a tensor at each point, with NaN or ∞ where it is singular."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reciprocal = 1 / determinant(a)
    if a.ndim == 2:
        return reciprocal
    matrices = _listed(a)
    out = np.empty(matrices.shape, matrices.dtype)
    pointwise.adjugates(matrices, reciprocal.ravel(), tuple(range(a.shape[-1])), out)
    return out.reshape(a.shape)


def _listed(a: np.ndarray) -> np.ndarray:
    """(tensor, i, j) All tensors of an array, in double precision, as a kernel's input."""
    return read_only(a, np.result_type(a, np.float64).type).reshape(-1, *a.shape[-2:])


def apply(a: np.ndarray, vectors: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """(cell, point, axis) A scalar, or a tensor or its transpose, times a vector at each point."""
    if a.ndim == 2:
        return a[..., None] * vectors
    return _pointwise(pointwise.apply, a, vectors, transposed)


def congruent(a: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """(cell, point, i, j) The tensor frameᵀ a frame, for a scalar or a tensor a at each point."""
    if a.ndim == 2:
        return a[..., None, None] * _pointwise(pointwise.product, frame, frame)
    return _pointwise(pointwise.product, _pointwise(pointwise.product, a, frame), frame)


def _pointwise(kernel: Callable, a: np.ndarray, b: np.ndarray, *flags: bool) -> np.ndarray:
    out = np.empty((len(a), max(a.shape[1], b.shape[1]), *b.shape[2:]), np.result_type(a, b))
    axes = tuple(range(a.shape[2]))
    kernel(read_only(a, a.dtype.type), read_only(b, b.dtype.type), axes, *flags, out)
    return out


def dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """(cell, point) The product u · v of two vectors at each point, without conjugation."""
    return np.einsum("...a,...a->...", u, v)


def energy(a: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(cell, point) The energy density Re(a v · v̄), for a coefficient a and the vectors v."""
    if a.ndim == 2:
        return a.real * dot(vectors, vectors.conj()).real
    return dot(apply(a, vectors), vectors.conj()).real


def magnitude(a: np.ndarray) -> np.ndarray:
    """(cell, point) The magnitude of a scalar, or the root mean square of a tensor's rows."""
    return abs(a) if a.ndim == 2 else np.sqrt((abs(a) ** 2).sum(axis=(2, 3)) / a.shape[-1])


def definiteness(a: np.ndarray) -> np.ndarray:
    """(cell, point) The definiteness of a coefficient's real part.

    It is 1 where that is positive definite, −1 where it is negative definite, and 0 elsewhere.
    """
    if a.ndim == 2:
        return np.sign(a.real)
    a = (a + a.swapaxes(2, 3)).real
    first = np.sign(a[..., 0, 0])
    definite = determinant(a[..., :2, :2]) > 0
    if a.shape[-1] == 3:
        definite &= np.sign(determinant(a)) == first
    return first * definite


def is_skew(a: np.ndarray) -> np.ndarray:
    """(cell, point) Whether a tensor differs from its transpose by more than rounding."""
    if a.ndim == 2:
        return np.zeros(a.shape, dtype=bool)
    return magnitude(a - a.swapaxes(2, 3)) > _SKEW * magnitude(a)


def largest_eigenvalue(a: np.ndarray) -> np.ndarray:
    """The largest eigenvalue of each tensor a[..., i, j] in 2D, and an upper bound of it in 3D.

    The eigenvalues must be real. The bound is Samuelson's, from their mean and their variance.
    """
    dim = a.shape[-1]
    mean = np.einsum("...ii->...", a) / dim
    deviator = a - mean[..., None, None] * np.eye(dim)
    spread = abs(np.einsum("...ij,...ji->...", deviator, deviator))
    return mean + np.sqrt((dim - 1) / dim * spread)

"""Conjugate directions, with a preconditioner that may change from step to step."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs

Map = Callable[[np.ndarray], np.ndarray]

_PATIENCE = 4  # steps over which the gains must be small


def descend(
    apply: Map,
    precondition: Map,
    dot: Callable[[np.ndarray, np.ndarray], complex],
    residual: np.ndarray,
    steps: int,
    *,
    negligible: float = 0.0,
    converged: float = 0.0,
) -> tuple[np.ndarray, float]:
    """Approach the solution of A x = residual; return x, and the energy that it gains.

    Every step goes to the least energy along its direction. So for a definite A each one lowers
    the squared error by exactly its gain, however poor the preconditioner.

    Args:
        apply: A.
        precondition: Returns a new array. It may hold more than the residual does, if ``apply``
            and ``dot`` take that.
        dot: Conjugates its first argument.
        residual: Is overwritten.
        steps: The most steps, from 1.
        negligible: Stop when the last few steps together gain less.
        converged: Stop when one step gains less.
    """
    x, last, gains, load = None, None, list[float](), residual.copy()
    for _ in range(steps):
        direction = precondition(residual)
        image = apply(direction)
        x = np.zeros_like(direction) if x is None else x
        if last:
            overlap = dot(last[0], image) / last[2]
            _add(direction, -overlap, last[0])
            _add(image, -overlap, last[1])
        energy, slope = dot(direction, image), dot(direction, residual)
        if not abs(energy) > 0:
            break
        _add(x, slope / energy, direction)
        _add(residual, -slope / energy, image)
        last = direction, image, energy
        gains.append(abs(slope / energy * slope))
        if gains[-1] <= max(converged, 1e-26 * gains[0]):
            break
        if len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < negligible:
            break
    assert x is not None
    # One more search, along x, leaves the error orthogonal to it.
    slope = dot(x, load)
    energy = slope - dot(x, residual)
    if abs(energy) > 0:
        x *= slope / energy
    return x, float(abs(slope / energy * slope)) if abs(energy) > 0 else 0.0


def _add(target: np.ndarray, factor: complex, other: np.ndarray) -> None:
    """Add a multiple to a contiguous array, without a temporary one."""
    if target.size:
        get_blas_funcs("axpy", [target])(other.ravel(), target.ravel(), a=factor)

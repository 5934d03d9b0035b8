"""Conjugate directions, with a preconditioner that may change from step to step."""

from collections import deque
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
    memory: int = 1,
    negligible: float = 0.0,
    converged: float = 0.0,
) -> tuple[np.ndarray, float]:
    """Approach the solution of A x = residual; return x, and the energy that it gains.

    Every step goes to the least energy along its direction. So for a definite A each one lowers
    the squared error by exactly its gain, however poor the preconditioner.

    Args:
        apply: A.
        precondition: Returns a new array.
        dot: Conjugates its first argument.
        residual: Is overwritten.
        steps: The most steps.
        memory: To how many earlier directions each is made conjugate.
        negligible: Stop when the last few steps together gain less.
        converged: Stop when one step gains less.
    """
    x, gains = np.zeros_like(residual), list[float]()
    earlier: deque[tuple[np.ndarray, np.ndarray, complex]] = deque(maxlen=memory)
    for _ in range(steps):
        direction = precondition(residual)
        image = apply(direction)
        for old, old_image, old_energy in earlier:
            overlap = dot(old, image) / old_energy
            _add(direction, -overlap, old)
            _add(image, -overlap, old_image)
        energy, slope = dot(direction, image), dot(direction, residual)
        if not abs(energy) > 0:
            break
        _add(x, slope / energy, direction)
        _add(residual, -slope / energy, image)
        earlier.append((direction, image, energy))
        gains.append(abs(slope / energy * slope))
        if gains[-1] <= max(converged, 1e-26 * gains[0]):
            break
        if len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < negligible:
            break
    return x, float(sum(gains))


def _add(target: np.ndarray, factor: complex, other: np.ndarray) -> None:
    """Add a multiple to a contiguous array, without a temporary one."""
    if target.size:
        get_blas_funcs("axpy", [target])(other.ravel(), target.ravel(), a=factor)

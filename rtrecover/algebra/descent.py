"""Flexible conjugate gradients: the preconditioner may change from step to step."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs

Map = Callable[[np.ndarray], np.ndarray]
Dot = Callable[[np.ndarray, np.ndarray], complex]

_PATIENCE = 4  # steps over which the gains must be small


class Descent:
    """Approaches the solution of A x = load from x = 0, along directions that the caller finds.

    Every step goes to the least energy along its direction. So for a definite A it lowers the
    squared error by exactly its *gain*, however poor the direction.

    Args:
        apply: A.
        dot: The inner product, which conjugates its first argument.
        load: The right-hand side.

    Attributes:
        residual: load − A x.
        gains: Those of the steps so far.
    """

    def __init__(self, apply: Map, dot: Dot, load: np.ndarray) -> None:
        self._apply, self._dot, self._load = apply, dot, load
        self.residual = load.copy()
        self.gains: list[float] = []
        self._previous: tuple[np.ndarray, np.ndarray, complex] | None = None

    def step(self, direction: np.ndarray, converged: float = 0.0) -> bool:
        """Take a step, and return whether it gained more than ``converged`` and than rounding.

        The direction is overwritten. It may be wider than the load, if A and ``dot`` take that.
        """
        image = self._apply(direction)
        if self._previous:
            previous, previous_image, previous_energy = self._previous
            beta = self._dot(previous, image) / previous_energy
            _add(direction, -beta, previous)
            _add(image, -beta, previous_image)
        else:
            self._x = np.zeros_like(direction)
        energy, slope = self._dot(direction, image), self._dot(direction, self.residual)
        if not abs(energy) > 0:
            return False
        alpha = slope / energy
        _add(self._x, alpha, direction)
        _add(self.residual, -alpha, image)
        self._previous = direction, image, energy
        self.gains.append(abs(alpha * slope))
        return self.gains[-1] > max(converged, 1e-26 * self.gains[0])

    def result(self) -> tuple[np.ndarray, float]:
        """The multiple of x to which the error is orthogonal, and its whole gain."""
        slope = self._dot(self._x, self._load)
        energy = slope - self._dot(self._x, self.residual)
        if not abs(energy) > 0:
            return self._x, 0.0
        return slope / energy * self._x, float(abs(slope / energy * slope))


def descend(
    apply: Map, precondition: Map, dot: Dot, load: np.ndarray, steps: int, negligible: float = 0.0
) -> tuple[np.ndarray, float]:
    """The result of so many preconditioned steps, or fewer if the last few gain negligibly."""
    descent = Descent(apply, dot, load)
    for _ in range(steps):
        if not descent.step(precondition(descent.residual)):
            break
        if len(descent.gains) >= _PATIENCE and sum(descent.gains[-_PATIENCE:]) < negligible:
            break
    return descent.result()


def _add(target: np.ndarray, factor: complex, other: np.ndarray) -> None:
    """Add a multiple to a contiguous array, without a temporary one."""
    if target.size:
        get_blas_funcs("axpy", [target])(other.ravel(), target.ravel(), a=factor)

"""Flexible conjugate gradients: the preconditioner may change from step to step."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs

Map = Callable[[np.ndarray], np.ndarray]
Dot = Callable[[np.ndarray, np.ndarray], complex]

_PATIENCE = 4  # The gains of so many steps must be small together, since one can be so by chance.
_ROUNDING = 1e-26  # A share of the first gain. Gains are squares, so this is an error of 1e-13.


class FlexibleCG:
    """Flexible conjugate gradients for A x = load, from x = 0, one step at a time.

    The caller supplies each preconditioned residual. Every step is an exact line search, so for a
    definite A it lowers the squared energy error by exactly its *gain*, however poor the direction.

    Args:
        apply: Multiplies a vector by A.
        dot: The inner product, which conjugates its first argument.
        load: The right-hand side.

    Attributes:
        residual: load − A x.
        gains: The gain of each step so far.
    """

    def __init__(self, apply: Map, dot: Dot, load: np.ndarray) -> None:
        self._apply = apply
        self._dot = dot
        self._load = load
        self.residual = load.copy()
        self.gains: list[float] = []
        self._previous: tuple[np.ndarray, np.ndarray, complex] | None = None

    def step(self, direction: np.ndarray, converged: float = 0.0) -> bool:
        """Make a direction A-orthogonal to the previous one, and minimise the energy along it.

        Args:
            direction: The preconditioned residual, which is overwritten. It may be wider than the
                load, if A and ``dot`` take that.
            converged: A gain at which the iteration counts as converged.

        Returns:
            Whether the step gained more than ``converged``, and more than rounding.
        """
        image = self._apply(direction)
        if self._previous:
            previous, previous_image, previous_energy = self._previous
            beta = self._dot(previous, image) / previous_energy
            _add(direction, -beta, previous)
            _add(image, -beta, previous_image)
        else:
            self._x = np.zeros_like(direction)
        energy = self._dot(direction, image)
        slope = self._dot(direction, self.residual)
        if not abs(energy) > 0:
            return False
        alpha = slope / energy
        _add(self._x, alpha, direction)
        _add(self.residual, -alpha, image)
        self._previous = direction, image, energy
        self.gains.append(abs(alpha * slope))
        return self.gains[-1] > max(converged, _ROUNDING * self.gains[0])

    def result(self) -> tuple[np.ndarray, float]:
        """The iterate, scaled so that its error is A-orthogonal to it, and its gain over x = 0."""
        slope = self._dot(self._x, self._load)
        energy = slope - self._dot(self._x, self.residual)
        if not abs(energy) > 0:
            return self._x, 0.0
        return slope / energy * self._x, float(abs(slope / energy * slope))


def flexible_cg(
    apply: Map, precondition: Map, dot: Dot, load: np.ndarray, steps: int, negligible: float = 0.0
) -> tuple[np.ndarray, float]:
    """Solve A x = load approximately, by flexible conjugate gradients from x = 0.

    Args:
        apply: Multiplies a vector by A.
        precondition: Maps a residual to a new array with a search direction.
        dot: The inner product, which conjugates its first argument.
        load: The right-hand side.
        steps: The most steps to take.
        negligible: The iteration ends once the last few steps together gain less than this.

    Returns:
        The approximation x, and by how much its squared energy error is below that of zero.
    """
    iteration = FlexibleCG(apply, dot, load)
    for _ in range(steps):
        if not iteration.step(precondition(iteration.residual)):
            break
        if len(iteration.gains) >= _PATIENCE and sum(iteration.gains[-_PATIENCE:]) < negligible:
            break
    return iteration.result()


def _add(target: np.ndarray, factor: complex, other: np.ndarray) -> None:
    """Add ``factor * other`` to a contiguous target in place, without a temporary array."""
    assert target.flags.c_contiguous  # BLAS would add to a copy of any other.
    if target.size:
        get_blas_funcs("axpy", [target])(other.ravel(), target.ravel(), a=factor)

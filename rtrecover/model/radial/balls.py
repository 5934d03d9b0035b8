"""The potential of a uniform disc or ball in free space, under a constant tensor K₀.

In coordinates y that make K₀ the identity, the well is an ellipse or an ellipsoid. Its potential is
Newton's, in the semi-axes b of the confocal one through y. Inside, those are the well's own.
"""

import numpy as np
from scipy.special import elliprd

from ...algebra import tensors
from ...equation.wells import Well

_ROUND = 1e-14  # Eigenvalues that are so close, relative to their size, differ by rounding.
_NEWTON_STEPS = 40  # From a start that is too low, about six reach the confocal ellipsoid.
_SETTLED = 1e-8  # Newton's method converges quadratically, so a step this small leaves rounding.


class Balls:
    """The solutions V of −div K₀∇V = 1 in some discs or balls. Of radius 0, one has a unit rate.

    Args:
        wells: Their radii.
        K0: (well, axis, axis) Each one's K₀, which is positive definite.

    Attributes:
        gauges: (well, axis, axis) Their products with a tensor, entry by entry, add up to its size
            in units of K₀.
    """

    def __init__(self, wells: list[Well], K0: np.ndarray) -> None:
        dim = K0.shape[1]
        radii = np.array([well.radius for well in wells])
        eigenvalues, axes = np.linalg.eigh(K0)
        roots = np.sqrt(eigenvalues)
        self.gauges = np.linalg.inv(K0) / dim
        self._stretch = axes / roots[:, None]
        self._unstretch = axes * roots[:, None]
        self._squares = radii[:, None] ** 2 / eigenvalues
        self._is_round = np.ptp(self._squares, axis=1) <= _ROUND * self._squares[:, 0]
        unit_volume = np.pi if dim == 2 else 4 * np.pi / 3
        self._masses = np.where(radii > 0, radii**dim, 1 / unit_volume) / roots.prod(axis=1)
        # A sample may lie on a point itself, to the precision of the coordinates.
        places = np.array([abs(well.centre).max() for well in wells])
        self._floors = (np.finfo(float).eps * places / roots[:, -1]) ** 2 + 1e-100

    def __call__(self, which: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
        """V, ∇V and K₀∇V at offsets[piece, point, axis] from the centres of which[piece]."""
        stretch = self._stretch[which]
        y = offsets @ stretch
        squares = self._squares[which, None]
        distances = np.einsum("cqa,cqa->cq", y, y)
        if self._is_round[which].all():
            least = np.maximum(squares[..., 0], self._floors[which, None])
            values, slopes = _of_round(y.shape[2], distances, np.maximum(distances, least))
        else:
            values, slopes = _of_oval(y * y, _confocal(y * y, distances, squares))
        masses = self._masses[which, None]
        gradients = y * (masses[..., None] * slopes)
        fluxes = gradients @ self._unstretch[which].swapaxes(1, 2)
        return masses * values, gradients @ stretch.swapaxes(1, 2), fluxes


def _of_round(dim: int, distances: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, ...]:
    """`_of_oval` for equal semi-axes, from the squared distances and the squared semi-axes."""
    if dim == 2:
        return -(np.log(squares) + distances / squares) / 4, -0.5 / squares[..., None]
    roots = np.sqrt(squares)
    return (3 - distances / squares) / (6 * roots), -1 / (3 * roots * squares)[..., None]


def _of_oval(y_squared: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """V and the quotients ∂V/∂y_i / y_i, over the product of the well's own semi-axes.

    Args:
        y_squared: (piece, point, axis) The squares of the stretched coordinates.
        squares: (piece, point, axis) Those of the semi-axes b.
    """
    if squares.shape[2] == 2:
        b = np.sqrt(squares)
        sums = b.sum(axis=2)
        level = -np.log(sums / 2) / 2
        slopes = -1 / (b * sums[..., None])
    else:
        # Carlson's integrals are dear, and two give the others. The last axis is the shortest, so
        # its slope is the steepest, and the difference loses no digits.
        a, b, c = np.moveaxis(squares, 2, 0)
        along_a = -elliprd(b, c, a) / 3
        along_b = -elliprd(c, a, b) / 3
        slopes = np.stack([along_a, along_b, -1 / np.sqrt(a * b * c) - along_a - along_b], axis=2)
        level = -tensors.dot(squares, slopes) / 2
    return level + tensors.dot(slopes, y_squared) / 2, slopes


def _confocal(y_squared: np.ndarray, distances: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The squared semi-axes b² = squares + λ, with the least λ ≥ 0 for which Σ y²/b² ≤ 1.

    The reciprocal of that sum is concave in λ, so Newton's method rises to the root. The semi-axes
    come in falling order.
    """
    shifts = (distances - squares[..., 0]).clip(min=0)
    ys = np.ascontiguousarray(np.moveaxis(y_squared, 2, 0))
    own = np.moveaxis(squares, 2, 0)
    for _ in range(_NEWTON_STEPS):
        found = own + shifts
        terms = ys / found
        sums = terms.sum(axis=0)
        steps = np.zeros(sums.shape)
        np.divide(sums * (sums - 1), (terms / found).sum(axis=0), out=steps, where=sums > 1)
        shifts += steps
        if (steps <= _SETTLED * found[-1]).all():
            break
    return squares + shifts[..., None]

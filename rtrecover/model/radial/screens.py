"""The potential of a screen in free space, under a constant tensor K₀, and a flux that balances it.

In coordinates (y, z) that make K₀ the identity, a screen's cross-section is an ellipse. Let
−m log R(y) be that ellipse's potential in the plane, so that R is about |y| away from it. We take
the potential of a line source along the axis, with R for the distance from it:

    V = ½ m [arsinh (z − z_e) / R],        ∇_y V = −m S ∇log R,        S = ½ [(z − z_e) / ρ_e].

The brackets are the difference between the two ends z_e, and ρ_e² = (z − z_e)² + R². The flux has
the components ∇_y V across the axis. Along the axis, it is the integral of what they leave of the
source. It differs from ∇V only within a few radii of the ends.
"""

import numpy as np

from ...cellwise.quadrature.bodies import frames_along
from ...equation.bores import bodies_of
from ...equation.wells import Well

_FAR = 1e8  # In half lengths. An end that is so far away leaves the logarithm, up to rounding.


class Screens:
    """Approximate solutions V of −div K₀∇V = 1 in some cylinders, with fluxes that solve it.

    Args:
        wells: The screens.
        tensors: (well, axis, axis) Each one's K₀, which is positive definite.
        extents: (well, end) How far the cylinder goes from its centre, in half lengths. Outside
            the mesh it may be cut short, or be infinite.

    Attributes:
        gauges: (well, axis, axis) Their products with a tensor, entry by entry, add up to its size
            across the axis, in units of K₀.
    """

    def __init__(self, wells: list[Well], tensors: np.ndarray, extents: np.ndarray) -> None:
        _, _, radii, halves, _ = bodies_of(wells)
        frames = frames_along(halves)
        along = frames[:, 2:]
        eigenvalues, turns = np.linalg.eigh(frames[:, :2] @ tensors @ frames[:, :2].swapaxes(1, 2))
        across = (turns / np.sqrt(eigenvalues)[:, None]).swapaxes(1, 2) @ frames[:, :2]
        self.gauges = across.swapaxes(1, 2) @ across / 2

        # The planes z = const are conjugate to the axis, and so the caps are tilted against them.
        tilts = along @ tensors @ across.swapaxes(1, 2)
        sheared = along - tilts @ across
        roots = np.sqrt(sheared @ tensors @ sheared.swapaxes(1, 2))
        self._stretch = np.hstack([across, sheared / roots])
        self._tilts = (tilts / roots)[:, 0]
        self._squares = radii[:, None] ** 2 / eigenvalues
        lengths = np.linalg.norm(halves, axis=1)[:, None] / roots[:, 0]
        self._ends = lengths * np.minimum(extents, _FAR) * [-1, 1]
        self._levels = np.log(_FAR) * np.isinf(extents).mean(axis=1, keepdims=True)

    def __call__(self, which: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
        """V, ∇V and the flux at offsets[piece, point, axis] from the centres of which[piece]."""
        stretch = self._stretch[which]
        # The components come first, since NumPy is slow along a short last axis.
        x = (stretch @ offsets.swapaxes(1, 2)).swapaxes(0, 1)
        y = x[:2]
        squares = self._squares[which].T[..., None]
        masses = np.sqrt(squares.prod(axis=0)) / 2
        R, slopes = _of_ellipse(y, squares)
        heights = x[2] - self._ends[which].T[..., None]
        rho = np.sqrt(heights**2 + R**2)

        values = masses * (_between_ends(np.arcsinh(heights / R)) - self._levels[which])
        gradients = np.empty(x.shape)
        gradients[:2] = -masses * _between_ends(heights / rho) * slopes
        gradients[2] = masses * _between_ends(1 / rho)
        fluxes = gradients.copy()
        fluxes[2] *= R**2 * (slopes**2).sum(axis=0)

        room = 1 - (y * y / squares).sum(axis=0)
        pieces, _ = inside = np.nonzero(room > 0)
        fluxes[2, *inside] += R[inside] ** 2 * _between_ends(1 / (rho + abs(heights))[:, *inside])
        if self._tilts.any():
            fluxes[:, *inside] += self._in_bore(which[pieces], x[:, *inside], room[inside])
        back = np.linalg.inv(stretch).swapaxes(1, 2)
        return values, np.moveaxis(gradients, 0, 2) @ stretch, np.moveaxis(fluxes, 0, 2) @ back

    def _in_bore(self, which: np.ndarray, x: np.ndarray, room: np.ndarray) -> np.ndarray:
        """(axis, point) The flux that tilts the caps, where room[point] = 1 − Σ y²/b² is positive.

        It carries the wedge between a cap and the plane z = z_e along the whole bore. A field
        without divergence takes that back, but for a few radii at each end.
        """
        tilts, squares, ends = (
            each.T[:, which] for each in (self._tilts, self._squares, self._ends)
        )
        z = x[2]
        rises = (tilts * x[:2]).sum(axis=0)
        wedges = z.clip(*ends) - (z + rises).clip(*ends)
        widths = (squares * (1 + tilts**2)).mean(axis=0)
        rho = np.sqrt((z - ends) ** 2 + widths)
        window = _between_ends((z - ends) / rho)
        slope = _between_ends(widths / (rho * rho * rho))
        return np.vstack([slope * room / 2 * tilts * squares, wedges + rises * window])


def _between_ends(values: np.ndarray) -> np.ndarray:
    """Half of the difference between values[end, ...] at the two ends."""
    return (values[0] - values[1]) / 2


def _of_ellipse(y: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and ∇log R at y[axis, piece, point], for ellipses with these squared semi-axes."""
    y_squared = y * y
    gaps = y_squared - squares
    spread = np.sqrt((gaps[0] - gaps[1]) ** 2 + 4 * y_squared[0] * y_squared[1])
    # These are the semi-axes of the confocal ellipse through y, or the well's own inside it.
    b = np.sqrt(squares + np.maximum(gaps[0] + gaps[1] + spread, 0) / 2)
    means = (b[0] + b[1]) / 2
    slopes = y / (b * means)
    return means * np.exp((y[0] * slopes[0] + y[1] * slopes[1] - 1) / 2), slopes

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
_SIGNS = np.array([0.5, -0.5])  # These make half of the difference between the two ends.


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
        self._tilts = tilts / roots
        self._squares = (radii[:, None] ** 2 / eigenvalues)[:, None]
        lengths = np.linalg.norm(halves, axis=1)[:, None, None] / roots
        self._ends = lengths * np.minimum(extents, _FAR)[:, None] * [-1, 1]
        self._levels = np.log(_FAR) * np.isinf(extents).mean(axis=1, keepdims=True)

    def __call__(self, which: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
        """V, ∇V and the flux at offsets[piece, point, axis] from the centres of which[piece]."""
        stretch = self._stretch[which]
        y, z = np.split(offsets @ stretch.swapaxes(1, 2), [2], axis=2)
        squares = self._squares[which]
        masses = np.sqrt(squares.prod(axis=2)) / 2
        R, slopes = _of_ellipse(y, squares)
        heights = z - self._ends[which]
        rho = np.sqrt(heights**2 + R[..., None] ** 2)

        values = masses * (np.arcsinh(heights / R[..., None]) @ _SIGNS - self._levels[which])
        gradients = np.empty(offsets.shape)
        gradients[..., :2] = -(masses * ((heights / rho) @ _SIGNS))[..., None] * slopes
        gradients[..., 2] = masses * ((1 / rho) @ _SIGNS)
        fluxes = gradients.copy()
        fluxes[..., 2] *= R**2 * np.einsum("cqa,cqa->cq", slopes, slopes)

        room = 1 - np.einsum("cqa,cqa->cq", y, y / squares)
        pieces, _ = inside = np.nonzero(room > 0)
        fluxes[inside] += self._in_bore(which[pieces], y[inside], z[inside], room[inside])
        fluxes[(*inside, 2)] += R[inside] ** 2 * ((1 / (rho + abs(heights))[inside]) @ _SIGNS)
        return values, gradients @ stretch, fluxes @ np.linalg.inv(stretch).swapaxes(1, 2)

    def _in_bore(
        self, which: np.ndarray, y: np.ndarray, z: np.ndarray, room: np.ndarray
    ) -> np.ndarray:
        """(point, axis) The flux that tilts the caps, where room[point] = 1 − Σ y²/b² is positive.

        It carries the wedge between a cap and the plane z = z_e along the whole bore. A field
        without divergence takes that back, but for a few radii at each end.
        """
        tilts = self._tilts[which, 0]
        squares = self._squares[which, 0]
        ends = self._ends[which, 0]
        rises = (tilts * y).sum(axis=1)
        wedges = z[:, 0].clip(*ends.T) - (z[:, 0] + rises).clip(*ends.T)
        widths = (squares * (1 + tilts**2)).mean(axis=1, keepdims=True)
        rho = np.sqrt((z - ends) ** 2 + widths)
        window = ((z - ends) / rho) @ _SIGNS
        slope = (widths / rho**3) @ _SIGNS
        across = (slope * room / 2)[:, None] * tilts * squares
        return np.column_stack([across, wedges + rises * window])


def _of_ellipse(y: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and ∇log R at y[piece, point, axis], for ellipses with these squared semi-axes."""
    gaps = y * y - squares
    spread = np.hypot(gaps[..., 0] - gaps[..., 1], 2 * y[..., 0] * y[..., 1])
    # These are the semi-axes of the confocal ellipse through y, or the well's own inside it.
    b = np.sqrt(squares + ((gaps[..., 0] + gaps[..., 1] + spread) / 2).clip(min=0)[..., None])
    means = (b[..., 0] + b[..., 1]) / 2
    slopes = y / (b * means[..., None])
    return means * np.exp((np.einsum("cqa,cqa->cq", y, slopes) - 1) / 2), slopes

"""The potential of a screen at one point, and a flux that balances it.

In coordinates (y, z) that make K₀ the identity, a screen's cross-section is an ellipse. Let
−m log R(y) be that ellipse's potential in the plane, so that R is about |y| away from it. We take
the potential of a line source along the axis, with R for the distance from it:

    V = ½ m [arsinh (z − z_e) / R],        ∇_y V = −m S ∇log R,        S = ½ [(z − z_e) / ρ_e].

The brackets are the difference between the two ends z_e, and ρ_e² = (z − z_e)² + R². The flux has
the components ∇_y V across the axis. Along the axis, it is the integral of what they leave of the
source. It differs from ∇V only within a few radii of the ends.
"""

import math

from numpy import ndarray

from ....jit.compiler import inlined, routine
from .balls import Vector, of_ellipse


@routine
def of_screen(
    x: Vector, squares: ndarray, ends: ndarray, tilts: ndarray
) -> tuple[float, Vector, Vector]:
    """V, ∇V and the flux, each over m.

    Args:
        x: The point (y, z).
        squares: Those of the ellipse's semi-axes.
        ends: The two z_e.
        tilts: The caps lie at z + tilts · y = z_e.
    """
    mean, excess, slope0, slope1 = of_ellipse(x[0], x[1], squares)
    R = mean * math.exp(excess)
    low = x[2] - ends[0]
    high = x[2] - ends[1]
    rho_low = math.sqrt(low * low + R * R)
    rho_high = math.sqrt(high * high + R * R)
    # Written so, the exponential of an arsinh loses no digits on either side of an end.
    sum_low = rho_low + abs(low)
    sum_high = rho_high + abs(high)
    growth = (sum_low / R if low > 0 else R / sum_low) * (
        R / sum_high if high > 0 else sum_high / R
    )

    S = (low / rho_low - high / rho_high) / 2
    gradient = (-S * slope0, -S * slope1, (1 / rho_low - 1 / rho_high) / 2)
    along = gradient[2] * R * R * (slope0 * slope0 + slope1 * slope1)
    flux = (gradient[0], gradient[1], along)
    room = 1 - x[0] * x[0] / squares[0] - x[1] * x[1] / squares[1]
    if room > 0:
        m = math.sqrt(squares[0] * squares[1]) / 2
        extra = _tilting(x, room, squares, ends, tilts)
        inside = extra[2] + R * R * (1 / sum_low - 1 / sum_high) / 2
        flux = (flux[0] + extra[0] / m, flux[1] + extra[1] / m, along + inside / m)
    return math.log(growth) / 2, gradient, flux


@inlined
def _tilting(x: Vector, room: float, squares: ndarray, ends: ndarray, tilts: ndarray) -> Vector:
    """The flux that tilts the caps, in the bore, where room = 1 − Σ y²/b² is positive.

    It carries the wedge between a cap and the plane z = z_e along the whole bore. A field without
    divergence takes that back, but for a few radii at each end.
    """
    z = x[2]
    rise = tilts[0] * x[0] + tilts[1] * x[1]
    wedge = min(max(z, ends[0]), ends[1]) - min(max(z + rise, ends[0]), ends[1])
    width = (squares[0] * (1 + tilts[0] ** 2) + squares[1] * (1 + tilts[1] ** 2)) / 2
    rho_low = math.sqrt((z - ends[0]) ** 2 + width)
    rho_high = math.sqrt((z - ends[1]) ** 2 + width)
    window = ((z - ends[0]) / rho_low - (z - ends[1]) / rho_high) / 2
    slope = width * (1 / rho_low**3 - 1 / rho_high**3) / 2
    across = slope * room / 2
    return across * tilts[0] * squares[0], across * tilts[1] * squares[1], wedge + rise * window

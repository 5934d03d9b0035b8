"""The potential of a screen at one point in each lane, and a flux that balances it.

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

from ....jit.compiler import inlined
from ....jit.lanes import absolute, any_positive, exp, log, sqrt, where_positive
from .balls import Lanes, Vector, of_ellipse


@inlined
def of_screen(
    x: Vector, squares: ndarray, ends: ndarray, tilts: ndarray
) -> tuple[Lanes, Vector, Vector]:
    """V, ∇V and the flux, each over m.

    Args:
        x: The point (y, z).
        squares: Those of the ellipse's semi-axes.
        ends: The two z_e.
        tilts: The caps lie at z + tilts · y = z_e.
    """
    mean, excess, slope0, slope1 = of_ellipse(x, squares)
    R = mean * exp(excess)
    low = x[2] - ends[0]
    high = x[2] - ends[1]
    rho_low = sqrt(low * low + R * R)
    rho_high = sqrt(high * high + R * R)
    # These are the exponentials of |arsinh|, which lose no digits on either side of an end.
    of_low = (rho_low + absolute(low)) / R
    of_high = (rho_high + absolute(high)) / R
    growth = where_positive(low, of_low, 1 / of_low) * where_positive(high, 1 / of_high, of_high)

    S = (low / rho_low - high / rho_high) / 2
    gradient = (S * slope0, S * slope1, (1 / rho_low - 1 / rho_high) / 2)
    along = gradient[2] * R * R * (slope0 * slope0 + slope1 * slope1)
    flux = (gradient[0], gradient[1], along)
    room = 1 - x[0] * x[0] * (1 / squares[0]) - x[1] * x[1] * (1 / squares[1])
    if any_positive(room):
        share = where_positive(room, 2 / math.sqrt(squares[0] * squares[1]), 0)
        extra = _tilting(x, room, squares, ends, tilts)
        inside = extra[2] + R * (1 / of_low - 1 / of_high) / 2
        flux = (flux[0] + share * extra[0], flux[1] + share * extra[1], along + share * inside)
    return log(growth) / 2, gradient, flux


@inlined
def _tilting(x: Vector, room: Lanes, squares: ndarray, ends: ndarray, tilts: ndarray) -> Vector:
    """The flux that tilts the caps, in the bore, where room = 1 − Σ y²/b² is positive.

    It carries the wedge between a cap and the plane z = z_e along the whole bore. A field without
    divergence takes that back, but for a few radii at each end.
    """
    low = x[2] - ends[0]
    high = x[2] - ends[1]
    rise = tilts[0] * x[0] + tilts[1] * x[1]
    wedge = _between(x[2], ends) - _between(x[2] + rise, ends)
    width = (squares[0] * (1 + tilts[0] ** 2) + squares[1] * (1 + tilts[1] ** 2)) / 2
    to_low = 1 / sqrt(low * low + width)
    to_high = 1 / sqrt(high * high + width)
    window = (low * to_low - high * to_high) / 2
    slope = width * (to_low * to_low * to_low - to_high * to_high * to_high) / 2
    across = slope * room / 2
    return across * tilts[0] * squares[0], across * tilts[1] * squares[1], wedge + rise * window


@inlined
def _between(z: Lanes, ends: ndarray) -> Lanes:
    """The place between two ends that is nearest to z."""
    return where_positive(ends[0] - z, ends[0], where_positive(z - ends[1], ends[1], z))

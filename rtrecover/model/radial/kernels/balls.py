"""Newton's potential of a uniform ellipse or ellipsoid, at one point y in each lane.

It is written in the semi-axes b of the confocal one through y. Inside, those are the body's own,
whose squares each function takes in falling order.
"""

from typing import Any

from numpy import ndarray

from ....jit.compiler import inlined
from ....jit.lanes import any_positive, everywhere, sqrt, where_positive

Lanes = Any  # One float for each of eight points.
Vector = tuple[Lanes, Lanes, Lanes]

_NEWTON_STEPS = 40  # From a start that is too low, about six reach the confocal ellipsoid.
_SETTLED = 1e-8  # Newton's method converges quadratically, so a step this small leaves rounding.
_NEARLY_ROUND = 0.05  # Up to this spread of the squared semi-axes, a series costs less than roots.
_NEGLIGIBLE = 1e-16  # A smaller term of that series is lost in rounding.


@inlined
def of_ellipse(y: Vector, squares: ndarray) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The potential is −log R, times half the product of the semi-axes. R is about |y| outside.

    Returns:
        The mean of b, the logarithm of R over that mean, and the two components of −∇log R.
    """
    gap0 = y[0] * y[0] - squares[0]
    gap1 = y[1] * y[1] - squares[1]
    mixed = 2 * y[0] * y[1]
    shift = (gap0 + gap1 + sqrt((gap0 - gap1) * (gap0 - gap1) + mixed * mixed)) / 2
    shift = where_positive(shift, shift, 0)
    b0 = sqrt(squares[0] + shift)
    b1 = sqrt(squares[1] + shift)
    mean = (b0 + b1) / 2
    scale = -1 / (b0 * b1 * mean)
    slope0 = y[0] * b1 * scale
    slope1 = y[1] * b0 * scale
    return mean, (y[0] * slope0 + y[1] * slope1 + 1) / -2, slope0, slope1


@inlined
def of_ellipsoid(y: Vector, squares: ndarray) -> tuple[Lanes, Vector]:
    """The potential and its gradient, over half the product of the semi-axes."""
    shift = _confocal(y, squares)
    a = squares[0] + shift
    b = squares[1] + shift
    c = squares[2] + shift
    along_a, along_b, along_c = _index_integrals(a, b, c)
    value = along_a * (a - y[0] * y[0]) + along_b * (b - y[1] * y[1]) + along_c * (c - y[2] * y[2])
    return value / 2, (-1 * along_a * y[0], -1 * along_b * y[1], -1 * along_c * y[2])


@inlined
def _confocal(y: Vector, squares: ndarray) -> Lanes:
    """The least λ ≥ 0 for which Σ y² / (squares + λ) ≤ 1.

    The reciprocal of that sum is concave in λ, so Newton's method rises to the root.
    """
    shift = y[0] * y[0] + y[1] * y[1] + y[2] * y[2] - squares[0]
    shift = where_positive(shift, shift, 0)
    for _ in range(_NEWTON_STEPS):
        total = slope = everywhere(0)
        for axis in range(3):
            reciprocal = 1 / (squares[axis] + shift)
            term = y[axis] * y[axis] * reciprocal
            total += term
            slope += term * reciprocal
        step = where_positive(total - 1, total * (total - 1) / slope, 0)
        shift += step
        if not any_positive(step - _SETTLED * (squares[2] + shift)):
            break
    return shift


@inlined
def _index_integrals(a: Lanes, b: Lanes, c: Lanes) -> Vector:
    """For x = a, b and c, the integral of 1 / ((x + t) √((a + t)(b + t)(c + t))) over t > 0.

    These are 2/3 of Carlson's R_D. His duplication brings a ≥ b ≥ c together, for all three at
    once. The rest is a series in their distances from their mean.
    """
    along_a = along_b = along_c = everywhere(0)
    weight = 1.0
    while any_positive(a - c - _NEARLY_ROUND * c):
        root_a = sqrt(a)
        root_b = sqrt(b)
        root_c = sqrt(c)
        shift = root_a * (root_b + root_c) + root_b * root_c
        along_a += 2 * weight / (root_a * (a + shift))
        along_b += 2 * weight / (root_b * (b + shift))
        along_c += 2 * weight / (root_c * (c + shift))
        weight /= 4
        a = (a + shift) / 4
        b = (b + shift) / 4
        c = (c + shift) / 4

    reciprocal = 3 / (a + b + c)
    scale = weight * reciprocal * sqrt(reciprocal)
    gap_a = 1 - a * reciprocal
    gap_b = 1 - b * reciprocal
    gap_c = 0 - gap_a - gap_b
    pairs = gap_a * gap_b - gap_c * gap_c
    product = gap_a * gap_b * gap_c
    # These are the last three coefficients of Π (1 − gap · u)^(−½), and the last one of that series
    # over each 1 − gap · u.
    latest = size = everywhere(1)
    last = earlier = term_a = term_b = term_c = everywhere(0)
    n = 0
    while any_positive(size - _NEGLIGIBLE):
        term_a = term_a * gap_a + latest
        term_b = term_b * gap_b + latest
        term_c = term_c * gap_c + latest
        share = scale * (1 / (n + 1.5))
        along_a += share * term_a
        along_b += share * term_b
        along_c += share * term_c
        n += 1
        following = (1 - 1.5 / n) * product * earlier - (1 - 1 / n) * pairs * last
        earlier = last
        last = latest
        latest = following
        size *= gap_c - gap_a
    return along_a, along_b, along_c

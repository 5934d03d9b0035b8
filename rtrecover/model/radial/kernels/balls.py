"""Newton's potential of a uniform ellipse or ellipsoid, at one point y.

It is written in the semi-axes b of the confocal one through y. Inside, those are the body's own,
whose squares each function takes in falling order.
"""

import math

from numpy import ndarray

from ....jit.compiler import inlined, routine

Vector = tuple[float, float, float]

_NEWTON_STEPS = 40  # From a start that is too low, about six reach the confocal ellipsoid.
_SETTLED = 1e-8  # Newton's method converges quadratically, so a step this small leaves rounding.
_NEARLY_ROUND = 0.05  # Up to this spread of the squared semi-axes, a series costs less than roots.
_NEGLIGIBLE = 1e-16  # A smaller term of that series is lost in rounding.


@inlined
def of_ellipse(y0: float, y1: float, squares: ndarray) -> tuple[float, float, float, float]:
    """The potential is −log R, times half the product of the semi-axes. R is about |y| outside.

    Returns:
        The mean of b, the logarithm of R over that mean, and the two components of ∇log R.
    """
    gap0 = y0 * y0 - squares[0]
    gap1 = y1 * y1 - squares[1]
    spread = math.sqrt((gap0 - gap1) ** 2 + (2 * y0 * y1) ** 2)
    shift = max(gap0 + gap1 + spread, 0.0) / 2
    b0 = math.sqrt(squares[0] + shift)
    b1 = math.sqrt(squares[1] + shift)
    mean = (b0 + b1) / 2
    scale = 1 / (b0 * b1 * mean)
    slope0 = y0 * b1 * scale
    slope1 = y1 * b0 * scale
    return mean, (y0 * slope0 + y1 * slope1 - 1) / 2, slope0, slope1


@routine
def of_ellipsoid(y: Vector, squares: ndarray) -> tuple[float, Vector]:
    """The potential and its gradient, over half the product of the semi-axes."""
    shift = _confocal(y, squares)
    a = squares[0] + shift
    b = squares[1] + shift
    c = squares[2] + shift
    along_a, along_b, along_c = _index_integrals(a, b, c)
    value = along_a * (a - y[0] ** 2) + along_b * (b - y[1] ** 2) + along_c * (c - y[2] ** 2)
    return value / 2, (-along_a * y[0], -along_b * y[1], -along_c * y[2])


@inlined
def _confocal(y: Vector, squares: ndarray) -> float:
    """The least λ ≥ 0 for which Σ y² / (squares + λ) ≤ 1.

    The reciprocal of that sum is concave in λ, so Newton's method rises to the root.
    """
    shift = max(y[0] ** 2 + y[1] ** 2 + y[2] ** 2 - squares[0], 0.0)
    for _ in range(_NEWTON_STEPS):
        total = 0.0
        slope = 0.0
        for axis in range(3):
            reciprocal = 1 / (squares[axis] + shift)
            term = y[axis] ** 2 * reciprocal
            total += term
            slope += term * reciprocal
        step = total * (total - 1) / slope if total > 1 else 0.0
        shift += step
        if step <= _SETTLED * (squares[2] + shift):
            break
    return shift


@inlined
def _index_integrals(a: float, b: float, c: float) -> Vector:
    """For x = a, b and c, the integral of 1 / ((x + t) √((a + t)(b + t)(c + t))) over t > 0.

    These are 2/3 of Carlson's R_D. His duplication brings a ≥ b ≥ c together, for all three at
    once. The rest is a series in their distances from their mean.
    """
    along_a = 0.0
    along_b = 0.0
    along_c = 0.0
    weight = 1.0
    while a - c > _NEARLY_ROUND * c:
        root_a = math.sqrt(a)
        root_b = math.sqrt(b)
        root_c = math.sqrt(c)
        shift = root_a * (root_b + root_c) + root_b * root_c
        along_a += 2 * weight / (root_a * (a + shift))
        along_b += 2 * weight / (root_b * (b + shift))
        along_c += 2 * weight / (root_c * (c + shift))
        weight /= 4
        a = (a + shift) / 4
        b = (b + shift) / 4
        c = (c + shift) / 4

    reciprocal = 3 / (a + b + c)
    weight *= reciprocal * math.sqrt(reciprocal)
    gap_a = 1 - a * reciprocal
    gap_b = 1 - b * reciprocal
    gap_c = -gap_a - gap_b
    pairs = gap_a * gap_b - gap_c * gap_c
    product = gap_a * gap_b * gap_c
    # These are the last three coefficients of Π (1 − gap · u)^(−½), and the last one of that series
    # over each 1 − gap · u.
    latest, last, earlier = 1.0, 0.0, 0.0
    term_a = term_b = term_c = 0.0
    size = 1.0
    n = 0
    while size > _NEGLIGIBLE:
        term_a = term_a * gap_a + latest
        term_b = term_b * gap_b + latest
        term_c = term_c * gap_c + latest
        share = weight / (n + 1.5)
        along_a += share * term_a
        along_b += share * term_b
        along_c += share * term_c
        n += 1
        following = ((n - 1.5) * product * earlier - (n - 1) * pairs * last) / n
        latest, last, earlier = following, latest, last
        size *= max(-gap_a, gap_c)
    return along_a, along_b, along_c

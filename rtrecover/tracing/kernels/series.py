"""The Taylor series of a path in one cell, and where such a series first falls to zero.

``series[n, entry]`` is the coefficient of sⁿ. The entries are the heights, the clock, the number
one, and then products of these. The parameter s runs at the velocity's pace times |det J|, which
makes the rates polynomials; the clock's rate is the density of the pores.
"""

import math

from numpy import ndarray

from ...jit.compiler import inlined

_ROOT_TOLERANCE = 1e-13  # of the way to the root, which is near the series' own rounding
# Near a simple root the steps converge quadratically. After so many, the bound on the curvature
# must be too large, so the reach is cut to a part over which it is smaller.
_PATIENCE = 8
_CUT = 0.25


@inlined
def multiply(series: ndarray, products: ndarray, first: int, n: int) -> None:
    """Write the n-th coefficients of products of series, by Cauchy's formula.

    The entry ``first + i`` is the product of the two entries products[i].
    """
    for i in range(len(products)):
        left = products[i, 0]
        right = products[i, 1]
        total = 0.0
        for m in range(n + 1):
            total += series[m, left] * series[n - m, right]
        series[n, first + i] = total


@inlined
def value(series: ndarray, entry: int, order: int, s: float) -> float:
    """The change of one entry of a series of this order, between the parameters 0 and s."""
    total = 0.0
    for n in range(order, 0, -1):
        total = (total + series[n, entry]) * s
    return total


@inlined
def curvature(series: ndarray, entry: int, order: int, reach: float) -> float:
    """A bound on the second derivative of one entry of a series, between 0 and ``reach``."""
    total = 0.0
    for n in range(order, 1, -1):
        total = total * reach + n * (n - 1) * abs(series[n, entry])
    return total


@inlined
def first_root(
    series: ndarray, entry: int, order: int, start: float, reach: float
) -> tuple[float, bool]:
    """How far an entry that starts at a positive value stays so, and whether it then vanishes.

    Each step goes to the root of a parabola that lies below the series. So no root is skipped, even
    where a path only grazes a side. If the parabolas are too cautious, the reach is cut.
    """
    s = 0.0
    height = start
    slope = series[1, entry]
    steps = 0
    if order == 1:
        return (-start / slope, True) if start + reach * slope <= 0 else (reach, False)
    bound = curvature(series, entry, order, reach)
    while height + (reach - s) * (slope - 0.5 * bound * (reach - s)) <= 0:
        root = math.sqrt(slope * slope + 2 * bound * height)
        step = 2 * height / (root - slope) if slope < 0 else (root + slope) / bound
        s += step
        if bound * step * step <= -_ROOT_TOLERANCE * slope * s:
            return s, True
        height = slope = 0.0
        for n in range(order, 0, -1):
            slope = slope * s + n * series[n, entry]
            height = (height + series[n, entry]) * s
        height += start
        if height <= 0:
            return s, True
        steps += 1
        if steps % _PATIENCE == 0:
            reach = s + _CUT * (reach - s)
            bound = curvature(series, entry, order, reach)
    return reach, False

"""The elementary functions of a range. Each has its extremes and bounds of its derivatives."""

import functools
from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from .conditions import either, unknown_where
from .range import Range, aligned, composition, quietly


def _orders(u: Range) -> np.ndarray:
    """(m − 1, 1) The orders m of the Taylor coefficients that a function of u needs."""
    return np.arange(1.0, u.terms + 1)[:, None]


def _factorials(u: Range) -> np.ndarray:
    return np.cumprod(_orders(u), axis=0)


def _passes(u: Range, place: float, period: float) -> np.ndarray:
    """(piece) Whether the range holds the place, or one that is whole periods away."""
    return np.floor((u.high - place) / period) >= (u.low - place) / period


def sqrt(u: Range) -> Range:
    """The square root."""
    return u**0.5


@quietly
def power(base: Range, exponent: Range) -> Range:
    """A power whose exponent may vary too."""
    if not len(exponent.slopes):
        return base ** exponent.corners[0]
    # A negative base has a power wherever the exponent happens to be whole.
    varying = unknown_where(base.low < 0, exp(exponent * log(base)))
    is_flat = (exponent.low == exponent.high) & ~exponent.is_partial
    return replace(either(is_flat, base**exponent.low, varying), reciprocal=varying.reciprocal)


@quietly
def exp(u: Range) -> Range:
    """The exponential, which is its own derivative. Its reciprocal is one too."""
    high = np.exp(u.high)
    found = u.composed(np.exp(u.low), high, np.exp(u.corners), high / _factorials(u))
    return replace(found, reciprocal=lambda: exp(-u))


@quietly
def log(u: Range) -> Range:
    """The natural logarithm, whose Taylor coefficients are ±1 / (m uᵐ)."""
    low, high = np.maximum([u.low, u.high], 0) + 0.0
    return u.composed(np.log(low), np.log(high), np.log(u.corners), 1 / _orders(u), low, u.low < 0)


def sin(u: Range) -> Range:
    """The sine."""
    return _wave(np.sin, u, np.pi / 2)


def cos(u: Range) -> Range:
    """The cosine."""
    return _wave(np.cos, u, 0)


@quietly
def _wave(function: np.ufunc, u: Range, crest: float) -> Range:
    """The sine or the cosine, which is 1 at the crest. No derivative exceeds 1."""
    ends = function([u.low, u.high])
    low = np.where(_passes(u, crest + np.pi, 2 * np.pi), -1, ends.min(axis=0))
    high = np.where(_passes(u, crest, 2 * np.pi), 1, ends.max(axis=0))
    return u.composed(low, high, function(u.corners), 1 / _factorials(u))


@quietly
def tan(u: Range) -> Range:
    """The tangent. Its derivatives are polynomials in itself, without negative coefficients."""
    has_pole = _passes(u, np.pi / 2, np.pi)
    low = np.where(has_pole, -np.inf, np.tan(u.low))
    high = np.where(has_pole, np.inf, np.tan(u.high))
    size = np.maximum(abs(low), abs(high))
    taylor = np.array([(1 + size**2) * each(size) for each in _tangent_factors(1, u.terms)])
    return u.composed(low, high, np.tan(u.corners), taylor.reshape(u.terms, len(size)))


@quietly
def tanh(u: Range) -> Range:
    """The hyperbolic tangent. Its derivatives are 1 / cosh² times polynomials in itself."""
    taylor = _largest_tanh_factors(u.terms)[:, None] / np.cosh(u.least_size) ** 2
    return u.composed(np.tanh(u.low), np.tanh(u.high), np.tanh(u.corners), taylor)


@functools.cache
def _tangent_factors(sign: int, count: int) -> list[Polynomial]:
    """The p_m with y⁽ᵐ⁾ / m! = y′ p_m(y) from m = 1 on, where y′ = 1 + sign y²."""
    factors = [Polynomial(1)]
    for m in range(2, count + 1):
        factors.append((Polynomial([1, 0, sign]) * factors[-1]).deriv() / m)
    return factors[:count]


@functools.cache
def _largest_tanh_factors(count: int) -> np.ndarray:
    """Bounds of tanh's `_tangent_factors` on [−1, 1], where no Chebyshev polynomial exceeds 1."""
    factors = _tangent_factors(-1, count)
    return np.array([np.abs(each.convert(kind=Chebyshev).coef).sum() for each in factors])


@quietly
def sinh(u: Range) -> Range:
    """The hyperbolic sine. No derivative exceeds cosh."""
    taylor = np.cosh(u.size) / _factorials(u)
    return u.composed(np.sinh(u.low), np.sinh(u.high), np.sinh(u.corners), taylor)


@quietly
def cosh(u: Range) -> Range:
    """The hyperbolic cosine. No derivative exceeds it."""
    high = np.cosh(u.size)
    return u.composed(np.cosh(u.least_size), high, np.cosh(u.corners), high / _factorials(u))


def asin(u: Range) -> Range:
    """The inverse sine."""
    return _arc(np.arcsin, u)


def acos(u: Range) -> Range:
    """The inverse cosine."""
    return _arc(np.arccos, u)


@quietly
def _arc(function: np.ufunc, u: Range) -> Range:
    """The inverse sine or cosine, whose derivative is ±(1 − u)^−½ (1 + u)^−½.

    At u + t, the series of both factors together are majorised by 1 / (1 − t / (1 − |u|)).
    """
    ends = function(np.clip([u.low, u.high], -1, 1))
    room = np.maximum(1 - u.size, 0)
    taylor = np.sqrt(room / (2 - room)) / _orders(u)
    corners = function(u.corners)
    return u.composed(ends.min(axis=0), ends.max(axis=0), corners, taylor, room, u.size > 1)


@quietly
def atan(u: Range) -> Range:
    """The inverse tangent, which is the imaginary part of log(1 + i u)."""
    low, high = np.arctan([u.low, u.high])
    return u.composed(low, high, np.arctan(u.corners), 1 / _orders(u), np.hypot(1, u.least_size))


@quietly
def atan2(y: Range, x: Range) -> Range:
    """The angle of (x, y), which is the imaginary part of log(x + i y)."""
    radius = np.hypot(x.least_size, y.least_size)
    is_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0) & ((y.low < y.high) | (radius == 0))
    # Away from the cut, the angles of a box are extreme at its corners.
    angles = np.array([np.arctan2(b, a) for b in (y.low, y.high) for a in (x.low, x.high)])
    low = np.where(is_cut, -np.pi, angles.min(axis=0))
    high = np.where(is_cut, np.pi, angles.max(axis=0))
    order = min(x.order, y.order)
    steps = np.hypot(*aligned(x.slopes, y.slopes, order)) / np.where(is_cut, 0, radius)
    slopes = composition(1 / np.arange(1, max(x.terms, y.terms) + 1)[:order, None], steps, order)
    return Range.of([y, x], low, high, np.arctan2(y.corners, x.corners), slopes)


@quietly
def erf(u: Range) -> Range:
    """The error function. By Cramér's inequality, |Hₙ(u)| exp(−u²/2) ≤ √(2ⁿ n!)."""
    orders = _orders(u)
    hermite = np.sqrt(2 ** (orders - 1) * _factorials(u) / orders)
    taylor = 2 / np.sqrt(np.pi) * hermite / _factorials(u) * np.exp(-(u.least_size**2) / 2)
    return u.composed(special.erf(u.low), special.erf(u.high), special.erf(u.corners), taylor)

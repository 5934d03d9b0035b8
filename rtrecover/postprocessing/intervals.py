"""Interval arithmetic that rounds outwards. A complex interval stands for a disc."""

import cmath
import math
import sys
from collections.abc import Callable
from numbers import Complex, Real
from typing import Any, NamedTuple

import numpy as np

# A complex product or quotient, and the radius beside it, are each a few roundings off.
_ROUNDING = 8 * sys.float_info.epsilon
_TINIEST = math.ulp(0.0)


class Interval(NamedTuple):
    """The numbers between two ends; or the disc in the square with these two complex corners."""

    lower: Any
    upper: Any

    @property
    def is_complex(self) -> bool:
        """Whether it stands for a disc."""
        return isinstance(self.lower, complex)

    @property
    def middle(self) -> Any:
        """The number half way between the ends. It is NaN for the whole line."""
        if not (cmath.isfinite(self.lower) or cmath.isfinite(self.upper)):
            return math.nan
        return self.lower / 2 + self.upper / 2

    @property
    def half_width(self) -> float:
        """Half of the distance between the ends, or the disc's radius."""
        diagonal = self.upper - self.lower
        return float(max(diagonal.real, diagonal.imag) / 2)

    def holds(self, other: "Interval") -> bool:
        """Whether all of another interval lies in this one."""
        if not (self.is_complex or other.is_complex):
            return bool(self.lower <= other.lower and other.upper <= self.upper)
        if not self.is_complex:
            on_axis = other.lower.imag == other.upper.imag == 0
            return on_axis and self.holds(Interval(other.lower.real, other.upper.real))
        reach = abs(other.middle - self.middle) + other.half_width
        return math.isinf(self.half_width) or bool(reach <= self.half_width)


Operation = Callable[[Interval, Interval], Interval]


def around(number: object) -> Interval | None:
    """The narrowest interval of floats that holds a number; None for what is no number."""
    number = number.tolist() if isinstance(number, np.ndarray | np.generic) else number
    if isinstance(number, Real):
        nearest = float(number)
        is_exact = nearest == number
        return Interval(nearest, nearest) if is_exact else disc(nearest, _TINIEST)
    return Interval(complex(number), complex(number)) if isinstance(number, Complex) else None


def disc(centre: complex, radius: float) -> Interval:
    """The numbers within a radius of a centre, real or complex as that is."""
    if not (cmath.isfinite(centre) and math.isfinite(radius)):
        reach = complex(math.inf, math.inf) if isinstance(centre, complex) else math.inf
        return Interval(-reach, reach)
    real = _outwards(centre.real - radius, centre.real + radius)
    if not isinstance(centre, complex):
        return real
    imaginary = _outwards(centre.imag - radius, centre.imag + radius)
    return Interval(complex(real.lower, imaginary.lower), complex(real.upper, imaginary.upper))


def negative(a: Interval) -> Interval:
    """The interval of −x for x in a."""
    return Interval(-a.upper, -a.lower)


def absolute(a: Interval) -> Interval:
    """The interval of |x| for x in a."""
    if a.is_complex:
        a = _padded(abs(a.middle), _radius(a))
        return Interval(max(a.lower, 0.0), a.upper)
    return Interval(max(a.lower, -a.upper, 0.0), max(-a.lower, a.upper))


def add(a: Interval, b: Interval) -> Interval:
    """The interval of x + y for x in a and y in b."""
    if a.is_complex or b.is_complex:
        return _padded(complex(a.middle + b.middle), _radius(a) + _radius(b))
    return _outwards(a.lower + b.lower, a.upper + b.upper)


def subtract(a: Interval, b: Interval) -> Interval:
    """The interval of x − y for x in a and y in b."""
    return add(a, negative(b))


def multiply(a: Interval, b: Interval) -> Interval:
    """The interval of x y for x in a and y in b."""
    if a.is_complex or b.is_complex:
        radius = abs(a.middle) * _radius(b) + _radius(a) * (abs(b.middle) + _radius(b))
        return _padded(complex(a.middle * b.middle), radius)
    return _outwards(*(_product(float(x), float(y)) for x in a for y in b))


def divide(a: Interval, b: Interval) -> Interval:
    """The interval of x / y for x in a and y in b. It is infinite if b holds zero."""
    if b.lower == b.upper == 0:
        raise ZeroDivisionError("An enclosure cannot be divided by zero.")
    size = absolute(b).lower
    if not size > 0:
        return disc(0j if a.is_complex or b.is_complex else 0.0, math.inf)
    if b.is_complex:  # For y within r of c, 1 / y is within r / (|y| |c|) of 1 / c.
        return multiply(a, _padded(1 / b.middle, _radius(b) / size / abs(b.middle)))
    return multiply(a, _outwards(1 / float(b.lower), 1 / float(b.upper)))


def _outwards(*numbers: float) -> Interval:
    """The interval that holds the exact values of some results, each rounded once, but not to 0."""
    if any(map(math.isnan, numbers)):
        return Interval(-math.inf, math.inf)
    lower = min(numbers)
    upper = max(numbers)
    return Interval(
        lower and math.nextafter(lower, -math.inf), upper and math.nextafter(upper, math.inf)
    )


def _product(x: float, y: float) -> float:
    """The rounded product of two ends, which is 0 only if one of them is."""
    if not (x and y):  # An infinite end is no member, so its product with zero is zero too.
        return 0.0
    return x * y or math.copysign(_TINIEST, x * y)


def _radius(a: Interval) -> float:
    """A radius that reaches all of an interval from its rounded middle."""
    return a.half_width + _ROUNDING * abs(a.middle)


def _padded(centre: complex, radius: float) -> Interval:
    """The disc that holds the exact one, of which this centre and radius were computed."""
    return disc(centre, radius + _ROUNDING * (abs(centre) + radius))

"""What is proved of a real function on each of some pieces, and the arithmetic that keeps it true.

A *piece* is a simplex or a box in reference coordinates. A *step* is a vector from its centroid to
any of its points. The *slope* of order j bounds the j-th derivative along any j steps, over j!,
anywhere in the piece. By Lagrange's remainder, f is then within the slope of order n + 1 of its
Taylor polynomial of degree n about the centroid. Slopes add, multiply and compose as power series
do.

Intervals alone forget that x and 1 − x vary together. So a range also keeps the values at the
corners. The remainder of degree 1 is at most the second slope both at a point and at the corners,
so f is within twice that slope of their interpolant. This makes an interval exact for an affine
function, and right to second order for a smooth one.

Nothing is rounded outwards: a range holds up to the rounding that the formula has at a point.
"""

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_FEW_ROUNDINGS = 8 * np.finfo(float).eps  # Two ways to compute one number differ by so much.
ANY_ORDER = sys.maxsize  # All slopes of a constant are known.


def quietly[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Silence NumPy in a function, where infinities and NaN stand for what is not known."""

    @functools.wraps(function)
    def quiet(*arguments: P.args, **keywords: P.kwargs) -> T:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return quiet


def _binary(operation: Callable[["Range", "Range"], "Range"]) -> Callable[["Range", Any], Any]:
    """Let an operation's second operand be a number, values[piece], or a tensor of ranges too."""

    @functools.wraps(operation)
    def general(self: "Range", other: Any) -> Any:
        if isinstance(other, np.ndarray) and other.dtype == object:
            return np.frompyfunc(lambda each: general(self, each), 1, 1)(other)
        if isinstance(other, int | float | np.number | np.ndarray):
            other = Range.constant(other)
        return operation(self, other) if isinstance(other, Range) else NotImplemented

    return quietly(general)


@dataclass(frozen=True, eq=False)
class Range:
    """Bounds of a function and of its derivatives on each piece. What is not known is infinite.

    Attributes:
        low: (piece) No value is less.
        high: (piece) No value is greater.
        corners: (corner, piece) The values at the corners. One row may stand for all.
        bend: (piece) How far the function may be from the interpolant of those.
        slopes: (order − 1, piece) The slopes from the first order on. Fewer rows than ``order``
            mean that all further ones vanish. At a kink, the first is Lipschitz's constant.
        order: The highest order that is carried, which is at least 2.
        is_partial: (piece) Whether the function may be NaN or infinite somewhere. The bounds then
            hold for the values that it has.
        net: (term, piece) Its Bernstein coefficients, as long as it is a sum of polynomials of one
            degree. They place a curved cell on one side of a straight line.
        multiple: A range and the factors[piece] by which this one is a multiple of it, if it is.
        reciprocal: Gives the range of one over it, if it has a better one than any quotient has.
    """

    low: np.ndarray
    high: np.ndarray
    corners: np.ndarray
    bend: np.ndarray
    slopes: np.ndarray
    order: int
    is_partial: np.ndarray
    net: np.ndarray | None = None
    multiple: tuple["Range", Any] | None = None
    reciprocal: Callable[[], "Range"] | None = None

    __array_ufunc__ = None  # An array leaves its operations with a range to the range.

    @classmethod
    def constant(cls, values: Any) -> "Range":
        """The range of a real number, or of a function with the values[piece]."""
        values = np.atleast_1d(values).astype(float, casting="same_kind", copy=False)
        low = np.fmax(values, -np.inf)
        high = np.fmin(values, np.inf)
        slopes = np.empty((0, len(values)))
        bend = np.zeros(len(values))
        return cls(low, high, values[None], bend, slopes, ANY_ORDER, ~np.isfinite(values))

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray, order: int = ANY_ORDER) -> "Range":
        """The range of a function of which only the bounds low[piece] and high[piece] are known."""
        # Its slopes are all infinite, so it cannot carry any number of them, as a constant does.
        order = 2 if order == ANY_ORDER else order
        slopes = np.full((order, len(low)), np.inf)
        return cls.of([], low, high, low[None], slopes, order=order)

    @classmethod
    @quietly
    def of(
        cls,
        operands: list["Range"],
        low: np.ndarray,
        high: np.ndarray,
        corners: np.ndarray,
        slopes: np.ndarray,
        bend: np.ndarray | float = np.inf,
        is_partial: np.ndarray | bool = False,
        order: int = ANY_ORDER,
    ) -> "Range":
        """The range of an operation's result, with each bound narrowed by the others.

        NaN counts as no bound. The operands hand on their order, and where they are partial.
        """
        slopes = np.fmin(slopes, np.inf)
        bend = np.fmin(bend, 2 * slopes[1]) if len(slopes) > 1 else np.zeros(slopes.shape[1])
        low = np.fmax(np.fmax(low, corners.min(axis=0) - bend), -np.inf)
        high = np.fmin(np.fmin(high, corners.max(axis=0) + bend), np.inf)
        width = high - low
        is_partial = is_partial | ~np.isfinite(width)
        for each in operands:
            is_partial = is_partial | each.is_partial
        if (is_flat := width <= 0).any():
            # A corner has the very bits of a sample, so a comparison breaks a tie as a sample does.
            value = np.where(abs(corners[0] - low) <= _FEW_ROUNDINGS * abs(low), corners[0], low)
            low, high, corners = (np.where(is_flat, value, each) for each in (low, high, corners))
            bend, slopes = (np.where(is_flat, 0.0, each) for each in (bend, slopes))
            slopes = slopes[: np.flatnonzero(slopes.any(axis=1)).max(initial=-1) + 1]
        order = min((each.order for each in operands), default=order)
        return cls(low, high, corners, bend, slopes, order, is_partial)

    # What it proves

    @property
    def size(self) -> np.ndarray:
        """(piece) No value has a greater magnitude."""
        return np.maximum(abs(self.low), abs(self.high))

    @property
    def least_size(self) -> np.ndarray:
        """(piece) No value has a smaller magnitude."""
        return np.maximum(np.maximum(self.low, -self.high), 0) + 0.0

    @property
    def is_smooth(self) -> np.ndarray:
        """(piece) Whether the function and all of its slopes are bounded."""
        return np.isfinite(self.size) & np.isfinite(self.slopes).all(axis=0)

    @property
    def is_constant(self) -> bool:
        """Whether the function is one finite number on each piece."""
        return not (len(self.slopes) or self.is_partial.any())

    @property
    def as_multiple(self) -> tuple["Range", Any]:
        """Its ``multiple``; or else itself, and the factor 1."""
        return self.multiple or (self, 1.0)

    def slope(self, order: int) -> np.ndarray:
        """(piece) The slope of a positive order."""
        if order <= len(self.slopes):
            return self.slopes[order - 1]
        return np.full(len(self.low), 0.0 if len(self.slopes) < self.order else np.inf)

    def distance(self, degree: int) -> np.ndarray:
        """(piece) How far the function may be from the nearest polynomial of this total degree."""
        return self.distances(degree + 1)[-1]

    @quietly
    def distances(self, count: int) -> np.ndarray:
        """(degree, piece) The `distance` for so many degrees from 0 on, which never rises."""
        found = np.full((count, len(self.low)), 0.0 if len(self.slopes) < self.order else np.inf)
        found[: len(self.slopes)] = self.slopes[:count]
        half_width = (self.high - self.low) / 2
        found[0] = np.minimum(found[0], half_width)
        return np.where(np.isfinite(half_width), np.minimum.accumulate(found), np.inf)

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Range":
        """The range on other pieces, with each array[..., piece] changed alike."""
        names = ("low", "high", "corners", "bend", "slopes", "is_partial")
        changed: dict[str, Any] = {name: change(getattr(self, name)) for name in names}
        return replace(self, **changed, net=None, multiple=None, reciprocal=None)

    def with_slopes(self, chosen: np.ndarray, slopes: np.ndarray) -> "Range":
        """The range, narrowed by other bounds slopes[order − 1, piece] on the chosen pieces."""
        least = self.slopes.copy()
        count = min(len(least), len(slopes))
        least[:count, chosen] = np.fmin(least[:count, chosen], slopes[:count])
        return Range.of([self], self.low, self.high, self.corners, least, self.bend)

    # Arithmetic

    @property
    def real(self) -> "Range":
        """The function itself."""
        return self

    @property
    def imag(self) -> "Range":
        """Zero."""
        return Range.constant(np.zeros(len(self.low)))

    def __neg__(self) -> "Range":
        return self._affine(np.multiply, -1.0, -1.0)

    @_binary
    def __add__(self, other: "Range") -> "Range":
        for varying, shift in ((self, other), (other, self)):
            if shift._number is not None:
                return varying._affine(np.add, shift._number, 1.0)
        low = self.low + other.low
        high = self.high + other.high
        net = None
        if self.net is not None and other.net is not None and len(self.net) == len(other.net):
            net = self.net + other.net
            low, high = net.min(axis=0), net.max(axis=0)
        slopes = np.add(*aligned(self.slopes, other.slopes, min(self.order, other.order)))
        corners = self.corners + other.corners
        total = Range.of([self, other], low, high, corners, slopes, self.bend + other.bend)
        return total if net is None else replace(total, net=net)

    @_binary
    def __mul__(self, other: "Range") -> "Range":
        for varying, factor in ((self, other), (other, self)):
            if number := factor._number:
                return varying._affine(np.multiply, number, number)
        return self**2 if other is self else self._times(other, self.corners * other.corners)

    @_binary
    def __truediv__(self, other: "Range") -> "Range":
        if number := other._number:
            return self._affine(np.divide, number, 1 / number)
        base, factor = other.as_multiple
        # At a jump, cases may have narrowed the divisor, but not what it was made from.
        if base.reciprocal and base.is_smooth.all() and np.all(factor):
            inverse = base.reciprocal() * (1 / factor)
        else:
            inverse = other**-1
        return self._times(inverse, self.corners / other.corners)

    __radd__ = __add__
    __rmul__ = __mul__
    __sub__ = _binary(lambda self, other: self + -other)
    __rsub__ = _binary(lambda self, other: other - self)
    __rtruediv__ = _binary(lambda self, other: other / self)

    @property
    def _number(self) -> float | None:
        """Its value if it is one finite number on all pieces, as most factors in a formula are."""
        is_number = len(self.low) == 1 and not (len(self.slopes) or self.is_partial[0])
        return self.low[0] if is_number else None

    def _affine(self, operation: np.ufunc, number: float, factor: float) -> "Range":
        """A sum, product or quotient with a number, whose slope is the factor. Nothing narrows."""
        ends = (self.low, self.high) if factor > 0 else (self.high, self.low)
        low, high, corners = (operation(each, number) for each in (*ends, self.corners))
        bend, slopes = abs(factor) * self.bend, abs(factor) * self.slopes
        net = None if self.net is None else operation(self.net, number)
        base, earlier = self.as_multiple
        multiple = None if operation is np.add else (base, earlier * factor)
        return Range(low, high, corners, bend, slopes, self.order, self.is_partial, net, multiple)

    def _times(self, other: "Range", corners: np.ndarray) -> "Range":
        """The product, whose values at the corners are given."""
        ends = np.array([a * b for a in (self.low, self.high) for b in (other.low, other.high)])
        ends[np.isnan(ends)] = 0  # Zero times any value, however large.
        series = [np.concatenate([each.size[None], each.slopes]) for each in (self, other)]
        slopes = _product(series[0], series[1], min(self.order, other.order) + 1)[1:]
        bend: Any = np.inf
        if not (len(self.slopes) and len(other.slopes)):
            bend = self.bend * series[1][0] + other.bend * series[0][0]
        product = Range.of([self, other], ends.min(axis=0), ends.max(axis=0), corners, slopes, bend)
        for varying, factor in ((self, other), (other, self)):
            if factor.is_constant:
                base, earlier = varying.as_multiple
                return replace(product, multiple=(base, earlier * factor.low))
        return product

    @quietly
    def __pow__(self, exponent: Any) -> "Range":
        """The power to a number, or to exponent[piece]. A root of a negative value is NaN."""
        is_outside = (self.low < 0) & (exponent != np.rint(exponent))
        low, high = (np.where(is_outside & (end < 0), 0.0, end) for end in (self.low, self.high))
        # The power is monotone on either side of zero, so the extremes are at the sides' ends.
        ends = [
            np.where((low == 0) & (high > 0), 0.0, low),
            np.where((high == 0) & (low < 0), -0.0, high),
        ]
        has_zero = (low < 0) & (high > 0)
        ends += [np.where(has_zero, np.copysign(0, end), end) for end in ends]
        values = np.array(ends) ** exponent

        is_natural = np.all((exponent >= 0) & (exponent == np.rint(exponent)))
        count = int(min(self.terms, np.max(exponent, initial=0))) if is_natural else self.terms
        orders = np.arange(1, count + 1)[:, None]
        binomials = np.cumprod(abs(exponent + 1 - orders) / orders, axis=0)
        size = self.size
        growth = np.maximum((self.least_size / size) ** (exponent - orders), 1)
        taylor = np.where(binomials > 0, binomials * size**exponent * growth, 0)
        taylor = np.where(is_outside, np.inf, taylor)
        low, high = values.min(axis=0), values.max(axis=0)
        return self.composed(low, high, self.corners**exponent, taylor, size, is_outside)

    # Functions of it

    @property
    def terms(self) -> int:
        """How many Taylor coefficients of an outer function `composed` needs."""
        return self.order if len(self.slopes) else 0

    def composed(
        self,
        low: np.ndarray,
        high: np.ndarray,
        corners: np.ndarray,
        taylor: np.ndarray,
        unit: np.ndarray | float = 1.0,
        is_outside: np.ndarray | bool = False,
    ) -> "Range":
        """The range of φ(f), for this function f.

        Args:
            low: (piece) The least value of φ on this range.
            high: (piece) The greatest.
            corners: (corner, piece) φ of the values at the corners.
            taylor: (m − 1, piece) Bounds of |φ⁽ᵐ⁾| unitᵐ / m! on this range. Further ones vanish.
            unit: (piece) A scale of f, with which the bounds neither overflow nor underflow.
            is_outside: (piece) Whether f may leave the domain of φ.
        """
        slopes = composition(taylor, self.slopes / unit, self.order)
        return Range.of([self], low, high, corners, slopes, is_partial=is_outside)


def aligned(first: np.ndarray, second: np.ndarray, order: int) -> list[np.ndarray]:
    """Two arrays of slopes up to an order, of which the shorter is filled up with zeros."""
    count = min(max(len(first), len(second)), order)
    return [
        np.concatenate([each[:count], np.zeros((max(count - len(each), 0), each.shape[1]))])
        for each in (first, second)
    ]


def composition(taylor: np.ndarray, slopes: np.ndarray, order: int) -> np.ndarray:
    """The slopes of Σ taylor[m − 1] (f − f(x))ᵐ up to an order, by Horner's scheme."""
    if not (len(taylor) and len(slopes)):
        return np.empty((0, max(taylor.shape[1], slopes.shape[1])))
    if len(slopes) == 1:
        return taylor * np.cumprod(np.broadcast_to(slopes, (len(taylor), slopes.shape[1])), axis=0)
    taylor = np.broadcast_to(taylor, (len(taylor), slopes.shape[1]))
    series = slopes[:0]
    for m in reversed(range(len(taylor))):
        series = _product(np.concatenate([taylor[m : m + 1], series]), slopes, order - m)
    return series


def _product(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """(term, piece) The product of two power series [term, piece], up to a count of terms."""
    short, long = sorted((first[:count], second[:count]), key=len)
    pieces = np.broadcast_shapes(first.shape[1:], second.shape[1:])
    product = np.zeros((min(len(short) + len(long) - 1, count), *pieces))
    for i, row in enumerate(short):
        product[i : i + len(long)] += row * long[: count - i]
    return product

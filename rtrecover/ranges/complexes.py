"""Complex functions, as the ranges of their two parts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import elementary
from .range import Range


@dataclass(frozen=True, eq=False)
class ComplexRange:
    """The ranges of a function's real and imaginary part."""

    real: Range
    imag: Range

    __array_ufunc__ = None  # An array leaves its operations with a range to the range.

    def __neg__(self) -> "ComplexRange":
        return ComplexRange(-self.real, -self.imag)

    def __add__(self, other: Any) -> Any:
        return _with(other, lambda b: joined(self.real + b.real, self.imag + b.imag))

    def __mul__(self, other: Any) -> Any:
        def times(b: Scalar) -> Scalar:
            real = self.real * b.real - self.imag * b.imag
            return joined(real, self.real * b.imag + self.imag * b.real)

        return _with(other, times)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return _with(other, lambda b: self * (1 / b))

    def __rtruediv__(self, other: Any) -> Any:
        square = self.real**2 + self.imag**2
        return ComplexRange(self.real / square, -self.imag / square) * other

    __radd__ = __add__
    __rmul__ = __mul__


Scalar = Range | ComplexRange


def _with(other: Any, operation: Callable[[Scalar], Scalar]) -> Any:
    """An operation's result for a second operand of any kind, such as a tensor of ranges."""
    if isinstance(other, np.ndarray) and other.dtype == object:
        return np.frompyfunc(operation, 1, 1)(other)
    return operation(other if isinstance(other, Scalar) else constant(other))


def joined(real: Range, imag: Range) -> Scalar:
    """The function with these parts. It is real if the second vanishes."""
    return ComplexRange(real, imag) if imag.size.any() else real


def constant(values: Any) -> Scalar:
    """The range of a real or complex number, or of a function with the values[piece]."""
    if not np.iscomplexobj(values):
        return Range.constant(values)
    return joined(Range.constant(np.real(values)), Range.constant(np.imag(values)))


def by_parts(operation: Callable[..., Range], *operands: Scalar) -> Scalar:
    """Apply an operation to the operands' real parts, and to their imaginary ones if any."""
    real = operation(*(each.real for each in operands))
    if all(isinstance(each, Range) for each in operands):
        return real
    return joined(real, operation(*(each.imag for each in operands)))


def exp(u: Scalar) -> Scalar:
    """The exponential, by Euler's formula."""
    size = elementary.exp(u.real)
    if isinstance(u, Range):
        return size
    return joined(size * elementary.cos(u.imag), size * elementary.sin(u.imag))

"""What UFL's operators do to ranges, as the `interpreter`'s tables say what they do to values."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from ufl import classes

from ..ranges import complexes, conditions, elementary
from ..ranges.complexes import ComplexRange, Scalar
from ..ranges.conditions import Cases, Truth
from ..ranges.range import Range
from .interpreter import COMPLEX, WITH_BRANCH_CUTS, Operators


def _magnitude(u: Scalar) -> Range:
    return conditions.magnitude(u) if isinstance(u, Range) else (u.real**2 + u.imag**2) ** 0.5


def _equal(a: Scalar, b: Scalar) -> Truth:
    return conditions.equal(a.real, b.real) & conditions.equal(a.imag, b.imag)


def _conditional(truth: Truth, a: Scalar, b: Scalar) -> Scalar:
    return complexes.by_parts(functools.partial(conditions.conditional, truth), a, b)


# These take real and complex operands.
_GENERAL: Operators = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Abs: _magnitude,
    classes.Conj: lambda u: complexes.joined(u.real, -u.imag),
    classes.Real: lambda u: u.real,
    classes.Imag: lambda u: u.imag,
    classes.Exp: complexes.exp,
    classes.Atan2: lambda y, x: elementary.atan2(y.real, x.real),
    classes.MinValue: lambda a, b: conditions.minimum(a.real, b.real),
    classes.MaxValue: lambda a, b: conditions.maximum(a.real, b.real),
    classes.EQ: _equal,
    classes.NE: lambda a, b: ~_equal(a, b),
    classes.AndCondition: operator.and_,
    classes.OrCondition: operator.or_,
    classes.NotCondition: operator.invert,
    classes.Conditional: _conditional,
}
# These prove nothing where an operand or the result is not real.
_REAL: Operators = {
    classes.Power: elementary.power,
    classes.Sqrt: elementary.sqrt,
    classes.Ln: elementary.log,
    classes.Cos: elementary.cos,
    classes.Sin: elementary.sin,
    classes.Tan: elementary.tan,
    classes.Cosh: elementary.cosh,
    classes.Sinh: elementary.sinh,
    classes.Tanh: elementary.tanh,
    classes.Acos: elementary.acos,
    classes.Asin: elementary.asin,
    classes.Atan: elementary.atan,
    classes.Erf: elementary.erf,
}
# These also take the `Cases`.
_COMPARISONS: Operators = {
    classes.LT: conditions.less,
    classes.LE: conditions.less_equal,
    classes.GT: lambda a, b, cases: conditions.less(b, a, cases),
    classes.GE: lambda a, b, cases: conditions.less_equal(b, a, cases),
}
WITH_RULES = frozenset([*_GENERAL, *_REAL, *_COMPARISONS])


class RangeOperators(dict):
    """The table of operators for one evaluation on pieces.

    What is constant on each piece stays an array[piece], and is computed as at a point.

    Args:
        at_points: The table for points.
        cases: The outcomes to assume for open comparisons.
    """

    def __init__(self, at_points: Operators, cases: Cases) -> None:
        self._at_points = at_points
        self._cases = cases
        self._lifted: dict[int, tuple[Any, Scalar | Truth]] = {}

    def __missing__(self, kind: type) -> Callable:
        return functools.partial(self._apply, kind)

    def _apply(self, kind: type, *operands: Any) -> Any:
        if not any(isinstance(each, Scalar | Truth) for each in operands):
            return self._at_points[kind](*operands)
        ranges = [self.lift(each) for each in operands]
        if kind in _COMPARISONS:
            return _COMPARISONS[kind](*(each.real for each in ranges), self._cases)
        if kind in _GENERAL:
            return _GENERAL[kind](*ranges)
        result = _REAL[kind](*(each.real for each in ranges))
        is_complex = result.is_partial & (self._at_points is COMPLEX and kind in WITH_BRANCH_CUTS)
        for each in ranges:
            if isinstance(each, ComplexRange):
                is_complex = is_complex | (each.imag.size > 0)
        if not is_complex.any():
            return result
        real = conditions.unknown_where(is_complex, result)
        return ComplexRange(real, conditions.unknown_where(is_complex, 0 * result))

    def lift(self, value: Any) -> Any:
        """A step's value as a range or a truth. It is always the same object, as `Cases` need."""
        if isinstance(value, Scalar | Truth):
            return value
        if id(value) not in self._lifted:
            array = np.atleast_1d(value)
            lifted = Truth(array, ~array) if array.dtype == bool else complexes.constant(array)
            self._lifted[id(value)] = value, lifted
        return self._lifted[id(value)][1]

"""What `MixedProblem.enclose` returns."""

from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Decimal, localcontext

import numpy as np
from dolfinx import fem

from ..equation.wells import Well


@dataclass(frozen=True)
class Enclosure:
    """The exact quantity lies between ``lower`` and ``upper``.

    It prints as its value ± its half width, rounded outwards.

    Attributes:
        lower: It is −∞ if no finite enclosure can be proved.
        upper: It is ∞ in that case.
        value: Their middle, and the best estimate of the quantity.
        indicators: A real function in ``("DG", 0)``, for `mark_dorfler`. Their squares add up to
            the half width.
    """

    lower: float
    upper: float
    value: float
    indicators: fem.Function = field(repr=False)
    # For `adapt`: the owned cells that make the width infinite, the disc or ball of a sensor, and
    # the part of the half width that is rounding.
    _at_fault: np.ndarray = field(repr=False, compare=False)
    _sensors: list[Well] = field(repr=False, compare=False)
    _rounding: float = field(repr=False, compare=False)

    def __str__(self) -> str:
        return plus_minus(self.lower, self.value, self.upper)


def plus_minus(lower: float, value: float, upper: float) -> str:
    """An interval that contains this one, with two digits in its half width."""
    if lower == upper or not np.isfinite([lower, upper]).all():
        return f"{value:.6g} ± {(upper - lower) / 2:g}"
    with localcontext(prec=800):  # enough for the exact difference of any two floats
        last_digit = Decimal(1).scaleb(((Decimal(upper) - Decimal(lower)) / 2).adjusted() - 1)
        middle = Decimal(value).quantize(last_digit)
        middle = middle or abs(middle)  # no negative zero
        half = max(Decimal(upper) - middle, middle - Decimal(lower))
        half = half.quantize(last_digit, ROUND_CEILING)
        exponent = max(abs(middle), half).adjusted()
        if -4 < exponent < 6:
            return f"{middle:f} ± {half:f}"
        return f"({middle.scaleb(-exponent):f} ± {half.scaleb(-exponent):f})e{exponent:+03}"

"""Write an interval as a value ± a half width, so that the text still contains it."""

import re
from decimal import ROUND_CEILING, Decimal, localcontext

import numpy as np

from .intervals import Interval

_EXACT = 1400  # Decimal digits that hold the difference of any two floats.
_SPECIFICATION = re.compile(
    r"(?P<align>.?[<>^])?(?P<flags>[-+ ]?z?#?)(?P<width>[1-9]\d*)?"
    r"(?P<grouping>[,_]?)(?P<precision>(\.\d+)?)(?P<kind>[eEfFgG%]?)"
)


def formatted(interval: Interval, value: complex, specification: str, note: str = "") -> str:
    """The text of an interval with this middle, followed by a note.

    Args:
        interval: What the text must contain.
        value: Its middle.
        specification: As for a float. The width and the alignment are those of the whole text.
            Without a precision or a type, the half width gets two digits, and the value ends there.
        note: Text to append.
    """
    parts = _SPECIFICATION.fullmatch(specification)
    if not parts:
        raise ValueError(f"Invalid format specifier {specification!r} for an enclosure")
    digits = parts["grouping"] + parts["precision"] + parts["kind"]
    if interval.is_complex:
        text = _disc(value, interval.half_width, parts["flags"] + digits)
    elif digits:
        text = _with_digits(interval, value.real, parts["flags"], digits)
    else:
        text = plus_minus(interval.lower, value.real, interval.upper, parts["flags"].rstrip("z#"))
    return format(text + note, (parts["align"] or ">") + (parts["width"] or ""))


def plus_minus(lower: float, value: float, upper: float, sign: str = "") -> str:
    """An interval that contains this one, with two digits in its half width."""
    if lower == upper or not np.isfinite([lower, upper]).all():
        return f"{value:{sign}.6g} ± {(upper - lower) / 2:g}"
    with localcontext(prec=_EXACT):
        last_digit = Decimal(1).scaleb(((Decimal(upper) - Decimal(lower)) / 2).adjusted() - 1)
        middle = Decimal(value).quantize(last_digit)
        middle = middle or abs(middle)  # no negative zero
        half = max(Decimal(upper) - middle, middle - Decimal(lower))
        half = half.quantize(last_digit, ROUND_CEILING)
        exponent = max(abs(middle), half).adjusted()
        if -4 < exponent < 6:
            return f"{middle:{sign}f} ± {half:f}"
        return f"({middle.scaleb(-exponent):{sign}f} ± {half.scaleb(-exponent):f})e{exponent:+03}"


def _with_digits(interval: Interval, value: float, flags: str, digits: str) -> str:
    """The value as a float's specification writes it, and the half width that this then needs."""
    text = format(value, flags + digits)
    if not np.isfinite([*interval, value]).all():
        return f"{text} ± {interval.half_width:g}"
    with localcontext(prec=_EXACT, rounding=ROUND_CEILING):
        middle = Decimal(re.sub("[,_%]", "", text)) / (100 if text.endswith("%") else 1)
        half = max(Decimal(interval.upper) - middle, middle - Decimal(interval.lower))
        if digits[-1] in "fF%":
            places = digits if "." in digits else f"{digits[:-1]}.6{digits[-1]}"
            return f"{text} ± {half:{places.replace('_', '')}}"
    return f"{text} ± {_rounded_up(half):{'.1' + digits[-1] if digits[-1] in 'eE' else '.2g'}}"


def _disc(centre: complex, radius: float, specification: str) -> str:
    """A complex centre, by default to the radius's second digit, and the radius that this needs."""
    if not np.isfinite([centre, radius]).all():
        return f"({centre:{specification or '.6g'}}) ± {radius:g}"
    if not specification:
        ratio = abs(centre) / radius if radius else np.inf
        specification = f".{int(np.clip(np.log10(ratio + 1) + 3, 2, 17))}g"
    text = format(centre, specification)
    moved = abs(complex(re.sub("[,_]", "", text)) - centre)
    return f"({text}) ± {_rounded_up(Decimal(radius + moved)):.2g}"


def _rounded_up(number: Decimal) -> float:
    """The least number of two digits that is no smaller."""
    with localcontext(prec=2, rounding=ROUND_CEILING):
        return float(+number)

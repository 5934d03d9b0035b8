"""What `MixedProblem.error_bound` and `MixedProblem.enclose` return."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bridge import versions
from ..cellwise.integrals import PROVED
from ..certificate.certificate import Certainty, Certificate, Flaw, weakest
from ..parallel.warning import warn
from . import intervals
from .indicators import as_indicators
from .intervals import Interval
from .printing import formatted


@dataclass(frozen=True)
class Bound:
    """Bounds of an error in the energy norm, which lies between ``lower`` and ``total``.

    Attributes:
        indicators: η_T, not squared, as a real function in ``("DG", 0)``.
        total: (Σ η_T²)^½ over all ranks. It is infinite if no finite bound can be proved.
        lower: The lower bound.
        certainty: What the bounds rest on. It is ``"proved"`` if they hold up to rounding, as
            they do for numbers, arrays, Functions and UFL formulas. It is ``"sampled"`` if some
            data is known only by its samples, as a Python function is. `reason` then names it.
    """

    indicators: fem.Function
    total: float
    lower: float
    certainty: Certainty
    _certificate: Certificate = field(repr=False, compare=False)

    @property
    def upper(self) -> float:
        """The upper bound, which is the same as ``total``."""
        return self.total

    @property
    def reason(self) -> str | None:
        """Why the bounds are not proved, with the data at fault; None if they are."""
        return _reason(self.certainty, self._certificate)


@dataclass(frozen=True)
class Enclosure:
    """The exact quantity lies between ``lower`` and ``upper``, unless it is only estimated.

    It prints as its value ± its half width, rounded outwards, and takes a float's format
    specifications. ``x in enclosure`` tests a number or another enclosure, and ``float`` gives the
    value. Sums, differences, products and quotients with numbers and other enclosures, and ``abs``,
    are enclosures too. They are rounded outwards, and have the weakest certainty of their operands.
    Operands count as independent, so ``e - e`` is twice as wide as ``e``. A quotient is infinite
    if its divisor holds zero. None of this is collective.

    A complex quantity lies within ``half_width`` of ``value``, and ``lower`` and ``upper`` are the
    corners of the square around that disc.

    Attributes:
        lower: The lower bound. It is −∞ if no finite enclosure can be proved.
        upper: The upper bound. It is ∞ in that case.
        value: Their middle, and the best estimate of the quantity.
        indicators: A real function in ``("DG", 0)``, for `mark_dorfler`. Their squares add up to
            the half width. It is None for a result of enclosures on different meshes.
        certainty: What the bounds rest on: ``"proved"`` or ``"sampled"``, as for a `Bound`. If it
            is ``"estimated"``, there is no proof, and the exact quantity may lie outside.
    """

    lower: float
    upper: float
    value: float
    indicators: fem.Function = field(repr=False)
    certainty: Certainty
    _certificate: Certificate = field(repr=False, compare=False)

    @property
    def half_width(self) -> float:
        """Half of the distance between ``lower`` and ``upper``."""
        return self._interval.half_width

    @property
    def reason(self) -> str | None:
        """Why the enclosure is only sampled or estimated; None if it is proved."""
        return _reason(self.certainty, self._certificate)

    @property
    def _interval(self) -> Interval:
        return Interval(self.lower, self.upper)

    def __str__(self) -> str:
        return format(self)

    def __format__(self, specification: str) -> str:
        note = " (estimated, not a bound)" if self.certainty == "estimated" else ""
        return formatted(self._interval, self.value, specification, note)

    def __float__(self) -> float:
        return float(self.value)

    def __complex__(self) -> complex:
        return complex(self.value)

    def __contains__(self, other: "Operand") -> bool:
        inner = _interval_of(other)
        if inner is None:
            raise TypeError(f"An enclosure holds numbers, not a {type(other).__name__}.")
        return self._interval.holds(inner)

    def __neg__(self) -> "Enclosure":
        return _derived(intervals.negative(self._interval), [(1, self)])

    def __abs__(self) -> "Enclosure":
        return _derived(intervals.absolute(self._interval), [(1, self)])

    def __add__(self, other: "Operand") -> "Enclosure":
        return _combined(intervals.add, self, other)

    def __sub__(self, other: "Operand") -> "Enclosure":
        return _combined(intervals.subtract, self, other)

    def __rsub__(self, other: "Operand") -> "Enclosure":
        return _combined(intervals.subtract, other, self)

    def __mul__(self, other: "Operand") -> "Enclosure":
        return _combined(intervals.multiply, self, other)

    def __truediv__(self, other: "Operand") -> "Enclosure":
        return _combined(intervals.divide, self, other)

    def __rtruediv__(self, other: "Operand") -> "Enclosure":
        return _combined(intervals.divide, other, self)

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Enclosure | complex


def _reason(certainty: Certainty, certificate: Certificate) -> str | None:
    """The sentence that says why a result is not proved; None if it is."""
    if certainty == "proved":
        return None
    finding = "There is no proof" if certainty == "estimated" else "The result rests on samples"
    return f"{finding}, since {', and '.join(sorted(certificate.sampled))}."


def _interval_of(operand: Operand) -> Interval | None:
    """The interval of an enclosure or a number; None for anything else."""
    return operand._interval if isinstance(operand, Enclosure) else intervals.around(operand)


def _combined(operation: intervals.Operation, left: Operand, right: Operand) -> Enclosure:
    """The enclosure of an operation's result; ``NotImplemented`` if an operand is no number."""
    first = _interval_of(left)
    second = _interval_of(right)
    if first is None or second is None:
        return NotImplemented
    # To first order, each operand widens the result by its own width times the slope.
    slopes = [1.0, 1.0]
    if operation in (intervals.multiply, intervals.divide):
        slopes = [_size(right), _size(left)]
    if operation is intervals.divide and (divisor := _size(right)):
        slopes = [slope / divisor / divisor for slope in slopes]
    terms = zip(slopes, (left, right), strict=True)
    enclosures = [(slope, each) for slope, each in terms if isinstance(each, Enclosure)]
    return _derived(operation(first, second), enclosures)


def _size(operand: Operand) -> float:
    """The largest size of a number in an operand; 1 if that is infinite, to keep weights finite."""
    size = abs(complex(operand)) + getattr(operand, "half_width", 0.0)
    return size if math.isfinite(size) else 1.0


def _derived(interval: Interval, terms: list[tuple[float, Enclosure]]) -> Enclosure:
    """An enclosure that was computed from others, and that `adapt` can steer by.

    Args:
        interval: Its ends.
        terms: The others, each with the size of the result's derivative with respect to it.
    """
    operands = [each for _, each in terms]
    certainty = weakest(each.certainty for each in operands)
    linear = sum(slope * each.half_width for slope, each in terms)
    is_finite = math.isfinite(interval.half_width)
    scale = interval.half_width / linear if is_finite and 0 < linear < math.inf else 1.0
    weighted = [(scale * slope if math.isfinite(slope) else 1.0, each) for slope, each in terms]
    rounding = sum(weight * each._certificate.rounding for weight, each in weighted)
    sampled = PROVED.union(*(each._certificate.sampled for each in operands))
    certificate = Certificate(
        *interval, interval.middle, np.empty(0), sampled, None, rounding=rounding
    )
    indicators = None
    if _share_a_mesh(operands):
        squares = sum(
            weight * each.indicators.x.array.astype(float) ** 2 for weight, each in weighted
        )
        indicators = operands[0].indicators.copy()
        indicators.x.array[:] = np.sqrt(squares)
        flaws = [flaw.cells for each in operands if (flaw := each._certificate.flaw)]
        flaw = Flaw(np.any(flaws, axis=0), None) if flaws else None
        certificate = replace(certificate, flaw=flaw)
    return Enclosure(*interval, interval.middle, indicators, certainty, certificate)


def _share_a_mesh(enclosures: list[Enclosure]) -> bool:
    """Whether some enclosures all have indicators, on one mesh."""
    if any(each.indicators is None for each in enclosures):
        return False
    first, *others = (each.indicators.function_space.mesh for each in enclosures)
    return all(versions.same(first, each) for each in others)


def certificate_of(result: Bound | Enclosure) -> Certificate:
    """The certificate behind a result, which tells `adapt` where and whether to refine."""
    return result._certificate


def as_bound(msh: Mesh, certificate: Certificate) -> Bound:
    """The bound that a certificate gives; 0 and ∞, with a warning, if it has a flaw. Collective."""
    certificate = _checked(msh, certificate, "error bound")
    indicators, total = as_indicators(msh, certificate.shares)
    if certificate.flaw:
        return Bound(indicators, np.inf, 0.0, certificate.certainty, certificate)
    lower = min(float(certificate.lower), total)
    return Bound(indicators, total, lower, certificate.certainty, certificate)


def as_enclosure(msh: Mesh, certificate: Certificate) -> Enclosure:
    """The enclosure that a certificate gives; infinite, with a warning, at a flaw. Collective."""
    certificate = _checked(msh, certificate, "enclosure")
    indicators, _ = as_indicators(msh, certificate.shares)
    ends = (-np.inf, np.inf) if certificate.flaw else (certificate.lower, certificate.upper)
    return Enclosure(*ends, certificate.value, indicators, certificate.certainty, certificate)


def as_estimate(
    msh: Mesh, value: complex, half_width: float, shares: np.ndarray, rounding: float, reason: str
) -> Enclosure:
    """An enclosure without a proof. Collective.

    Args:
        msh: The mesh.
        value: The best estimate of the quantity.
        half_width: How far that is likely to be off at most.
        shares: (owned cell) They add up to the half width.
        rounding: The part of the half width that no refinement removes.
        reason: It completes the sentence "There is no proof, since …".
    """
    middle: Any = np.asarray(value).tolist()
    ends = intervals.disc(middle, float(half_width))
    certificate = Certificate(*ends, middle, shares, frozenset({reason}), None, rounding=rounding)
    return Enclosure(*ends, middle, as_indicators(msh, shares)[0], "estimated", certificate)


def _checked(msh: Mesh, certificate: Certificate, name: str) -> Certificate:
    """The certificate with finite shares, after a warning of its flaw if it has one."""
    is_finite = np.isfinite(certificate.shares)
    flaw = certificate.flaw
    if not (flaw or np.isfinite(certificate.upper)):
        cause = (
            "the data is too large to be squared, or a reaction or a film that alone fixes u is "
            "not resolved. Scale the data, or refine the mesh."
        )
        flaw = Flaw(~is_finite, cause)
    if flaw and flaw.cause:
        warn(msh.comm, "unresolved data", f"The {name} is infinite: {flaw.cause}")
    return replace(certificate, shares=np.where(is_finite, certificate.shares, 0), flaw=flaw)

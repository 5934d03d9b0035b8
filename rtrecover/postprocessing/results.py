"""What `MixedProblem.error_bound` and `MixedProblem.enclose` return."""

from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, Decimal, localcontext

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..certificate.certificate import Certainty, Certificate, Flaw
from ..parallel.warning import warn
from .indicators import as_indicators


@dataclass(frozen=True)
class Bound:
    """The error in the energy norm lies between ``lower`` and ``total``.

    Attributes:
        indicators: η_T, not squared, as a real function in ``("DG", 0)``.
        total: (Σ η_T²)^½ over all ranks. It is infinite if no finite bound can be proved.
        lower: The lower bound.
        certainty: What the bounds rest on. It is ``"proved"`` if all data are polynomials on each
            cell that are integrated exactly, so that they hold up to rounding. It is
            ``"sampled"`` if some data is known only by its samples.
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


@dataclass(frozen=True)
class Enclosure:
    """The exact quantity lies between ``lower`` and ``upper``.

    It prints as its value ± its half width, rounded outwards.

    Attributes:
        lower: The lower bound. It is −∞ if no finite enclosure can be proved.
        upper: The upper bound. It is ∞ in that case.
        value: Their middle, and the best estimate of the quantity.
        indicators: A real function in ``("DG", 0)``, for `mark_dorfler`. Their squares add up to
            the half width.
        certainty: What the bounds rest on: ``"proved"`` or ``"sampled"``, as for a `Bound`.
    """

    lower: float
    upper: float
    value: float
    indicators: fem.Function = field(repr=False)
    certainty: Certainty
    _certificate: Certificate = field(repr=False, compare=False)

    def __str__(self) -> str:
        return plus_minus(self.lower, self.value, self.upper)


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

"""Choose the first quadrature rule for an integrand, from the degrees of its factors."""

from collections.abc import Sequence
from typing import NamedTuple

from ..reference.rules import Rule, gauss
from .fields import Field
from .regions import Region

Degrees = Sequence[int | None]  # Those of an integrand's factors; None for no polynomial.

# An exact rule is taken if it has at most this multiple of the points of the usual one.
_MOST_POINTS_RATIO = 3


class Exactness(NamedTuple):
    """The degree of a first rule, and whether that rule integrates the integrand exactly."""

    degree: int
    exact: bool


def exactness(region: Region, most: int, *degrees: int | None) -> Exactness:
    """The `affine_exactness` if all cells are affine; otherwise the usual, inexact rule."""
    return affine_exactness(region, most, *(degrees if region.geometry.is_affine else [None]))


def affine_exactness(region: Region, most: int, *degrees: int | None) -> Exactness:
    """Choose the degree of a rule for a product of polynomials and other factors, on affine cells.

    Args:
        region: The cells or sides.
        most: The degree to take if no rule is exact, or if an exact one has far more points. On
            edges it is doubled, since points are cheap there and an estimate of the error needs
            more.
        degrees: Each factor's degree, or None if it is no polynomial.
    """
    most *= 2 if region.dim == 1 else 1
    degree = degree_of_product(*degrees)
    if degree is None:
        return Exactness(most, False)
    # A Gauss rule has about (degree + 2) / 2 points along each axis.
    affordable = (degree + 2) ** region.dim <= _MOST_POINTS_RATIO * (most + 2) ** region.dim
    return Exactness(degree, True) if affordable else Exactness(most, False)


def highest(*degrees: int | None) -> int | None:
    """The degree of a sum of terms with these degrees; None if one of them is no polynomial."""
    return None if None in degrees else max(each or 0 for each in degrees)


def degree_of_product(*degrees: int | None) -> int | None:
    """The degree of a product of factors with these degrees; None if one is no polynomial."""
    return None if None in degrees else sum(each or 0 for each in degrees)


def own_rule_of(*fields: Field | None) -> Rule | None:
    """The only rule at whose points one of these fields is known, if there is such a field."""
    return next((field.own_rule for field in fields if field and field.own_rule), None)


def rule_for(region: Region, exactness: Exactness, *fields: Field | None) -> Rule:
    """Gauss's rule of the given exactness, unless a field is known on its own rule only."""
    return own_rule_of(*fields) or gauss(region.reference, exactness.degree)

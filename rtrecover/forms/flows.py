"""The integral of w·∇u over outer facets. It has a meaning if w = φ K n, with a scalar φ.

It is then the integral of φ (p + K g)·n. Where the flow is given, p·n is g_N − α u. On Dirichlet
facets, −φ becomes the dual problem's boundary value, whose jumps `corners` must take out.
"""

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Field, Sampler
from ..cellwise.pieces import Pieces
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..cellwise.sampling import Sampling
from ..equation.composite import (
    Patchwork,
    Pointwise,
    applied,
    degree_of_quotient,
    scaled,
)
from ..equation.equation import Equation
from ..model.quantities import Weights
from ..ranges import tensors as of_ranges
from ..ranges.tensors import Ranges
from ..reference.rules import Rule, drawn_in, gauss, with_probes
from .functional import Functional

_ALONG = 1e-13  # Some hundred roundings of φ K may part w from φ K n.
_INSET = 1e-9  # This share of a cell is beyond the rounding of a condition such as x < 1.
_CONTINUOUS = 1e-6  # Data that a cell resolves changes by less than this share over the inset.


def add_flow(functional: Functional, weight: Field, sides: Region, equation: Equation) -> None:
    """Add the integral of weight·∇u over some outer sides. Collective.

    Raises:
        ValueError: If that is no multiple of the flow through them.
    """
    diffusion, _, force = equation.law
    degree = functional.model.spaces.rule_degree
    rule = with_probes(gauss(sides.reference, 2 * degree))
    _refuse_tangential(weight, diffusion, Sampling.by_gauss(sides, degree, (weight,)), rule)
    for field in filter(None, (diffusion, force)):
        _refuse_switch(field, sides, rule)

    factor = Pointwise(
        weight.name, _factor, diffusion, weight, degree=degree_of_quotient, on_ranges=_factor_ranges
    )
    # The normal is constant on an affine side only.
    factor.degree = factor.affine_degree if sides.geometry.is_affine else None
    if force:  # φ K g·n is w·g, since K is symmetric.
        product = Pointwise(
            weight.name,
            lambda _, w, g: tensors.dot(w, g),
            weight,
            force,
            on_ranges=lambda _, w, g: w @ g,
        )
        functional.add_known(product, sides)
    add_normal_flux(functional, factor, sides, equation)


def add_normal_flux(
    functional: Functional, factor: Field, sides: Region, equation: Equation
) -> None:
    """Add the integral of factor p·n over some sides that have a condition. Collective.

    On a contact the factor must be the same on both sides.
    """
    marks = sides.marks()
    for kind, region, fields in equation.boundary.parts:
        here = region[region.among(marks)]
        if not here.count():
            continue
        match kind, fields:
            case "dirichlet", _:
                weight = Patchwork(factor.name, [(factor, here.marks())])
                functional.add(Weights(of_flow=weight))
            case "neumann" | "sheet", [flow]:
                functional.add_known(applied(factor, flow), here)
            case "natural" | "robin", [alpha, given]:
                flow = given if kind == "natural" else applied(alpha, given)
                functional.add_known(applied(factor, flow), here)
                functional.add_on_sides(scaled(-1, applied(factor, alpha)), here)
            case _:
                assert kind == "contact"  # What leaves one side enters the other.


def _factor(qp: QuadraturePoints, K: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The φ for which φ K n has the normal component of w."""
    normal = qp.area_normal / qp.measure[..., None]
    return tensors.dot(w, normal) / tensors.dot(tensors.apply(K, normal), normal)


def _factor_ranges(pieces: Pieces, K: Ranges, w: Ranges) -> Ranges:
    """The ranges of the `_factor`."""
    normal = pieces.area_normal
    return (w @ normal) * pieces.measure / (of_ranges.apply(K, normal) @ normal)


def _refuse_tangential(weight: Field, diffusion: Field, sampling: Sampling, rule: Rule) -> None:
    """Raise a ``ValueError`` if the weight is not parallel to K n somewhere. Collective.

    Args:
        weight: w.
        diffusion: K.
        sampling: The weight's on its sides. Its pieces close in on a narrow window or a spike.
        rule: Further points to look at.
    """

    def is_tangential(qp: QuadraturePoints, K: np.ndarray, w: np.ndarray) -> np.ndarray:
        conormal = tensors.apply(K, qp.area_normal / qp.measure[..., None])
        with np.errstate(all="ignore"):  # Where K vanishes, φ gets an error of its own.
            factor = _factor(qp, K, w)
            rest = abs(w - factor[..., None] * conormal).max(axis=2)
            return rest > _ALONG * abs(factor) * tensors.magnitude(K)

    def share(qp: QuadraturePoints, K: np.ndarray, w: np.ndarray) -> tuple:
        means = qp.mean(1.0 * is_tangential(qp, K, w))
        return means, means

    sides = sampling.region
    fields = diffusion, weight
    is_wrong = sides.map(rule, lambda *given: is_tangential(*given).any(axis=1), *fields)
    if weight.affine_degree is None:  # Only the samples count, so their error needs no bound.
        [found] = sampling.estimate([None], share, *fields, bound=lambda on: [on.measure.scaled(0)])
        is_wrong |= found.value > 0
    wrong = sides[is_wrong]
    if wrong.count():
        raise ValueError(
            f"The goal has a derivative of u along the boundary on {wrong.describe()}, and the "
            "energy bounds only the flux K ∇u·n."
        )


def _refuse_switch(field: Field, sides: Region, rule: Rule) -> None:
    """Raise a ``ValueError`` if a coefficient has other values on some sides than beside them."""

    def work(_: QuadraturePoints, values: np.ndarray, beside: np.ndarray) -> np.ndarray:
        axes = tuple(range(1, values.ndim))
        return abs(values - beside).max(axis=axes) > _CONTINUOUS * abs(values).max(axis=axes)

    if field.switches and (wrong := sides[sides.map(rule, work, field, _Beside(field))]).count():
        raise ValueError(
            f"The flux has two meanings on {wrong.describe()}, where {field.name} switches."
        )


class _Beside(Field):
    """A field's values just inside the cells, for points on their sides."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self.name = field.name

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        sample = self._field.sampler(rule, on_sides)

        def beside(qp: QuadraturePoints) -> np.ndarray:
            inside = drawn_in(qp.reference, qp.points, _INSET)
            return sample(QuadraturePoints(qp.geometry, inside, qp.cells, None, qp.rows))

        return beside

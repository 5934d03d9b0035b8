"""The majorants of all that an integrand is a product of: the data, the maps and polynomials."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...ranges.tensors import Ranges, growth
from ...reference.polynomials import Polynomials, legendre
from ...reference.rules import Rule, gauss
from ..fields import Field, Ranger
from ..inverses import inverse_ranges
from ..pieces import Pieces
from ..points import QuadraturePoints
from .majorants import Majorant, coefficients_of
from .maps import area_density, frames, inverse_volume, volume_degree

_INVERSE = "inverse of the weight"
_MEASURE = "measure"
_INVERSE_MEASURE = "inverse of the measure"


class Weighting(NamedTuple):
    """Which of a sampling's data is a weight, and so must not change its sign.

    Attributes:
        field: K, c or α.
        is_inverted: Whether integrands have its inverse too. It must then be definite.
    """

    field: Field
    is_inverted: bool


@dataclass(frozen=True, eq=False)
class Factors:
    """The majorants on some pieces, which lie in cells of one kind and on one side, if on any.

    Attributes:
        pieces: Where they hold.
        middles: For each datum, (piece, ...) the middle of its range.
        stored: For each datum, the majorant of it less that middle. For the weight's inverse, and
            for the parts of the map that are no polynomials, the majorant of all of it.
    """

    pieces: Pieces
    middles: dict[Field, np.ndarray]
    stored: dict[Field | str, Majorant]

    @classmethod
    def evaluate(
        cls, pieces: Pieces, rangers: dict[Field, Ranger], weighting: Weighting | None
    ) -> tuple["Factors", np.ndarray, list[np.ndarray]]:
        """The majorants of some data, and two facts about it that they do not show.

        Returns:
            The majorants; (piece) how far the weight may reach beyond zero; and each datum's
            `growth`. Either sign of the weight passes here. Its extremes show if that is right.
        """
        top = pieces.order - 1
        values = {field: ranger(pieces) for field, ranger in rangers.items()}
        others: dict[str, Ranges] = {}
        overlaps = np.zeros(len(pieces))
        if weighting:
            weight = values[weighting.field]
            if weighting.is_inverted:
                ranger = rangers[weighting.field]
                others[_INVERSE] = inverse_ranges(weighting.field, ranger, pieces, weight)
            else:
                overlaps = np.minimum(-weight.real.low, weight.real.high).clip(min=0)
                overlaps = np.maximum(overlaps, weight.imag.size)
        needs_inverse = weighting and weighting.is_inverted and not pieces.is_affine
        if pieces.side is not None and not pieces.is_affine:
            others[_MEASURE] = area_density(pieces)
            if needs_inverse:
                others[_INVERSE_MEASURE] = 1 / others[_MEASURE]

        middles = {}
        stored: dict[Field | str, Majorant] = {}
        for field, each in values.items():
            middles[field], stored[field] = Majorant.about_middle(each, top)
        for name, each in others.items():
            stored[name] = Majorant.of_ranges(each, top)
        if needs_inverse and pieces.side is None:
            stored[_INVERSE_MEASURE] = inverse_volume(pieces)
        growths = [growth(each, pieces.order) for each in values.values()]
        # The copy of the pieces lets go of the ranges that they keep.
        return cls(pieces.only(np.arange(len(pieces))), middles, stored), overlaps, growths

    def only(self, chosen: np.ndarray) -> "Factors":
        """The majorants on the pieces with chosen[piece]."""
        if chosen.all():
            return self
        return Factors(
            self.pieces.only(chosen),
            {field: each[chosen] for field, each in self.middles.items()},
            {key: each.only(chosen) for key, each in self.stored.items()},
        )

    @property
    def cells(self) -> np.ndarray:
        """(piece) The cell of each."""
        return self.pieces.cells

    def everything(self) -> list[Majorant]:
        """The majorants of the data, followed by those of the weight's inverse and of the map."""
        return [
            self.of(key) if isinstance(key, Field) else each for key, each in self.stored.items()
        ]

    # The data

    def of(self, field: Field) -> Majorant:
        """The majorant of a datum, or of any other field that is a polynomial on the members."""
        if field in self.stored:
            return self.stored[field] + self._constant(self.middles[field])
        return self._polynomial(self._expanded(field))

    def difference(self, polynomial: Field, field: Field) -> Majorant:
        """The majorant of a polynomial less a field. A level that they share drops out."""
        if field not in self.stored:
            assert polynomial.degree is not None and field.degree is not None
            degree = max(polynomial.degree, field.degree)
            return self._polynomial(
                self._expanded(polynomial, degree) - self._expanded(field, degree)
            )
        coefficients = self._expanded(polynomial)
        is_mean = np.arange(coefficients.shape[1]) == 0
        return (
            self._polynomial(coefficients - np.outer(self.middles[field], is_mean))
            + self.stored[field]
        )

    @property
    def inverse_weight(self) -> Majorant:
        """The majorant of the weight's inverse."""
        return self.stored[_INVERSE]

    # The map

    @functools.cached_property
    def measure(self) -> Majorant:
        """The majorant of the density ω of the volume, or of that of the side's area."""
        return self.stored.get(_MEASURE) or self._of_map(lambda at: at.measure)

    @property
    def inverse_measure(self) -> Majorant:
        """The majorant of one over that density, beside a weight that is inverted."""
        if self.pieces.is_affine:
            return self._constant(1 / self._middle.measure[:, 0])
        return self.stored[_INVERSE_MEASURE]

    @property
    def area_normal(self) -> Majorant:
        """The majorant of the side's normal, times the density of its area."""
        return self._of_map(lambda at: at.area_normal)

    # Polynomials

    def each_of(self, degree: int) -> Majorant:
        """The majorant of the vector of a member's orthonormal polynomials up to a degree."""
        return self._polynomial(legendre(self.pieces.reference, degree).coefficients[None])

    def polynomial(self, basis: Polynomials, local: np.ndarray) -> Majorant:
        """The majorant of the sums of a member's polynomials with local[piece, function]."""
        return self._polynomial(coefficients_of(basis, local))

    def sampled(self, degree: int, read: Callable[[QuadraturePoints], np.ndarray]) -> Majorant:
        """The majorant of a polynomial that is read at points, so that its terms may cancel."""
        rule = gauss(self.pieces.reference, 2 * degree)
        return self._projected(degree, rule, read(self.pieces.at(rule.points)))

    def flux(self, *parts: tuple[Polynomials, np.ndarray]) -> Majorant:
        """The majorant of ω times a sum of fluxes, each with a basis and local[piece, function]."""
        coefficients = np.sum([coefficients_of(*part) for part in parts], axis=0)
        return self._mapped(coefficients, of_gradients=False)

    def gradient(self, basis: Polynomials, local: np.ndarray) -> Majorant:
        """The majorant of ω times the gradient of a polynomial with the values[piece, node]."""
        coefficients = coefficients_of(basis.gradient, local - local[:, :1])
        return self._mapped(coefficients, of_gradients=True)

    def _mapped(self, coefficients: np.ndarray, of_gradients: bool) -> Majorant:
        """The majorant of the `frames` times a vector with coefficients[piece, function, axis]."""
        if self.pieces.is_affine:  # In a flat cell, the map makes large components cancel.
            return self._polynomial(
                coefficients @ frames(self._middle, of_gradients)[:, 0].swapaxes(1, 2)
            )
        return self._frames[of_gradients].dot(self._polynomial(coefficients))

    @functools.cached_property
    def _frames(self) -> list[Majorant]:
        return [
            self._of_map(functools.partial(frames, of_gradients=each)) for each in (False, True)
        ]

    def _of_map(self, read: Callable[[QuadraturePoints], np.ndarray]) -> Majorant:
        """The majorant of a polynomial part of the map, which a function reads at points."""
        if self.pieces.is_affine:
            return self._constant(read(self._middle)[:, 0])
        degree = volume_degree(self.pieces)
        qp = self._on_members(2 * degree)
        return self._projected(degree, qp.rule, read(qp))

    def _projected(self, degree: int, rule: Rule, values: np.ndarray) -> Majorant:
        """The majorant of a polynomial with values[piece, point, ...], by a rule for its square."""
        tests = legendre(self.pieces.reference, degree)(rule.points) * rule.weights[:, None]
        return self._polynomial(np.moveaxis(np.tensordot(values, tests, (1, 0)), -1, 1))

    @functools.cached_property
    def _middle(self) -> QuadraturePoints:
        return self._on_members(0)

    def _on_members(self, exactness: int) -> QuadraturePoints:
        """Gauss's points on the whole member that each piece is a part of."""
        pieces = self.pieces
        rule = gauss(pieces.reference, exactness)
        return QuadraturePoints(pieces.geometry, rule, pieces.cells, pieces.side, slice(0))

    def _expanded(self, field: Field, degree: int | None = None) -> np.ndarray:
        """(piece, orthonormal function, ...) The coefficients of a polynomial on the members."""
        degree = field.degree if degree is None else degree
        assert degree is not None
        qp = self._on_members(2 * degree)
        values = field.sampler(qp.rule, qp.side is not None)(qp)
        return legendre(self.pieces.reference, degree).moments(values, qp.rule)

    def _constant(self, values: np.ndarray) -> Majorant:
        return Majorant.constant(values, self.pieces.order - 1)

    def _polynomial(self, coefficients: np.ndarray) -> Majorant:
        return Majorant.polynomial(self.pieces.reference, coefficients, self.pieces.order - 1)

"""The majorants of all that an integrand is a product of: the data, the maps and polynomials."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...ranges import tensors
from ...ranges.tensors import Ranges
from ...reference.polynomials import Polynomials, legendre
from ...reference.rules import gauss
from ..fields import Field, Ranger
from ..pieces import Pieces
from ..points import QuadraturePoints
from .majorants import Majorant, coefficients_of

_INVERSE = "inverse of the weight"
# What an integrand may have of the map, on cells and on sides. It varies unless they are affine.
_OF_CELLS = ("measure", "jacobian", "inverse_jacobian")
_OF_SIDES = ("measure", "area_normal")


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
        stored: For each datum, the majorant of it less that middle. For each name of a part of the
            map that varies, and for the weight's inverse, the majorant of all of it.
    """

    pieces: Pieces
    middles: dict[Field, np.ndarray]
    stored: dict[Field | str, Majorant]

    @classmethod
    def evaluate(
        cls, pieces: Pieces, rangers: dict[Field, Ranger], weighting: Weighting | None
    ) -> tuple["Factors", np.ndarray]:
        """The majorants of some data, and (piece) how far the weight may reach beyond zero."""
        top = pieces.order - 1
        values = {field: ranger(pieces) for field, ranger in rangers.items()}
        others: dict[str, Ranges] = {}
        overlaps = np.zeros(len(pieces))
        if weighting:
            weight = values[weighting.field]

            def of_weight(function: Callable[[Ranges], Ranges]) -> Ranges:
                # Where a tensor may jump, its entries' intervals hold matrices that it never is.
                if np.ndim(weight) == 0 or tensors.is_smooth(weight).all():
                    return function(weight)
                return pieces.by_cases(lambda some: function(rangers[weighting.field](some)))

            spectrum = of_weight(tensors.spectrum)
            overlaps = np.minimum(-spectrum.low, spectrum.high).clip(min=0)
            if weighting.is_inverted:
                others[_INVERSE] = of_weight(tensors.inverse)
                overlaps = np.where(spectrum.least_size > 0, 0, np.inf)
        if not pieces.is_affine:
            for name in _OF_CELLS if pieces.side is None else _OF_SIDES:
                others[name] = getattr(pieces, name)
            if weighting and weighting.is_inverted:
                others["inverse_measure"] = 1 / pieces.measure

        middles = {}
        stored: dict[Field | str, Majorant] = {}
        for field, each in values.items():
            middles[field], stored[field] = Majorant.about_middle(each, top)
        for name, each in others.items():
            middle, majorant = Majorant.about_middle(each, top)
            stored[name] = majorant + Majorant.constant(middle, top)
        return cls(pieces.only(np.arange(len(pieces))), middles, stored), overlaps

    def only(self, chosen: np.ndarray) -> "Factors":
        """The majorants on the pieces with chosen[piece]."""
        if chosen.all():
            return replace(self)  # The copy forgets what is computed on demand.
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

    @property
    def measure(self) -> Majorant:
        """The majorant of the density of the volume, or of the side's area."""
        return self.stored.get("measure") or self._constant(self._middle.measure[:, 0])

    @property
    def inverse_measure(self) -> Majorant:
        """The majorant of one over that density, beside a weight that is inverted."""
        if self.pieces.is_affine:
            return self._constant(1 / self._middle.measure[:, 0])
        return self.stored["inverse_measure"]

    @property
    def area_normal(self) -> Majorant:
        """The majorant of the side's normal, times the density of its area."""
        return self.stored.get("area_normal") or self._constant(self._middle.area_normal[:, 0])

    # Polynomials

    def each_of(self, degree: int) -> Majorant:
        """The majorant of the vector of a member's orthonormal polynomials up to a degree."""
        return self._polynomial(legendre(self.pieces.reference, degree).coefficients[None])

    def polynomial(self, basis: Polynomials, local: np.ndarray) -> Majorant:
        """The majorant of the sums of a member's polynomials with local[piece, function]."""
        return self._polynomial(coefficients_of(basis, local))

    def flux(self, *parts: tuple[Polynomials, np.ndarray]) -> Majorant:
        """The majorant of a sum of fluxes, each with a basis and its local[piece, function]."""
        coefficients = sum(coefficients_of(*part) for part in parts)
        if self.pieces.is_affine:  # In a flat cell, the map makes large components cancel.
            return self._polynomial(self._middle.flux(coefficients))
        return self.stored["jacobian"].dot(self._polynomial(coefficients)) * self.inverse_measure

    def gradient(self, basis: Polynomials, local: np.ndarray) -> Majorant:
        """The majorant of the gradient of a polynomial with the nodal values local[piece, node]."""
        coefficients = coefficients_of(basis.gradient, local - local[:, :1])
        if self.pieces.is_affine:
            return self._polynomial(self._middle.gradient(coefficients))
        return self.stored["inverse_jacobian"].transposed.dot(self._polynomial(coefficients))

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

"""The surfaces whose place matters to a problem: its boundary, and its interfaces."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..cellwise.fields import Field, Uniform
from ..cellwise.fluxes import all_facets
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..model.model import Model
from ..reference.rules import gauss

_JUMP = 1e-9  # Two cells' values of a continuous polynomial agree far better than this share.


class Surface(NamedTuple):
    """Some facets, by their sides: one for each on the boundary, and two on an interface."""

    sides: Region
    sides_of_a_facet: int


def surfaces_of(model: Model) -> list[Surface]:
    """The outer boundary; and the inner facets with a condition or a jump in data. Collective.

    Only polynomials are searched for jumps, since other data may have no value on a facet.
    """
    cells = model.spaces.cells
    facets = all_facets(cells)
    is_inner = facets.shared()
    matters = model.spaces.boundary.region.marks()
    for field in (datum.field for datum in model.data if datum.region.sides is None):
        if field.degree is not None and not isinstance(field, Uniform):
            values = _on_sides(cells, field)
            sums = facets.sums(values)
            matters |= abs(2 * values - sums) > _JUMP * abs(sums)
    return [
        Surface(cells.sides_where(~is_inner), 1),
        Surface(cells.sides_where(is_inner & matters), 2),
    ]


def _on_sides(cells: Region, field: Field) -> np.ndarray:
    """(cell, side) One number for the field's value in the middle of each side. Collective."""

    def work(_: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        components = values.real.reshape(len(values), np.prod(values.shape[2:], dtype=int))
        # With irrational factors, the jumps of two components do not cancel.
        return components @ (1 / (np.pi + np.arange(components.shape[1])))

    middle = gauss(cells.reference.facet, 0)
    sides = range(len(cells.reference.sides))
    regions = (replace(cells, sides=np.full(len(cells), side)) for side in sides)
    return np.column_stack([region.map(middle, work, field) for region in regions])

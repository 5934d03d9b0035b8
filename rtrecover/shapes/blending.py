"""Spread what is given on an edge or a face smoothly into the cell.

A polynomial b that vanishes on the rim of an entity is extended as w · b(μ). On a simplex, with the
barycentric coordinates λ of the entity's n corners, μ = λ + (1 − Σ λ) / n and w = Π λ / μ. On the
other cells μ is the projection onto the entity, and w falls linearly away from it.

The extension is a polynomial of the same degree, and vanishes on all sides without that entity. On
the others it depends only on that side, so neighbours agree. A bent cell's m-th derivatives are
then of the size hᵐ, which elements need for their full order.
"""

import functools

import numpy as np
from basix.finite_element import FiniteElement

from ..reference.cell import ReferenceCell, reference_cell
from ..reference.polynomials import chop
from ..reference.tables import tabulate


class Blending:
    """The basis in which each node's Lagrange function is extended from the node's own entity.

    A coefficient in it is a *term*. The corners' terms are their values. Any other says how far its
    node lies from where the entities of lower dimension would put it.

    Attributes:
        element: The Lagrange element, in double precision.
        reference: Its cell.
        own: For each dimension, (entity, i) the nodes inside each entity.
        hats: (node, corner) The corners' hat functions at the nodes.
        to_values: (node, term) The basis at the nodes.
        to_terms: (term, node) The inverse of that.
    """

    def __init__(self, element: FiniteElement) -> None:
        self.element = element
        self.reference = cell = reference_cell(element.cell_type)
        self.own = [np.array(each, int) for each in element.entity_dofs]
        self.hats = chop(cell.hats(element.points))
        table = np.eye(element.dim)
        for dim in range(cell.dim):
            for corners, own in zip(cell.entities[dim], self.own[dim], strict=True):
                weights, shares = _blend(cell, self.hats[:, corners])
                basis = tabulate(element, 0, shares @ cell.corners[corners])[0, ..., 0]
                table[:, own] = weights[:, None] * basis[:, own]
        self.to_values = chop(table)
        self.to_terms = chop(np.linalg.inv(self.to_values))

    def values(self, points: np.ndarray) -> np.ndarray:
        """(point, term) The basis at reference points."""
        return chop(tabulate(self.element, 0, points)[0, ..., 0] @ self.to_values)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """(point, reference axis, term) The basis's derivatives at reference points."""
        return tabulate(self.element, 1, points)[1:, ..., 0].swapaxes(0, 1) @ self.to_values

    @functools.cached_property
    def slopes_at_nodes(self) -> np.ndarray:
        """(node, reference axis, term) The `slopes` at the element's own nodes."""
        return self.slopes(self.element.points)


blending_of = functools.cache(Blending)


def _blend(cell: ReferenceCell, hats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight w[point] and the place μ[point, corner], from the hats of an entity's corners."""
    total = hats.sum(axis=1, keepdims=True)
    if not cell.is_simplex:
        return total[:, 0], hats / np.where(total > 0, total, 1)
    shares = hats + (1 - total) / hats.shape[1]
    return (hats / np.where(hats > 0, shares, 1)).prod(axis=1), shares

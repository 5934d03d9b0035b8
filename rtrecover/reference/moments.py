"""The degrees of freedom of a vector element, as moments over the entities of its cell."""

import numpy as np
from basix import ElementFamily
from basix.finite_element import FiniteElement

from .cell import ReferenceCell, reference_cell
from .polynomials import Polynomials


def entity_map(cell: ReferenceCell, dim: int, entity: int) -> tuple[np.ndarray, np.ndarray]:
    """The map ξ → origin + ξ @ tangents, from an entity's own reference cell into the cell."""
    corners = cell.corners[cell.entities[dim][entity]]
    return corners[0], corners[cell.entity(dim).axis_ends] - corners[0]


def moment_fields(element: FiniteElement, dim: int, entity: int) -> Polynomials:
    """The φ_i on an entity's reference cell, for which its i-th dof of q is the mean of φ_i · q.

    Basix keeps only their values at its quadrature points, times the weights.
    """
    cell = reference_cell(element.cell_type)
    degree = element.degree if element.family == ElementFamily.BDM else element.degree - 1
    origin, tangents = entity_map(cell, dim, entity)
    points = (element.x[dim][entity] - origin) @ np.linalg.pinv(tangents)
    [legendre] = cell.entity(dim).orthonormal(degree, points)
    coefficients = np.einsum("nq,iaq->nai", legendre, element.M[dim][entity][..., 0])
    return Polynomials(cell.entity(dim), degree, coefficients)

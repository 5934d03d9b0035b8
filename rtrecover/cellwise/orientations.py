"""Undo the global orientation of edges and faces, so that all cells can share one basis.

A degree of freedom has a *code*, which says how its own edge or face is turned. So a few tables
serve all cells, however many ways there are to combine the codes.
"""

import functools

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem

from ..algebra import tensors
from ..bridge import topology
from ..reference.cell import reference_cell
from ..reference.fluxes import FluxBasis
from ..reference.polynomials import chop
from ..reference.rules import gauss
from .dofmaps import DofMap
from .regions import Region


def _bit_fields(element: FiniteElement) -> np.ndarray:
    """(2, dof) The shift and the mask that take each dof's code out of a cell's bits."""
    cell = reference_cell(element.cell_type)
    fields = np.zeros((2, element.dim), np.uint32)
    for dim, of_entities in enumerate(element.entity_dofs):
        for entity, dofs in enumerate(of_entities):
            fields.T[dofs] = cell.orientation_bits(dim, entity)
    return fields


def codes(element: FiniteElement, bits: np.ndarray) -> np.ndarray:
    """(cell, dof) How each dof's edge or face is turned, from DOLFINx's orientation bits[cell]."""
    shifts, masks = _bit_fields(element)
    return (bits[:, None] >> shifts & masks).astype(np.uint8)


def transformations(element: FiniteElement) -> np.ndarray:
    """(code, reference dof, dof) The global basis functions in the reference ones, by code."""
    shifts, masks = _bit_fields(element)
    count = reference_cell(element.cell_type).orientation_count
    matrices = np.tile(np.eye(element.dim, dtype=element.dtype), (count, 1, 1))
    for code, matrix in enumerate(matrices):
        bits = np.bitwise_or.reduce((code & masks) << shifts)
        element.T_apply(matrix.reshape(-1), element.dim, int(bits))
    return matrices.swapaxes(1, 2)


@functools.cache
def _tables(basis: FluxBasis, element: FiniteElement) -> np.ndarray:
    """(code, function, dof) The coefficients in a basis of an element's global functions."""
    return basis.from_element(element) @ transformations(element)


@functools.cache
def _dual_tables(basis: FluxBasis) -> np.ndarray:
    """(code, function, dof) The global degrees of freedom of each function of a basis."""
    return (np.linalg.inv(transformations(basis.element)) @ basis.to_element()).swapaxes(1, 2)


class Orientations:
    """How the cells of a region are turned against the global orientation. Collective."""

    def __init__(self, cells: Region) -> None:
        self._bits = topology.orientations(cells.mesh)[cells.cells]
        signed = cells.map(gauss(cells.reference, 0), lambda qp: tensors.determinant(qp.jacobian))
        self._is_mirrored = signed < 0

    def _signed(self, tables: np.ndarray, element: FiniteElement) -> tuple[np.ndarray, np.ndarray]:
        """The tables and kinds of a `DofMap`. In a mirrored cell, Piola's map turns the sign."""
        kinds = codes(element, self._bits) + np.uint8(len(tables)) * self._is_mirrored
        return chop(np.concatenate([tables, -tables])), kinds

    def dofmap(self, V: fem.FunctionSpace, basis: FluxBasis, element: FiniteElement) -> DofMap:
        """The map from the degrees of freedom of V, which has this element, to the basis."""
        return DofMap.of(V, *self._signed(_tables(basis, element), element))

    def dual_dofmap(self, V: fem.FunctionSpace, basis: FluxBasis) -> DofMap:
        """The map whose ``assemble`` takes coefficients in the basis to the dofs of V.

        A dof is summed over all cells that share it.
        """
        return DofMap.of(V, *self._signed(_dual_tables(basis), basis.element))

    def side_dofmap(
        self, facets: DofMap, basis: FluxBasis, moments: slice, *, outward: bool
    ) -> DofMap:
        """Map moments on the facets, in their global orientation, to moments on the cells' sides.

        Args:
            facets: Numbers the sides.
            basis: The coefficients are those of ``basis.on_sides[:, moments]``, side by side.
            moments: All moments of some degrees.
            outward: Whether the quantity is a flow, with opposite signs for a facet's two cells.
        """
        tables, kinds = self._signed(_tables(basis, basis.element), basis.element)
        lowest = tables[:, basis.on_sides[:, 0], basis.side_dofs[:, 0]]
        rows = basis.on_sides[:, moments]
        columns = basis.side_dofs[:, moments].ravel()
        scales = (abs(lowest) if outward else lowest).repeat(rows.shape[1], axis=1)
        tables = chop(tables[:, rows.ravel()][:, :, columns] / scales[:, :, None])
        return DofMap(facets.index_map, rows.shape[1], facets.numbers, tables, kinds[:, columns])

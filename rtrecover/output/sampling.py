"""Evaluate cells' maps and functions of any element at reference points, without compiling."""

import math
from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..algebra.batched import chunks
from ..bridge import topology, versions
from ..bridge.meshes import check_mesh
from ..bridge.spaces import is_macro
from ..reference.cell import SIMPLICES


def blocks(count: int, points_each: int = 1) -> Iterator[slice]:
    """Split cells into blocks whose temporaries stay small."""
    return chunks(count, 8 * points_each)


def _tabulate(
    element: basix.finite_element.FiniteElement, order: int, at: np.ndarray
) -> np.ndarray:
    """(derivative, cell, point, function, component) The basis at[cell, point, axis]."""
    table = element.tabulate(
        order, np.ascontiguousarray(at.reshape(-1, at.shape[2]), element.dtype)
    )
    return table.reshape(len(table), *at.shape[:2], *table.shape[2:])


class CellMaps:
    """The maps from the reference cell to some straight or curved cells.

    Reference points have the axes (cell, point, axis). If all cells share them, the first has
    the length 1.

    Attributes:
        element: The coordinate element, in double precision.
        points: (node, axis) The coordinates.
        nodes: (cell, i) The nodes of each cell, corners first.
    """

    def __init__(self, points: np.ndarray, nodes: np.ndarray, degree: int, variant: int) -> None:
        self.points, self.nodes = points, nodes
        self.dim, self.degree, self.variant = points.shape[1], degree, variant
        self.element = basix.create_element(
            basix.ElementFamily.P, SIMPLICES[self.dim].kind, degree, basix.LagrangeVariant(variant)
        )

    @classmethod
    def of(cls, msh: Mesh) -> "CellMaps":
        """The owned cells of a mesh, with a copy of its present coordinates."""
        check_mesh(msh)
        dim, element = msh.topology.dim, versions.coordinate_element(msh)
        nodes = versions.geometry_nodes(msh)[: msh.topology.index_map(dim).size_local]
        return cls(msh.geometry.x[:, :dim].copy(), nodes.copy(), element.degree, element.variant)

    def spans(self, cells: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's first corner, and its nodes from there: far from 0, that saves digits."""
        x = self.points.take(self.nodes[cells], axis=0).astype(np.float64, copy=False)
        return x[:, :1], x - x[:, :1]

    def shapes(self, at: np.ndarray) -> np.ndarray:
        """(cell, point, node) The weights of the nodes at reference points."""
        return _tabulate(self.element, 0, at)[0, ..., 0]

    def __call__(self, cells: np.ndarray | slice, at: np.ndarray) -> np.ndarray:
        """(cell, point, axis) The images of reference points."""
        origins, spans = self.spans(cells)
        return origins + self.shapes(at) @ spans

    def jacobians(self, cells: np.ndarray | slice, at: np.ndarray) -> np.ndarray:
        """(cell, point, axis, reference axis) The maps' derivatives."""
        slopes = _tabulate(self.element, 1, at)[1:, ..., 0]
        return np.moveaxis(slopes @ self.spans(cells)[1], 0, -1)


def check_field(field: fem.Function) -> None:
    """Refuse what has no value at every point of a mesh."""
    if not isinstance(field, fem.Function):
        raise TypeError(
            f"The field must be a dolfinx.fem.Function, not {type(field).__name__}. For a mixed "
            "solution pass w.sub(i), not ufl.split(w)[i]; interpolate an expression first."
        )
    check_mesh(field.function_space.mesh)
    element = field.ufl_element()
    if element.is_mixed:
        raise ValueError(f"{field.name!r} is a mixed function. Pass its parts, such as w.sub(0).")
    if element.is_quadrature:
        raise ValueError(
            f"{field.name!r} has values at quadrature points only. Project it into a DG space."
        )


def refuse_macro_element(field: fem.Function) -> None:
    """Refuse what is no single polynomial on a cell, and so cannot be drawn as one."""
    if is_macro(field.ufl_element()):
        raise ValueError(
            f'{field.name!r} is in a macro element such as "iso", which has kinks inside the '
            "cells. Interpolate it into a Lagrange space of twice its degree, or use probe."
        )


class Sampler:
    """A function on some owned cells, whatever the state of its ghost values. Collective.

    Attributes:
        degree: That of the Lagrange element which contains the function's.
        shape: That of a value.
    """

    def __init__(self, field: fem.Function, maps: CellMaps, cells: np.ndarray) -> None:
        V = field.function_space
        self._maps, self._cells, self._element = maps, cells, V.element.basix_element
        self._symmetric = getattr(V.ufl_element(), "is_symmetric", False)
        self.degree, self.shape = self._element.embedded_superdegree, field.ufl_shape
        self._coefficients = _coefficients(field, cells)
        if V.element.needs_dof_transformations:
            self._undo_orientations(topology.orientations(V.mesh)[cells])

    def _undo_orientations(self, orientations: np.ndarray) -> None:
        """Refer the coefficients to the reference basis. A simplex has at most 24 orientations."""
        size = self._element.dim
        for orientation in np.unique(orientations):
            turn = np.eye(size, dtype=self._element.dtype).ravel()
            self._element.T_apply(turn, size, int(orientation))
            which = orientations == orientation
            self._coefficients[which] = turn.reshape(size, size).T @ self._coefficients[which]

    def __call__(self, rows: slice, at: np.ndarray) -> np.ndarray:
        """(cell, point, *shape) The values in some of the cells, at reference points."""
        coefficients = self._coefficients[rows]
        if self.degree == 0 and self._element.value_size == 1:  # Basix's constant is 1 ± rounding
            values = coefficients[..., None].repeat(at.shape[1], axis=1)
        else:
            basis = _tabulate(self._element, 0, at)[0]
            values = coefficients.swapaxes(1, 2)[:, None] @ basis
        if self._element.map_type != basix.MapType.identity:
            values = self._push_forward(values, self._maps.jacobians(self._cells[rows], at))
        if self._symmetric and self._element.value_size == 1:  # a lower triangle, row by row
            row, column = np.sort(np.indices(self.shape), axis=0)[::-1]
            values = values[:, :, row * (row + 1) // 2 + column]
        return values.reshape(*values.shape[:2], *self.shape)

    def _push_forward(self, values: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """Apply the element's Piola map to values[cell, point, block, component]."""
        if np.iscomplexobj(values):
            real, imaginary = (self._push_forward(v, jacobians) for v in (values.real, values.imag))
            return real + 1j * imaginary
        J = jacobians.reshape(-1, *jacobians.shape[2:])
        arrays = values.reshape(len(J), *values.shape[2:]), J, np.linalg.det(J), np.linalg.inv(J)
        arguments = (np.ascontiguousarray(each, self._element.dtype) for each in arrays)
        return self._element.push_forward(*arguments).reshape(values.shape)

    def everywhere(self, at: np.ndarray) -> np.ndarray:
        """(cell, point, *shape) The values in all the cells, at the same points[point, axis]."""
        values = np.empty((len(self._cells), len(at), *self.shape), self._coefficients.dtype)
        for rows in blocks(len(values), len(at)):
            values[rows] = self(rows, at[None])
        return values


def _coefficients(field: fem.Function, cells: np.ndarray) -> np.ndarray:
    """(cell, basis function, block) The coefficients that the dofs' owners hold. Collective."""
    V, array = field.function_space, field.x.array
    size, block = V.element.basix_element.dim, V.dofmap.bs
    dofs = V.dofmap.list[cells][..., None].astype(np.int64) * block + np.arange(block)
    # Putting the ghosts back is cheaper than working on a copy of the whole vector.
    ghosts = array[V.dofmap.index_map.size_local * V.dofmap.index_map_bs :]
    as_found = ghosts.copy()
    field.x.scatter_forward()
    coefficients = array[dofs]
    ghosts[:] = as_found
    return coefficients.reshape(len(cells), size, math.prod(dofs.shape[1:]) // size)

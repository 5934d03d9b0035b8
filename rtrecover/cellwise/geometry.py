"""The map from the reference cell to the mesh's cells."""

import copy

import numpy as np
from dolfinx.mesh import Mesh

from ..algebra.kernels import pointwise
from ..bridge import topology
from ..bridge.nodes import is_affine, map_element, map_nodes
from ..jit.compiler import read_only


class Geometry:
    """The maps of a mesh's cells. Collective.

    Reference points have the axes (point, axis) if all cells share them, and (cell, point, axis)
    if each cell has its own.

    Attributes:
        reference: The cell that they map from.
        element: The Lagrange element of the maps, in double precision.
        degree: Its degree.
        is_affine: Whether the Jacobian is constant in every cell.
        cells: The numbers of the owned cells.
    """

    def __init__(self, msh: Mesh) -> None:
        self.reference = topology.reference_of(msh)
        self.dim = self.reference.dim
        self.element = map_element(msh)
        self.degree = self.element.degree
        self.cells = topology.owned_cells(msh)
        self.follow(msh)

    def follow(self, msh: Mesh) -> None:
        """Take the mesh's nodes as they now lie. Collective."""
        nodes = map_nodes(msh)
        self._x = read_only(nodes.points, np.float64)
        self._nodes = read_only(nodes.of_cells, np.uint32)
        self.is_affine = is_affine(msh)

    def with_nodes(self, nodes: np.ndarray) -> "Geometry":
        """The geometry of moved or gathered copies of cells, which have nodes[cell, node, 3]."""
        other = copy.copy(self)
        other.cells = np.arange(len(nodes), dtype=np.int32)
        other._x = read_only(nodes.reshape(-1, 3), np.float64)
        other._nodes = read_only(np.arange(len(other._x)).reshape(nodes.shape[:2]), np.uint32)
        return other

    def shape_functions(self, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """(derivative, [cell], point, node) The geometry's basis at reference points."""
        table = self.element.tabulate(derivatives, points.reshape(-1, self.dim))
        return table.reshape(len(table), *points.shape[:-1], self.element.dim)

    def nodes(self, cells: np.ndarray) -> np.ndarray:
        """(cell, node, 3) Where the cells' nodes lie. The corners come first."""
        return self._x.take(self._nodes.take(cells, axis=0), axis=0)

    def coordinates(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(3, cell, point) Where reference points lie, in the layout that users' functions take."""
        nodes = np.ascontiguousarray(np.moveaxis(self.nodes(cells), 2, 0))
        shapes = self.shape_functions(points)[0]
        return nodes @ shapes.T if points.ndim == 2 else np.einsum("acn,cpn->acp", nodes, shapes)

    def coordinates_on_side(self, cells: np.ndarray, points: np.ndarray, side: int) -> np.ndarray:
        """(3, cell, point) Where reference points on one side of the cells lie.

        A coordinate that all of the side's nodes share comes out exactly.
        """
        own = self.element.entity_closure_dofs[self.dim - 1][side]
        nodes = np.moveaxis(self.nodes(cells)[:, own], 2, 0)
        return nodes[..., :1] + (nodes - nodes[..., :1]) @ self.shape_functions(points)[0][:, own].T

    def images(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(cell, point, axis) Where reference points lie, with all digits far from the origin."""
        nodes = self.nodes(cells)[..., : self.dim]
        return nodes[:, :1] + self.shape_functions(points)[0] @ (nodes - nodes[:, :1])

    def jacobians(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(cell, point, axis, reference axis) The maps' Jacobians; one point on affine cells."""
        points = self.reference.centroid[None] if self.is_affine else points
        slopes = self.shape_functions(points, 1)[1:]
        if points.ndim == 3:
            nodes = self.nodes(cells)[..., : self.dim]
            return np.moveaxis(slopes @ (nodes - nodes[:, :1]), 0, -1)
        out = np.empty((len(cells), len(points), self.dim, self.dim))
        tables = read_only(cells, np.uint32), read_only(slopes, np.float64)
        pointwise.jacobians(self._x, self._nodes, *tables, np.empty((self.element.dim, 3)), out)
        return out

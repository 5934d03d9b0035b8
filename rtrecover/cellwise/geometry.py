"""The map from the reference cell to the mesh's cells."""

import numpy as np
from dolfinx.mesh import Mesh

from ..algebra.kernels import pointwise
from ..bridge import topology, versions
from ..bridge.meshes import is_affine
from ..jit.compiler import read_only


class Geometry:
    """The maps of a mesh's cells. Collective.

    Attributes:
        reference: The cell that they map from.
        degree: Their degree.
        is_affine: Whether the Jacobian is constant in every cell.
    """

    def __init__(self, msh: Mesh) -> None:
        element, self.reference = versions.coordinate_element(msh), topology.reference_of(msh)
        self.dim, self.degree = self.reference.dim, element.degree
        self._element = self.reference.lagrange(element.degree, int(element.variant))
        self._nodes = read_only(versions.geometry_nodes(msh), np.uint32)
        self.follow(msh)

    def follow(self, msh: Mesh) -> None:
        """Take the mesh's nodes as they now lie. Collective."""
        self._x = read_only(msh.geometry.x, np.float64)
        self.is_affine = is_affine(msh)

    def shape_functions(self, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """(derivative, point, node) The geometry's basis at reference points."""
        return self._element.tabulate(derivatives, points)[..., 0]

    def nodes(self, cells: np.ndarray) -> np.ndarray:
        """(cell, node, 3) Where the cells' nodes lie."""
        return self._x.take(self._nodes.take(cells, axis=0), axis=0)

    def coordinates(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(3, cell, point) Where reference points lie."""
        nodes = np.ascontiguousarray(np.moveaxis(self.nodes(cells), 2, 0))
        return nodes @ self.shape_functions(points)[0].T

    def jacobians(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(cell, point, axis, reference axis) With one point on affine cells."""
        slopes = self.shape_functions(points[:1] if self.is_affine else points, 1)[1:]
        out = np.empty((len(cells), slopes.shape[1], self.dim, self.dim))
        tables = read_only(cells, np.uint32), read_only(slopes, np.float64)
        pointwise.jacobians(self._x, self._nodes, *tables, tuple(range(self.dim)), out)
        return out

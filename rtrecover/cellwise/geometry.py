"""The map from the reference cell to the mesh's cells."""

import functools

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from ..bridge import versions
from ..core.cells import read_only
from ..core.kernels import pointwise


def is_curved(msh: Mesh) -> bool:
    """Whether the Jacobian may vary within a cell."""
    return versions.coordinate_element(msh).degree > 1


@functools.cache
def _element(cell: basix.CellType, degree: int, variant: int) -> FiniteElement:
    return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant(variant))


class Geometry:
    """The mesh's nodes as they now lie."""

    def __init__(self, msh: Mesh) -> None:
        element = versions.coordinate_element(msh)
        self._element = _element(msh.basix_cell(), element.degree, int(element.variant))
        self._x = read_only(msh.geometry.x, np.float64)
        self._nodes = read_only(versions.geometry_nodes(msh), np.uint32)
        self.dim, self.curved = msh.topology.dim, is_curved(msh)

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
        """(cell, point, axis, reference axis) With one point on straight cells."""
        slopes = self.shape_functions(points if self.curved else points[:1], 1)[1:]
        out = np.empty((len(cells), slopes.shape[1], self.dim, self.dim))
        tables = read_only(cells, np.uint32), read_only(slopes, np.float64)
        pointwise.jacobians(self._x, self._nodes, *tables, tuple(range(self.dim)), out)
        return out

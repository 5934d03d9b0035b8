"""The maps of a mesh's cells, as a straight part and a bulge."""

import basix.ufl
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bridge import topology, versions
from ..bridge.nodes import map_element, map_nodes
from ..reference.polynomials import chop
from .blending import Blending, blending_of
from .entities import Entities

# A cell is straight if it bulges by no more roundings of its coordinates. Evaluating a map of high
# degree leaves about half as many.
_ROUNDINGS = 16


class Maps:
    """The maps of some cells, by their terms in a `Blending`.

    A straight cell has zeros for all terms but its corners', so no rounding ever bends it.

    Attributes:
        blending: The basis.
        terms: (cell, term, axis) The coefficients, with the corners first.
    """

    def __init__(self, blending: Blending, terms: np.ndarray) -> None:
        self.blending = blending
        self.terms = terms
        self._corner_count = len(blending.reference.corners)

    @classmethod
    def of(cls, msh: Mesh) -> "Maps":
        """The maps that a mesh gives to the cells that this rank owns."""
        points, of_cells = map_nodes(msh)
        rows = of_cells[topology.owned_cells(msh)]
        nodes = points[rows, : msh.topology.dim].astype(np.float64)
        blending = blending_of(map_element(msh))
        corners = nodes[:, : len(blending.reference.corners)]
        bulges = nodes - _straight(blending.hats, corners)
        bulges[_is_rounding(bulges, corners, msh.geometry.x.dtype)] = 0
        return cls.from_bulges(blending, corners, bulges)

    @classmethod
    def from_bulges(cls, blending: Blending, corners: np.ndarray, bulges: np.ndarray) -> "Maps":
        """The maps whose nodes lie bulges[cell, node, axis] from those of the straight cells."""
        terms = blending.to_terms @ bulges
        terms[:, : corners.shape[1]] += corners
        return cls(blending, terms)

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, cells: np.ndarray | slice) -> "Maps":
        return Maps(self.blending, self.terms[cells])

    def copy(self) -> "Maps":
        """The same maps, with terms of their own."""
        return Maps(self.blending, self.terms.copy())

    def in_element(self, element: FiniteElement) -> "Maps":
        """The same maps in a Lagrange element of at least their degree."""
        return Maps.from_bulges(blending_of(element), self.corners, self.bulges(element.points))

    @property
    def corners(self) -> np.ndarray:
        """(cell, corner, axis) Where the corners lie."""
        return self.terms[:, : self._corner_count]

    @property
    def is_bent(self) -> np.ndarray:
        """(cell) Whether it has any bulge."""
        return self.terms[:, self._corner_count :].any(axis=(1, 2))

    def bulges(self, points: np.ndarray | None = None) -> np.ndarray:
        """(cell, point, axis) The maps less their straight parts; by default at the nodes."""
        table = self.blending.to_values if points is None else self.blending.values(points)
        return table[:, self._corner_count :] @ self.terms[:, self._corner_count :]

    def images(self, points: np.ndarray | None = None) -> np.ndarray:
        """(cell, point, axis) Where reference points lie; by default the nodes."""
        cell = self.blending.reference
        hats = self.blending.hats if points is None else chop(cell.hats(points))
        return _straight(hats, self.corners) + self.bulges(points)

    def offsets(self) -> np.ndarray:
        """(cell, term, axis) The terms of the cells, moved so that corner 0 is at the origin."""
        offsets = self.terms.copy()
        offsets[:, : self._corner_count] -= self.terms[:, :1]
        return offsets

    def jacobians(self, slopes: np.ndarray) -> np.ndarray:
        """(cell, point, axis, reference axis) The Jacobians, from a table of `Blending.slopes`."""
        return np.tensordot(self.offsets(), slopes, (1, 2)).swapaxes(1, 2)

    def central_jacobians(self) -> np.ndarray:
        """(cell, axis, reference axis) The Jacobians at the centroid."""
        return self.jacobians(self.blending.slopes(self.blending.reference.centroid[None]))[:, 0]

    def as_mesh(self, msh: Mesh) -> Mesh:
        """A new mesh with the topology of another, whose owned cells have these maps. Collective.

        Neighbours may differ by rounding on what they share. A straight one then has its way.
        """
        dtype = msh.geometry.x.dtype
        own = self.blending.element
        element = basix.ufl.element(
            "P", own.cell_type, own.degree, own.lagrange_variant, dtype=dtype
        )
        dofmap = fem.functionspace(msh, element).dofmap
        rows = dofmap.list[: len(self)]
        vertices = Entities(msh, 0)
        corners = vertices.reduce(np.minimum, vertices.of_cells, self.corners, np.inf)
        corners = corners[vertices.of_cells].astype(dtype).astype(np.float64)

        bent = np.flatnonzero(self.is_bent)
        bulges = self[bent].bulges()
        is_straight = np.ones(len(self), bool)
        is_straight[bent] = _is_rounding(bulges, corners[bent], dtype)
        nodes = _straight(self.blending.hats, corners)
        # Each node has two candidates: one from a straight cell, and one from any cell.
        x = np.full((topology.local_count(dofmap.index_map), 2, msh.topology.dim), np.inf)
        x[rows[is_straight], 0] = nodes[is_straight]
        x[rows[bent], 1] = nodes[bent] + bulges
        topology.ghosts(dofmap.index_map).combine(x, np.minimum)
        x = np.where(np.isfinite(x[:, 0]), x[:, 0], x[:, 1])
        return versions.with_geometry(msh, element, dofmap, x.astype(dtype))


def straightened(msh: Mesh) -> Mesh:
    """The mesh of straight cells with the same topology and vertices. Collective."""
    if versions.coordinate_element(msh).degree == 1:
        return msh
    linear = blending_of(topology.reference_of(msh).lagrange(1))
    return Maps(linear, topology.corners(msh).astype(np.float64)).as_mesh(msh)


def _straight(hats: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """(cell, point, axis) The points of straight cells, from hats[point, corner].

    Offsets from the nearest corner keep the digits, and keep a side in a plane such as x = 1.
    """
    nearest = hats.argmax(axis=1)
    points = np.empty((len(corners), len(hats), corners.shape[2]))
    for corner in np.unique(nearest):
        origins = corners[:, corner, None]
        points[:, nearest == corner] = origins + hats[nearest == corner] @ (corners - origins)
    return points


def _is_rounding(bulges: np.ndarray, corners: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(cell) Whether the rounding of coordinates of some type accounts for a cell's bulges."""
    rounding = np.finfo(dtype).eps * abs(corners).max(axis=(1, 2), initial=0)
    return abs(bulges).max(axis=(1, 2), initial=0) <= _ROUNDINGS * rounding

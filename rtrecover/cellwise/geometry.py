"""The map from the reference cell to the mesh's cells."""

import copy
import functools

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from ..algebra import tensors
from ..algebra.batched import chunks
from ..algebra.kernels import multilinear, pointwise
from ..bridge import topology
from ..bridge.nodes import MapKind, map_element, map_kinds, map_nodes
from ..jit.compiler import read_only
from ..reference.cell import ReferenceCell
from ..reference.tables import tabulate

# A node, and a number that a formula compares it with, are each off by a rounding or two.
_ROUNDINGS = 4


@functools.cache
def hat_monomials(cell: ReferenceCell) -> np.ndarray:
    """(monomial, corner) The hat functions' factors. A monomial's bits are the axes that it has."""
    exponents = np.arange(8)[:, None] >> np.arange(cell.dim) & 1
    # The hat functions have one monomial for each corner, whose coordinates are its exponents.
    own = cell.corners.astype(int) @ 2 ** np.arange(cell.dim)
    factors = np.zeros((8, len(own)))
    factors[own] = np.linalg.inv((cell.corners[:, None] ** exponents[own]).prod(axis=2))
    return read_only(factors, np.float64)


class Geometry:
    """The maps of a mesh's cells. Collective.

    Reference points have the axes (point, axis) if all cells share them, and (cell, point, axis)
    if each cell has its own. Cells are evaluated by the simplest map that serves all of those that
    are asked for: straight ones by their corners alone, and affine ones with a single Jacobian.

    Attributes:
        reference: The cell that they map from.
        element: The Lagrange element of the maps, in double precision.
        degree: Its degree.
        kinds: (cell) The `MapKind` of each.
        is_affine: Whether all cells are affine, on all ranks.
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
        self.kinds = map_kinds(msh)
        self._rounding: np.ndarray | None = None
        self.is_affine = not msh.comm.allreduce(np.count_nonzero(self.kinds))

    def with_nodes(self, nodes: np.ndarray) -> "Geometry":
        """The geometry of moved or gathered copies of cells, which have nodes[cell, node, 3].

        Copies of degree 1 count as affine if this geometry is. All of a higher one count as curved.
        """
        other = copy.copy(self)
        other._rounding = None
        other.cells = np.arange(len(nodes), dtype=np.int32)
        other._x = read_only(nodes.reshape(-1, 3), np.float64)
        other._nodes = read_only(np.arange(len(other._x)).reshape(nodes.shape[:2]), np.uint32)
        other.is_affine = self.is_affine and self.degree == 1
        general = MapKind.STRAIGHT if self.degree == 1 else MapKind.CURVED
        other.kinds = np.full(len(nodes), MapKind.AFFINE if other.is_affine else general, np.int8)
        return other

    @property
    def rounding(self) -> np.ndarray:
        """(cell) How far rounding may move a point, as a share of the cell's extent that way."""
        if self._rounding is None:
            shifts = np.empty(len(self.kinds))
            for rows in chunks(len(shifts), 8 * self.element.dim):
                cells = np.arange(rows.start, rows.stop)
                place = functools.reduce(np.maximum, abs(self.nodes(cells)).swapaxes(0, 1))
                inverse = tensors.inverse(self.jacobians(cells, self.reference.centroid[None]))
                by_axis = np.einsum("cba,ca->bc", abs(inverse[:, 0]), place[:, : self.dim])
                shifts[rows] = functools.reduce(np.maximum, by_axis)
            # A curved cell's net magnifies its nodes' rounding, about twofold with each degree.
            growth = np.where(self.kinds == MapKind.CURVED, 2**self.degree, 1)
            self._rounding = _ROUNDINGS * np.finfo(float).eps * growth * shifts
        return self._rounding

    def shape_functions(self, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """(derivative, [cell], point, node) The geometry's basis at reference points."""
        return _basis_at(self.element, points, derivatives)

    def nodes(self, cells: np.ndarray) -> np.ndarray:
        """(cell, node, 3) Where the cells' nodes lie. The corners come first."""
        return self._x.take(self._nodes.take(cells, axis=0), axis=0)

    def coordinates(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(3, cell, point) Where reference points lie, in the layout that users' functions take."""
        element, nodes = self._simplest(cells)
        nodes = np.ascontiguousarray(np.moveaxis(nodes, 2, 0))
        return _combined(nodes, _basis_at(element, points)[0])

    def coordinates_on_side(self, cells: np.ndarray, points: np.ndarray, side: int) -> np.ndarray:
        """(3, cell, point) Where reference points on one side of the cells lie.

        A coordinate that all of the side's nodes share comes out exactly.
        """
        element, nodes = self._simplest(cells)
        own = element.entity_closure_dofs[self.dim - 1][side]
        nodes = np.moveaxis(nodes[:, own], 2, 0)
        return nodes[..., :1] + _combined(
            nodes - nodes[..., :1], _basis_at(element, points)[0][..., own]
        )

    def images(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(cell, point, axis) Where reference points lie, with all digits far from the origin."""
        if points.ndim == 3 and self.kind_of(cells) != MapKind.CURVED:
            return self._multilinear(cells, points, derivatives=False)
        element, nodes = self._simplest(cells)
        nodes = nodes[..., : self.dim]
        return nodes[:, :1] + _basis_at(element, points)[0] @ (nodes - nodes[:, :1])

    def jacobians(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(cell, point, axis, reference axis) The maps' Jacobians; one point if all are affine."""
        kind = self.kind_of(cells)
        points = self.reference.centroid[None] if kind == MapKind.AFFINE else points
        if points.ndim == 3 and kind != MapKind.CURVED:
            return self._multilinear(cells, points, derivatives=True)
        element = self._element_for(kind)
        slopes = _basis_at(element, points, 1)[1:]
        if points.ndim == 2 and kind != MapKind.CURVED:
            out = np.empty((len(cells), len(points), self.dim, self.dim))
            tables = read_only(cells, np.uint32), read_only(slopes, np.float64)
            pointwise.jacobians(self._x, self._nodes, *tables, np.empty((element.dim, 3)), out)
            return out
        offsets = np.empty((len(cells), self.dim, element.dim))
        pointwise.offsets(self._x, self._nodes, read_only(cells, np.uint32), offsets)
        if points.ndim == 3:
            return np.moveaxis(slopes @ offsets.swapaxes(1, 2), 0, -1)
        # With the dozens of nodes of a curved cell, one large product is faster than a loop.
        return np.ascontiguousarray(np.tensordot(offsets, slopes.T, 1).swapaxes(1, 2))

    def _multilinear(self, cells: np.ndarray, points: np.ndarray, derivatives: bool) -> np.ndarray:
        """The `images`, or the `jacobians`, of straight cells at points[cell, point, axis]."""
        count = points.shape[1]
        # The kernel fills whichever of these has room.
        images = np.empty((len(cells), 0 if derivatives else count, self.dim))
        jacobians = np.empty((len(cells), count if derivatives else 0, self.dim, self.dim))
        tables = read_only(cells, np.uint32), hat_monomials(self.reference)
        at = read_only(np.broadcast_to(points, (len(cells), *points.shape[1:])), np.float64)
        multilinear.evaluate(self._x, self._nodes, *tables, at, np.empty((3, 8)), images, jacobians)
        return jacobians if derivatives else images

    def kind_of(self, cells: np.ndarray) -> int:
        """The simplest `MapKind` that includes the maps of all these cells."""
        return MapKind.AFFINE if self.is_affine else self.kinds.take(cells).max(initial=0)

    def _element_for(self, kind: int) -> FiniteElement:
        """The lowest Lagrange element that holds the maps of a `MapKind`."""
        return self.element if kind == MapKind.CURVED else self.reference.lagrange(1)

    def _simplest(self, cells: np.ndarray) -> tuple[FiniteElement, np.ndarray]:
        """The lowest element that holds these cells' maps, and its nodes (cell, node, 3)."""
        element = self._element_for(self.kind_of(cells))
        return element, self._x.take(self._nodes.take(cells, axis=0)[:, : element.dim], axis=0)


def _combined(nodes: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """(3, cell, point) The sums of nodes[3, cell, node] times shapes[[cell], point, node]."""
    return nodes @ shapes.T if shapes.ndim == 2 else np.einsum("acn,cpn->acp", nodes, shapes)


def _basis_at(element: FiniteElement, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """(derivative, [cell], point, node) An element's basis at reference points."""
    table = tabulate(element, derivatives, points.reshape(-1, points.shape[-1]))
    return table.reshape(len(table), *points.shape[:-1], element.dim)

"""Where each vertex, edge and face has to stay, as follows from the sides around it."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..parallel.errors import together
from .entities import Entities
from .intersection import Seats, intersect, normals_near
from .maps import Maps
from .outline import FREE, KEPT, Outline, closest_points

_ROUNDINGS = 4  # A closest point is taken to be right to so many roundings of the coordinates.
_COPLANAR = 1e-8  # Flat facets lie in one plane if the square of their angle is smaller.
# Surfaces that meet at a smaller angle do not say where they do. Without a known curve there, only
# the noise in their normals limits the angle. With one, it is trusted unless they cross clearly.
_LEAST_ANGLE = 1e-9
_LEAST_ANGLE_ON_A_RIM = 1e-2


def rounding_of(msh: Mesh) -> float:
    """The error of a closest point that is computed in the mesh's coordinates. Collective."""
    extent = msh.comm.allreduce(float(abs(msh.geometry.x).max(initial=0)), op=MPI.MAX)
    return _ROUNDINGS * float(np.finfo(np.float64).eps) * extent


def side_normals(maps: Maps, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """(side, axis) A unit normal of the line or plane through the first corners of some sides."""
    cell = maps.blending.reference
    corners = maps.corners[cells[:, None], cell.sides[sides, : cell.dim]]
    edges = corners[:, 1:] - corners[:, :1]
    normals = edges[:, 0, ::-1] * [1, -1] if cell.dim == 2 else np.cross(edges[:, 0], edges[:, 1])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


class Constraints:
    """The shapes and planes on which a mesh's entities of one dimension lie. Collective.

    Args:
        msh: A mesh with the right topology.
        outline: The shapes of its sides.
        maps: The maps of its owned cells, which need only be near those shapes.
        dim: The dimension of the entities.

    Attributes:
        entities: The entities.
        labels: (entity, slot) The labels of the sides around each, falling, and then `FREE`.
        follows: (entity) Whether it lies on a curved shape.
        can_move: (entity) Whether it lies inside a material, or may slide inside one shape.
        is_loose: (entity) Whether it can move, and follows no curved shape.
    """

    def __init__(self, msh: Mesh, outline: Outline, maps: Maps, dim: int) -> None:
        cell = topology.reference_of(msh)
        self._outline = outline
        self._rounding = rounding_of(msh)
        self.entities = Entities(msh, dim)
        within = basix.cell.sub_entity_connectivity(cell.kind)[cell.dim - 1]
        in_sides = np.array([each[dim] for each in within], int).reshape(len(within), -1)
        cells, sides = np.nonzero(outline.labels)
        touched = self.entities.of_cells[cells[:, None], in_sides[sides]]
        of_sides = outline.labels[cells, sides]
        self.labels = self._distinct(msh.comm, touched, of_sides)

        # An entity's free directions are the kernel of the sum of n nᵀ over its flat sides.
        is_curved = np.array([each.closest is not None for each in outline.shapes])
        normals = side_normals(maps, cells, sides) * ~is_curved[of_sides, None]
        planes = normals[:, :, None] * normals[:, None]
        planes[of_sides == KEPT] = np.eye(cell.dim)
        planes = np.broadcast_to(planes[:, None], (*touched.shape, cell.dim, cell.dim))
        self._planes = self.entities.reduce(np.add, touched, planes, 0)

        self._rims = np.zeros(len(self.labels), np.int32)  # They count from 1, with 0 for none.
        self.follows = is_curved[self.labels].any(axis=1)
        self.can_move = ~self.labels[:, 1:].any(axis=1) & (self.labels[:, 0] != KEPT)
        self.is_loose = self.can_move & ~self.follows

    def _distinct(self, comm: MPI.Comm, touched: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """(entity, slot) The distinct labels[side] of the sides that have touched[side, i]."""
        left = np.broadcast_to(labels[:, None], touched.shape)
        slots: list[np.ndarray] = []
        while not slots or comm.allreduce(left.any(), op=MPI.LOR):
            slots.append(self.entities.reduce(np.maximum, touched, left, FREE))
            left = np.where(left == slots[-1][touched], FREE, left)
        return np.column_stack(slots)

    def put_on_rims(self, entities: np.ndarray, rims: np.ndarray) -> None:
        """Note that some entities lie on the outline's rims of these numbers. Collective."""
        self._rims = self.entities.reduce(np.maximum, entities, rims + 1, 0)
        is_curved = [False, *(rim.curve.closest is not None for rim in self._outline.rims)]
        self.follows |= np.array(is_curved)[self._rims]

    def _seats(self, entities: np.ndarray, sizes: np.ndarray) -> Seats:
        """Where some entities have to lie, in cells of these sizes."""
        values, vectors = np.linalg.eigh(self._planes[entities])
        fixed = vectors * (values > _COPLANAR)[:, None]
        freedom = np.eye(vectors.shape[1]) - fixed @ fixed.swapaxes(1, 2)
        angles = np.where(self._rims[entities] > 0, _LEAST_ANGLE_ON_A_RIM, _LEAST_ANGLE)
        return Seats(self.labels[entities], freedom, sizes, angles)

    def freedom(self, entities: np.ndarray, middles: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """(entity, axis, axis) The projections onto the directions in which some `can_move`."""
        seats = self._seats(entities, sizes)
        normals = normals_near(self._outline.shapes, seats, middles)
        return seats.freedom - normals.swapaxes(1, 2) @ normals

    def place(
        self, entities: np.ndarray, points: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move points[entity, i, axis] to where some entities have to lie, in cells of these sizes.

        Returns:
            The new points, and (entity) how far from its shapes they may still be.
        """
        shapes = self._outline.shapes
        curves = [shapes[FREE], *(rim.curve for rim in self._outline.rims)]
        rims = self._rims[entities]
        labels = self.labels[entities]
        each = np.arange(len(entities)).repeat(points.shape[1])
        seats = self._seats(entities, sizes).take(each)

        x = points.reshape(-1, points.shape[2])
        x = x + np.einsum("pab,pb->pa", seats.freedom, closest_points(curves, rims[each], x) - x)
        x, gaps = intersect(shapes, seats, x, self._rounding)
        errors = np.array([shape.error for shape in shapes])[labels].max(axis=1)
        errors += np.array([curve.error for curve in curves])[rims] + self._rounding
        return x.reshape(points.shape), errors + gaps.reshape(points.shape[:2]).max(axis=1)


def constraints_of(msh: Mesh, outline: Outline, maps: Maps) -> list[Constraints]:
    """The `Constraints` of the vertices, the edges, and so on up to the cells. Collective."""
    constraints = [Constraints(msh, outline, maps, dim) for dim in range(msh.topology.dim + 1)]
    if outline.rims:
        vertices, edges, *_ = constraints
        with together(msh.comm):
            cells, local, rims = _find_rims(outline, edges, maps)
        edges.put_on_rims(edges.entities.of_cells[cells, local], rims)
        ends = vertices.entities.of_cells[cells[:, None], maps.blending.reference.edges[local]]
        vertices.put_on_rims(ends.ravel(), rims.repeat(2))
    return constraints


def _find_rims(
    outline: Outline, edges: Constraints, maps: Maps
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges between two surfaces that follow a rim: their cells, local numbers and rims."""
    cell = maps.blending.reference
    cells, local = np.nonzero(edges.labels[:, 1:].any(axis=1)[edges.entities.of_cells])
    labels = edges.labels[edges.entities.of_cells[cells, local]]
    ends = maps.corners[cells[:, None], cell.edges[local]]
    middles = maps[cells].images(cell.corners[cell.edges].mean(axis=1))
    points = np.concatenate([ends, middles[np.arange(len(cells)), local, None]], axis=1)

    rims = np.full(len(cells), -1, np.int32)
    least = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)  # A curve beyond this is another one.
    for number, rim in enumerate(outline.rims):
        near = np.flatnonzero(sum(np.isin(labels, each).any(axis=1) for each in rim.labels) > 1)
        distances = rim.distances(points[near].reshape(-1, cell.dim)).reshape(-1, 3).sum(axis=1)
        rims[near[distances < least[near]]] = number
        least[near] = np.minimum(least[near], distances)
    return cells[rims >= 0], local[rims >= 0], rims[rims >= 0]

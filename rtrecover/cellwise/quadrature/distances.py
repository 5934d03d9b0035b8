"""Parts of cells, and their points that are nearest to a centre or to an axis."""

import functools
from dataclasses import dataclass

import numpy as np

from ...reference.cell import TETRAHEDRON, ReferenceCell, monotone_paths
from ..geometry import Geometry
from ..regions import Region

NEWTON_STEPS = 12  # More than a valid cell needs, from a start that is right for an affine one.
SETTLED = 1e-8  # Newton's method converges quadratically, so a step this small leaves rounding.
_RIDGE = 1e-14  # It makes the normal equations definite where an axis runs along a face.
_TINY = 1e-150  # It does so where an edge is a single point, as seen along the axis.
_INSIDE = 1e-15  # A point with a smaller hat function lies on the boundary, up to rounding.


@dataclass(frozen=True)
class Polytopes:
    """What cones fill: pieces of cells or sides, their faces, or tetrahedra that a cap leaves.

    All are affine images of one shape, in the reference cell of a mesh.

    Attributes:
        shape: Their own reference cell. On the cells' sides it has one dimension less.
        owners: (piece) The number of whatever each is a part of.
        corners: (piece, corner, axis) Their corners.
    """

    shape: ReferenceCell
    owners: np.ndarray
    corners: np.ndarray

    @classmethod
    def whole(cls, cell: ReferenceCell, owners: np.ndarray, side: int | None = None) -> "Polytopes":
        """For each owner the whole cell, or one side of it."""
        corners = cell.corners if side is None else cell.corners[cell.sides[side]]
        corners = np.broadcast_to(corners, (len(owners), *corners.shape))
        return cls(cell if side is None else cell.facet, owners, corners)

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Polytopes":
        return Polytopes(self.shape, self.owners[chosen], self.corners[chosen])

    def __add__(self, other: "Polytopes") -> "Polytopes":
        corners = np.concatenate([self.corners, other.corners])
        return Polytopes(self.shape, np.append(self.owners, other.owners), corners)

    def parts(self, shape: ReferenceCell, corners: np.ndarray) -> "Polytopes":
        """In each piece, the parts that have corners[part, corner, axis] in its reference cell."""
        mapped = self.shape.hats(corners) @ self.corners[:, None]
        return Polytopes(
            shape, self.owners.repeat(len(corners)), mapped.reshape(-1, *mapped.shape[2:])
        )

    def tetrahedra(self) -> "Polytopes":
        """Tetrahedra that fill these pieces. That of a face is flat."""
        if self.shape.dim == 2:
            corners = self.corners[:, np.arange(4) % self.corners.shape[1]]
            return Polytopes(TETRAHEDRON, self.owners, corners)
        return self if self.shape.is_simplex else self.parts(TETRAHEDRON, monotone_paths(3))

    @property
    def spans(self) -> np.ndarray:
        """(piece, own axis, axis) The edges at each piece's first corner."""
        return self.corners[:, self.shape.axis_ends] - self.corners[:, :1]


@dataclass(frozen=True)
class Distances:
    """Copies of cells, each in coordinates whose length is the distance from a centre or an axis.

    Attributes:
        local: The copies. They are the owners of all pieces that the methods take.
        count: The number of coordinates that make up the distance. An axis runs along the third.
    """

    local: Geometry
    count: int

    @classmethod
    def of(
        cls,
        region: Region,
        members: np.ndarray,
        centres: np.ndarray,
        metrics: np.ndarray,
        is_axial: bool,
    ) -> "Distances":
        """The copies of some members' cells in the coordinates metrics[i] · (x − centres[i])."""
        geometry = region.geometry
        cells = region.cells[members]
        dim = geometry.dim
        nodes = geometry.nodes(cells)
        nodes[..., :dim] = (nodes[..., :dim] - centres[:, None]) @ metrics.swapaxes(1, 2)
        local = geometry.with_nodes(nodes)
        local.kinds = geometry.kinds[cells]
        return cls(local, dim - is_axial)

    def offsets(self, owners: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(row, point, i) The coordinates that count, at reference points[row, point, axis]."""
        return self.local.images(owners, points)[..., : self.count]

    def slopes(self, owners: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(row, point, i, axis) Their derivatives there; with one point if they are constant."""
        return self.local.jacobians(owners, points)[:, :, : self.count]

    def apexes(self, pieces: Polytopes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest point of each entity of some pieces, from the corners to the piece itself.

        Returns:
            The points (piece, entity, axis); their distances (piece, entity); and the corners of
                the entities inside which they lie, as bits (piece, entity).
        """
        shape = pieces.shape
        candidates = [pieces.corners]
        are_minima = [np.ones(pieces.corners.shape[:2], bool)]
        # An axis that meets a piece meets a face of it too.
        for dim in range(1, min(shape.dim, self.count) + 1):
            corners = pieces.corners[:, shape.entities[dim]]
            points, are_inside = self.minima(pieces.owners, shape.entity(dim), corners)
            candidates.append(points)
            are_minima.append(are_inside)
        points = np.hstack(candidates)
        lengths = np.linalg.norm(self.offsets(pieces.owners, points), axis=2)
        lengths[~np.hstack(are_minima)] = np.inf
        bits = corner_bits(shape)
        belongs = bits[: lengths.shape[1]] & ~bits[:, None] == 0
        best = np.where(belongs, lengths[:, None], np.inf).argmin(axis=2)
        rows = np.arange(len(pieces))[:, None]
        return points[rows, best], lengths[rows, best], bits[best]

    def least(self, pieces: Polytopes) -> np.ndarray:
        """(piece) The distance of its nearest point."""
        return self.apexes(pieces)[1][:, -1]

    def minima(
        self, owners: np.ndarray, shape: ReferenceCell, corners: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Seek the nearest point inside some entities, by the method of Gauss and Newton.

        Args:
            owners: (row) The copy in which the entities of each row lie.
            shape: Their reference cell.
            corners: (row, entity, corner, axis) Their corners.

        Returns:
            Points (row, entity, axis) of the entities, and whether each is a minimum inside it.
        """
        spans = corners[:, :, shape.axis_ends] - corners[:, :, :1]
        free = np.broadcast_to(shape.centroid, spans.shape[:3]).copy()
        at = free.copy()
        points = corners.mean(axis=2)
        moving = np.arange(len(owners))
        unit = np.eye(shape.dim)
        for _ in range(NEWTON_STEPS):
            slopes = spans[moving] @ self.slopes(owners[moving], points[moving]).swapaxes(2, 3)
            normal = slopes @ slopes.swapaxes(2, 3) * (1 + _RIDGE * unit) + _TINY * unit
            loads = slopes @ self.offsets(owners[moving], points[moving])[..., None]
            before = at[moving]
            free[moving] = before - np.linalg.solve(normal, loads)[..., 0]
            after = shape.clipped(free[moving].reshape(-1, shape.dim)).reshape(before.shape)
            at[moving] = after
            points[moving] = corners[moving, :, 0] + (after[:, :, None] @ spans[moving])[:, :, 0]
            moving = moving[(abs(after - before) > SETTLED).any(axis=(1, 2))]
            if not len(moving):
                break
        return points, (shape.hats(free.clip(-1, 2)) > _INSIDE).all(axis=2)


@functools.cache
def corner_bits(shape: ReferenceCell) -> np.ndarray:
    """(entity) The corners of each entity as bits, by rising dimension."""
    return np.array([sum(1 << corner for corner in each) for dim in shape.entities for each in dim])

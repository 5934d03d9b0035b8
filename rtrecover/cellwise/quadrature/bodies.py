"""Discs, balls and cylinders, and the cones that cover their parts in the cells."""

from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...reference.cell import TETRAHEDRON
from ..regions import Region
from .distances import Distances, Polytopes

_ROUNDINGS = 8  # By so many of the coordinates, a vertex may miss a cylinder's cap that it meets.
_RIM = np.exp(0.25j * np.pi * np.arange(8))  # These directions show a cap's quadratic bend.


class Foci(NamedTuple):
    """Points, discs, balls or cylinders, each paired with a member of a region.

    Attributes:
        members: (pair) The member's row in the region.
        centres: (pair, axis) The centres.
        radii: (pair) The radii, which are zero for points.
        halves: (pair, axis) The way from a cylinder's centre to one end, and zero for the others.
        frames: (pair, i, axis) The map from an offset to coordinates whose length is the distance.
            The last runs along a cylinder's axis, and does not count.
        roundness: (pair) The least distance of the rim, over the radius. That is the largest.
    """

    members: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    halves: np.ndarray
    frames: np.ndarray
    roundness: np.ndarray

    @classmethod
    def round(cls, centres: np.ndarray, radii: np.ndarray, halves: np.ndarray) -> "Foci":
        """Some that measure true distances, with their numbers as the members."""
        count, dim = centres.shape
        frames = np.tile(np.eye(dim), (count, 1, 1))
        if (is_axial := halves.any(axis=1)).any():
            frames[is_axial] = frames_along(halves[is_axial])
        return cls(np.arange(count), centres, radii, halves, frames, np.ones(count))

    def only(self, chosen: np.ndarray | slice) -> "Foci":
        """The chosen pairs alone."""
        return Foci(*(each[chosen] for each in self))

    def joined(self, other: "Foci") -> "Foci":
        """These pairs, and then some others."""
        return Foci(*map(np.concatenate, zip(self, other, strict=True)))

    @property
    def is_axial(self) -> np.ndarray:
        """(pair) Whether it is a cylinder."""
        return self.halves.any(axis=1)


def frames_along(axes: np.ndarray) -> np.ndarray:
    """(row, i, axis) Orthonormal vectors, of which the last has the direction of axes[row]."""
    along = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    across = np.cross(along, np.eye(3)[abs(along).argmin(axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.stack([across, np.cross(along, across), along], axis=1)


class Caps:
    """The planes z = ± half, as cells see them that lie in the frames of cylinders.

    In a cell that is not affine, a cap is taken as its tangent plane in the reference cell, at the
    cylinder's end.

    Args:
        region: The members that the cylinders are paired with.
        bodies: The cylinders.
        distances: For each pair, its cell in the cylinder's frame.

    Attributes:
        errors: (pair) About the most volume that lies between the caps and their tangent planes.
    """

    def __init__(self, region: Region, bodies: Foci, distances: Distances) -> None:
        halves = np.linalg.norm(bodies.halves, axis=1)
        radii = bodies.radii
        largest = abs(region.geometry.nodes(region.cells[bodies.members])).max(axis=(1, 2))
        largest = np.maximum(largest, abs(bodies.centres).max(axis=1) + halves)
        roundings = _ROUNDINGS * np.finfo(region.mesh.geometry.x.dtype).eps * largest
        local = distances.local
        cell = local.reference
        nodes = local.nodes(local.cells)
        signs = np.array([1, -1])
        depths = halves[:, None, None] + nodes[..., 2:] * signs
        self._roundings = roundings
        is_passed = depths.min(axis=1) < -roundings[:, None]
        is_reached = depths.max(axis=1) > roundings[:, None]
        # The depth below each cap is an affine function, by its value at 0 and its gradient.
        self._depths = np.zeros((len(nodes), 2, 4))
        self._depths[..., 0] = np.where(is_reached, 1, -1) * halves[:, None]
        self.errors = np.zeros(len(nodes))

        rows, ends = np.nonzero(is_passed & is_reached)
        shifted = nodes[rows] + np.outer(signs[ends] * halves[rows], [0, 0, 1])[:, None]
        at_end = local.with_nodes(shifted * np.where(ends, -1, 1)[:, None, None])
        corners = Polytopes.whole(cell, at_end.cells).corners[:, None]
        points, _ = Distances(at_end, 3).minima(at_end.cells, cell, corners)
        jacobians = at_end.jacobians(at_end.cells, points)
        slopes = jacobians[:, 0, 2]
        levels = at_end.images(at_end.cells, points)[:, 0, 2] - tensors.dot(slopes, points[:, 0])
        self._depths[rows, ends] = np.column_stack([levels, slopes])

        across = tensors.inverse(jacobians)[:, 0, :, :2] @ [_RIM.real, _RIM.imag]
        rim = points + radii[rows, None, None] * across.swapaxes(1, 2)
        rim = cell.clipped(rim.reshape(-1, 3)).reshape(rim.shape)
        bends = at_end.images(at_end.cells, rim)[..., 2] - levels[:, None]
        bends = abs(bends - tensors.dot(rim, slopes[:, None])).max(axis=1)
        widths = np.minimum(np.ptp(shifted[..., :2], axis=1), 2 * radii[rows, None])
        np.add.at(self.errors, rows, bends * widths.prod(axis=1) * (local.kinds[rows] > 0))

    def holds(self, pieces: Polytopes) -> np.ndarray:
        """(piece) Whether all of it lies between the caps."""
        return (self._depths_at(pieces) >= 0).all(axis=(1, 2))

    def between(self, pieces: Polytopes) -> list[Polytopes]:
        """The pieces that lie between the caps, and tetrahedra for such parts of the others."""
        is_whole = self.holds(pieces)
        return [pieces[is_whole], self._clipped(self._clipped(pieces[~is_whole], 0, 1), 1, 1)]

    def beyond(self, pieces: Polytopes, end: int) -> Polytopes:
        """Tetrahedra for the pieces' parts beyond one cap: 0 for that at −half, or 1."""
        return self._clipped(pieces, end, -1)

    def _clipped(self, pieces: Polytopes, end: int, sign: int) -> Polytopes:
        """Tetrahedra for the parts whose depth below one cap has this sign."""
        pieces = pieces.tetrahedra()
        while True:
            depths = sign * self._depths_at(pieces)[..., end]
            is_reached = depths.max(axis=1) > 0
            is_cut = is_reached & (depths.min(axis=1) < 0)
            if not is_cut.any():
                return pieces[is_reached]
            pieces = pieces[is_reached & ~is_cut] + _split(pieces[is_cut], depths[is_cut])

    def _depths_at(self, pieces: Polytopes) -> np.ndarray:
        """(piece, corner, end) How far the corners lie below each cap; zero within rounding."""
        planes = self._depths[pieces.owners].swapaxes(1, 2)
        depths = planes[:, :1] + pieces.corners @ planes[:, 1:]
        return np.where(abs(depths) > self._roundings[pieces.owners, None, None], depths, 0)


def _split(pieces: Polytopes, depths: np.ndarray) -> Polytopes:
    """Halve one edge of each tetrahedron where its depths[piece, corner] pass through zero."""
    rows = np.arange(len(pieces))
    deep = depths.argmax(axis=1)
    beyond = depths.argmin(axis=1)
    shares = depths[rows, deep] / np.ptp(depths, axis=1)
    starts = pieces.corners[rows, deep]
    crossings = starts + shares[:, None] * (pieces.corners[rows, beyond] - starts)
    halves = np.stack([pieces.corners, pieces.corners])
    halves[0, rows, deep] = crossings
    halves[1, rows, beyond] = crossings
    return Polytopes(TETRAHEDRON, np.tile(pieces.owners, 2), halves.reshape(-1, 4, 3))

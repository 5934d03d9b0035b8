"""The angle about a vertex of a polygon: it jumps there, and is smooth elsewhere in the mesh."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..reference.cell import INTERVAL

_CRACK = 1e-6  # If two sides' normals cancel to this, no cut fits between them.


class Angle(NamedTuple):
    """Z: a factor times the angle under which a straight cut outside the mesh is seen.

    Attributes:
        place: The vertex, at which the cut begins.
        cut: The vector to its other end.
        stretch: Its product with a vector is a complex number, in whose plane K₀ is isotropic.
        factor: The factor.
    """

    place: np.ndarray
    cut: np.ndarray
    stretch: np.ndarray
    factor: float = 1.0

    def at(self, offsets: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        """Z at offsets[..., axis] from the vertex; at the vertex, its limits along directions."""
        near = (offsets if directions is None else directions) @ self.stretch
        return self.factor * np.angle(near / ((offsets - self.cut) @ self.stretch))

    def values(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point) Z."""
        return self.at(self._offsets(qp))

    def gradients(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point, axis) ∇Z."""
        offsets = self._offsets(qp)
        poles = 1 / (offsets @ self.stretch) - 1 / ((offsets - self.cut) @ self.stretch)
        return self.factor * (poles[..., None] * self.stretch).imag

    def _offsets(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point, axis) x less the vertex. On a side, no rounding turns its direction."""
        corners = qp.geometry.nodes(qp.cells)[:, : len(qp.reference.corners), :2] - self.place
        if qp.side is None:
            return qp.reference.hats(qp.points) @ corners
        return INTERVAL.hats(qp.rule.points) @ corners[:, qp.reference.sides[qp.side]]


def cut_from(place: np.ndarray, normals: np.ndarray, boundary: Region) -> np.ndarray | None:
    """A vector from a vertex that stays outside the mesh; None if there is no room. Collective.

    It halves the outer angle. It is as long as the mesh is wide, or goes half of the way to it.

    Args:
        place: The vertex.
        normals: (2, axis) The outward normals of two sides that end there.
        boundary: All sides with a condition. No others of them may end there.
    """
    comm = boundary.mesh.comm
    direction = normals.sum(axis=0)
    offsets = end_points(boundary) - place
    is_own = ~offsets.any(axis=2).all(axis=1)
    if comm.allreduce(np.count_nonzero(is_own)) != 2 or np.linalg.norm(direction) < _CRACK:
        return None
    direction /= np.linalg.norm(direction)
    width = comm.allreduce(np.linalg.norm(offsets, axis=2).max(initial=0), op=MPI.MAX)
    ahead = (offsets * direction).sum(axis=2)
    aside = offsets[..., 0] * direction[1] - offsets[..., 1] * direction[0]
    crosses = ~is_own & (np.sign(aside[:, 0]) != np.sign(aside[:, 1]))
    shares = abs(aside[crosses, ::-1])
    hits = (shares * ahead[crosses]).sum(axis=1) / shares.sum(axis=1)
    length = comm.allreduce(hits[hits >= 0].min(initial=2 * width), op=MPI.MIN) / 2
    return length * direction if length else None


def end_points(sides: Region) -> np.ndarray:
    """(side, end, axis) The coordinates of some sides' ends."""
    corners = sides.geometry.reference.sides[sides.sides]
    return sides.geometry.nodes(sides.cells)[np.arange(len(sides))[:, None], corners, :2]

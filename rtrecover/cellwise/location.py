"""Find all cells that contain a point. Each cell decides alone, so no partition matters.

DOLFINx's `compute_colliding_cells` has an absolute tolerance: on a mesh of micrometres it reports
cells that miss the point. Our test is made in reference coordinates, which we need anyway, so it
holds in any units and for curved cells. It is also several times faster.
"""

from mpi4py import MPI

import numpy as np
from basix import LatticeType, create_lattice
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..algebra import tensors
from ..algebra.batched import chunks
from ..algebra.boxes import BoxTree
from ..bridge.nodes import kept_until_moved
from ..parallel.arguments import as_array
from ..parallel.errors import together
from .geometry import Geometry

# A cell contains what misses it by this share of its height, plus the coordinates' rounding.
_SLACK = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 1e-5}
_ROUNDINGS = 2  # A point and a cell's nodes have each been rounded once.
_NEWTON_STEPS = 30  # A point that has not settled by then counts as outside its cell.
_SETTLED = 1e-9  # Newton's method converges quadratically, so a step this small leaves rounding.


class Locator:
    """A search tree over a geometry's cells, whose coordinates were given in some precision."""

    def __init__(self, geometry: Geometry, precision: np.dtype) -> None:
        self.geometry = geometry
        self._slack = _SLACK[precision]
        self._rounding = _ROUNDINGS * float(np.finfo(precision).eps)
        boxes = np.empty((2, len(geometry.cells), geometry.dim))
        for rows in chunks(len(geometry.cells), 8):
            boxes[:, rows] = self._boxes(geometry.cells[rows])
        self._tree = BoxTree(*boxes)

    @staticmethod
    def of(msh: Mesh) -> "Locator":
        """The locator of the owned cells. The mesh keeps it, until its nodes move. Collective."""
        return kept_until_moved(msh, _locator)

    def _boxes(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest coordinates (cell, axis) of what the cells contain."""
        geometry = self.geometry
        cell = geometry.reference
        nodes = np.ascontiguousarray(geometry.nodes(cells)[..., : cell.dim].swapaxes(0, 1))
        corners = nodes[: len(cell.corners)]
        low = corners.min(axis=0)
        high = corners.max(axis=0)
        # A point may miss each side by the slack. So a cell grows by that for each barycentric
        # coordinate, of which a tetrahedron has four.
        margin = 4 * (self._slack * (high - low) + self._rounding * abs(low))
        if geometry.degree > 1:
            # A cell bulges by at most Lebesgue's constant times its nodes' shifts.
            lattice = create_lattice(cell.kind, 4 * geometry.degree, LatticeType.equispaced, True)
            # The lattice may miss the maximum of Lebesgue's function, hence the safety factor.
            lebesgue = 1.2 * abs(geometry.shape_functions(lattice)).sum(axis=-1).max()
            straight = np.tensordot(cell.hats(geometry.element.points), corners, 1)
            margin += lebesgue * abs(nodes - straight).max(axis=0)
        return low - margin, high + margin

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find all pairs of a point of x[point, axis] and a cell that contains it.

        On a plane mesh, a third coordinate must be zero, to the same tolerance as the others have.

        Returns:
            For each pair, the point's row in x, the cell, and the reference coordinates.
        """
        found = [(np.empty(0, int), np.empty(0, int), np.empty((0, self.geometry.dim)))]
        for chunk in chunks(len(x), 64):
            rows, cells = self._tree.holding(x[chunk, : self.geometry.dim])
            rows += chunk.start
            for pairs in chunks(len(rows), 8):
                at, inside = self._pull_back(x[rows[pairs]], cells[pairs])
                found.append((rows[pairs][inside], cells[pairs][inside], at[inside]))
        rows, cells, at = map(np.concatenate, zip(*found, strict=True))
        return rows, cells, at

    def first(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, one cell and the reference coordinates of each point that lies in any cell."""
        rows, cells, at = self(x)
        rows, first = np.unique(rows, return_index=True)
        return rows, cells[first], at[first]

    def _pull_back(self, x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's reference coordinates in its cell, and whether it lies inside.

        In a thin, bent cell Newton's method must be free to leave the cell on its way. In a very
        distorted one it must not, since the map folds just beyond. So we try both.
        """
        x, beyond = np.hsplit(x, [self.geometry.dim])
        at, inside = self._attempt(x, cells, confined=False)
        if not self.geometry.is_affine:
            left = ~inside
            at[left], inside[left] = self._attempt(x[left], cells[left], confined=True)
        if beyond.any():
            sizes = np.ptp(self.geometry.nodes(cells), axis=1).max(axis=1)
            inside &= abs(beyond[:, 0]) <= self._slack * sizes + self._rounding * abs(x).max(axis=1)
        return at, inside

    def _attempt(
        self, x: np.ndarray, cells: np.ndarray, confined: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run `_newton` once: each point's reference coordinates, and whether it lies inside."""
        cell = self.geometry.reference
        nodes = self.geometry.nodes(cells)
        origins = nodes[:, :1]  # far from 0, Newton's method needs the digits that this saves
        with np.errstate(all="ignore"):  # a failure gives NaN, which lies in no cell
            shifted = self.geometry.with_nodes(nodes - origins)
            at, inverses = _newton(shifted, x - origins[:, 0, : cell.dim], confined)
            roundings = np.einsum("csa,ca->cs", abs(cell.height_gradients @ inverses), abs(x))
            return at, (cell.heights(at) >= -self._slack - self._rounding * roundings).all(axis=1)


def _locator(msh: Mesh) -> Locator:
    return Locator(Geometry(msh), msh.geometry.x.dtype)


def _newton(geometry: Geometry, x: np.ndarray, confined: bool) -> tuple[np.ndarray, np.ndarray]:
    """The reference points that each cell maps to x[cell, axis], and J⁻¹ there.

    Args:
        geometry: The maps, one cell for each point.
        x: (cell, axis) The points.
        confined: Whether each step starts in the cell. For a point outside, the last step leads
            out.

    Returns:
        The reference points, which are NaN without convergence; and J⁻¹.
    """
    cell = geometry.reference
    moving = geometry.cells
    at = np.empty(x.shape)
    inverses = np.empty((*x.shape, cell.dim))
    start = cell.centroid[None]
    for _ in range(_NEWTON_STEPS):
        residuals = x[moving] - geometry.images(moving, start)[:, 0]
        inverses[moving] = tensors.inverse(geometry.jacobians(moving, start))[:, 0]
        at[moving] = start[..., 0, :] + np.einsum("cij,cj->ci", inverses[moving], residuals)
        if geometry.is_affine:
            return at, inverses
        following = (cell.clipped(at[moving]) if confined else at[moving])[:, None]
        has_moved = abs(following - start).max(axis=(1, 2)) > _SETTLED
        moving = moving[has_moved]
        start = following[has_moved]
        if not len(moving):
            break
    at[moving] = np.nan
    return at, inverses


def read_points(comm: MPI.Comm, points: ArrayLike, dim: int) -> np.ndarray:
    """Check a user's point (axis) or points (point, axis), and return doubles. Collective."""
    with together(comm):
        x = as_array(points)
        if x.dtype.kind not in "iuf":
            raise TypeError(
                f"points must be an array of real numbers, not of {x.dtype}. Pass one point, or "
                "rows of equal length."
            )
        if x.shape == (0,):
            x = x.reshape(0, dim)
        if x.ndim not in (1, 2) or x.shape[-1] not in (dim, 3):
            raise ValueError(
                f"points has the shape {x.shape}. Pass one point, or a row for each point, with "
                f"{'2 or 3' if dim == 2 else 3} coordinates."
            )
        if not np.isfinite(x).all():
            raise ValueError("points contains NaN or infinity. Pass finite coordinates.")
    return x.astype(np.float64)


def refuse_outside(x: np.ndarray, is_outside: np.ndarray, other_cure: str = "") -> None:
    """Raise an error that names the first of the points x that lies outside the mesh, if any."""
    if is_outside.any():
        first = is_outside.argmax()
        more = is_outside.sum() - 1
        raise ValueError(
            f"Point {first}, {tuple(x[first].tolist())}, lies outside the mesh"
            f"{f', as do {more} more' if more else ''}. Check its units; on a curved boundary, "
            f"which the mesh only approximates, move it a little inward. {other_cure}".strip()
        )

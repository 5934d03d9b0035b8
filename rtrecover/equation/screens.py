"""Screens: wells in 3D whose rate enters along a round cylinder with flat ends.

A unit rate is the source f = k / ∫ k inside the cylinder, and zero outside. The integral is over
the cylinder's part in the mesh, and k is each cell's mean conductivity across the axis. So a cell's
share is its k times the mean length of the cylinder's fibres in it.

Affine cells are integrated exactly. Any other is cut into tetrahedra, on which its map is taken
as linear. All lengths here are in radii, in a frame whose z runs along the axis from one end.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..algebra import tensors
from ..algebra.batched import chunks
from ..cellwise.fields import Field, Unsolvable
from ..cellwise.geometry import Geometry
from ..cellwise.points import QuadraturePoints
from ..cellwise.quadrature.cylinder import between_caps, distances_from_axis, fibres
from ..cellwise.regions import Region
from ..reference.cell import TETRAHEDRON, monotone_paths
from ..reference.rules import gauss

# How far the linear pieces may stray from a cell's map: in radii, or in cell sizes if that is more.
# The first is the width of a disc's soft rim. The second limits the depth for a very thin screen.
_STRAY = 1 / 256
_STRAY_IN_CELLS = 1e-5
_SLIVER = 1e-12  # A part of the cylinder below this share of a cell and of a cubed radius is none.
_ANGULAR_ERROR = 1e-10  # The rule around the axis errs by a tenth of this share.
_MEAN_DEGREE = 6  # The degree of the rule for a cell's mean conductivity.
_GRAZING = 1e-9  # A facet that enters the cylinder by less, in radii, only touches it.
_ON_SIDE = 1e-12  # A point this near a side of the reference cell lies on it, up to rounding.
# (child, corner, parent's corner) The tetrahedra that halving all edges of one gives.
_CHILDREN = TETRAHEDRON.hats(TETRAHEDRON.subdivision(2))


class Cylinder:
    """The place of a screen, in a mesh whose coordinates are off by some rounding.

    Args:
        ends: (end, axis) The ends of the screen's axis.
        radius: The screen's radius.
        rounding: The length by which the mesh's coordinates may be off.

    Attributes:
        frame: (axis of the frame, axis) Unit vectors, of which the last runs along the screen.
        length: The distance between the ends, in radii.
        rounding: The coordinates' rounding, in radii.
    """

    def __init__(self, ends: np.ndarray, radius: float, rounding: float) -> None:
        self._start = ends[0]
        self._radius = radius
        self.rounding = rounding / radius
        self.length = float(np.linalg.norm(ends[1] - ends[0])) / radius
        along = (ends[1] - ends[0]) / (self.length * radius)
        across = np.cross(along, np.eye(3)[abs(along).argmin()])
        across /= np.linalg.norm(across)
        self.frame = np.array([across, np.cross(along, across), along])

    def local(self, x: np.ndarray) -> np.ndarray:
        """The points x[..., axis] in the cylinder's frame, in radii from its first end."""
        return (x - self._start) @ self.frame.T / self._radius

    def may_meet(self, middles: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        """(ball) Whether the cylinder may meet each ball with these middles and radii."""
        offsets = self.local(middles)
        offsets[:, 2] -= offsets[:, 2].clip(0, self.length)
        return np.linalg.norm(offsets, axis=1) < 1 + reaches / self._radius

    def crosses(self, facets: np.ndarray) -> bool:
        """Whether one of facets[facet, corner, axis] cuts through the cylinder."""
        corners = self.local(facets)[:, np.arange(4) % facets.shape[1]]
        parts, _ = between_caps(corners, self.length, self.rounding)
        return bool((distances_from_axis(parts) < 1 - _GRAZING - self.rounding).any())


class ScreenSource(NamedTuple):
    """A source f that is constant on each owned cell's part of a cylinder.

    Attributes:
        cells: (cell) The owned cells that the cylinder reaches.
        moments: (cell, function) The integrals of f times the orthonormal polynomials.
        sizes: (cell) The root mean square of f times the volume's density.
        peaks: (cell) The largest value of that product.
        line_rates: (cell) A copy of the reference cell that is scaled by ±τ holds at most τ times
            this much of the integral of f, wherever it lies.
        inertias: (cell, axis, axis) The second moments of f about the reference cell's centroid,
            over its integral.
        across: (2, axis) Unit vectors across the cylinder.
        doubts: (cell, function, function) If asked for, a matrix D such that the integral of f
            times the polynomial with the coefficients v is off by at most about (v·D v)^½.
    """

    cells: np.ndarray
    moments: np.ndarray
    sizes: np.ndarray
    peaks: np.ndarray
    line_rates: np.ndarray
    inertias: np.ndarray
    across: np.ndarray
    doubts: np.ndarray | None = None

    def shared_by(self, diffusion: Field, region: Region) -> "ScreenSource":
        """The source of a unit rate, for the diffusion's present values. Collective."""

        def mean_across(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
            if values.ndim == 4:  # A flow that is the same all along the axis meets only this part.
                plane = self.across @ (values + values.swapaxes(2, 3)) @ self.across.T / 2
                values = np.sqrt(abs(tensors.determinant(plane)))
            return qp.integral(abs(values)) / qp.mean(qp.volume)

        rule = diffusion.own_rule or gauss(region.reference, _MEAN_DEGREE)
        k = region[self.cells].map(rule, mean_across, diffusion)
        total = region.mesh.comm.allreduce(k @ self.moments[:, 0])
        if not total > 0:
            raise Unsolvable(
                "The diffusion is zero all along a screen, so that no cell can take its rate. "
                "Give a positive diffusion."
            )
        k = k / total
        return self._replace(
            moments=k[:, None] * self.moments,
            sizes=k * self.sizes,
            peaks=k * self.peaks,
            line_rates=k * self.line_rates,
            doubts=None if self.doubts is None else k[:, None, None] ** 2 * self.doubts,
        )


def doubts_of(changes: np.ndarray) -> np.ndarray:
    """(cell, function, function) The matrices D that estimate the quadrature error of moments.

    The error of the integral against a polynomial with the coefficients v is taken as (v·D v)^½,
    which is twice its change under a finer rule.

    Args:
        changes: (cell, function) By how much the finer rule changes the moments.
    """
    return 4 * changes[:, :, None] * changes[:, None]


def screen_source(
    geometry: Geometry, cells: np.ndarray, cylinder: Cylinder, degree: int, top: int | None
) -> ScreenSource:
    """The source that is 1 in a cylinder and 0 outside, with its moments on some cells.

    Args:
        geometry: The maps of the mesh's cells.
        cells: The cells that the cylinder may reach, in rising order.
        cylinder: The screen's place.
        degree: The highest degree of the moments.
        top: If given, the moments go up to this higher degree, and come with their doubts.
    """
    source = _by_pieces(geometry, cells, cylinder, degree if top is None else top, finer=False)
    if top is None:
        return source
    doubts = (_ANGULAR_ERROR * source.moments[:, :1, None]) ** 2 * np.eye(source.moments.shape[1])
    if not geometry.is_affine:
        finer = _by_pieces(geometry, source.cells, cylinder, top, finer=True)
        changes = -source.moments
        changes[source.cells.searchsorted(finer.cells)] += finer.moments
        doubts += doubts_of(changes)
    return source._replace(doubts=doubts)


def _by_pieces(
    geometry: Geometry, cells: np.ndarray, cylinder: Cylinder, degree: int, finer: bool
) -> ScreenSource:
    """A cylinder's source without doubts. If ``finer``, bent cells are cut once more."""
    geometry = geometry.with_nodes(cylinder.local(geometry.nodes(cells)))
    cell = geometry.reference
    count = len(cells)
    moments = np.zeros((count, cell.polynomial_count(degree)))
    inertias = np.zeros((count, 3, 3))
    squares, peaks, shadows = np.zeros((3, count))
    for owners, points, weights, densities, areas in _quadrature_batches(
        geometry, cylinder, degree, finer
    ):
        tests = cell.orthonormal(degree, points.reshape(-1, 3)).reshape(-1, *weights.shape)
        offsets = points - cell.centroid
        np.add.at(moments, owners, np.einsum("cq,mcq->cm", weights, tests))
        np.add.at(inertias, owners, np.einsum("cq,cqa,cqb->cab", weights, offsets, offsets))
        np.add.at(squares, owners, (weights * densities).sum(axis=1))
        np.maximum.at(peaks, owners, densities.max(axis=1))
        np.add.at(shadows, owners, areas)

    is_reached = moments[:, 0] > _SLIVER * np.minimum(peaks, min(cylinder.length, 1))
    line_rates = shadows[is_reached].clip(max=np.pi) * _longest_chords(
        geometry, geometry.cells[is_reached]
    )
    return ScreenSource(
        cells[is_reached],
        moments[is_reached],
        np.sqrt(squares[is_reached]),
        peaks[is_reached],
        line_rates,
        inertias[is_reached] / moments[is_reached, :1, None],
        cylinder.frame[:2],
    )


class _Batch(NamedTuple):
    """Quadrature points in the cylinder, in rows that each lie in one cell.

    Attributes:
        owners: (row) That cell.
        points: (row, point, axis) In the reference cell.
        weights: (row, point) For the volume.
        densities: (row, point) The volume's density, with one point if it is constant.
        areas: (row) Their sum over a cell is at least the area of its part's shadow along z.
    """

    owners: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    densities: np.ndarray
    areas: np.ndarray


def _quadrature_batches(
    geometry: Geometry, cylinder: Cylinder, degree: int, finer: bool
) -> Iterator[_Batch]:
    """Quadrature points in a cylinder, for polynomials up to a degree and for second moments."""
    cell = geometry.reference
    length = cylinder.length
    rounding = cylinder.rounding
    tests = cell.polynomial_count(degree)
    total_degree = degree * len(cell.factors)
    for owners, pieces, depth in _pieces(geometry, cylinder, finer):
        # On a piece that spans a share s of its cell, a polynomial has √s of its oscillations.
        exactness = max(2, int(np.ceil(total_degree * min(1, 2 ** (1 - depth / 2)))))
        densities = cell.volume * _volumes(pieces[..., :3]) / _volumes(pieces[..., 3:])
        pieces, rows = between_caps(pieces, length, rounding)
        owners = owners[rows]
        densities = densities[rows]
        is_inside = (np.linalg.norm(pieces[..., :2], axis=2) <= 1).all(axis=1)

        rule = gauss(TETRAHEDRON, exactness + (0 if geometry.is_affine else 4 * geometry.degree))
        for rows in _in_chunks(is_inside, len(rule.weights) * tests):
            corners = pieces[rows, :, 3:]
            points = TETRAHEDRON.hats(rule.points) @ corners
            scales = abs(tensors.determinant(geometry.jacobians(owners[rows], points)))
            weights = np.outer(_volumes(corners), rule.weights) * scales
            yield _Batch(
                owners[rows], points, weights, cell.volume * scales, np.full(len(rows), np.pi)
            )

        for rows in _in_chunks(~is_inside, 20 * exactness**2 * tests):
            found = fibres(pieces[rows], exactness)
            if len(rows := rows[found.rows]):
                points, weights = found.rule(exactness)
                # Each line through the cell's part of the cylinder leaves it at a side or the cap.
                tops = found.ends[:, 1]
                leaves = cell.heights(tops[:, 3:]).min(axis=1) < _ON_SIDE
                leaves |= tops[:, 2] > length - 2 * rounding
                areas = found.areas * leaves
                yield _Batch(owners[rows], points[..., 3:], weights, densities[rows, None], areas)


def _in_chunks(chosen: np.ndarray, floats: int) -> Iterator[np.ndarray]:
    """The numbers of the rows in a mask, in chunks for work on so many floats a row."""
    rows = np.flatnonzero(chosen)
    return (rows[chunk] for chunk in chunks(len(rows), floats))


def _volumes(tetrahedra: np.ndarray) -> np.ndarray:
    """(tetrahedron) The volumes of tetrahedra[tetrahedron, corner, axis]."""
    return abs(np.linalg.det(tetrahedra[:, 1:] - tetrahedra[:, :1])) / 6


def _pieces(
    geometry: Geometry, cylinder: Cylinder, finer: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """The tetrahedra that may meet the cylinder: their cells, their corners, and their depth.

    A corner has its place and then its reference coordinates. All pieces of one cell are halved
    equally often, so that they leave no gap for a thin cylinder to pass through.
    """
    cell = geometry.reference
    first = cell.corners[None] if cell.is_simplex else monotone_paths(3)
    for rows in chunks(len(geometry.cells), 2000):
        cells = geometry.cells[rows]
        strays, depths = _strays_and_depths(geometry, cells, first, cylinder.rounding, finer)
        members = np.arange(len(cells)).repeat(len(first))
        corners = np.tile(first, (len(cells), 1, 1))
        for depth in range(depths.max() + 1):
            x = geometry.images(cells[members], corners)
            is_done = depths[members] == depth
            # Each halving quarters the stray. It was only sampled, so it counts four times.
            margins = np.where(is_done, 0, 4 * strays[members] / 4**depth)
            near = distances_from_axis(x) < 1 + margins
            near &= x[..., 2].max(axis=1) > -margins
            near &= x[..., 2].min(axis=1) < cylinder.length + margins
            if (done := near & is_done).any():
                yield cells[members[done]], np.concatenate([x[done], corners[done]], axis=2), depth
            members = members[near & ~is_done].repeat(len(_CHILDREN))
            corners = (_CHILDREN @ corners[near & ~is_done, None]).reshape(-1, 4, 3)
            if not len(members):
                break


def _strays_and_depths(
    geometry: Geometry, cells: np.ndarray, first: np.ndarray, rounding: float, finer: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(cell) How far the map is from linear on the first pieces, and how often to halve those.

    Args:
        geometry: The cells' maps, in the cylinder's frame.
        cells: The cells to measure.
        first: (piece, corner, axis) The tetrahedra that fill the reference cell.
        rounding: The coordinates' rounding, in radii.
        finer: Whether to halve once more where the stray exceeds the rounding.
    """
    if geometry.is_affine:
        return np.zeros(len(cells)), np.zeros(len(cells), int)
    hats = TETRAHEDRON.hats(TETRAHEDRON.lagrange(geometry.degree + 3).points)
    x = geometry.images(cells, (hats @ first).reshape(-1, 3))
    corners = geometry.images(cells, first.reshape(-1, 3)).reshape(len(cells), -1, 4, 3)
    strays = np.linalg.norm(x - (hats @ corners).reshape(x.shape), axis=2).max(axis=1)
    allowed = np.maximum(_STRAY, _STRAY_IN_CELLS * np.linalg.norm(np.ptp(x, axis=1), axis=1))
    # The error of linear interpolation falls by 4 with each halving.
    depths = np.ceil(np.log2(np.maximum(strays / allowed, 1)) / 2).astype(int)
    return strays, depths + (finer & (strays > 4 * rounding))


def _longest_chords(geometry: Geometry, cells: np.ndarray) -> np.ndarray:
    """(cell) A length ℓ such that a copy scaled by ±τ holds at most τ ℓ of any line along z.

    Between two points of such a line, z changes as c · x / c_z does, for any vector c. That is at
    most its steepest slope in the reference cell times the copy's width. On an affine cell, one of
    the c below gives the longest chord exactly.
    """
    cell = geometry.reference
    jacobians = geometry.jacobians(cells, cell.lagrange(2 * geometry.degree - 1).points)
    inverses = tensors.inverse(geometry.jacobians(cells, cell.centroid[None]))[:, 0]
    sums = np.array(list(itertools.product([0, 1], repeat=3)))
    vectors = sums @ inverses
    vectors[:, 0, 2] = 1  # in place of the empty sum
    widths = np.ptp(vectors[:, None] @ jacobians @ cell.corners.T, axis=3).max(axis=1)
    with np.errstate(divide="ignore"):
        return (widths / abs(vectors[..., 2])).min(axis=1)

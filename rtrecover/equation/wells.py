"""Wells: rates that are spread evenly over the part of a disc or ball that lies in the mesh.

The cells that the rim cuts are bisected until the pieces are small against the radius. So the work
grows only with the logarithm of a cell's size over the well's.
"""

import itertools
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..algebra import tensors
from ..algebra.batched import chunks
from ..bridge.seams import seam_facets
from ..cellwise.fields import Uniform
from ..cellwise.geometry import Geometry
from ..cellwise.regions import Region
from ..parallel.errors import refuse_if_any, refuse_if_unlike, together
from ..reference.cell import ReferenceCell, barycentric
from ..reference.rules import Rule, gauss
from .data import Reader

_PIECE = {2: 1 / 64, 3: 1 / 5}  # the diameter of a piece on the rim, in radii
_RAMP = 1 / 4  # of that diameter: the width over which the density falls to zero
_SMALLEST = 1e-12  # the radius, relative to the coordinates


class Well(NamedTuple):
    """A well as the user gave it."""

    centre: np.ndarray
    rate: Uniform
    radius: float
    name: str


class WellSource(NamedTuple):
    """The source f of a unit rate, on the owned cells that it reaches.

    Attributes:
        cells: (cell)
        moments: (cell, function) The integrals of f times the orthonormal polynomials.
        sizes: (cell) The root mean square of f times the volume's density.
        spans: (cell) The factor by which the cell can shrink, and still hold all of its part of f.
        centres: (cell, axis) The reference point towards which it shrinks.
    """

    cells: np.ndarray
    moments: np.ndarray
    sizes: np.ndarray
    spans: np.ndarray
    centres: np.ndarray


def read_wells(wells: Iterable | None, dim: int, read: Reader) -> list[Well]:
    """Check the triples (centre, rate, radius). Collective."""
    wells = [] if wells is None else list(wells)
    refuse_if_unlike(read.comm, len(wells), "the number of wells")
    result = []
    for index, well in enumerate(wells):
        name = f"wells[{index}]"
        if not (isinstance(well, list | tuple) and len(well) == 3 and np.ndim(well[0]) == 1):
            raise TypeError(f"{name} is {well!r}. Pass a list of triples (centre, rate, radius).")
        rate = read.number(well[1], f"{name}'s rate")
        result.append(checked_well(name, well[0], rate, well[2], read.comm, dim))
    return result


def checked_well(
    name: str, given: Any, rate: Uniform, radius: Any, comm: MPI.Comm, dim: int
) -> Well:
    """A well with the given centre, if that and the radius are sound. Collective."""
    centre = np.array(given, float, ndmin=1)
    if centre.shape not in ((dim,), (3,)) or centre[dim:].any() or not np.isfinite(centre).all():
        raise ValueError(f"{name} has the centre {given!r}. Give {dim} finite coordinates.")
    if not (isinstance(radius, Real) and 0 < float(radius) < np.inf):
        raise ValueError(f"{name} has the radius {radius!r}. Give a positive number.")
    refuse_if_unlike(comm, (tuple(centre), radius), name)
    return Well(centre[:dim], rate, float(radius), name)


def well_sources(
    region: Region, wells: list[Well], degree: int, finer: int = 0
) -> list[WellSource]:
    """Each well's source for a unit rate, with its moments up to this degree. Collective.

    The rules on the pieces are ``finer`` degrees higher than a solve needs.
    """
    if not wells:
        return []
    msh, geometry, cells = region.mesh, region.geometry, region.cells
    nodes = geometry.nodes(cells)[..., : geometry.dim]
    middles, reaches = _bounding_balls(nodes, geometry)
    extent = msh.comm.allreduce(abs(nodes).max(initial=0), op=MPI.MAX)
    sources, seam = [], seam_facets(msh)
    for centre, _, radius, name in wells:
        place = f"{name} at ({', '.join(f'{x:g}' for x in centre)})"
        if radius < _SMALLEST * extent:
            raise ValueError(f"The radius of {place} is lost in rounding. Give a larger one.")
        refuse_if_any(
            msh.comm,
            _distance(centre, seam) < (1 - 1e-9) * radius,
            f"{place} reaches across the seam of the periodic mesh, which would cut it off. Shift "
            "the seam or the well, or give its rate as a source on both sides.",
        )
        with together(msh.comm):
            near = cells[np.linalg.norm(middles - centre, axis=1) < reaches + 1.1 * radius]
            scaled = (geometry.nodes(near) - np.pad(centre, (0, 3 - len(centre)))) / radius
            moments, squares, margins = _integrals(geometry.with_nodes(scaled), degree, finer)
        total, wet = msh.comm.allreduce(moments[:, 0].sum()), moments[:, 0] > 0
        if not total > 0:
            raise ValueError(f"{place} lies outside the mesh. Check its centre and the units.")
        sizes = np.sqrt(squares[wet]) / total
        shrunken = _shrunken_cells(geometry.reference, margins[wet])
        sources.append(WellSource(near[wet], moments[wet] / total, sizes, *shrunken))
    return sources


def _shrunken_cells(cell: ReferenceCell, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spans and centres of the least copies of a cell that keep at most margins[cell, side].

    A copy that is shrunk by s towards c keeps (1 − s) times the height of c above each side. The
    heights above the sides of one factor add up to one.
    """
    in_factor = cell.height_gradients[:, cell.factors].any(axis=2)
    sums = margins @ in_factor
    # A coordinate is the height above the side on which it vanishes.
    lower_margins = margins @ (cell.height_gradients > 0.5)
    centres = lower_margins / np.maximum(sums, 1e-300).repeat(cell.factors.shape[1], axis=1)
    return 1 - sums.min(axis=1), centres


def _distance(point: np.ndarray, simplices: np.ndarray) -> float:
    """From a point to the nearest of simplices[simplex, corner, axis], which may be flat."""
    count = simplices.shape[1]
    if count == 1 or not len(simplices):
        return np.linalg.norm(simplices - point, axis=2).min(initial=np.inf)
    # The nearest point is the projection onto a simplex's line or plane, or else lies on its rim.
    edges, offsets = simplices[:, 1:] - simplices[:, :1], point - simplices[:, :1]
    shares = offsets @ np.linalg.pinv(edges)
    inside = (barycentric(shares[:, 0]) >= 0).all(axis=1)
    heights = np.linalg.norm(offsets - shares @ edges, axis=2)[inside]
    rim = simplices[:, list(itertools.combinations(range(count), count - 1))]
    return min(heights.min(initial=np.inf), _distance(point, np.concatenate(rim.swapaxes(0, 1))))


def _bounding_balls(points: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The middles and radii of balls that hold the cells, or pieces, with points[cell, i, axis].

    Under a map of degree 1 a piece lies in the hull of its corners. A curved one may bulge.
    """
    middles = points.mean(axis=1)
    reaches = np.linalg.norm(points - middles[:, None], axis=2).max(axis=1)
    return middles, reaches * (1.0 if geometry.degree == 1 else 1.2)


def _integrals(geometry: Geometry, degree: int, finer: int) -> tuple[np.ndarray, ...]:
    """The unit ball's moments, squared sizes and margins, on all of the geometry's cells."""
    cell, dim, count = geometry.reference, geometry.dim, len(geometry.cells)
    exactness, size = 2 * degree + (0 if geometry.is_affine else 2), cell.polynomial_count(degree)
    moments, squares = np.zeros((count, size)), np.zeros(count)
    margins = np.ones((count, len(cell.sides)))  # the least heights above the sides
    for owners, corners, share in _pieces(geometry):
        np.minimum.at(margins, owners, cell.heights(corners).min(axis=1))
        for rule, rows in _rules(cell, corners, exactness, finer, size):
            cells, points = owners[rows], cell.hats(rule.points) @ corners[rows]
            x = geometry.images(cells, points)
            inside = np.clip(0.5 + (1 - np.linalg.norm(x, axis=2)) / (_RAMP * _PIECE[dim]), 0, 1)
            volume = abs(tensors.determinant(geometry.jacobians(cells, points)))
            weights = share * rule.weights * inside * volume
            tests = cell.orthonormal(degree, points.reshape(-1, dim)).reshape(size, *weights.shape)
            np.add.at(moments, cells, np.einsum("cq,mcq->cm", weights, tests))
            np.add.at(squares, cells, (weights * volume).sum(axis=1))
    return moments, squares, margins


def _rules(
    cell: ReferenceCell, corners: np.ndarray, exactness: int, finer: int, tests: int
) -> Iterable[tuple[Rule, np.ndarray]]:
    """Batches of the pieces with corners[piece, corner, axis], and the rule for each batch.

    On a piece that spans a share s of its cell, a polynomial has at most √s of its oscillations.
    """
    spans = np.ptp(corners, axis=1).max(axis=1)
    degrees = np.ceil(exactness * np.minimum(2 * np.sqrt(spans), 1)).clip(min=4).astype(int)
    for degree in np.unique(degrees).tolist():
        rule, rows = gauss(cell, degree + finer), np.flatnonzero(degrees == degree)
        for chunk in chunks(len(rows), len(rule.weights) * tests):
            yield rule, rows[chunk]


def _pieces(geometry: Geometry) -> Iterable[tuple[np.ndarray, np.ndarray, float]]:
    """Pieces inside the unit ball, or small and on its rim: their cells, corners and volume."""
    cell, cells, share = geometry.reference, geometry.cells, 1.0
    corners = np.tile(cell.corners, (len(cells), 1, 1))
    pairs = np.array(list(itertools.combinations(range(len(cell.corners)), 2)))
    is_edge = [pair in cell.edges.tolist() for pair in pairs.tolist()]
    halvings, ramp = _halvings(cell, pairs[is_edge]), _RAMP * _PIECE[cell.dim]
    while len(cells):
        x = geometry.images(cells, corners)
        middles, reaches = _bounding_balls(x, geometry)
        lengths = np.linalg.norm(x[:, pairs[:, 0]] - x[:, pairs[:, 1]], axis=2)
        distances = np.linalg.norm(middles, axis=1)
        touching = distances - reaches < 1 + ramp / 2
        done = (distances + reaches < 1 - ramp / 2) | (lengths.max(axis=1) < _PIECE[cell.dim])
        if (touching & done).any():
            yield cells[touching & done], corners[touching & done], share
        cut = touching & ~done
        # The factors break ties between edges, whatever the rounding.
        longest = (lengths[cut][:, is_edge] * (1 + 1e-6 * np.arange(len(halvings)))).argmax(axis=1)
        corners = (halvings[longest] @ corners[cut, None]).reshape(-1, *cell.corners.shape)
        cells, share = cells[cut].repeat(2), share / 2


def _halvings(cell: ReferenceCell, edges: np.ndarray) -> np.ndarray:
    """(edge, half, corner, corner) The halves' corners, if an edge and its parallels are halved."""
    directions, units = np.diff(cell.corners[edges], axis=1)[:, 0], np.eye(len(cell.corners))
    matrices = np.tile(units, (len(edges), 2, 1, 1))
    for halves, direction in zip(matrices, directions, strict=True):
        parallel = edges[(directions == direction).all(axis=1)]
        halves[0, parallel[:, 0]] = halves[1, parallel[:, 1]] = units[parallel].mean(axis=1)
    return matrices

"""Wells: rates that are spread evenly over the part of a disc or ball that lies in the mesh.

The cells that the rim cuts are bisected until the pieces are small against the radius. So the work
grows only with the logarithm of a cell's size over the well's. In 3D a well may also be a
screen, which has a module of its own.
"""

import itertools
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array

from ..algebra import tensors
from ..algebra.batched import chunks
from ..bridge.seams import seam_facets
from ..cellwise.fields import Field, Uniform
from ..cellwise.geometry import Geometry
from ..cellwise.regions import Region
from ..parallel.errors import refuse_if_any, refuse_if_unlike, together
from ..reference.cell import ReferenceCell, barycentric
from ..reference.polynomials import Polynomials, legendre
from ..reference.rules import Rule, gauss
from .data import Reader
from .screens import Cylinder, ScreenSource, doubts_of, screen_source

# The diameter of a piece on the rim, in radii, by dimension. The number of such pieces grows with
# its inverse in 2D, but with the square of that in 3D.
_PIECE = {2: 1 / 64, 3: 1 / 5}
# The pieces of a flat, sheared brick stay slivers. So many in one brick sample the rim well, and
# they may then keep the larger diameter, in radii.
_MOST_PIECES = 8000
_SLIVER_DIAMETER = 32
# The density falls to zero over this share of _PIECE, so that the rules meet a kink and no jump.
_RAMP = 1 / 4
# The rim's kinks give each piece an error of either sign, and these may cancel by chance in the
# difference of two rules. Their sum stays below this multiple of the root of their squares' sum.
_DEVIATIONS = 6
_LEAST_RADIUS = 1e-12  # Relative to the coordinates. Their rounding leaves it under four digits.
_ROUNDINGS = 8  # By so many of the coordinates, a vertex may miss a screen's end that it meets.
_GRAZING = 1e-9  # A seam that enters a well by less, in radii, only touches it.
_OUTER_RADIUS = 1.1  # In radii. It holds the soft rim, which ends at 1 + _RAMP * _PIECE / 2.
_BULGE = 1.2  # A curved cell may leave the ball that holds its nodes, so that is widened.


class Well(NamedTuple):
    """A well as the user gave it. A screen has ends[end, axis], and its centre between them."""

    centre: np.ndarray
    rate: Uniform
    radius: float
    name: str
    ends: np.ndarray | None = None

    @property
    def reach(self) -> float:
        """The radius of the least ball about the centre that holds the well."""
        half = 0 if self.ends is None else np.linalg.norm(self.ends[0] - self.centre)
        return float(np.hypot(self.radius, half))

    @property
    def place(self) -> str:
        """The well's name and where it lies, for a message."""
        points = [self.centre] if self.ends is None else self.ends
        places = " to ".join(f"({', '.join(f'{x:g}' for x in each)})" for each in points)
        return f"{self.name} {'at' if self.ends is None else 'from'} {places}"


class BallSource(NamedTuple):
    """A disc's or ball's source f of a unit rate, on the owned cells that it reaches.

    Attributes:
        cells: (cell) The owned cells that the well reaches.
        moments: (cell, function) The integrals of f times the orthonormal polynomials.
        sizes: (cell) The root mean square of f times the volume's density.
        spans: (cell) The factor by which the cell can shrink, and still hold all of its part of f.
        centres: (cell, axis) The reference point towards which it shrinks.
        doubts: (cell, function, function) If asked for, a matrix D such that the integral of f
            times the polynomial with the coefficients v is off by at most about (v·D v)^½.
    """

    cells: np.ndarray
    moments: np.ndarray
    sizes: np.ndarray
    spans: np.ndarray
    centres: np.ndarray
    doubts: np.ndarray | None = None


type WellSource = BallSource | ScreenSource


def read_wells(wells: Iterable | None, dim: int, read: Reader) -> list[Well]:
    """Check the triples (centre, rate, radius), or ((top, bottom), rate, radius). Collective."""
    wells = [] if wells is None else list(wells)
    refuse_if_unlike(read.comm, wells, "wells")  # An iterator shows its items only now.
    result = []
    for index, well in enumerate(wells):
        name = f"wells[{index}]"
        is_screen = _is_screen(well, name)
        rate = read.number(well[1], f"{name}'s rate")
        checked = _checked_screen if is_screen else checked_well
        result.append(checked(name, well[0], rate, well[2], dim))
    return result


def _is_screen(well: Any, name: str) -> bool:
    """Whether an entry of ``wells`` has two ends. One that is no triple is refused."""
    is_triple = isinstance(well, list | tuple) and len(well) == 3
    if not (is_triple and np.array(well[0], object).ndim):
        raise TypeError(
            f"{name} is {well!r}. Pass a list of triples (centre, rate, radius), or for a screen "
            "((top, bottom), rate, radius)."
        )
    return any(np.ndim(each) for each in well[0])


def _checked_screen(name: str, given: Any, rate: Uniform, radius: Any, dim: int) -> Well:
    """A screen with the given ends, if those and the radius are sound."""
    if dim != 3:
        raise ValueError(
            f"{name} has two ends, but screens are for 3D meshes. In 2D, give a well its centre."
        )
    if [np.shape(each) for each in given] != [(3,), (3,)] or not np.isfinite(given).all():
        raise ValueError(f"{name} has the ends {given!r}. Give two points of 3 finite coordinates.")
    ends = np.array(given, float)
    return checked_well(name, ends.mean(axis=0), rate, radius, dim)._replace(ends=ends)


def checked_well(name: str, given: Any, rate: Uniform, radius: Any, dim: int) -> Well:
    """A disc or ball, after a check of its centre and radius.

    Args:
        name: What errors call it.
        given: The centre, as the user gave it.
        rate: The well's rate.
        radius: The radius, as the user gave it.
        dim: The mesh's dimension.
    """
    centre = checked_centre(name, given, dim)
    if not (isinstance(radius, Real) and 0 < float(radius) < np.inf):
        raise ValueError(f"{name} has the radius {radius!r}. Give a positive number.")
    return Well(centre, rate, float(radius), name)


def checked_centre(name: str, given: Any, dim: int) -> np.ndarray:
    """(axis) The centre that the user has given to something of this name, if it is sound."""
    centre = np.array(given, float, ndmin=1)
    if centre.shape not in ((dim,), (3,)) or centre[dim:].any() or not np.isfinite(centre).all():
        raise ValueError(f"{name} has the centre {given!r}. Give {dim} finite coordinates.")
    return centre[:dim]


def well_sources(
    region: Region, wells: list[Well], degree: int, top: int | None = None
) -> list[WellSource]:
    """Each well's source on the owned cells, with its moments. Collective.

    The sources depend on the mesh alone. `for_unit_rates` completes those of screens.

    Args:
        region: All cells that this rank owns.
        wells: The checked wells.
        degree: The highest degree of the moments.
        top: If given, the same sources get moments up to this higher degree, and their ``doubts``.

    Raises:
        ValueError: If a well misses the mesh, crosses a periodic seam, or is lost in rounding.
    """
    if not wells:
        return []
    msh = region.mesh
    geometry = region.geometry
    cells = region.cells
    nodes = geometry.nodes(cells)[..., : geometry.dim]
    middles, reaches = _bounding_balls(nodes, geometry)
    extent = msh.comm.allreduce(abs(nodes).max(initial=0), op=MPI.MAX)
    sources: list[WellSource] = []
    seam = seam_facets(msh)
    for well in wells:
        if well.radius < _LEAST_RADIUS * extent:
            raise ValueError(f"The radius of {well.place} is lost in rounding. Give a larger one.")
        if well.ends is None:
            _refuse_seam(
                msh.comm, well, _distance(well.centre, seam) < (1 - _GRAZING) * well.radius
            )
            near = (
                np.linalg.norm(middles - well.centre, axis=1)
                < reaches + _OUTER_RADIUS * well.radius
            )
            sources.append(_ball_source(region[near], well, degree, top))
        else:
            cylinder = _cylinder(well, extent, msh.geometry.x.dtype)
            _refuse_seam(msh.comm, well, cylinder.crosses(seam))
            with together(msh.comm):
                near = cylinder.may_meet(middles, reaches)
                sources.append(screen_source(geometry, cells[near], cylinder, degree, top))
        if not msh.comm.allreduce(len(sources[-1].cells)):
            what = "centre" if well.ends is None else "ends"
            raise ValueError(f"{well.place} lies outside the mesh. Check its {what} and the units.")
    return sources


def for_unit_rates(sources: list[WellSource], region: Region, diffusion: Field) -> list[WellSource]:
    """The wells' sources, with each screen's rate shared out by the diffusion. Collective."""
    return [
        each.shared_by(diffusion, region) if isinstance(each, ScreenSource) else each
        for each in sources
    ]


def _refuse_seam(comm: MPI.Comm, well: Well, crosses: bool) -> None:
    refuse_if_any(
        comm,
        crosses,
        f"{well.place} reaches across the seam of the periodic mesh, which would cut it off. Shift "
        "the seam or the well, or give its rate as a source on both sides.",
    )


def _cylinder(screen: Well, extent: float, precision: np.dtype) -> Cylinder:
    """A screen's place in a mesh whose coordinates go up to ``extent``."""
    assert screen.ends is not None
    largest = float(abs(screen.ends).max(initial=extent))
    rounding = _ROUNDINGS * float(np.finfo(precision).eps) * largest
    if np.linalg.norm(screen.ends[1] - screen.ends[0]) <= 4 * rounding:
        raise ValueError(
            f"{screen.place} has no length, to the precision of the coordinates. Move its ends "
            "apart, or give one point for a ball."
        )
    return Cylinder(screen.ends, screen.radius, rounding)


def _ball_source(near: Region, well: Well, degree: int, top: int | None) -> BallSource:
    """A disc's or ball's source, on the cells that it may reach. Collective."""
    geometry = near.geometry
    comm = near.mesh.comm
    with together(comm):
        offsets = geometry.nodes(near.cells) - np.pad(well.centre, (0, 3 - geometry.dim))
        scaled = geometry.with_nodes(offsets / well.radius)
        moments, squares, margins, doubts = _ball_integrals(scaled, degree, top)
    total = comm.allreduce(moments[:, 0].sum())
    is_reached = moments[:, 0] > 0
    return BallSource(
        near.cells[is_reached],
        moments[is_reached] / total,
        np.sqrt(squares[is_reached]) / total,
        *_shrunken_cells(geometry.reference, margins[is_reached]),
        None if top is None else doubts[is_reached] / total**2,
    )


def _shrunken_cells(cell: ReferenceCell, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spans and centres of the least copies of a cell that keep at most margins[cell, side].

    A copy that is shrunk by s towards c keeps (1 − s) times the height of c above each side. The
    heights above the sides of one factor add up to one.
    """
    in_factor = cell.height_gradients[:, cell.factors].any(axis=2)
    sums = margins @ in_factor
    # A coordinate is the height above the side on which it vanishes.
    lower_margins = margins @ (cell.height_gradients > 0.5)
    # A cell that cannot shrink has no margins, and the floor makes its 0 / 0 a 0.
    centres = lower_margins / np.maximum(sums, 1e-300).repeat(cell.factors.shape[1], axis=1)
    return 1 - sums.min(axis=1), centres


def _distance(point: np.ndarray, simplices: np.ndarray) -> float:
    """The distance of a point from simplices[simplex, corner, axis], which may be flat."""
    count = simplices.shape[1]
    if count == 1 or not len(simplices):
        return np.linalg.norm(simplices - point, axis=2).min(initial=np.inf)
    # The nearest point is the projection onto a simplex's line or plane, or else lies on its rim.
    edges = simplices[:, 1:] - simplices[:, :1]
    offsets = point - simplices[:, :1]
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
    return middles, reaches * (1.0 if geometry.degree == 1 else _BULGE)


def _ball_integrals(geometry: Geometry, degree: int, top: int | None) -> tuple[np.ndarray, ...]:
    """Integrate the unit ball's source on all cells of a geometry.

    Args:
        geometry: The cells' maps, in radii from the ball's centre.
        degree: The rules are those for moments of this degree.
        top: If given, the moments go up to this higher degree, and their doubts are estimated.

    Returns:
        The moments, squared sizes, margins[cell, side] and doubts; see `BallSource`. A margin is
            the least height of the source above a side.
    """
    cell = geometry.reference
    count = len(geometry.cells)
    tests = legendre(cell, degree if top is None else top)
    exactness = 2 * degree + (0 if geometry.is_affine else 2)
    moments, changes = np.zeros((2, count, len(tests)))
    scatter = np.zeros((count, len(tests), len(tests) * (top is not None)))
    squares = np.zeros(count)
    margins = np.ones((count, len(cell.sides)))
    for owners, corners, share in _pieces(geometry):
        np.minimum.at(margins, owners, cell.heights(corners).min(axis=1))
        for order, rows in _batches(cell, corners, exactness, len(tests)):
            cells = owners[rows]
            on_cells = coo_array(
                (np.full(len(rows), share), (cells, range(len(rows)))), (count, len(rows))
            )
            found, square = _on_pieces(geometry, cells, corners[rows], gauss(cell, order), tests)
            moments += on_cells @ found
            squares += on_cells @ square
            if top is not None:
                finer = gauss(cell, max(order, top) + 2)
                change = _on_pieces(geometry, cells, corners[rows], finer, tests)[0] - found
                changes += on_cells @ change
                products = (share * change[:, :, None] * change[:, None]).reshape(len(rows), -1)
                scatter += (on_cells @ products).reshape(scatter.shape)
    if top is not None:
        scatter = _DEVIATIONS**2 * scatter + doubts_of(changes)
    return moments, squares, margins, scatter


def _on_pieces(
    geometry: Geometry, cells: np.ndarray, corners: np.ndarray, rule: Rule, tests: Polynomials
) -> tuple[np.ndarray, np.ndarray]:
    """(piece) The means of the ball's source times the tests, and of its square, by one rule."""
    cell = geometry.reference
    points = cell.hats(rule.points) @ corners
    radii = np.linalg.norm(geometry.images(cells, points), axis=2)
    inside = np.clip(0.5 + (1 - radii) / (_RAMP * _PIECE[cell.dim]), 0, 1)
    volume = abs(tensors.determinant(geometry.jacobians(cells, points)))
    weights = rule.weights * inside * volume
    [values] = cell.orthonormal(tests.degree, points.reshape(-1, cell.dim))
    moments = np.einsum("cq,mcq->cm", weights, values.reshape(len(tests), *weights.shape))
    return moments, (weights * volume).sum(axis=1)


def _batches(
    cell: ReferenceCell, corners: np.ndarray, exactness: int, tests: int
) -> Iterable[tuple[int, np.ndarray]]:
    """Batches of the pieces with corners[piece, corner, axis], and the degree of each one's rule.

    On a piece that spans a share s of its cell, a polynomial has at most √s of its oscillations.
    """
    spans = np.ptp(corners, axis=1).max(axis=1)
    degrees = np.ceil(exactness * np.minimum(2 * np.sqrt(spans), 1)).clip(min=4).astype(int)
    for degree in np.unique(degrees).tolist():
        rows = np.flatnonzero(degrees == degree)
        for chunk in chunks(len(rows), len(gauss(cell, degree).weights) * tests):
            yield degree, rows[chunk]


def _pieces(geometry: Geometry) -> Iterable[tuple[np.ndarray, np.ndarray, float]]:
    """Bisect the cells into pieces that lie inside the unit ball, or are small and on its rim.

    Yields:
        For each depth, the pieces' cells, their corners[piece, corner, axis] in the reference cell,
            and the share of that cell's volume that each has.
    """
    cell = geometry.reference
    cells = geometry.cells
    share = 1.0
    corners = np.tile(cell.corners, (len(cells), 1, 1))
    pairs = np.array(list(itertools.combinations(range(len(cell.corners)), 2)))
    is_edge = [pair in cell.edges.tolist() for pair in pairs.tolist()]
    halvings = _halvings(cell, pairs[is_edge])
    ramp = _RAMP * _PIECE[cell.dim]
    while len(cells):
        x = geometry.images(cells, corners)
        starts = x[:, pairs[:, 0]]
        ends = x[:, pairs[:, 1]]
        lengths = np.linalg.norm(starts - ends, axis=2)
        if geometry.degree > 1:  # A bent edge may be far longer than its chord.
            halfway = geometry.images(cells, corners[:, pairs].mean(axis=2))
            lengths = sum(np.linalg.norm(halfway - each, axis=2) for each in (starts, ends))
            x = np.concatenate([x, halfway], axis=1)
        middles, reaches = _bounding_balls(x, geometry)
        distances = np.linalg.norm(middles, axis=1)
        touching = distances - reaches < 1 + ramp / 2
        if geometry.degree == 1:
            touching &= _least_distances(geometry, cells, corners, x) < 1 + ramp / 2
        is_crowded = not cell.is_simplex and np.bincount(cells, touching)[cells] > _MOST_PIECES
        is_small = lengths.max(axis=1) < np.where(is_crowded, _SLIVER_DIAMETER, _PIECE[cell.dim])
        done = (distances + reaches < 1 - ramp / 2) | is_small
        if (touching & done).any():
            yield cells[touching & done], corners[touching & done], share
        cut = touching & ~done
        # The factors break ties between edges, whatever the rounding.
        longest = (lengths[cut][:, is_edge] * (1 + 1e-6 * np.arange(len(halvings)))).argmax(axis=1)
        corners = (halvings[longest] @ corners[cut, None]).reshape(-1, *cell.corners.shape)
        cells = cells[cut].repeat(2)
        share = share / 2


def _least_distances(
    geometry: Geometry, cells: np.ndarray, corners: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """(piece) A lower bound of the distance from the origin to the hull of x[piece, corner, axis].

    It is measured across the planes of the reference coordinates, and so is sharp for slivers too.
    """
    normals = tensors.inverse(geometry.jacobians(cells, corners.mean(axis=1, keepdims=True)))[:, 0]
    heights = (normals / np.linalg.norm(normals, axis=2, keepdims=True)) @ x.swapaxes(1, 2)
    return np.maximum(heights.min(axis=2), -heights.max(axis=2)).max(axis=1)


def _halvings(cell: ReferenceCell, edges: np.ndarray) -> np.ndarray:
    """(edge, half, corner, corner) The halves' corners, if an edge and its parallels are halved."""
    directions = np.diff(cell.corners[edges], axis=1)[:, 0]
    units = np.eye(len(cell.corners))
    matrices = np.tile(units, (len(edges), 2, 1, 1))
    for halves, direction in zip(matrices, directions, strict=True):
        parallel = edges[(directions == direction).all(axis=1)]
        halves[0, parallel[:, 0]] = halves[1, parallel[:, 1]] = units[parallel].mean(axis=1)
    return matrices

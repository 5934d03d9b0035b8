"""The parts of the wells' discs, balls and cylinders that lie in each cell, with their moments.

A well of unit rate is the source k / ∫ k in its part of the mesh, and zero outside. For a disc or a
ball k is 1. For a screen it is each cell's mean conductivity across the axis.
"""

import functools
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree
from scipy.special import roots_jacobi

from ..algebra import tensors
from ..algebra.batched import chunks
from ..bridge.nodes import MapKind
from ..bridge.seams import seam_sides
from ..cellwise.fields import Field, Unsolvable
from ..cellwise.geometry import Geometry
from ..cellwise.integrals import ROUNDING
from ..cellwise.points import CellPoints, QuadraturePoints
from ..cellwise.quadrature.bodies import Caps, Foci, frames_along
from ..cellwise.quadrature.cones import Cones, cones_in
from ..cellwise.quadrature.distances import Distances, Polytopes
from ..cellwise.regions import Region
from ..parallel.errors import together
from ..reference.bernstein import bernstein
from ..reference.rules import gauss
from .wells import Well

_LEAST_RADIUS = 1e-12  # Relative to the coordinates. Their rounding leaves it under four digits.
_GRAZING = 1e-9  # A cell or a seam that enters a well by less, in radii, only touches it.
# The points between two cuts of a cone, which give 1e-9 and 1e-11. A bound magnifies a volume's
# error by the root of the cell's volume over the well's.
_POINTS = {2: 10, 3: 13}
# A bound magnifies a screen's error less than a ball's. In bent cells each point is dear.
_POINTS_ON_AXES = 11
_POINTS_IN_BENT_CELLS = 9
_CHECK = 2  # A rule with so many points less errs some eighty times as much.
_FLOATS = 32  # The work on a ray's cuts and points touches about so many.
_SHORTEST = 16  # In roundings. A screen with a shorter half has no two caps to tell apart.
_MEAN_DEGREE = 6  # The degree of the rule for a cell's mean conductivity.


class Bores:
    """All pairs of a well and an owned cell that it enters. They depend on the mesh alone.

    Args:
        region: The owned cells.
        bodies: The wells' places.
        degree: The highest degree of the moments.

    Attributes:
        wells: (pair) The well's number.
        cells: (pair) The cell.
        moments: (pair, function) The integrals of the orthonormal polynomials over their common
            part.
        is_open: (well, end) Whether a screen's cylinder stays outside the mesh beyond that end.
    """

    def __init__(self, region: Region, bodies: Foci, degree: int) -> None:
        comm = region.mesh.comm
        with together(comm):
            numbers, pairs = _candidates(region, bodies)
            moments = np.zeros((len(numbers), region.reference.polynomial_count(degree)))
            passes = np.zeros((len(bodies.radii), 2))
            self._errors = np.zeros(len(numbers))
            self._cones: list[tuple[np.ndarray, Cones, np.ndarray]] = []
            for own, distances, caps in _by_kind(region, pairs):
                radii = pairs.radii[own]
                local = distances.local
                centres, depths = _centres(distances)
                whole = np.flatnonzero(depths >= radii)
                moments[own[whole]] = _of_balls(local, whole, centres[whole], radii[whole], degree)
                cut = local.cells[abs(depths) < radii]
                groups = [_met(distances, radii, Polytopes.whole(region.reference, cut))]
                if caps:
                    for end in range(2):
                        beyond = _met(distances, radii, caps.beyond(groups[0], end))
                        passes[numbers[own[beyond.owners]], end] = 1
                    groups = [_met(distances, radii, each) for each in caps.between(groups[0])]
                    self._errors[own] = caps.errors
                for group in filter(len, groups):
                    for cones in cones_in(distances, radii[:, None], group):
                        found = _moments(cones, degree, _points(cones))
                        np.add.at(moments, own[cones.owners], found)
                        self._cones.append((own[cones.owners], cones, found[:, 0]))
                # The cells' coordinates about the centre are rounded, which moves their sides.
                shifts = np.finfo(float).eps * abs(local.nodes(local.cells)).sum(axis=2).max(axis=1)
                self._errors[own] += abs(moments[own, 0]) * (ROUNDING + shifts / radii)
        self._kept = moments[:, 0] > 0
        self.wells = numbers[self._kept]
        self.cells = region.cells[pairs.members[self._kept]]
        self.moments = moments[self._kept]
        self.is_open = (comm.allreduce(passes) == 0) & bodies.is_axial[:, None]

    @functools.cached_property
    def errors(self) -> np.ndarray:
        """(pair) How far the volume may be off, as a coarser rule shows."""
        errors = self._errors.copy()
        for pairs, cones, volumes in self._cones:
            count = _points(cones)
            checks = _moments(cones, 0, count - _CHECK)
            typical = 9.0 ** (_CHECK - count)  # The two rules may agree by chance.
            np.add.at(errors, pairs, abs(volumes - checks[:, 0]) + typical * abs(volumes))
        return errors[self._kept]

    @property
    def volumes(self) -> np.ndarray:
        """(pair) The volume of the well's part in the cell."""
        return self.moments[:, 0]

    def shared_by(self, diffusion: Field, region: Region, wells: list[Well]) -> np.ndarray:
        """(pair) The source of a unit rate there, for the present diffusion. Collective."""
        halves = bodies_of(wells).halves
        k = np.ones(len(self.cells))
        if halves.any():
            screened = np.flatnonzero(halves.any(axis=1)[self.wells])
            across = frames_along(halves[self.wells[screened]])[:, :2]

            def mean_across(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
                if values.ndim == 4:  # A flow that is the same along the axis meets only this part.
                    frames = across[qp.rows, None]
                    plane = frames @ (values + values.swapaxes(2, 3)) @ frames.swapaxes(2, 3) / 2
                    values = np.sqrt(abs(tensors.determinant(plane)))
                return qp.integral(abs(values)) / qp.mean(qp.volume)

            rule = diffusion.own_rule or gauss(region.reference, _MEAN_DEGREE)
            k[screened] = region[self.cells[screened]].map(rule, mean_across, diffusion)
        totals = region.mesh.comm.allreduce(np.bincount(self.wells, k * self.volumes, len(wells)))
        if not (totals > 0).all():
            raise Unsolvable(
                "The diffusion is zero all along a screen, so that no cell can take its rate. "
                "Give a positive diffusion."
            )
        return k / totals[self.wells]


def bodies_of(wells: list[Well], dim: int = 3) -> Foci:
    """The places of some wells, with their numbers as the members. No wells have ``dim`` axes."""
    shape = len(wells), len(wells[0].centre) if wells else dim
    centres = np.array([well.centre for well in wells])
    none = np.zeros(shape[1])
    halves = [none if w.ends is None else (w.ends[1] - w.ends[0]) / 2 for w in wells]
    radii = np.array([well.radius for well in wells])
    return Foci.round(centres.reshape(shape), radii, np.reshape(halves, shape))


def find_bores(region: Region, wells: list[Well], degree: int) -> Bores:
    """Where some wells lie in the owned cells, with the moments up to a degree. Collective.

    Raises:
        ValueError: If a well misses the mesh, crosses a periodic seam, or is lost in rounding.
    """
    bodies = bodies_of(wells, region.dim)
    if not wells:
        return Bores(region[:0], bodies, degree)
    _refuse_lost(region, wells, bodies)
    _refuse_seams(region, wells, bodies)
    bores = Bores(region, bodies, degree)
    volumes = region.mesh.comm.allreduce(np.bincount(bores.wells, bores.volumes, len(wells)))
    if not (volumes > 0).all():
        well = wells[(volumes > 0).argmin()]
        what = "centre" if well.ends is None else "ends"
        raise ValueError(f"{well.place} lies outside the mesh. Check its {what} and the units.")
    return bores


def _candidates(region: Region, bodies: Foci) -> tuple[np.ndarray, Foci]:
    """The pairs of a body and a member that may meet, after the number of each one's body.

    A cylinder counts with its whole axis.
    """
    geometry = region.geometry
    nodes = geometry.nodes(region.cells)[..., : geometry.dim]
    middles = nodes.mean(axis=1)
    # A curved cell may leave the ball that holds its nodes, but not that of its Bernstein net.
    basis = bernstein(geometry.reference, len(geometry.reference.factors) * (geometry.degree,))
    net = basis.from_values(geometry.element.points) @ (nodes - middles[:, None])
    reaches = np.linalg.norm(net, axis=2).max(axis=1)
    # Bodies of one direction and of like radii share a tree, in the plane across that direction.
    lengths = np.linalg.norm(bodies.halves, axis=1, keepdims=True)
    keys = np.column_stack(
        [np.frexp(bodies.radii)[1], bodies.halves / np.where(lengths, lengths, 1)]
    )
    kinds, groups = np.unique(keys, axis=0, return_inverse=True)
    pairs = [np.zeros((2, 0), int)]
    for group, axis in enumerate(kinds[:, 1:]):
        own = np.flatnonzero(groups == group)
        across = frames_along(axis[None])[0, :2].T if axis.any() else np.eye(len(axis))
        tree = KDTree(bodies.centres[own] @ across)
        limits = reaches + bodies.radii[own].max()
        places = middles @ across
        near = np.flatnonzero(tree.query(places)[0] < limits)
        found = tree.query_ball_point(places[near], limits[near])
        numbers = own[np.concatenate([[], *found]).astype(int)]
        pairs.append(np.array([numbers, near.repeat(list(map(len, found)))]))
    numbers, members = np.hstack(pairs)
    order = np.lexsort([members, numbers])
    return numbers[order], bodies.only(numbers[order])._replace(members=members[order])


def _by_kind(region: Region, pairs: Foci) -> Iterator[tuple[np.ndarray, Distances, Caps | None]]:
    """The round pairs and then the axial ones: which they are, their cells, and their caps."""
    for is_axial in np.unique(pairs.is_axial).tolist():
        own = np.flatnonzero(pairs.is_axial == is_axial)
        some = pairs.only(own)
        distances = Distances.of(region, some.members, some.centres, some.frames, is_axial)
        yield own, distances, Caps(region, some, distances) if is_axial else None


def _centres(distances: Distances) -> tuple[np.ndarray, np.ndarray]:
    """Each centre's reference coordinates (copy, axis), and its least depth inside a side's plane.

    The depth is 0 for an axis, and in a cell that is not affine.
    """
    local = distances.local
    cell = local.reference
    inverses = tensors.inverse(local.jacobians(local.cells, cell.centroid[None]))
    centres = -tensors.apply(inverses, local.nodes(local.cells)[:, :1, : local.dim])[:, 0]
    depths = cell.heights(centres) / np.linalg.norm(cell.height_gradients @ inverses[:, 0], axis=2)
    is_known = (local.kinds == MapKind.AFFINE) & (distances.count == local.dim)
    return centres, np.where(is_known, depths.min(axis=1), 0)


def _of_balls(
    local: Geometry, cells: np.ndarray, centres: np.ndarray, radii: np.ndarray, degree: int
) -> np.ndarray:
    """(cell, function) The moments of discs or balls that lie wholly in some affine cells."""
    cell = local.reference
    points, weights = _ball_rule(cell.dim, len(cell.factors) * degree)
    inverses = tensors.inverse(local.jacobians(cells, cell.centroid[None]))[:, 0]
    at = centres[:, None] + radii[:, None, None] * points @ inverses.swapaxes(1, 2)
    [table] = cell.orthonormal(degree, at.reshape(-1, cell.dim))
    return (table.reshape(len(table), *at.shape[:2]) @ weights * radii**cell.dim).T


@functools.cache
def _ball_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of a rule on the unit ball, by slices that are balls themselves."""
    if not dim:
        return np.zeros((1, 0)), np.ones(1)
    heights, shares = roots_jacobi(degree // 2 + 1, (dim - 1) / 2, (dim - 1) / 2)
    points, weights = _ball_rule(dim - 1, degree)
    slices = np.kron(np.sqrt(1 - heights**2)[:, None], points)
    return np.column_stack([slices, heights.repeat(len(points))]), np.kron(shares, weights)


def _met(distances: Distances, radii: np.ndarray, pieces: Polytopes) -> Polytopes:
    """Those pieces that enter the radius of their owner."""
    return pieces[distances.least(pieces) < (1 - _GRAZING) * radii[pieces.owners]]


def _points(cones: Cones) -> int:
    """The number of points between two cuts of some cones."""
    distances = cones.distances
    if distances.count == distances.local.dim:
        return _POINTS[distances.count]
    return _POINTS_ON_AXES if cones.normals is None else _POINTS_IN_BENT_CELLS


def _moments(cones: Cones, degree: int, count: int) -> np.ndarray:
    """(cone, function) The moments up to a degree, by at least so many points between two cuts."""
    local = cones.distances.local
    cell = local.reference
    # Along a ray, a polynomial has the degrees of all factors, and det J those of all axes. Along
    # one that is straight in space, the bend of the reference coordinates takes the place of det J.
    bend = cell.dim * local.degree - 1 if local.kind_of(cones.owners) else 0
    exact = (len(cell.factors) * degree + bend + cell.dim + 1) // 2
    count = max(count, exact)
    moments = np.zeros((len(cones.owners), cell.polynomial_count(degree)))
    for chunk in chunks(len(moments), _FLOATS * count ** (cell.dim - 1)):
        rows, points, weights = cones.only(chunk).rule(count, exact)
        rows = rows + chunk.start
        for some in chunks(len(rows), exact * moments.shape[1]):
            volumes = CellPoints(local, cones.owners[rows[some]], points[some]).volume
            terms = (weights[some] * volumes).reshape(1, -1)
            if degree:
                terms = terms * cell.orthonormal(degree, points[some].reshape(-1, cell.dim))[0]
            firsts = np.flatnonzero(np.diff(rows[some], prepend=-1))
            moments[rows[some][firsts]] += np.add.reduceat(terms, exact * firsts, axis=1).T
    return moments


def _refuse_lost(region: Region, wells: list[Well], bodies: Foci) -> None:
    """Refuse a well whose radius or length the coordinates cannot show. Collective."""
    x = region.mesh.geometry.x
    extent = region.mesh.comm.allreduce(float(abs(x).max(initial=0)), op=MPI.MAX)
    if (is_lost := bodies.radii < _LEAST_RADIUS * extent).any():
        place = wells[is_lost.argmax()].place
        raise ValueError(f"The radius of {place} is lost in rounding. Give a larger one.")
    largest = np.maximum(abs(bodies.centres).max(axis=1), extent)
    is_screen = np.array([well.ends is not None for well in wells])
    is_flat = np.linalg.norm(bodies.halves, axis=1) <= _SHORTEST * np.finfo(x.dtype).eps * largest
    if (is_screen & is_flat).any():
        raise ValueError(
            f"{wells[(is_screen & is_flat).argmax()].place} has no length, to the precision of the "
            "coordinates. Move its ends apart, or give one point for a ball."
        )


def _refuse_seams(region: Region, wells: list[Well], bodies: Foci) -> None:
    """Refuse a well that a periodic seam cuts. Collective."""
    seam = region.sides_where(seam_sides(region.mesh)[region.cells])
    assert seam.sides is not None
    if not seam.count():
        return
    cell = region.geometry.reference
    is_cut = np.zeros(len(wells))
    numbers, pairs = _candidates(seam, bodies)
    for own, distances, caps in _by_kind(seam, pairs):
        corners = cell.corners[cell.sides[seam.sides[pairs.members[own]]]]
        pieces = Polytopes(cell.facet, distances.local.cells, corners)
        for group in caps.between(pieces) if caps else [pieces]:
            is_cut[numbers[own[_met(distances, pairs.radii[own], group).owners]]] = 1
    is_cut = region.mesh.comm.allreduce(is_cut) > 0
    if is_cut.any():
        raise ValueError(
            f"{wells[is_cut.argmax()].place} reaches across the seam of the periodic mesh, which "
            "would cut it off. Shift the seam or the well, or give its rate as a source on both "
            "sides."
        )

"""The parts of the wells' discs, balls and cylinders that lie in each cell, with their moments.

A well of unit rate is the source k / ∫ k in its part of the mesh, and zero outside. For a disc or a
ball k is 1. For a screen it is each cell's mean conductivity across the axis.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from ..algebra import tensors
from ..algebra.batched import chunks
from ..bridge.seams import seam_sides
from ..cellwise.fields import Field, Unsolvable
from ..cellwise.integrals import ROUNDING
from ..cellwise.points import CellPoints, QuadraturePoints
from ..cellwise.quadrature.bodies import Caps, Foci, frames_along
from ..cellwise.quadrature.clouds import Cloud, cloud
from ..cellwise.quadrature.cones import Cones, cones_in
from ..cellwise.quadrature.distances import Distances, Pieces
from ..cellwise.regions import Region
from ..parallel.errors import together
from ..reference.rules import gauss
from .wells import Well

_LEAST_RADIUS = 1e-12  # Relative to the coordinates. Their rounding leaves it under four digits.
_GRAZING = 1e-9  # A cell or a seam that enters a well by less, in radii, only touches it.
_BULGE = 1.2  # A curved cell may leave the ball that holds its nodes, so that is widened.
_POINTS = {2: 11, 3: 8}  # The points between two cuts of a cone, which give 1e-11 and 1e-7.
_CHECK = 2  # A rule with so many points less errs some eighty times as much.
_SHORTEST = 16  # In roundings. A screen with a shorter half has no two caps to tell apart.
_MEAN_DEGREE = 6  # The degree of the rule for a cell's mean conductivity.


class Bores(NamedTuple):
    """All pairs of a well and an owned cell that it enters. They depend on the mesh alone.

    Attributes:
        wells: (pair) The well's number.
        cells: (pair) The cell.
        moments: (pair, function) The integrals of the orthonormal polynomials over their common
            part.
        errors: (pair) How far the volume of that part may be off.
        is_open: (well, end) Whether a screen's cylinder stays outside the mesh beyond that end.
    """

    wells: np.ndarray
    cells: np.ndarray
    moments: np.ndarray
    errors: np.ndarray
    is_open: np.ndarray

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


def bodies_of(wells: list[Well]) -> Foci:
    """The places of some wells, with their numbers as the members."""
    centres = np.array([well.centre for well in wells])
    halves = [0 * w.centre if w.ends is None else (w.ends[1] - w.ends[0]) / 2 for w in wells]
    radii = np.array([well.radius for well in wells])
    return Foci(np.arange(len(wells)), centres, radii, np.array(halves))


def find_bores(region: Region, wells: list[Well], degree: int) -> Bores:
    """Where some wells lie in the owned cells, with the moments up to a degree. Collective.

    Raises:
        ValueError: If a well misses the mesh, crosses a periodic seam, or is lost in rounding.
    """
    geometry = region.geometry
    comm = region.mesh.comm
    moments = np.zeros((0, geometry.reference.polynomial_count(degree)))
    if not wells:
        return Bores(*np.zeros((2, 0), int), moments, np.zeros(0), np.zeros((0, 2), bool))
    bodies = bodies_of(wells)
    _refuse_lost(region, wells, bodies)
    _refuse_seams(region, wells, bodies)
    with together(comm):
        numbers, pairs = _candidates(region, bodies)
        cells = region.cells[pairs.members]
        moments = np.zeros((len(cells), moments.shape[1]))
        errors = np.zeros(len(cells))
        beyond = np.zeros((len(wells), 2))
        for own, distances, caps in _by_kind(region, pairs):
            found = _integrals(distances, caps, pairs.radii[own], degree)
            moments[own], errors[own], is_passed = found
            np.add.at(beyond, numbers[own], is_passed)
    volumes = comm.allreduce(np.bincount(numbers, moments[:, 0], len(wells)))
    if not (volumes > 0).all():
        well = wells[(volumes > 0).argmin()]
        what = "centre" if well.ends is None else "ends"
        raise ValueError(f"{well.place} lies outside the mesh. Check its {what} and the units.")
    kept = moments[:, 0] > 0
    is_open = (comm.allreduce(beyond) == 0) & bodies.is_axial[:, None]
    return Bores(numbers[kept], cells[kept], moments[kept], errors[kept], is_open)


def within(cells: Region, well: Well, foci: Foci, degree: int) -> Iterator[Cloud]:
    """The batches of `cloud` that cover only the part of some cells that lies in one well."""
    body = bodies_of([well]).only(np.zeros(len(cells), int))
    return cloud(cells, foci, degree, inside=body._replace(members=np.arange(len(cells))))


def _candidates(region: Region, bodies: Foci) -> tuple[np.ndarray, Foci]:
    """The pairs of a body and a member that may meet, after the number of each one's body.

    A cylinder counts with its whole axis.
    """
    geometry = region.geometry
    nodes = geometry.nodes(region.cells)[..., : geometry.dim]
    middles = nodes.mean(axis=1)
    reaches = np.linalg.norm(nodes - middles[:, None], axis=2).max(axis=1)
    reaches *= 1.0 if geometry.degree == 1 else _BULGE
    # Bodies of one direction and of like radii share a tree, in the plane across that direction.
    lengths = np.linalg.norm(bodies.halves, axis=1, keepdims=True)
    keys = np.column_stack(
        [np.frexp(bodies.radii)[1], bodies.halves / np.where(lengths, lengths, 1)]
    )
    kinds, groups = np.unique(keys, axis=0, return_inverse=True)
    pairs = []
    for group, axis in enumerate(kinds[:, 1:]):
        own = np.flatnonzero(groups == group)
        across = frames_along(axis[None])[0, :2].T if axis.any() else np.eye(len(axis))
        tree = KDTree(bodies.centres[own] @ across)
        limits = reaches + bodies.radii[own].max()
        places = middles @ across
        near = np.flatnonzero(tree.query(places)[0] < limits)
        found = tree.query_ball_point(places[near], limits[near])
        numbers = own[np.concatenate([[], *found]).astype(int)]
        pairs.append([numbers, near.repeat(list(map(len, found)))])
    numbers, members = np.hstack(pairs)
    order = np.lexsort([members, numbers])
    return numbers[order], bodies.only(numbers[order])._replace(members=members[order])


def _by_kind(region: Region, pairs: Foci) -> Iterator[tuple[np.ndarray, Distances, Caps | None]]:
    """The round pairs and then the axial ones: which they are, their cells, and their caps."""
    for is_axial in np.unique(pairs.is_axial).tolist():
        own = np.flatnonzero(pairs.is_axial == is_axial)
        some = pairs.only(own)
        cells = region.cells[some.members]
        distances = Distances.of(region.geometry, cells, some.centres, some.frames()[0], is_axial)
        yield own, distances, Caps(region, some, distances) if is_axial else None


def _integrals(
    distances: Distances, caps: Caps | None, radii: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moments and errors of pairs, and (pair, end) whether a cylinder goes on in the cell."""
    local = distances.local
    cell = local.reference
    moments = np.zeros((len(radii), cell.polynomial_count(degree)))
    errors = np.zeros(len(radii))
    is_passed = np.zeros((len(radii), 2), bool)
    groups = [_met(distances, radii, Pieces.whole(cell, local.cells))]
    if caps:
        for end in range(2):
            is_passed[_met(distances, radii, caps.beyond(groups[0], end)).owners, end] = True
        groups = [_met(distances, radii, each) for each in caps.between(groups[0])]
        errors += caps.errors

    for group in groups:
        for cones in cones_in(distances, radii[:, None], group):
            for chunk in chunks(len(cones.owners), _POINTS[cell.dim] ** (cell.dim - 1) * 16):
                some = cones.only(chunk)
                found = _on_cones(some, degree, _POINTS[cell.dim])
                check = _on_cones(some, 0, _POINTS[cell.dim] - _CHECK)
                np.add.at(moments, some.owners, found)
                np.add.at(errors, some.owners, abs(found - check)[:, 0])
    # The cells' coordinates about the centre are rounded, which moves their sides in the well.
    sizes = abs(local.nodes(local.cells)).max(axis=(1, 2))
    errors += abs(moments[:, 0]) * (ROUNDING + cell.dim * np.finfo(float).eps * sizes / radii)
    return moments, errors, is_passed


def _met(distances: Distances, radii: np.ndarray, pieces: Pieces) -> Pieces:
    """Those pieces that enter the radius of their owner."""
    return pieces[distances.least(pieces) < (1 - _GRAZING) * radii[pieces.owners]]


def _on_cones(cones: Cones, degree: int, count: int) -> np.ndarray:
    """(cone, function) The moments up to a degree, by at least so many points between two cuts."""
    local = cones.distances.local
    cell = local.reference
    # Along a ray, a polynomial has the degrees of all factors, and det J those of all axes.
    bend = cell.dim * local.degree if local.kind_of(cones.owners) else 0
    exact = (len(cell.factors) * degree + bend + cell.dim + 1) // 2
    rows, points, weights = cones.rule(max(count, exact), exact)
    moments = np.zeros((len(cones.owners), cell.polynomial_count(degree)))
    for chunk in chunks(len(rows), exact * moments.shape[1]):
        shares = weights[chunk] * CellPoints(local, cones.owners[rows[chunk]], points[chunk]).volume
        [tests] = cell.orthonormal(degree, points[chunk].reshape(-1, cell.dim))
        firsts = np.flatnonzero(np.diff(rows[chunk], prepend=-1))
        sums = np.add.reduceat(tests * shares.ravel(), exact * firsts, axis=1)
        moments[rows[chunk][firsts]] += sums.T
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
        pieces = Pieces(cell.facet, distances.local.cells, corners)
        for group in caps.between(pieces) if caps else [pieces]:
            is_cut[numbers[own[_met(distances, pairs.radii[own], group).owners]]] = 1
    is_cut = region.mesh.comm.allreduce(is_cut) > 0
    if is_cut.any():
        raise ValueError(
            f"{wells[is_cut.argmax()].place} reaches across the seam of the periodic mesh, which "
            "would cut it off. Shift the seam or the well, or give its rate as a source on both "
            "sides."
        )

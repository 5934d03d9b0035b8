"""Integrate functions that are singular at some points and axes, over cells or their sides.

A member is halved until each piece is near one focus at most. Such a piece gets that focus's
cones, and any other gets Gauss's rule of a degree that suits its distance. Every rule comes with a
coarser one, which shows its error.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...algebra.batched import chunks
from ...reference.rules import Rule, gauss
from ..geometry import Geometry
from ..points import QuadraturePoints
from ..regions import Region
from .bodies import Caps, Foci
from .cones import Cones, cones_in
from .distances import Distances, Pieces

# Let a piece be δ diameters from a singularity. Gauss's rule of the degree n then errs by at most
# about (2δ + √(4δ² + 1))^−n. These are the least δ of each tier of rules.
_TIERS = (0.4, 1.0, 2.0, 6.0)
_NEAR = _TIERS[0]


class _Orders(NamedTuple):
    """The orders of the rules for members of one dimension.

    Attributes:
        degrees: For each tier, what the check adds to the degree of the polynomial factor.
        points: The check's least number of points between two cuts of a cone.
        finer: The rule has so many more points along each axis.
    """

    degrees: tuple[int, ...]
    points: int
    finer: int


# The checks err by about 1e-5 on lines and faces. In volumes points are dear, and 1e-3 must do.
_ORDERS = {
    1: _Orders((14, 8, 6, 4), 6, 2),
    2: _Orders((12, 6, 4, 2), 6, 1),
    3: _Orders((8, 5, 3, 2), 3, 1),
}
# A point is taken as a ball of this share of its piece's size, which holds that share of ∫ r^(1−d).
_CORE = 1e-8
# Where two rims meet, no halving parts them. It ends at this share of the smaller radius, or at so
# many pieces of one member, and the rules then show what the second rim costs.
_FINEST = {2: 1 / 64, 3: 1 / 2}
_MOST_PIECES = 64
_MOST_HALVINGS = 40  # Points that are not apart by then differ by little more than rounding.
_ALIKE = 1e-6  # Axes that are so near, in radii, differ by rounding, as a mirror image's may.
_FLOATS = 8  # Callers hold some dozens of floats a point, and this keeps those near the cache.


class Cloud(QuadraturePoints):
    """Points on pieces of some members, at which fields can be sampled.

    Attributes:
        rows: (piece) The members' places in their region, which may repeat.
        on_member: ([piece], point, axis) The points in the member's own reference cell.
        weights: (piece or 1, point) Shares of that cell, which add up to one on a member.
        checks: (piece or 1, point) The weights of a coarser rule for the same pieces.
    """

    rows: np.ndarray

    def __init__(
        self,
        geometry: Geometry,
        rule: Rule,
        checks: np.ndarray,
        cells: np.ndarray,
        side: int | None,
        rows: np.ndarray,
    ) -> None:
        super().__init__(geometry, rule, cells, side, rows)
        self.on_member = rule.points
        self.weights = rule.weights
        self.checks = checks

    @functools.cached_property
    def x(self) -> np.ndarray:
        """(3, piece, point) The coordinates."""
        return self.geometry.coordinates(self.cells, self.points)

    def only(self, chosen: np.ndarray) -> "Cloud":
        """The chosen pieces alone."""
        rule = self.rule
        checks = self.checks
        if rule.points.ndim == 3:
            rule = Rule(rule.reference, rule.points[chosen], rule.weights[chosen])
            checks = checks[chosen]
        return Cloud(self.geometry, rule, checks, self.cells[chosen], self.side, self.rows[chosen])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(piece) Each piece's share of the mean of values[piece, point] over its member."""
        return (values * self.weights).sum(axis=1)


def cloud(
    region: Region,
    foci: Foci,
    degree: int,
    depths: np.ndarray | None = None,
    inside: Foci | None = None,
) -> Iterator[Cloud]:
    """Batches of points that cover each member of a region once.

    Args:
        region: The cells or sides.
        foci: Where the integrand may have a kink at a rim, and logarithms or negative powers of
            the distance beyond.
        degree: That of the integrand's polynomial factor.
        depths: (member) If given, the least number of times that each is halved.
        inside: If given, one body for each member, and only the cell's part in that is covered.
    """
    sides = [None] if region.sides is None else np.unique(region.sides).tolist()
    depths = np.zeros(len(region), int) if depths is None else depths
    sites = _Sites(region, foci, inside)
    for side in sides:
        is_on_side = np.ones(len(region), bool) if side is None else region.sides == side
        for kind in np.unique(region.kinds[is_on_side]):
            members = np.flatnonzero(is_on_side & (region.kinds == kind))
            for chunk in chunks(len(members), _MOST_PIECES):
                pieces = Pieces.whole(region.geometry.reference, members[chunk], side)
                yield from _Cover(region, side, sites, degree).of(pieces, depths)


def _keys(region: Region, foci: Foci) -> np.ndarray:
    """(pair, key) Numbers that are equal for one member's foci with the same rim."""
    places = foci.centres.copy()
    axes = np.zeros(places.shape)
    if (own := foci.is_axial).any():
        halves = foci.halves[own]
        along = halves / np.linalg.norm(halves, axis=1, keepdims=True)
        offsets = places[own] - region.geometry.nodes(region.cells[foci.members[own]])[:, 0]
        offsets -= along * tensors.dot(along, offsets)[:, None]
        places[own] = np.rint(offsets / (_ALIKE * foci.radii[own, None]))
        axes[own] = np.rint(along / _ALIKE**2)
        axes *= np.sign(axes @ [1, np.e, np.pi])[:, None]  # Either sense is the same axis.
    return np.column_stack([foci.members, places, axes, foci.radii]) + 0.0


class _Sites:
    """The distinct foci of each member, with their coordinates. A member's body comes first.

    Attributes:
        foci: They are sorted by their members.
        is_body: (site) Whether it limits the integral.
        rims: (site, 2) The least and the largest distance of its rim.
        numbers: (site) Its place among the round sites, or among the axial ones.
        distances: The cells of the round sites, and those of the axial ones.
        caps: Those of the axial sites, if there are bodies among them.
    """

    def __init__(self, region: Region, foci: Foci, inside: Foci | None) -> None:
        parts = [foci] if inside is None else [inside, foci]
        frames, rims = (np.concatenate(each) for each in zip(*map(Foci.frames, parts), strict=True))
        joined = Foci(*map(np.concatenate, zip(*(each[:4] for each in parts), strict=True)))
        _, order, groups = np.unique(
            _keys(region, joined), axis=0, return_index=True, return_inverse=True
        )
        self.foci = joined.only(order)
        along = frames[order[groups], -1]
        middles = tensors.dot(along, joined.centres - self.foci.centres[groups])
        halves = abs(tensors.dot(along, joined.halves))
        self._ends = np.zeros((len(order), 2))
        np.maximum.at(self._ends, groups, halves[:, None] + np.outer(middles, [-1, 1]))
        self.is_body = order < len(joined.members) - len(foci.members)
        self.rims = rims[order]
        self.first = self.foci.members.searchsorted(np.arange(len(region) + 1))

        self.numbers = np.zeros(len(order), int)
        self.distances = []
        self.caps = None
        for is_axial in (False, True):
            own = np.flatnonzero(self.foci.is_axial == is_axial)
            some = self.foci.only(own)
            cells = region.cells[some.members]
            found = Distances.of(region.geometry, cells, some.centres, frames[order[own]], is_axial)
            self.numbers[own] = np.arange(len(own))
            self.distances.append(found)
            if is_axial and self.is_body[own].any():
                self.caps = Caps(region, some, found)

    def pairs(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of a row of ``members`` and a site of that member."""
        counts = np.diff(self.first)[members]
        rows = np.arange(len(members)).repeat(counts)
        return rows, np.arange(len(rows)) + (self.first[members] - counts.cumsum() + counts)[rows]

    def measure(self, pieces: Pieces) -> np.ndarray:
        """(3, piece) Each piece's least and largest distance from its owner, and its diameter.

        A piece that passes a body's cap has an infinite largest distance.
        """
        found = np.zeros((3, len(pieces)))
        hats = pieces.shape.hats(pieces.shape.lagrange(self.distances[0].local.degree).points)
        is_axial = self.foci.is_axial[pieces.owners]
        for distances, own in zip(self.distances, [~is_axial, is_axial], strict=True):
            if not own.any():
                continue
            some = Pieces(pieces.shape, self.numbers[pieces.owners[own]], pieces.corners[own])
            x = distances.local.images(some.owners, hats @ some.corners)
            offsets = x[..., : distances.count]
            middles = offsets.mean(axis=1, keepdims=True)
            sizes = 2 * np.linalg.norm(offsets - middles, axis=2).max(axis=1)
            least = np.linalg.norm(middles[:, 0], axis=1) - sizes / 2
            unsure = least < _NEAR * sizes + self.rims[pieces.owners[own], 1]
            if unsure.any():
                least[unsure] = distances.least(some[unsure])
            largest = np.linalg.norm(offsets, axis=2).max(axis=1)
            if distances.count < x.shape[2]:  # Beyond its ends, an axis fades as a point would.
                ends = self._ends[pieces.owners[own]]
                gaps = (np.multiply.outer(x[..., 2], [-1, 1]).min(axis=1) - ends).max(axis=1)
                least = np.maximum(least, gaps * sizes / np.linalg.norm(np.ptp(x, axis=1), axis=1))
            if self.caps and distances is self.distances[1]:
                largest[self.is_body[pieces.owners[own]] & ~self.caps.holds(some)] = np.inf
            found[:, own] = least, largest, sizes
        return found


class _Cover:
    """Chooses the pieces and their rules, for members on one side and with one kind of map."""

    def __init__(self, region: Region, side: int | None, sites: _Sites, degree: int) -> None:
        self._region = region
        self._side = side
        self._sites = sites
        self._degree = degree
        self._orders = _ORDERS[region.dim]
        if (
            sites.is_body.any()
        ):  # There the last rays have one piece only, and the mean is the goal.
            self._orders = self._orders._replace(points=self._orders.points + 1)

    def of(self, pieces: Pieces, depths: np.ndarray) -> Iterator[Cloud]:
        """The clouds on some whole members, which are halved at least depths[member] times."""
        sites = self._sites
        dim = self._region.geometry.dim
        for depth in range(_MOST_HALVINGS + 1):
            rows, own = sites.pairs(pieces.owners)
            least, largest, sizes = sites.measure(Pieces(pieces.shape, own, pieces.corners[rows]))
            inner, outer = sites.rims[own].T
            is_body = sites.is_body[own]
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.where(least < outer, 0, least / sizes)
            ratios[largest < inner] = np.inf
            is_near = ratios < _NEAR
            is_kept = np.bincount(rows, is_body & (least >= outer), len(pieces)) == 0

            is_coarse = is_near & (outer > 0) & (sizes > _FINEST[dim] * outer)
            near, coarse, points = (
                np.bincount(rows, each, len(pieces))
                for each in (is_near, is_coarse, is_near & (outer == 0))
            )
            is_crowded = (near > 1) & (coarse > 0) | (points > 1)
            if pieces.shape.dim == 3:  # Each halving would double the pieces along the axes.
                is_axial = sites.foci.is_axial[own]
                axes, met = (
                    np.bincount(rows, each & is_axial, len(pieces))
                    for each in (is_near, ratios == 0)
                )
                is_crowded &= (axes < 2) | (met > 1) & (depth == 0)
            is_crowded &= is_kept & (depth < _MOST_HALVINGS)
            is_crowded &= np.bincount(pieces.owners, is_crowded)[pieces.owners] <= _MOST_PIECES
            is_halved = is_kept & (is_crowded | (depths[pieces.owners] > depth))
            is_done = is_kept & ~is_halved

            # The body decides, then the nearest focus, and among equals the thinnest.
            order = np.lexsort([outer, ratios, ~(is_body & is_near), rows])
            best = order[np.diff(rows[order], prepend=-1) > 0]
            nearest = np.full(len(pieces), np.inf)
            nearest[rows[best]] = ratios[best]
            best = best[is_near[best] & is_done[rows[best]]]
            yield from self._by_cones(pieces[rows[best]], own[best], sizes[best])
            tiers = np.searchsorted(_TIERS, nearest, "right")
            for tier, extra in enumerate(self._orders.degrees, 1):
                yield from self._by_gauss(pieces[is_done & (tiers == tier)], extra, depth)
            pieces = pieces[is_halved].halved()
            if not len(pieces):
                break

    def _by_gauss(self, pieces: Pieces, extra: int, depth: int) -> Iterator[Cloud]:
        """Gauss's rules on pieces of one depth. Whole members share their points."""
        shape = pieces.shape
        if not len(pieces):
            return
        check = gauss(shape, self._degree + extra)
        rule = gauss(shape, self._degree + extra + 2 * self._orders.finer)
        points = np.vstack([rule.points, check.points])
        weights = np.append(rule.weights, 0 * check.weights)[None] / 2 ** (shape.dim * depth)
        checks = np.append(0 * rule.weights, check.weights)[None] / 2 ** (shape.dim * depth)
        for chunk in chunks(len(pieces), _FLOATS * len(points)):
            some = pieces[chunk]
            if depth:
                own = self._on_member(shape.hats(points) @ some.corners)
                tiled = (each.repeat(len(some), axis=0) for each in (weights, checks))
                yield self._cloud(some.owners, own, *tiled)
            else:
                yield self._cloud(some.owners, points, weights, checks)

    def _by_cones(self, pieces: Pieces, own: np.ndarray, sizes: np.ndarray) -> Iterator[Cloud]:
        """The rules on the cones of each piece's site, which is own[piece]."""
        sites = self._sites
        for is_axial, distances in enumerate(sites.distances):
            alike = sites.foci.is_axial == is_axial
            chosen = alike[own]
            if not chosen.any():
                continue
            some = Pieces(pieces.shape, sites.numbers[own[chosen]], pieces.corners[chosen])
            rims = sites.rims[alike]
            cores = np.zeros(len(rims))
            np.maximum.at(cores, some.owners, _CORE * sizes[chosen])
            rims = np.where(rims > 0, rims, cores[:, None])
            is_round = rims[:, 0] > (1 - _ALIKE**2) * rims[:, 1]  # Such a rim needs one cut only.
            rims[is_round, 0] = rims[is_round, 1]
            is_body = sites.is_body[alike]
            radii = np.column_stack([rims, np.where(is_body, rims[:, 1], np.inf)])
            groups = [some]
            if is_axial and sites.caps:
                groups = [
                    some[~is_body[some.owners]],
                    *sites.caps.between(some[is_body[some.owners]]),
                ]
            for group in groups:
                for cones in cones_in(distances, radii, group):
                    yield from self._packed(cones, sites.foci.members[alike])

    def _packed(self, cones: Cones, members: np.ndarray) -> Iterator[Cloud]:
        """Two rules on some cones, with one piece for each. Their owners are of these members."""
        shape = self._region.reference
        count = max(self._orders.points, (self._degree + shape.dim) // 2)
        for chunk in chunks(len(cones.owners), 8 * count**shape.dim):
            some = cones.only(chunk)
            rules = [some.rule(n, n) for n in (count + self._orders.finer, count)]
            owners = np.concatenate([each.cones.repeat(each.weights.shape[1]) for each in rules])
            points = np.vstack([each.points.reshape(each.weights.size, -1) for each in rules])
            weights = np.concatenate([each.weights.ravel() for each in rules])
            order = owners.argsort(kind="stable")
            sizes = np.bincount(owners, minlength=len(some.owners))
            firsts = sizes.cumsum() - sizes
            # Cones with about as many points are padded to the same number, with weights of zero.
            classes = np.ceil(2 * np.log2(sizes.clip(min=1)))
            for alike in (
                np.flatnonzero(classes == each) for each in np.unique(classes[sizes > 0])
            ):
                places = np.arange(sizes[alike].max())
                for rows in (alike[each] for each in chunks(len(alike), _FLOATS * len(places))):
                    is_real = places < sizes[rows, None]
                    taken = order[firsts[rows, None] + places * is_real]
                    is_check = taken >= rules[0].weights.size
                    both = (weights[taken] * is_real * each for each in (~is_check, is_check))
                    yield self._cloud(
                        members[some.owners[rows]], self._on_member(points[taken]), *both
                    )

    def _on_member(self, points: np.ndarray) -> np.ndarray:
        """The members' own coordinates of points[..., axis] of the reference cell."""
        if self._side is None:
            return points
        whole = Pieces.whole(self._region.geometry.reference, np.zeros(1), self._side)
        return (points - whole.corners[0, 0]) @ np.linalg.pinv(whole.spans[0])

    def _cloud(
        self, members: np.ndarray, points: np.ndarray, weights: np.ndarray, checks: np.ndarray
    ) -> Cloud:
        region = self._region
        rule = Rule(region.reference, points, weights)
        return Cloud(region.geometry, rule, checks, region.cells[members], self._side, members)

"""Integrate functions that are singular at some points and axes, over cells or their sides.

A piece that is near a focus gets that focus's cones, and is first halved until it is near no
other. Any other piece gets Gauss's rule of a degree that suits its distance. Every rule comes with
a coarser one, which shows its error.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...algebra.batched import chunks
from ...reference.rules import Rule, gauss
from ..geometry import Geometry
from ..pieces import Pieces, halvings
from ..points import QuadraturePoints
from ..regions import Region
from .bodies import Foci
from .cones import Cones, Points, cones_in
from .distances import Polytopes
from .sites import Nearness, Sites

# Let a piece be δ diameters from a singularity. Gauss's rule of the degree n then errs by about
# exp(−n arsinh 2δ). Nearer than this, two more degrees would gain too little for a check.
_NEAR = 0.4


class _Orders(NamedTuple):
    """The orders of the rules for members of one dimension.

    Attributes:
        tolerance: The error for which Gauss's check is chosen.
        points: The check's least number of points between two cuts of a cone.
        finer: The rule has so many more points along each axis.
    """

    tolerance: float
    points: int
    finer: int


# In volumes points are dear, and fewer digits must do.
_ORDERS = {1: _Orders(1e-5, 6, 2), 2: _Orders(1e-4, 6, 1), 3: _Orders(2e-3, 3, 1)}
# A point is taken as a ball of this share of its piece's size, which holds that share of ∫ r^(1−d).
_CORE = 1e-8
# Where two rims meet, no halving parts them. It ends at this share of the smaller radius, or at so
# many pieces of one member, and the rules then show what the second rim costs.
_FINEST = {2: 1 / 64, 3: 1 / 2}
_MOST_PIECES = 64
_PIECES_FOR_A_SITE = 4  # So many more suffice to part any number of thin wells in one member.
_MOST_HALVINGS = 40  # Points that so many along each axis do not part differ by about rounding.
_EQUAL = 1e-12  # Two lengths that differ by a smaller share do so by rounding.
_FLOATS = 8  # Callers hold some dozens of floats a point, and this keeps those near the cache.
# Callers keep a whole group's samples. By their dimension, so many pieces have about a million.
_PIECES_IN_A_GROUP = {1: 16384, 2: 512, 3: 64}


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


class _Plan(NamedTuple):
    """Pieces of some members, each with its kind of rule.

    Attributes:
        members: (piece) The member's place in the region.
        corners: (piece, corner, axis) In the member's own reference cell.
        shares: (piece) Its share of that cell.
        degrees: (piece) What Gauss's check adds to the degree; −1 if it gets cones.
        sites: (piece) The site whose cones those are.
        sizes: (piece) Its diameter, as that site measures it.
    """

    members: np.ndarray
    corners: np.ndarray
    shares: np.ndarray
    degrees: np.ndarray
    sites: np.ndarray
    sizes: np.ndarray

    def only(self, chosen: np.ndarray) -> "_Plan":
        """The chosen pieces alone."""
        return _Plan(*(each[chosen] for each in self))


def clouds(
    region: Region,
    foci: Foci,
    degree: int,
    splits: np.ndarray | None = None,
    inside: Foci | None = None,
    extra_points: int = 0,
) -> Iterator[list[Cloud]]:
    """Groups of clouds that cover a region once. All pieces of a member are in one group.

    Args:
        region: The cells or sides.
        foci: Where the integrand may have a kink at a rim, and logarithms or negative powers of
            the distance beyond.
        degree: That of the integrand's polynomial factor.
        splits: (member) If given, the least number of its pieces along each axis.
        inside: If given, one body for each member, and only the cell's part in that is covered.
        extra_points: Cones get so many more points between two cuts than is usual, or fewer.
    """
    splits = np.ones(len(region), int) if splits is None else splits
    sites = Sites(region, foci, inside)
    for side, alike in region.alike():
        cover = _Cover(region, side, sites, degree, extra_points)
        for count in np.unique(splits[alike]).tolist():
            members = alike[splits[alike] == count]
            for chunk in chunks(len(members), _FLOATS * count**region.dim):
                yield from cover.of(members[chunk], count)


class _Cover:
    """Chooses the pieces and their rules, for members on one side and with one kind of map."""

    def __init__(
        self, region: Region, side: int | None, sites: Sites, degree: int, extra_points: int
    ) -> None:
        self._region = region
        self._shape = region.reference
        self._side = side
        self._sites = sites
        self._degree = degree
        self._orders = _ORDERS[region.dim]
        self._points = max(self._orders.points, (degree + region.dim) // 2) + extra_points

    def of(self, members: np.ndarray, splits: int) -> Iterator[list[Cloud]]:
        """The groups of clouds on some members, which first get so many pieces along each axis."""
        plan = self._planned(members, splits)
        is_whole = (plan.shares == 1) & (plan.degrees >= 0)
        yield from ([each] for each in self._by_gauss(plan.only(is_whole), is_shared=True))
        plan = plan.only(~is_whole)
        firsts = np.sort(plan.members).searchsorted(plan.members)
        groups = firsts // _PIECES_IN_A_GROUP[self._shape.dim]
        for some in (plan.only(groups == each) for each in np.unique(groups)):
            if found := [*self._by_gauss(some, is_shared=False), *self._by_cones(some)]:
                yield found

    def _planned(self, members: np.ndarray, splits: int) -> _Plan:
        """Halve the pieces of some members until a rule suits each."""
        shape = self._shape
        parts = shape.subdivision(splits) if splits > 1 else shape.corners[None]
        corners = np.tile(parts, (len(members), 1, 1))
        members = members.repeat(len(parts))
        plans: list[_Plan] = []
        while len(members):
            near = self._sites.nearness(members, self._pieces(members, corners))
            distances = near.of_nearest(near.distances, np.inf)
            rates = np.arcsinh(2 * distances.clip(min=_NEAR))
            degrees = 2 * np.ceil(-np.log(self._orders.tolerance) / rates / 2).clip(min=1)
            plan = _Plan(
                members,
                corners,
                np.full(len(members), 0.5 ** len(plans) / len(parts)),
                np.where(distances < _NEAR, -1, degrees.astype(int)),
                near.of_nearest(near.sites, -1),
                near.of_nearest(near.sizes, 0.0),
            )
            is_halved = near.is_within & self._is_crowded(near)
            is_halved &= len(plans) < shape.dim * _MOST_HALVINGS
            most = _MOST_PIECES + _PIECES_FOR_A_SITE * np.bincount(near.pieces, None, len(members))
            is_halved &= np.bincount(members, is_halved)[members] <= most
            plans.append(plan.only(near.is_within & ~is_halved))
            members = members[is_halved].repeat(2)
            corners = self._halves(corners, near, is_halved)
        return _Plan(*map(np.concatenate, zip(*plans, strict=True)))

    def _is_crowded(self, near: Nearness) -> np.ndarray:
        """(piece) Whether it is near several foci, which further halving may part."""

        def counts(is_counted: np.ndarray | bool) -> np.ndarray:
            weights = is_counted & (near.distances < _NEAR)
            return np.bincount(near.pieces, weights, len(near.nearest))

        radii = self._sites.foci.radii[near.sites]
        is_coarse = (radii > 0) & (near.sizes > _FINEST[self._region.geometry.dim] * radii)
        is_crowded = (counts(True) > 1) & (counts(is_coarse) > 0) | (counts(radii == 0) > 1)
        if self._shape.dim < 3:
            return is_crowded
        # Along two axes the pieces double again and again. That pays only if both run through one.
        is_axial = self._sites.foci.is_axial[near.sites]
        are_met = counts(is_axial & (near.distances == 0)) > 1
        return is_crowded & ((counts(is_axial) < 2) | are_met)

    def _halves(self, corners: np.ndarray, near: Nearness, chosen: np.ndarray) -> np.ndarray:
        """The corners of the chosen pieces' halves. The edge is cut that near foci see longest."""
        ends, ways = halvings(self._shape)
        pairs = np.flatnonzero((near.distances < _NEAR) & chosen[near.pieces])
        edges = np.diff(near.corners[pairs][:, ends], axis=2)[:, :, 0]
        # A focus sees no size at all in a piece that has collapsed onto its axis.
        edges /= near.sizes[pairs, None, None].clip(min=np.finfo(float).tiny)
        squares = np.zeros((len(corners), len(ends)))
        np.add.at(squares, near.pieces[pairs], (edges**2).sum(axis=2))
        # Rounding must not decide between equal edges, or the result would depend on the ranks.
        best = squares[chosen].round(6).argmax(axis=1)
        return (ways[best] @ corners[chosen, None]).reshape(-1, *corners.shape[1:])

    def _by_gauss(self, plan: _Plan, is_shared: bool) -> Iterator[Cloud]:
        """Gauss's rules on the pieces that get them. Whole members can share their points."""
        shape = self._shape
        for extra in np.unique(plan.degrees[plan.degrees >= 0]).tolist():
            check = gauss(shape, self._degree + extra)
            rule = gauss(shape, self._degree + extra + 2 * self._orders.finer)
            points = np.vstack([rule.points, check.points])
            weights = np.append(rule.weights, 0 * check.weights)[None]
            checks = np.append(0 * rule.weights, check.weights)[None]
            alike = np.flatnonzero(plan.degrees == extra)
            for rows in (alike[each] for each in chunks(len(alike), _FLOATS * len(points))):
                if is_shared:
                    yield self._cloud(plan.members[rows], points, weights, checks)
                else:
                    own = shape.hats(points) @ plan.corners[rows]
                    shares = plan.shares[rows, None]
                    yield self._cloud(plan.members[rows], own, shares * weights, shares * checks)

    def _by_cones(self, plan: _Plan) -> Iterator[Cloud]:
        """The rules on the cones of the pieces that get them."""
        sites = self._sites
        plan = plan.only(plan.degrees < 0)
        for is_axial, distances in enumerate(sites.distances):
            alike = sites.foci.is_axial == is_axial
            own = plan.only(alike[plan.sites])
            if not len(own.sites):
                continue
            corners = self._pieces(own.members, own.corners).at(self._shape.corners).points
            whole = Polytopes(self._shape, sites.numbers[own.sites], corners)
            rims = sites.rims[alike]
            cores = np.zeros(len(rims))
            np.maximum.at(cores, whole.owners, _CORE * own.sizes)
            rims = np.where(rims > 0, rims, cores[:, None])
            is_round = rims[:, 0] > (1 - _EQUAL) * rims[:, 1]  # Such a rim needs one cut only.
            rims[is_round, 0] = rims[is_round, 1]
            is_body = sites.is_body[alike]
            radii = np.column_stack([rims, np.where(is_body, rims[:, 1], np.inf)])
            groups = [whole]
            if is_axial and sites.caps:
                is_capped = is_body[whole.owners]
                groups = [whole[~is_capped], *sites.caps.between(whole[is_capped])]
            for group in groups:
                for cones in cones_in(distances, radii, group, self._side):
                    yield from self._packed(cones, sites.foci.members[alike][cones.owners])

    def _packed(self, cones: Cones, members: np.ndarray) -> Iterator[Cloud]:
        """Two rules on some cones, with one piece for each. They lie in members[cone]."""
        rule, check = (cones.rule(n, n) for n in (self._points + self._orders.finer, self._points))
        sizes = np.bincount(np.append(rule.cones, check.cones)) * self._points
        # Cones with about as many points are padded to the same number, with weights of zero.
        classes = np.ceil(3 * np.log2(sizes.clip(min=1)))
        for alike in (np.flatnonzero(classes == each) for each in np.unique(classes[sizes > 0])):
            floats = _FLOATS * int(sizes[alike].max())
            for some in (alike[each] for each in chunks(len(alike), floats)):
                points, weights = _padded(rule, some)
                others, checks = _padded(check, some)
                yield self._cloud(
                    members[some],
                    self._on_member(np.hstack([points, others])),
                    np.hstack([weights, 0 * checks]),
                    np.hstack([0 * weights, checks]),
                )

    def _pieces(self, members: np.ndarray, corners: np.ndarray) -> Pieces:
        return Pieces(self._region.geometry, self._region.cells[members], self._side, corners)

    def _on_member(self, points: np.ndarray) -> np.ndarray:
        """The members' own coordinates of points[..., axis] of the reference cell."""
        if self._side is None:
            return points
        whole = Polytopes.whole(self._region.geometry.reference, np.zeros(1), self._side)
        return (points - whole.corners[0, 0]) @ np.linalg.pinv(whole.spans[0])

    def _cloud(
        self, members: np.ndarray, points: np.ndarray, weights: np.ndarray, checks: np.ndarray
    ) -> Cloud:
        region = self._region
        rule = Rule(self._shape, points, weights)
        return Cloud(region.geometry, rule, checks, region.cells[members], self._side, members)


def _padded(rule: Points, cones: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points (cone, point, axis) of a rule on some of its cones, and their weights."""
    firsts, ends = rule.cones.searchsorted([cones, cones + 1])[..., None]
    rows = firsts + np.arange((ends - firsts).max())
    # Any of a cone's own points will do for the padding. Those of another might be singular here.
    taken = np.minimum(rows, ends - 1)
    weights = rule.weights.take(taken, axis=0) * (rows < ends)[..., None]
    shape = len(cones), weights[0].size
    points = rule.points.take(taken, axis=0).reshape(*shape, rule.points.shape[2])
    return points, weights.reshape(shape)

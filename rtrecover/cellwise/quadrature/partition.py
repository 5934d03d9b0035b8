"""Cut cells or sides into pieces on which the data is proved to be close to polynomials.

Most members stay whole. A piece's *charge* is its share of the member times its data's distance
from a polynomial, relative to the data's size on the member. Where the charges add up to too much,
the pieces with the largest are halved, each across the edge that lowers its charge most. So the
cuts close in on a step or a spike, and run along a layer. What is left widens the bounds.
Only where the data is *plain*, and what is left would swamp the gap, are its samples trusted.

This is the one place that settles whether a member is proved.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...bridge.shapes import deviation_of
from ...parallel.errors import together
from ...reference.rules import gauss
from ..exactness import affine_exactness
from ..fields import Field
from ..integrals import ROUNDING, TRUE_SHAPE, Sampled
from ..pieces import Pieces, halvings
from ..regions import Region
from .factors import Factors, Weighting

# A rule with so many degrees beyond the first has about the points of that and its check together.
_EXTRA_DEGREES = 4
_FOR_BENDS = 2  # Under a map that is not affine, the data's series needs so many more degrees.
_CHEAP_POINTS = 1e4  # A rule with so many points on all members costs about what a call does.
_FEW_POINTS = 3e5  # The pieces may have so many on any mesh, which take about a second.
_FEW_CELLS = 256  # A coarser mesh can afford the tolerance of this one, and may well need it.
_MOST_PIECES = 256  # So many find the corners of a spike that is 1e-6 of a cell wide.
_LEAST_CHARGE = 1e-13  # The allowance for rounding would hide any further gain.
_PLAIN = 8.0  # Data whose slopes grow no faster has no feature much finer than a rule's spacing.
# Where a coefficient nearly vanishes along an edge of a simplex, no affordable pieces follow its
# inverse. Beyond this charge a proof would swamp the gap.
_LARGEST_CHARGE = 0.1
_MARKED = 0.25  # The pieces with this share of their member's largest charge are halved together.
_TIE = 0.2  # Two ways to halve a piece are as good if their charges differ by less than this share.
_THINNEST = 1e3  # A piece keeps so many times the width of the rim on which no range holds.
_MOST_OTHERS = 3  # Beside the data, these are the weight's inverse, the measure and its inverse.
_UNBOUNDED = 1e150  # This stands for ∞ in the charges, so that a smaller piece has a smaller one.


class Batch(NamedTuple):
    """Some pieces that are evaluated together.

    Attributes:
        members: (piece) The row of each in the partition's region.
        shares: (piece) Its share of that member's reference cell.
        factors: Their majorants.
    """

    members: np.ndarray
    shares: np.ndarray
    factors: Factors

    @property
    def is_cut(self) -> bool:
        """Whether the pieces are parts of their members."""
        return self.factors.pieces.corners.ndim == 3

    def only(self, chosen: np.ndarray) -> "Batch":
        """The pieces with chosen[piece]."""
        return Batch(self.members[chosen], self.shares[chosen], self.factors.only(chosen))


class Cover(NamedTuple):
    """The pieces of the affine members, or of the others.

    Attributes:
        batches: All pieces of the members that are proved.
        is_proved: (member) Whether it is one of those.
        sampled: Why a member of this kind is not proved, if one is not.
    """

    batches: list[Batch]
    is_proved: np.ndarray
    sampled: Sampled


@dataclass(frozen=True, eq=False)
class Partition:
    """The pieces of a region for some data. Nothing is computed before a bound asks for it.

    Attributes:
        region: The cells or sides.
        data: The fields.
        degree: That of the first rule, 2k + 6.
        weighting: Which of the data is a weight, if any is.
        is_rough: (member) Where the solve's rules have found it rough, so its samples are no help.
    """

    region: Region
    data: tuple[Field, ...]
    degree: int
    weighting: Weighting | None = None
    is_rough: np.ndarray | np.bool_ = np.False_

    def cover(self, is_affine: bool) -> Cover:
        """The pieces of the affine members, or of the others. Collective.

        They are found apart, since the affine ones need none for data that is a polynomial.
        """
        return self._affine if is_affine else self._others

    @functools.cached_property
    def first_degree(self) -> int:
        """The degree of the first rule on these members."""
        return affine_exactness(self.region, self.degree, None).degree

    @functools.cached_property
    def top(self) -> int:
        """The highest degree of a rule on a piece. Few members can afford more. Collective."""
        least = self.first_degree + _EXTRA_DEGREES
        least += 0 if self.region.geometry.is_affine else _FOR_BENDS
        affordable = _CHEAP_POINTS / max(self.region.count(), 1)
        degree = least
        while degree < least + self.degree and self._points(degree + 2) <= affordable:
            degree += 2
        return degree

    @property
    def affordable_pieces(self) -> float:
        """How many pieces any mesh can afford. Their rules lie between the first and the top."""
        return _FEW_POINTS / np.sqrt(self._points(self.first_degree) * self._points(self.top))

    @functools.cached_property
    def is_cheap(self) -> bool:
        """Whether the rule of the top degree costs next to nothing on all members. Collective."""
        return self.region.count() * self._points(self.top) <= _CHEAP_POINTS

    @functools.cached_property
    def tolerance(self) -> float:
        """A relative error that is negligible beside the width of any enclosure. Collective.

        On N cells, that width falls no faster than N^(−(2k + 2) / dim). For sin πx, the factor
        before it falls about tenfold with each degree, from 0.4 at k = 1. We stay 40 times below.
        """
        geometry = self.region.geometry
        cells = max(self.region.mesh.comm.allreduce(len(geometry.cells)), _FEW_CELLS)
        order = self.degree - 4
        return 0.1 ** (order / 2) * float(cells) ** (-order / geometry.dim)

    @property
    def least_charge(self) -> float:
        """The sum of a member's charges at which cutting ends. Collective."""
        return max(self.tolerance, _LEAST_CHARGE)

    @functools.cached_property
    def _affine(self) -> Cover:
        return self._found(self.region.affine, is_bent=False)

    @functools.cached_property
    def _others(self) -> Cover:
        return self._found(~self.region.affine, deviation_of(self.region.mesh) is not None)

    def _found(self, chosen: np.ndarray, is_bent: bool) -> Cover:
        """The cover of the members with chosen[member], which may be bent onto a true shape."""
        sampled = frozenset(filter(None, (field.without_ranges for field in self.data)))
        if not (sampled or is_bent):
            return _Cutter(self, chosen).cover()
        # A true shape is only sampled, so a proof on its bent cells would cost much and add little.
        return Cover([], np.zeros(len(chosen), bool), sampled or TRUE_SHAPE)

    def _points(self, degree: int) -> int:
        return len(gauss(self.region.reference, degree).weights)


class _Cutter:
    """Finds the pieces of the members with chosen[member]. Collective.

    Its arrays have a row for each piece. The *excess* is a factor's distance from a polynomial.
    """

    def __init__(self, partition: Partition, chosen: np.ndarray) -> None:
        self._partition = partition
        self._region = region = partition.region
        self._comm = region.mesh.comm
        self._top = partition.top
        self._tolerance = partition.least_charge
        self._rangers = {each: each.ranger(region.sides is not None) for each in partition.data}
        self._count = max(region[chosen].count(), 1)
        self._members = np.flatnonzero(chosen)
        self._shares = np.ones(len(self._members))
        corners = region.reference.corners
        self._corners = np.broadcast_to(corners, (len(self._members), *corners.shape))
        self._is_final = np.zeros(len(self._members), bool)
        self._prefers_short = np.zeros(len(self._members), bool)
        self._whole: list[Batch] = []
        with together(self._comm):
            self._figures = self._measured(self._members, None, self._whole)

    def cover(self) -> Cover:
        """Halve pieces until no member's charge is too large, or no more can be afforded."""
        growths = self._on_members(self._figures[:, 3].max(axis=1))
        budget = max(self._partition.affordable_pieces, self._count)
        while True:
            charges, is_bounded = self._charges()
            totals = self._on_members(charges)
            is_needy = totals > self._tolerance
            needy = self._comm.allreduce(np.count_nonzero(is_needy))
            is_needy &= self._on_members(1.0) < min(1 + budget / max(needy, 1), _MOST_PIECES)
            open_charges = np.where(is_needy[self._members] & ~self._is_final, charges, 0)
            largest = np.zeros(len(totals))
            np.maximum.at(largest, self._members, open_charges)
            is_marked = open_charges > _MARKED * largest[self._members]
            # Once only final pieces matter, cutting the others gains nothing.
            is_marked &= (self._on_members(open_charges) > totals / 2)[self._members]
            if not self._comm.allreduce(np.count_nonzero(is_marked)):
                break
            with together(self._comm):
                self._halve(np.flatnonzero(is_marked), charges[is_marked])

        counts = self._on_members(1.0)
        has_no_bound = self._on_members(is_bounded) < counts
        is_proved = (counts > 0) & ~has_no_bound & ~self._swamping(growths, totals)
        is_whole = is_proved & (counts == 1)
        batches = [each.only(is_whole[each.members]) for each in self._whole]
        cut = np.flatnonzero((is_proved & ~is_whole)[self._members])
        with together(self._comm):
            for rows, factors, *_ in self._evaluated(self._members[cut], self._corners[cut]):
                batches.append(Batch(self._members[cut[rows]], self._shares[cut[rows]], factors))
        return Cover(batches, is_proved, unbounded(self._partition.data))

    def _swamping(self, growths: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """(member) The plain ones whose charges, totals[member], would swamp the gap. Collective.

        The tolerance suits an enclosure, whose width is a product of two gaps. So its root suits
        one gap. Where the data is a polynomial, only a weight's inverse is in doubt, and that is
        a mere factor of the gap.
        """
        is_polynomial = growths == 0
        is_plain = (growths <= _PLAIN) & ~self._partition.is_rough
        is_steep = is_plain & ~is_polynomial & (totals > self._tolerance)
        mean = self._comm.allreduce(totals[is_steep].sum()) / self._count
        is_steep &= mean > np.sqrt(self._tolerance)
        return is_steep | is_polynomial & (totals > _LARGEST_CHARGE)

    def _evaluated(
        self, members: np.ndarray, corners: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, Factors, np.ndarray, list[np.ndarray]]]:
        """Batch by batch: the rows of some pieces, and what `Factors.evaluate` finds on them."""
        region = replace(self._region[members], corners=corners)
        for rows, pieces in region.pieces(self._top + 1):
            yield rows, *Factors.evaluate(pieces, self._rangers, self._partition.weighting)

    def _measured(
        self, members: np.ndarray, corners: np.ndarray | None, batches: list | None = None
    ) -> np.ndarray:
        """(piece, figure, factor) The excess, the size, a weight's overlap, and a datum's growth.

        The factors are the data, and after them the weight's inverse and the measure's. Whole
        members are also added to a list of batches.
        """
        data = self._partition.data
        figures = np.zeros((len(members), 4, len(data) + _MOST_OTHERS))
        for rows, factors, overlaps, growths in self._evaluated(members, corners):
            for i, each in enumerate(factors.everything()):
                figures[rows, 0, i] = each.excess.reshape(-1, len(rows)).max(axis=0)
                figures[rows, 1, i] = each.level.reshape(-1, len(rows)).max(axis=0)
            if weighting := self._partition.weighting:
                figures[rows, 2, data.index(weighting.field)] = overlaps
            for i, growth in enumerate(growths):
                figures[rows, 3, i] = growth
            if batches is not None:
                batches.append(Batch(members[rows], np.ones(len(rows)), factors))
        return np.fmin(figures, _UNBOUNDED)

    def _charges(self) -> tuple[np.ndarray, np.ndarray]:
        """(piece) Its charge, and whether everything is bounded on it. Collective.

        This also sets the scales[member, factor] of the charges. A datum that is far smaller on a
        member than on average need not be resolved there, unless it is inverted.
        """
        sizes = self._figures[:, 1]
        sizes = self._shares[:, None] * np.where(sizes < _UNBOUNDED, sizes, 0)
        self._means = self._comm.allreduce(sizes.sum(axis=0)) / self._count
        weighting = self._partition.weighting
        inverted = weighting.field if weighting and weighting.is_inverted else None
        has_floor = [each is not inverted for each in self._partition.data] + _MOST_OTHERS * [False]
        self._scales = np.column_stack([self._on_members(each) for each in sizes.T])
        self._scales += np.where(has_floor, self._means, 0)
        return self._charged(self._members, self._shares, self._figures)

    def _charged(
        self, members: np.ndarray, shares: np.ndarray, figures: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`_charges` for any pieces of the members, by the present scales."""
        excess, sizes, overlaps, _ = figures.swapaxes(0, 1)
        is_bounded = ((sizes < _UNBOUNDED) & (overlaps <= ROUNDING * self._means)).all(axis=1)
        scales = np.maximum(self._scales[members], excess / _UNBOUNDED)
        relative = (excess / np.where(scales > 0, scales, 1)).sum(axis=1)
        return shares * np.where(is_bounded, relative, _UNBOUNDED), is_bounded

    def _halve(self, rows: np.ndarray, charges: np.ndarray) -> None:
        """Replace some pieces, with these charges, by their best halves. A thin one becomes final.

        In a tie the longest edge is cut. If that gains nothing, the next tie goes to the shortest:
        only a cut along a sliver parts its two edges.
        """
        cell = self._region.reference
        is_thin = self._is_thin(rows)
        self._is_final[rows[is_thin]] = True
        rows = rows[~is_thin]
        ends, matrices = halvings(cell)
        corners = self._corners[rows]
        trials = (matrices @ corners[:, None, None]).reshape(-1, *cell.corners.shape)
        members = self._members[rows].repeat(2 * len(ends))
        shares = self._shares[rows].repeat(2 * len(ends)) / 2
        figures = self._measured(members, trials)
        left = self._charged(members, shares, figures)[0].reshape(-1, len(ends), 2).sum(axis=2)

        edges = corners[:, ends[:, 1]] - corners[:, ends[:, 0]]
        lengths = np.linalg.norm(edges @ np.linalg.inv(cell.from_regular).T, axis=2)
        lengths /= lengths.max(axis=1, keepdims=True)
        prefers_short = self._prefers_short[rows]
        penalties = np.where(prefers_short[:, None], lengths, 1 - lengths)
        best = np.arange(len(rows)), (left * (1 + _TIE * penalties)).argmin(axis=1)
        is_in_vain = (1 + _TIE) * left[best] > charges[~is_thin]
        picked = np.arange(len(members)).reshape(-1, len(ends), 2)[best].ravel()

        def with_halves(present: np.ndarray, halves: np.ndarray) -> np.ndarray:
            return np.concatenate([np.delete(present, rows, axis=0), halves])

        self._members = with_halves(self._members, members[picked])
        self._shares = with_halves(self._shares, shares[picked])
        self._corners = with_halves(self._corners, trials[picked])
        self._figures = with_halves(self._figures, figures[picked])
        self._is_final = with_halves(self._is_final, np.zeros(len(picked), bool))
        turns = (is_in_vain & ~prefers_short).repeat(2)
        self._prefers_short = with_halves(self._prefers_short, turns)

    def _is_thin(self, rows: np.ndarray) -> np.ndarray:
        """(row) Whether a piece is so thin that rounding could move its points off its range."""
        corners = self._corners[rows]
        axes = corners[:, self._region.reference.axis_ends] - corners[:, :1]
        thickness = 1 / abs(np.linalg.inv(axes)).max(axis=(1, 2), initial=1)
        whole = Pieces(self._region.geometry, self._region.cells[self._members[rows]], None)
        return thickness < _THINNEST * whole.insets

    def _on_members(self, values: np.ndarray | float) -> np.ndarray:
        """(member) The sums of values[piece]."""
        values = np.broadcast_to(values, len(self._members))
        return np.bincount(self._members, values, len(self._region)).astype(float)


def unbounded(fields: Sequence[Field]) -> Sampled:
    """The reason why some members have no proof, although these fields have ranges."""
    names = dict.fromkeys(field.name for field in fields if field.affine_degree != 0)
    subject = " or ".join(names) or "the map"
    return frozenset({f"{subject} is unbounded, too steep or of uncertain sign in some cells"})

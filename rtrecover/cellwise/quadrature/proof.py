"""Integrate piece by piece, with an error that is proved by the integrand's majorant."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...parallel.errors import together
from ...reference.rules import gauss
from ..fields import Field
from ..integrals import PROVED
from ..pieces import Pieces
from ..regions import Region
from .factors import Factors
from .majorants import Majorant
from .partition import Batch, Partition

Bound = Callable[[Factors], list[Majorant]]

_NEGLIGIBLE = 0.25  # Lower degrees on a member's pieces may add this share to its least error.


class Proof:
    """Proved integrals and extremes, on those members that need pieces and have them. Collective.

    Args:
        partition: Where the pieces come from.
        rows: (member) The places in its region.
        is_needed: (member) Where a proof is wanted; None if it is on no rank.

    Attributes:
        is_proved: (member) Where it is wanted and found. The methods' results are for these alone.
        rows: The places of those members in the partition's region.
        has_members: Whether any rank has such members.
        leaves_members: Whether any rank may have others.
        sampled: Why some that want a proof have none, if that is so.
    """

    def __init__(
        self, partition: Partition, rows: np.ndarray, is_needed: np.ndarray | None
    ) -> None:
        self.partition = partition
        self.is_proved = np.zeros(len(rows), bool)
        self.rows = rows[:0]
        self.has_members = False
        self.leaves_members = True
        self.sampled = PROVED
        if is_needed is None:
            return
        comm = partition.region.mesh.comm
        is_affine = partition.region.affine[rows]
        wanted = np.array([~is_affine, is_affine]) & is_needed
        self._covers = []
        for kind in np.flatnonzero(comm.allreduce(wanted.sum(axis=1))):
            cover = partition.cover(is_affine=bool(kind))
            self._covers.append(cover)
            self.is_proved |= wanted[kind] & cover.is_proved[rows]
            if comm.allreduce(np.count_nonzero(wanted[kind] & ~self.is_proved)):
                self.sampled |= cover.sampled
        self.rows = rows[self.is_proved]
        proved, count = comm.allreduce(np.array([len(self.rows), len(rows)]))
        self.has_members = proved > 0
        self.leaves_members = proved < count

    @functools.cached_property
    def _batches(self) -> list[Batch]:
        """The pieces, whose ``members`` count among the proved ones alone."""
        places = np.full(len(self.partition.region), -1)
        places[self.rows] = np.arange(len(self.rows))
        found = []
        for cover in self._covers:
            for batch in cover.batches:
                if (is_needed := places[batch.members] >= 0).any():
                    batch = batch.only(is_needed)
                    found.append(batch._replace(members=places[batch.members]))
        return found

    def integrate(
        self, work: Callable, bound: Bound, fields: tuple[Field | None, ...]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Some means on each member, and bounds of their errors. Collective.

        Args:
            work: See `Sampling.estimate`. It returns two arrays of means for each integral.
            bound: Gives each integrand's majorant.
            fields: See `Region.map`.
        """
        region = self.partition.region[self.rows]
        comm = region.mesh.comm
        first = self.partition.first_degree
        degrees = sorted({first - 4, first - 2, first, first + 2, first + 4, self.partition.top})
        tolerance = self.partition.tolerance
        is_cheap = self.partition.is_cheap
        with together(comm):
            planned = list(
                _planned(self._batches, bound, degrees, tolerance, len(region), is_cheap)
            )

        sums: list[np.ndarray] = []
        counts = np.zeros((2, len(degrees)), int)
        for plan in planned:
            counts[int(plan.batch.is_cut)] += np.bincount(plan.places, minlength=len(degrees))
        for is_cut, place in np.argwhere(comm.allreduce(counts)).tolist():
            members, shares, pieces = _joined(region, planned, bool(is_cut), place)
            means = pieces.map(gauss(region.reference, degrees[place]), work, *fields)
            sums = sums or [np.zeros((len(region), *each.shape[1:])) for each in means]
            sums = [_added(*each, members, shares) for each in zip(sums, means, strict=True)]
        errors = [np.zeros(each.shape) for each in sums[::2]]
        for batch, _, bounds in planned:
            for total, each in zip(errors, bounds, strict=True):
                np.add.at(total, batch.members, each)
        return sums, errors

    def suprema(self, work: Callable, fields: tuple[Field, ...], count: int) -> np.ndarray:
        """(2, member, count) The largest and the mean of some bounds on the pieces. Collective.

        Args:
            work: Takes `Pieces`, their members' rows and each `Ranger` to bounds[piece, count].
            fields: Any that have rules for ranges.
            count: The number of bounds.
        """
        region = self.partition.region
        rangers = [field.ranger(region.sides is not None) for field in fields]
        largest = np.full((len(self.rows), count), -np.inf)
        means = np.zeros(largest.shape)
        with together(region.mesh.comm), np.errstate(all="ignore"):
            for members, shares, factors in self._batches:
                old = factors.pieces
                pieces = Pieces(old.geometry, old.cells, old.side, old.corners)
                bounds = np.fmin(work(pieces, members, *rangers), np.inf)
                np.maximum.at(largest, members, bounds)
                np.add.at(means, members, shares[:, None] * bounds)
        return np.stack([largest, means])

    def peaks(self, bound: Bound, norms: list[np.ndarray]) -> list[np.ndarray]:
        """(member) Bounds of some functions' magnitudes, from their root mean squares. Collective.

        A whole member's function is within its excess of a polynomial of any degree, whose
        magnitude is bounded as in `peaks_by_degree`.
        """
        cell = self.partition.region.reference
        peaks = [np.zeros(len(self.rows)) for _ in norms]
        with together(self.partition.region.mesh.comm):
            for members, shares, factors in self._batches:
                for peak, norm, majorant in zip(peaks, norms, bound(factors), strict=True):
                    degrees = range(majorant.terms.shape[-2])
                    excess = majorant.beyond_each(degrees)
                    counts = np.array([[cell.polynomial_count(degree)] for degree in degrees])
                    by_norm = (excess + counts * (norm[members] + excess)).min(axis=0)
                    by_norm[shares < 1] = np.inf
                    np.maximum.at(peak, members, np.minimum(by_norm, majorant.size))
        return peaks


class _Plan(NamedTuple):
    """A batch, with the places[piece] of its rules' degrees, and each integral's errors[piece]."""

    batch: Batch
    places: np.ndarray
    errors: list[np.ndarray]


def _planned(
    batches: list[Batch],
    bound: Bound,
    degrees: list[int],
    tolerance: float,
    count: int,
    is_cheap: bool,
) -> Iterator[_Plan]:
    """Give each piece the least of the degrees that is good enough for all of the integrals.

    Args:
        batches: The pieces.
        bound: Gives each integrand's majorant.
        degrees: Those of the rules to choose from, in rising order.
        tolerance: An error of this share of an integrand's size is good enough.
        count: The number of members.
        is_cheap: Whether all whole members can afford the top degree, and so get it.
    """
    found = []
    for batch in batches:
        majorants = bound(batch.factors)
        tails = [batch.shares * each.beyond_each([-1, *degrees]) for each in majorants]
        errors = [2 * each[1:] for each in tails]
        if batch.is_cut:
            # Rounding moves the points. `ChosenRules.noise` allows for that by the data's slope on
            # the whole member, which may be far less than that on a piece.
            shifts = batch.shares * _shifts(batch.factors.pieces)
            for error, each in zip(errors, majorants, strict=True):
                error += shifts * each.terms[..., 1:2, :].sum(axis=-2)
        found.append((batch, errors, np.array([_largest(each[0]) for each in tails])))

    # What the top degree leaves on a member, as it does at a jump, is shared among its pieces.
    left = np.zeros((count, len(found[0][1]) if found else 0))
    pieces = np.zeros(count)
    for batch, errors, _ in found:
        np.add.at(left, batch.members, np.column_stack([_largest(each[-1]) for each in errors]))
        np.add.at(pieces, batch.members, 1)
    for batch, errors, scales in found:
        allowed = tolerance * scales + _NEGLIGIBLE * left[batch.members].T / pieces[batch.members]
        largest = np.array(
            [each.reshape(len(degrees), -1, len(batch.members)).max(axis=1) for each in errors]
        )
        is_enough = (largest <= (largest[:, -1] + allowed)[:, None]).all(axis=0)
        is_enough &= (batch.shares < 1) | (not is_cheap)
        is_enough[-1] = True
        places = is_enough.argmax(axis=0)
        rows = np.arange(len(places))
        yield _Plan(batch, places, [each[places, ..., rows] for each in errors])


def _shifts(pieces: Pieces) -> np.ndarray:
    """(piece) By how many of its steps the rounding of the coordinates may move a point."""
    corners = pieces.corners
    axes = corners[:, pieces.reference.axis_ends] - corners[:, :1]
    stretch = abs(np.linalg.inv(axes)).sum(axis=1).max(axis=1)
    return (pieces.dim + 1) * stretch * pieces.rounding


def _largest(values: np.ndarray) -> np.ndarray:
    """(piece) The largest of values[..., piece]."""
    return values.reshape(-1, values.shape[-1]).max(axis=0)


def _joined(
    region: Region, planned: list[_Plan], is_cut: bool, place: int
) -> tuple[np.ndarray, np.ndarray, Region]:
    """The members, the shares and the region of the whole or the cut pieces with one degree."""
    members = [np.empty(0, int)]
    shares = [np.empty(0)]
    corners = [np.empty((0, *region.reference.corners.shape))]
    for batch, places, _ in planned:
        if batch.is_cut == is_cut:
            chosen = places == place
            members.append(batch.members[chosen])
            shares.append(batch.shares[chosen])
            if is_cut:
                corners.append(batch.factors.pieces.corners[chosen])
    rows = np.concatenate(members)
    part = replace(region[rows], corners=np.concatenate(corners) if is_cut else None)
    return rows, np.concatenate(shares), part


def _added(
    sums: np.ndarray, means: np.ndarray, members: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The sums[member, ...] with each piece's share of its means[piece, ...] added."""
    sums = sums.astype(np.result_type(sums, means), copy=False)
    np.add.at(sums, members, (means.T * shares).T)
    return sums

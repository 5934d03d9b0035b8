"""Comparisons of ranges, and the operations that choose between them.

Where a comparison is decided, a choice is as smooth as what it chooses. Elsewhere it has a jump,
or for a minimum, a maximum and a magnitude a kink.
"""

import copy
from typing import NamedTuple

import numpy as np

from .range import ANY_ORDER, Range, aligned


class Truth(NamedTuple):
    """What is known of a condition on each piece.

    Attributes:
        may_hold: (piece) Whether it may hold somewhere.
        may_fail: (piece) Whether it may fail somewhere.
        order: That of the ranges that it compares.
    """

    may_hold: np.ndarray
    may_fail: np.ndarray
    order: int = ANY_ORDER

    @property
    def is_open(self) -> np.ndarray:
        """(piece) Whether it is not decided."""
        return self.may_hold & self.may_fail

    def __invert__(self) -> "Truth":
        return Truth(self.may_fail, self.may_hold, self.order)

    def __and__(self, other: "Truth") -> "Truth":
        order = min(self.order, other.order)
        return Truth(self.may_hold & other.may_hold, self.may_fail | other.may_fail, order)

    def __or__(self, other: "Truth") -> "Truth":
        return ~(~self & ~other)


class Cases:
    """Assumes outcomes for the comparisons that are open, and keeps to them.

    With χ = 0 or 1, intervals put χ + 100 (1 − χ) anywhere in [0, 101]. The two cases give 1 and
    100. Each open comparison on a piece is a *fork*.

    Args:
        patterns: (piece) Its bits are the outcomes at the piece's forks, in order.
        limits: (piece) So many forks get an outcome. The others stay open.

    Attributes:
        forks: (piece) How many it has met, also through those that are made by `only`.
    """

    def __init__(self, patterns: np.ndarray, limits: np.ndarray) -> None:
        self._rows = np.arange(len(patterns))
        self._patterns = patterns
        self._limits = limits
        self._places: dict[tuple[Range, Range], np.ndarray] = {}
        self.forks = np.zeros(len(patterns), int)

    @property
    def assumes_any(self) -> bool:
        """Whether some forks get an outcome."""
        return bool(self._limits.any())

    def only(self, chosen: np.ndarray) -> "Cases":
        """The same cases, for ranges on the chosen pieces alone. None may be chosen twice."""
        part = copy.copy(self)
        part._rows = self._rows[chosen]
        part._places = {}
        return part

    def less(self, a: Range, b: Range, level: Range) -> Truth:
        """Whether a < b, wherever the level a − b has a value."""
        truth = Truth(level.low < 0, level.high >= 0, level.order)
        if not truth.is_open.any():
            return truth
        # An analytic level that varies has almost no zeros, so a < b is the opposite of b < a.
        varies = level.corners.min(axis=0) < level.corners.max(axis=0)
        rows = self._rows
        earlier = self._places.get((b, a), np.full(len(rows), -1))
        is_opposite = (earlier >= 0) & level.is_smooth & varies
        own = self._places.setdefault((a, b), np.full(len(rows), -1))
        is_new = truth.is_open & ~is_opposite & (own < 0)
        own[is_new] = self.forks[rows[is_new]]
        self.forks[rows[is_new]] += 1

        places = np.where(is_opposite, earlier, own)
        is_assumed = truth.is_open & (places < self._limits[rows])
        holds = (self._patterns[rows] >> np.where(is_assumed, places, 0)) % 2 != is_opposite
        may_hold = truth.may_hold & (holds | ~is_assumed)
        return Truth(may_hold, truth.may_fail & ~(holds & is_assumed), level.order)


def less(a: Range, b: Range, cases: Cases) -> Truth:
    """Whether a < b. A comparison with NaN fails."""
    level = a - b
    return cases.less(a, b, level) & _has_values(level)


def less_equal(a: Range, b: Range, cases: Cases) -> Truth:
    """Whether a ≤ b. A comparison with NaN fails."""
    level = b - a
    return ~cases.less(b, a, level) & _has_values(level)


def equal(a: Range, b: Range) -> Truth:
    """Whether a = b. A comparison with NaN fails."""
    level = a - b
    return Truth(level.least_size == 0, level.size > 0) & _has_values(level)


def _has_values(level: Range) -> Truth:
    return Truth(np.ones(len(level.low), bool), level.is_partial, level.order)


def either(chosen: np.ndarray, a: Range, b: Range) -> Range:
    """The range that is a on the chosen pieces, and b on the others."""
    return conditional(Truth(chosen, ~chosen), a, b)


def unknown_where(chosen: np.ndarray, a: Range) -> Range:
    """A range, of which nothing is known any more on the chosen pieces."""
    if not chosen.any():
        return a
    return either(chosen, Range.between(np.array([-np.inf]), np.array([np.inf]), a.order), a)


def conditional(truth: Truth, a: Range, b: Range) -> Range:
    """The range that is a where a condition holds, and b elsewhere."""
    return _choice(truth, a, b, np.minimum(a.low, b.low), np.maximum(a.high, b.high), False)


def maximum(a: Range, b: Range) -> Range:
    """The greater of two functions. As at a point, a number wins over NaN."""
    level = a - b
    may_fail = (level.low < 0) | level.is_partial
    truth = Truth((level.high > 0) | level.is_partial | ~may_fail, may_fail)
    low = np.maximum(np.where(a.is_partial, b.low, a.low), np.where(b.is_partial, a.low, b.low))
    low = np.where(a.is_partial & b.is_partial, np.minimum(a.low, b.low), low)
    return _choice(truth, a, b, low, np.maximum(a.high, b.high), ~level.is_partial)


def minimum(a: Range, b: Range) -> Range:
    """The lesser of two functions. As at a point, a number wins over NaN."""
    return -maximum(-a, -b)


def magnitude(a: Range) -> Range:
    """The absolute value."""
    return _choice(Truth((a.high > 0) | (a.low >= 0), a.low < 0), a, -a, a.least_size, a.size, True)


def _choice(
    truth: Truth,
    a: Range,
    b: Range,
    low: np.ndarray,
    high: np.ndarray,
    is_continuous: np.ndarray | bool,
) -> Range:
    """The range that is a where a condition holds, and b elsewhere.

    Args:
        truth: The condition.
        a: The one range.
        b: The other.
        low: (piece) A lower bound where the condition is open.
        high: (piece) An upper bound there.
        is_continuous: (piece) Whether the two functions agree where the choice changes.
    """
    is_open = truth.is_open

    def pick(of_a: np.ndarray, of_b: np.ndarray, if_open: np.ndarray | float) -> np.ndarray:
        return np.where(is_open, if_open, np.where(truth.may_hold, of_a, of_b))

    order = min(a.order, b.order, truth.order)
    slopes_of_a, slopes_of_b = aligned(a.slopes, b.slopes, order)
    slopes = pick(slopes_of_a, slopes_of_b, np.inf)
    if is_open.any():
        order = 2 if order == ANY_ORDER else order
        rough = np.full((order, slopes.shape[1]), np.inf)
        rough[0] = np.where(is_continuous, np.maximum(a.slope(1), b.slope(1)), np.inf)
        slopes = np.where(is_open, rough, aligned(slopes, rough, order)[0])
    return Range.of(
        [],
        pick(a.low, b.low, low),
        pick(a.high, b.high, high),
        np.where(truth.may_hold, a.corners, b.corners),
        slopes,
        pick(a.bend, b.bend, np.inf),
        (truth.may_hold & a.is_partial) | (truth.may_fail & b.is_partial),
        order,
    )

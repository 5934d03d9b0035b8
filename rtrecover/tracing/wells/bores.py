"""End a path where it enters the bore of the well that drains it."""

import numpy as np

from ...equation.wells import Well
from .vicinity import axis_of, distances

_HALVINGS = 50  # They find a point on a chord to the rounding of its ends.


def in_bores(wells: list[Well], x: np.ndarray) -> np.ndarray:
    """(point) The index of the well in whose bore each of x[point, axis] lies, or −1."""
    found = np.full(len(x), -1)
    for index, well in enumerate(wells):
        found[distances(x - well.centre, axis_of(well)) <= well.radius] = index
    return found


def cut_at_bore(lines: list[np.ndarray], well: Well) -> list[np.ndarray]:
    """Cut lines (point, axis), whose last axis is the time, where they last enter a well's bore."""

    def is_outside(points: np.ndarray) -> np.ndarray:
        return distances(points[:, :-1] - well.centre, axis_of(well)) > well.radius

    lasts = [int(np.flatnonzero(is_outside(line)).max(initial=0)) for line in lines]
    pairs = list(zip(lines, lasts, strict=True))
    outer = np.array([line[last] for line, last in pairs])
    inner = np.array([line[min(last + 1, len(line) - 1)] for line, last in pairs])
    starts_inside = ~is_outside(outer)
    for _ in range(_HALVINGS):
        middles = (outer + inner) / 2
        is_out = is_outside(middles)[:, None]
        outer = np.where(is_out, middles, outer)
        inner = np.where(is_out, inner, middles)
    return [
        line[:1] if is_inside else np.vstack([line[: last + 1], end])
        for (line, last), end, is_inside in zip(pairs, inner, starts_inside, strict=True)
    ]

"""Integrate over the parts of tetrahedra that lie in the cylinder x² + y² < 1, 0 < z < length.

The integral is iterated: over x, then y, then z. Each range is cut wherever the section changes
its shape, so Gauss's rules are exact for y and z. With x = sin φ the outer integrand is smooth too.
The work does not depend on how thin the cylinder is.

Tetrahedra are arrays (tetrahedron, corner, column). The first three columns are x, y and z, and
any others are interpolated linearly. New points are always convex combinations of corners, so a
face or an edge that runs along the axis is no special case.
"""

from typing import NamedTuple

import numpy as np

from ...reference.cell import INTERVAL, TETRAHEDRON
from ...reference.rules import gauss

# For four points in rising order, the pairs that a level lies between, in each of the three gaps.
_CROSSED = np.array(
    [
        [(0, 1), (0, 2), (0, 3), (0, 3)],
        [(0, 2), (0, 3), (1, 2), (1, 3)],
        [(0, 3), (0, 3), (1, 3), (2, 3)],
    ]
)


class Fibres(NamedTuple):
    """Segments along z, each of which stands for a part of the cross-section.

    Attributes:
        rows: (fibre) The tetrahedron that it lies in.
        ends: (fibre, end, column) The lower and the upper end.
        areas: (fibre) The part of the cross-section that it stands for.
    """

    rows: np.ndarray
    ends: np.ndarray
    areas: np.ndarray

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's points (fibre, point, column) along the fibres, and their volumes as weights."""
        along = gauss(INTERVAL, degree)
        lengths = self.ends[:, 1, 2] - self.ends[:, 0, 2]
        points = INTERVAL.hats(along.points) @ self.ends
        return points, np.outer(self.areas * lengths, along.weights)


def between_caps(
    tetrahedra: np.ndarray, length: float, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """Tetrahedra that fill the parts with 0 < z < length, and the row that each is a part of.

    A corner that is within ``rounding`` of a cap counts as lying on it.
    """
    rows = np.arange(len(tetrahedra))
    for level, sign in ((0.0, 1), (length, -1)):
        while True:
            heights = sign * (tetrahedra[..., 2] - level)
            kept = heights.max(axis=1) > rounding
            tetrahedra = tetrahedra[kept]
            rows = rows[kept]
            heights = heights[kept]
            cut = np.flatnonzero(heights.min(axis=1) < -rounding)
            if not len(cut):
                break
            # One edge that crosses the cap is split there. A tetrahedron has at most four.
            high = heights[cut].argmax(axis=1)
            low = heights[cut].argmin(axis=1)
            share = heights[cut, high] / np.ptp(heights[cut], axis=1)
            start = tetrahedra[cut, high]
            end = tetrahedra[cut, low]
            others = tetrahedra[cut]
            crossing = start + share[:, None] * (end - start)
            crossing[:, 2] = level
            tetrahedra[cut, low] = others[np.arange(len(cut)), high] = crossing
            tetrahedra = np.concatenate([tetrahedra, others])
            rows = np.append(rows, rows[cut])
    return tetrahedra, rows


def distances_from_axis(tetrahedra: np.ndarray) -> np.ndarray:
    """(tetrahedron) How far its projection along z lies from the axis; at most 0 if they meet."""
    projections = tetrahedra[..., :2]
    normals = np.diff(projections[:, TETRAHEDRON.edges], axis=2)[:, :, 0, ::-1] * [1, -1]
    directions = np.concatenate([projections, normals, -normals], axis=1)
    return (_unit(directions)[0] @ projections.swapaxes(1, 2)).min(axis=2).max(axis=1)


def fibres(tetrahedra: np.ndarray, degree: int) -> Fibres:
    """The fibres that integrate polynomials up to a degree over the parts with x² + y² < 1."""
    tetrahedra = _sorted_by(tetrahedra, 0)
    x = tetrahedra[..., 0]
    breaks = np.sort(np.hstack([x, _rim_crossings(tetrahedra).clip(x[:, :1], x[:, 3:])]), axis=1)
    # The integrand is a trigonometric polynomial, for which this rule errs by about 1e-11.
    rows, angles, widths = _on_intervals(np.arcsin(breaks.clip(-1, 1)), 2 * degree + 19)
    half_chords = np.cos(angles)
    sections = _sorted_by(_sections(tetrahedra[rows], 0, np.sin(angles)), 1)

    breaks = sections[..., 1].clip(-half_chords[:, None], half_chords[:, None])
    chosen, y, heights = _on_intervals(breaks, degree + 1)
    lines = _sorted_by(_sections(sections[chosen], 1, y), 2)
    return Fibres(rows[chosen], lines[:, ::3], heights * (widths * half_chords)[chosen])


def _sorted_by(points: np.ndarray, column: int) -> np.ndarray:
    """Sort each row of points[row, point, column] by one column."""
    return points[np.arange(len(points))[:, None], points[..., column].argsort(axis=1)]


def _unit(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vectors' directions and their lengths. Zero has the direction zero."""
    lengths = np.linalg.norm(vectors, axis=-1)
    return vectors / np.where(lengths > 0, lengths, 1)[..., None], lengths


def _rim_crossings(tetrahedra: np.ndarray) -> np.ndarray:
    """(tetrahedron, crossing) The x at which the edges pass x² + y² = 1; or else −1."""
    starts, ends = (tetrahedra[:, corners, :2] for corners in TETRAHEDRON.edges.T)
    directions, lengths = _unit(ends - starts)
    to_nearest = -(starts * directions).sum(axis=2)
    nearest = starts + to_nearest[..., None] * directions
    squares = 1 - (nearest**2).sum(axis=2)
    steps = np.multiply.outer([-1, 1], np.sqrt(squares.clip(min=0)))
    is_real = (squares > 0) & (to_nearest + steps > 0) & (to_nearest + steps < lengths)
    return np.hstack([*np.where(is_real, nearest[..., 0] + steps * directions[..., 0], -1)])


def _on_intervals(breaks: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss's points between the rising breaks[row, i]: their rows, places and weights."""
    rule = gauss(INTERVAL, degree)
    lengths = np.diff(breaks, axis=1)
    rows, gaps = np.nonzero(lengths > 0)
    starts = breaks[rows, gaps, None]
    lengths = lengths[rows, gaps, None]
    places = starts + lengths * rule.points[:, 0]
    return rows.repeat(len(rule.weights)), places.ravel(), (lengths * rule.weights).ravel()


def _sections(points: np.ndarray, column: int, levels: np.ndarray) -> np.ndarray:
    """Four points whose hull is that of points[row, 4], sorted by a column, at a level of it."""
    gaps = (levels[:, None] > points[:, 1:3, column]).sum(axis=1)
    starts, ends = (points[np.arange(len(points))[:, None], _CROSSED[gaps, :, i]] for i in (0, 1))
    ends -= starts
    rises = np.where(ends[..., column] > 0, ends[..., column], np.inf)
    shares = ((levels[:, None] - starts[..., column]) / rises).clip(0, 1)
    return starts + shares[..., None] * ends

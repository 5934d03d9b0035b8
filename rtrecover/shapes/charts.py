"""A copy of a parametrised curve or surface by piecewise Chebyshev series, and its closest points.

A chart needs no CAD kernel once it is made. So it outlives the model, can be sent to all ranks,
and gives closest points to rounding, where a kernel stops at its own tolerance.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy.spatial import KDTree

from ..algebra.batched import chunks

_TERMS = 13  # With so many, one series follows an eighth of a circle to rounding.
_ROUNDINGS = 4  # A coefficient is noise if it is below so many roundings of the coordinates.
# The knots of a spline draw ever shorter panels. These limits end that at about 10 MB, and before
# a panel is lost in the rounding of its parameter.
_MOST_PANELS = 2000
_MOST_HALVINGS = 30
# A series is continued by this share of its panel: through a pole, and past a trimmed end. Its
# noise grows fivefold there.
_MARGIN = 0.01
_LONGEST_STEP = 1 / 16  # Of a parameter's range. Near a pole, a short way is a wide angle.
# Gauss and Newton's steps converge at the rate of distance times curvature. They end at this share
# of the distance: what then remains leads along the shape, and leaves it only by its square.
_SHORTEST_STEP = 1e-7
_STEPS = 40  # A few are usual. So many may be needed beside a pole.

_NODES = chebyshev.chebpts1(_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_DERIVATIVE = np.vstack([chebyshev.chebder(np.eye(_TERMS)), np.zeros(_TERMS)])


class Chart:
    """A curve or a surface on a box of parameters, whose panels are halved until the series fit.

    Args:
        evaluate: Takes parameters[point, i] to points[point, axis].
        low: (i) The least parameters.
        high: (i) The greatest.

    Attributes:
        error: An estimate of its distance from the original.
    """

    def __init__(
        self, evaluate: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
    ) -> None:
        self._low = np.array(low, float)
        self._high = np.array(high, float)
        self._breaks = [np.array(ends, float) for ends in zip(low, high, strict=True)]
        for halvings in range(_MOST_HALVINGS + 1):
            tails = self._fit(evaluate)
            # The worst panels come first, so that the limit on their number leaves an even error.
            limit = max(self._noise, max(each.max() for each in tails) / _TERMS**2)
            finer = [
                np.union1d(breaks, (breaks[1:] + breaks[:-1])[each > limit] / 2)
                for breaks, each in zip(self._breaks, tails, strict=True)
            ]
            count = math.prod(len(each) - 1 for each in finer)
            if count == math.prod(map(len, tails)) or count > _MOST_PANELS:
                break
            if halvings < _MOST_HALVINGS:
                self._breaks = finer
        # At a knot the coefficients fall slowly, so that all beyond the last add up to several.
        tail = max(each.max() for each in tails)
        self.error = float(_TERMS * tail if tail > self._noise else self._noise)
        self._drop_noise()
        self._is_closed = np.array([self._closes(i) for i in range(len(self._low))])

    def _fit(self, evaluate: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """Interpolate on the present panels. Return for each parameter (panel) the last terms."""
        count = len(self._breaks)
        grids = [
            each[:-1, None] + np.outer(np.diff(each), (_NODES + 1) / 2) for each in self._breaks
        ]
        mesh = np.meshgrid(*map(np.ravel, grids), indexing="ij")
        self._seeds = np.stack(mesh, axis=-1).reshape(-1, count)
        points = evaluate(self._seeds)
        self._noise = _ROUNDINGS * np.finfo(float).eps * abs(points).max()
        self._origin = points.mean(axis=0)
        self._samples = points - self._origin

        series = self._samples.reshape(*(n for grid in grids for n in grid.shape), -1)
        for i in range(count):
            series = np.moveaxis(np.tensordot(_TO_SERIES, series, (1, 2 * i + 1)), 0, 2 * i + 1)
        # (panel, [panel], term, [term], axis)
        self._series = np.moveaxis(series, range(0, 2 * count, 2), range(count))
        by_parameter = (np.moveaxis(self._series, (i, count + i), (0, 1)) for i in range(count))
        return [abs(each[:, -2:]).reshape(len(each), -1).max(axis=1) for each in by_parameter]

    def _drop_noise(self) -> None:
        """Shorten the series to the terms that count, such as two along a cylinder's axis."""
        count = len(self._breaks)
        for axis in range(count, 2 * count):
            sizes = abs(np.moveaxis(self._series, axis, 0)).reshape(_TERMS, -1).max(axis=1)
            kept = 1 + np.flatnonzero(sizes > self._noise / _ROUNDINGS).max(initial=1)
            self._series = self._series.take(range(kept), axis=axis)

    def _closes(self, parameter: int) -> bool:
        """Whether the two ends of a parameter's range are one seam."""
        ends = np.array(2 * [self._seeds[:: 1 + len(self._seeds) // _TERMS**2]])
        ends[..., parameter] = [[self._low[parameter]], [self._high[parameter]]]
        first, last = (self._evaluate(each)[0] for each in ends)
        return bool(abs(first - last).max() <= _TERMS**2 * self.error)

    @property
    def is_flat(self) -> bool:
        """Whether it is a piece of a line, or of a plane."""
        *_, axes = np.linalg.svd(self._samples - self._samples[0], full_matrices=False)
        across = (self._samples - self._samples[0]) @ axes[len(self._breaks) :].T
        return bool(abs(across).max() <= _TERMS * self.error)

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._samples)

    def closest(self, points: np.ndarray) -> np.ndarray:
        """(point, axis) The closest points. Past its ends, the shape goes on along its tangents."""
        feet, along = self._descend(points)
        return self._origin + (feet + along)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """(point) The distances from the shape between its ends: exact if small, else no less."""
        feet, _ = self._descend(points)
        return np.linalg.norm(points - self._origin - feet, axis=1)

    def _descend(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points found, less the origin, and the way left along the tangents."""
        targets = points - self._origin
        parameters = self._seeds[self._tree.query(targets)[1]]
        feet = np.empty(points.shape)
        along = np.empty(points.shape)
        ranges = self._high - self._low
        least = self._low - _MARGIN * np.array([each[1] - each[0] for each in self._breaks])
        most = self._high + _MARGIN * np.array([each[-1] - each[-2] for each in self._breaks])
        for chunk in chunks(len(points), self._series[(0,) * len(least)].size):
            active = np.arange(chunk.start, chunk.stop)
            for _ in range(_STEPS):
                before = parameters[active]
                feet[active], tangents = self._evaluate(before)
                ways = targets[active] - feet[active]
                step = _least_squares(ranges[:, None] * tangents, ways)
                step *= ranges / (abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP).clip(min=1)
                along[active] = np.einsum("pi,pia->pa", step, tangents)

                after = before + step
                after = np.where(self._is_closed, after, after.clip(least, most))
                moves = np.einsum("pi,pia->pa", after - before, tangents)
                wrapped = self._low + (after - self._low) % ranges
                parameters[active] = np.where(self._is_closed, wrapped, after)
                shortest = _TERMS * self._noise + _SHORTEST_STEP * abs(ways).max(axis=1)
                active = active[abs(moves).max(axis=1) > shortest]
                if not len(active):
                    break
        return feet, along

    def _evaluate(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points less the origin, and their tangents[point, i, axis]."""
        count, dim = parameters.shape
        panels = tuple(
            breaks[1:-1].searchsorted(each)
            for breaks, each in zip(self._breaks, parameters.T, strict=True)
        )
        sums = self._series[panels]
        for i, (breaks, panel) in enumerate(zip(self._breaks, panels, strict=True)):
            terms = self._series.shape[dim + i]
            widths = breaks[panel + 1] - breaks[panel]
            places = 2 * (parameters[:, i] - breaks[panel]) / widths - 1
            values = chebyshev.chebvander(places, terms - 1)
            slopes = values @ _DERIVATIVE[:terms, :terms] * (2 / widths[:, None])
            basis = np.stack([values, slopes], axis=1)
            sums = basis[:, None] @ sums.reshape(count, 2**i, terms, -1)
        # The binary digits of the second index say in which parameters a sum is differentiated.
        sums = sums.reshape(count, 2**dim, -1)
        return sums[:, 0], sums[:, 2 ** np.arange(dim)[::-1]]


def _least_squares(tangents: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """(point, i) The multiples of tangents[point, i, axis] that best make up ways[point, axis]."""
    grams = tangents @ tangents.swapaxes(1, 2)
    # At a pole one tangent is only noise, which this shift ignores.
    shifts = np.finfo(float).eps * np.trace(grams, axis1=1, axis2=2) + np.finfo(float).tiny
    grams += shifts[:, None, None] * np.eye(tangents.shape[1])
    return np.linalg.solve(grams, tangents @ ways[..., None])[..., 0]

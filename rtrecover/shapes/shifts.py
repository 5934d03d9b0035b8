"""Keep a function where it is in space, while the cells that hold it move a little."""

import numpy as np
from basix.finite_element import FiniteElement

from ..algebra.batched import chunks
from ..reference.tables import tabulate
from .maps import Maps

_STEPS = 4  # Newton's method starts about a tenth of a cell away, and doubles its digits each time.
_FARTHEST = 0.5  # No polynomial is continued further beyond its cell than this share of it.


class Shifts:
    """The owned cells whose maps have changed.

    Args:
        before: (owned cell) The old maps.
        after: (owned cell) The new ones.
    """

    def __init__(self, before: Maps, after: Maps) -> None:
        self._cells = np.flatnonzero((before.terms != after.terms).any(axis=(1, 2)))
        self._before = before[self._cells]
        self._moves = Maps(after.blending, after.terms[self._cells] - self._before.terms)
        self._places: dict[bytes, np.ndarray] = {}

    def resample(self, element: FiniteElement, coefficients: np.ndarray) -> None:
        """Interpolate each old polynomial in its moved cell, in coefficients[cell, i, block]."""
        points = element.points.astype(np.float64)
        if points.tobytes() not in self._places:
            self._places[points.tobytes()] = self._pulled_back(points)
        places = self._places[points.tobytes()].astype(element.dtype)
        for chunk in chunks(len(places), len(points) * element.dim):
            cells = self._cells[chunk]
            basis = tabulate(element, 0, places[chunk].reshape(-1, points.shape[1]))
            values = basis.reshape(len(cells), len(points), element.dim) @ coefficients[cells]
            coefficients[cells] = element.interpolation_matrix @ values

    def _pulled_back(self, points: np.ndarray) -> np.ndarray:
        """(cell, point, axis) The old reference coordinates of some points of the moved cells."""
        blending = self._before.blending
        dim = points.shape[1]
        moves = self._moves.images(points)
        places = np.tile(points, (len(moves), 1, 1))
        # A corner that stays, for one, needs no search.
        cells, moved = np.nonzero(moves.any(axis=2))
        nodes = blending.to_values @ self._before.offsets()
        targets = tabulate(blending.element, 0, points)[0, ..., 0] @ nodes + moves
        for chunk in chunks(len(cells), (2 * dim + 1) * blending.element.dim):
            rows = cells[chunk]
            start = points[moved[chunk]]
            found = start
            for _ in range(_STEPS):
                sums = tabulate(blending.element, 1, found)[..., 0].swapaxes(0, 1) @ nodes[rows]
                misses = targets[rows, moved[chunk]] - sums[:, 0]
                steps = np.linalg.solve(sums[:, 1:].swapaxes(1, 2), misses[..., None])[..., 0]
                found = (found + steps).clip(start - _FARTHEST, start + _FARTHEST)
            places[rows, moved[chunk]] = found
        return places

"""Find the boxes that hold points, for many points at once.

DOLFINx's `bb_tree` needs a mesh, which the cells that `plot` gathers are not. It pads all boxes
alike, where ours follow each cell's size and bulge. It also takes 2.7 times as long to build.
"""

import numpy as np
from scipy.spatial import KDTree

_BRANCHES = 4
_SAMPLES = 1000  # About so many boxes are looked at to find the typical one.


class BoxTree:
    """Boxes from low[box, axis] to high[box, axis], in a tree with four branches at each node."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self._order = np.arange(len(low))
        if len(low):
            # A k-d tree puts neighbours next to each other. With the typical box as the unit of
            # length, it does so on a stretched mesh too.
            centres = (low + high) / np.median((high - low)[:: 1 + len(low) // _SAMPLES], axis=0)
            self._order = KDTree(centres, 2, compact_nodes=False, balanced_tree=False).indices
        # One comparison tests both ends: x is inside if (x, −x) ≥ (low, −high).
        bounds = np.hstack([low, -high]).take(self._order, axis=0).T
        self._levels: list[np.ndarray] = []
        while not self._levels or bounds.shape[1] > 1:
            filled = np.pad(
                bounds, [(0, 0), (0, -bounds.shape[1] % _BRANCHES)], constant_values=np.inf
            )
            groups = filled.reshape(len(bounds), -1, _BRANCHES)
            self._levels.insert(0, np.ascontiguousarray(groups))
            bounds = np.minimum.reduce([groups[..., branch] for branch in range(_BRANCHES)])

    def holding(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of a row of points[point, axis] and a box that holds it."""
        signed = np.vstack([points.T, -points.T])
        rows = np.arange(len(points) if len(self._order) else 0)
        boxes = np.zeros_like(rows)
        for level in self._levels:
            inside = np.ones((len(rows), _BRANCHES), bool)
            for coordinate, bound in zip(signed, level, strict=True):
                inside &= coordinate.take(rows)[:, None] >= bound.take(boxes, axis=0)
            pairs, branches = np.divmod(np.flatnonzero(inside), _BRANCHES)
            rows = rows[pairs]
            boxes = _BRANCHES * boxes[pairs] + branches
        return rows, self._order[boxes]

"""Mark so much that a few steps reach a tolerance, and the last one barely does.

The cells' shares add up to an enclosure's half width. Those at the foci are lowered by zooming in.
The others are the *spread* error. Refinement lowers the marked part of that by a *gain*, which the
order of convergence bounds, and which the last step has measured.
"""

import math
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from .marking import dorfler_cells

_SAFETY = 0.85  # A near miss costs a whole step, so the aim is this share of the tolerance.
_GROWTH = 4.0  # Where the solution is smooth, a step multiplies the cells by at most about this.
_UNMARKED = 0.5  # A full step leaves so much unmarked, as a share of what the marked cells keep.
_LEAST_GAIN = 2.0  # That of u ~ √r, as along the front of a crack. Few singular lines gain less.


class Target(NamedTuple):
    """A half width to reach, and the power of h by which it falls where the solution is smooth."""

    half_width: float
    order: int

    @property
    def aim(self) -> float:
        """The half width that the last step should leave."""
        return _SAFETY * self.half_width


class Aim:
    """Marks the spread error in the steps of one loop, and learns what that gains."""

    def __init__(self) -> None:
        self._marked = 0.0
        self._unmarked = math.inf

    def cells(self, msh: Mesh, spread: np.ndarray, budget: float, order: int) -> np.ndarray:
        """The owned cells to refine, for their spread[cell] to add up to a budget. Collective.

        If one step cannot go that far, these are the cells for the first of several.

        Args:
            msh: The mesh.
            spread: (owned cell) Its share of the half width, or 0 at a focus.
            budget: The sum to reach.
            order: That of the `Target`.
        """
        total = msh.comm.allreduce(float(spread.sum()))
        gain = _GROWTH ** (order / msh.topology.dim)
        if self._marked and total > self._unmarked:
            gain = max(min(self._marked / (total - self._unmarked), gain), _LEAST_GAIN)
        cells = np.empty(0, np.int32)
        if total > budget > 0:
            # The way that is left is divided evenly among the fewest steps that can go it.
            way = math.log(total / budget)
            full_step = math.log((gain + _UNMARKED) / (1 + _UNMARKED))
            steps = math.ceil(way / full_step)
            fraction = (1 - math.exp(-way / steps)) / (1 - 1 / gain)
            cells = dorfler_cells(msh.comm, np.sqrt(spread), fraction)
        self._marked = msh.comm.allreduce(float(spread[cells].sum()))
        self._unmarked = total - self._marked
        return cells

"""Refine several times in one step, towards wells and strong point singularities.

Around a point where u behaves like r^γ, halving the cells lowers the squared error only by 4^−γ.
At one halving a step, the loop would need hundreds of solves. So each vertex remembers the error
and the volume of its star. Where the last halvings gained little, the next step takes several.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..equation.wells import Well
from .aiming import Aim, Target
from .progress import lost_in_rounding
from .refinement import Refined, refine_edges
from .stars import Stars

# Without a target, a step should lower the squared error of a marked star by the factor 3. A star
# that was not halved before is expected to gain as much from one halving, as γ = 0.8 does.
_GAIN = math.log(3)
_DEEPEST = 10  # The most halvings in one step. They reach that gain down to γ = 0.08.
# The singularity may lie beside the vertex, so a measured gain is trusted only for so many times
# the halvings that showed it. With a target, a solve saved is worth more cells wasted.
_TRUST = 2
_TRUST_WITH_TARGET = 5
_FIRST_DEPTH = 2  # With a target, a new focus may be halved so often, to measure its gain.


class _Plan(NamedTuple):
    """What the vertices take through a step's halvings, as (owned cell, corner).

    Attributes:
        log_error: That of `Stars`.
        log_volume: That of `Stars`.
        depth: How often the edges there are halved. It is zero but at a focus.
    """

    log_error: np.ndarray
    log_volume: np.ndarray
    depth: np.ndarray


class Zoom:
    """Refines the meshes of one adaptive loop, several times a step where that pays.

    Args:
        max_cells: The most cells that a mesh may have, if there is a limit.
    """

    def __init__(self, max_cells: int | None) -> None:
        self._max_cells = np.inf if max_cells is None else max_cells
        self._aim = Aim()
        self._last: _Plan | None = None

    def refine(
        self,
        current: Refined,
        shares: np.ndarray,
        marked: np.ndarray,
        wells: Sequence[Well],
        target: Target | None,
    ) -> Refined | None:
        """Refine as the target asks, or else the marked cells; then go on at the foci. Collective.

        Args:
            current: This step's mesh, tags and fields.
            shares: (owned cell) Its part of the squared error, or of the half width.
            marked: The cells that a plain step refines.
            wells: The wells to refine towards, if a marked cell is at them.
            target: The half width to aim at, if there is one.

        Returns:
            The next step's mesh, tags and fields; None if refining the marked cells once already
                gives too many cells.
        """
        msh = current.mesh
        stars = Stars.of(msh, shares, marked)
        if target:
            halved, plan = self._aimed(msh, stars, shares, target)
            if finer := self._carry_out(current, halved, plan):
                return finer
        halvings, gain = self._measured(msh, stars)
        depth = np.minimum(np.floor(_GAIN / gain), _TRUST * halvings) * stars.is_marked
        halved = np.zeros((len(shares), len(topology.reference_of(msh).edges)), bool)
        halved[marked] = True
        wells = [well for well in wells if msh.comm.allreduce(_at_well(msh, well)[marked].sum())]
        return self._carry_out(current, halved, _plan(stars, depth), wells)

    def _aimed(
        self, msh: Mesh, stars: Stars, shares: np.ndarray, target: Target
    ) -> tuple[np.ndarray, _Plan]:
        """The edges (owned cell, edge) to halve first, and the plan, for a step with a target.

        A marked cell halves only the edges at its leading corner. Beside a singular line, that
        gains as much as all edges would, with half of the new cells. Collective.
        """
        spread = shares * ~stars.is_focus.any(axis=1)
        # The foci may keep half of the aim, or more if the spread error leaves more.
        for_foci = max(target.aim / 2, target.aim - msh.comm.allreduce(float(spread.sum())))
        halvings, gain = self._measured(msh, stars)
        wanted, left = _depths_for(msh, stars, gain, for_foci)
        trusted = np.maximum(_TRUST_WITH_TARGET * halvings, _FIRST_DEPTH)
        plan = _plan(stars, np.minimum(wanted, trusted))
        cells = self._aim.cells(msh, spread, target.aim - left, target.order)
        corners = plan.depth > 0
        corners[cells] |= stars.leads[cells]
        return _edges_at(msh, corners), plan

    def _measured(self, msh: Mesh, stars: Stars) -> tuple[np.ndarray, np.ndarray]:
        """How often the last step has halved each star, and the logarithm of one halving's gain."""
        last = self._last or stars
        halvings = np.rint((last.log_volume - stars.log_volume) / math.log(2**msh.topology.dim))
        fall = last.log_error - stars.log_error
        gain = np.where(halvings > 0, fall / halvings.clip(min=1), _GAIN)
        return halvings, np.maximum(gain, _GAIN / _DEEPEST)

    def _carry_out(
        self, current: Refined, halved: np.ndarray, plan: _Plan, wells: Sequence[Well] = ()
    ) -> Refined | None:
        """Halve the edges halved[cell, edge], then those at foci and wells again. Collective.

        Returns:
            The finest of these meshes that has few enough cells; None if not even the first has,
                or if no edge is given.
        """
        result = None
        for done in range(1, _DEEPEST + 1):
            if not current.mesh.comm.allreduce(np.count_nonzero(halved)):
                break
            current, inherit = refine_edges(current, halved)
            msh = current.mesh
            if topology.index_map(msh, msh.topology.dim).size_global > self._max_cells:
                break
            result = current
            plan = self._last = _Plan(*np.moveaxis(inherit.linear(np.dstack(plan)), 2, 0))
            plan.depth[inherit.new_corners()] = 0
            halved = _edges_at(msh, plan.depth > done, wells)
        return result


def _depths_for(
    msh: Mesh, stars: Stars, gain: np.ndarray, budget: float
) -> tuple[np.ndarray, float]:
    """The halvings[cell, corner] that bring all foci within a budget, and what they then keep.

    Each is brought below one level, which is lowered until their sum fits. Collective.
    """
    level = math.log(budget)
    while True:
        depth = np.ceil((stars.log_error - level) / gain).clip(min=0)
        left = stars.sum_at_foci(msh.comm, np.exp(stars.log_error - depth * gain))
        if left <= budget:
            return depth, left
        level -= math.log(2)


def _plan(stars: Stars, depth: np.ndarray) -> _Plan:
    """The plan that halves the edges at each focus depth[cell, corner] times."""
    return _Plan(stars.log_error, stars.log_volume, depth * stars.is_focus)


def _edges_at(msh: Mesh, corners: np.ndarray, wells: Sequence[Well] = ()) -> np.ndarray:
    """(owned cell, edge) Those at some corners[cell, corner], and those of the cells at wells.

    Cells that rounding does not let be halved are left out.
    """
    halved = corners[:, topology.reference_of(msh).edges].any(axis=2)
    for well in wells:
        halved[_at_well(msh, well)] = True
    cells = np.flatnonzero(halved.any(axis=1))
    halved[cells[lost_in_rounding(msh, cells)]] = False
    return halved


def _at_well(msh: Mesh, well: Well) -> np.ndarray:
    """(cell) Whether an owned cell is larger than the well, and may touch it.

    A screen counts with its length, since below that each halving would double the cells along it.
    """
    corners = topology.corners(msh)
    middles = corners.mean(axis=1)
    reaches = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    distances = np.linalg.norm(middles - well.centre, axis=1)
    return (reaches > well.reach) & (distances < reaches + well.reach)

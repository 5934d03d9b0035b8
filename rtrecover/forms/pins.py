"""Single nodes that a ``dirichletbc`` fixes.

A function of finite energy has no value at a point. So a pin has a meaning only if no flow passes
through it: it then chooses the level of u in a part of the mesh where nothing else does.
"""

from typing import NamedTuple

import numpy as np

from ..cellwise.fields import Field
from ..cellwise.integrals import sum_on_cells
from ..cellwise.location import Locator
from ..cellwise.regions import Region
from ..model.model import Model
from ..model.quantities import Quantity
from ..model.terms.source import GivenFlow
from ..model.trial import Flux, Potential, Trial
from ..postprocessing.scalar import raised_scalar
from ..reference.rules import drawn_in
from ..solver.discretisation import Solution
from ..solver.system import System

_DIGITS = 13  # Beyond these, the place that DOLFINx gives a node is rounding.


class Pins:
    """The pinned nodes, by the cells that hold them. All methods are collective.

    Args:
        cells: All that this rank owns.
        places: For each condition, its pinned nodes (node, 3), alike on all ranks.
        values: The value of each condition. At a node of several, the last holds.
    """

    def __init__(self, cells: Region, places: list[np.ndarray], values: list[Field]) -> None:
        self._cells = cells
        self._values = {
            tuple(place[: cells.dim].tolist()): value
            for nodes, value in zip(places, values, strict=True)
            for place in nodes
        }
        if self._values:
            found = Locator.of(cells.mesh)(np.array(list(self._values)))
            counts = cells.mesh.comm.allreduce(np.bincount(found[0], minlength=len(self._values)))
            self._holders = _Holders(*found, 1 / counts[found[0]])

    def __bool__(self) -> bool:
        return bool(self._values)

    def check(self, system: System, model: Model) -> None:
        """Raise a ``ValueError`` unless each pin alone fixes the level in its part of the mesh."""
        if not self:
            return
        pins, cells, _, shares = self._holders
        in_part = system.floating.sums(np.bincount(cells, shares, len(self._cells)).astype(float))
        is_wrong = ~np.isclose(in_part[cells], 1) | (system.matrices.drift is not None)
        wrong = system.comm.allreduce(set(pins[is_wrong].tolist()), op=set.union)
        if wrong:
            node = np.round(min(list(self._values)[each] for each in wrong), _DIGITS) + 0
            place = ", ".join(f"{x:.6g}" for x in node)
            raise ValueError(
                f"A dirichletbc fixes the node at ({place}) but no facet with it, and that node "
                "does more than choose the level of u. The exact problem cannot hold a value at a "
                "point. Fix whole facets."
            )
        if not is_balanced(model):
            raise ValueError(
                "The sources do not add up to zero, so the node that a dirichletbc fixes would "
                "take the rest, and the exact problem has no solution. Balance the data."
            )

    def set_level(self, solution: Solution) -> None:
        """Shift a solution's scalar, so that its postprocessed one has the pinned values."""
        if not self:
            return
        cell = self._cells.reference
        equation = solution.equation
        pins, cells, at, shares = self._holders
        basis, raised = raised_scalar(solution)
        lacks = np.zeros(len(cells), equation.dtype)
        if len(cells):
            lacks -= (raised[cells] * basis(at)).sum(axis=1)
        for number, value in enumerate(self._values.values()):
            rows = np.flatnonzero(pins == number)
            rule = drawn_in(cell, at[rows[:1]] if len(rows) else cell.centroid[None], 0.0)
            lacks[rows] += self._cells[cells[rows[:1]]].map(rule, lambda _, g: g[:, 0], value)
        shifts = np.zeros(len(self._cells), equation.dtype)
        np.add.at(shifts, cells, shares * lacks)
        solution.scalar[:, 0] += solution.solver.system.floating.sums(shifts)


def refuse_if_level_counts(quantity: Quantity) -> None:
    """Raise a ``ValueError`` if a quantity depends on a level that only a pin fixes. Collective."""
    if quantity.dual and not is_balanced(quantity.dual):
        raise ValueError(
            f"The {quantity.name} depends on the level of u, which a single node fixes at most, "
            "and the energy bounds no value at a point. Ask for a difference of two means."
        )


def is_balanced(model: Model) -> bool:
    """Whether the loads add up to zero wherever nothing fixes u, within their doubt. Collective."""
    floating = model.grounding.floating
    if not floating.count:
        return True
    spaces = model.spaces
    one = Trial(Potential.constant(spaces, 1.0), Flux.zero(spaces))
    flows = model.work(Potential.constant(spaces), one)
    doubt = flows.radius
    for term in model.terms:
        if isinstance(term, GivenFlow):  # The data may balance on the true shape alone.
            doubt = doubt + sum_on_cells(term.datum.region, term.change.imbalance)
    return not spaces.cells[abs(floating.sums(flows.value)) > floating.sums(doubt)].count()


class _Holders(NamedTuple):
    """Each pair of a pin and an owned cell that holds it.

    Attributes:
        pins: (pair) The pin's number.
        cells: (pair) The cell.
        at: (pair, axis) The pin's place in the reference cell.
        shares: (pair) They add up to 1 for each pin, over all ranks.
    """

    pins: np.ndarray
    cells: np.ndarray
    at: np.ndarray
    shares: np.ndarray

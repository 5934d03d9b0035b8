"""The adaptive loop that `adapt` and `solve` share: measure, judge, mark and refine."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Real
from time import monotonic
from typing import Any, Literal, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .. import terminal
from ..bridge import topology
from ..cellwise.resolution import UNRESOLVED
from ..equation.wells import Well
from ..parallel.errors import together
from ..parallel.warning import WarningScope
from ..postprocessing.results import Bound, Enclosure
from .aiming import Target
from .estimator import Estimate
from .goals import Goal, Tolerance, enclosures_in, only_rounding_is_left, widest
from .progress import Progress, give_up
from .refinement import Refined, refine, warn_of_uniform_refinement
from .zooming import Zoom

logger = logging.getLogger(__name__)

Stop = Literal["tolerance", "max_cells", "max_steps", "stalled"]


@dataclass(frozen=True)
class Step:
    """One solve of the adaptive loop.

    Attributes:
        index: Counts from 0.
        mesh: The mesh of this solve.
        cell_tags: Its cell tags, if any were given.
        facet_tags: Its facet tags, if any were given.
        num_cells: Its number of cells, over all ranks.
        solution: What ``solve`` returned.
        flux: The flux in that, or the Nédélec or Lagrange function.
        estimate: What ``goal`` gave. Without a goal, the error estimate; or the error bound, if
            ``solve`` returned a problem.
        stop: On the last step, the name of what ends the loop; before it, None.
        fields: The functions that were carried to this mesh.
    """

    index: int
    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    num_cells: int
    solution: Any
    flux: fem.Function
    estimate: Estimate | Goal
    stop: Stop | None
    fields: dict[str, fem.Function] = field(default_factory=dict, hash=False)


class Measurement(NamedTuple):
    """What one solve tells the loop.

    Attributes:
        solution: What was solved, which the loop only hands on.
        flux: The function in it, which the loop hands on too.
        error: The estimate, the bound or the enclosures to mark and to stop by.
        blind: The cells whose error is not seen yet. They are refined before the loop may stop.
        wells: Those of the problem, towards which refinement pays.
        degree: That of the pairs, if the error is guaranteed enclosures. Steps can then be aimed.
    """

    solution: Any
    flux: fem.Function
    error: Estimate | Goal
    blind: np.ndarray = np.empty(0, np.int32)
    wells: Sequence[Well] = ()
    degree: int | None = None


def adaptive_steps(
    measure: Callable[[Refined], Measurement],
    current: Refined,
    tolerance: Tolerance,
    *,
    fraction: float,
    max_cells: int | None,
    max_steps: int,
) -> Iterator[Step]:
    """Measure and refine until the tolerance or a limit is reached, yielding each step. Collective.

    Args:
        measure: Solves on a mesh with its tags and fields, and measures the error.
        current: The first mesh, with the tags and fields to carry along.
        tolerance: The error to reach.
        fraction: See `mark_dorfler`. Steps that are aimed at the tolerance choose their own.
        max_cells: The most cells that a refined mesh may have, if there is a limit.
        max_steps: The most solves.
    """
    scope = WarningScope()
    progress = Progress(fraction)
    zoom = Zoom(max_cells)
    began = monotonic()
    so_far = ""
    for index in itertools.count():
        msh = current.mesh
        finer = None
        doing = f"adapting, step {index} on {_cell_count(msh):,} cells{so_far}"
        # A step's own scope hears also of the warnings that the loop has given before.
        of_step = WarningScope()
        with together(msh.comm), scope, of_step, terminal.activity(doing, since=began):
            solution, flux, found, blind, wells, degree = measure(current)
            enclosures = enclosures_in(found)
            error: Any
            error, limit = widest(enclosures, tolerance) if enclosures else (found, tolerance.atol)
            stop: Stop | None
            is_unresolved = any(kind.startswith(UNRESOLVED) for kind in of_step.given)
            stop, cells = progress.judge(error, limit, blind, is_unresolved)
            if not stop and only_rounding_is_left(enclosures, tolerance):
                stop = give_up(msh, "what is left of the width is mostly rounding")
            if not stop and index + 2 > max_steps:
                stop = "max_steps"
            if not stop:
                if topology.reference_of(msh).is_simplex:
                    target = None
                    if degree and 0 < limit < error.total < math.inf:
                        target = Target(limit, order=2 * degree + 2)
                    # An enclosure has the wells in closed form, but a flux must resolve them.
                    foci = [] if enclosures else wells
                    shares = _shares(error.indicators, of_width=bool(enclosures))
                    finer = zoom.refine(current, shares, cells, foci, target)
                else:
                    finer = _refined_uniformly(current, max_cells, fraction)
                stop = None if finer else "max_cells"
        tags = current.cell_tags, current.facet_tags
        step = Step(
            index, msh, *tags, _cell_count(msh), solution, flux, found, stop, current.fields
        )
        so_far = f", {_summary(found, enclosures)}"
        if msh.comm.rank == 0:
            ending = f"; stopping at {stop}" if stop else ""
            message = f"step {index}: {step.num_cells} cells{so_far}{ending}"
            terminal.log(logger, logging.INFO, message)
        yield step
        if finer is None:
            return
        current = finer


def check_limit(value: Any, name: str, least: float) -> None:
    """Refuse a limit that is no number, or too small. A count may be a float, such as 1e5."""
    number = np.asarray(value).tolist()
    if not isinstance(number, Real):
        raise TypeError(f"{name} is {value!r}. Pass a number.")
    if not float(number) >= least:
        raise ValueError(f"{name} is {value!r}, but must be at least {least}.")


def _shares(indicators: fem.Function, of_width: bool) -> np.ndarray:
    """(owned cell) Its part of the squared error, or of a half width. Collective."""
    msh = indicators.function_space.mesh
    squares = indicators.x.array[topology.owned_cells(msh)].astype(float) ** 2
    # The squares that `widest` gives add up to that of the half width, which is a square itself.
    return squares / (math.sqrt(msh.comm.allreduce(squares.sum())) or 1) if of_width else squares


def _refined_uniformly(old: Refined, max_cells: int | None, fraction: float) -> Refined | None:
    """The next mesh of quadrilaterals or hexahedra; None if it would have too many cells."""
    msh = old.mesh
    if max_cells is None or fraction < 1:
        warn_of_uniform_refinement(
            msh,
            "Unless max_cells is set, memory can run out within a few steps. To refine uniformly "
            "without this warning, pass max_cells and fraction=1.",
        )
    if max_cells is not None and _cell_count(msh) * 2**msh.topology.dim > max_cells:
        return None
    return refine(msh, topology.owned_cells(msh), old.cell_tags, old.facet_tags, fields=old.fields)


def _summary(found: Any, enclosures: list[Enclosure]) -> str:
    """A step's estimate, bound or enclosures, as text for the log."""
    if isinstance(found, Estimate | Bound):
        return f"{'bound' if isinstance(found, Bound) else 'estimate'} {found.total:.3e}"
    return ", ".join(map(str, enclosures))


def _cell_count(msh: Mesh) -> int:
    return topology.index_map(msh, msh.topology.dim).size_global

"""The adaptive loop, around the user's own solver."""

import itertools
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from time import monotonic
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .. import terminal
from ..bridge import topology
from ..bridge.spaces import same_mesh
from ..cellwise.resolution import UNRESOLVED
from ..equation.data import Data
from ..parallel.errors import collective, refuse_if_unlike, together
from ..parallel.warning import WarningScope
from ..postprocessing.results import Bound, Enclosure
from ..problem import MixedProblem, last_flux, wells_of
from .estimator import Estimate, estimate_with_blind_cells
from .goals import Goal, enclosures_in, only_rounding_is_left, sensors_of, widest
from .marking import check_fraction
from .progress import Progress, give_up
from .refinement import Refined, check_refinable, refine, warn_of_uniform_refinement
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


@collective
def adapt(
    solve: Callable[..., Any],
    mesh: Mesh,
    *,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    fraction: float = 0.3,
    tolerance: float = 0.0,
    max_cells: int | None = None,
    max_steps: int = 50,
    weight: Data | Callable[..., Data] | None = None,
    method: str = "enriched",
    subdomains: bool = True,
    fields: Mapping[str, fem.Function] | None = None,
    goal: Callable[[Any], Goal] | None = None,
) -> Iterator[Step]:
    """Solve, estimate, mark and refine, yielding each step. Collective.

    Cells at a well or at a strong point singularity may be refined several times in a step. Rank 0
    logs a line for each step, at the level INFO.

    Quadrilaterals and hexahedra are refined uniformly, because DOLFINx has no hanging nodes. Each
    step then has 4 or 8 times the cells of the last, so set ``max_cells``.

    Args:
        solve: Called as ``solve(mesh)``, with ``cell_tags=``, ``facet_tags=`` and each of the
            fields added if they are given here. Returns an RT, N1curl or Lagrange function, a
            `MixedProblem`, or a tuple that begins with one of these. A problem's error bound
            replaces the estimate; ``weight``, ``method`` and ``subdomains`` are then not used.
        mesh: The first mesh.
        cell_tags: Carried from mesh to mesh.
        facet_tags: Carried from mesh to mesh.
        fraction: See `mark_dorfler`.
        tolerance: Stop when the estimate or the bound is no larger. With the bound, this is a
            guarantee.
        max_cells: Stop rather than refine to more cells than this.
        max_steps: Stop after this many solves.
        weight: See `estimate`. Numbers, or a function that is called as ``solve`` is, just after
            it, and returns the weight on that mesh.
        method: See `recover`.
        subdomains: Whether the cell tags name materials; see `recover`.
        fields: Lagrange or DG functions by name, carried from mesh to mesh.
        goal: Takes what ``solve`` returned, and gives an error bound, an enclosure or a list of
            enclosures, which then steer the loop. For enclosures, ``tolerance`` is the largest
            half width.

    Warns:
        RuntimeWarning: If the loop stalls, because refining no longer helps. Also once for
            quadrilaterals and hexahedra, unless ``fraction`` is 1 and ``max_cells`` is set.
    """
    check_refinable(mesh, cell_tags, facet_tags, fields)
    if {"cell_tags", "facet_tags"} & set(fields or ()):
        raise ValueError("A field cannot be called cell_tags or facet_tags. Choose another name.")
    check_fraction(fraction)
    _check_limit(tolerance, "tolerance", 0)
    _check_limit(max_steps, "max_steps", 1)
    if max_cells is not None:
        _check_limit(max_cells, "max_cells", 0)
    if not (goal is None or callable(goal)):
        raise TypeError(
            "goal must be a function, such as lambda problem: problem.enclose(inflow=1)."
        )
    if not isinstance(subdomains, bool):
        raise TypeError("Here subdomains is True or False. Pass the tags themselves as cell_tags.")
    if isinstance(weight, ufl.core.expr.Expr):
        raise TypeError("The mesh changes, so pass weight as a function that builds it on a mesh.")

    @collective
    def measure(on: Refined) -> tuple[Any, fem.Function, Any, np.ndarray]:
        """Solve on a mesh. Return the solution, its flux, its error, and the blind cells."""
        solution = _call(solve, on)
        subject = _subject(solution)
        refuse_if_unlike(on.mesh.comm, subject, "what solve returns")
        flux = _flux_of(subject, on.mesh)
        if goal:
            with together(on.mesh.comm):
                return solution, flux, goal(solution), np.empty(0, np.int32)
        if isinstance(subject, MixedProblem):
            return solution, flux, subject.error_bound(), np.empty(0, np.int32)
        present_weight = _call(weight, on) if callable(weight) else weight
        refuse_if_unlike(on.mesh.comm, present_weight, "weight")
        materials = on.cell_tags if subdomains else None
        found = estimate_with_blind_cells(flux, present_weight, method, materials, on.cell_tags)
        return solution, flux, *found

    def steps(current: Refined) -> Iterator[Step]:
        scope = WarningScope()
        progress = Progress(tolerance, fraction)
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
                solution, flux, found, blind = measure(current)
                enclosures = enclosures_in(found, msh) if goal else []
                error = widest(enclosures, tolerance) if enclosures else found
                stop: Stop | None
                is_unresolved = any(kind.startswith(UNRESOLVED) for kind in of_step.given)
                stop, cells = progress.judge(error, blind, is_unresolved)
                if not stop and only_rounding_is_left(enclosures, tolerance):
                    stop = give_up(msh, "what is left of the width is mostly rounding")
                if not stop and index + 2 > max_steps:
                    stop = "max_steps"
                if not stop:
                    if topology.reference_of(msh).is_simplex:
                        subject = _subject(solution)
                        wells = wells_of(subject) if isinstance(subject, MixedProblem) else []
                        wells = wells + sensors_of(enclosures)
                        finer = zoom.refine(current, cells, error.indicators, wells)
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

    return steps(Refined(mesh, cell_tags, facet_tags, dict(fields or {})))


def _check_limit(value: Any, name: str, least: float) -> None:
    """Refuse a limit that is no number, or too small. A count may be a float, such as 1e5."""
    number = np.asarray(value).tolist()
    if not isinstance(number, Real):
        raise TypeError(f"{name} is {value!r}. Pass a number.")
    if not float(number) >= least:
        raise ValueError(f"{name} is {value!r}, but must be at least {least}.")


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


def _call(function: Callable[..., Any], on: Refined) -> Any:
    """Call the user's function with a mesh, and its tags and fields as keywords. Collective."""
    tags = {"cell_tags": on.cell_tags, "facet_tags": on.facet_tags}
    given = {name: each for name, each in tags.items() if each is not None}
    with together(on.mesh.comm):
        return function(on.mesh, **given, **on.fields)


def _subject(solution: Any) -> Any:
    """The function or problem in what ``solve`` returned: the first item of a tuple, or all."""
    return solution[0] if isinstance(solution, tuple | list) and solution else solution


def _flux_of(subject: Any, msh: Mesh) -> fem.Function:
    """The flux of a `_subject`, which must be on this mesh: itself, or a problem's. Collective."""
    flux = last_flux(subject) if isinstance(subject, MixedProblem) else subject
    if not isinstance(flux, fem.Function):
        raise TypeError(
            f"solve must return the flux or a MixedProblem, not {type(flux).__name__}: w.sub(0), "
            "problem.solve(), or the problem itself. A Lagrange or N1curl function will do too."
        )
    if not same_mesh(flux.function_space.mesh, msh):
        raise ValueError("solve returned a flux on another mesh. Use the mesh that it is given.")
    return flux


def _cell_count(msh: Mesh) -> int:
    return topology.index_map(msh, msh.topology.dim).size_global

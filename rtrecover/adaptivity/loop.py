"""The adaptive loop, around the user's own solver."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..bridge import topology
from ..bridge.forms import Data
from ..bridge.spaces import same_mesh
from .estimator import Estimate, estimate
from .marking import check_fraction, mark_dorfler
from .refinement import Refined, check_refinable, refine

logger = logging.getLogger(__name__)

Stop = Literal["tolerance", "max_cells", "max_steps"]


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
        flux: The flux in that.
        estimate: Its error estimate.
        stop: On the last step, the name of the limit that ends the loop; before it, None.
    """

    index: int
    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    num_cells: int
    solution: Any
    flux: fem.Function
    estimate: Estimate
    stop: Stop | None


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
) -> Iterator[Step]:
    """Solve, estimate, mark and refine, yielding each step. Collective.

    Rank 0 logs a line for each step, at the level INFO.

    Args:
        solve: Called as ``solve(mesh)``, with ``cell_tags=`` and ``facet_tags=`` added if they
            are given here. Returns the RT flux, or a tuple that begins with it.
        mesh: The first mesh.
        cell_tags: Carried from mesh to mesh.
        facet_tags: Carried from mesh to mesh.
        fraction: See `mark_dorfler`.
        tolerance: Stop when the estimate is no larger.
        max_cells: Stop rather than refine to more cells than this.
        max_steps: Stop after this many solves.
        weight: See `estimate`. Numbers, or a function that is called as ``solve`` is, just after
            it, and returns the weight on that mesh.
        method: See `recover`.
        subdomains: Whether the cell tags name materials; see `recover`.
    """
    check_refinable(mesh, cell_tags, facet_tags)
    check_fraction(fraction)
    if not (tolerance >= 0 and max_steps >= 1):
        raise ValueError("tolerance must be at least 0, and max_steps at least 1.")
    if not isinstance(subdomains, bool):
        raise TypeError("Here subdomains is True or False. Pass the tags themselves as cell_tags.")
    if isinstance(weight, ufl.core.expr.Expr):
        raise TypeError("The mesh changes, so pass weight as a function that builds it on a mesh.")

    def steps(current: Refined) -> Iterator[Step]:
        for index in range(max_steps):
            msh, tags = current.mesh, (current.cell_tags, current.facet_tags)
            solution = _call(solve, current)
            flux = _flux_in(solution, msh)
            present_weight = _call(weight, current) if callable(weight) else weight
            error = estimate(flux, present_weight, method, tags[0] if subdomains else None)
            stop: Stop | None = None
            if error.total <= tolerance:
                stop = "tolerance"
            elif index + 1 == max_steps:
                stop = "max_steps"
            else:
                current = refine(msh, mark_dorfler(error.indicators, fraction), *tags)
                if max_cells is not None and _size(current.mesh) > max_cells:
                    stop = "max_cells"
            if msh.comm.rank == 0:
                ending = f"; stopping at {stop}" if stop else ""
                logger.info(
                    "step %d: %d cells, estimate %.3e%s", index, _size(msh), error.total, ending
                )
            yield Step(index, msh, *tags, _size(msh), solution, flux, error, stop)
            if stop:
                return

    return steps(Refined(mesh, cell_tags, facet_tags))


def _call(function: Callable[..., Any], on: Refined) -> Any:
    tags = {"cell_tags": on.cell_tags, "facet_tags": on.facet_tags}
    return function(on.mesh, **{name: given for name, given in tags.items() if given is not None})


def _flux_in(solution: Any, msh: Mesh) -> fem.Function:
    flux = solution[0] if isinstance(solution, tuple | list) else solution
    if not isinstance(flux, fem.Function):
        raise TypeError(
            f"solve must return the flux, not {type(flux).__name__}: w.sub(0), or problem.solve()."
        )
    if not same_mesh(flux.function_space.mesh, msh):
        raise ValueError("solve returned a flux on another mesh. Use the mesh that it is given.")
    return flux


def _size(msh: Mesh) -> int:
    return topology.index_map(msh, msh.topology.dim).size_global

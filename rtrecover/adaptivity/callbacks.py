"""`adapt`: the adaptive loop around the user's own solver."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..bridge.spaces import same_mesh
from ..equation.data import Data
from ..parallel.errors import collective, refuse_if_unlike, together
from ..postprocessing.results import Bound
from ..problem import MixedProblem, last_flux, wells_of
from .estimator import estimate_with_blind_cells
from .goals import Goal, Tolerance, check_goal, enclosures_in
from .loop import Measurement, Step, adaptive_steps, check_limit
from .marking import check_fraction
from .refinement import Refined, check_refinable

_FRACTION = 0.3  # Bank and Li's experiments mark this share.
_NOTHING_RELATIVE = (
    "rtol is relative to an enclosed quantity, so it needs a goal such as lambda problem: "
    "problem.enclose(inflow=1). For an error in the energy norm, pass tolerance."
)


@collective
def adapt(
    solve: Callable[..., Any],
    mesh: Mesh,
    *,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    fraction: float | None = None,
    tolerance: float = 0.0,
    max_cells: int | None = None,
    max_steps: int = 50,
    weight: Data | Callable[..., Data] | None = None,
    method: str = "enriched",
    subdomains: bool = True,
    fields: Mapping[str, fem.Function] | None = None,
    goal: Callable[[Any], Goal] | None = None,
    rtol: float | None = None,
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
        fraction: See `mark_dorfler`; by default 0.3. But by default, a problem whose enclosures
            have a tolerance is refined so much that a few steps reach it.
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
        rtol: An enclosure is also narrow enough if its half width is at most this share of every
            number in it. So each of a list is judged by its own size.

    Yields:
        A `Step` for each solve. The last one's ``stop`` is ``"tolerance"``, ``"max_cells"``,
        ``"max_steps"`` or ``"stalled"``. Cells with unresolved data or too small patches are
        refined before the tolerance counts as met.

    Warns:
        RuntimeWarning: If the loop stalls, because refining no longer helps or the mesh is invalid.
            Also once for quadrilaterals and hexahedra, unless ``fraction`` is 1 and ``max_cells``
            is set.

    Example:
        >>> def heated(msh):
        ...     return rtrecover.MixedProblem(msh, 1, source=1.0, dirichlet=0.0)
        >>> *_, last = rtrecover.adapt(heated, msh, tolerance=0.02)
        >>> last.stop, last.estimate.total <= 0.02
        ('tolerance', True)
    """
    check_refinable(mesh, cell_tags, facet_tags, fields)
    if {"cell_tags", "facet_tags"} & set(fields or ()):
        raise ValueError("A field cannot be called cell_tags or facet_tags. Choose another name.")
    if fraction is not None:
        check_fraction(fraction)
    check_limit(tolerance, "tolerance", 0)
    check_limit(max_steps, "max_steps", 1)
    if max_cells is not None:
        check_limit(max_cells, "max_cells", 0)
    if rtol is not None:
        check_limit(rtol, "rtol", 0)
    if rtol and goal is None:
        raise ValueError(_NOTHING_RELATIVE)
    if not (goal is None or callable(goal)):
        raise TypeError(
            "goal must be a function, such as lambda problem: problem.enclose(inflow=1)."
        )
    if not isinstance(subdomains, bool):
        raise TypeError("Here subdomains is True or False. Pass the tags themselves as cell_tags.")
    if isinstance(weight, ufl.core.expr.Expr):
        raise TypeError("The mesh changes, so pass weight as a function that builds it on a mesh.")

    @collective
    def measure(on: Refined) -> Measurement:
        solution = _call(solve, on)
        subject = _subject(solution)
        refuse_if_unlike(on.mesh.comm, subject, "what solve returns")
        flux = _flux_of(subject, on.mesh)
        wells = wells_of(subject) if isinstance(subject, MixedProblem) else []
        if goal:
            with together(on.mesh.comm):
                found = goal(solution)
            check_goal(found, on.mesh)
            if rtol and isinstance(found, Bound):
                raise ValueError(_NOTHING_RELATIVE)
            is_aimed = fraction is None and isinstance(subject, MixedProblem)
            degree = flux.ufl_element().degree if is_aimed and enclosures_in(found) else None
            return Measurement(solution, flux, found, wells=wells, degree=degree)
        if isinstance(subject, MixedProblem):
            return Measurement(solution, flux, subject.error_bound(), wells=wells)
        present_weight = _call(weight, on) if callable(weight) else weight
        refuse_if_unlike(on.mesh.comm, present_weight, "weight")
        materials = on.cell_tags if subdomains else None
        estimated = estimate_with_blind_cells(flux, present_weight, method, materials, on.cell_tags)
        return Measurement(solution, flux, *estimated)

    return adaptive_steps(
        measure,
        Refined(mesh, cell_tags, facet_tags, dict(fields or {})),
        Tolerance(tolerance, rtol or 0.0),
        fraction=fraction or _FRACTION,
        max_cells=max_cells,
        max_steps=max_steps,
    )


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

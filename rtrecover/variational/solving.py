"""`solve`: solve the user's forms, and put an error bar on each goal."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.equation import Equation

from ..adaptivity.goals import Tolerance, excess
from ..adaptivity.loop import Measurement, adaptive_steps, check_limit
from ..adaptivity.refinement import Refined, check_refinable
from ..bridge import topology
from ..bridge.meshes import check_geometry, check_mesh
from ..forms.conditions import Formula
from ..forms.statement import Statement, read_statement
from ..parallel.errors import collective
from ..parallel.warning import WarningScope, warn
from ..postprocessing.pairs import most_cells
from .carrying import Carrier
from .degrees import first_degree, raised_degree
from .functions import copy_values
from .meter import Meter, Result

# The default budget for the cells times the unknowns in each, by dimension. The problem of the next
# degree, which measures the error, is then still factorised in a few gigabytes.
_BUDGET = {2: 1_000_000, 3: 400_000}
_FRACTION = 0.5  # A step costs several solves, so it marks more than `adapt` does by default.
_MOST_STEPS = 200  # A loop that makes progress meets any budget long before.


@collective
def solve(
    equation: Equation,
    u: fem.Function,
    bcs: fem.DirichletBC | Iterable[fem.DirichletBC] | None = (),
    goal: ufl.Form | Sequence[ufl.Form] | None = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    exact: Mapping[fem.Function, Formula] | None = None,
    max_cells: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Any:
    """Solve ``a == L`` or ``F == 0`` into u, and enclose the exact value of a goal. Collective.

    For linear, scalar diffusion the enclosure is guaranteed. Otherwise it is estimated by
    dual-weighted residuals; its ``certainty`` and its text say so, and its ``reason`` says why.

    With a tolerance the mesh is refined until each goal meets ``rtol`` or ``atol``. Then u holds
    the solution on its own mesh, and ``result.u`` that on the last one. Nothing else is changed.

    Args:
        equation: ``a == L`` with a bilinear and a linear form, or ``F == 0`` with a residual in u.
        u: The Function to solve into. Newton's method starts from its values.
        bcs: ``dirichletbc`` objects on the space of u or on its subspaces.
        goal: A functional of u, such as ``u * ds(1)``, or a list of them.
        rtol: The largest share that the half width may be of the goal's exact value.
        atol: The largest half width. A goal that may be zero needs this.
        exact: ``{g: formula}`` says that the Function g only interpolates this UFL expression or
            function of points. Any other Function counts as exact data.
        max_cells: Stop rather than refine to more cells. By default, the cells times the unknowns
            of u in one cell stay below 1,000,000 in 2D and 400,000 in 3D; and lower if a tight
            tolerance has raised the degree of the proof.
        petsc_options: Options for PETSc's solvers, without a prefix.

    Returns:
        A `Result`, which prints and computes as an enclosure; or a list, for a list of goals.

    Warns:
        RuntimeWarning: If the refinement stops short of the tolerance.

    Example:
        >>> mean = rtrecover.solve(a == L, u, bcs, goal=u * ufl.dx, rtol=1e-4)
        >>> print(f"{mean:.3f}, {mean.certainty}")  # 2 / π
        0.637 ± 0.001, proved
    """
    goals = list(goal) if isinstance(goal, list | tuple) else [goal]
    if goal is None or not goals:
        raise TypeError("solve needs a goal: a functional of u, such as goal=u * dx, or a list.")
    for name, limit in {"rtol": rtol, "atol": atol, "max_cells": max_cells}.items():
        if limit is not None:
            check_limit(limit, name, 0)
    if isinstance(u, fem.Function):
        check_mesh(u.function_space.mesh)
    with WarningScope():
        statement = read_statement(equation, u, bcs, goals, exact)
        check_geometry(statement.mesh)
        meter = Meter(petsc_options)
        if rtol is None and atol is None:
            meter.measure(statement)
            results = meter.results(u, None, _Unchanged())
        else:
            results = _refine(statement, meter, Tolerance(atol or 0.0, rtol or 0.0), max_cells)
    return results if isinstance(goal, list | tuple) else results[0]


class _Unchanged(dict):
    """What was carried, if the first mesh is also the last: each object is its own like."""

    def __missing__(self, key: Any) -> Any:
        return key


def _refine(
    first: Statement, meter: Meter, tolerance: Tolerance, max_cells: int | None
) -> list[Result]:
    """Run the adaptive loop, and give the results on its last mesh. Collective."""
    msh = first.mesh
    check_refinable(msh, None, None)
    carrier = Carrier(first)
    budget = _BUDGET[msh.topology.dim] // first.u.function_space.element.space_dimension

    # The first mesh gets a copy too, so that its forms are those that the later ones will have.
    copy, _ = carrier.restate(carrier.start)
    lowest = first_degree(first.u.function_space)
    meter.degree = lowest
    on_first = meter.measure(copy)
    carrier.keep(copy.u, carrier.start)
    copy_values(copy.u, first.u)
    if meter.is_proved:
        carrier.forget_unknown()
        meter.degree = raised_degree(msh, lowest, excess(on_first, tolerance))
        if meter.degree > lowest:
            budget = min(budget, most_cells(topology.reference_of(msh), meter.degree))
            on_first = meter.measure(copy)
    max_cells = budget if max_cells is None else max_cells

    def measure(on: Refined) -> Measurement:
        enclosures = on_first
        carried: dict = _Unchanged()
        if on is not carrier.start:
            statement, carried = carrier.restate(on)
            enclosures = meter.measure(statement)
            carrier.keep(statement.u, on)
        # An estimate may be small by luck, until a finer mesh has confirmed it.
        blind = np.empty(0, np.int32) if meter.is_confirmed else topology.owned_cells(on.mesh)
        degree = meter.degree if meter.is_proved else None
        return Measurement(carried, carried[first.u], enclosures, blind, degree=degree)

    steps = adaptive_steps(
        measure,
        carrier.start,
        tolerance,
        # Quadrilaterals and hexahedra are all split, whichever are marked.
        fraction=_FRACTION if topology.reference_of(msh).is_simplex else 1.0,
        max_cells=max_cells,
        max_steps=_MOST_STEPS,
    )
    last = next(step for step in steps if step.stop)
    if last.index:
        meter.complete()
    results = meter.results(last.flux, last.stop, last.solution)
    if last.stop in ("max_cells", "max_steps"):
        _warn_of_budget(results, last.num_cells, tolerance, max_cells)
    return results


def _warn_of_budget(
    results: list[Result], cells: int, tolerance: Tolerance, max_cells: int
) -> None:
    """Warn that the loop has used up its cells or its steps, and name the cure. Collective."""
    if results[0].stop == "max_steps":
        cause = f"{_MOST_STEPS} steps have not reached it. Loosen the tolerance"
    else:
        cause = (
            f"the next mesh would have over {max_cells:,.0f}. Raise max_cells, loosen the "
            "tolerance, or raise the degree of u"
        )
    found = ", ".join(map(str, results))
    message = f"solve stops short of its tolerance, with {found} on {cells:,} cells: {cause}."
    if not tolerance.atol and any(0 in each for each in results):
        message += " A goal that is zero never meets rtol, so pass atol too."
    warn(results[0].u.function_space.mesh.comm, "stalled", message)

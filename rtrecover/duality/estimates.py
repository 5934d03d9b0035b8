"""Estimate each goal's error by its dual-weighted residual. docs/estimates.md derives it.

All work is in the space of one degree more, with one Jacobian. Its transpose gives the adjoint
solution z of each goal, and it gives one Newton step from u_h, which all goals share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem

from ..bridge import topology
from ..bridge.sharing import new_function
from ..forms.statement import Statement
from ..parallel.disposal import destroy_dropped
from ..solver.linear import Breakdown
from ..solver.options import Options
from .assembly import assign, owned, vector_of
from .enrichment import degree_of, enriched, transfer
from .equations import Equations
from .goals import Derivative, derivatives
from .limits import check_terms
from .localisation import at_vertices, in_cells
from .newton import split_options

# The rounding of a goal, in units of the last place of its terms: assembly sums hundreds of them.
_ROUNDINGS = 100


@dataclass(frozen=True)
class GoalEstimate:
    """The exact goal probably lies within ``half_width`` of ``value``. Nothing is proved.

    Attributes:
        computed: M(u_h).
        value: M(u_h) corrected by the estimate. It is complex only if the goal is.
        half_width: The estimated distance of the exact goal from the value.
        shares: (owned cell) Its parts, which add up to it over all ranks.
        rounding: The part of it that no refinement removes.
        is_confirmed: Whether the estimate on the mesh before held this value.
    """

    computed: float | complex
    value: float | complex
    half_width: float
    shares: np.ndarray = field(repr=False)
    rounding: float
    is_confirmed: bool


def estimate_goals(
    statement: Statement,
    petsc_options: Options | None = None,
    previous: Sequence[GoalEstimate] | None = None,
) -> list[GoalEstimate]:
    """Estimate the error of each goal of a solved statement. Collective.

    Args:
        statement: The problem, whose u holds the discrete solution.
        petsc_options: As for `solve_statement`. They also serve the adjoint problems.
        previous: The estimates of the same goals on the mesh that this one was refined from.

    Raises:
        ValueError: For an element or a coefficient that has no counterpart of a higher degree.
        RuntimeError: If the problem of that degree cannot be solved.
    """
    check_terms(statement)
    _, options = split_options(petsc_options)
    before: Sequence[GoalEstimate | None] = previous or [None] * len(statement.goals)
    try:
        found = _Enrichment(statement, options).estimates(before)
    except Breakdown as error:
        raise RuntimeError(
            f"The estimate needs the linearised problem at one degree more, which could not be "
            f"solved: {error}. Check that the conditions fix u, that the forms are finite near "
            "the solution, and that any petsc_options suit that degree too."
        ) from None
    destroy_dropped(statement.mesh.comm)
    return found


def safety_factor(degree: int) -> float:
    """How much error may be left at one degree more, for each unit that this step removes.

    At the tip of a crack, or where a Dirichlet boundary meets a Neumann one, a goal's error is
    proportional to 1 / degree². For smooth solutions far less is left.
    """
    return max(1.0, degree**2 / (2 * degree + 1))


class _Enrichment:
    """The problem of one degree more, linearised at u_h, and its Newton step from there."""

    def __init__(self, statement: Statement, options: Options) -> None:
        self._comm = statement.mesh.comm
        self._coarse = statement.u.function_space
        self._rich = rich = enriched(statement)
        self._equations = equations = Equations(
            rich.residual, rich.u, rich.bcs, options, self._coarse
        )
        equations.linearise()
        self._start = owned(rich.u).copy()
        self._residual = equations.residual()
        self._lifting = equations.lifting()
        self._gaps = equations.gaps()
        tested = ufl.replace(rich.residual, {rich.test_function: statement.test_function})
        self._coarse_residual = vector_of(tested, self._coarse)
        self._improved = self._start - equations.solve(equations.defect())
        assign(rich.u, self._improved)
        self._last_residual = equations.residual()

    def estimates(self, previous: Sequence[GoalEstimate | None]) -> list[GoalEstimate]:
        """The estimate of each goal, given those of the mesh before. Collective."""
        return [self._estimate(*each) for each in zip(self._rich.goals, previous, strict=True)]

    def _estimate(self, goal: ufl.Form, previous: GoalEstimate | None) -> GoalEstimate:
        comm = self._comm
        msh = self._rich.mesh
        compiled = fem.form(goal)
        value = self._evaluated(compiled, self._improved)
        computed = self._evaluated(compiled, self._start)
        terms = np.zeros(topology.local_count(topology.index_map(msh, 0)), complex)
        size = abs(value)
        for derivative in derivatives(goal, self._rich.u):
            its_terms, correction = self._weighted(derivative)
            terms += its_terms.conj() if derivative.is_conjugate else its_terms
            value += np.conj(correction) if derivative.is_conjugate else correction
            size += comm.allreduce(abs(derivative.load) @ abs(self._start))
        rounding = float(_ROUNDINGS * np.finfo(self._start.dtype).eps * size)

        linear = comm.allreduce(terms[: topology.index_map(msh, 0).size_local].sum())
        change = abs(value - previous.value) if previous else 0.0
        factor = safety_factor(degree_of(self._coarse.ufl_element()))
        local = in_cells(msh, abs(terms))
        total = comm.allreduce(local.sum())
        half_width = float(factor * (total + abs(value - computed - linear)) + change + rounding)
        if not np.isfinite(half_width):
            raise Breakdown("a form is NaN or infinite somewhere")
        weights = local if total else np.ones_like(local)
        return GoalEstimate(
            _plain(computed, rounding),
            _plain(value, rounding),
            half_width,
            weights * half_width / comm.allreduce(weights.sum()),
            rounding,
            previous is not None and change <= previous.half_width + rounding,
        )

    def _evaluated(self, goal: fem.Form, coefficients: np.ndarray) -> complex:
        """A goal's value when u has these coefficients, which it then keeps. Collective."""
        assign(self._rich.u, coefficients)
        return self._comm.allreduce(fem.assemble_scalar(goal))

    def _weighted(self, derivative: Derivative) -> tuple[np.ndarray, complex]:
        """Solve an adjoint problem, and weigh the residuals with its solution z. Collective.

        Returns:
            The first-order change of the goal from u_h to the improved solution, by vertices;
            and the change that the improved solution's own residual still promises.
        """
        equations = self._equations
        V = self._rich.u.function_space
        load = np.where(equations.fixed, 0, derivative.load)
        z = equations.solve(load, transposed=True)
        rich = new_function(V, z.dtype)
        coarse = new_function(self._coarse, z.dtype)
        assign(rich, z)
        transfer(rich, coarse)
        transfer(coarse, rich)
        # F(u_h; z) is split at z's interpolant, so that both parts are small at each vertex.
        unresolved = -self._residual * (z - owned(rich))
        resolved = -self._coarse_residual * owned(coarse)
        boundary = derivative.load * self._gaps - z * self._lifting
        terms = at_vertices(V, unresolved + boundary) + at_vertices(self._coarse, resolved)
        return terms, -self._comm.allreduce(z @ self._last_residual)


def _plain(number: complex, rounding: float) -> float | complex:
    """A number as a float, unless its imaginary part is more than rounding."""
    return complex(number) if abs(number.imag) > rounding else float(number.real)

"""Solve a statement: by one linear solve if it is affine in u, and else by PETSc's SNES."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import Condition

from .. import terminal
from ..forms.statement import Statement
from ..parallel.disposal import destroy_dropped
from ..parallel.errors import meet
from ..parallel.warning import warn
from ..solver.linear import Breakdown, name_of_code, warn_of_unused
from ..solver.options import Options, in_database, read_settings
from .assembly import assign, owned, product, roughened
from .equations import Equations
from .limits import check_scalar_type

if TYPE_CHECKING:
    from petsc4py import PETSc

_PREFIX = "rtrecover_newton_"
# The rows of a residual have different units, so its norm can fall by any factor while some are far
# from solved. Newton's method therefore ends by PETSc's test of the step, relative to u.
# For the same reason it goes on however much that norm grows.
_DEFAULTS = {"snes_rtol": 0.0, "snes_divergence_tolerance": 1e100}
_LINE_SEARCH = "snes_linesearch_type"
# Terms that cancel to this part of their size leave only the errors of the solver.
_NOISE = 1e-8

_LINEAR_FAILURE = (
    "The linear system could not be solved: {}. Check the data and any petsc_options, that the "
    "conditions fix u, and that mixed elements are stable."
)
_FAILURE = (
    "Newton's method failed: {}. Start u nearer to the solution, as by raising the load in steps. "
    "In petsc_options, snes_monitor shows the iteration, and snes_stol loosens its end."
)


def solve_statement(statement: Statement, petsc_options: Options | None = None) -> None:
    """Solve the equation into ``statement.u``, starting from its values. Collective.

    A field that is fixed only up to a constant gets the mean 0.

    Args:
        statement: The problem. Its goals are not read.
        petsc_options: Options of PETSc's SNES and KSP, without a prefix. By default the Jacobian
            is factorised with pivoting.

    Raises:
        RuntimeError: With PETSc's cause, if a solver fails. u then keeps its values.
    """
    u = statement.u
    check_scalar_type(u)
    start = u.x.array.copy()
    try:
        _solve(statement, *split_options(petsc_options))
    except BaseException:
        u.x.array[:] = start
        raise
    destroy_dropped(statement.mesh.comm)


def split_options(petsc_options: Options | None) -> tuple[Options, Options]:
    """The user's options for Newton's method, and those for the linear solver."""
    given = read_settings("auto", petsc_options).given
    newton = {name: value for name, value in given.items() if name.startswith("snes_")}
    return newton, {name: value for name, value in given.items() if name not in newton}


def _solve(statement: Statement, newton_options: Options, linear_options: Options) -> None:
    """Do the work of `solve_statement`, so that all PETSc objects are dropped at its end."""
    u = statement.u
    equations = Equations(statement.residual, u, statement.bcs, linear_options)
    is_affine = _is_affine(statement, equations)
    # In one linear solve, old values could only add their rounding errors.
    assign(u, np.zeros_like(owned(u)) if is_affine else owned(u))
    try:
        # The step that meets the Dirichlet values is taken whole, since a line search would weigh
        # their gaps against residuals in other units.
        if is_affine or statement.mesh.comm.allreduce(equations.gaps().any(), op=MPI.LOR):
            equations.linearise()
            assign(u, owned(u) - equations.solve(equations.defect()))
        if not is_affine:
            _converge(equations, newton_options)
    except Breakdown as error:
        raise RuntimeError((_LINEAR_FAILURE if is_affine else _FAILURE).format(error)) from None
    assign(u, equations.centred(owned(u)))
    _warn_of_imbalance(equations)


def _is_affine(statement: Statement, equations: Equations) -> bool:
    """Whether one step solves the equation. A switch on u is not affine, though it has no slope."""
    parts = [equations.jacobian, *extract_type(statement.residual, Condition)]
    return not any(statement.u in extract_coefficients(part) for part in parts)


class _Callbacks:
    """What SNES calls. It is also the preconditioner, which solves with the Jacobian.

    Attributes:
        failure: Why the last linear solve failed, if it did.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.failure = ""

    def residual(self, _: "PETSc.SNES", x: "PETSc.Vec", defect: "PETSc.Vec") -> None:
        assign(self._equations.u, x.array_r)
        defect.array[:] = self._equations.defect()

    def jacobian(self, snes: "PETSc.SNES", x: "PETSc.Vec", *_: "PETSc.Mat") -> None:
        terminal.note(f"Newton step {snes.getIterationNumber() + 1}")
        meet(self._equations.u.function_space.mesh.comm)
        assign(self._equations.u, x.array_r)
        self._equations.linearise()

    def apply(self, pc: "PETSc.PC", defect: "PETSc.Vec", step: "PETSc.Vec") -> None:
        try:
            step.array[:] = self._equations.solve(defect.array_r)
        except Breakdown as error:
            self.failure = f" ({error})"
            pc.setFailedReason(pc.FailedReason.SUBPC_ERROR)


def _converge(equations: Equations, options: Options) -> None:
    """Run Newton's method with whole steps; if that fails, again with a line search. Collective.

    Whole steps bend a slender beam in a few iterations, where a line search creeps. But they
    overshoot on a steep source, such as radiation or a reaction.
    """
    start = owned(equations.u).copy()
    try:
        _iterate(equations, {_LINE_SEARCH: "basic", **options})
    except Breakdown:
        if _LINE_SEARCH in options:
            raise
        assign(equations.u, start)
        _iterate(equations, {_LINE_SEARCH: "bt", **options})


def _iterate(equations: Equations, options: Options) -> None:
    """Run Newton's method on u, or raise `Breakdown` with PETSc's cause. Collective."""
    from petsc4py import PETSc

    callbacks = _Callbacks(equations)
    x, defect = equations.matrix.createVecs()
    x.array[:] = owned(equations.u)
    snes = PETSc.SNES().create(equations.matrix.comm)
    try:
        snes.setOptionsPrefix(_PREFIX)
        snes.setFunction(callbacks.residual, defect)
        snes.setJacobian(callbacks.jacobian, equations.matrix)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(callbacks)
        with in_database(_PREFIX, {**_DEFAULTS, **options}):
            snes.setFromOptions()
            snes.solve(None, x)
            warn_of_unused(equations.u.function_space.mesh.comm, _PREFIX, tuple(options))
        assign(equations.u, x.array_r)
        if snes.getConvergedReason() <= 0:
            reason = name_of_code(snes.ConvergedReason, snes.getConvergedReason())
            steps = snes.getIterationNumber()
            raise Breakdown(f"PETSc stopped with {reason} after {steps} steps{callbacks.failure}")
    except PETSc.Error as error:
        # petsc4py wraps what is raised in a callback, such as Ctrl-C.
        if not isinstance(error.__cause__, PETSc.Error | None):
            raise error.__cause__ from None
        raise Breakdown(f"PETSc raised an error{callbacks.failure}:\n{error}\n") from None
    finally:
        for each in (snes, x, defect):
            each.destroy()


def _warn_of_imbalance(equations: Equations) -> None:
    """Warn if a field of free level needed a large constant source to be solvable. Collective."""
    for level in equations.levels:
        residual = equations.residual()
        free = np.where(equations.fixed, 0, owned(equations.u))
        load = product(equations.matrix, free) - residual
        terms = product(equations.matrix, roughened(free))
        parts = [residual, abs(load) * equations.is_solved_for, abs(terms)]
        net, gross, size = abs(level.comm.allreduce(np.array(parts) @ level.constant))
        # Interpolating the data may upset the balance by the share of one cell along a side.
        nodes = level.comm.allreduce(np.count_nonzero(level.constant))
        share = nodes ** (-1 / equations.u.function_space.mesh.topology.dim)
        if net > share * gross + _NOISE * size:
            warn(
                level.comm,
                "unbalanced data",
                "A field is fixed only up to a constant, so what flows in must flow out. But the "
                "data is out of balance, and a constant source was added to make up for it. Check "
                "the sources and the boundary's data, and that the mesh resolves them.",
            )

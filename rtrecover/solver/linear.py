"""A PETSc matrix with its factorisation or preconditioner."""

import functools
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from .. import terminal
from ..parallel.disposal import destroy_after
from ..parallel.errors import meet
from ..parallel.warning import warn
from .options import Options, in_database

if TYPE_CHECKING:
    from petsc4py import PETSc

logger = logging.getLogger(__name__)

_OUT_OF_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)  # More room cures these codes of MUMPS.
_OUT_OF_MEMORY = (-13, -19)  # MUMPS's codes for a failed allocation, and for the user's limit.
_SINGULAR = (-6, -10)  # MUMPS's codes for a matrix that is singular in structure, or in numbers.
# Each retry triples the extra workspace, from at least 30 % of MUMPS's estimate. So the last has
# over 24 times that estimate.
_RETRIES = 4
_GROWTH = 3
_LEAST_ROOM = 30


class Breakdown(RuntimeError):
    """PETSc could not solve."""


class PetscError(Breakdown):
    """PETSc raised an error, as it does for an option that it cannot obey."""


def has_package(name: str) -> bool:
    """Whether this PETSc was built with an external package."""
    from petsc4py import PETSc

    return PETSc.Sys.hasExternalPackage(name)


class LinearSolver:
    """Solves for one right-hand side after another. Collective.

    Args:
        matrix: The assembled matrix, which is destroyed with the solver.
        prefix: Under which PETSc reads the options. It must not end in ``_<number>_``, which PETSc
            takes for optional, and would then read the options of the shorter prefix too.
        options: They are put into PETSc's database for the first solve, and taken out after it.
        prepare: Completes the preconditioner once it has read its options.
        typed: The keys of ``petsc_options``. One that PETSc does not use gets a warning.

    Attributes:
        iterations: The number of Krylov iterations in the last solve.
    """

    def __init__(
        self,
        matrix: "PETSc.Mat",
        prefix: str,
        options: Options,
        prepare: Callable[["PETSc.PC"], None] | None = None,
        typed: tuple[str, ...] = (),
    ) -> None:
        from petsc4py import PETSc

        self._matrix = matrix
        self._prefix = prefix
        self._options = dict(options)
        self._prepare = prepare
        self._typed = typed
        self._comm = matrix.comm.tompi4py()
        self._vectors = matrix.createVecs()
        self._ksp = PETSc.KSP()  # an empty handle until the first solve
        self._is_set_up = False
        self.iterations = 0
        destroy_after(self._comm, self, self._ksp, matrix, *self._vectors)

    @property
    def is_direct(self) -> bool:
        """Whether the last solve only applied the preconditioner."""
        return self._ksp.getType() == "preonly"

    def solve(
        self, load: np.ndarray, rtol: float | None = None, *, transposed: bool = False
    ) -> np.ndarray:
        """Solve for one right-hand side, and return this rank's rows of the solution.

        Args:
            load: This rank's rows of the right-hand side.
            rtol: The Krylov method's relative tolerance, unless the options set ``ksp_rtol``.
            transposed: Whether to solve with the matrix's transpose, which is not conjugated.

        Raises:
            Breakdown: If PETSc reports a failure. A success is not checked here.
        """
        from petsc4py import PETSc

        ksp = self._ksp
        x, b = self._vectors
        for retries_left in range(_RETRIES, -1, -1):
            x.array[:] = 0
            b.array[:] = load
            # PETSc reads the options while it sets up, which the first solve does.
            with in_database(self._prefix, {} if self._is_set_up else self._options):
                error = None
                try:
                    if not ksp:
                        self._create()
                    if rtol is not None and "ksp_rtol" not in self._options:
                        ksp.setTolerances(rtol=rtol)
                    (ksp.solveTranspose if transposed else ksp.solve)(b, x)
                except PETSc.Error as caught:
                    # petsc4py wraps what is raised in a callback, such as Ctrl-C in the monitor.
                    if not isinstance(caught.__cause__, PETSc.Error | None):
                        raise caught.__cause__ from None
                    error = str(caught)
                if not error and ksp.getConvergedReason() > 0:
                    warn_of_unused(self._comm, self._prefix, self._typed)
                    self._typed = ()
                    self._is_set_up = True
                    self.iterations = ksp.getIterationNumber()
                    return x.array.astype(load.dtype)
            status = self._mumps_status() if ksp else 0
            if status not in _OUT_OF_WORKSPACE or not retries_left:
                break
            self._make_room()
        raise (PetscError if error and not status else Breakdown)(self._cause(status, error))

    def _create(self) -> None:
        self._ksp.create(self._matrix.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setFromOptions()
        if not self.is_direct:
            self._ksp.setMonitor(functools.partial(_note_iteration, self._comm))
        if self._prepare:
            self._prepare(self._ksp.getPC())
            self._prepare = None  # it may hold large arrays

    def _mumps_status(self) -> int:
        """MUMPS's INFOG(1), which is the same on all ranks; 0 if it has not run."""
        from petsc4py import PETSc

        try:
            pc = self._ksp.getPC()
            if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
                return pc.getFactorMatrix().getMumpsInfog(1)
        except PETSc.Error:
            pass
        return 0

    def _make_room(self) -> None:
        """Raise MUMPS's workspace, and drop the failed factorisation for the next try."""
        room = self._ksp.getPC().getFactorMatrix().getMumpsIcntl(14)
        self._options["mat_mumps_icntl_14"] = more = _GROWTH * max(room, _LEAST_ROOM)
        if self._comm.rank == 0:
            message = f"MUMPS ran out of workspace; retrying with mat_mumps_icntl_14 = {more}"
            terminal.log(logger, logging.INFO, message)
        self._ksp.destroy()
        self._is_set_up = False

    def _cause(self, status: int, error: str | None) -> str:
        """Why a solve failed, in words, from MUMPS's status and PETSc's error. Collective."""
        if status in _OUT_OF_WORKSPACE + _OUT_OF_MEMORY:
            return (
                f"MUMPS ran out of memory (INFOG(1) = {status}). Use more ranks or more memory, "
                "lift any limit in mat_mumps_icntl_23, or choose an iterative solver"
            )
        if status < 0:
            meaning = ", a singular matrix" if status in _SINGULAR else ""
            return f"MUMPS stopped with INFOG(1) = {status}{meaning}"
        if error:
            return f"PETSc raised an error:\n{error}\n"
        cause = name_of_code(self._ksp.ConvergedReason, self._ksp.getConvergedReason())
        pc = self._ksp.getPC()
        if failure := self._comm.allreduce(pc.getFailedReason(), op=MPI.MAX):
            cause += f", {name_of_code(pc.FailedReason, failure)}"
        return f"PETSc stopped with {cause} after {self._ksp.getIterationNumber()} iterations"


def warn_of_unused(comm: MPI.Comm, prefix: str, typed: tuple[str, ...]) -> None:
    """Warn of the ``petsc_options`` that are in PETSc's database but were not read. Collective."""
    from petsc4py import PETSc

    database = PETSc.Options()
    if typed and hasattr(database, "used"):
        # A rank without rows may never read an inner solver's options.
        read = comm.allreduce(np.array([int(database.used(prefix + name)) for name in typed]))
        if unused := [name for name, count in zip(typed, read, strict=True) if not count]:
            warn(
                comm,
                "unused options",
                f"PETSc did not use {', '.join(map(repr, unused))} of petsc_options. Check the "
                "spelling, and that the option belongs to the chosen solver.",
            )


def _note_iteration(comm: MPI.Comm, _: "PETSc.KSP", iteration: int, residual: float) -> None:
    """Show the iteration's number, and let the ranks stop here after Ctrl-C. Collective."""
    terminal.note(f"iteration {iteration}")
    meet(comm)


def name_of_code(constants: type, code: int) -> str:
    """What one of PETSc's enumerations calls a code."""
    names = {value: name for name, value in vars(constants).items() if name.isupper()}
    return names.get(code, str(code))

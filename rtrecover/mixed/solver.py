"""Solve the saddle-point system with PETSc, for one right-hand side after another."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from ..parallel.disposal import destroy_after

if TYPE_CHECKING:
    from petsc4py import PETSc

_MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,  # room for the pivoting that a zero block needs
}
_prefixes = itertools.count()


class Solver:
    """A matrix with its factorisation or preconditioner. Collective."""

    def __init__(self, matrix: "PETSc.Mat", options: Mapping[str, Any]) -> None:
        from petsc4py import PETSc

        self._matrix, self._ksp = matrix, PETSc.KSP().create(matrix.comm)
        self._comm, self._vectors = matrix.comm.tompi4py(), matrix.createVecs()
        destroy_after(self._comm, self, self._ksp, matrix, *self._vectors)
        self._ksp.setOperators(matrix)
        self._prefix = f"rtrecover_{next(_prefixes)}_"
        self._ksp.setOptionsPrefix(self._prefix)
        direct = options.get("pc_type", "lu") in ("lu", "cholesky")
        self._options = (_MUMPS if direct else {}) | dict(options)

    def solve(self, load: np.ndarray, *, polish: bool = False) -> np.ndarray:
        """The owned part of the solution for the owned part of a load.

        To polish is to solve again for the residual: at high contrast a direct solve loses digits.
        """
        from petsc4py import PETSc

        x, b = self._vectors
        x.array[:], b.array[:] = 0, load
        # Inner solvers read their options during the solve, so these stay set until it ends.
        database = PETSc.Options(self._prefix)
        try:
            for name, value in self._options.items():
                database[name] = value
            if self._ksp.getType() is None:
                self._ksp.setFromOptions()
            self._ksp.solve(b, x)
        except PETSc.Error as error:
            raise RuntimeError(f"PETSc could not solve; check petsc_options.\n{error}") from error
        finally:
            for name in self._options:
                del database[name]
        solution = x.array.copy()
        self._check(solution)
        if polish and self._ksp.getType() == "preonly":
            self._matrix.mult(x, b)
            solution += self.solve(load - b.array)
        return solution

    def _check(self, solution: np.ndarray) -> None:
        reason = self._ksp.getConvergedReason()
        failed = reason <= 0 or not np.isfinite(solution).all()
        if self._comm.allreduce(failed, op=MPI.LOR):
            names = {
                code: name
                for name, code in vars(self._ksp.ConvergedReason).items()
                if name.isupper()
            }
            cause = names[reason] if reason < 0 else "the solution is not finite"
            raise RuntimeError(
                f"The mixed solve failed: {cause}. Check that the diffusion is positive, that all "
                "data are finite, and that petsc_options suit a saddle-point problem."
            )

"""Solve with a matrix or with its transpose: as the user says, or by two grids, or by factors."""

import copy
import functools
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from ..solver import factorisations
from ..solver.linear import Breakdown, LinearSolver
from ..solver.options import Options, factorises
from . import two_grid
from .assembly import owned_count, product, roughened

if TYPE_CHECKING:
    from petsc4py import PETSc

_PREFIX = "rtrecover_linear_"
# The tolerance of a Krylov method, unless the options set one. PETSc's 1e-5 would show in goals.
_RTOL = 1e-10
# A factorisation leaves a residual of about the condition number times 1e-16. One that leaves this
# part of the load has divided by a pivot that is only rounding.
_SINGULAR = 1e-3
# Two products that agree to this part differ only by rounding.
_ROUNDING = 1e-12


class Inverse:
    """The inverse of a matrix, which may be assembled anew until the first transposed solve.

    Args:
        matrix: The matrix.
        V: The space of its unknowns.
        options: The user's options for PETSc's KSP. Without a preconditioner they factorise.
        coarse: A space within V, of a lower degree. Without options, two grids are tried first.
    """

    def __init__(
        self,
        matrix: "PETSc.Mat",
        V: fem.FunctionSpace,
        options: Options,
        coarse: fem.FunctionSpace | None,
    ) -> None:
        self._matrix = matrix
        self._space = V
        self._options = options
        self._coarse = coarse if not options and two_grid.is_suitable(V) else None
        self._solvers: dict[bool, LinearSolver] = {}

    def times(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        """(owned unknown) The solution for a load. Collective.

        Args:
            load: (owned unknown) The right-hand side.
            transposed: Whether to solve with the transpose, which is not conjugated.

        Raises:
            Breakdown: If PETSc fails, or the matrix is singular.
        """
        try:
            return self._attempt(load, transposed)
        except Breakdown:
            self._solvers.clear()  # A solver that has failed cannot take new entries.
            if self._coarse is None:
                raise
        self._coarse = None
        return self.times(load, transposed)

    def _attempt(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        """`times`, by the present method alone."""
        # Few preconditioners have a transpose. Then the transposed matrix gets one of its own.
        has_transpose = self._coarse is None and factorises(self._options)
        solver = self._solver(transposed and not has_transpose and not self._is_symmetric)
        solution = solver.solve(load, _RTOL, transposed=transposed and has_transpose)
        if solver.is_direct:
            left = product(self._matrix, solution, transposed=transposed) - load
            if not self._norm(left) <= _SINGULAR * self._norm(load):
                raise Breakdown("PETSc's answer does not solve it, as for a singular matrix")
        return solution

    def _solver(self, transposed: bool) -> LinearSolver:
        """The solver of the matrix or of its transposed copy, which is made once. Collective."""
        from petsc4py import PETSc

        if transposed not in self._solvers:
            # A solver destroys the handle that it is given, so it gets another one to our matrix.
            matrix = self._matrix.transpose(PETSc.Mat()) if transposed else copy.copy(self._matrix)
            if self._coarse is not None:
                options = two_grid.options(matrix)
                prepare = functools.partial(two_grid.set_grids, self._coarse, self._space)
            else:
                defaults = factorisations.for_saddle_point() if factorises(self._options) else {}
                options = {**defaults, **self._options}
                prepare = functools.partial(_name_fields, self._space)
            typed = tuple(self._options)
            self._solvers[transposed] = LinearSolver(matrix, _PREFIX, options, prepare, typed)
        return self._solvers[transposed]

    @functools.cached_property
    def _is_symmetric(self) -> bool:
        """Whether the matrix and its transpose agree on a rough vector. Collective."""
        rough = roughened(np.ones(owned_count(self._space)))
        image = product(self._matrix, rough)
        difference = image - product(self._matrix, rough, transposed=True)
        # Rows of the identity have other units than the rest, so they set no scale.
        return self._norm(difference) <= _ROUNDING * self._norm(image[image != rough])

    def _norm(self, values: np.ndarray) -> float:
        return self._space.mesh.comm.allreduce(float(abs(values).sum()))


def _name_fields(V: fem.FunctionSpace, pc: "PETSc.PC") -> None:
    """Tell a field-split preconditioner the parts of a mixed space, as "0", "1" and so on."""
    from petsc4py import PETSc

    if pc.getType() == "fieldsplit" and V.ufl_element().is_mixed:
        first = V.dofmap.index_map.local_range[0]
        for index in range(V.num_sub_spaces):
            unknowns = np.unique(V.sub(index).dofmap.list)
            rows = (unknowns[unknowns < owned_count(V)] + first).astype(PETSc.IntType)
            field = PETSc.IS().createGeneral(rows, comm=pc.comm)
            pc.setFieldSplitIS((str(index), field))
            field.destroy()

"""The discrete equations F(u; v) = 0, and linear solves with their Jacobian."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import expand_derivatives

from ..bridge.sharing import new_vector
from ..solver import factorisations
from ..solver.linear import Breakdown, LinearSolver
from ..solver.options import Options, factorises
from .assembly import owned, owned_count, summed, vector_of
from .levels import Level, free_levels, product
from .limits import check_analytic

if TYPE_CHECKING:
    from petsc4py import PETSc

_PREFIX = "rtrecover_linear_"
# The tolerance of a Krylov method, unless the user sets one. PETSc's 1e-5 would show in most goals.
_RTOL = 1e-10
# A factorisation leaves a residual of about the condition number times 1e-16. One that leaves this
# part of the load has divided by a pivot that is only rounding.
_SINGULAR = 1e-3


class Equations:
    """A residual form with its Dirichlet conditions, at the present values of u. Collective.

    All arrays hold the unknowns that this rank owns.

    Args:
        residual: The form F(u; v).
        u: The unknown.
        conditions: The Dirichlet conditions.
        options: The user's options for PETSc's linear solver.

    Attributes:
        jacobian: The derivative of the residual by u, as a UFL form.
        matrix: Its matrix at the last `linearise`, with the identity in the place of the
            unknowns that are fixed or that pin a level.
        fixed: Whether each unknown has a Dirichlet condition.
        levels: The constants that this matrix leaves free.
        is_solved_for: Whether each unknown is neither fixed nor pinned.
    """

    def __init__(
        self,
        residual: ufl.Form,
        u: fem.Function,
        conditions: Sequence[fem.DirichletBC],
        options: Options,
    ) -> None:
        from dolfinx.fem.petsc import create_matrix  # Recovery itself needs no PETSc.

        check_analytic(residual, u)
        self.u = u
        self._space = V = u.function_space
        self._conditions = list(conditions)
        self.jacobian = expand_derivatives(ufl.derivative(residual, u, ufl.TrialFunction(V)))
        if self.jacobian.empty():
            raise ValueError("The equation's derivative by u vanishes, so it does not determine u.")
        self._residual = fem.form(residual)
        self._jacobian = fem.form(self.jacobian)
        self.fixed = np.zeros(owned_count(V), bool)
        for condition in conditions:
            unknowns, count = condition.dof_indices()
            self.fixed[unknowns[:count]] = True
        self.matrix = create_matrix(self._jacobian)
        self.levels: list[Level] = []
        self.is_solved_for = ~self.fixed
        defaults = factorisations.for_saddle_point() if factorises(options) else {}
        prepare = functools.partial(_name_fields, V)
        self._solver = LinearSolver(
            self.matrix, _PREFIX, {**defaults, **options}, prepare, tuple(options)
        )

    def residual(self) -> np.ndarray:
        """F(u; v) for each basis function v. Collective."""
        return vector_of(self._residual, self._space)

    def gaps(self) -> np.ndarray:
        """What u lacks of its Dirichlet values; 0 for the free unknowns."""
        values = self.u.x.array.copy()
        for condition in self._conditions:
            condition.set(values)
        return values[: len(self.fixed)] - owned(self.u)

    def lifting(self) -> np.ndarray:
        """The Jacobian times the `gaps`: how closing them would change the residual. Collective."""
        vector = new_vector(self._space, default_scalar_type)
        fem.apply_lifting(vector.array, [self._jacobian], [self._conditions], [self.u.x.array], -1)
        return summed(self._space, vector)

    def defect(self) -> np.ndarray:
        """The vector that Newton's method drives to 0. `solve` turns it into a step. Collective."""
        return np.where(self.fixed, -self.gaps(), self._balanced(self.residual() + self.lifting()))

    def linearise(self) -> None:
        """Assemble the Jacobian at u, and pin the levels that it leaves free. Collective."""
        from dolfinx.fem.petsc import assemble_matrix

        self.matrix.zeroEntries()
        assemble_matrix(self.matrix, self._jacobian, self._conditions)
        self.matrix.assemble()
        self.levels = free_levels(self._space, self.matrix, self.fixed)
        self.is_solved_for = ~self.fixed
        for level in self.levels:
            pin = level.pin()
            self.is_solved_for[pin] = False
            self.matrix.zeroRowsColumns(pin + self.matrix.getOwnershipRange()[0])

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Solve with the Jacobian for the free unknowns. The fixed ones take the load. Collective.

        Raises:
            Breakdown: If PETSc fails, or the matrix is singular.
        """
        comm = self._space.mesh.comm
        inner_load = np.where(self.is_solved_for, self._balanced(load), 0)
        if comm.allreduce(not np.isfinite(load).all()):
            raise Breakdown("a form is NaN or infinite somewhere")
        solution = self._solver.solve(inner_load, _RTOL, transposed=transposed)
        if self._solver.is_direct:
            left = product(self.matrix, solution, transposed=transposed) - inner_load
            sizes = comm.allreduce(np.array([abs(left).sum(), abs(inner_load).sum()]))
            if not sizes[0] <= _SINGULAR * sizes[1]:
                raise Breakdown("PETSc's solution does not solve it, so the matrix is singular")
        return np.where(self.fixed, load, self.centred(solution))

    def centred(self, coefficients: np.ndarray) -> np.ndarray:
        """A function's coefficients, with the mean 0 in each field of free level. Collective."""
        for level in self.levels:
            coefficients = level.centred(coefficients)
        return coefficients

    def _balanced(self, load: np.ndarray) -> np.ndarray:
        """A load without the constant sources that the free levels cannot balance. Collective."""
        for level in self.levels:
            load = level.balanced(load)
        return load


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

"""The discrete equations F(u; v) = 0, and linear solves with their Jacobian."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import expand_derivatives

from ..bridge.sharing import new_vector
from ..parallel.disposal import destroy_after
from ..solver.linear import Breakdown
from ..solver.options import Options
from .assembly import owned, owned_count, summed, vector_of
from .inverse import Inverse
from .levels import Level, free_levels
from .limits import check_analytic


class Equations:
    """A residual form with its Dirichlet conditions, at the present values of u. Collective.

    All arrays hold the unknowns that this rank owns.

    Args:
        residual: The form F(u; v).
        u: The unknown.
        conditions: The Dirichlet conditions.
        options: The user's options for PETSc's linear solver.
        coarse: A space of a lower degree within that of u, which may precondition.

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
        coarse: fem.FunctionSpace | None = None,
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
        destroy_after(V.mesh.comm, self, self.matrix)
        self.levels: list[Level] = []
        self.is_solved_for = ~self.fixed
        self._inverse = Inverse(self.matrix, V, options, coarse)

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
        solution = self._inverse.times(inner_load, transposed)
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

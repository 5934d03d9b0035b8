"""The assembled mixed system, with its boundary conditions and its free constant."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la

from ..bridge.forms import assemble_vector
from .solver import Solver

# More than quadrature or a polygonal boundary would explain.
_LARGEST_IMBALANCE = 0.01


class System:
    """A bilinear form on RT × DG, ready to be solved. Collective.

    Args:
        form: The compiled bilinear form.
        W: Its space.
        conditions: The Neumann conditions.
        floating: Whether the scalar is determined only up to a constant. Its mean is then zero.
        options: For PETSc.
    """

    def __init__(
        self,
        form: fem.Form,
        W: fem.FunctionSpace,
        conditions: list[fem.DirichletBC],
        floating: bool,
        options: Mapping[str, Any],
    ) -> None:
        from dolfinx.fem.petsc import assemble_matrix  # recovery itself needs no PETSc

        self._form, self._W, self._conditions = form, W, conditions
        self._comm, self._owned = W.mesh.comm, W.dofmap.index_map.size_local
        self._floating, pinned = floating, []
        if floating:
            scalar_dofs = W.sub(1).dofmap.list.ravel()
            self._scalar_dofs = scalar_dofs[scalar_dofs < self._owned]
            pinned = [self._pin()]
        matrix = assemble_matrix(form, bcs=conditions + pinned)
        matrix.assemble()
        self._solver = Solver(matrix, options)
        if floating:
            volumes = ufl.conj(ufl.TestFunctions(W)[1]) * ufl.dx
            self._volumes = assemble_vector(volumes, default_scalar_type)[: self._owned]
            self._volumes /= self._comm.allreduce(self._volumes.sum())
            self._pinned = pinned[0]
            # The free mode is the constant only without drift, so it is solved for.
            mode = self._solver.solve(self._lifted(np.zeros_like(self._volumes), pinned))
            self._free_mode = mode / self._comm.allreduce(self._volumes @ mode)

    def solve(self, load: ufl.Form, *, homogeneous: bool = False) -> fem.Function:
        """Solve for a linear form, with the Neumann data or else with zero normal flux."""
        raw = assemble_vector(load, default_scalar_type)[: self._owned]
        if homogeneous:
            b = raw
            for condition in self._conditions:
                b[_owned_dofs(condition)] = 0
        else:
            b = self._lifted(raw, self._conditions)
        if self._floating:
            imbalance = self._comm.allreduce(b[self._scalar_dofs].sum())
            if not homogeneous:
                self._check_balance(imbalance, (abs(raw) + abs(b - raw))[self._scalar_dofs].sum())
            b -= imbalance * self._volumes
            b[_owned_dofs(self._pinned)] = 0
        x = self._solver.solve(b, polish=not homogeneous)
        if self._floating:
            x -= self._comm.allreduce(self._volumes @ x) * self._free_mode
        solution = fem.Function(self._W)
        solution.x.array[: self._owned] = x
        solution.x.scatter_forward()
        return solution

    def _pin(self) -> fem.DirichletBC:
        """Set one scalar degree of freedom, on the first rank that has any, to 1."""
        comm = self._comm
        first = comm.allreduce(comm.rank if len(self._scalar_dofs) else comm.size, op=MPI.MIN)
        one = fem.Function(self._W)
        one.x.array[:] = 1
        return fem.dirichletbc(one, self._scalar_dofs[: int(comm.rank == first)].copy())

    def _lifted(self, load: np.ndarray, conditions: list[fem.DirichletBC]) -> np.ndarray:
        """The load with the given values of ``conditions`` moved to the right-hand side."""
        b = la.vector(self._W.dofmap.index_map, dtype=default_scalar_type)
        b.array[: self._owned] = load
        fem.apply_lifting(b.array, [self._form], [conditions])
        b.scatter_reverse(la.InsertMode.add)
        for condition in self._conditions:
            b.array[_owned_dofs(condition)] = 0
        for condition in conditions:
            condition.set(b.array)
        return b.array[: self._owned].copy()

    def _check_balance(self, imbalance: complex, local_size: float) -> None:
        if abs(imbalance) > _LARGEST_IMBALANCE * self._comm.allreduce(local_size):
            raise ValueError(
                "This pure Neumann problem has no solution: the integrals of the source and of "
                f"the boundary flux add up to {-imbalance:.3g}, not zero. Note that the flux is "
                "+diffusion ∇u. Balance the data, or give Dirichlet data on some part."
            )


def _owned_dofs(condition: fem.DirichletBC) -> np.ndarray:
    dofs, owned = condition.dof_indices()
    return dofs[:owned]

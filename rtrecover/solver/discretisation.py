"""Follow the data as it changes, and keep the factorisation for as long as it holds."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..cellwise.fields import Combination, state_of
from ..equation.conditions import Conditions
from ..equation.equation import Equation, digest
from ..equation.loads import Loads, integrate_loads
from ..equation.matrices import integrate_matrices
from .linear import Options
from .solver import Solver
from .stages import stage
from .system import System


class Solution(NamedTuple):
    """All that is needed to build on a solve.

    Attributes:
        solver: Solves for further loads.
        loads: The data at the time.
        flux: (cell, function) In the basis of RT_k, or for someone else's flux perhaps of BDM_k.
        scalar: (cell, scalar) In the equation's scalars.
    """

    solver: Solver
    loads: Loads
    flux: np.ndarray
    scalar: np.ndarray

    @property
    def equation(self) -> Equation:
        """What was solved."""
        return self.solver.system.equation

    def fields(self) -> tuple[Combination, Combination]:
        """The flux and the scalar, to be sampled."""
        equation = self.equation
        basis = equation.rt if self.flux.shape[1] == len(equation.rt) else equation.bdm
        return Combination(basis.functions, self.flux), Combination(equation.scalars, self.scalar)


class Discretisation:
    """An equation, and the solver for its coefficients as they last were."""

    def __init__(self, equation: Equation, choice: str, options: Options) -> None:
        self.equation, self._choice = equation, (choice, options)
        self._solver: Solver | None = None
        self._coefficients = b""
        self._size = equation.cells.count() * len(equation.rt) // 2

    def solve(self) -> Solution:
        """Solve for the present values of all data. Collective."""
        solver, loads = self.present()
        rt, floating = self.equation.rt, solver.system.floating
        imposed = loads.imposed(rt)
        if floating.count:
            floating.check(loads.source, imposed[:, rt.on_sides[:, 0]])
        x = solver.solve(np.hstack([loads.driving(rt), -loads.source]), imposed)
        return Solution(solver, loads, x[:, : len(rt)], x[:, len(rt) :])

    def present(self) -> tuple[Solver, Loads]:
        """The solver and the loads for the present values. Collective."""
        self.equation.follow_mesh()
        with stage(self.equation.mesh.comm, self._size, "integrating the data"):
            loads = integrate_loads(self.equation)
            return self.solver_for(loads.conditions), loads

    def solver_for(self, given: Conditions) -> Solver:
        """The solver for the present mesh and coefficients: the last one, if it holds."""
        equation, matrices = self.equation, None
        equation.follow_mesh()
        state = state_of(equation.law.diffusion, equation.law.drift, equation.reaction)
        if state is None:  # a Python function may return anything
            matrices = integrate_matrices(equation, given)
            state = [each for each in (matrices.mass.factors, *matrices[1:3]) if each is not None]
        coefficients = digest([*state, given.transfer])
        moved = not self._solver or self._solver.system.orientations is not equation.orientations
        if equation.mesh.comm.allreduce(moved or coefficients != self._coefficients, op=MPI.LOR):
            self._solver = None  # frees the old factorisation first
            system = System(equation, matrices or integrate_matrices(equation, given), given)
            self._coefficients, self._solver = coefficients, Solver(system, *self._choice)
        assert self._solver is not None
        return self._solver

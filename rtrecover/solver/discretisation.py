"""Follow the data as it changes, and keep the factorisation for as long as it holds."""

import weakref
from collections.abc import Callable, Collection
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..cellwise.fields import Combination
from ..cellwise.fluxes import Outflow
from ..equation.equation import Equation
from ..equation.loads import Loads
from ..reference.fluxes import FluxBasis
from . import changes
from .changes import Fingerprints, Present
from .conditioning import warn_of_flat_cells
from .options import Choice
from .peclet import warn_of_dominant_drift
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

    @property
    def basis(self) -> FluxBasis:
        """That of the flux."""
        equation = self.equation
        return equation.rt if self.flux.shape[1] == len(equation.rt) else equation.extended

    def fields(self) -> tuple[Combination, Combination]:
        """The flux and the scalar, to be sampled."""
        scalar = Combination(self.equation.scalars, self.scalar)
        return Combination(self.basis.functions, self.flux), scalar

    def outflow(self) -> Outflow:
        """The flux's normal component times the density of the area, to be sampled on sides."""
        return Outflow(self.basis, self.flux)


class Discretisation:
    """An equation, its last solution, and a solver for its coefficients. All calls are collective.

    Attributes:
        solution: That of the last solve; None if there was none, or if it failed.
    """

    def __init__(self, equation: Equation, choice: Choice) -> None:
        self._equation, self._choice, self._comm = equation, choice, equation.mesh.comm
        self.solution: Solution | None = None
        self._solver: Solver | None = None
        self._of_solution: Fingerprints = {}
        self._of_solver: Fingerprints = {}
        self._examined: Callable[[], Solver | None] = lambda: None
        self._size = equation.cells.count() * len(equation.rt) // 2

    def solve(self) -> Solution:
        """Solve for the present values of all data."""
        self.solution = None  # frees an outdated factorisation first
        solver, present = self.present()
        rt, floating, loads = self._equation.rt, solver.system.floating, present.loads
        imposed = loads.neumann_flux(rt)
        if floating.count:
            floating.check(loads.source, imposed[:, rt.on_sides[:, 0]])
        x = solver.solve(np.hstack([loads.flux_load(rt), -loads.source]), imposed)
        if solver is not self._examined():  # one solution shows what the matrices are like
            warn_of_flat_cells(solver.system, x[:, : len(rt)])
        self._of_solution, self._examined = present.fingerprints(), weakref.ref(solver)
        self.solution = Solution(solver, loads, x[:, : len(rt)], x[:, len(rt) :])
        return self.solution

    def present(self) -> tuple[Solver, Present]:
        """The present data, and a solver for it: the last one, if that still holds."""
        present, choice = Present(self._equation), self._choice.updated()
        with stage(self._comm, self._size, "integrating the data"):
            conditions = present.loads.conditions
            if not self._solver or present.changed(self._of_solver, changes.IN_MATRICES):
                self._solver = None  # frees the old factorisation first
                warn_of_dominant_drift(self._equation, present.matrices.drift)
                system = System(self._equation, present.matrices, conditions)
                self._of_solver, self._solver = present.fingerprints(), Solver(system, choice)
            elif self._comm.allreduce(choice.prefixed != self._solver.choice.prefixed, op=MPI.LOR):
                self._solver = Solver(self._solver.system, choice)
        return self._solver, present

    def solution_for(self, method: str) -> Solution:
        """The last solution, unless this method of the problem would mix it with changed data."""
        assert self.solution is not None
        names = changes.read_again(method, self.solution.solver.system.matrices)
        if name := self.changed(names):
            raise changes.refusal(method, name)
        return self.solution

    def changed(self, names: list[str]) -> str | None:
        """The first of these data that is not as it was in the last solve, if any."""
        assert self.solution is not None
        present = Present(self._equation, self.solution.loads.conditions)
        return present.changed(self._of_solution, names)

    def is_current(self) -> bool:
        """Whether all data is as in the last solve, given that the mesh and the diffusion are."""
        others = [name for name in changes.ALL if name not in ("mesh", "diffusion")]
        return not self.is_outdated(Present(self._equation), others)

    def is_outdated(self, present: Present, names: Collection[str] = changes.ALL) -> bool:
        """Whether a solve for the present data would differ from the last."""
        assert self.solution is not None
        same_loads = self._comm.allreduce(present.loads.equals(self.solution.loads), op=MPI.LAND)
        return not same_loads or bool(present.changed(self._of_solution, names))

"""Follow the data as it changes, and keep the factorisation for as long as it holds."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..cellwise.fields import Combination
from ..cellwise.fluxes import Outflow
from ..equation.equation import Equation
from ..equation.loads import Loads
from ..reference.fluxes import FluxBasis
from . import changes
from .changes import Fingerprints, Snapshot
from .conditioning import warn_of_flat_cells
from .options import Settings
from .peclet import warn_of_dominant_drift
from .solver import Solver
from .stages import stage
from .system import System
from .twist import warn_of_twisted_cells


class Solution(NamedTuple):
    """All that is needed to build on a solve.

    Attributes:
        equation: What was solved.
        solver: Solves for further loads.
        loads: The data at the time.
        flux: (cell, function) In the basis of RT_k, or in the extended basis.
        scalar: (cell, scalar) In the equation's scalars.
    """

    equation: Equation
    solver: Solver
    loads: Loads
    flux: np.ndarray
    scalar: np.ndarray

    @property
    def basis(self) -> FluxBasis:
        """That of the flux."""
        equation = self.equation
        return equation.rt if self.flux.shape[1] == len(equation.rt) else equation.extended

    def plus(self, other: "Solution") -> "Solution":
        """The sum of the fluxes and of the scalars, for the same loads."""
        return self._replace(flux=self.flux + other.flux, scalar=self.scalar + other.scalar)

    def fields(self) -> tuple[Combination, Combination]:
        """The flux and the scalar, to be sampled."""
        scalar = Combination(self.equation.scalars, self.scalar)
        return Combination(self.basis.functions, self.flux), scalar

    def outflow(self) -> Outflow:
        """The flux's normal component times the density of the area, to be sampled on sides."""
        return Outflow(self.basis, self.flux)


def solve_for(equation: Equation, solver: Solver, loads: Loads) -> Solution:
    """The solution for an equation's loads, by a solver for its coefficients. Collective."""
    rt, floating = equation.rt, solver.system.floating
    imposed = loads.neumann_flux(rt)
    if floating.count:
        floating.check(loads.source, imposed[:, rt.on_sides[:, 0]])
    x = solver.solve(np.hstack([loads.flux_load(rt), -loads.source]), imposed)
    return Solution(equation, solver, loads, x[:, : len(rt)], x[:, len(rt) :])


class Discretisation:
    """An equation, its last solution, and a solver for its coefficients. All calls are collective.

    Attributes:
        solution: That of the last solve; None if there was none, or if it failed.
    """

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self._equation, self._settings, self._comm = equation, settings, equation.mesh.comm
        self.solution: Solution | None = None
        self._solver: Solver | None = None
        self._solution_data: Fingerprints = {}
        self._solver_data: Fingerprints = {}
        self._is_new_solver = False
        self._size = equation.cells.count() * len(equation.rt) // 2

    def solve(self) -> Solution:
        """Solve for the present values of all data."""
        self.solution = None  # frees an outdated factorisation first
        solver, snapshot = self.update()
        solution = solve_for(self._equation, solver, snapshot.loads)
        if self._is_new_solver:  # one solution shows what the matrices are like
            warn_of_flat_cells(solver.system, solution.flux)
            warn_of_twisted_cells(solver.system, solution.flux)
        self._is_new_solver = False
        self._solution_data = snapshot.fingerprints()
        self.solution = solution
        return self.solution

    def update(self) -> tuple[Solver, Snapshot]:
        """A solver for the present data, and that data. The last solver is kept if it can be."""
        snapshot = self._snapshot()
        settings = self._settings.with_database()
        with stage(self._comm, self._size, "integrating the data"):
            conditions = snapshot.loads.conditions
            if not self._solver or snapshot.changed(self._solver_data, changes.IN_MATRICES):
                self._solver = None  # frees the old factorisation first
                warn_of_dominant_drift(self._equation, snapshot.matrices.drift)
                system = System(self._equation, snapshot.matrices, conditions)
                self._solver_data = snapshot.fingerprints()
                self._is_new_solver = True
                self._solver = Solver(system, settings)  # last, since Ctrl-C may come at any line
            elif self._comm.allreduce(settings.prefixed != self._solver.settings.prefixed):
                self._solver = Solver(self._solver.system, settings)
        return self._solver, snapshot

    def _snapshot(self) -> Snapshot:
        earlier = None if self.solution is None else (self._solution_data, self.solution.loads)
        return Snapshot(self._equation, earlier=earlier)

    def present_solution(self, degree: int) -> Solution:
        """A solution of this degree for the present data. The last solve's stays as it is."""
        if degree != self._equation.degree:
            equation = dataclasses.replace(self._equation, degree=degree)
            return Discretisation(equation, self._settings).present_solution(degree)
        solver, snapshot = self.update()
        if self.solution and not self.is_outdated(snapshot):
            return self.solution._replace(solver=solver, loads=snapshot.loads)
        return solve_for(self._equation, solver, snapshot.loads)

    def solution_for(self, method: str) -> Solution:
        """The last solution, unless this method of the problem would mix it with changed data."""
        assert self.solution is not None
        if method == "enclose":  # it reads all data again, the loads too
            if self.is_outdated(self._snapshot()):
                raise changes.refusal(method, "data")
            return self.solution
        names = changes.read_again(method, self.solution.solver.system.matrices)
        if name := self.changed(names):
            raise changes.refusal(method, name)
        return self.solution

    def changed(self, names: list[str]) -> str | None:
        """The first of these data that is not as it was in the last solve, if any."""
        assert self.solution is not None
        snapshot = Snapshot(self._equation, self.solution.loads.conditions)
        return snapshot.changed(self._solution_data, names)

    def is_current(self) -> bool:
        """Whether all data is as in the last solve, given that the mesh and the diffusion are."""
        others = [name for name in changes.ALL if name not in ("mesh", "diffusion")]
        return not self.is_outdated(self._snapshot(), others)

    def is_outdated(self, snapshot: Snapshot, names: Collection[str] = changes.ALL) -> bool:
        """Whether a solve for the present data would differ from the last."""
        assert self.solution is not None
        same_loads = self._comm.allreduce(snapshot.loads.equals(self.solution.loads), op=MPI.LAND)
        return not same_loads or bool(snapshot.changed(self._solution_data, names))

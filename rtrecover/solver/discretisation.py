"""Solve for the present data, and keep the factorisation for as long as the coefficients stay."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..cellwise.fields import Combination
from ..equation.equation import Equation
from ..model.mixed import Loads
from ..model.model import Model
from ..model.snapshot import ALL, IN_MATRICES, Snapshot
from ..model.trial import Flux
from .conditioning import warn_of_flat_cells
from .options import Settings
from .peclet import warn_of_dominant_drift
from .solver import Solver
from .stages import stage
from .system import System
from .twist import warn_of_twisted_cells


class Solution(NamedTuple):
    """The mixed method's solution of a model, and all that is needed to build on it.

    Attributes:
        equation: The user's data, which may have changed since.
        model: What was solved.
        solver: Solves for further loads.
        flux: (cell, function) In the basis of RT_k.
        scalar: (cell, scalar) In the orthonormal polynomials.
    """

    equation: Equation
    model: Model
    solver: Solver
    flux: np.ndarray
    scalar: np.ndarray

    @property
    def raw(self) -> Flux:
        """The flux, with its basis."""
        return Flux(self.model.spaces.rt, self.flux)

    def fields(self) -> tuple[Combination, Combination]:
        """The flux and the scalar, to be sampled."""
        return self.raw.field, Combination(self.model.spaces.scalars, self.scalar)


def solve_model(equation: Equation, model: Model, solver: Solver, loads: Loads) -> Solution:
    """The solution for a model's loads, by a solver for its coefficients. Collective."""
    x = solver.solve(np.hstack([loads.law, -loads.source]), loads.imposed)
    fluxes = len(loads.basis)
    return Solution(equation, model, solver, x[:, :fluxes], x[:, fluxes:])


class Discretisation:
    """An equation, its last solution, and a solver for its coefficients. All calls are collective.

    Attributes:
        solution: The last solve's solution; None if there was none, or if it failed.
    """

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self._equation = equation
        self._settings = settings
        self._comm = equation.spaces.comm
        # About as many as the facets have, since two cells share each. It only steers the log.
        self._unknowns = equation.cells.count() * len(equation.spaces.rt) // 2
        self.solution: Solution | None = None
        self._solver: Solver | None = None
        self._is_new_solver = False
        # The data of the last solve, and the latest data, which the solver is for.
        self._solved: Snapshot | None = None
        self._latest: Snapshot | None = None

    def solve(self) -> Solution:
        """Solve for the present values of all data."""
        self.solution = self._solved = None  # This frees an outdated factorisation first.
        solver, snapshot = self.update()
        solution = self._solve(snapshot.model(), solver)
        if self._is_new_solver:  # One solution shows what the matrices are like.
            warn_of_flat_cells(solver.system, solution.flux)
            warn_of_twisted_cells(solver.system, solution.flux)
        self._is_new_solver = False
        self._solved = snapshot
        self.solution = solution
        return solution

    def update(self) -> tuple[Solver, Snapshot]:
        """A solver for the present data, and that data. The last solver is kept if it can be."""
        earlier = self._latest
        snapshot = Snapshot(self._equation, earlier)
        settings = self._settings.with_database()
        with stage(self._comm, self._unknowns, "integrating the data"):
            model = snapshot.model()
            if not (self._solver and earlier) or snapshot.changed(earlier, IN_MATRICES):
                self._solver = self._latest = earlier = None  # This frees the old factorisation.
                warn_of_dominant_drift(model.spaces, model.matrices.drift)
                system = System(model.spaces, model.matrices)
                self._is_new_solver = True
                self._solver = Solver(system, settings)
            elif self._comm.allreduce(settings.prefixed != self._solver.settings.prefixed):
                self._solver = Solver(self._solver.system, settings)
            self._latest = snapshot
        return self._solver, snapshot

    def snapshot(self) -> Snapshot:
        """The present data, of which nothing is approximated yet."""
        return Snapshot(self._equation, self._solved)

    def changed(self, snapshot: Snapshot, names: Collection[str] = ALL) -> str | None:
        """The first of the named data in a snapshot that differs from the last solve's, if any."""
        assert self._solved is not None
        return snapshot.changed(self._solved, names)

    def current_solution(self) -> Solution | None:
        """The last solution with the present model; None if a solve would now give another."""
        assert self.solution is not None
        snapshot = self.snapshot()
        return None if self.changed(snapshot) else self.solution._replace(model=snapshot.model())

    def present_solution(self, degree: int) -> Solution:
        """A solution of this degree for the present data. The last solve's stays as it is."""
        if degree != self._equation.degree:
            equation = dataclasses.replace(self._equation, degree=degree)
            return Discretisation(equation, self._settings).present_solution(degree)
        solver, snapshot = self.update()
        if self.solution and not self.changed(snapshot):
            return self.solution._replace(model=snapshot.model(), solver=solver)
        return self._solve(snapshot.model(), solver)

    def _solve(self, model: Model, solver: Solver) -> Solution:
        loads = model.loads(model.spaces.rt)
        if not self._settings.accepts_any:
            solver.system.floating.check(loads)
        return solve_model(self._equation, model, solver, loads)

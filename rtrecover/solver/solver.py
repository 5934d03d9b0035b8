"""Follow a route to the solution, and trust it only as far as its true residual goes."""

import functools
import logging

from mpi4py import MPI

import numpy as np

from ..equation.properties import Properties
from ..parallel.warning import warn
from .hybrid import Hybrid
from .linear import Breakdown, Refusal
from .options import Choice
from .routes import DOUBTFUL, Route, routes
from .saddle import SaddlePoint
from .stages import stage
from .system import System

logger = logging.getLogger(__name__)

_WRONG = 1e-3  # an error beyond this is a failed solve
_MOST_PASSES = 20


class Solver:
    """Solves a system for one load after another. Collective.

    Attributes:
        system: What it solves.
        choice: The user's settings, as they were when it was made.
        iterations: The Krylov iterations of the last solve, over all its passes.
    """

    def __init__(self, system: System, choice: Choice) -> None:
        self.system, self.choice, self.iterations = system, choice, 0
        self._routes = routes(system, choice)
        self._abandoned: list[str] = []
        self._inverse: Hybrid | SaddlePoint | None = None
        self._passes = 0
        self._free_mode: np.ndarray | None = None

    @property
    def route(self) -> Route:
        """The route in use."""
        return self._routes[0]

    @functools.cached_property
    def for_diffusion(self) -> "Solver | None":
        """A solver for the fields that are free of divergence; None if this one will do.

        Its system has no drift and no reaction. Sides on which α fades are closed, since the
        energy norm knows nothing of the flow through them.
        """
        system, matrices, given = self.system, self.system.matrices, self.system.conditions
        fades = system.comm.allreduce(given.fading.any(), op=MPI.LOR)
        if matrices.drift is None and matrices.reaction is None and not fades:
            return None
        matrices = matrices._replace(drift=None, reaction=None, reaction_properties=Properties(0))
        closed, nowhere = given.neumann | given.fading, np.zeros_like(given.fading)
        given = given._replace(neumann=closed, robin=given.in_norm, fading=nowhere)
        return Solver(System(system.equation, matrices, given), self.choice)

    def solve(
        self, load: np.ndarray, imposed: np.ndarray | None = None, accuracy: float = 0.0
    ) -> np.ndarray:
        """(cell, unknown) The solution for a load.

        Args:
            load: (cell, unknown) Any imbalance in a floating part is taken out evenly.
            imposed: (cell, flux function) The flow through closed sides; by default none.
            accuracy: An error that will do, if it need not be the smallest.

        Raises:
            RuntimeError: If no route gets close to a solution.
        """
        system, start, n = self.system, self.system.zeros(), self.system.fluxes
        if imposed is not None:
            start[:, :n] = imposed
        if not system.floating.count:
            return self._judged(load, start, accuracy)
        inflows = start[:, system.equation.rt.on_sides[:, 0]]
        load = np.hstack([load[:, :n], -system.floating.balanced(-load[:, n:], inflows)])
        if self._free_mode is None:
            mode = system.zeros()
            system.floating.constant(mode)
            drifts = system.matrices.drift is not None  # the mode is then no constant
            self._free_mode = self._judged(system.zeros(), mode, 0.0) if drifts else mode
        x = self._judged(load, start, accuracy)
        system.floating.centre(x, self._free_mode)
        return x

    def solve_alike(self, load: np.ndarray, accuracy: float) -> np.ndarray:
        """`solve`, for a load like the last.

        If one pass of a direct solver was enough for the last load, the residual is not checked.
        """
        inverse, system = self._inverse, self.system
        sure = inverse and inverse.linear.is_direct and self._passes == 1
        if not (inverse and sure) or system.floating.count:
            return self.solve(load, accuracy=accuracy)
        return inverse(system.residual(load, None), accuracy)

    def _judged(self, load: np.ndarray, start: np.ndarray, accuracy: float) -> np.ndarray:
        """The solution by the first route that is good enough, or else by the last."""
        comm = self.system.comm
        while True:
            route, allowed = self.route, accuracy or self.route.tolerance
            x, error, finding = self._attempt(load, start, max(route.goal, allowed))
            if error <= max(route.enough, allowed) or len(self._routes) == 1:
                break
            self._abandoned.append(f"The {route.name} route was left because {finding}.")
            self._routes, self._inverse = self._routes[1:], None
            if comm.rank == 0:
                logger.info("%s Trying the %s route.", self._abandoned[-1], self.route.name)

        if error > max(_WRONG, allowed):
            self._inverse = None
            raise RuntimeError(f"The mixed solve failed {self._explain(finding)}")
        if error > max(DOUBTFUL, allowed):
            warn(comm, "residual", f"The mixed solve is inexact {self._explain(finding)}")
        return x

    def _attempt(
        self, load: np.ndarray, start: np.ndarray, goal: float
    ) -> tuple[np.ndarray, float, str]:
        """The present route's solution, its error, and in words how it fared."""
        route, system = self.route, self.system
        try:
            self._inverse = self._inverse or route.make()
            with stage(system.comm, system.unknowns, f"solving by the {route.name} route"):
                x, error = self._refined(load, start, goal)
        except Breakdown as breakdown:
            if isinstance(breakdown, Refusal) and route.options:  # no other route would mend these
                self._inverse = None
                raise RuntimeError(
                    f"The mixed solve failed on the {route.name} route: {breakdown}"
                    f"Check {self._users_options()}, and that this PETSc has what they name."
                ) from None
            return start, np.inf, str(breakdown)
        return x, error, f"its true residual is {error:.1e} of the solution's size"

    def _explain(self, finding: str) -> str:
        """The end of a message: what went wrong on each route, and what to do about it."""
        route = self.route
        if route.options:
            cure = f"Check that {self._users_options()} suit this route, and tighten ksp_rtol."
        else:
            cure = "Check that the problem is well posed, and that contrasts stay below about 1e13."
        if route.name == "iterative":
            cure += ' Or try solver="direct".'
        elif route.name == "direct":
            cure += ' Or try solver="saddle-point", which bears higher contrasts and flatter cells.'
        return " ".join([f"on the {route.name} route: {finding}.", *self._abandoned, cure])

    def _users_options(self) -> str:
        """Name the present route's options, as the user wrote them."""
        given = self.choice.given
        prefixed = [f"rtrecover_{name}" for name in self.route.options if name not in given]
        return " and ".join(["petsc_options"] * bool(given) + prefixed)

    def _refined(self, load: np.ndarray, x: np.ndarray, goal: float) -> tuple[np.ndarray, float]:
        """Iterative refinement: solve for the residual until the error stops halving.

        Returns:
            The best solution, and its error.
        """
        system, inverse, error, self.iterations = self.system, self._inverse, np.inf, 0
        assert inverse is not None
        best, least, stalls = x, error, 0
        residual = system.residual(load, x if system.comm.allreduce(x.any(), op=MPI.LOR) else None)
        for self._passes in range(1, _MOST_PASSES + 1):
            # A second pass need only finish the first. Later ones fight the scalar's rounding.
            reduction = goal / min(error, 1) if self._passes == 2 else goal
            with np.errstate(invalid="ignore", over="ignore"):
                x = x + inverse(residual, np.clip(0.1 * reduction, 1e-13, 1e-2))
                residual = system.residual(load, x)
                error = system.error(load, x, residual)
            self.iterations += inverse.linear.iterations
            if isinstance(inverse, SaddlePoint) and self.route.options:
                # The user's own Krylov method is repeated only to keep a warning away.
                goal = goal if inverse.linear.is_direct else max(goal, DOUBTFUL)
            stalls += not error < least / 2
            if error < least:
                best, least = x, error
            # The first two passes may leave noise that is larger than the flux, so a solution
            # that is not yet good enough may stall once.
            if error <= goal or error == np.inf or stalls > (least > self.route.enough):
                break
        return best, least

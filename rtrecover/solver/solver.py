"""Try the routes in turn, and refine each one's solution against the true residual."""

import functools
import logging
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from .. import terminal
from ..parallel.warning import warn
from .hybrid import Hybrid
from .linear import Breakdown, PetscError
from .options import Settings, factorises
from .routes import INEXACT, Route, routes
from .saddle import SaddlePoint
from .stages import stage
from .system import System

logger = logging.getLogger(__name__)

_WRONG = 1e-3  # An error beyond this is a failed solve.
_MOST_PASSES = 20  # So many gain six digits even if each only halves the error; less is a stall.


class Solver:
    """Solves a system for one load after another. Collective.

    Attributes:
        system: What it solves.
        settings: The user's settings, as they were when it was made.
        iterations: The Krylov iterations of the last solve, over all its passes.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        self.system = system
        self.settings = settings
        self.iterations = 0
        self._routes = routes(system, settings)
        self._abandoned: list[str] = []
        self._inverse: Hybrid | SaddlePoint | None = None
        self._passes = 0
        self._null_vector: np.ndarray | None = None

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
        matrices = self.system.matrices
        fades = self.system.comm.allreduce(matrices.unmeasured.any(), op=MPI.LOR)
        if matrices.drift is None and matrices.reaction is None and not fades:
            return None
        return Solver(System(self.system.spaces, matrices.for_diffusion()), self.settings)

    def solve(
        self, load: np.ndarray, imposed: np.ndarray | None = None, accuracy: float = 0.0
    ) -> np.ndarray:
        """(cell, unknown) The solution for a load.

        Args:
            load: (cell, unknown) Any imbalance in a floating part is taken out evenly.
            imposed: (cell, flux function) The flow through Neumann sides; by default none.
            accuracy: An error that will do, if it need not be the smallest.

        Raises:
            RuntimeError: If no route gets close to a solution.
        """
        system = self.system
        n = system.fluxes
        start = system.zeros()
        if imposed is not None:
            start[:, :n] = imposed
        if not system.floating.count:
            return self._by_best_route(load, start, accuracy)
        inflows = start[:, system.spaces.rt.on_sides[:, 0]]
        load = np.hstack([load[:, :n], -system.floating.balanced(-load[:, n:], inflows)])
        if self._null_vector is None:
            self._null_vector = self._find_null_vector()
        x = self._by_best_route(load, start, accuracy)
        system.floating.centre(x, self._null_vector)
        return x

    def solve_alike(self, load: np.ndarray, accuracy: float) -> np.ndarray:
        """(cell, unknown) The solution for a load like the last, as by `solve` but cheaper.

        If one pass of a direct solver was enough for the last load, the residual is not checked.
        """
        inverse = self._inverse
        system = self.system
        if inverse and inverse.linear.is_direct and self._passes == 1 and not system.floating.count:
            return inverse(system.residual(load, None), accuracy)
        return self.solve(load, accuracy=accuracy)

    def solve_roughly(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """(cell, unknown) A rough solution for a load without a source, by a few iterations.

        Args:
            load: (cell, unknown) The right-hand side.
            rtol: The factor by which the residual should fall. The scalar's level may be off.
        """
        if self._inverse and self.route.name == "iterative":
            with suppress(Breakdown):
                return self._inverse(self.system.residual(load, None), rtol)
        return self.solve(load, accuracy=rtol)

    def _find_null_vector(self) -> np.ndarray:
        """The solution without a load that is 1 at the pins. Without a drift it is constant."""
        x = self.system.zeros()
        self.system.floating.constant(x)
        if self.system.matrices.drift is None:
            return x
        return self._by_best_route(self.system.zeros(), x, 0.0)

    def _by_best_route(self, load: np.ndarray, start: np.ndarray, accuracy: float) -> np.ndarray:
        """The solution by the first route that is good enough, or else by the last."""
        comm = self.system.comm
        while True:
            route = self.route
            allowed = accuracy or route.tolerance
            x, error, finding = self._attempt(load, start, max(route.goal, allowed))
            if error <= max(route.acceptable, allowed) or len(self._routes) == 1:
                break
            self._abandoned.append(f"The {route.name} route was left because {finding}.")
            self._routes = self._routes[1:]
            self._inverse = None
            if comm.rank == 0:
                message = f"{self._abandoned[-1]} Trying the {self.route.name} route."
                terminal.log(logger, logging.INFO, message)

        if self.settings.accepts_any:
            return x
        if error > max(_WRONG, allowed):
            self._inverse = None
            raise RuntimeError(f"The mixed solve failed {self._explain(finding)}")
        if error > max(INEXACT, allowed):
            warn(comm, "residual", f"The mixed solve is inexact {self._explain(finding)}")
        return x

    def _attempt(
        self, load: np.ndarray, start: np.ndarray, goal: float
    ) -> tuple[np.ndarray, float, str]:
        """The present route's solution, its error, and in words how it fared."""
        route = self.route
        system = self.system
        try:
            make = SaddlePoint if route.name == "saddle-point" else Hybrid
            self._inverse = self._inverse or make(system, route, tuple(self.settings.given))
            with stage(system.comm, system.unknowns, f"solving by the {route.name} route"):
                x, error = self._refine(self._inverse, load, start, goal)
        except Breakdown as breakdown:
            # Options that PETSc refuses are the user's to mend, so no other route is tried.
            if isinstance(breakdown, PetscError) and route.from_user:
                self._inverse = None
                raise RuntimeError(
                    f"The mixed solve failed on the {route.name} route: {breakdown}"
                    f"Check {self._users_options()}, and that this PETSc has what they name."
                ) from None
            return start, np.inf, str(breakdown)
        except BaseException:
            self._inverse = None  # Ctrl-C may have left PETSc's solver half set up.
            raise
        return x, error, f"its true residual is {error:.1e} of the solution's size"

    def _explain(self, finding: str) -> str:
        """The end of a message: what went wrong on each route, and what to do about it."""
        route = self.route
        if route.from_user:
            cure = f"Check that {self._users_options()} suit this route, and tighten ksp_rtol."
        else:
            cure = "Check that the problem is well posed, and that contrasts stay below about 1e13."
        if route.name == "iterative":
            cure += ' Or try solver="direct".'
        elif route.name == "direct":
            cure += ' Or try solver="saddle-point", which bears higher contrasts and flatter cells.'
        elif route.from_user and not factorises(route.from_user):
            cure += (
                " The saddle-point system is indefinite. For options that suit a definite one, "
                'such as CG with multigrid, pass solver="iterative".'
            )
        return " ".join([f"on the {route.name} route: {finding}.", *self._abandoned, cure])

    def _users_options(self) -> str:
        """The names of the user's options for the present route, as written, for a message."""
        given = self.settings.given
        prefixed = [f"rtrecover_{name}" for name in self.route.from_user if name not in given]
        return " and ".join(["petsc_options", *prefixed] if given else prefixed)

    def _refine(
        self, inverse: Hybrid | SaddlePoint, load: np.ndarray, x: np.ndarray, goal: float
    ) -> tuple[np.ndarray, float]:
        """Iterative refinement, x ← x + inverse (load − A x). Return the best x and its error."""
        system = self.system
        route = self.route
        best = x
        least = np.inf
        stalls = 0
        self.iterations = 0
        residual = system.residual(load, x if system.comm.allreduce(x.any(), op=MPI.LOR) else None)
        for number in range(1, _MOST_PASSES + 1):
            self._passes = number
            with np.errstate(invalid="ignore", over="ignore"):
                x = x + inverse(residual, _krylov_tolerance(number, least, goal))
                residual = system.residual(load, x)
                error = system.error(load, x, residual)
            self.iterations += inverse.linear.iterations
            if error >= least / 2:
                stalls += 1
            if error < least:
                best = x
                least = error

            if route.name == "saddle-point" and route.from_user and not inverse.linear.is_direct:
                goal = max(goal, INEXACT)  # the user's method is repeated only to avoid a warning
            # Early passes may leave noise that is larger than the flux, and so seem to stall.
            allowed_stalls = 1 if least > route.acceptable else 0
            if error <= goal or error == np.inf or stalls > allowed_stalls:
                break
        return best, least


def _krylov_tolerance(pass_number: int, error: float, goal: float) -> float:
    """The factor by which a pass should reduce the facets' residual.

    The second pass need only finish the first. If more are needed, then rounding in the scalar
    hides the residual, and each pass must be as thorough as the first.
    """
    reduction = goal / min(error, 1) if pass_number == 2 else goal
    # The facets' residual is not the error itself, so a pass aims a digit lower. It gains at least
    # two digits, and asks for none that rounding hides.
    return np.clip(0.1 * reduction, 1e-13, 1e-2)

"""Choose a route to the solution, and trust it only as far as its true residual goes."""

import functools
import logging
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..equation.traits import Traits
from ..parallel.doubts import warn
from . import factorisations
from .hybrid import Hybrid, chosen_preconditioner, chosen_tolerance
from .linear import Breakdown, Options
from .saddle import SaddlePoint
from .stages import stage
from .system import System

logger = logging.getLogger(__name__)

CHOICES = ("auto", "direct", "iterative", "saddle-point")

# Unknowns on the facets, by dimension: up to which factorising is faster, and still feasible.
_DIRECT_IS_FASTER = {2: 3_000_000, 3: 30_000}
_DIRECT_IS_FEASIBLE = {2: 20_000_000, 3: 1_000_000}
_FEW = 100_000
_DOUBTFUL, _WRONG = 1e-6, 1e-3
_MOST_PASSES = 20


class Route(NamedTuple):
    """A way to invert the system.

    Attributes:
        name: For the log.
        make: Sets it up.
        goal: The error at which refinement stops.
        enough: The error beyond which the next route is tried.
        cheap: Whether a further solve costs little beside the first.
    """

    name: str
    make: Callable[[], Hybrid | SaddlePoint]
    goal: float
    enough: float
    cheap: bool


def check_choice(choice: str, options: Options) -> None:
    """Refuse an unknown solver, or one that the options are not for."""
    if choice not in CHOICES:
        raise ValueError(f"Unknown solver {choice!r}. Use {' or '.join(map(repr, CHOICES))}.")
    if options and choice in ("direct", "iterative"):
        raise ValueError(
            f"petsc_options are for the saddle-point system, not for solver={choice!r}. Tune that "
            'through PETSc.Options() with the prefix "rtrecover_".'
        )


def routes(system: System, choice: str, options: Options) -> list[Route]:
    """The routes to try, in order."""
    dim, size = system.equation.mesh.topology.dim, system.unknowns
    factorisation = factorisations.for_diffusion(system.comm, dim, system.matrices.symmetric)
    # Where one more pass costs nothing, it brings even the whole mesh's balance down to rounding.
    goal = 1e-14 if size < _FEW else 1e-12
    saddle = Route(
        "the saddle-point system",
        lambda: SaddlePoint(system, options),
        goal,
        _DOUBTFUL,
        factorisations.is_factorisation(options.get("pc_type", "")),
    )
    if options or choice == "saddle-point":
        return [saddle]
    cheap = factorisations.is_factorisation(chosen_preconditioner())
    direct = Route(
        "the facets, directly", lambda: Hybrid(system, factorisation), goal, 1e-10, cheap
    )
    iterative = Route("the facets, by multigrid", lambda: Hybrid(system, None), 1e-10, 1e-9, False)
    if factorisation is None:
        return [iterative, saddle]
    feasible = size <= _DIRECT_IS_FEASIBLE[dim]
    faster = size <= _DIRECT_IS_FASTER[dim] if system.matrices.sign else feasible
    if choice == "direct" or (choice == "auto" and faster):
        return [direct, saddle]
    return [iterative, direct, saddle] if choice == "auto" and feasible else [iterative]


class Solver:
    """Solves a system for one load after another. Collective.

    Attributes:
        system: What it solves.
        iterations: The Krylov iterations of the last solve, over all its passes.
    """

    def __init__(self, system: System, choice: str, options: Options) -> None:
        self.system, self._given, self.iterations = system, bool(options), 0
        self._choice, self._routes = (choice, options), routes(system, choice, options)
        self._inverse: Hybrid | SaddlePoint | None = None
        self._passes = 0
        self._free_mode: np.ndarray | None = None

    @property
    def route(self) -> Route:
        """The route in use."""
        return self._routes[0]

    @functools.cached_property
    def for_diffusion(self) -> "Solver | None":
        """A solver for the same system without drift and reaction; None if it has neither."""
        system, matrices = self.system, self.system.matrices
        if matrices.drift is None and matrices.reaction is None:
            return None
        matrices = matrices._replace(drift=None, reaction=None, reaction_traits=Traits(0))
        return Solver(System(system.equation, matrices, system.conditions), *self._choice)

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
        """`solve`, for a load like the last. If one direct pass did then, none is checked."""
        inverse, system = self._inverse, self.system
        sure = inverse and inverse.linear.is_direct and self._passes == 1
        if not (inverse and sure) or system.floating.count:
            return self.solve(load, accuracy=accuracy)
        return inverse(system.residual(load, None), accuracy)

    def _judged(self, load: np.ndarray, start: np.ndarray, accuracy: float) -> np.ndarray:
        comm, accuracy = self.system.comm, accuracy or (0 if self._given else chosen_tolerance())
        while True:
            route, cause = self.route, None
            try:
                self._inverse = self._inverse or route.make()
                with stage(comm, self.system.unknowns, f"solving for {route.name}"):
                    x, error = self._refined(load, start, max(route.goal, accuracy))
            except Breakdown as breakdown:
                error, cause = np.inf, str(breakdown)
            if error <= max(route.enough, accuracy) or len(self._routes) == 1:
                break
            if comm.rank == 0:
                logger.info("leaving %s: %s", route.name, cause or f"the residual is {error:.0e}")
            self._routes, self._inverse = self._routes[1:], None

        finding = f"its true residual is {error:.1e} of the solution's size"
        cure = (
            "Check that petsc_options suit a saddle-point problem, and tighten ksp_rtol; or leave "
            "them out."
            if self._given
            else "Check that the problem is well posed, and that contrasts stay below about 1e13."
        )
        cure += "" if route.cheap or self._given else ' Or try solver="direct".'
        if error > max(_WRONG, accuracy):
            self._inverse = None
            raise RuntimeError(f"The mixed solve failed: {cause or finding}. {cure}")
        if error > max(_DOUBTFUL, accuracy):
            warn(comm, "residual", f"The mixed solve is inexact: {finding}. {cure}")
        return x

    def _refined(self, load: np.ndarray, x: np.ndarray, goal: float) -> tuple[np.ndarray, float]:
        """Solve for the residual while that helps. Return the best solution, and its error."""
        system, inverse, error, self.iterations = self.system, self._inverse, np.inf, 0
        assert inverse is not None
        best, stalls = (x, error), 0
        residual = system.residual(load, x if system.comm.allreduce(x.any(), op=MPI.LOR) else None)
        for done in range(_MOST_PASSES):
            # A second pass need only finish the first. Later ones fight the scalar's rounding.
            rtol = np.clip(0.1 * goal / (min(error, 1) if done == 1 else 1), 1e-13, 1e-2)
            with np.errstate(invalid="ignore", over="ignore"):
                x = x + inverse(residual, rtol)
                residual = system.residual(load, x)
                error = system.error(load, x, residual)
            self.iterations, self._passes = self.iterations + inverse.linear.iterations, done + 1
            if self._given and not inverse.linear.is_direct:
                goal = max(goal, _DOUBTFUL)  # the user's tolerance is to be respected
            # The first pass may leave noise that is larger than the flux, and the second too.
            stalls += not error < best[1] / 2
            best = min(best, (x, error), key=lambda each: each[1])
            if error <= goal or error == np.inf or stalls > (best[1] > self.route.enough):
                break
        return best

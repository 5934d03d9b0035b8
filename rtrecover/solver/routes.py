"""The ways to invert the system, the order in which to try them, and PETSc's options for each."""

from collections.abc import Callable
from typing import NamedTuple

from . import factorisations, multigrid
from .coarse import coarse_level
from .options import Options, Settings, factorises
from .system import System

INEXACT = 1e-6  # An error beyond this gets a warning.

# Below this, one more pass costs nothing, and brings even the total balance to rounding.
_FEW_UNKNOWNS = 100_000
_MOST_ITERATIONS = 1000  # Three times what the roughest media that were tried have needed.


class Route(NamedTuple):
    """A way to invert the system. Its errors are those of `System.error`.

    Attributes:
        name: As the user would ask for it.
        options: All options that PETSc gets.
        from_user: The options that the user has set.
        goal: The error at which refinement stops.
        acceptable: The error beyond which the next route is tried.
        prepare: Gives our multigrid its coarse level.
    """

    name: str
    options: Options
    from_user: Options
    goal: float
    acceptable: float
    prepare: Callable | None

    @property
    def tolerance(self) -> float:
        """The error that the user allows a hybridised route by ``ksp_rtol``; 0 if none."""
        try:
            return 0.0 if self.name == "saddle-point" else float(self.from_user.get("ksp_rtol", 0))
        except (TypeError, ValueError):  # it is for PETSc to refuse what is no number
            return 0.0


def routes(system: System, settings: Settings) -> list[Route]:
    """The routes to try, in order. Only "auto" has more than one."""
    names = _automatic(system, settings) if settings.solver == "auto" else [settings.solver]
    # Multigrid is given up once it has cost as much as the factorisation that comes next.
    most = _MOST_ITERATIONS
    if "direct" in names and factorises(settings.prefixed):
        most = min(most, factorisations.cost_in_iterations(system.unknowns))
    return [_route(name, system, settings.for_route(name), most) for name in names]


def _automatic(system: System, settings: Settings) -> list[str]:
    """The names of the routes that "auto" tries, with the likely fastest first."""
    dim = system.spaces.reference.dim
    size = system.unknowns
    if _factorisation(system, settings.for_route("direct")) is None:
        return ["iterative", "saddle-point"]
    if not factorisations.is_feasible(dim, size):
        return ["iterative"]
    # Multigrid may converge slowly, or not at all, on a system that is not definite.
    faster = factorisations.is_faster(dim, size) or not system.matrices.sign
    if faster and factorises(settings.prefixed):
        return ["direct", "saddle-point"]
    return ["iterative", "direct", "saddle-point"]


def _route(name: str, system: System, from_user: Options, iterations: int) -> Route:
    """The route of this name, with the library's options overridden by the user's."""
    # A factorisation aims at rounding. It is left if refinement stalls two digits or more above.
    goal = 1e-14 if system.unknowns < _FEW_UNKNOWNS else 1e-12
    prepare = None
    if name == "direct":
        ours = _factorisation(system, from_user)
        acceptable = 1e-10
    elif name == "iterative":
        ours, prepare = _krylov(system, from_user)
        ours = {**ours, "ksp_max_it": iterations}
        # Each further digit costs iterations, so this route stops short of rounding.
        goal = 1e-10
        acceptable = 1e-9
    else:
        acceptable = INEXACT
        ours = factorisations.for_saddle_point() if factorises(from_user) else {}
    if ours is None:
        raise RuntimeError(
            'solver="direct" needs MUMPS or SuperLU_DIST on several ranks, and this PETSc has '
            'neither. Pass solver="iterative", or run on one rank.'
        )
    return Route(name, {**ours, **from_user}, from_user, goal, acceptable, prepare)


def _factorisation(system: System, from_user: Options) -> Options | None:
    """PETSc's options to factorise the facets' matrix; None if no package can on these ranks."""
    return factorisations.for_diffusion(
        system.comm,
        system.spaces.reference,
        system.traces.block,
        system.matrices.symmetric,
        from_user.get("pc_factor_mat_solver_type"),
    )


def _krylov(system: System, from_user: Options) -> tuple[Options, Callable | None]:
    """A Krylov method that stops by the true residual, and our preconditioner if it is wanted."""
    options: dict = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_atol": 0}
    if not system.matrices.sign:
        options |= {"ksp_type": "gmres", "ksp_gmres_restart": 60}
    if from_user.get("pc_type") not in (None, "mg"):
        return options, None
    return {**options, **multigrid.two_levels("sor", multigrid.ONE_CYCLE)}, coarse_level(system)

"""The ways to invert the system, and the order in which to try them."""

from collections.abc import Callable
from typing import NamedTuple

from . import factorisations, multigrid
from .hybrid import Hybrid
from .options import Choice, Options, factorises
from .saddle import SaddlePoint
from .system import System

DOUBTFUL = 1e-6  # an error beyond this gets a warning

# Unknowns on the facets, by dimension: up to which factorising is faster, and still feasible.
_DIRECT_IS_FASTER = {2: 3_000_000, 3: 30_000}
_DIRECT_IS_FEASIBLE = {2: 20_000_000, 3: 1_000_000}
_FEW = 100_000


class Route(NamedTuple):
    """A way to invert the system.

    Attributes:
        name: As the user would ask for it.
        make: Sets it up.
        options: Those that the user has set for it.
        goal: The error at which refinement stops.
        enough: The error beyond which the next route is tried.
        cheap: Whether a further solve costs little beside the first.
        tolerance: An error that the user has said will do; 0 if none.
    """

    name: str
    make: Callable[[], Hybrid | SaddlePoint]
    options: Options
    goal: float
    enough: float
    cheap: bool
    tolerance: float = 0.0


def routes(system: System, choice: Choice) -> list[Route]:
    """The routes to try, in order. Only "auto" has more than one."""
    names = _automatic(system, choice) if choice.solver == "auto" else [choice.solver]
    makers = {"direct": _direct, "iterative": _iterative, "saddle-point": _saddle_point}
    return [makers[name](system, choice) for name in names]


def _automatic(system: System, choice: Choice) -> list[str]:
    dim, size = system.equation.mesh.topology.dim, system.unknowns
    if _factorisation(system, choice.options_for("direct")) is None:
        return ["iterative", "saddle-point"]
    if size > _DIRECT_IS_FEASIBLE[dim]:
        return ["iterative"]
    # Multigrid may converge slowly, or not at all, on a system that is not definite.
    faster = size <= _DIRECT_IS_FASTER[dim] or not system.matrices.sign
    if faster and factorises(choice.prefixed):
        return ["direct", "saddle-point"]
    return ["iterative", "direct", "saddle-point"]


def _direct(system: System, choice: Choice) -> Route:
    own = choice.options_for("direct")
    defaults = _factorisation(system, own)
    if defaults is None:
        raise RuntimeError(
            'solver="direct" needs MUMPS or SuperLU_DIST on several ranks, and this PETSc has '
            'neither. Pass solver="iterative", or run on one rank.'
        )
    return Route(
        "direct",
        lambda: Hybrid(system, {**defaults, **own}, tuple(choice.given)),
        own,
        goal=_rounding(system),
        enough=1e-10,
        cheap=True,
        tolerance=_tolerance(own),
    )


def _iterative(system: System, choice: Choice) -> Route:
    own, defaults = choice.options_for("iterative"), multigrid.krylov(bool(system.matrices.sign))
    if own.get("pc_type") in (None, "mg"):
        defaults |= multigrid.cycle()
    return Route(
        "iterative",
        lambda: Hybrid(system, {**defaults, **own}, tuple(choice.given)),
        own,
        goal=1e-10,
        enough=1e-9,
        cheap=False,
        tolerance=_tolerance(own),
    )


def _saddle_point(system: System, choice: Choice) -> Route:
    own = choice.options_for("saddle-point")
    return Route(
        "saddle-point",
        lambda: SaddlePoint(system, own),
        own,
        goal=_rounding(system),
        enough=DOUBTFUL,
        cheap=factorises(own),
    )


def _factorisation(system: System, own: Options) -> Options | None:
    dim, package = system.equation.mesh.topology.dim, own.get("pc_factor_mat_solver_type")
    return factorisations.for_diffusion(system.comm, dim, system.matrices.symmetric, package)


def _rounding(system: System) -> float:
    """Where one more pass costs nothing, it brings even the whole mesh's balance to rounding."""
    return 1e-14 if system.unknowns < _FEW else 1e-12


def _tolerance(own: Options) -> float:
    """The user's ``ksp_rtol``. What is no number is left for PETSc to read or to refuse."""
    try:
        return float(own.get("ksp_rtol", 0))
    except (TypeError, ValueError):
        return 0.0

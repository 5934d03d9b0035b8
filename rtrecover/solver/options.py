"""The user's settings, from ``solver``, ``petsc_options`` and PETSc's database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

Options = Mapping[str, Any]

# The values of the argument ``solver``. The first lets `routes` choose among the others.
SOLVERS = ("auto", "direct", "iterative", "saddle-point")
_PREFIX = "rtrecover_"  # It keeps the options of a program's other solvers away from ours.


class Settings(NamedTuple):
    """The three ways to configure the solver. `for_route` resolves them into one dict.

    Attributes:
        solver: One of `SOLVERS`.
        given: The ``petsc_options``. With these, "auto" has become "saddle-point".
        prefixed: What PETSc's database held under the prefix ``rtrecover_`` when it was last read.
        accepts_any: Whether the best solution found will do, however poor, since its user
            measures it.
    """

    solver: str
    given: Options
    prefixed: Options
    accepts_any: bool = False

    def with_database(self) -> "Settings":
        """A copy of the settings, with the prefixed options that PETSc's database holds now."""
        return self._replace(
            prefixed={} if self.solver == "saddle-point" else _options_under(_PREFIX)
        )

    def for_route(self, route: str) -> Options:
        """The user's options for a route: the prefixed ones, overridden by the given ones.

        The prefix is for the hybridised routes. If it names a preconditioner that needs a Krylov
        method, it is for the iterative one alone.
        """
        if route == "saddle-point" or (route == "direct" and not factorises(self.prefixed)):
            return self.given
        return {**self.prefixed, **self.given}


def read_settings(solver: str, petsc_options: Options | None) -> Settings:
    """Check the arguments ``solver`` and ``petsc_options`` of `MixedProblem`, and join them."""
    if solver not in SOLVERS:
        raise ValueError(f"Unknown solver {solver!r}. Use {' or '.join(map(repr, SOLVERS))}.")
    try:
        given = {_normalised(name): value for name, value in dict(petsc_options or {}).items()}
    except (AttributeError, TypeError, ValueError):
        raise TypeError(
            f'petsc_options is {petsc_options!r}. Pass a dict such as {{"ksp_rtol": 1e-8}}.'
        ) from None
    if solver == "direct" and not factorises(given):
        raise ValueError(
            f'solver="direct" factorises, but petsc_options has the pc_type {given["pc_type"]!r}. '
            'Pass solver="iterative" with it.'
        )
    return Settings("saddle-point" if given and solver == "auto" else solver, given, {})


def factorises(options: Options) -> bool:
    """Whether the preconditioner that these options name, if any, is an exact factorisation."""
    return options.get("pc_type") in (None, "lu", "cholesky")


@contextmanager
def in_database(prefix: str, options: Options) -> Iterator[None]:
    """A block in which PETSc's database holds these options. Afterwards it is as it was."""
    from petsc4py import PETSc  # recovery itself needs no PETSc

    database = PETSc.Options(prefix)
    before = {name: database.getString(name, "") for name in options if database.hasName(name)}
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            del database[name]
        for name, value in before.items():
            database[name] = value or None


def _options_under(prefix: str) -> Options:
    """What PETSc's database holds under a prefix. A flag without a value has None."""
    from petsc4py import PETSc

    database = PETSc.Options(prefix)
    # getAll cuts values at a space, and does not mark them as used.
    names = [name for name in database.getAll() if database.hasName(name)]
    return {_normalised(name): database.getString(name, "") or None for name in names}


def _normalised(name: str) -> str:
    """An option's name without a leading dash and in lower case, as PETSc compares it."""
    return name.lstrip("-").lower()

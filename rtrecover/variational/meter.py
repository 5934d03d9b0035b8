"""Solve a statement on one mesh, and enclose each goal by a proof or else by an estimate."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem

from ..adaptivity.loop import Stop
from ..duality.estimates import GoalEstimate, estimate_goals
from ..duality.newton import solve_statement
from ..forms.statement import Statement
from ..postprocessing.results import Enclosure, as_estimate
from .proved import enclose_goals


@dataclass(frozen=True, kw_only=True)
class Result(Enclosure):
    """The enclosure of a goal's exact value, with the solution that it came from.

    Attributes:
        u: The solution on the last mesh. If nothing was refined, it is the Function that was given.
        stop: What ended the refinement, as in `adapt`; None if no tolerance was given.
        carried: Maps each MeshTags, Function and Constant of the forms to its like on that mesh.
    """

    u: fem.Function = field(repr=False)
    stop: Stop | None
    carried: Mapping[Any, Any] = field(repr=False, compare=False)


class Meter:
    """Measures the goals of one problem on ever finer meshes, and remembers the last measurement.

    Args:
        petsc_options: The user's options for the solvers.

    Attributes:
        degree: That of the pairs, if not the `first_degree`.
    """

    def __init__(self, petsc_options: Mapping[str, Any] | None) -> None:
        self.degree: int | None = None
        self._options = petsc_options
        self._unsolved: Statement | None = None
        self._enclosures: list[Enclosure] = []
        self._reasons: dict[int, str] = {}
        self._estimates: list[GoalEstimate] = []

    @property
    def is_confirmed(self) -> bool:
        """Whether the mesh before has foretold each of the last estimates, if there were any."""
        return all(each.is_confirmed for each in self._estimates)

    @property
    def is_proved(self) -> bool:
        """Whether there was a measurement, and it needed no estimate."""
        return bool(self._enclosures) and not self._reasons

    def complete(self) -> None:
        """Solve into the unknown of the last statement, unless that is done. Collective."""
        if self._unsolved:
            solve_statement(self._unsolved, self._options)
        self._unsolved = None

    def measure(self, statement: Statement) -> list[Enclosure]:
        """Give an enclosure for each goal. Collective.

        A proof does not read the unknown. So if the last measurement was proved, this one solves
        for it only if it needs an estimate, and else leaves that to `complete`.
        """
        self._unsolved = statement
        if not self.is_proved:
            self.complete()
        found: list[Any] = enclose_goals(statement, self.degree)
        reasons = {index: each for index, each in enumerate(found) if isinstance(each, str)}
        estimates = []
        if reasons:
            self.complete()
            goals = tuple(statement.goals[index] for index in reasons)
            unproved = dataclasses.replace(statement, goals=goals)
            previous = self._estimates if reasons.keys() == self._reasons.keys() else None
            estimates = estimate_goals(unproved, self._options, previous)
        for index, each in zip(reasons, estimates, strict=True):
            found[index] = as_estimate(
                statement.mesh,
                each.value,
                each.half_width,
                each.shares,
                each.rounding,
                reasons[index],
            )
        self._enclosures = found
        self._reasons = reasons
        self._estimates = estimates
        return found

    def results(self, u: fem.Function, stop: Stop | None, carried: Mapping) -> list[Result]:
        """The enclosures of the last measurement, with these other attributes of a `Result`."""
        names = [each.name for each in dataclasses.fields(Enclosure)]
        return [
            Result(
                *(getattr(enclosure, name) for name in names),
                u=u,
                stop=stop,
                carried=carried,
            )
            for enclosure in self._enclosures
        ]

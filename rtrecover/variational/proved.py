"""Enclose the exact values of a statement's goals, or say why no proof applies."""

import re
import traceback
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import ufl

from ..equation.cracks import warn_of_cracks
from ..equation.spaces import check_degree
from ..forms.goals import read_goal
from ..forms.pins import is_balanced, refuse_if_level_counts
from ..forms.reading import check_unknown, read_equation
from ..forms.statement import Statement
from ..model.model import Model
from ..model.snapshot import Snapshot
from ..parallel.errors import together
from ..parallel.warning import warn
from ..postprocessing.guarantees import Guarantees
from ..postprocessing.results import Enclosure
from ..solver.discretisation import Discretisation
from ..solver.options import read_settings
from .degrees import first_degree

_PACKAGE = Path(__file__).parents[1]


def enclose_goals(statement: Statement, degree: int | None = None) -> list[Enclosure | str]:
    """For each goal the enclosure of its exact value, or else why there is none. Collective.

    A reason completes the sentence "There is no proof, since …". An enclosure is infinite only if
    refinement may cure that. The values of u are not read, and no form is compiled. The pairs
    have the given degree, or else the `first_degree`.
    """
    comm = statement.mesh.comm

    def or_reason[Result](attempt: Callable[..., Result], *arguments: object) -> Result | str:
        # Each layer below refuses by an error what its part of the proof does not cover.
        try:
            with together(comm):
                return attempt(*arguments)
        except (ValueError, RuntimeError) as refusal:
            _warn_unless_refusal(comm, refusal)
            # The first sentence is the cause. The cure that follows is one for `MixedProblem`.
            cause = re.split(r"(?<! )\.(?: [A-Z]|$)", str(refusal))[0]
            return cause[:1].lower() + cause[1:]

    proof = or_reason(_Proof, statement, degree)
    if isinstance(proof, str):
        return [proof for _ in statement.goals]
    return [or_reason(proof.enclose, goal) for goal in statement.goals]


def _warn_unless_refusal(comm: MPI.Comm, error: Exception) -> None:
    """Warn of an error that no ``raise`` of this package has made. Collective.

    NumPy, UFL and PETSc raise the same types as a refusal does, and an estimate would hide that.
    """
    origin = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(origin.filename).is_relative_to(_PACKAGE)
    is_refusal = is_ours and (origin.line or "").startswith("raise ")
    places = comm.allreduce([] if is_refusal else [f"{origin.filename}:{origin.lineno}"])
    if places:
        warn(
            comm,
            "failed proof",
            f"The proof failed with {error!r} at {places[0]}, so the error is only estimated. "
            "Unless that is in a function of yours, it is a fault of rtrecover. Please report it.",
        )


class _Proof:
    """A statement's mixed solution and its pair, which all goals share. Collective.

    Raises:
        ValueError: If the proof does not cover the problem.
    """

    def __init__(self, statement: Statement, degree: int | None) -> None:
        V = statement.u.function_space
        check_unknown(V)
        check_degree(V.mesh, 1)
        self._statement = statement
        self._reading = read_equation(statement, degree or first_degree(V))
        equation = self._reading.equation
        warn_of_cracks(equation.cells, self._reading.named_sides)
        if equation.law.drift:  # The solver would warn of a drift that it is not going to meet.
            _refuse_unproved(Snapshot(equation).model())
        discretisation = Discretisation(equation, read_settings("auto", None))
        solver, snapshot = discretisation.update()
        _refuse_unproved(snapshot.model())
        self._reading.pins.check(solver.system, snapshot.model())
        if not is_balanced(snapshot.model()):
            raise ValueError(
                "The sources do not add up to zero where the flux is given on all of the boundary, "
                "so the exact problem has no solution."
            )
        self._solution = discretisation.solve()
        self._guarantees = Guarantees(discretisation)
        self._pair = self._guarantees.finder(self._solution).pair
        if self._pair.flaw and self._pair.flaw.cause:
            raise ValueError(self._pair.flaw.cause)

    def enclose(self, goal: ufl.Form) -> Enclosure:
        """The enclosure of one goal; a ``ValueError`` if the proof does not cover it."""
        model = self._solution.model
        quantity = read_goal(goal, self._statement, self._reading, model, self._pair)
        refuse_if_level_counts(quantity)
        return self._guarantees.enclose(self._solution, quantity)


def _refuse_unproved(model: Model) -> None:
    """Raise a ``ValueError`` if the problem is not of the kind that the proof covers."""
    reason = model.why_no_energy_norm() or (not model.matrices.sign and "a negative reaction")
    if reason:
        raise ValueError(f"The problem has {reason}, and so minimises no energy.")

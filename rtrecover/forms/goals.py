"""Read a goal as a quantity that can be enclosed."""

import ufl

from ..certificate.pair import Pair
from ..model.model import Model
from ..model.quantities import Quantity, Weights
from .coefficients import Coefficients
from .corners import remove_jumps
from .energies import add_energies
from .flows import add_flow
from .functional import Functional
from .reading import Reading
from .statement import Statement

_KINDS = {
    "dx": ("", "u", "∇u", "u u", "∇u ∇u"),
    "ds": ("", "u", "∇u", "u u"),
    "dS": ("", "u"),
}


def read_goal(
    goal: ufl.Form, statement: Statement, reading: Reading, model: Model, pair: Pair
) -> Quantity:
    """The quantity that has the goal's value for the exact solution. Collective.

    Args:
        goal: One of the statement's.
        statement: The user's problem.
        reading: Its equation.
        model: That equation for the present data.
        pair: A pair of the model, about whose potential squares are expanded.

    Raises:
        ValueError: If the energy does not bound some integral of the goal. It is named.
    """
    terms = Coefficients(goal, statement, reading.facets)
    terms.refuse_other_than(_KINDS, "which the energy does not bound there")
    functional = Functional(model)
    functional.add(Weights(terms.field("u", "dx"), terms.field("∇u", "dx")))
    if integrand := terms.field("", "dx"):
        functional.add_known(integrand, model.spaces.cells)
    if integrand := terms.field("", "ds", "dS"):
        functional.add_known(integrand, terms.region(terms.marks("", "ds", "dS")))
    if weight := terms.field("u", "ds", "dS"):
        functional.add_on_sides(weight, terms.region(terms.marks("u", "ds", "dS")))
    if weight := terms.field("∇u", "ds"):
        add_flow(functional, weight, terms.region(terms.marks("∇u", "ds")), reading.equation)
        remove_jumps(functional, reading.equation)
    add_energies(functional, terms, reading.equation, pair)
    return functional.as_quantity("goal")

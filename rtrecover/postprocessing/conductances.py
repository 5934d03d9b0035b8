"""Enclose the couplings of n terminals with n pairs.

Let u_j be the solution for a unit value on the terminal j, and no other data. Its model is also the
dual model of the outflow through j. So the pairs of u_i and u_j enclose the outflow of u_j through
i, and that of u_i through j is the same number.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..bridge.shapes import deviation_of
from ..certificate.enclosure import enclose
from ..certificate.pair import Pair, refuse_if_unproved
from ..equation.equation import Equation
from ..equation.tags import listed, tags_in
from ..faceting.hadamard import warn_if_faceted
from ..model.model import Model
from ..model.quantities import Quantity
from ..model.terms.dirichlet import Dirichlet
from ..model.terms.robin import Robin
from ..parallel.errors import refuse_if_unlike
from ..solver.discretisation import solve_model
from ..solver.solver import Solver
from ..solver.stages import stage
from .arrays import EnclosureArray
from .pairs import PairFinder
from .results import Enclosure, as_enclosure


class _Terminal(NamedTuple):
    """Facets that share one value: their tags as text for a message, and sides[cell, side]."""

    name: str
    sides: np.ndarray


def conductance_matrix(
    equation: Equation, model: Model, solver: Solver, tags: Iterable[Any]
) -> EnclosureArray:
    """The matrix of the terminals with these tags, by a solver for the model. Collective."""
    terminals = _read_terminals(model, tags)
    system = solver.system
    with stage(system.comm, system.unknowns, "enclosing the conductances"):
        pairs = [_unit_pair(equation, model, solver, each) for each in terminals]
        matrix = np.empty((len(pairs), len(pairs)), object)
        for i, j in itertools.combinations_with_replacement(range(len(pairs)), 2):
            matrix[i, j] = matrix[j, i] = _inflow(terminals[i], pairs[i], pairs[j])
    return matrix.view(EnclosureArray)


def _read_terminals(model: Model, tags: Iterable[Any]) -> list[_Terminal]:
    """Check the user's list: each entry names Dirichlet or Robin facets of its own. Collective."""
    spaces = model.spaces
    # A physical group is a tuple, and would pass for the list of its dimension and its tag.
    is_list = np.iterable(tags) and not (isinstance(tags, str) or hasattr(tags, "tag"))
    if not is_list or isinstance(tags, set | frozenset) or not (keys := list(tags)):
        raise TypeError(
            f"tags is {tags!r}. Pass a list with a facet tag for each terminal, such as [1, 2]. "
            "Several tags in a tuple make one terminal, as in [1, (2, 3)]."
        )
    refuse_if_unlike(spaces.comm, keys, "tags")
    has_value = spaces.no_sides()
    for term in model.terms:
        if isinstance(term, Dirichlet):
            has_value |= term.datum.region.marks()
        elif isinstance(term, Robin):
            has_value |= term.region.marks()

    terminals: list[_Terminal] = []
    for key in keys:
        sides = spaces.boundary.tagged_sides(key, "tags")
        named = tags_in(key, spaces.cells.dim - 1, "tags")
        name = listed(named) if len(named) == 1 else f"({listed(named)})"
        if (free := spaces.cells.sides_where(sides & ~has_value)).count():
            raise ValueError(
                f"The terminal {name} has no Dirichlet or Robin condition on {free.describe()}, so "
                "it cannot be given a value. State one of those there; its value does not matter."
            )
        for other in terminals:
            if (shared := spaces.cells.sides_where(sides & other.sides)).count():
                raise ValueError(
                    f"The terminals {other.name} and {name} overlap on {shared.describe()}. Let "
                    "each facet belong to one terminal at most."
                )
        terminals.append(_Terminal(name, sides))
    return terminals


def _unit_pair(equation: Equation, model: Model, solver: Solver, terminal: _Terminal) -> Pair:
    """The pair for a unit value on a terminal, with all other data set to zero. Collective."""
    unit = model.dual(values=1.0 * terminal.sides)
    refuse_if_unproved(unit)
    pair = PairFinder(solve_model(equation, unit, solver, unit.loads(unit.spaces.rt))).pair
    lifting = pair.trial.potential.lifting
    assert lifting
    if (cells := unit.spaces.cells[lifting.jumps]).count():
        raise ValueError(
            f"The terminal {terminal.name} touches other Dirichlet facets at {cells.describe()}. "
            "Its unit value jumps there, which drives an infinite flow. Join the facets that touch "
            "into one terminal, as in [1, (2, 3)]. Or put a wall between them, or give Robin data."
        )
    return pair


def _inflow(terminal: _Terminal, own: Pair, driving: Pair) -> Enclosure:
    """The inflow through a terminal, by its own pair and that of the driving one. Collective."""
    msh = own.model.spaces.mesh
    quantity = Quantity(f"outflow through the terminal {terminal.name}", own.model)
    outflow = enclose(driving, own, quantity)
    # An entry's width and its change on a curve are both products of a factor from each pair. So
    # the diagonal tells whether the facets matter.
    if driving is own and not outflow.flaw and deviation_of(msh) is None:
        warn_if_faceted(own.model, quantity, outflow, (own, own))
    inflow = replace(outflow, lower=-outflow.upper, upper=-outflow.lower, value=-outflow.value)
    return as_enclosure(msh, inflow)

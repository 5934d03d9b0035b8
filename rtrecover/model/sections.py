"""The flow across a section of inner facets, as a quantity.

Take a *step* χ: a function of degree 1 in the cells that falls by one across the section against
the sense of the flow, and is continuous elsewhere. Let w be each side's weight in the flow. By
Green's formula in each cell, and since div p = c u − f,

    Σ ⟨p·n, w⟩ = (p, ∇χ) + (c χ, u) − (f, χ) + Σ ⟨p·n, w − χ⟩.

The last sum cancels across every facet where p·n is continuous. What is left is a dual model with
the body force ∇χ, the source c χ and the boundary values χ − w, and a part that the data gives.
"""

from dataclasses import replace

import numpy as np

from ..bridge.sharing import shared_space
from ..cellwise.dofmaps import DofMap
from ..cellwise.fields import Field, PerSide
from ..cellwise.fluxes import all_facets
from ..cellwise.integrals import AT_WELLS, ROUNDING, TRUE_SHAPE, Integral
from ..equation.bores import find_bores
from ..equation.composite import Patchwork, Pointwise, applied, sum_of
from ..equation.spaces import Spaces
from ..reference.polynomials import lagrange
from .distortion import Distortion, displacement
from .model import Model
from .quantities import Quantity, Weights, weighted
from .term import Term
from .terms.diffusion import approximate_force
from .terms.dirichlet import Dirichlet
from .terms.reaction import Reaction
from .terms.robin import Robin
from .terms.source import GivenFlow, Source
from .trial import Flux, Potential, Trial

_NAME = "flow across the section"


def flow_across(model: Model, shares: np.ndarray) -> Quantity:
    """The sum of the sides' inflows with the weights shares[cell, side]. Collective.

    Raises:
        ValueError: If the section has a free edge, and is no contact.
    """
    spaces = model.spaces
    cells = spaces.cells
    senses = (2 * shares - all_facets(cells).sums(shares)) * ~spaces.boundary.marks()
    step, is_edge = _step(spaces, senses)
    if not cells[is_edge].count():
        return _by_step(model, shares, step)

    contacts = [part for part in spaces.boundary.parts if part.kind == "contact"]
    is_plain = shares != 0
    for part in contacts:
        is_plain &= ~part.region.marks()
    if cells.sides_where(is_plain).count():
        raise ValueError(
            f"The section ends or branches inside the mesh, at {cells[is_edge].describe()}, and "
            "the energy does not bound the flow across it. Name facets that close on themselves "
            "or end on walls. The computed flow is inflow(tag, into=...)."
        )
    # The flow across a contact is its conductance, which is half of a side's, times the jump in u.
    halves = Patchwork("contact", [(part.fields[0], part.region.marks()) for part in contacts])
    weight = applied(PerSide(-senses / 2), halves)
    return weighted(model, _NAME, Weights(on_sides=weight, sides=senses != 0))


def _step(spaces: Spaces, senses: np.ndarray) -> tuple[Potential, np.ndarray]:
    """The step χ, and (cell) where the section has an edge, at which no such function exists.

    Args:
        spaces: The mesh, with its boundary and its slits.
        senses: (cell, side) 1 where the flow enters through the section, and −1 where it leaves.
    """
    cell = spaces.reference
    is_cut = spaces.boundary.marks() | (senses != 0)
    slits = np.flatnonzero(all_facets(spaces.cells).assemble(is_cut.astype(float)))
    nodes = DofMap.of(shared_space(spaces.mesh, "Lagrange", 1, slits=slits))
    corners = np.eye(len(cell.corners))[cell.sides].sum(axis=1)
    is_behind = nodes.sums((senses > 0) @ corners) > 0
    is_edge = is_behind & ((senses < 0) @ corners > 0)
    step = Potential(lagrange(cell, 1), is_behind.astype(float), spaces.no_sides())
    return step, is_edge.any(axis=1)


def _by_step(model: Model, shares: np.ndarray, step: Potential) -> Quantity:
    """The flow with the weights shares[cell, side], by Green's formula for the step χ."""
    spaces = model.spaces
    known = -_work(model.balanced(), step)
    inside = known.value
    sources = []
    for term in model.others:
        if isinstance(term, GivenFlow) and term.datum.region.sides is not None:
            weights = term.datum.region.among(shares)
            known += term.flows(weights.clip(min=0)) - term.flows((-weights).clip(min=0))
        if isinstance(term, Reaction):
            source = applied(term.weight.datum.field, step.field)
            sources.append(Source.approximate(spaces, spaces.cells, source))

    degree = step.basis.gradient.degree if spaces.cells.geometry.is_affine else None
    slope = Pointwise(_NAME, step.gradient, degree=lambda: degree)
    dual = model.dual(*sources, force=approximate_force(spaces, slope))
    values = sum_of(step.field, PerSide(-shares))
    assert values
    dual = replace(dual, others=tuple(_with_values(spaces, each, values) for each in dual.others))
    return Quantity(_NAME, dual, known, known_inside=inside)


def _work(model: Model, step: Potential) -> Integral:
    """(cell) The work ℓ(χ) of the sources, wells and given flows, on the true shape."""
    spaces = model.spaces
    zero = Potential.constant(spaces)
    test = Trial(step, Flux.zero(spaces))
    works = (term.work(zero, test) for term in model.terms if term is not model.wells)
    work = sum(works, _work_of_wells(model, step))
    if deviation := displacement(spaces.cells):
        distortion = Distortion(deviation)
        for term in model.terms:
            term.add_distortion(distortion, step)
        work += Integral(0.0, distortion.flow_changes * step.local.max(axis=1), sampled=TRUE_SHAPE)
    return work


def _work_of_wells(model: Model, step: Potential) -> Integral:
    """(cell) The sum of each well's rate times the mean of χ in it. Collective."""
    term = model.wells
    if term is None:
        return Integral()
    beside = np.flatnonzero(term.sums(step.local[term.bores.cells].sum(axis=1)))
    if not len(beside):
        return Integral()
    cells = model.spaces.cells
    wells = [term.patches.wells[each] for each in beside]
    bores = find_bores(cells, wells, step.basis.degree)
    densities = bores.shared_by(model.diffusion.conductivity.datum.field, cells, wells)
    sources = term.rates[beside][bores.wells].real * densities
    reached = cells[bores.cells]
    values = sources * (bores.moments * step.moments(reached)).sum(axis=1)
    # As χ lies between 0 and 1, it is integrated no worse than a volume is.
    rounding = ROUNDING * abs(sources) * bores.volumes
    work = Integral(values, abs(sources) * bores.errors, rounding, sampled=AT_WELLS)
    return work.on_cells(reached) + Integral(0.0, term.doubt.imbalance * step.local.max(axis=1))


def _with_values(spaces: Spaces, term: Term, values: Field) -> Term:
    """A dual model's term, with these Dirichlet values or this ambient if it has either."""
    if isinstance(term, Dirichlet):
        return Dirichlet.approximate(spaces, term.datum.region, values)
    if isinstance(term, Robin):
        return Robin.approximate(spaces, term.region, term.weight.datum.field, values)
    return term

"""Bound a quantity from both sides, by a pair for the model and one for its dual.

With the potentials s and t, the fluxes σ and τ, the misfits m and m* and the gaps Γ and Γ*,

    | Q(u) − ℓ(t) − ℓ*(s) + (W a, a*) − ½ (m, m*) |  ≤  ½ ‖Γ‖ ‖Γ*‖ + ½ Σ_T (|Γ| |Γ*| − |m| |m*|),

where a and a* are the drops. The sum stands for the parts of (Γ, Γ*) that are not computed.
With wells or a sensor, the pairs are those of the rests, and the radial parts add a known number.
Where the dual pair is exact, the rules for that number are all of the width. Then it is narrower to
bound what φ adds to the dual residual, and not to integrate it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..cellwise.fields import ONE
from ..cellwise.integrals import PROVED, Integral, Sampled, fractions
from ..cellwise.points import QuadraturePoints
from ..equation.composite import Pointwise
from ..model.gap import Gap
from ..model.model import Model
from ..model.quantities import Quantity
from ..model.radial.expansions import means_in_wells
from ..model.radial.norms import potential_energy
from ..model.radial.points import Place, values_at
from ..model.radial.products import known_part, largest_values
from ..model.radial.split import Split
from ..model.trial import Potential
from .certificate import Certificate, Flaw
from .pair import Pair, mesh_flaw
from .shape import shape_doubt

_STEEPER = 2  # Where u is steeper than so many times its approximation, the gap is far the wider.


def enclose(primal: Pair, dual: Pair, quantity: Quantity) -> Certificate:
    """The enclosure of the quantity whose dual model the second pair belongs to. Collective."""
    comm = primal.model.spaces.comm
    shares = _half_width(primal.gap, dual.gap)
    centre = _of_data(primal.model, primal, dual)
    centre += known_part(primal.model, primal.split, dual.model, dual.split)
    if primal.split and not dual.split and centre.total(comm).error > comm.allreduce(shares.sum()):
        centres = centre, *_without_radial_part(primal.split, primal, dual)
        centre = min(centres, key=lambda each: each.total(comm).radius)
    centre += quantity.known + 0.5 * primal.model.misfit(primal.trial, dual.model, dual.trial)
    by_shape, shape_flaw = shape_doubt(primal, dual)
    sampled = primal.gap.sampled | dual.gap.sampled
    flaw = primal.flaw or dual.flaw or shape_flaw
    return _widened(primal.model, quantity, centre + by_shape, shares, sampled, flaw)


def enclose_known(model: Model, quantity: Quantity) -> Certificate:
    """The enclosure of a quantity that the data alone gives. Collective."""
    cells = model.spaces.cells
    flaw = mesh_flaw(model)
    if not flaw and quantity.unresolved is not None and cells[quantity.unresolved].count():
        flaw = Flaw(quantity.unresolved, None)
    return _widened(model, quantity, quantity.known, np.zeros(len(cells)), PROVED, flaw)


def change_over_move(primal: Pair, place: Place) -> Integral:
    """(cell) An allowance for a point's move onto a side, by the slope of s + φ. Collective."""

    def slopes(qp: QuadraturePoints, _: np.ndarray) -> np.ndarray:
        gradients = primal.trial.potential.gradient(qp)
        if primal.split:
            gradients = gradients + primal.split.parts.at(qp).gradient
        return np.linalg.norm(gradients, axis=2)

    found = values_at(place.cells, place.at, Pointwise("the slope of u", slopes, ONE))
    return Integral(0 * found, 0 * found, _STEEPER * place.move * found).on_cells(place.cells)


def _of_data(model: Model, primal: Pair, dual: Pair) -> Integral:
    """(cell) ℓ(t) + ℓ*(s) − (W a, a*), with the data of a model for s. Collective."""
    s = primal.trial.potential
    t = dual.trial.potential
    works = model.work(s, dual.trial) + dual.model.work(t, primal.trial)
    return works - model.energy(s, dual.model, t)


def _without_radial_part(split: Split, primal: Pair, dual: Pair) -> Iterator[Integral]:
    """(cell) `_of_data` for the whole model, if t meets its boundary values. Collective.

    Then u − s is the rest's error plus φ, on which the dual residual does a work that is bounded.
    """
    t = dual.trial.potential
    if t.lifting and t.lifting.hierarchy:
        return
    whole = split.whole.balanced()
    wells = split.parts.wells
    others = tuple(term for term in whole.others if term is not whole.wells)
    in_wells = wells.rates.real[wells.bores.wells] * means_in_wells(wells, t.field)
    everywhere = np.ones(len(t.local), bool)
    energies = potential_energy(split, Potential.constant(whole.spaces), everywhere).most
    doubts = dual.gap.local * np.sqrt(energies)
    doubts += dual.gap.imbalance * largest_values(split.parts, everywhere)
    yield (
        _of_data(replace(whole, others=others), primal, dual)
        + in_wells.on_cells(whole.spaces.cells[wells.bores.cells])
        + Integral(0.0, doubts)
    )


def _half_width(primal: Gap, dual: Gap) -> np.ndarray:
    """(cell) Shares of the half width that the identity leaves, if all integrals are exact."""
    comm = primal.cells.mesh.comm
    norm = primal.norm()
    dual_norm = dual.norm()
    # Marking should lower both norms, so each has half of the shares.
    both = fractions(comm, primal.local**2) + fractions(comm, dual.local**2)
    shares = norm * dual_norm * both / 4
    shares += (primal.local * dual.local - primal.misfit * dual.misfit).clip(min=0) / 2

    # The drains belong to no single cell. Each meets the other pair's whole gap, and its lifting.
    shares += primal.drains * (dual_norm + dual.drain()) + dual.drains * norm
    return shares + primal.imbalance * dual.lifting_size + dual.imbalance * primal.lifting_size


def _widened(
    model: Model,
    quantity: Quantity,
    centre: Integral,
    shares: np.ndarray,
    sampled: Sampled,
    flaw: Flaw | None,
) -> Certificate:
    """The interval about the centre, with these shares and the centre's own uncertainty."""
    comm = model.spaces.comm
    total = centre.total(comm)
    shares = shares + centre.radius
    # A mean is the quantity over the integral of its weight, which is within some d of 1. Its
    # inverse is then within d / (1 − d) of 1. A d of ½ comes only with a flaw of the shape.
    distance = abs(quantity.mass.value - 1) + quantity.mass.error
    doubt = distance / max(1 - distance, 0.5)
    shares = shares + doubt * (abs(total.value) / model.spaces.cells.count() + shares)
    half = comm.allreduce(shares.sum())
    return Certificate(
        total.value - half,
        total.value + half,
        total.value,
        shares,
        sampled | total.sampled | quantity.mass.sampled,
        flaw,
        rounding=total.rounding,
    )

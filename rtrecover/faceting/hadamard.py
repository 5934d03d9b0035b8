"""Estimate what a smooth surface in the place of facets would change, by Hadamard's formula.

Let s and σ solve the problem, and t and τ its dual. If a side moves outwards by a unit, its cell
adds to the quantity the integral over that side of

    (σ·n) ∂ₙt + (τ·n) ∂ₙs − τ·(∇s − g) + f t + f* s − c s t.

A Dirichlet value moves along by its own slope. Flows and films grow with the area.
"""

import numpy as np

from ..algebra import tensors
from ..cellwise.displaced import Slope
from ..cellwise.integrals import Integral, sum_on_cells
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..certificate.certificate import Certificate
from ..certificate.pair import Pair
from ..model.model import Model
from ..model.quantities import Quantity
from ..model.terms.dirichlet import Dirichlet
from ..model.terms.exchange import Exchange
from ..model.terms.reaction import Reaction
from ..model.terms.source import GivenFlow, Source
from ..model.trial import Trial
from ..parallel.warning import warn
from ..reference.rules import gauss
from .bulges import Bulges, find_bulges
from .surfaces import surfaces_of


def warn_if_faceted(
    model: Model, quantity: Quantity, enclosure: Certificate, pairs: tuple[Pair, Pair] | None
) -> None:
    """Warn if a smooth surface would change a quantity by more than its half width. Collective.

    Args:
        model: The problem, on a mesh that knows no shape.
        quantity: What is enclosed.
        enclosure: Its certificate.
        pairs: The primal and the dual one; None if the data alone gives the quantity.
    """
    found = [each for each in map(find_bulges, surfaces_of(model)) if each]
    if not found:
        return
    bulges = Bulges(
        Region.joined([each.sides for each in found]),
        np.concatenate([each.shifts for each in found]),
        np.concatenate([each.growths for each in found]),
    )
    growths = sum_on_cells(bulges.sides, bulges.growths)
    shifts = np.zeros((*model.spaces.no_sides().shape, model.spaces.cells.dim))
    shifts[bulges.sides.cells, bulges.sides.sides] = bulges.shifts
    change = np.sum(growths * (quantity.known.value - quantity.known_inside))
    change += np.sum(_swellings(bulges.sides, shifts) * quantity.known_inside)
    if pairs:
        beside = bulges.sides.marks().any(axis=1)
        pairs = _whole(pairs[0], beside), _whole(pairs[1], beside)
        # The weight of a mean is scaled anew, which takes the mean itself off u.
        level = enclosure.value if quantity.mass.radius else 0.0
        change += _by_shifts(bulges.sides, shifts, *pairs, level)
        change += np.sum(growths * _on_sides(*pairs, level))
    change = model.spaces.comm.allreduce(change)
    half = (enclosure.upper - enclosure.lower) / 2
    if abs(change) > half:
        warn(
            model.spaces.comm,
            "faceted",
            f"The mesh looks like a faceted curve at {bulges.sides.describe()}. The enclosure is "
            f"for those facets, with a half width of {half:.2g}; on the curve, the {quantity.name} "
            f"would change by about {change:+.2g}. Bend the mesh onto its true shape with "
            "rtrecover.curve. If the facets are that shape, switch this off with "
            'warnings.filterwarnings("ignore", "The mesh looks like a faceted").',
        )


def _whole(pair: Pair, chosen: np.ndarray) -> Pair:
    """A pair whose trial stands for the whole solution on the chosen[cell], wells and all."""
    if not pair.split:
        return pair
    return pair._replace(model=pair.split.whole, trial=pair.split.projected(pair.trial, chosen))


def _swellings(sides: Region, shifts: np.ndarray) -> np.ndarray:
    """(cell) The share by which the shifts[cell, side] of some sides add to its volume."""

    def work(qp: QuadraturePoints) -> np.ndarray:
        swept = qp.mean(tensors.dot(shifts[qp.cells[:, None], qp.side], qp.area_normal))
        return swept / qp.total_measure(None)

    return sum_on_cells(sides, sides.map(gauss(sides.reference, 0), work))


def _by_shifts(sides: Region, shifts: np.ndarray, primal: Pair, dual: Pair, level: float) -> float:
    """This rank's part of the change that the shifts[cell, side] of some sides make. Collective."""
    s, sigma = primal.trial
    t, tau = dual.trial
    f, c = _cell_integrals(primal.model)
    dual_f, _ = _cell_integrals(dual.model)
    g = _mean_force(primal.model)

    def work(qp: QuadraturePoints, *values: np.ndarray) -> np.ndarray:
        u, dual_u, p, dual_p = values
        cells = qp.cells[:, None]
        normal = qp.area_normal / qp.measure[..., None]
        gradient = s.gradient(qp)
        density = tensors.dot(p, normal) * tensors.dot(t.gradient(qp), normal)
        density += tensors.dot(dual_p, normal) * tensors.dot(gradient, normal)
        density -= tensors.dot(dual_p, gradient - g[cells])
        inside = f[cells] * dual_u + dual_f[cells] * (u - level) - c[cells] * u * dual_u
        density += inside / qp.total_measure(None)[:, None]
        return qp.mean(density.real * tensors.dot(shifts[cells, qp.side], qp.area_normal))

    rule = gauss(sides.reference, 2 * s.basis.degree)
    change = sides.map(rule, work, s.field, t.field, sigma.field, tau.field).sum()
    return change - _by_values(shifts, primal, dual) - _by_values(shifts, dual, primal)


def _by_values(shifts: np.ndarray, pair: Pair, other: Pair) -> float:
    """This rank's ⟨∇u_D · shifts[cell, side], τ·n⟩, for the other pair's flux τ. Collective."""

    def work(qp: QuadraturePoints, slopes: np.ndarray, outflow: np.ndarray) -> np.ndarray:
        return qp.mean((tensors.dot(slopes, shifts[qp.cells[:, None], qp.side]) * outflow).real)

    change = 0.0
    for term in pair.model.terms:
        if isinstance(term, Dirichlet):
            moved = term.datum.sampling[term.datum.region.among(shifts).any(axis=1)]
            fields = Slope(term.datum.field), other.trial.flux.outflow
            change += moved.map([None], work, *fields).sum()
    return change


def _on_sides(primal: Pair, dual: Pair, level: float) -> np.ndarray:
    """(cell) The part of the quantity that the flows and the films on its sides give."""
    s = primal.trial.potential
    t = dual.trial.potential
    levelled = Trial(s.with_values(s.local - level), primal.trial.flux)
    total = Integral()
    for pair, test in ((primal, dual.trial), (dual, levelled)):
        for term in pair.model.terms:
            if isinstance(term, GivenFlow) and term.datum.region.sides is not None:
                total += term.work(pair.trial.potential, test)
    films = ([t for t in each.model.terms if isinstance(t, Exchange)] for each in (primal, dual))
    for own, other in zip(*films, strict=True):
        total -= own.energy(s, other, t)
    return total.value


def _cell_integrals(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """(cell) The integrals of the source f and of the reaction c."""
    f, c = np.zeros((2, len(model.spaces.cells)))
    for term in model.terms:
        if isinstance(term, Source):
            f += term.datum.integrals[:, 0].real
        elif isinstance(term, Reaction):
            c += term.weight.datum.integrals[:, 0, 0].real
    return f, c


def _mean_force(model: Model) -> np.ndarray:
    """(cell, axis) The mean of the body force g. Collective."""
    force = model.diffusion.force
    if force is None:
        return np.zeros((len(model.spaces.cells), 1))

    def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        return np.column_stack([qp.mean(each) for each in np.moveaxis(values, 2, 0)])

    return force.sampling.map([force.field.affine_degree], work, force.field)

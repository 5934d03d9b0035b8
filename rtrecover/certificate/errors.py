"""Bound the energy error of any flux, or of any continuous function, by one pair.

Let d be the pair's flux or potential less the given one. By the triangle inequality the error lies
within the pair's own error of ‖d‖. Green's formula gives most of the product of d with the pair's
error, and so makes both bounds sharper by an order.
"""

from collections.abc import Iterator

import numpy as np

from ..cellwise.integrals import Integral, fractions, root_of_sum, sum_of_norms
from ..model.gap import Gap
from ..model.mixed import side_dofs
from ..model.model import Model
from ..model.radial.norms import flux_energy, potential_energy
from ..model.trial import Flux, Potential, Trial
from .certificate import Certificate
from .pair import Pair

_CLOSE = 0.999  # No direction gives a lower bound above the step's length, so this share will do.


def bound_flux(pair: Pair, flux: Flux) -> Certificate:
    """Bounds of ‖p − flux‖, for a flux that the basis of the pair's own spans. Collective.

    The lower one also bounds the norm's integral over the cells alone, without the films.
    """
    model = pair.model
    comm = model.spaces.comm
    s, sigma = pair.trial
    step = sigma - flux
    of_step = model.dual().gap(Trial(Potential.constant(model.spaces), step))
    of_sigma = pair.gap.flux_squares()
    slack = root_of_sum(comm, of_sigma)
    if pair.split:
        inside, on_films = flux_energy(pair.split, step, (of_step.law, of_step.film))
        return _by_triangle(pair, inside.most + on_films.most, inside, of_sigma)
    of_flux = model.gap(Trial(s, flux))

    # The flux makes a pair with s too. That is the better bound if its cells balance.
    by_triangle = sum_of_norms(comm, of_step.misfit**2, of_sigma)
    squares = min(of_flux.flux_squares(), by_triangle, key=lambda each: root_of_sum(comm, each))

    length = np.sqrt(of_step.law.total(comm).least)
    lower = max(length - slack, 0.0)
    for direction in _directions(model, step):
        if lower < _CLOSE * length:
            gap = of_step if direction is step else None
            lower = max(lower, _projection(pair, flux, direction, gap))
    return Certificate(
        lower,
        root_of_sum(comm, squares),
        root_of_sum(comm, of_step.misfit**2),
        squares,
        pair.gap.sampled | of_flux.sampled | of_step.sampled,
        pair.flaw,
        slack,
    )


def _by_triangle(pair: Pair, most: np.ndarray, least: Integral, slacks: np.ndarray) -> Certificate:
    """Bounds of an error by the triangle inequality alone. Collective.

    That serves beside wells, where the pair is far nearer to the solution than any polynomial.

    Args:
        pair: It has a radial part.
        most: (cell) Upper bounds of the squared distance from the pair, with that part.
        least: (cell) The part of that square which the lower bound is for.
        slacks: (cell) Shares of a bound of the pair's own squared error.
    """
    comm = pair.model.spaces.comm
    squares = sum_of_norms(comm, most, slacks)
    slack = root_of_sum(comm, slacks)
    lower = max(np.sqrt(least.total(comm).least) - slack, 0.0)
    upper = root_of_sum(comm, squares)
    return Certificate(
        lower, upper, root_of_sum(comm, most), squares, pair.gap.sampled, pair.flaw, slack
    )


def _directions(model: Model, step: Flux) -> Iterator[Flux]:
    """Parts of the step that are ever closer to being balanced, and ever further from the error.

    The first lacks the bubbles on films and on closed sides. The second has only the other bubbles,
    and so is balanced exactly.
    """
    spaces = model.spaces
    matrices = model.matrices
    sides = spaces.cells.sides_where(matrices.closed | matrices.film(step.basis).sides.marks())
    cells, functions = side_dofs(step.basis, sides)
    local = step.local.copy()
    local[cells, functions[:, spaces.rt.on_sides.shape[1] :]] = 0
    is_same = not spaces.comm.allreduce(np.count_nonzero(local != step.local))
    yield step if is_same else Flux(step.basis, local)
    local[:, : len(spaces.rt)] = 0
    yield Flux(step.basis, local)


def _projection(pair: Pair, flux: Flux, direction: Flux, gap: Gap | None) -> float:
    """A lower bound of (p − flux, q) / ‖q‖ for a direction q, in the cells' part of the norm.

    The flux of s stands in for p. Their difference is a gradient, and so is orthogonal to q but for
    the flux that would balance q. That is in the ``gap`` of q for a model without loads.
    """
    model = pair.model
    comm = model.spaces.comm
    unloaded = model.dual()
    s = pair.trial.potential
    test = Trial(Potential.constant(model.spaces), direction)
    gap = gap or unloaded.gap(test)
    misfit = model.diffusion.misfit(Trial(s, flux), unloaded.diffusion, test)
    product = -(misfit + model.work(s, test)).total(comm)

    balancing = root_of_sum(comm, gap.oscillation**2 + gap.absorbed + gap.film.most) + gap.drain()
    doubt = product.radius + balancing * pair.gap.potential_error()
    doubt += comm.allreduce(gap.imbalance @ pair.gap.lifting_size)
    length = np.sqrt(gap.law.total(comm).most)
    return (model.matrices.sign * product.value - doubt) / length if length else 0.0


def bound_function(pair: Pair, values: np.ndarray) -> Certificate:
    """Bounds of ‖u − u_h‖, for a continuous u_h with these values[cell, node of s]. Collective.

    Split d = s − u_h into d₁, which has its values at the fixed nodes, and d₀. With v = u − s,

        ‖u − u_h‖²  =  ‖d‖² + 2 A(v, d₀) + 2 A(v, d₁) + ‖v‖².

    A(v, d₀) is the residual of s at d₀, so the data gives it. With a bound B of ‖v‖, the last two
    terms lie between −2 ‖v‖ ‖d₁‖ + ‖v‖² and 2 B ‖d₁‖ + B².
    """
    model = pair.model
    comm = model.spaces.comm
    unloaded = model.dual()
    s = pair.trial.potential
    assert s.nodes and s.lifting
    # A node's cells agree on its value up to rounding. The residual needs them to agree exactly.
    difference = s.nodes.sums(s.local - values) / s.nodes.sums(np.ones(values.shape))
    is_fixed = s.lifting.fixed[s.nodes.numbers]
    d = s.with_values(difference)
    d_0 = s.with_values(np.where(is_fixed, 0, difference))
    d_1 = s.with_values(np.where(is_fixed, difference, 0))

    slack = pair.gap.potential_error() + root_of_sum(comm, pair.gap.held)
    slacks = sum_of_norms(comm, pair.gap.local**2, pair.gap.held)
    if pair.split:
        whole = potential_energy(pair.split, d, np.ones(len(difference), bool))
        return _by_triangle(pair, whole.most, whole, slack**2 * fractions(comm, slacks))

    of_d = unloaded.energy(d, unloaded, d)
    square = of_d.total(comm)
    most_d_1 = np.sqrt(unloaded.energy(d_1, unloaded, d_1).total(comm).most)
    free = s.released
    residual = model.work(free, Trial(d_0, Flux.zero(model.spaces)))
    residual = model.matrices.sign * (residual - model.energy(free, unloaded, d_0)).total(comm)

    v = min(slack, most_d_1)  # This ‖v‖ makes the last two terms least.
    least = square.least + 2 * (residual.value - residual.radius) - 2 * v * most_d_1 + v**2
    most = square.most + 2 * (residual.value + residual.radius) + 2 * slack * most_d_1 + slack**2
    lower = max(np.sqrt(max(least, 0)), np.sqrt(square.least) - slack)
    upper = min(np.sqrt(max(most, 0)), np.sqrt(square.most) + slack)

    # The residual is no sum of local errors, so the two norms alone say where the error lies.
    shares = abs(of_d.value) + slacks
    return Certificate(
        lower,
        upper,
        np.sqrt(abs(square.value)),
        upper**2 * fractions(comm, shares),
        pair.gap.sampled | square.sampled | residual.sampled,
        pair.flaw,
        slack,
    )

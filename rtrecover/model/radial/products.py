"""What the radial parts add to a quantity, beside the quantity of the two rests.

Let R be the load that φ leaves, q* the sensor, and g̃ the rest's body force. The addition is

    L(φ*) + L*(φ) + R(φ*) + q*(φ) + (K g̃, g̃*) − (K g, g*),

where L(φ*) is the work of the data on φ*, less ⟨Φ*·n, given values⟩. L takes the values and the
ambients of the rest, and L* those of the whole dual model. The trace of φ is integrated apart.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...algebra import tensors
from ...cellwise.fields import Field
from ...cellwise.integrals import AT_WELLS, Integral, sum_on_cells
from ...cellwise.points import QuadraturePoints
from ...cellwise.sampling import Sampling
from ...equation.composite import Pointwise, applied
from ..datum import Datum
from ..density import Density
from ..model import Model
from ..terms.compensation import Compensation
from ..terms.dirichlet import Dirichlet
from ..terms.robin import Robin
from ..terms.source import GivenFlow, Source
from ..terms.wells import Wells
from ..trial import Potential
from .expansions import Integrand, expand, integrate, means_in_wells
from .linear import expand_linear
from .parts import RadialParts
from .samples import Sample
from .split import Split


def known_part(rest: Model, split: Split | None, dual: Model, sensor: Split | None) -> Integral:
    """(cell) The quantity less that of the rests. Collective.

    Args:
        rest: The problem's rest, or the problem itself if it has no wells. It is balanced.
        split: Its split, if it has wells.
        dual: The same for the dual problem.
        sensor: Its split, if it has a sensor.
    """
    if not (split or sensor):
        return Integral()
    whole = split.whole if split else rest
    dual_whole = sensor.whole if sensor else dual
    zero = Potential.constant(rest.spaces)
    total = Integral(sampled=AT_WELLS)
    for sign, own, other in ((1, rest, dual), (-1, whole, dual_whole)):
        if own.diffusion.force and other.diffusion.force:
            total += sign * own.diffusion.energy(zero, other.diffusion, zero)
    if sensor:
        total += sum(_works(sensor, rest, rest, whole), Integral())
    if split:
        total += sum(_works(split, dual, dual_whole, dual_whole), Integral())
    if split and sensor:
        total += _of_both(split, sensor.parts)
        total += _in_sensor(sensor.parts.wells, split.parts)
    return total


def _works(split: Split, flows: Model, films: Model, whole: Model) -> Iterator[Integral]:
    """The parts of L(φ), for one model's given flows, another's ambients, and a third's other data.

    The data enters by its own moments and tails, so rough data keeps the rules that suit it.
    """
    parts = split.parts
    spaces = flows.spaces

    def density_of(field: Field, datum: Datum, sampling: Sampling) -> Density:
        """The moments of a product of data, by the rules that were chosen for its factors."""
        own = sampling.with_data(field)
        return Source(datum._replace(field=field, sampling=own), spaces.potentials.degree).density

    for term in flows.terms:
        if isinstance(term, GivenFlow | Compensation):
            yield _paired(parts, _potential, [term.density])
    for term in whole.terms:
        if isinstance(term, Dirichlet):
            sampling = term.datum.sampling[parts.covered[term.datum.region.cells]]
            density = density_of(term.datum.field, term.datum, sampling)
            yield _of_given_values(parts, density, term.datum.field, sampling)
    for term in films.terms:
        if isinstance(term, Robin):
            field = applied(term.weight.datum.field, term.ambient.field)
            sampling = term.weight.datum.sampling[split.loads.soft(term.region)]
            yield _paired(parts, _potential, [density_of(field, term.ambient, sampling)])
    if force := whole.diffusion.force:
        K = whole.diffusion.conductivity.datum
        sampling = K.sampling.joined(force.sampling)[parts.covered]
        stress = applied(K.field, force.field)
        densities = [
            density_of(_component(stress, a), force, sampling) for a in range(spaces.cells.dim)
        ]
        yield _paired(parts, _gradient, densities)


def _of_given_values(
    parts: RadialParts, density: Density, values: Field, sampling: Sampling
) -> Integral:
    """(cell) −⟨Φ·n, values⟩, from their density. Collective.

    The density's tail is integrated, not bounded. Beside a well it is large, and nearly cancels
    against the well's own trace.
    """
    if values.degree == 0:
        return _paired(parts, _inflow, [density])

    def of_tail(qp: QuadraturePoints, phi: Sample, u: np.ndarray, low: np.ndarray) -> np.ndarray:
        return _inflow(qp, phi) * (u * qp.measure - low)[..., None]

    polynomial = Density(density.region, density.moments, 0 * density.errors)
    tail = Integrand(density.region, of_tail, (values, density.polynomial), sampling)
    return _paired(parts, _inflow, [polynomial]) + integrate(tail, parts)


def _potential(_: QuadraturePoints, phi: Sample) -> np.ndarray:
    return phi.potential[..., None]


def _gradient(_: QuadraturePoints, phi: Sample) -> np.ndarray:
    return phi.gradient


def _inflow(qp: QuadraturePoints, phi: Sample) -> np.ndarray:
    """−Φ·n, where a collapsed side has none."""
    return (-phi.lost / np.where(qp.measure > 0, qp.measure, 1))[..., None]


def _component(vectors: Field, axis: int) -> Field:
    return Pointwise(vectors.name, lambda _, values: values[..., axis], vectors)


def _paired(parts: RadialParts, values: Callable, densities: list[Density]) -> Integral:
    """(cell) The integral of some densities times the components of a function of φ. Collective."""
    region = densities[0].region
    is_present = [(each.imbalance + each.oscillation) > 0 for each in densities]
    chosen = parts.covered[region.cells] & np.any(is_present, axis=0)
    if not region[chosen].count():
        return Integral()
    return expand_linear(region[chosen], values, parts).times([each[chosen] for each in densities])


def _in_sensor(sensor: Wells, parts: RadialParts) -> Integral:
    """(cell) q*(φ), with the doubt of the sensor's volume. Collective."""
    means = means_in_wells(sensor, parts)
    doubt = Integral(0.0, sensor.relative_errors * means.most)
    return (means + doubt).on_cells(sensor.spaces.cells[sensor.bores.cells])


def _of_both(split: Split, sensor: RadialParts) -> Integral:
    """(cell) R(φ*), and ⟨Φ*·n, φ⟩ where u is given. Each well's share is kept. Collective."""
    if split.loads not in sensor.kept:
        sensor.kept[split.loads] = [
            (each.alone, expand(each, 0, split.parts, sensor)) for each in _products(split, sensor)
        ]
    wells = split.parts.wells
    works = (found.scaled(wells.rates[own]).integral() for own, found in sensor.kept[split.loads])
    doubts = wells.relative_errors * abs(wells.rates[wells.bores.wells])
    reached = wells.spaces.cells[wells.bores.cells]
    by_volumes = sum_on_cells(reached, doubts * means_in_wells(wells, sensor, roughly=True).most)
    return sum(works, Integral(0.0, by_volumes))


def _products(split: Split, sensor: RadialParts) -> Iterator[Integrand]:
    """The integrands of `_of_both`, well by well, where the sensor's φ* is not zero."""

    def against(load: Integrand) -> Integrand:
        def values(qp: QuadraturePoints, *samples: np.ndarray) -> np.ndarray:
            phi = sensor.at(qp)
            loads = load.values(qp, *samples)
            work = loads[..., 0] * phi.potential
            if qp.side is None:
                slopes = tensors.apply(qp.jacobian, phi.gradient, transposed=True)
                work = work + tensors.dot(loads[..., 1:], slopes)
            return work[..., None]

        return load._replace(values=values).on(sensor.covered[load.region.cells])

    def of_trace(qp: QuadraturePoints, phi: Sample) -> np.ndarray:
        return (sensor.at(qp).lost * phi.clean_potential)[..., None]

    yield from map(against, split.loads.integrands)
    given = split.whole.spaces.cells.sides_where(split.loads.dirichlet & sensor.covered[:, None])
    yield Integrand(given, of_trace).well_by_well(split.parts)


def largest_values(parts: RadialParts, chosen: np.ndarray) -> np.ndarray:
    """(cell) The largest magnitude of φ's samples on the chosen cells; else zero. Collective."""
    cells = parts.wells.spaces.cells[chosen & parts.covered]
    found = expand(Integrand(cells, _potential), 0, parts)
    values = np.zeros(len(chosen))
    values[cells.cells] = abs(found.moments[:, 0, 0]) + found.tail_peak[:, 0]
    return values

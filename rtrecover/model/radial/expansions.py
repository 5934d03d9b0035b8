"""Expand functions that are steep at wells in the orthonormal polynomials of cells or sides."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...cellwise.fields import Combination, Field
from ...cellwise.integrals import AT_WELLS, ROUNDING, Integral
from ...cellwise.quadrature.bodies import Foci
from ...cellwise.quadrature.clouds import Cloud, cloud
from ...cellwise.regions import Region, join_rows
from ...cellwise.sampling import Sampling
from ...equation.bores import bodies_of
from ...equation.spaces import Spaces
from ...parallel.errors import together
from ...reference.rules import Rule, gauss
from ..density import Density
from ..terms.wells import Wells
from .parts import RadialParts, matches
from .points import located, values_at

_SAFETY = 2  # A rule's error is at most this multiple of its difference from a coarser one.
_MEMBERS_AT_ONCE = {1: 4096, 2: 1024, 3: 64}  # By their dimension. Their samples are all kept.


class Integrand(NamedTuple):
    """Some functions on a region's members, which are made of radial parts and of data.

    Attributes:
        region: The cells or sides.
        values: Takes a `Cloud`, the radial part's `Sample` and each field's samples to an array
            (piece, point, component). Its mean over a reference member is the integral.
        fields: The data.
        sampling: The rules that were chosen for the data on these members, if it may be rough.
        alone: (member) If given, the one well that each member is for, with a unit rate.
    """

    region: Region
    values: Callable[..., np.ndarray]
    fields: tuple[Field | None, ...] = ()
    sampling: Sampling | None = None
    alone: np.ndarray | None = None

    def on(self, chosen: np.ndarray | slice) -> "Integrand":
        """The same functions on some of the members."""
        return self._replace(
            region=self.region[chosen],
            sampling=self.sampling and self.sampling[chosen],
            alone=None if self.alone is None else self.alone[chosen],
        )

    def well_by_well(self, parts: RadialParts) -> "Integrand":
        """The same functions, with each member once for each well whose patch holds it."""
        wells, cells, *_ = parts.wells.patches.cutoffs
        members, pairs = matches(self.region.cells, cells)
        return self.on(members)._replace(alone=wells[pairs])


class Expansion(NamedTuple):
    """The moments of some functions, and the sizes (member, component) of the tails beyond them.

    Attributes:
        region: The cells or sides.
        moments: (member, component, function) The coefficients.
        errors: (member, component, function) How far those may be off.
        tail: The tail's root mean square.
        tail_mean: The mean of its magnitude, which is finite even where its square's is not.
        tail_peak: Its largest sample.
    """

    region: Region
    moments: np.ndarray
    errors: np.ndarray
    tail: np.ndarray
    tail_mean: np.ndarray
    tail_peak: np.ndarray

    def scaled(self, factors: np.ndarray) -> "Expansion":
        """The expansion of the functions times factors[member]."""
        sizes = ((abs(factors) * each.T).T for each in self[2:])
        return Expansion(self.region, factors[:, None, None] * self.moments, *sizes)

    def density(self) -> Density:
        """The first component, as a source."""
        moments, errors, tail, _, peak = (each[:, 0] for each in self[1:])
        return Density(self.region, moments, errors, tail, peak, AT_WELLS)

    def times(self, densities: Sequence[Density]) -> Integral:
        """(cell) The sum of each component's integral with a density of at most the same degree."""
        total = Integral(sampled=AT_WELLS)
        for i, density in enumerate(densities):
            count = density.moments.shape[1]
            own = self.moments[:, i, :count]
            errors = self.errors[:, i, :count]
            error = errors * abs(density.moments) + (abs(own) + errors) * density.errors
            error = error.sum(axis=1) + density.tail_peak * self.tail_mean[:, i]
            terms = own * density.moments
            rounding = ROUNDING * abs(terms).sum(axis=1)
            total += Integral(terms.sum(axis=1), error, rounding).on_cells(self.region)
        return total


def expand(
    integrand: Integrand, degree: int, parts: RadialParts, sensor: RadialParts | None = None
) -> Expansion:
    """Expand functions up to a degree. The rules are graded for a sensor too. Collective."""
    region, function, fields, sampling, _ = integrand
    spaces = parts.wells.spaces
    rule = gauss(region.reference, spaces.rule_degree)
    samplers = [field and field.sampler(rule, region.sides is not None) for field in fields]
    depths = np.zeros(len(region), int)
    distance = np.zeros(len(region))
    if sampling:
        # Data that has needed a composite rule gets as many points. The checks show any other's.
        sizes = np.array([len(each.rule.weights) for each in sampling.rules])
        is_composite = sizes > len(gauss(region.reference, 2 * spaces.rule_degree + 4).weights)
        halvings = np.ceil(np.log2(sizes / len(rule.weights)) / region.dim).astype(int)
        depths = (halvings * is_composite)[sampling.choice]
        distance = sampling.distance

    def of_chunk(rows: slice) -> tuple[np.ndarray, ...]:
        members, *_, alone = integrand.on(rows)
        foci = parts.foci(members, alone)
        if sensor:
            both: Any = zip(foci, sensor.foci(members), strict=True)
            foci = Foci(*map(np.concatenate, both))
        clouds = list(cloud(members, foci, _factor_degree(spaces), depths[rows]))
        clouds = clouds or [_no_cloud(members)]
        samples = []
        for qp in clouds:
            phi = parts.at(qp, None if alone is None else alone[qp.rows])
            samples.append(function(qp, phi, *(each and each(qp) for each in samplers)))
        return _expanded(members, degree, clouds, samples, distance[rows])

    step = _MEMBERS_AT_ONCE[region.dim]
    chunks = [slice(start, start + step) for start in range(0, max(len(region), 1), step)]
    with together(region.mesh.comm):
        found = join_rows(len(region), ((rows, of_chunk(rows)) for rows in chunks))
    return Expansion(region, *found)


def integrate(
    integrand: Integrand, parts: RadialParts, sensor: RadialParts | None = None
) -> Integral:
    """(cell) The real part of a function's integral, for the present rates. Collective."""
    found = expand(integrand, 0, parts, sensor)
    if integrand.alone is not None:
        found = found.scaled(parts.wells.rates[integrand.alone])
    value = found.moments[:, 0, 0]
    integral = Integral(value, found.errors[:, 0, 0], ROUNDING * abs(value), sampled=AT_WELLS)
    return integral.on_cells(integrand.region)


def means_in_wells(wells: Wells, parts: RadialParts | Combination) -> Integral:
    """(pair) Each cell's share of the mean of φ or of s in a well, or at a point. Collective."""
    spaces = wells.spaces
    numbers = wells.bores.wells
    cells = spaces.cells[wells.bores.cells]
    if not wells.patches.radii.any():
        values = values_at(cells, located(cells, wells.patches.centres[numbers]), parts)
        shares = wells.densities * wells.volumes * values.real
        return Integral(shares, 0 * shares, ROUNDING * abs(shares), sampled=AT_WELLS)

    pairs = np.arange(len(cells))
    if isinstance(parts, RadialParts):
        pairs = np.flatnonzero(wells.sums(1 * parts.covered[cells.cells])[numbers])
    near = cells[pairs]
    bodies = bodies_of(wells.patches.wells).only(numbers[pairs])
    inside = bodies._replace(members=np.arange(len(pairs)))
    rows = [pairs[:0]]
    found = [np.empty((0, 2, 2))]  # (piece, rule or its change, φ or 1)
    sample = parts.sampler(gauss(cells.reference, 0), False)
    with together(spaces.comm):
        foci = parts.foci(near) if isinstance(parts, RadialParts) else inside.only(slice(0))
        for qp in cloud(near, foci, _factor_degree(spaces), inside=inside):
            phi = sample(qp).real
            values = np.dstack([phi, np.ones(phi.shape)]) * qp.volume[..., None]
            rows.append(pairs[qp.rows])
            found.append(np.stack([qp.weights, qp.weights - qp.checks], axis=1) @ values)
    owners = np.concatenate(rows)
    pieces = np.concatenate(found) * wells.densities[owners, None, None]

    # The rules' own integral of the density divides, so only φ's variation in a well costs.
    sums, masses = (np.bincount(owners, each, len(cells)) for each in pieces[:, 0].T)
    shares = sums / wells.sums(masses).clip(min=np.finfo(float).tiny)[numbers]
    changes = pieces[:, 1, 0] - wells.sums(shares)[numbers[owners]] * pieces[:, 1, 1]
    errors = _SAFETY * np.bincount(owners, abs(changes), len(cells))
    return Integral(shares, errors, ROUNDING * abs(shares), sampled=AT_WELLS)


def _factor_degree(spaces: Spaces) -> int:
    """The degree of χ times a test function. With a cloud's own, it covers a tail's square."""
    degree = spaces.potentials.degree
    return max(degree + 1, 2 * degree - 2)


def _no_cloud(region: Region) -> Cloud:
    """A cloud on none of a region's members, which gives the results' shapes."""
    points = region.reference.centroid[None]
    rule = Rule(region.reference, points, np.ones((1, 1)))
    side = None if region.sides is None else 0
    return Cloud(region.geometry, rule, rule.weights, region.cells[:0], side, np.zeros(0, int))


def _expanded(
    region: Region, degree: int, clouds: list[Cloud], samples: list, distance: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The moments with their errors, and the three sizes of the tails.

    Args:
        region: Some members.
        degree: That of the moments.
        clouds: They cover the members.
        samples: The values[piece, point, component] on each cloud.
        distance: (member) The data's relative distance from what any rule sees of it.
    """
    cell = region.reference
    shape = len(region), samples[0].shape[2]
    moments = np.zeros((*shape, cell.polynomial_count(degree)), np.result_type(*samples))
    errors = np.zeros(moments.shape)
    sizes, squares, means, peaks = np.zeros((4, *shape))
    tables = []
    for qp, values in zip(clouds, samples, strict=True):
        [table] = cell.orthonormal(degree, qp.on_member.reshape(-1, cell.dim))
        tables.append(table.T.reshape(*qp.on_member.shape[:-1], len(table)))
        values = values.swapaxes(1, 2)
        weights = qp.weights[:, None]
        np.add.at(moments, qp.rows, (weights * values) @ tables[-1])
        np.add.at(errors, qp.rows, abs(((weights - qp.checks[:, None]) * values) @ tables[-1]))
        np.add.at(sizes, qp.rows, (abs(weights * values)).sum(axis=2))

    for qp, values, table in zip(clouds, samples, tables, strict=True):
        tails = abs(values.swapaxes(1, 2) - moments[qp.rows] @ table.swapaxes(-2, -1))
        weights = qp.weights[:, None]
        for sums, powers in ((means, tails), (squares, tails * tails)):
            doubts = abs(((weights - qp.checks[:, None]) * powers).sum(axis=2))
            np.add.at(sums, qp.rows, (weights * powers).sum(axis=2) + _SAFETY * doubts)
        np.maximum.at(peaks, qp.rows, tails.max(axis=2, initial=0))

    unseen = distance[:, None] * sizes
    errors = _SAFETY * errors + (unseen + ROUNDING * sizes)[..., None]
    return moments, errors, np.sqrt(squares) + unseen, means + unseen, peaks + unseen

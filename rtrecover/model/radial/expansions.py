"""Expand functions that are steep at wells in the orthonormal polynomials of cells or sides."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...algebra.joins import matches
from ...cellwise.fields import Combination, Field
from ...cellwise.integrals import AT_WELLS, ROUNDING, Integral
from ...cellwise.quadrature.clouds import Cloud, clouds
from ...cellwise.regions import Region, join_rows
from ...cellwise.sampling import Sampling
from ...equation.bores import bodies_of
from ...equation.spaces import Spaces
from ...jit.compiler import read_only
from ...parallel.errors import together
from ...reference.rules import Rule, gauss
from ..density import Density
from ..terms.wells import Wells
from .kernels.moments import Batch, add_moments, add_sizes
from .parts import RadialParts
from .points import located, values_at

_SAFETY = 2  # A rule's error is at most this multiple of its difference from a coarser one.
_MEMBERS_AT_ONCE = 2**15  # Each gets a copy of its cell for each of its foci.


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

    @classmethod
    def of_sums(
        cls,
        region: Region,
        arrays: Sequence[np.ndarray],
        members: np.ndarray,
        rows: np.ndarray,
        factors: np.ndarray,
    ) -> "Expansion":
        """The expansion of sums, each term of which is a factor times a row of other expansions.

        Args:
            region: The cells or sides of the sums.
            arrays: The moments, their errors and the tails of those other expansions.
            members: (term) Its member of the region.
            rows: (term) Its row in the arrays.
            factors: (term) Its factor.
        """
        matrix = sparse.coo_array((factors, (members, rows)), (len(region), len(arrays[0]))).tocsr()

        def product(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
            columns = values.reshape(len(values), math.prod(values.shape[1:]))
            return (matrix @ columns).reshape(len(region), *values.shape[1:])

        sizes = (product(abs(matrix), each) for each in arrays[1:])
        return cls(region, product(matrix, arrays[0]), *sizes)

    def scaled(self, factors: np.ndarray) -> "Expansion":
        """The expansion of the functions times factors[member]."""
        sizes = ((abs(factors) * each.T).T for each in self[2:])
        return Expansion(self.region, factors[:, None, None] * self.moments, *sizes)

    def integral(self) -> Integral:
        """(cell) The real part of the first component's integral."""
        value = self.moments[:, 0, 0]
        integral = Integral(value, self.errors[:, 0, 0], ROUNDING * abs(value), sampled=AT_WELLS)
        return integral.on_cells(self.region)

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
    integrand: Integrand,
    degree: int,
    parts: RadialParts,
    sensor: RadialParts | None = None,
    extra_points: int = 0,
) -> Expansion:
    """Expand functions up to a degree. Collective.

    The rules are graded for a sensor too. See `clouds` for the ``extra_points``.
    """
    region, function, fields, sampling, alone = integrand
    spaces = parts.wells.spaces
    rule = gauss(region.reference, spaces.rule_degree)
    samplers = [field and field.sampler(rule, region.sides is not None) for field in fields]
    splits = np.ones(len(region), int)
    distance = np.zeros(len(region))
    if sampling:
        # Data that has needed a composite rule gets as many points. For other data, checks do.
        sizes = np.array([len(each.rule.weights) for each in sampling.rules])
        is_composite = sizes > len(gauss(region.reference, 2 * spaces.rule_degree + 4).weights)
        halvings = np.ceil(np.log2(sizes / len(rule.weights)) / region.dim).astype(int)
        splits = 2 ** (halvings * is_composite)[sampling.choice]
        distance = sampling.distance

    def expanded(members: np.ndarray, group: list[Cloud]) -> tuple[np.ndarray, tuple]:
        """The rows that a group of clouds on some members covers, and their results."""
        samples = []
        for qp in group:
            phi = parts.at(qp, None if alone is None else alone[members[qp.rows]])
            samples.append(function(qp, phi, *(each and each(qp) for each in samplers)))
        rows, found = _expanded(degree, group, samples, distance[members])
        return members[rows], found

    def groups() -> Iterator[tuple[np.ndarray, tuple]]:
        if not len(region):
            yield expanded(np.zeros(0, int), [_no_cloud(region)])
        for start in range(0, len(region), _MEMBERS_AT_ONCE):
            members = np.arange(len(region))[start : start + _MEMBERS_AT_ONCE]
            some = region[members]
            foci = parts.foci(some, None if alone is None else alone[members])
            if sensor:
                foci = foci.joined(sensor.foci(some))
            for group in clouds(
                some, foci, _factor_degree(spaces), splits[members], None, extra_points
            ):
                yield expanded(members, group)

    with together(region.mesh.comm):
        found = join_rows(len(region), groups())
    return Expansion(region, *found)


def integrate(integrand: Integrand, parts: RadialParts) -> Integral:
    """(cell) The real part of a function's integral. Collective."""
    return expand(integrand, 0, parts).integral()


def means_in_wells(
    wells: Wells, field: RadialParts | Combination, *, roughly: bool = False
) -> Integral:
    """(pair) Each cell's share of the mean of φ or of s in a well, or at a point. Collective.

    The rules give more digits than usual, since the mean is a goal; or ``roughly`` about one.
    """
    spaces = wells.spaces
    numbers = wells.bores.wells
    cells = spaces.cells[wells.bores.cells]
    if not wells.patches.radii.any():
        values = values_at(cells, located(cells, wells.patches.centres[numbers]), field)
        shares = wells.densities * wells.volumes * values.real
        return Integral(shares, 0 * shares, ROUNDING * abs(shares), sampled=AT_WELLS)

    pairs = np.arange(len(cells))
    if isinstance(field, RadialParts):
        pairs = np.flatnonzero(wells.sums(1 * field.covered[cells.cells])[numbers])
    near = cells[pairs]
    bodies = bodies_of(wells.patches.wells).only(numbers[pairs])
    inside = bodies._replace(members=np.arange(len(pairs)))
    rows = [pairs[:0]]
    found = [np.empty((0, 2, 2))]  # (piece, rule or its change, φ or 1)
    sample = field.sampler(gauss(cells.reference, 0), False)
    degree, extra = (0, -1) if roughly else (_factor_degree(spaces), 1)
    with together(spaces.comm):
        foci = field.foci(near) if isinstance(field, RadialParts) else inside.only(slice(0))
        for qp in chain.from_iterable(clouds(near, foci, degree, None, inside, extra)):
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
    degree: int, group: list[Cloud], samples: list[np.ndarray], distance: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The members that some clouds cover, and their arrays of an `Expansion`.

    Args:
        degree: That of the moments.
        group: The clouds.
        samples: The values[piece, point, component] on each.
        distance: (member of their region) The data's relative distance from what any rule sees.
    """
    cell = group[0].rule.reference
    members = np.unique(np.concatenate([qp.rows for qp in group]))
    dtype = np.result_type(np.float64, *samples)
    shape = len(members), samples[0].shape[2]
    moments = np.zeros((*shape, cell.polynomial_count(degree)), dtype)
    errors = np.zeros(moments.shape)
    sizes = np.zeros((4, *shape))
    batches = []
    for qp, values in zip(group, samples, strict=True):
        [table] = cell.orthonormal(degree, qp.on_member.reshape(-1, cell.dim))
        table = table.reshape(len(table), -1, qp.weights.shape[1])
        arrays = (read_only(each, np.float64) for each in (table, qp.weights, qp.checks))
        batches.append(Batch(members.searchsorted(qp.rows), read_only(values, dtype.type), *arrays))
        add_moments(batches[-1], moments, errors)
    for batch in batches:
        add_sizes(batch, moments, _SAFETY, sizes)

    whole, means, squares, peaks = sizes
    unseen = distance[members, None] * whole
    errors = _SAFETY * errors + (unseen + ROUNDING * whole)[..., None]
    return members, (moments, errors, np.sqrt(squares) + unseen, means + unseen, peaks + unseen)

"""The source f, and what it shares with any other flow that is given on cells or sides."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...algebra import tensors
from ...cellwise.displaced import Change
from ...cellwise.exactness import highest
from ...cellwise.fields import Field
from ...cellwise.integrals import PROVED, TRUE_SHAPE, Integral
from ...cellwise.points import QuadraturePoints, root_mean_square
from ...cellwise.quadrature.factors import Factors
from ...cellwise.quadrature.majorants import Majorant
from ...cellwise.regions import Region
from ...equation.spaces import Spaces
from ...reference.polynomials import legendre
from ..datum import Datum
from ..density import Density, Piecewise, work_of
from ..distortion import Distortion, bounded_by, displacement, growth
from ..gap import Gap
from ..mixed import Loads
from ..term import Load
from ..trial import Potential, Trial


def flow_density(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
    """(member, point) A source times the measure's density; of a vector, its normal component."""
    return values * qp.measure if values.ndim == 2 else tensors.dot(values, qp.area_normal)


@dataclass(frozen=True, eq=False)
class GivenFlow(Load):
    """A flow that enters on some cells or sides, and so adds its integral against v to ℓ(v).

    Attributes:
        datum: Its density, with the moments that the mixed method needs.
        degree: The highest degree of a potential on which it works.
    """

    datum: Datum
    degree: int

    @classmethod
    def approximate(cls, spaces: Spaces, region: Region, field: Field) -> Self:
        """The term for the field's present values. Collective."""
        # On sides, the bubbles take the moments of degree k.
        tests = legendre(region.reference, spaces.degree - (region.sides is None))

        def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
            if values.ndim == 2 and qp.measure.shape[1] == 1:
                return tests.moments(values, qp.rule) * qp.measure
            return tests.moments(flow_density(qp, values), qp.rule)

        found = spaces.integrate(region, [tests.degree, field.affine_degree], work, field)
        return cls(Datum.of(field, found, drives_flow=True), spaces.potentials.degree)

    @property
    def data(self) -> tuple[Datum, ...]:
        """The flow's density."""
        return (self.datum,)

    def work(self, s: Potential, test: Trial) -> Integral:
        """The integral of the flow times t."""
        region = self.datum.region
        return work_of(self.moments, test.potential.moments(region)).on_cells(region)

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Nothing to add: all of a given flow is in the residual."""

    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Add the flow's size and its change."""
        distortion.add_load(self.density.imbalance + self.density.oscillation, self.change)

    def flows(self, chosen: np.ndarray) -> Integral:
        """(cell) The flow that enters through the chosen members of the true shape. Collective."""
        region = self.datum.region
        changes = self.change.imbalance * chosen
        by_shape = Integral(
            0.0, changes, 0.0, TRUE_SHAPE if region[changes > 0].count() else PROVED
        )
        return (work_of(self._moments, 1.0 * chosen[:, None]) + by_shape).on_cells(region)

    @functools.cached_property
    def change(self) -> Density:
        """A bound of the difference between the flow on the true shape and this one. Collective."""
        field, sampling, *_ = self.datum
        region = sampling.region
        sizes = np.zeros((3, len(region)))
        if deviation := displacement(region):
            is_moved = deviation.strain[region.cells] > 0
            factors = growth(deviation, region[is_moved])[:, None]

            def work(qp: QuadraturePoints, values: np.ndarray, change: np.ndarray) -> np.ndarray:
                size = np.linalg.norm(np.atleast_3d(values), axis=2)
                return np.stack([_sizes(qp, size), _sizes(qp, change[..., 0])], axis=1)

            found = sampling[is_moved].map([None], work, field, Change(field, deviation))
            sizes[:, is_moved] = (factors * found[:, 0] + (1 + factors) * found[:, 1]).T
        return bounded_by(region, *sizes)

    @property
    def moments(self) -> Integral:
        """(member, function) The flow's moments, up to the potentials' degree. Collective."""
        return self._moments

    @property
    def density(self) -> Density:
        """The flow, as those moments and the size of what they leave. Collective."""
        moments = self.moments
        tail, tail_peak = self._tail
        errors = np.broadcast_to(moments.radius, moments.value.shape)
        return Density(self.datum.region, moments.value, errors, tail, tail_peak, moments.sampled)

    @functools.cached_property
    def _moments(self) -> Integral:
        """The moments of the whole flow."""
        field, sampling, *_ = self.datum
        region = sampling.region
        degree = field.affine_degree
        # A polynomial has no moments beyond its degree, unless the measure's density varies.
        top = self.degree if degree is None else min(degree, self.degree)
        on_affine = legendre(region.reference, top)
        widest = on_affine if region.geometry.is_affine else legendre(region.reference, self.degree)

        def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            tests = on_affine if qp.is_affine else widest
            moments = tests.moments(flow_density(qp, values), qp.rule)
            moments = np.pad(moments, ((0, 0), (0, len(widest) - len(tests))))
            return moments, root_mean_square(qp, _magnitudes(qp, values))

        def bound(on: Factors) -> list[Majorant]:
            return [on.each_of(widest.degree) * _flow_majorant(on, field)]

        return sampling.estimate([degree, degree], work, field, bound=bound)[0]

    @functools.cached_property
    def _tail(self) -> tuple[np.ndarray, np.ndarray]:
        """(member) Bounds of the root mean square and of the peak of what those moments leave."""
        field, sampling, *_ = self.datum
        region = sampling.region
        degree = field.affine_degree
        if degree is not None and degree <= self.degree and region.geometry.is_affine:
            return np.zeros(len(region)), np.zeros(len(region))
        polynomial = Piecewise(region, legendre(region.reference, self.degree), self._moments.value)

        def tail(qp: QuadraturePoints, values: np.ndarray, expanded: np.ndarray) -> list:
            return [(flow_density(qp, values) - expanded, _magnitudes(qp, values))]

        def bound(on: Factors) -> list[Majorant]:
            return [_flow_majorant(on, field) + on.of(polynomial)]

        degree = highest(degree, self.degree)
        [norms] = sampling.norms(degree, tail, field, polynomial, bound=bound)
        return norms.rms, norms.peak


def _flow_majorant(on: Factors, field: Field) -> Majorant:
    """The majorant of a field's `flow_density`."""
    flow = on.of(field)
    return flow * on.measure if flow.terms.ndim == 2 else flow.dot(on.area_normal)


def _sizes(qp: QuadraturePoints, magnitudes: np.ndarray) -> np.ndarray:
    """(member, 3) The mean, root mean square and peak of magnitudes times the measure's density."""
    density = magnitudes * qp.measure
    return np.column_stack([qp.mean(density), root_mean_square(qp, density), density.max(axis=1)])


def _magnitudes(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
    """(member, point) The size of the terms of `flow_density`.

    Rounding tilts a side's normal, and so lets in some of a vector's flow along the side.
    """
    if values.ndim == 2:
        return abs(values) * qp.measure
    terms = abs(qp.reference.normals[qp.side]) @ abs(qp.inverse_jacobian)
    return abs(values).sum(axis=2) * terms.sum(axis=2) * qp.volume


class Source(GivenFlow):
    """The term (f, v), on all cells."""

    def add_load(self, loads: Loads) -> None:
        """Add the integrals of f times the scalars."""
        loads.source += self.datum.integrals
        loads.sources.append(self.datum)

    def dual(self, values: np.ndarray) -> None:
        """None, since a dual model has its own sources."""

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add f."""
        gap.add_residual(self.density)

"""The source f, and what it shares with any other flow that is given on cells or sides."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...algebra import tensors
from ...cellwise.fields import Field
from ...cellwise.integrals import Integral
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...cellwise.sampling import root_mean_square
from ...equation.spaces import Spaces
from ...reference.polynomials import legendre
from ..datum import Datum
from ..density import Density, work_of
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

    def flows(self, chosen: np.ndarray) -> Integral:
        """(cell) The flow that enters through the chosen members. Collective."""
        return work_of(self._expansion[0], 1.0 * chosen[:, None]).on_cells(self.datum.region)

    @property
    def moments(self) -> Integral:
        """(member, function) The flow's moments, up to the potentials' degree. Collective."""
        return self._expansion[0]

    @property
    def density(self) -> Density:
        """The flow, as those moments and the size of what they leave. Collective."""
        moments = self.moments
        _, tail, tail_peak = self._expansion
        errors = np.broadcast_to(moments.radius, moments.value.shape)
        return Density(self.datum.region, moments.value, errors, tail, tail_peak, moments.is_exact)

    @functools.cached_property
    def _expansion(self) -> tuple[Integral, np.ndarray, np.ndarray]:
        """The moments, and the root mean square and the peak of the tail beyond them."""
        field, sampling, *_ = self.datum
        region = sampling.region
        degree = field.affine_degree if region.geometry.is_affine else None
        top = self.degree if degree is None else min(degree, self.degree)
        tests = legendre(region.reference, top)

        def expand(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            density = flow_density(qp, values)
            moments = tests.moments(density, qp.rule)
            size = root_mean_square(qp, _magnitudes(qp, values))
            tail = abs(density - tests.combine(moments, qp.rule.points))
            rms = root_mean_square(qp, tail)
            return moments, size, rms, rms, tail.max(axis=1), rms

        moments, tail, peak = sampling.estimate([degree, degree], expand, field, seeks_peaks=True)
        return moments, tail.most, peak.most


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

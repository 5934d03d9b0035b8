"""The Dirichlet condition u = u_D."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ...cellwise.displaced import Change
from ...cellwise.exactness import highest
from ...cellwise.fields import Field, PerSide
from ...cellwise.integrals import Integral
from ...cellwise.points import QuadraturePoints
from ...cellwise.quadrature.factors import Factors
from ...cellwise.quadrature.majorants import Majorant
from ...cellwise.regions import Region
from ...cellwise.sampling import Sampling
from ...equation.data import Data, Reader
from ...equation.spaces import Spaces
from ...reference.polynomials import legendre
from ..constraints import Constraints
from ..datum import Datum, per_area
from ..distortion import Distortion
from ..gap import Gap
from ..inequalities import Inequalities
from ..lifting.sides import BoundaryValues
from ..mixed import Loads, Matrices
from ..network import Links
from ..term import Load
from ..trial import Potential, Trial


@dataclass(frozen=True, eq=False)
class Dirichlet(Load):
    """The condition on some sides. Its datum has the means of u_D times the side's polynomials."""

    datum: Datum

    @staticmethod
    def read(read: Reader, value: Data, name: str) -> tuple[Field, ...]:
        """Check the user's value, a scalar."""
        return (read(value, name),)

    @classmethod
    def approximate(cls, spaces: Spaces, sides: Region, value: Field) -> "Dirichlet":
        """The term for the field's present values. Collective."""
        tests = legendre(sides.reference, spaces.degree)

        def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            return tests.moments(values, qp.rule), qp.mean(qp.measure)

        found = spaces.integrate(sides, [tests.degree, value.affine_degree], work, value)
        moments, areas = found.values
        datum = Datum.of(value, found, drives_flow=True)
        return cls(datum._replace(integrals=moments, errors=per_area(datum.errors, areas)))

    @property
    def data(self) -> tuple[Datum, ...]:
        """u_D."""
        return (self.datum,)

    def add_matrix(self, matrices: Matrices) -> None:
        """Let its sides fix the level of u."""
        matrices.grounded |= self.datum.region.marks()

    def add_load(self, loads: Loads) -> None:
        """Add ⟨u_D, q·n⟩."""
        loads.add_values(self.datum.region, self.datum.integrals, self.datum.errors)

    def dual(self, values: np.ndarray) -> "Dirichlet":
        """The condition u = values[cell, side] on the same sides."""
        constants = self.datum.region.among(values)
        return Dirichlet(self.datum.with_constants(PerSide(values), constants))

    def work(self, s: Potential, test: Trial) -> Integral:
        """−⟨u_D − s, τ·n⟩."""
        return mismatch_work(self.datum.sampling, self.datum.field, s, test)

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Nothing to add: any flow may pass."""

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Nothing to add: each term with an energy adds that of the lifting."""

    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Add the slope of u_D. Each term with an energy adds that of the lifting χ."""
        moved = distortion.moved(self.datum.sampling)
        change = Change(self.datum.field, distortion.deviation)
        changes = moved.map([None], lambda _, values: values[..., 0].max(axis=1), change)
        slopes = changes / distortion.deviation.distance[moved.region.cells]
        steepest = moved.region.mesh.comm.allreduce(slopes.max(initial=0), op=MPI.MAX)
        distortion.slope = max(distortion.slope, steepest)

    def add_links(self, links: Links, inequalities: Inequalities) -> None:
        """Ground its sides."""
        links.is_ground |= self.datum.region.marks()

    def add_constraints(self, constraints: Constraints) -> None:
        """Give the potential the values u_D."""
        constraints.values.append(BoundaryValues(self.datum.sampling, self.datum.field))


def mismatch_work(sampling: Sampling, given: Field, s: Potential, test: Trial) -> Integral:
    """−⟨given − s, τ·n⟩ on some sides, for the test's flux τ. Collective."""

    def density(_: QuadraturePoints, values: np.ndarray, *others: np.ndarray) -> tuple:
        potential, outflow = others
        return (potential - values) * outflow.conj(), abs(outflow) * (abs(values) + abs(potential))

    def bound(on: Factors) -> Majorant:
        return on.difference(s.field, given) * on.of(outflow)

    outflow = test.flux.outflow
    degrees = [highest(given.affine_degree, s.basis.degree), outflow.degree]
    return sampling.integrate(degrees, density, given, s.field, outflow, bound=bound)

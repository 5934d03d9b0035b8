"""The reaction c: a mass on the cells, whose drop is the potential itself."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...algebra import batched
from ...algebra.matrices import CellMatrices
from ...cellwise.fields import Field
from ...cellwise.integrals import Integral
from ...cellwise.points import QuadraturePoints
from ...equation.spaces import Spaces
from ...reference.polynomials import pairings
from ..constraints import Constraints
from ..datum import Datum
from ..fit import PotentialFit
from ..gap import Gap
from ..inequalities import Inequalities
from ..mixed import Loads, Matrices
from ..network import Links
from ..properties import Properties, combined, properties_of
from ..trial import Potential, Trial
from .mass import NO_MASS, Drop, Mass, Weight


@dataclass(frozen=True, eq=False)
class Reaction(Mass):
    """The term (c u, v). Its datum has those integrals for the mixed method's scalars."""

    properties: Properties

    @classmethod
    def approximate(cls, spaces: Spaces, field: Field) -> "Reaction | None":
        """The term for the field's present values; None if c is zero everywhere. Collective."""

        def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            table = spaces.scalars(qp.points)[:, None]
            weights = (values * qp.volume)[..., None, None]
            return pairings(weights, qp.rule, table, table), properties_of(values)

        degrees = [2 * spaces.scalars.degree, field.affine_degree]
        found = spaces.integrate(spaces.cells, degrees, work, field)
        matrices, by_cell = found.values
        sampling = found.sampling.with_weight(field, is_inverted=False)
        datum = Datum.of(field, found._replace(values=matrices, sampling=sampling))
        properties = combined(spaces.comm, by_cell) & ~Properties.SINGULAR
        # Where the samples may have missed all of c, the term stays for the proof.
        is_present = properties or field.degree != 0
        return cls(Weight(datum), properties) if is_present else None

    @property
    def data(self) -> tuple[Datum, ...]:
        """The reaction c."""
        return (self.weight.datum,)

    def drop(self, s: Potential) -> Drop:
        """The potential itself."""
        return Drop(s)

    def add_matrix(self, matrices: Matrices) -> None:
        """Add (c u, v)."""
        if self.properties:
            matrices.reaction = self.weight.datum.integrals
            matrices.reaction_properties = self.properties

    def add_load(self, loads: Loads) -> None:
        """A reaction has no load."""

    def dual(self, values: np.ndarray) -> "Reaction":
        """The reaction itself, since it has no load to replace."""
        return self

    def work(self, s: Potential, test: Trial) -> Integral:
        """Zero, since a reaction has no load."""
        return Integral()

    def misfit(self, trial: Trial, dual: Self, test: Trial) -> Integral:
        """Zero, since the flux's energy norm has no term for a reaction."""
        return Integral()

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Nothing to add yet: its flow depends on how much of the residual it absorbs."""

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Take c s out of the residual, and absorb a part of the rest."""
        gap.residual = self.absorb(gap, trial.potential, gap.residual, slice(None))
        self.add_lifting(gap, trial.potential)

    def add_links(self, links: Links, inequalities: Inequalities) -> None:
        """Ground the cells in which c is not zero."""
        links.to_ground = self.weight.lengths(inequalities)
        links.is_anchored = self.weight.extremes.mean.most > NO_MASS

    def add_constraints(self, constraints: Constraints) -> None:
        """A reaction leaves the potential free."""

    def add_fit(self, fit: PotentialFit) -> None:
        """Add ∫ c (u_h − P s)², where P projects onto the scalars."""
        s = fit.start.potential
        project = s.basis.coefficients[: fit.scalar.shape[1]]
        masses = fit.sign * self.weight.datum.integrals
        fit.load += batched.multiply(masses, fit.scalar - s.local @ project.T) @ project
        if not fit.matrices.is_factored or self.weight.datum.field.affine_degree != 0:
            fit.matrices = CellMatrices(fit.matrices[:] + project.T @ masses @ project)
            return
        # On an affine cell, a constant c has a multiple of the identity as its matrix.
        affine = self.region.affine
        fit.matrices = fit.matrices.plus_multiples(affine * masses[:, 0, 0], project.T @ project)
        others = np.flatnonzero(~affine)
        fit.matrices = fit.matrices.plus(others, project.T @ masses[others] @ project)

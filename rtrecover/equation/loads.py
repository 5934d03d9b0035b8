"""The equation's right-hand sides, integrated on each cell."""

from typing import NamedTuple

import numpy as np

from ..cellwise.fields import Field
from ..cellwise.integration import Integrals, exactness, integrate, rule_for
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..cellwise.resolution import report_unresolved
from ..reference.fluxes import FluxBasis
from .conditions import BoundaryConditions, normal_density, sample_conditions
from .equation import Equation
from .law import covariant_pullback


class Loads(NamedTuple):
    """The integrals of the data, for its present values.

    Attributes:
        conditions: On the boundary.
        source: (cell, scalar) The integrals of the source and the wells times each scalar.
        body_force: (cell, function) Its integrals against the extended basis, if there is one.
        source_errors: (cell) An estimate of the quadrature's error in the source's integral.
        force_errors: (cell) The same for the body force.
        unresolved: (cell) Where the mesh does not resolve one of these two.
        rough: (cell) Where one of them jumps, or has a narrow part.
    """

    conditions: BoundaryConditions
    source: np.ndarray
    body_force: np.ndarray | None
    source_errors: np.ndarray
    force_errors: np.ndarray
    unresolved: np.ndarray
    rough: np.ndarray

    def equals(self, other: "Loads") -> bool:
        """Whether the values on this rank are the same."""
        arrays = ((each.source, each.body_force, each.conditions.moments) for each in (self, other))
        return all(map(np.array_equal, *arrays))

    def flux_load(self, basis: FluxBasis) -> np.ndarray:
        """(cell, function) ⟨u, q·n⟩ − (body force, q), where u or the ambient is given."""
        load = np.zeros((len(self.source), len(basis)), self.source.dtype)
        dofs = self.conditions.dofs_on(basis, ~self.conditions.neumann)
        load[dofs] = self.conditions.dirichlet_moments(basis)
        if self.body_force is not None:
            load -= self.body_force[:, : len(basis)]
        return load

    def neumann_flux(self, basis: FluxBasis) -> np.ndarray:
        """(cell, function) The flux that has the Neumann data's moments, and no others."""
        flux = np.zeros((len(self.source), len(basis)), self.source.dtype)
        dofs = self.conditions.dofs_on(basis, self.conditions.neumann)
        flux[dofs] = self.conditions.neumann_moments(basis)
        return flux


def integrate_loads(equation: Equation, conditions: BoundaryConditions | None = None) -> Loads:
    """All loads, for the present values of the data or with given conditions. Collective."""
    conditions = conditions or sample_conditions(equation.boundary, equation.degree, equation.dtype)
    integrals = _against_scalars(equation, equation.source)
    source = integrals.values.astype(equation.dtype)
    source_errors = integrals.errors(equation.source)
    unresolved, rough = report_unresolved(integrals, equation.source), integrals.rough
    for well, unit in zip(equation.wells, equation.unit_sources(), strict=True):
        source[unit.cells] += well.rate.value() * unit.moments
    force, force_errors = None, np.zeros(len(source))
    if equation.law.body_force:
        integrals = _against_fluxes(equation, equation.law.body_force)
        force, force_errors = integrals.values, integrals.errors(equation.law.body_force)
        unresolved |= report_unresolved(integrals)
        rough |= integrals.rough
    return Loads(conditions, source, force, source_errors, force_errors, unresolved, rough)


def scalar_moments(equation: Equation, field: Field) -> np.ndarray:
    """(cell, scalar) The integrals of a field times the equation's scalars. Collective."""
    return _against_scalars(equation, field).values


def _against_scalars(equation: Equation, field: Field) -> Integrals:
    def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        if qp.volume.shape[1] == 1:
            return equation.scalars.moments(values, qp.rule) * qp.volume
        return equation.scalars.moments(values * qp.volume, qp.rule)

    degree = exactness(equation.cells, equation.exactness, equation.degree - 1, field.affine_degree)
    return integrate(equation.cells, degree, work, field)


def gross_flows(equation: Equation) -> np.ndarray:
    """(cell) Roughly the integrals of the source's and the Neumann data's magnitude. Collective."""

    def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        return qp.mean(abs(normal_density(qp, values)))

    def integrals(region: Region, field: Field) -> np.ndarray:
        rule = rule_for(region, exactness(region, equation.exactness, None), field)
        return region.map(rule, work, field)

    flows = integrals(equation.cells, equation.source)
    for part in equation.boundary.of_kind("neumann"):
        np.add.at(flows, part.region.cells, integrals(part.region, part.value))
    return flows


def _against_fluxes(equation: Equation, force: Field) -> Integrals:
    def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        return equation.extended.functions.moments(covariant_pullback(qp, values), qp.rule)

    degrees = equation.extended.functions.degree, force.affine_degree
    degree = exactness(equation.cells, equation.exactness, *degrees)
    return integrate(equation.cells, degree, work, force)

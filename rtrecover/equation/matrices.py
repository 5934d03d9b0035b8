"""The equation's coefficients, integrated on each cell.

With the orthonormal scalars, and B the reference cell's divergence, a cell's equations are

    mass p + (Bᵀ − drift) u = ⟨u, q·n⟩ − (body force, q),      B p − reaction u = −(source, v).

On a Robin side, the u on the right is the ambient less the conditions' resistance times p·n.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..algebra import tensors
from ..algebra.batched import CellMatrices
from ..cellwise.fields import Field
from ..cellwise.integration import Integrals, exactness, integrate
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..cellwise.resolution import report_unresolved
from ..reference.polynomials import Polynomials, pairings, unit_pairings
from .conditions import BoundaryConditions
from .equation import Equation
from .law import covariant_pullback, resistance
from .properties import Properties, check_diffusion, combined, properties_of


class Matrices(NamedTuple):
    """Arrays with the axes (cell, test function, trial function); None for a term that is zero.

    Attributes:
        mass: (K⁻¹ p, q).
        drift: (K⁻¹ b u, q).
        reaction: (c u, v).
        diffusion_properties: Those of K, and whether α is complex.
        reaction_properties: Those of c.
        diffusion_errors: (cell) An estimate of the quadrature's relative error in ``mass``, with
            its sign.
        reaction_errors: (cell) An estimate of its error in the integral of c.
        vanishing: (cell) Where K vanishes on a side, so that K⁻¹ has no integral.
        unresolved: (cell) Where the mesh does not resolve a coefficient.
        rough: (cell) Where one jumps, or has a narrow part.
    """

    mass: CellMatrices
    drift: np.ndarray | None
    reaction: np.ndarray | None
    diffusion_properties: Properties
    reaction_properties: Properties
    diffusion_errors: np.ndarray
    reaction_errors: np.ndarray
    vanishing: np.ndarray
    unresolved: np.ndarray
    rough: np.ndarray

    @property
    def symmetric(self) -> bool:
        """Whether the system is real and symmetric."""
        properties = self.diffusion_properties | self.reaction_properties
        spoilers = Properties.NONSYMMETRIC | Properties.COMPLEX
        return self.drift is None and not properties & spoilers

    @property
    def sign(self) -> int:
        """1 if the solution minimises an energy, −1 if it maximises one, else 0."""
        sign = self.diffusion_properties.sign
        agrees = self.reaction is None or self.reaction_properties.sign == sign
        return sign if self.symmetric and agrees else 0


class FluxMass(NamedTuple):
    """(K⁻¹ p, q) on each cell, the properties of K, and how the integration went."""

    matrices: CellMatrices
    properties: Properties
    integrals: Integrals


def integrate_matrices(equation: Equation, conditions: BoundaryConditions) -> Matrices:
    """All terms, for the present values of the coefficients. Collective."""
    diffusion, fluxes = equation.law.diffusion, equation.rt.functions
    mass, properties, integrals = flux_mass(equation.cells, diffusion, fluxes, fluxes)
    _check_robin_signs(equation, conditions, mass, properties.sign)
    if equation.mesh.comm.allreduce(np.iscomplexobj(conditions.transfer), op=MPI.LOR):
        properties |= Properties.COMPLEX
    unresolved, rough = report_unresolved(integrals), integrals.rough
    diffusion_errors, reaction_errors = np.zeros((2, len(equation.cells)))
    vanishing = np.zeros(len(equation.cells), bool)
    if diffusion in integrals.accuracies:
        accuracy = integrals.accuracies[diffusion]
        vanishing = accuracy.singular
        diffusion_errors = np.sign(accuracy.changes[:, 0]) * accuracy.relative_errors

    reaction, reaction_properties = None, Properties(0)
    if equation.reaction:
        absorbed = _reaction_mass(equation, equation.reaction)
        pairing, by_cell = absorbed.values
        reaction_properties = combined(equation.mesh.comm, by_cell) & ~Properties.SINGULAR
        reaction = pairing if reaction_properties else None  # otherwise c is zero everywhere
        reaction_errors = absorbed.errors(equation.reaction)
        unresolved |= report_unresolved(absorbed)
        rough = rough | absorbed.rough
    return Matrices(
        mass,
        _drift_pairing(equation),
        reaction,
        properties,
        reaction_properties,
        diffusion_errors,
        reaction_errors,
        vanishing,
        unresolved,
        rough,
    )


def flux_mass(cells: Region, diffusion: Field, tests: Polynomials, trials: Polynomials) -> FluxMass:
    """(K⁻¹ p, q), for a K that must have an inverse. Collective."""
    dim, least = cells.dim, 2 * tests.degree
    degree = exactness(cells, least + 6, least, diffusion.inverse_degree)
    # Where the weight is constant on each cell, its entries and one set of tables take less room.
    factored = degree.exact and len(tests) * len(trials) > 8 * dim**2

    def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
        with np.errstate(invalid="ignore"):
            weights = resistance(qp, values)
            if factored:
                return weights[:, 0], properties_of(values)
            tables = tests(qp.points), trials(qp.points)
            return pairings(weights, qp.rule, *tables), properties_of(values)

    integrals = integrate(cells, degree, work, diffusion, inverted=diffusion)
    (factors, properties), rule = integrals.values, integrals.rule
    matrices = CellMatrices(factors)
    if factored:
        tables = unit_pairings(rule, tests(rule.points), trials(rule.points))
        matrices = CellMatrices.of_tensors(factors, tables)
    return FluxMass(matrices, check_diffusion(cells, properties), integrals)


def _drift_pairing(equation: Equation) -> np.ndarray | None:
    (diffusion, drift, _), scalars = equation.law, equation.scalars
    if drift is None:
        return None

    def work(qp: QuadraturePoints, diffusions: np.ndarray, drifts: np.ndarray) -> np.ndarray:
        weights = covariant_pullback(qp, tensors.apply(tensors.inverse(diffusions), drifts))
        tables = equation.rt.functions(qp.points), scalars(qp.points)[:, None]
        return pairings(weights[..., None], qp.rule, *tables)

    degrees = equation.degree, scalars.degree, diffusion.inverse_degree, drift.affine_degree
    degree = exactness(equation.cells, equation.exactness, *degrees)
    integrals = integrate(equation.cells, degree, work, diffusion, drift, inverted=diffusion)
    report_unresolved(integrals)
    pairing = integrals.values
    return pairing if equation.mesh.comm.allreduce(pairing.any(), op=MPI.LOR) else None


def _reaction_mass(equation: Equation, reaction: Field) -> Integrals:
    """(c u, v), and the properties of c on each cell."""

    def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
        table = equation.scalars(qp.points)[:, None]
        weights = (values * qp.volume)[..., None, None]
        return pairings(weights, qp.rule, table, table), properties_of(values)

    degrees = 2 * equation.scalars.degree, reaction.affine_degree
    degree = exactness(equation.cells, equation.exactness, *degrees)
    return integrate(equation.cells, degree, work, reaction)


def _check_robin_signs(
    equation: Equation, conditions: BoundaryConditions, mass: CellMatrices, sign: int
) -> None:
    suspects = (sign * conditions.extremes < 0).any(axis=1)
    if suspects.any():  # an α that is mere rounding beside the cell's conductance is harmless
        resistances = conditions.region.among(mass.diagonals()[:, equation.rt.on_sides[:, 0]])
        suspects &= abs(conditions.transfer[:, 0, 0] * resistances) > 1e-14
    wrong = conditions.region[suspects]
    if wrong.count():
        raise ValueError(
            f"The Robin coefficient or contact conductance does not have the diffusion's sign on "
            f"{wrong.describe()}. The condition is p·n = coefficient (ambient − u), with the "
            "outward normal."
        )

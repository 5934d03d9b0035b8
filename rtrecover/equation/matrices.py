"""The equation's coefficients, integrated on each cell.

With the orthonormal scalars, and B the reference cell's divergence, a cell's equations are

    mass p + (Bᵀ − drift) u = ⟨u, q·n⟩ − (body force, q),      B p − reaction u = −(source, v).

On a leaky side, the u on the right is the ambient less the conditions' resistance times p·n.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..cellwise.fields import Field
from ..cellwise.integration import exactness, integrate
from ..cellwise.polynomials import Polynomials, pairings
from ..cellwise.regions import Region, Sites
from ..cellwise.rules import gauss
from ..core import tensors
from ..core.blocks import Stack
from .conditions import Conditions
from .equation import Equation
from .law import resistance, work_done
from .traits import Traits, judge_diffusion, overall, traits_of


class Matrices(NamedTuple):
    """Arrays with the axes (cell, test function, trial function); None for a term that is zero.

    Attributes:
        mass: (K⁻¹ p, q).
        drift: (K⁻¹ b u, q).
        reaction: (c u, v).
        diffusion_traits: Those of K, and whether α is complex.
        reaction_traits: Those of c.
    """

    mass: Stack
    drift: np.ndarray | None
    reaction: np.ndarray | None
    diffusion_traits: Traits
    reaction_traits: Traits

    @property
    def symmetric(self) -> bool:
        """Whether the system is real and symmetric."""
        traits = self.diffusion_traits | self.reaction_traits
        return self.drift is None and not traits & (Traits.SKEW | Traits.COMPLEX)

    @property
    def sign(self) -> int:
        """1 if the solution minimises an energy, −1 if it maximises one, else 0."""
        sign = self.diffusion_traits.sign
        agrees = self.reaction is None or self.reaction_traits.sign == sign
        return sign if self.symmetric and agrees else 0


def integrate_matrices(equation: Equation, conditions: Conditions) -> Matrices:
    """All terms, for the present values of the coefficients. Collective."""
    mass, traits = flux_mass(equation.cells, equation.law.diffusion, *2 * [equation.rt.functions])
    _check_robin_signs(conditions, traits.sign)
    if equation.mesh.comm.allreduce(np.iscomplexobj(conditions.transfer), op=MPI.LOR):
        traits |= Traits.COMPLEX
    reaction, reaction_traits = _reaction_mass(equation)
    return Matrices(mass, _drift_pairing(equation), reaction, traits, reaction_traits)


def flux_mass(
    cells: Region, diffusion: Field, tests: Polynomials, trials: Polynomials
) -> tuple[Stack, Traits]:
    """(K⁻¹ p, q), and the traits of K, which must have an inverse. Collective."""
    dim, least = cells.dim, 2 * tests.degree
    degree = exactness(cells, least + 6, least, diffusion.inverse_degree)
    factored = degree == least and len(tests) * len(trials) > 8 * dim**2

    def work(sites: Sites, values: np.ndarray) -> tuple:
        with np.errstate(invalid="ignore"):
            weights = resistance(sites, values)
            if factored:
                return weights.reshape(len(weights), dim**2), traits_of(values)
            tables = tests(sites.points), trials(sites.points)
            return pairings(weights, sites.rule, *tables), traits_of(values)

    factors, traits = integrate(cells, degree, work, diffusion)
    rule, units = gauss(dim, degree), np.eye(dim**2).reshape(-1, 1, dim, dim)
    tables = pairings(units, rule, tests(rule.points), trials(rule.points)) if factored else None
    return Stack(factors, tables), judge_diffusion(cells, traits)


def _drift_pairing(equation: Equation) -> np.ndarray | None:
    (diffusion, drift, _), scalars = equation.law, equation.scalars
    if drift is None:
        return None

    def work(sites: Sites, diffusions: np.ndarray, drifts: np.ndarray) -> np.ndarray:
        weights = work_done(sites, tensors.apply(tensors.inverse(diffusions), drifts))
        tables = equation.rt.functions(sites.points), scalars(sites.points)[:, None]
        return pairings(weights[..., None], sites.rule, *tables)

    degrees = equation.degree, scalars.degree, diffusion.inverse_degree, drift.degree
    degree = exactness(equation.cells, equation.exactness, *degrees)
    pairing = integrate(equation.cells, degree, work, diffusion, drift)
    return pairing if equation.mesh.comm.allreduce(pairing.any(), op=MPI.LOR) else None


def _reaction_mass(equation: Equation) -> tuple[np.ndarray | None, Traits]:
    if equation.reaction is None:
        return None, Traits(0)

    def work(sites: Sites, values: np.ndarray) -> tuple:
        table = equation.scalars(sites.points)[:, None]
        weights = (values * sites.volume)[..., None, None]
        return pairings(weights, sites.rule, table, table), traits_of(values)

    degrees = 2 * equation.scalars.degree, equation.reaction.degree
    degree = exactness(equation.cells, equation.exactness, *degrees)
    mass, by_cell = integrate(equation.cells, degree, work, equation.reaction)
    traits = overall(equation.mesh.comm, by_cell) & ~Traits.SINGULAR
    return mass if traits else None, traits


def _check_robin_signs(conditions: Conditions, sign: int) -> None:
    wrong = conditions.region[(sign * conditions.extremes < 0).any(axis=1)]
    if wrong.count():
        raise ValueError(
            f"The Robin coefficient does not have the diffusion's sign on {wrong.describe()}. The "
            "condition is p·n = coefficient (ambient − u), with the outward normal."
        )

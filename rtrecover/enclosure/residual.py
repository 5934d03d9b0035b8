"""The residual of a potential s at a test function t, integrated from the data.

If t vanishes on the Dirichlet sides, the residual is the energy product of u − s and t:

    (f, t) − (c s, t) − (K (∇s − g), ∇t) + ⟨g_N, t⟩ + ⟨α (ambient − s), t⟩.

On contacts, the last term is −⟨α (drop of s), drop of t⟩. Here s and t are the polynomial parts
of two potentials. Each sum keeps the real part.
"""

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Field
from ..cellwise.points import QuadraturePoints
from ..equation.boundary import BoundaryPart
from ..equation.conditions import normal_density
from ..equation.wells import WellSource
from ..postprocessing.upper.potential import Potential
from .pairs import Pair
from .quantities import ZERO
from .sums import Sum


def find_residual(pair: Pair, t: Potential) -> Sum:
    """All terms, for the pair's potential. Collective."""
    total = Sum(pair.solution)
    add_sources(total, pair, t)
    add_reaction(total, pair, t)
    _add_diffusion(total, pair, t)
    boundary = pair.solution.equation.boundary
    for part in boundary.of_kind("neumann"):
        add_given_flow(total, part, ZERO, t.polynomial)
    for part in boundary.of_kind("robin"):
        _add_exchange(total, part, pair.potential, t)
    for part in boundary.of_kind("contact"):
        _add_contact(total, part, pair.potential, t)
    return total


def add_sources(total: Sum, pair: Pair, t: Potential) -> None:
    """(f, t), for the source and the wells."""
    equation = pair.solution.equation

    def density(qp: QuadraturePoints, f: np.ndarray, values: np.ndarray) -> tuple:
        product = f * values * qp.volume
        return product, abs(product)

    source = equation.source
    total.integrate(equation.cells, [source.degree, t.basis.degree], density, source, t.polynomial)

    for well, (coarse, fine) in zip(equation.wells, pair.wells, strict=True):
        rate, shares = well.rate.value(), _over_well(fine, t, 0)
        mean = equation.mesh.comm.allreduce(shares.sum())  # both rules get a constant right
        errors = 2 * abs(_over_well(fine, t, mean) - _over_well(coarse, t, mean))
        terms = rate * shares
        total.add(equation.cells.cells, terms.real, abs(rate) * errors, abs(terms))


def _over_well(unit: WellSource, t: Potential, level: complex) -> np.ndarray:
    """(cell) The integrals of t − level times a well's source."""
    of_basis, integrals = unit.moments @ t.basis.coefficients, np.zeros_like(t.local[:, 0])
    integrals[unit.cells] = (of_basis * (t.local[unit.cells] - level)).sum(axis=1)
    return integrals


def add_reaction(total: Sum, pair: Pair, t: Potential) -> None:
    """−(c s, t)."""
    equation, s = pair.solution.equation, pair.potential

    def density(qp: QuadraturePoints, c: np.ndarray, *potentials: np.ndarray) -> tuple:
        product = c * potentials[0] * potentials[1] * qp.volume
        return -product, abs(product)

    if c := equation.reaction:
        degrees = [c.degree, 2 * s.basis.degree]
        total.integrate(equation.cells, degrees, density, c, s.polynomial, t.polynomial)


def _add_diffusion(total: Sum, pair: Pair, t: Potential) -> None:
    """−(K (∇s − g), ∇t)."""
    equation, s = pair.solution.equation, pair.potential
    diffusion, _, force = equation.law

    def density(qp: QuadraturePoints, K: np.ndarray, g: np.ndarray | None) -> tuple:
        g = np.zeros((1, 1, qp.dim)) if g is None else g
        integrand = tensors.dot(tensors.apply(K, g - s.gradient(qp)), t.gradient(qp))
        size = tensors.dot(tensors.apply(abs(K), abs(g) + steepest(qp, s)), abs(t.gradient(qp)))
        return integrand * qp.volume, size * qp.volume

    degrees = [diffusion.degree, 2 * s.basis.gradient.degree, force.degree if force else 0]
    total.integrate(equation.cells, degrees, density, diffusion, force)


def steepest(qp: QuadraturePoints, s: Potential) -> np.ndarray:
    """(cell, point, axis) The size of the terms that add up to each component of ∇s."""
    local = s.local[qp.cells]
    spread = np.ptp(local.real, axis=1) + np.ptp(local.imag, axis=1)
    return spread[:, None, None] * abs(qp.inverse_jacobian).sum(axis=2)


def add_given_flow(total: Sum, part: BoundaryPart, values: Field, t: Field) -> None:
    """⟨g_N, t − values⟩ on a Neumann part of the boundary."""

    def density(qp: QuadraturePoints, given: np.ndarray, value: np.ndarray, t: np.ndarray) -> tuple:
        flow = normal_density(qp, given)
        size = abs(flow)
        if given.ndim == 3:  # rounding tilts the normal, and so lets in some of the flow along it
            terms = abs(qp.reference.normals[qp.side]) @ abs(qp.inverse_jacobian)
            size = abs(given).sum(axis=2) * terms.sum(axis=2) * qp.volume
        return flow * (t - value), size * (abs(t) + abs(value))

    total.integrate(part.region, [part.value.degree, t.degree], density, part.value, values, t)


def _add_exchange(total: Sum, part: BoundaryPart, s: Potential, t: Potential) -> None:
    """⟨α (ambient − s), t⟩ on a Robin part of the boundary."""

    def density(qp: QuadraturePoints, alpha: np.ndarray, *values: np.ndarray) -> tuple:
        ambient, s, t = values
        weights = alpha * t * qp.measure
        return weights * (ambient - s), abs(weights) * (abs(ambient) + abs(s))

    fields = part.coefficient, part.value, s.polynomial, t.polynomial
    total.integrate(part.region, [None], density, *fields)


def _add_contact(total: Sum, part: BoundaryPart, s: Potential, t: Potential) -> None:
    """−⟨α (drop of s), drop of t⟩ on both sides of some contacts."""

    def density(qp: QuadraturePoints, alpha: np.ndarray, *values: np.ndarray) -> tuple:
        drop, s, other_drop = values
        weights = alpha * other_drop * qp.measure
        return -weights * drop, abs(weights) * (abs(drop) + abs(s))

    fields = part.coefficient, s.drop(), s.polynomial, t.drop()
    total.integrate(part.region, [None], density, *fields)

"""The middle of the enclosure: J(s), plus the residual of s at t, plus ½ (K⁻¹ρ, ρ*).

With a * for the dual problem's data, and with d and d* for the boundary values less s and t, it is

    (f*, s) + (f, t) − (c s, t) + (K g*, ∇s) − (K (∇s − g), ∇t) + ½ (K⁻¹ρ, ρ*)

plus a term on each side of the boundary:

    Neumann    − g_N d*
    Dirichlet  − τ·n d − σ·n d*
    Robin      − τ·n d − σ·n d* + σ·n τ·n / α,   or − α d d* where α fades.

On a contact, d is the drop from the mid value. It has the first form, or as a wall the second.
These forms hold for the polynomial parts of s and t. They contain no large factor α, and meet what
the potentials have beyond their polynomials only in products with a misfit.
"""

from typing import NamedTuple

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Field
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.boundary import BoundaryPart
from .pairs import Pair
from .residual import add_given_flow, add_reaction, add_sources, steepest
from .sums import Sum


class _End(NamedTuple):
    """A pair on a part of the boundary, with the given u, the ambient or the mid value."""

    pair: Pair
    given: Field

    @classmethod
    def of(cls, pair: Pair, part: BoundaryPart, value: Field) -> "_End":
        s = pair.potential
        if s.mid_values and part.kind == "contact":
            return cls(pair, s.mid_values.field(s.local))
        return cls(pair, value)

    @property
    def fields(self) -> tuple[Field, Field, Field]:
        """What is given, the potential and the outflow, which includes the area's density."""
        return self.given, self.pair.potential.polynomial, self.pair.solution.outflow()


def find_centre(primal: Pair, dual: Pair, boundary_values: Field) -> Sum:
    """All terms, for a dual problem with these values on the boundary. Collective."""
    total, boundary = Sum(primal.solution, dual.solution), primal.solution.equation.boundary
    add_sources(total, primal, dual.potential)
    add_sources(total, dual, primal.potential)
    add_reaction(total, primal, dual.potential)
    _add_law(total, primal, dual)
    for part, in_norm in boundary.by_part(primal.solution.loads.conditions.in_norm):
        ends = _End.of(primal, part, part.value), _End.of(dual, part, boundary_values)
        if part.kind == "neumann":
            add_given_flow(total, part, boundary_values, dual.potential.polynomial)
        elif part.kind == "dirichlet":
            _add_drops(total, part.region, *ends)
        else:
            _add_drops(total, part.region[in_norm], *ends)
            _add_film(total, part, part.region[in_norm], primal, dual)
            _add_fading(total, part, part.region[~in_norm], *ends)
    return total


def _add_law(total: Sum, primal: Pair, dual: Pair) -> None:
    """(K g*, ∇s) − (K (∇s − g), ∇t) + ½ (K⁻¹ρ, ρ*)."""
    equation, s, t = primal.solution.equation, primal.potential, dual.potential
    diffusion = equation.law.diffusion
    forces = [pair.solution.equation.law.body_force for pair in (primal, dual)]

    def density(qp: QuadraturePoints, K: np.ndarray, *values: np.ndarray) -> tuple:
        sigma, tau, g, g_dual = values
        grad_s, grad_t = s.gradient(qp), t.gradient(qp)
        flux_of_s = tensors.apply(K, grad_s if g is None else grad_s - g)
        flux_of_t = tensors.apply(K, grad_t if g_dual is None else grad_t - g_dual)
        rho, rho_dual = sigma - flux_of_s, tau - flux_of_t
        integrand = tensors.dot(tensors.apply(tensors.inverse(K), rho), rho_dual) / 2
        integrand -= tensors.dot(flux_of_s, grad_t)
        size = tensors.dot(abs(flux_of_s), steepest(qp, t))
        size += tensors.dot(abs(flux_of_t), steepest(qp, s))
        if g_dual is not None:
            driven = tensors.apply(K, g_dual)
            integrand += tensors.dot(driven, grad_s)
            size += tensors.dot(abs(driven), steepest(qp, s))
        if g is not None:
            size += tensors.dot(abs(tensors.apply(K, g)), steepest(qp, t))
        return integrand * qp.volume, size * qp.volume

    fluxes = [pair.solution.fields()[0] for pair in (primal, dual)]
    degrees = [field.degree for field in (*fluxes, *forces) if field]
    highest = None if None in degrees else max(each or 0 for each in degrees)
    degrees = [highest, highest, diffusion.inverse_degree]
    total.integrate(
        equation.cells, degrees, density, diffusion, *fluxes, *forces, inverted=diffusion
    )


def _add_drops(total: Sum, region: Region, primal: _End, dual: _End) -> None:
    """−⟨τ·n, d⟩ − ⟨σ·n, d*⟩."""

    def density(_: QuadraturePoints, *samples: np.ndarray) -> tuple:
        given, s, sigma, given_dual, t, tau = samples
        size = abs(tau) * (abs(given) + abs(s)) + abs(sigma) * (abs(given_dual) + abs(t))
        return tau * (s - given) + sigma * (t - given_dual), size

    degree, pair = primal.given.degree, primal.pair
    highest = None if degree is None else max(degree, pair.potential.basis.degree)
    degrees = [highest, pair.solution.equation.degree]
    total.integrate(region, degrees, density, *primal.fields, *dual.fields)


def _add_film(total: Sum, part: BoundaryPart, region: Region, primal: Pair, dual: Pair) -> None:
    """⟨σ·n, τ·n / α⟩."""

    def density(qp: QuadraturePoints, alpha: np.ndarray, *outflows: np.ndarray) -> tuple:
        product = outflows[0] * outflows[1] / (alpha * qp.measure)
        return product, abs(product)

    alpha, outflows = part.coefficient, (primal.solution.outflow(), dual.solution.outflow())
    assert alpha
    degrees = [alpha.inverse_degree, 2 * primal.solution.equation.degree]
    total.integrate(region, degrees, density, alpha, *outflows, inverted=alpha)


def _add_fading(total: Sum, part: BoundaryPart, region: Region, primal: _End, dual: _End) -> None:
    """−⟨α d, d*⟩. On a side where a potential is stiff, its d meets the other outflow instead."""

    def density(qp: QuadraturePoints, alpha: np.ndarray, *samples: np.ndarray) -> tuple:
        given, s, sigma, given_dual, t, tau = samples
        stiff = primal.pair.potential.stiff[qp.cells, qp.side, None]
        stiff_dual = dual.pair.potential.stiff[qp.cells, qp.side, None]
        d, d_dual = given - s, given_dual - t
        flow = np.where(stiff, 0, alpha * qp.measure * d)
        flow_dual = np.where(stiff_dual, 0, alpha * qp.measure * d_dual)
        with_d = np.where(stiff, tau, flow_dual)
        integrand = with_d * d + np.where(stiff_dual, sigma * d_dual, 0)
        size = (abs(tau) + abs(flow_dual)) * (abs(given) + abs(s))
        return -integrand, size + (abs(sigma) + abs(flow)) * (abs(given_dual) + abs(t))

    total.integrate(region, [None], density, part.coefficient, *primal.fields, *dual.fields)

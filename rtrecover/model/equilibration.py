"""Bound a residual's dual norm by a flux inside its cell, where Poincaré's inequality is crude.

That inequality takes the largest resistance anywhere in the cell, and along any axis. In a sheared
brick that is nearly pinched, it overstates the norm many times. Take instead a flux q without flow
through the sides, whose divergence is the residual's polynomial part of mean zero. Then Green's
formula gives (div q, w) = −(q, ∇w), and so the energy norm of q bounds that part's dual norm.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..algebra import tensors
from ..cellwise.points import QuadraturePoints
from ..cellwise.quadrature.factors import Factors
from ..cellwise.quadrature.majorants import Majorant
from ..cellwise.sampling import Sampling
from ..equation.law import resistance
from ..reference.cell import ReferenceCell
from ..reference.fluxes import raviart_thomas
from ..reference.polynomials import Polynomials, pairings
from .conductivity import Conductivity
from .density import Density, Piecewise

_PEAKED = 4  # Up to this ratio of the largest resistance to its mean, at most a factor 2 is lost.
_MOST_MOMENTS = 64  # The work grows with their cube. So many make up degree 3 on a hexahedron.


class _InnerFluxes(NamedTuple):
    """The fluxes without flow through any side, split by what their divergence is.

    Attributes:
        carriers: One for each orthonormal polynomial but the constant, which is its divergence.
        curls: A basis of those without divergence.
    """

    carriers: Polynomials
    curls: Polynomials


def dual_norm(conductivity: Conductivity, residual: Density, matters: np.ndarray) -> np.ndarray:
    """(cell) A bound of the dual norm of a residual less its mean, on all owned cells. Collective.

    Args:
        conductivity: It sets the norm.
        residual: A density on the cells.
        matters: (cell) A bound below this size is not worth improving.
    """
    inequalities = conductivity.inequalities
    norms = inequalities.dual_norm(residual)
    chosen = (inequalities.peak > _PEAKED) & (norms > matters) & ~conductivity.vanishing
    count = residual.moments.shape[1]
    if not 1 < count <= _MOST_MOMENTS or not residual.region[chosen].count():
        return norms
    fluxes = _inner_fluxes(residual.region.reference, residual.basis.degree)
    sampling = conductivity.datum.sampling[chosen]
    carried = _least_energy(sampling, fluxes, residual.moments[chosen, 1:])
    rest = inequalities.dual_norm(replace(residual, moments=np.zeros(residual.moments.shape)))
    norms[chosen] = np.minimum(norms[chosen], np.sqrt(carried) + rest[chosen])
    return norms


def _least_energy(sampling: Sampling, fluxes: _InnerFluxes, moments: np.ndarray) -> np.ndarray:
    """(member) A bound of the least ∫ K⁻¹q·q of a flux whose divergence has these moments."""
    [diffusion] = sampling.data
    carriers, curls = fluxes
    degrees = [diffusion.inverse_degree, carriers.degree, carriers.degree]
    carrier = Piecewise(sampling.region, carriers, moments)

    def best_curl(qp: QuadraturePoints, K: np.ndarray, q: np.ndarray) -> np.ndarray:
        weights = resistance(qp, K).real
        table = curls(qp.points)
        loads = curls.moments(tensors.apply(weights, q), qp.rule)
        return -np.linalg.solve(pairings(weights, qp.rule, table, table), loads[..., None])[..., 0]

    def energy(qp: QuadraturePoints, K: np.ndarray, q: np.ndarray, curl: np.ndarray) -> tuple:
        weights = resistance(qp, K).real
        terms = tensors.energy(abs(weights), abs(q) + abs(curl))
        return tensors.energy(weights, q + curl), terms

    def bound(on: Factors) -> Majorant:
        rows = sampling.region.cells.searchsorted(on.cells)
        flux = on.flux((carriers, moments[rows]), (curls, amounts[rows]))
        return on.inverse_weight.between(flux, flux) * on.inverse_measure

    amounts = sampling.map(degrees, best_curl, diffusion, carrier)
    curl = Piecewise(sampling.region, curls, amounts)
    found = sampling.integrate(degrees, energy, diffusion, carrier, curl, bound=bound)
    return found.most[sampling.region.cells]


@functools.cache
def _inner_fluxes(cell: ReferenceCell, degree: int) -> _InnerFluxes:
    """The fluxes whose divergences have a degree. They span the inner functions of an RT basis."""
    # On a simplex, RT_2 has no inner flux without divergence, and so none to lower the energy.
    basis = raviart_thomas(cell, max(degree + 1, 3 * cell.is_simplex))
    inner = basis.functions[basis.on_sides.size :]
    divergence = inner.divergence[1:]
    count = cell.polynomial_count(degree) - 1
    carriers = inner.coefficients @ np.linalg.pinv(divergence)[:, :count]
    curls = inner.coefficients @ null_space(divergence)
    return _InnerFluxes(*(Polynomials(cell, inner.degree, each) for each in (carriers, curls)))

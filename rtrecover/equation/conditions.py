"""The boundary data's present values, as moments on the sides of cells."""

from typing import NamedTuple

import numpy as np

from ..cellwise.fluxes import FluxBasis
from ..cellwise.integration import exactness, integrate
from ..cellwise.polynomials import Polynomials, legendre, pairings
from ..cellwise.regions import Region, Sites
from ..core import tensors
from .boundary import Boundary, Part

_FAINTEST = 1e-8  # of a Robin coefficient's largest value on a facet, so that it has an inverse


class Conditions(NamedTuple):
    """One row for each side of the boundary's region. The moments go up to degree k.

    Attributes:
        region: The sides.
        closed: Whether the flow is given. So it is under a Robin coefficient of zero.
        leaky: Whether a Robin coefficient α acts.
        moments: (side, moment) The means of u, or the integrals of p·n or of α · ambient.
        transfer: (side, moment, moment) The mass matrix with the weight α.
        extremes: (side, 2) The least and the largest real part of α.
    """

    region: Region
    closed: np.ndarray
    leaky: np.ndarray
    moments: np.ndarray
    transfer: np.ndarray
    extremes: np.ndarray

    def places(self, basis: FluxBasis, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Index an array (cell, function) at the (side, moment) of the chosen sides."""
        region = self.region[chosen]
        return region.cells[:, None], basis.on_sides[region.sides]

    def resistances(self, basis: FluxBasis) -> np.ndarray:
        """(leaky side, moment, moment) The drop from the ambient to u, for a unit of flow."""
        count = basis.on_sides.shape[1]
        return np.linalg.inv(self.transfer[self.leaky, :count, :count])

    def potentials(self, basis: FluxBasis) -> np.ndarray:
        """(open side, moment) The given u, or the ambient."""
        values = self.moments[:, : basis.on_sides.shape[1]].copy()
        values[self.leaky] = np.einsum("sij,sj->si", self.resistances(basis), values[self.leaky])
        return values[~self.closed]

    def flows(self, basis: FluxBasis) -> np.ndarray:
        """(closed side, moment) The given outward flow."""
        return self.moments[self.closed, : basis.on_sides.shape[1]]


def normal_density(sites: Sites, flux: np.ndarray) -> np.ndarray:
    """(side, point) Neumann data, as a scalar or a vector, times the density of the area."""
    return flux * sites.measure if flux.ndim == 2 else tensors.dot(flux, sites.area_normal)


def sample_conditions(boundary: Boundary, degree: int, dtype: np.dtype) -> Conditions:
    """Integrate all parts' data. Collective."""
    tests = legendre(boundary.region.dim, degree)
    rows = [_sample(part, tests, 2 * degree + 6) for part in boundary.parts]
    closed, moments, transfer, extremes = map(np.concatenate, zip(*rows, strict=True))
    leaky = transfer.any(axis=(1, 2))
    return Conditions(boundary.region, closed, leaky, moments.astype(dtype), transfer, extremes)


def _sample(part: Part, tests: Polynomials, most: int) -> tuple:
    def moments(sites: Sites, values: np.ndarray) -> np.ndarray:
        return tests.moments(values, sites.rule)

    def flow(sites: Sites, flux: np.ndarray) -> np.ndarray:
        return moments(sites, normal_density(sites, flux))

    def exchange(sites: Sites, alpha: np.ndarray, ambient: np.ndarray) -> tuple:
        extremes = np.column_stack([alpha.real.min(axis=1), alpha.real.max(axis=1)])
        faint = _FAINTEST * np.take_along_axis(alpha, abs(alpha).argmax(axis=1)[:, None], axis=1)
        weights = np.where(abs(alpha) < abs(faint), faint, alpha) * sites.measure
        table = tests(sites.rule.points)[:, None]
        transfer = pairings(weights[..., None, None], sites.rule, table, table)
        return moments(sites, weights * ambient), transfer, extremes

    region, value, alpha, count = part.region, part.value, part.coefficient, len(part.region)
    if alpha is None:
        degree = exactness(region, most, tests.degree, value.degree)
        work = flow if part.kind == "neumann" else moments
        data = integrate(region, degree, work, value, sources=1)
        nothing = np.zeros((count, len(tests), len(tests))), np.zeros((count, 2))
        return np.full(count, part.kind == "neumann"), data, *nothing
    degree = exactness(region, most, 2 * tests.degree, alpha.degree, value.degree)
    data, transfer, extremes = integrate(region, degree, exchange, alpha, value, sources=2)
    return ~transfer.any(axis=(1, 2)), data, transfer, extremes

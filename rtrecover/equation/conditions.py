"""The boundary data's present values, as moments on the sides of cells."""

from typing import NamedTuple

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Field
from ..cellwise.integration import exactness, integrate
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region, with_rows
from ..cellwise.resolution import report_unresolved
from ..parallel.warning import warn
from ..reference.fluxes import FluxBasis
from ..reference.polynomials import Polynomials, legendre, pairings
from ..reference.rules import with_probes
from .boundary import Boundary, BoundaryPart

_WIDEST_RANGE = 100  # of a Robin coefficient α on one side; beyond it, α fades there
_WIDEST_ON_A_CONTACT = 1e6  # beyond it, a contact is a wall
_FAINTEST = 1e-8  # a floor for α, as a share of its peak on the side, that keeps its mass regular
_NO_EXCHANGE = 1e-150  # a coefficient times an area, below which the inverse would overflow
_ROUNDING = 1e-13  # of α's largest value on a part of the boundary


class BoundaryConditions(NamedTuple):
    """One row for each side of the boundary's region. The moments go up to degree k.

    A Robin condition is tested in the form u = ambient − p·n / α, which makes the flux the best one
    in the energy norm. Where α fades on a side, that form would shut the whole side. There the
    condition is tested as p·n = α (ambient − u), and the norm has no term. A contact has only the
    first form. Where its α falls to zero, both of its sides are walls.

    Attributes:
        region: The sides.
        neumann: Whether p·n is given. A Robin coefficient of zero counts as p·n = 0.
        robin: Whether there is a Robin coefficient α that is not zero.
        fading: Whether there is one, and it varies by more than a factor 100 on the side.
        moments: (side, moment) The integrals of p·n, or the means of u or of the ambient. Where α
            fades, the integrals of α · ambient.
        transfer: (side, moment, moment) The mass matrix with the weight α.
        resistance: (side, moment, moment) That with the weight 1/α, unless α fades.
        extremes: (side, 2) The least and the largest real part of α.
        errors: An estimate of the quadrature's error in the given flow, u or ambient.
        coefficient_errors: The same for α or 1/α, relative to its size.
        unresolved: Whether the mesh does not resolve the data there.
        rough: Whether the data jumps there, or has a narrow part.
    """

    region: Region
    neumann: np.ndarray
    robin: np.ndarray
    fading: np.ndarray
    moments: np.ndarray
    transfer: np.ndarray
    resistance: np.ndarray
    extremes: np.ndarray
    errors: np.ndarray
    coefficient_errors: np.ndarray
    unresolved: np.ndarray
    rough: np.ndarray

    @property
    def in_norm(self) -> np.ndarray:
        """Whether the side has the term ∫ (e·n)² / α in the energy norm."""
        return self.robin & ~self.fading

    def with_constants(self, values: np.ndarray) -> "BoundaryConditions":
        """The same coefficients, with u or the ambient equal to values[side], and no given flow."""
        moments = np.zeros_like(self.moments)
        moments[~self.neumann, 0] = 1
        moments[self.fading] = self.transfer[self.fading, :, 0]
        return self._replace(moments=values[:, None] * moments, errors=np.zeros_like(self.errors))

    def dofs_on(self, basis: FluxBasis, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Index an array (cell, function) at the (side, moment) of the chosen sides."""
        region = self.region[chosen]
        return region.cells[:, None], basis.on_sides[region.sides]

    def resistances(self, basis: FluxBasis) -> np.ndarray:
        """(Robin side, moment, moment) The drop from the ambient to u, for a unit of flow."""
        count = basis.on_sides.shape[1]
        faded = np.linalg.inv(self.transfer[self.fading, :count, :count])
        resistances = self.resistance[self.robin, :count, :count]
        return with_rows(resistances, self.fading[self.robin], faded)

    def dirichlet_moments(self, basis: FluxBasis) -> np.ndarray:
        """(Dirichlet or Robin side, moment) The given u, or the ambient."""
        values = self.moments[:, : basis.on_sides.shape[1]].copy()
        faded = self.resistances(basis)[self.fading[self.robin]]
        values[self.fading] = np.einsum("sij,sj->si", faded, values[self.fading])
        return values[~self.neumann]

    def neumann_moments(self, basis: FluxBasis) -> np.ndarray:
        """(Neumann side, moment) The given outward flow."""
        return self.moments[self.neumann, : basis.on_sides.shape[1]]


def normal_density(qp: QuadraturePoints, flux: np.ndarray) -> np.ndarray:
    """(side, point) Neumann data, as a scalar or a vector, times the density of the area."""
    return flux * qp.measure if flux.ndim == 2 else tensors.dot(flux, qp.area_normal)


def sample_conditions(boundary: Boundary, degree: int, dtype: np.dtype) -> BoundaryConditions:
    """Integrate all parts' data. Collective."""
    tests = legendre(boundary.region.reference, degree)
    parts = [
        _robin(part, part.coefficient, tests) if part.coefficient else _given(part, tests)
        for part in boundary.parts
    ]
    columns = zip(*(part[1:] for part in parts), strict=True)
    conditions = BoundaryConditions(boundary.region, *map(np.concatenate, columns))
    conditions = conditions._replace(moments=conditions.moments.astype(dtype))
    return _with_walls(conditions, boundary) if boundary.contacts else conditions


def _with_walls(conditions: BoundaryConditions, boundary: Boundary) -> BoundaryConditions:
    """Shut both sides of each contact whose conductance is zero somewhere. Collective."""
    assert boundary.contacts
    rows, shut = boundary.is_contact, conditions.neumann.copy()
    if (partly := conditions.region[rows & conditions.fading]).count():
        warn(
            boundary.region.mesh.comm,
            "partial contact",
            f"The contact's conductance falls to zero within {partly.describe()}, counting both "
            "sides. Nothing flows across those. Let the mesh follow the edge of the contact.",
        )
    shut[rows] = boundary.contacts.on_both(~conditions.in_norm[rows] * 1) > 0
    resistance = np.where(shut[:, None, None], 0, conditions.resistance)
    fading = conditions.fading & ~rows
    return conditions._replace(
        neumann=shut, robin=conditions.robin & ~shut, fading=fading, resistance=resistance
    )


def _given(part: BoundaryPart, tests: Polynomials) -> BoundaryConditions:
    """Dirichlet or Neumann data."""
    region, is_neumann = part.region, part.kind == "neumann"

    def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
        density = normal_density(qp, values) if is_neumann else values
        return tests.moments(density, qp.rule), qp.mean(qp.measure)

    degree = exactness(region, 2 * tests.degree + 6, tests.degree, part.value.affine_degree)
    integrals = integrate(region, degree, work, part.value)
    moments, areas = integrals.values
    nowhere, no_mass = np.zeros(len(region), bool), np.zeros((*moments.shape, len(tests)))
    return BoundaryConditions(
        region=region,
        neumann=np.full(len(region), is_neumann),
        robin=nowhere,
        fading=nowhere,
        moments=moments,
        transfer=no_mass,
        resistance=no_mass,
        extremes=np.zeros((len(region), 2)),
        errors=integrals.errors(part.value) / (1 if is_neumann else areas),
        coefficient_errors=np.zeros(len(region)),
        unresolved=report_unresolved(integrals, part.value),
        rough=integrals.rough,
    )


def _mass(qp: QuadraturePoints, tests: Polynomials, weights: np.ndarray) -> np.ndarray:
    table = tests(qp.rule.points)[:, None]
    return pairings(weights[..., None, None], qp.rule, table, table)


def _extremes(values: np.ndarray) -> np.ndarray:
    """(side, 4) The least real part and magnitude of values[side, point]; then the largest."""
    both = np.stack([values.real, abs(values)], axis=1)
    return np.hstack([both.min(axis=2), both.max(axis=2)])


def _robin(part: BoundaryPart, alpha: Field, tests: Polynomials) -> BoundaryConditions:
    """Both forms of the Robin condition. The range of α on each side decides between them."""
    region, ambient, most = part.region, part.value, 2 * tests.degree + 6

    def exchange(qp: QuadraturePoints, alphas: np.ndarray, ambients: np.ndarray) -> tuple:
        faint = _FAINTEST * np.take_along_axis(alphas, abs(alphas).argmax(axis=1)[:, None], axis=1)
        weights = np.where(abs(alphas) < abs(faint), faint, alphas) * qp.measure
        moments = (tests.moments(each, qp.rule) for each in (weights * ambients, ambients))
        return *moments, _mass(qp, tests, weights), _extremes(alphas), qp.mean(qp.measure)

    def drop(qp: QuadraturePoints, alphas: np.ndarray) -> np.ndarray:
        return _mass(qp, tests, 1 / (alphas * qp.measure))

    degree = exactness(region, most, 2 * tests.degree, alpha.affine_degree, ambient.affine_degree)
    integrals = integrate(region, degree, exchange, alpha, ambient)
    weighted, means, transfer, inside, areas = integrals.values
    probed = region.map(with_probes(integrals.rule), lambda _, alphas: _extremes(alphas), alpha)
    lowest, least = np.minimum(inside, probed)[:, :2].T
    highest, largest = np.maximum(inside, probed)[:, 2:].T
    extremes = np.column_stack([lowest, highest])

    # A formula such as v·n leaves rounding on a wall, of either sign.
    rounding = _ROUNDING * region.mesh.comm.allreduce(largest.max(initial=0), op=max)
    is_rounding = (largest < rounding) & _has_other_sign(region, lowest, highest)
    wall = is_rounding | (abs(transfer[:, 0, 0]) < _NO_EXCHANGE)
    widest = _WIDEST_ON_A_CONTACT if part.kind == "contact" else _WIDEST_RANGE
    fading = ~wall & (largest > widest * least)
    steady = ~wall & ~fading

    degree = exactness(region, most, 2 * tests.degree, alpha.inverse_degree)
    inverses = integrate(region[steady], degree, drop, alpha, inverted=alpha)
    of_alpha, of_inverse = (each.errors(alpha, relative=True) for each in (integrals, inverses))
    moments, errors = np.where(steady[:, None], means, weighted), integrals.errors(ambient) / areas
    moments[wall] = transfer[wall] = errors[wall] = 0
    return BoundaryConditions(
        region=region,
        neumann=wall,
        robin=~wall,
        fading=fading,
        moments=moments,
        transfer=transfer,
        resistance=with_rows(np.zeros(transfer.shape), steady, inverses.values),
        extremes=np.where(abs(extremes) < rounding, 0, extremes),
        errors=errors,
        coefficient_errors=with_rows(of_alpha, steady, of_inverse),
        unresolved=report_unresolved(integrals, alpha, ambient),
        rough=integrals.rough,
    )


def _has_other_sign(region: Region, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """(side) Whether α has there, somewhere, the other sign than where its magnitude peaks."""
    bottom = region.mesh.comm.allreduce(lowest.min(initial=0), op=min)
    top = region.mesh.comm.allreduce(highest.max(initial=0), op=max)
    return lowest < 0 if top > -bottom else highest > 0

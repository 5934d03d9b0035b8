"""The diffusion K with the body force g. Its drop is ∇s − g, and its misfit ρ = σ − K (∇s − g)."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...algebra import tensors
from ...algebra.matrices import CellMatrices
from ...cellwise.displaced import Change, relative
from ...cellwise.exactness import degree_of_product, highest
from ...cellwise.fields import ZERO, Field
from ...cellwise.integrals import TRUE_SHAPE, Integral
from ...cellwise.points import QuadraturePoints
from ...cellwise.quadrature.factors import Factors
from ...cellwise.quadrature.majorants import Majorant
from ...cellwise.sampling import Sampling
from ...equation.composite import applied
from ...equation.law import conductance, covariant_pullback, gradient_load
from ...equation.spaces import Spaces
from ...reference.polynomials import Polynomials
from ..conductivity import Conductivity
from ..constraints import Constraints
from ..datum import Datum
from ..distortion import Distortion, displacement, growth
from ..fit import PotentialFit
from ..gap import Gap
from ..inequalities import Inequalities
from ..mixed import Loads, Matrices
from ..network import Links
from ..pairings import Pairings
from ..term import Term
from ..trial import Flux, Potential, Trial


def approximate_force(spaces: Spaces, field: Field) -> Datum:
    """A body force, with its integrals against the extended basis. Collective."""
    fluxes = spaces.extended.functions

    def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        return fluxes.moments(covariant_pullback(qp, values), qp.rule)

    degrees = [fluxes.degree, field.affine_degree]
    return Datum.of(field, spaces.integrate(spaces.cells, degrees, work, field))


@dataclass(frozen=True, eq=False)
class Diffusion(Term):
    """The term (K (∇u − g), ∇v), with the approximations of K and, if there is one, of g."""

    conductivity: Conductivity
    force: Datum | None = None

    @property
    def data(self) -> tuple[Datum, ...]:
        """K, and the body force if there is one."""
        return self.conductivity.data + ((self.force,) if self.force else ())

    def add_matrix(self, matrices: Matrices) -> None:
        """Add the mass matrices (K⁻¹ p, q)."""
        matrices.mass = self.conductivity.mass
        matrices.diffusion_properties |= self.conductivity.properties

    def add_load(self, loads: Loads) -> None:
        """Add −(g, q)."""
        if self.force:
            # A flux function's mean magnitude is about the cell's diameter over its volume.
            geometry = self.force.region.geometry
            jacobians = geometry.jacobians(geometry.cells, geometry.reference.centroid[None])
            volumes = abs(tensors.determinant(jacobians)) * geometry.reference.volume
            sizes = (tensors.magnitude(jacobians) * geometry.dim / volumes)[:, 0]
            loads.add_force(self.force.integrals, self.force.errors * sizes)

    def dual(self, values: np.ndarray) -> "Diffusion":
        """The same diffusion without a body force."""
        return Diffusion(self.conductivity)

    def work(self, s: Potential, test: Trial) -> Integral:
        """Zero, since the body force is a part of the drop."""
        return Integral()

    def energy(self, s: Potential, dual: Self, t: Potential) -> Integral:
        """(K (∇s − g), ∇t − g*)."""

        def density(qp: QuadraturePoints, K: np.ndarray, *forces: np.ndarray | None) -> tuple:
            drop, terms = _drop(qp, s, forces[0])
            flux = tensors.apply(K, drop)
            other, other_terms = _drop(qp, t, forces[1])
            size = tensors.dot(abs(flux), other_terms)
            size += tensors.dot(abs(tensors.apply(K, other)), terms)
            return tensors.dot(flux, other.conj()) * qp.volume, size * qp.volume

        def bound(on: Factors) -> Majorant:
            drops = self._drop_majorant(on, s), dual._drop_majorant(on, t)
            return on.of(self._field).between(*drops) * on.inverse_measure

        degrees = [self._drop_degree(s), dual._driven_degree(t)]  # K is symmetric.
        fields = self._field, self._g, dual._g
        return self._sampling(dual).integrate(degrees, density, *fields, bound=bound)

    def force_product(self, spaces: Spaces, dual: Self) -> Integral:
        """(cell) The product (K g, g*) of two body forces on the true shape. Collective."""
        zero = Potential.constant(spaces)
        product = self.energy(zero, dual, zero)
        if deviation := displacement(spaces.cells):
            own = Distortion(deviation)
            other = Distortion(deviation)
            self.add_distortion(own, zero)
            dual.add_distortion(other, zero)
            product += Integral(0.0, own.product_change(other), sampled=TRUE_SHAPE)
        return product

    def misfit(self, trial: Trial, dual: Self, test: Trial) -> Integral:
        """(K⁻¹ρ, ρ*)."""
        is_square = dual is self and test is trial

        def density(qp: QuadraturePoints, K: np.ndarray, *values: np.ndarray) -> tuple:
            inverse = tensors.inverse(K)
            rho = values[0] - tensors.apply(K, _drop(qp, trial.potential, values[1])[0])
            resisted = tensors.apply(inverse, rho)
            if is_square:
                size = 2 * tensors.dot(abs(resisted), abs(values[0]) + abs(rho))
                return tensors.dot(resisted, rho.conj()) * qp.volume, size * qp.volume
            other = values[2] - tensors.apply(K, _drop(qp, test.potential, values[3])[0])
            size = tensors.dot(abs(resisted), abs(values[2]) + abs(other))
            size += tensors.dot(abs(tensors.apply(inverse, other)), abs(values[0]) + abs(rho))
            return tensors.dot(resisted, other.conj()) * qp.volume, size * qp.volume

        def bound(on: Factors) -> Majorant:
            if (rho := self._misfit_majorant(on, trial)) and (
                other_rho := rho if is_square else dual._misfit_majorant(on, test)
            ):
                return on.inverse_weight.between(rho, other_rho) * on.measure
            # Multiplied out, no term has both the largest K and the largest K⁻¹ of a jump.
            sigma = trial.flux.majorant(on)
            drop = self._drop_majorant(on, trial.potential)
            tau = sigma if is_square else test.flux.majorant(on)
            other = drop if is_square else dual._drop_majorant(on, test.potential)
            weighted = on.inverse_weight.between(sigma, tau) + on.of(self._field).between(
                drop, other
            )
            mixed = sigma.dot(other)
            return (weighted + mixed + (mixed if is_square else tau.dot(drop))) * on.inverse_measure

        fields = [trial.flux.field, self._g] + ([] if is_square else [test.flux.field, dual._g])
        degrees = [
            self._field.inverse_degree,
            self._misfit_degree(trial),
            dual._misfit_degree(test),
        ]
        return self._sampling(dual).integrate(degrees, density, self._field, *fields, bound=bound)

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add div σ."""
        gap.add_residual(trial.flux.divergence(gap.cells))

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Add ∫ K⁻¹ρ·ρ, and ∫ K∇z·∇z for the lifting z."""
        gap.law += self.misfit(trial, self, trial)
        if self._force_degree == 0:  # In a round cell, only a singularity then keeps ρ large.
            gap.singular += gap.inequalities.roundness * np.sqrt(abs(gap.law.value))
        lifting = trial.potential.lifting
        if lifting and lifting.hierarchy:
            mean, peak = self.conductivity.envelope(conductance, lifting.cells)
            gap.lifting[lifting.cells] += lifting.gradient_squares(peak.largest[..., None] * mean)
            gap.sampled |= peak.sampled

    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Add the changes of K to det F · F⁻¹ K F⁻ᵀ and of g to Fᵀ g, for F = I + ∇d."""
        deviation = distortion.deviation
        moved = distortion.moved(self._sampling(self))
        g = self._g or ZERO

        def work(qp: QuadraturePoints, K: np.ndarray, *values: np.ndarray) -> tuple:
            change, force, force_change = values
            least, largest = _extreme_eigenvalues(K)
            strain = deviation.strain[qp.cells, None]
            tilt = (strain * np.sqrt(largest / least)).max(axis=1)
            size = np.linalg.norm(np.atleast_3d(force), axis=2)
            offset = strain * size + (1 + strain) * force_change[..., 0]
            offsets = qp.integral(largest * offset**2)
            # χ is the values' slope times d, and is cut off within a cell where they end.
            cut_off = qp.dim * np.linalg.norm(qp.inverse_jacobian, axis=(2, 3))
            slopes = strain + deviation.distance[qp.cells, None] * cut_off
            lifted = qp.integral(largest * slopes**2)
            energy = qp.integral(abs(tensors.energy(K, s.gradient(qp) - np.atleast_3d(force))))
            return relative(change, least), tilt, offsets, lifted, energy

        fields = self._field, Change(self._field, deviation), g, Change(g, deviation)
        of_datum, tilt, offsets, lifted, energy = moved.map([None], work, *fields)
        cells = moved.region.cells
        with np.errstate(divide="ignore"):
            factor = (1 + growth(deviation, moved.region)) / (1 - tilt.clip(max=1)) ** 2
        distortion.add_weight(moved.region, factor * (1 + of_datum) - 1)
        distortion.offsets[cells] += offsets
        distortion.unit_lifting[cells] += lifted
        # No finer rule checks this integral, which only multiplies the small changes.
        distortion.energy[cells] += energy * (1 + moved.distance)

    def add_links(self, links: Links, inequalities: Inequalities) -> None:
        """Add the lengths from each cell to its sides."""
        links.to_sides += inequalities.to_sides

    def add_constraints(self, constraints: Constraints) -> None:
        """Nothing to add: every potential is continuous across the plain facets."""

    def add_fit(self, fit: PotentialFit) -> None:
        """Take the first potential's share out of the load that `normal_equations` has given."""
        local = fit.start.potential.local
        fit.matrices.add_product(local - local[:, :1], fit.load, -1.0)

    def normal_equations(
        self, basis: Polynomials, flux: Flux, sign: int
    ) -> tuple[CellMatrices, np.ndarray]:
        """Each cell's matrix and load[cell, node] for the potential whose ρ is least there."""
        sampling = self._sampling(self)
        slopes = basis.gradient

        def weight(qp: QuadraturePoints, K: np.ndarray) -> np.ndarray:
            return conductance(qp, sign * K)

        degree = self._field.affine_degree
        stiffness = Pairings(sampling.region, weight, self._field, degree, slopes, slopes)

        def work(qp: QuadraturePoints, K: np.ndarray, *values: np.ndarray) -> tuple:
            sigma, g = values
            driven = sigma if g is None else sigma + tensors.apply(K, g)
            return stiffness.on_chunk(qp, K), sign * gradient_load(qp, basis, driven)

        drop = highest(slopes.degree, flux.field.degree, self._force_degree)
        degrees = [degree, slopes.degree, drop]
        found, load = sampling.map(degrees, work, self._field, flux.field, self._g)
        return stiffness.matrices(sampling, found), load

    @property
    def _field(self) -> Field:
        return self.conductivity.datum.field

    @property
    def _g(self) -> Field | None:
        return self.force.field if self.force else None

    @property
    def _forced_flux(self) -> Field:
        """K g."""
        return applied(self._field, self._g) if self._g else ZERO

    @property
    def _force_degree(self) -> int | None:
        return self.force.field.affine_degree if self.force else 0

    def _drop_degree(self, s: Potential) -> int | None:
        return highest(s.basis.gradient.degree, self._force_degree)

    def _driven_degree(self, s: Potential) -> int | None:
        """The degree of K (∇s − g). A dual model's K g may be a polynomial although g is none."""
        of_gradient = degree_of_product(self._field.affine_degree, s.basis.gradient.degree)
        return highest(of_gradient, self._forced_flux.affine_degree)

    def _drop_majorant(self, on: Factors, s: Potential) -> Majorant:
        """The majorant of ω (∇s − g), for the density ω of the volume."""
        gradient = on.gradient(s.basis, s.local[on.cells])
        return gradient + on.of(self.force.field) * on.measure if self.force else gradient

    def _misfit_majorant(self, on: Factors, trial: Trial) -> Majorant | None:
        """The majorant of ρ, if that is a polynomial. It is then as small as ρ itself."""
        s = trial.potential
        sigma = trial.flux.field
        fields = self._field, sigma, self._forced_flux
        degree = highest(self._driven_degree(s), sigma.degree)
        if degree is None or 2 * degree > on.pieces.order or not on.pieces.is_affine:
            return None

        def misfit(at: QuadraturePoints) -> np.ndarray:
            K, flux, forced = (each.sampler(at.rule, False)(at) for each in fields)
            return flux + np.atleast_3d(forced) - tensors.apply(K, s.gradient(at))

        return on.sampled(degree, misfit)

    def _misfit_degree(self, trial: Trial) -> int | None:
        """The degree of ρ, if K is constant on each cell."""
        return highest(self._drop_degree(trial.potential), trial.flux.field.degree)

    def _sampling(self, dual: Self) -> Sampling:
        """The rules for products of K with this term's body force and the dual one's."""
        if dual is self or not dual.force:
            return self._own_sampling
        return self._own_sampling.joined(dual.force.sampling) if self.force else dual._own_sampling

    @functools.cached_property
    def _own_sampling(self) -> Sampling:
        """The rules for products of K with the body force. It is kept for its pieces."""
        sampling = self.conductivity.datum.sampling
        return sampling.joined(self.force.sampling) if self.force else sampling


def _drop(qp: QuadraturePoints, s: Potential, g: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """(cell, point, axis) ∇s − g, and the size of its terms."""
    if g is None:
        return s.gradient(qp), s.gradient_terms(qp)
    return s.gradient(qp) - g, s.gradient_terms(qp) + abs(g)


def _extreme_eigenvalues(K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(cell, point) A lower and an upper bound of the magnitudes of a definite K's eigenvalues."""
    if K.ndim == 2:
        return abs(K), abs(K)
    K = K.real * np.sign(K.real[..., :1, :1])
    return 1 / tensors.largest_eigenvalue(tensors.inverse(K)), tensors.largest_eigenvalue(K)

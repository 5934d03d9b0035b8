"""A potential and a flux, which together are tried as a solution of a model."""

import functools
from typing import NamedTuple

import numpy as np

from ..algebra import tensors
from ..cellwise.dofmaps import DofMap
from ..cellwise.fields import Combination
from ..cellwise.fluxes import Outflow
from ..cellwise.points import QuadraturePoints
from ..cellwise.quadrature.factors import Factors
from ..cellwise.quadrature.majorants import Majorant
from ..cellwise.regions import Region
from ..equation.spaces import Spaces
from ..reference.fluxes import FluxBasis, raviart_thomas
from ..reference.polynomials import Polynomials, chop, lagrange, projected
from .density import Density
from .lifting.lifting import Lifting

# A cell's net flow is a plain sum of its sides' flows, each of which is off by a rounding or two.
_FLOW_ROUNDING = 4 * np.finfo(float).eps


class Potential(NamedTuple):
    """A function s that is continuous across facets, and a polynomial on each cell.

    Attributes:
        basis: The Lagrange basis.
        local: (cell, node) Its values.
        held: (cell, side) The Robin sides on which it counts as equal to the ambient, and the
            contacts across which it does not jump.
        lifting: What it lacks to meet the boundary values; None for a test function.
        nodes: Numbers its nodes; None for the function zero.
    """

    basis: Polynomials
    local: np.ndarray
    held: np.ndarray
    lifting: Lifting | None = None
    nodes: DofMap | None = None

    @classmethod
    def constant(cls, spaces: Spaces, value: complex = 0.0) -> "Potential":
        """The test function that has one value everywhere."""
        basis = lagrange(spaces.reference, 1)
        local = np.broadcast_to(value, (len(spaces.cells), len(basis)))
        return cls(basis, local, spaces.no_sides())

    def with_values(self, local: np.ndarray) -> "Potential":
        """The test function with these values[cell, node], which is held nowhere."""
        return Potential(self.basis, local, np.zeros_like(self.held), None, self.nodes)

    @property
    def released(self) -> "Potential":
        """The same function, held nowhere, so that its drops count on all films."""
        return self.with_values(self.local)

    @property
    def field(self) -> Combination:
        """The polynomials, to be sampled."""
        return Combination(self.basis, self.local)

    def gradient(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point, axis) ∇s. It is taken from differences, so a large level costs no digit."""
        local = self.local[qp.cells]
        return qp.gradient(self.basis.gradient.combine(local - local[:, :1], qp.points))

    def gradient_terms(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point, axis) The size of the terms that add up to ∇s, which sets its rounding."""
        local = self.local[qp.cells]
        variation = abs(local - local[:, :1]).max(axis=1)
        slopes = np.broadcast_to(variation[:, None, None], (len(local), 1, qp.dim))
        return tensors.apply(abs(qp.inverse_jacobian), slopes, transposed=True)

    def moments(self, region: Region) -> np.ndarray:
        """(member, function) The coefficients of s in the orthonormal polynomials of a region."""
        local = self.local[region.cells]
        if region.sides is None:
            return local @ self.basis.coefficients.T
        return np.einsum("smn,sn->sm", _traces(self.basis)[region.sides], local)


class Flux(NamedTuple):
    """A vector field σ whose normal component is continuous, by its local[cell, function]."""

    basis: FluxBasis
    local: np.ndarray

    @classmethod
    def zero(cls, spaces: Spaces) -> "Flux":
        """The flux that vanishes everywhere."""
        basis = raviart_thomas(spaces.reference, 1)
        return cls(basis, np.broadcast_to(0.0, (len(spaces.cells), len(basis))))

    @property
    def field(self) -> Combination:
        """σ, to be sampled."""
        return Combination(self.basis.functions, self.local)

    @property
    def outflow(self) -> Outflow:
        """σ·n times the density of the area, to be sampled on sides."""
        return Outflow(self.basis, self.local)

    def majorant(self, on: Factors) -> Majorant:
        """The majorant of σ times the density of the volume, on some pieces of cells."""
        return on.flux((self.basis.functions, self.local[on.cells]))

    def divergence(self, cells: Region) -> Density:
        """The density of div σ on all owned cells."""
        rt = raviart_thomas(self.basis.reference, self.basis.degree)
        local = self.local[:, : len(rt)]  # The bubbles have no divergence.
        table = rt.functions.divergence.T
        return Density(cells, local @ table, _FLOW_ROUNDING * abs(local) @ abs(table))

    def inflow(self, sides: Region) -> Density:
        """The density of −σ·n on some sides."""
        moments = -self.local[sides.cells[:, None], self.basis.on_sides[sides.sides]]
        return Density(sides, moments, np.zeros(moments.shape))

    def jumps(self, spaces: Spaces) -> np.ndarray:
        """(cell, side, moment) The sum of the outflows from a facet's two sides. Collective.

        On the boundary and on a slit, that is the side's own outflow.
        """
        outflows = self.local[:, self.basis.on_sides]
        facets = spaces.boundary.facets
        traces = spaces.orientations.side_dofmap(facets, self.basis, slice(None), outward=False)
        return traces.sums(outflows.reshape(len(outflows), traces.width)).reshape(outflows.shape)

    def __sub__(self, other: "Flux") -> "Flux":
        """The difference, in this flux's basis, which must span the other's."""
        return Flux(self.basis, self.local - other.in_basis(self.basis).local)

    def in_basis(self, basis: FluxBasis) -> "Flux":
        """The same flux in a basis that spans its own, as a new array."""
        if basis.degree == self.basis.degree:  # The extended basis begins with that of RT_k.
            return Flux(basis, np.pad(self.local, ((0, 0), (0, len(basis) - len(self.basis)))))
        return Flux(basis, self.local @ _embedding(self.basis, basis).T)


class Trial(NamedTuple):
    """A potential s and a flux σ. Once their gap is measured, they make a `Pair`."""

    potential: Potential
    flux: Flux


@functools.cache
def _traces(basis: Polynomials) -> np.ndarray:
    """(side, orthonormal function, node) The basis on each side, in that side's polynomials."""
    cell = basis.reference

    def on_side(side: int) -> np.ndarray:
        trace = projected(cell.facet, basis.degree, lambda at: basis(cell.on_side(at, side)))
        return trace.coefficients

    return np.array([on_side(side) for side in range(len(cell.sides))])


@functools.cache
def _embedding(coarse: FluxBasis, fine: FluxBasis) -> np.ndarray:
    """(fine function, coarse function) The coefficients of one basis in another that spans it."""
    columns = fine.functions.coefficients.reshape(-1, len(fine))
    raised = projected(fine.reference, fine.functions.degree, coarse.functions)
    targets = raised.coefficients.reshape(-1, len(coarse))
    return chop(np.linalg.lstsq(columns, targets, rcond=None)[0])

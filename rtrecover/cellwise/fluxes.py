"""Fluxes cell by cell, in one basis for RT_k and BDM_k that does not know about neighbours.

A coefficient on a side is the outward flow's moment against one of the side's orthonormal
polynomials, so the first is the flow itself. The basis of BDM_k is that of RT_k, then the bubbles:
the fields whose RT_k degrees of freedom all vanish, and so have no divergence.
"""

import functools
import math
from dataclasses import dataclass

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import DTypeLike
from scipy.linalg import null_space

from ..bridge import topology
from ..bridge.reference import SIMPLICES
from ..bridge.sharing import new_function
from ..bridge.spaces import flux_element
from ..core import tensors
from ..parallel.errors import refuse_if_any
from .fields import Combination, Field, Sampler
from .gluing import Gluing
from .polynomials import Polynomials, cleaned, count, legendre, of_element
from .regions import Region, Sites
from .rules import Rule, gauss, on_side, side_normal


@dataclass(frozen=True, eq=False)
class FluxBasis:
    """The basis of RT_k or BDM_k on the reference cell.

    Attributes:
        element: Basix's element for the same space.
        functions: First the RT functions of each side, then those inside; then the bubbles of each
            side, and those inside.
        on_sides: (side, moment) Which function has that moment.
    """

    element: FiniteElement
    functions: Polynomials
    on_sides: np.ndarray

    def __len__(self) -> int:
        return len(self.functions)

    @property
    def bubbles(self) -> slice:
        """The functions beyond those of RT_k."""
        return slice(len(raviart_thomas(self.functions.dim, self.functions.degree)), None)

    def from_element(self, element: FiniteElement) -> np.ndarray:
        """(function, dof) The coefficients of a Basix element's functions in this basis."""
        ours, theirs = self.functions.coefficients, of_element(element).coefficients
        ours, theirs = ours.reshape(-1, len(self)), theirs.reshape(-1, element.dim)
        # DOLFINx's map divides by det J, and ours by the volume.
        return cleaned(np.linalg.pinv(ours) @ theirs / math.factorial(self.functions.dim))


def side_moments(functions: Polynomials, degree: int) -> np.ndarray:
    """(side, moment, function) The moments of the outward flow, up to this degree."""
    dim = functions.dim
    rule, tests = gauss(dim - 1, functions.degree + degree), legendre(dim - 1, degree)
    flows = (
        side_normal(dim, side) @ functions(on_side(rule.points, side)) for side in range(dim + 1)
    )
    return cleaned(np.array([(tests(rule.points).T * rule.weights) @ flow for flow in flows]))


def _element(family: basix.ElementFamily, dim: int, degree: int) -> FiniteElement:
    return basix.create_element(family, SIMPLICES[dim], degree, basix.LagrangeVariant.legendre)


@functools.cache
def raviart_thomas(dim: int, degree: int) -> FluxBasis:
    """Basix's functions, scaled and turned outwards."""
    element = _element(basix.ElementFamily.RT, dim, degree)
    functions, on_sides = of_element(element), np.array(element.entity_dofs[dim - 1])
    moments = side_moments(functions, degree - 1).reshape(on_sides.size, -1).diagonal()
    scales = np.pad(moments, (0, len(functions) - on_sides.size), constant_values=abs(moments[0]))
    return FluxBasis(element, Polynomials(dim, degree, functions.coefficients / scales), on_sides)


@functools.cache
def brezzi_douglas_marini(dim: int, degree: int) -> FluxBasis:
    """The RT basis, and the bubbles."""
    rt, size = raviart_thomas(dim, degree), dim * count(dim, degree)
    everything = Polynomials(dim, degree, np.eye(size).reshape(-1, dim, size))
    moments, lower = side_moments(everything, degree), rt.on_sides.shape[1]
    top = moments[:, lower:].reshape(-1, size)
    inside = np.eye(size)[: dim * count(dim, degree - 2)]
    dofs = np.vstack([top, moments[:, :lower].reshape(-1, size), inside])
    bubbles = np.hstack([np.linalg.pinv(dofs)[:, : len(top)], null_space(dofs)])
    coefficients = np.dstack(
        [rt.functions.coefficients, cleaned(bubbles).reshape(size // dim, dim, -1)]
    )
    on_sides = np.hstack([rt.on_sides, len(rt) + np.arange(len(top)).reshape(dim + 1, -1)])
    element = _element(basix.ElementFamily.BDM, dim, degree)
    return FluxBasis(element, Polynomials(dim, degree, coefficients), on_sides)


def basis_for(element: FiniteElement) -> FluxBasis:
    """The basis that spans an RT or BDM element of any variant."""
    make = raviart_thomas if element.family == basix.ElementFamily.RT else brezzi_douglas_marini
    return make(element.points.shape[1], element.degree)


class Outflow(Field):
    """For a flux[cell, function], the outward normal component times the density of the area.

    It is read from a side's own coefficients, so it keeps its digits where it is tiny.
    """

    def __init__(self, basis: FluxBasis, flux: np.ndarray) -> None:
        self._on_sides, self._flux = basis.on_sides, flux
        self.degree = basis.functions.degree
        self._basis = legendre(basis.functions.dim - 1, self.degree)[: basis.on_sides.shape[1]]

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        def sample(sites: Sites) -> np.ndarray:
            moments = self._flux[sites.cells[:, None], self._on_sides[sites.side]]
            return self._basis.combine(moments, rule.points)

        return sample


class Orientations:
    """How each owned cell is turned against the global orientation of its facets. Collective."""

    def __init__(self, msh: Mesh) -> None:
        cells, dim = Region.whole(msh), msh.topology.dim
        bits = topology.orientations(msh)[cells.cells] & (2 ** (3 if dim == 2 else 12) - 1)
        signed = cells.map(gauss(dim, 0), lambda sites: tensors.determinant(sites.jacobian))
        codes = 2 * bits + (signed[:, 0] < 0)
        present = np.bincount(codes, minlength=1) > 0
        present[0] = True
        self._codes, self._kinds = np.flatnonzero(present), (np.cumsum(present) - 1)[codes]

    def _tables(self, basis: FluxBasis, element: FiniteElement) -> np.ndarray:
        """(kind, function, dof) From the values of a cell's global dofs to its coefficients."""
        turns = np.tile(np.eye(element.dim), (len(self._codes), 1, 1))
        for turn, code in zip(turns, self._codes.tolist(), strict=True):
            element.T_apply(turn.reshape(-1), element.dim, code // 2)
        signs = 1 - 2 * (self._codes[:, None, None] % 2)
        return cleaned(signs * basis.from_element(element) @ turns.swapaxes(1, 2))

    def gluing(self, V: fem.FunctionSpace, basis: FluxBasis, element: FiniteElement) -> Gluing:
        """From the degrees of freedom of V, whose element this is, to the basis."""
        return Gluing.of(V, self._tables(basis, element), self._kinds)

    def dual_gluing(self, V: fem.FunctionSpace, basis: FluxBasis) -> Gluing:
        """Its ``assemble`` adds up what each cell takes the degrees of freedom of V to be."""
        tables = np.linalg.inv(self._tables(basis, basis.element)).swapaxes(1, 2)
        return Gluing.of(V, cleaned(tables), self._kinds)

    def side_gluing(
        self, facets: Gluing, basis: FluxBasis, moments: slice, *, outward: bool
    ) -> Gluing:
        """From moments on the facets, in their global orientation, to those on the cells' sides.

        Args:
            facets: Numbers the sides.
            basis: The coefficients are those of ``basis.on_sides[:, moments]``, side by side.
            moments: All moments of some degrees.
            outward: Whether the quantity is a flow, with opposite signs for a facet's two cells.
        """
        dofs = np.array(basis.element.entity_dofs[basis.functions.dim - 1])
        tables = self._tables(basis, basis.element)
        lowest = tables[:, basis.on_sides[:, 0], dofs[:, 0]]
        rows, columns = basis.on_sides[:, moments], dofs[:, moments]
        scales = (abs(lowest) if outward else lowest).repeat(rows.shape[1], axis=1)
        tables = cleaned(tables[:, rows.ravel()][:, :, columns.ravel()] / scales[:, :, None])
        return Gluing(facets.index_map, rows.shape[1], facets.numbers, tables, self._kinds)


class FluxWriter:
    """Turns coefficients[cell, function] into functions of an RT or BDM space. Collective."""

    def __init__(self, V: fem.FunctionSpace, basis: FluxBasis, orientations: Orientations) -> None:
        self.space, self.orientations = V, orientations
        self._dual = orientations.dual_gluing(V, basis)
        uses = np.bincount(self._dual.numbers.ravel(), minlength=self._dual.size)
        self._shares = 1 / topology.sum_over_ranks(V.dofmap.index_map, uses)

    def __call__(self, local: np.ndarray, dtype: DTypeLike, name: str) -> fem.Function:
        """A new function. Collective."""
        result = new_function(self.space, dtype, name)
        result.x.array[:] = self._shares * self._dual.assemble(local)
        return result


def read_flux(flux: fem.Function, basis: FluxBasis, orientations: Orientations) -> np.ndarray:
    """(cell, function) The coefficients of an RT or BDM flux, from its owned values. Collective."""
    gluing = orientations.gluing(flux.function_space, basis, flux_element(flux))
    owned = flux.x.array[: gluing.owned]
    local = gluing.gather(gluing.extend(owned.astype(np.result_type(owned, np.float64))))
    refuse_if_any(
        flux.function_space.mesh.comm,
        not np.isfinite(local).all(),
        "The flux contains NaN or infinity. Check that the solve which produced it converged.",
    )
    return local


def flux_field(flux: fem.Function) -> Combination:
    """An RT or BDM flux, to be sampled. Collective."""
    basis = basis_for(flux_element(flux))
    return Combination(
        basis.functions, read_flux(flux, basis, Orientations(flux.function_space.mesh))
    )


def facets_of(V: fem.FunctionSpace) -> Gluing:
    """Numbers the owned cells' sides, alike where an RT or BDM space joins them."""
    dim, layout = V.mesh.topology.dim, V.dofmap.dof_layout
    first = [layout.entity_dofs(dim - 1, side)[0] for side in range(dim + 1)]
    return Gluing(V.dofmap.index_map, 1, V.dofmap.list[topology.owned_cells(V.mesh)][:, first])

"""Pass between DOLFINx's fluxes and each cell's own `FluxBasis`, and number the cells' sides."""

import numpy as np
from dolfinx import fem
from numpy.typing import DTypeLike

from ..bridge import topology
from ..bridge.sharing import new_function
from ..bridge.spaces import flux_element
from ..parallel.errors import refuse_if_any
from ..reference.fluxes import FluxBasis, basis_for
from ..reference.polynomials import legendre
from ..reference.rules import Rule
from .dofmaps import DofMap
from .fields import Combination, Field, Sampler
from .orientations import Orientations
from .points import QuadraturePoints
from .regions import Region


class Outflow(Field):
    """The outward normal component of a flux[cell, function], times the density of the area.

    It is read from a side's own coefficients, so it keeps its digits where it is tiny.
    """

    def __init__(self, basis: FluxBasis, flux: np.ndarray) -> None:
        self._on_sides = basis.on_sides
        self._flux = flux
        self.degree = basis.degree
        self._basis = legendre(basis.reference.facet, self.degree)[: basis.on_sides.shape[1]]

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        def sample(qp: QuadraturePoints) -> np.ndarray:
            moments = self._flux[qp.cells[:, None], self._on_sides[qp.side]]
            return self._basis.combine(moments, qp.rule.points)

        return sample


class FluxWriter:
    """Turns coefficients[cell, function] into functions of an RT or BDM space. Collective."""

    def __init__(self, V: fem.FunctionSpace, basis: FluxBasis, orientations: Orientations) -> None:
        self.space = V
        self.orientations = orientations
        self._dual = orientations.dual_dofmap(V, basis)
        uses = np.bincount(self._dual.numbers.ravel(), minlength=self._dual.size)
        self._shares = 1 / topology.sum_over_ranks(V.dofmap.index_map, uses)

    def __call__(self, local: np.ndarray, dtype: DTypeLike, name: str) -> fem.Function:
        """A new function, from local[cell, function]. A shared dof gets the mean. Collective."""
        result = new_function(self.space, dtype, name)
        result.x.array[:] = self._shares * self._dual.assemble(local)
        return result


def read_flux(flux: fem.Function, basis: FluxBasis, orientations: Orientations) -> np.ndarray:
    """(cell, function) The coefficients of an RT or BDM flux, from its owned values. Collective."""
    dofmap = orientations.dofmap(flux.function_space, basis, flux_element(flux))
    owned = flux.x.array[: dofmap.owned]
    local = dofmap.gather(dofmap.extend(owned.astype(np.result_type(owned, np.float64))))
    refuse_if_any(
        flux.function_space.mesh.comm,
        not np.isfinite(local).all(),
        "The flux contains NaN or infinity. Check that the solve which produced it converged.",
    )
    return local


def flux_field(flux: fem.Function, cells: Region) -> Combination:
    """An RT or BDM flux as a field on the cells. It is a copy of the coefficients. Collective."""
    basis = basis_for(flux_element(flux))
    return Combination(basis.functions, read_flux(flux, basis, Orientations(cells)))


def facets_of(V: fem.FunctionSpace) -> DofMap:
    """Number the owned cells' sides. Two sides share a number if the flux space joins them."""
    cell = topology.reference_of(V.mesh)
    layout = V.dofmap.dof_layout
    first = [layout.entity_dofs(cell.dim - 1, side)[0] for side in range(len(cell.sides))]
    return DofMap(V.dofmap.index_map, 1, V.dofmap.list[topology.owned_cells(V.mesh)][:, first])


def all_facets(cells: Region) -> DofMap:
    """Number the owned cells' sides by the mesh's facets, which join them across slits too."""
    sides = topology.entities_of_cells(cells.mesh, cells.dim - 1)[cells.cells]
    return DofMap(topology.index_map(cells.mesh, cells.dim - 1), 1, sides)

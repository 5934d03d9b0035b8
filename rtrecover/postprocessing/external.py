"""Take in a flux or a continuous function that someone else's solver has computed."""

import basix
import numpy as np
from dolfinx import fem

from ..bridge.spaces import flux_element, same_mesh
from ..cellwise.fluxes import facets_of, read_flux
from ..cellwise.functions import updated_ghosts
from ..equation.data import Reader
from ..equation.spaces import Spaces
from ..model.trial import Flux
from ..parallel.errors import refuse_if_any
from ..reference.fluxes import basis_for, raviart_thomas
from ..reference.rules import drawn_in

_DIVERGENCE = 1e-9  # A divergence below this share of a cell's flows is what a solver leaves.
_ROUNDINGS = 1e4  # A solver's flux may be off by so many roundings of its largest coefficient.


def external_flux(spaces: Spaces, flux: fem.Function) -> Flux:
    """The flux in the cells' own basis, after a check that it suits the problem. Collective."""
    element = flux_element(flux)
    if not same_mesh(flux.function_space.mesh, spaces.mesh):
        raise ValueError("The flux is on another mesh than the problem. State the problem on that.")
    is_conservative = (element.family.name, element.degree) == spaces.extended.space
    if element.degree != spaces.degree and not is_conservative:
        raise ValueError(
            f"The flux has the degree {element.degree}, but the problem {spaces.degree}. State "
            "the problem with the flux's degree."
        )
    refuse_if_any(
        spaces.comm,
        (~facets_of(flux.function_space).shared() & ~spaces.boundary.region.marks()).any(),
        "The flux is two-sided on inner facets where this problem has no condition. Give it the "
        "conditions that the flux was computed with.",
    )
    if np.iscomplexobj(flux.x.array) and spaces.dtype.kind != "c":
        raise ValueError("The flux is complex, but the problem is real. Use a complex PETSc build.")

    if element.degree > spaces.degree:
        _check_divergence(spaces, flux)
    basis = spaces.extended if is_conservative else basis_for(element)
    found = Flux(basis, read_flux(flux, basis, spaces.orientations).astype(spaces.dtype))
    if spaces.boundary.has_contacts:
        _check_contacts(spaces, found, flux.dtype)
    return found


def _check_contacts(spaces: Spaces, flux: Flux, dtype: np.dtype) -> None:
    """Refuse a flux whose two sides differ at a contact. Collective."""
    boundary = spaces.boundary
    largest = spaces.comm.allreduce(abs(flux.local).max(initial=0), op=max)
    differs = abs(flux.jumps(spaces)).max(axis=2) > _ROUNDINGS * np.finfo(dtype).eps * largest
    wrong = spaces.cells.sides_where(differs & boundary.region.marks() & ~boundary.marks())
    if wrong.count():
        raise ValueError(
            f"The flux does not fit the contact on {wrong.describe()}: what leaves one side must "
            "enter the other. Give the problem the conditions that the flux was computed with."
        )


def _check_divergence(spaces: Spaces, flux: fem.Function) -> None:
    """Refuse a flux of RT_(k+1) that the extended basis does not span. Collective."""
    k = spaces.degree
    whole = raviart_thomas(spaces.reference, k + 1)
    local = read_flux(flux, whole, spaces.orientations)
    beyond = local @ whole.functions.divergence[len(spaces.scalars) :].T
    share = max(_DIVERGENCE, _ROUNDINGS / 10 * np.finfo(flux.dtype).eps)
    outside = spaces.cells[abs(beyond).max(axis=1) > share * abs(local).max(axis=1)]
    if outside.count():
        raise ValueError(
            f"The flux is in RT_{k + 1}, and in {outside.describe()} its divergence has the degree "
            f"{k}. A problem of degree {k} bounds such a flux only if its divergence has the "
            f"degree {k - 1}, as the conservative flux's does. State the problem with degree "
            f"{k + 1}."
        )


def continuous_degree(spaces: Spaces, scalar: fem.Function) -> int:
    """The degree of a function, after a check that it is continuous, and on the problem's mesh."""
    if not isinstance(scalar, fem.Function) or scalar.ufl_shape:
        raise TypeError(
            "scalar must be a scalar Function, such as u or w.sub(i). Interpolate an expression "
            "into a Lagrange space first."
        )
    if not same_mesh(scalar.function_space.mesh, spaces.mesh):
        raise ValueError(
            "The scalar is on another mesh than the problem. State the problem on that."
        )
    element = scalar.ufl_element()
    if element.is_quadrature or element.basix_sobolev_space != basix.SobolevSpace.H1:
        raise TypeError(
            "This scalar is not continuous. Pass the flux that goes with the scalar: "
            "error_bound(flux, scalar). Or interpolate it into a Lagrange space."
        )
    highest = spaces.reference.highest_degree
    if element.polyset_type != basix.PolysetType.standard or element.embedded_superdegree > highest:
        raise ValueError(
            f"The scalar must be one polynomial on each cell, of degree {highest} at most. "
            "Interpolate it into such a Lagrange space."
        )
    return element.embedded_superdegree


def nodal_values(spaces: Spaces, scalar: fem.Function) -> np.ndarray:
    """(cell, node) A function's values at the nodes of the potentials. Collective."""
    cell = spaces.reference
    at_nodes = drawn_in(cell, cell.lagrange(spaces.potentials.degree).points, 0.0)
    field = Reader(spaces.mesh, spaces.dtype)(scalar, "scalar")
    with updated_ghosts(scalar):
        return spaces.cells.map(at_nodes, lambda _, values: values, field)

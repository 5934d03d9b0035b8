"""Recognise H(div) spaces and functions, and refuse everything else."""

from typing import Any

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..parallel.errors import refuse_if_any
from . import versions
from .elements import Elements
from .meshes import check_mesh
from .slits import count_slits
from .topology import local_count, reference_of


def elements_of(V: fem.FunctionSpace, *, bdm: bool = False) -> Elements:
    """Describe a Raviart–Thomas space, or if allowed a BDM space; or say why it is neither."""
    families = [basix.ElementFamily.RT, *([basix.ElementFamily.BDM] if bdm else [])]
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(
            f"Expected a Raviart–Thomas FunctionSpace, not {type(V).__name__}. "
            "For a function, pass flux.function_space."
        )
    check_mesh(V.mesh)
    element = V.ufl_element()
    if element.is_mixed:
        raise ValueError(
            "This is a mixed space or function. Pass its Raviart–Thomas part, such as w.sub(0)."
        )
    if element.element_family not in families or element.discontinuous:
        family = "Lagrange" if element.family_name == "P" else element.family_name
        kind = f"discontinuous {family}" if element.discontinuous else family
        raise ValueError(
            f"The flux must be in a Raviart–Thomas {'or BDM ' * bdm}space, not in {kind}. Pass the "
            'RT part of your solution, or interpolate the flux into functionspace(mesh, ("RT", k)).'
        )
    geometry = versions.coordinate_element(V.mesh)
    variant = basix.LagrangeVariant(geometry.variant)
    return Elements(
        reference_of(V.mesh),
        element.degree,
        element.lagrange_variant,
        geometry.degree,
        variant,
        element.element_family,
        element.dpc_variant,
    )


def space_of(flux: fem.Function) -> fem.FunctionSpace:
    """The space of what should be a function."""
    if not isinstance(flux, fem.Function):
        raise TypeError(
            f"The flux must be a Raviart–Thomas dolfinx.fem.Function, not {type(flux).__name__}. "
            "For a mixed solution pass w.sub(i), not ufl.split(w)[i]; interpolate an expression "
            "into an RT space first."
        )
    return flux.function_space


def flux_element(flux: fem.Function) -> FiniteElement:
    """The element of a Raviart–Thomas or BDM function, in double precision."""
    return elements_of(space_of(flux), bdm=True).flux()


def is_macro(element: Any) -> bool:
    """Whether a UFL element, or a part of it, has several polynomial pieces in a cell."""
    if element.is_mixed:
        return any(map(is_macro, element.sub_elements))
    return element.polyset_type != basix.PolysetType.standard


def same_mesh(a: Mesh, b: Mesh) -> bool:
    """Whether two Python objects wrap one mesh."""
    return versions.same(a, b)


def values_in(V: fem.FunctionSpace, flux: fem.Function) -> np.ndarray:
    """The flux's owned coefficients as V numbers them, as floats (dof, part). Collective.

    A complex flux has two parts. The flux may belong to a twin of V, such as its collapse.
    """
    twin = space_of(flux)
    if not same_mesh(twin.mesh, V.mesh):
        raise ValueError("The flux is on another mesh. Create a new Recovery for each mesh.")
    if elements_of(twin, bdm=True) != elements_of(V, bdm=True):
        raise ValueError(
            f"The flux is from another space: {twin.ufl_element()}, not {V.ufl_element()}. "
            "Create a Recovery(flux.function_space) for it."
        )
    array = flux.x.array
    if not versions.same(twin.dofmap, V.dofmap):
        array = array[_places_in(twin, V)]
    owned = array[: V.dofmap.index_map.size_local]
    # The array of a mixed function holds the other parts too, which may be anything.
    finite, dofs = np.isfinite(owned), V.dofmap.list
    refuse_if_any(
        V.mesh.comm,
        not (finite.all() or finite[dofs[dofs < len(owned)]].all()),
        "The flux contains NaN or infinity. Check that the solve which produced it converged.",
    )
    parts = 2 if np.iscomplexobj(owned) else 1
    return owned.view(owned.real.dtype).astype(np.float64, copy=False).reshape(-1, parts)


def _places_in(twin: fem.FunctionSpace, V: fem.FunctionSpace) -> np.ndarray:
    """The twin's number for each of V's local dofs. Collective."""
    places = np.zeros(local_count(V.dofmap.index_map), dtype=np.int32)
    places[V.dofmap.list] = twin.dofmap.list
    refuse_if_any(
        V.mesh.comm,
        count_slits(twin) != count_slits(V) or (places[V.dofmap.list] != twin.dofmap.list).any(),
        "The flux is from another space, which is two-sided on other inner facets. Create a "
        "Recovery(flux.function_space) for it.",
    )
    return places

"""Recognise H(div) and H(curl) spaces and functions, and refuse everything else."""

from typing import Any

import basix
import numpy as np
from basix import ElementFamily, LagrangeVariant
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..parallel.errors import refuse_if_any
from . import versions
from .elements import Elements
from .meshes import check_mesh
from .nodes import map_element
from .slits import count_slits
from .topology import local_count, reference_of


def elements_of(V: fem.FunctionSpace, *, bdm: bool = False, nedelec: bool = False) -> Elements:
    """Describe a Raviart–Thomas space or another that is allowed, or say why V is none of them."""
    families = {ElementFamily.RT: "Raviart–Thomas"}
    families |= {ElementFamily.BDM: "BDM"} if bdm else {}
    families |= {ElementFamily.N1E: "N1curl"} if nedelec else {}
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(
            f"Expected a Raviart–Thomas FunctionSpace, not {type(V).__name__}. "
            "For a function, pass flux.function_space."
        )
    check_mesh(V.mesh)
    element = V.ufl_element()
    if element.is_mixed:
        raise ValueError("This is a mixed space or function. Pass one part, such as w.sub(0).")
    if element.element_family not in families or element.discontinuous or element.block_size > 1:
        allowed = " or ".join(", ".join(families.values()).rsplit(", ", 1))
        cure = (
            "Pass the RT part of your solution, or interpolate the flux into "
            'functionspace(mesh, ("RT", k)).'
        )
        raise ValueError(
            f"The flux must be in a {allowed} space, not in {name_of(element)}. "
            f"{_cure_for_recovery(element) if nedelec else cure}"
        )
    return elements_on(V.mesh, element.degree)._replace(
        variant=element.lagrange_variant,
        family=element.element_family,
        dpc_variant=element.dpc_variant,
    )


def elements_on(msh: Mesh, degree: int) -> Elements:
    """Describe DOLFINx's default Raviart–Thomas space of a degree."""
    geometry = map_element(msh)
    return Elements(
        reference_of(msh),
        degree,
        LagrangeVariant.legendre,
        geometry.degree,
        geometry.lagrange_variant,
    )


def name_of(element: Any) -> str:
    """The name that messages give a UFL element, such as "discontinuous Lagrange"."""
    usual = {"P": "Lagrange", "N1E": "N1curl", "N2E": "N2curl"}
    name = usual.get(element.family_name, element.family_name)
    if element.element_family != ElementFamily.P and element.block_size > 1:
        name = f"several copies of {name}"
    return f"discontinuous {name}" if element.discontinuous else name


def is_lagrange(element: Any) -> bool:
    """Whether a UFL element is a scalar, a vector or a tensor of polynomials, continuous or not."""
    is_polynomial = not element.is_mixed and element.element_family == ElementFamily.P
    return is_polynomial and not is_macro(element)


def is_continuous_lagrange(element: Any) -> bool:
    """Whether a UFL element is a scalar, a vector or a tensor of continuous polynomials."""
    return is_lagrange(element) and not element.discontinuous


def _cure_for_recovery(element: Any) -> str:
    if is_continuous_lagrange(element):
        return "It is continuous already. For its gradient, call recover_gradient(u)."
    if not element.reference_value_shape:
        return (
            "For the scalar of a mixed method, call recover_scalar(flux, scalar). For the gradient "
            "of a continuous Lagrange function, call recover_gradient(u)."
        )
    return (
        'If its normal component is continuous, interpolate it into ("RT", k); if its tangential '
        'ones are, into ("N1curl", k). If it is the gradient of u, call recover_gradient(u).'
    )


def recoverable(V: fem.FunctionSpace) -> Elements:
    """Describe an RT, BDM or N1curl space, or say why `recover` cannot take V."""
    return elements_of(V, bdm=True, nedelec=True)


def space_of(flux: fem.Function) -> fem.FunctionSpace:
    """The space of the user's flux, or a ``TypeError`` with the cure if it is no Function."""
    if not isinstance(flux, fem.Function):
        raise TypeError(
            f"The flux must be a dolfinx.fem.Function, not {type(flux).__name__}. For a mixed "
            "solution pass w.sub(i), not ufl.split(w)[i]. For grad(u), call recover_gradient(u). "
            "Interpolate any other expression into a Raviart–Thomas space first."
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
    if recoverable(twin) != recoverable(V):
        raise ValueError(
            f"The flux is from another space: {twin.ufl_element()}, not {V.ufl_element()}. "
            "Create a Recovery(flux.function_space) for it."
        )
    array = flux.x.array
    if not versions.same(twin.dofmap, V.dofmap):
        array = array[_places_in(twin, V)]
    owned = array[: V.dofmap.index_map.size_local]
    # The array of a mixed function holds the other parts too, which may be anything.
    finite = np.isfinite(owned)
    dofs = V.dofmap.list
    refuse_if_any(
        V.mesh.comm,
        not (finite.all() or finite[dofs[dofs < len(owned)]].all()),
        "The flux contains NaN or infinity. Check that the solve which produced it converged.",
    )
    return real_parts(owned[:, None])


def real_parts(values: np.ndarray) -> np.ndarray:
    """Doubles for values[dof, component], with the two parts of a complex one side by side."""
    return values.view(values.real.dtype).astype(np.float64, copy=False)


def slits_of(V: fem.FunctionSpace) -> int:
    """On how many facets a space is two-sided, as only a flux's can be. Collective."""
    is_flux = V.ufl_element().element_family in (ElementFamily.RT, ElementFamily.BDM)
    return count_slits(V) if is_flux else 0


def _places_in(twin: fem.FunctionSpace, V: fem.FunctionSpace) -> np.ndarray:
    """The twin's number for each of V's local dofs. Collective."""
    places = np.zeros(local_count(V.dofmap.index_map), dtype=np.int32)
    places[V.dofmap.list] = twin.dofmap.list
    refuse_if_any(
        V.mesh.comm,
        slits_of(twin) != slits_of(V) or (places[V.dofmap.list] != twin.dofmap.list).any(),
        "The flux is from another space, which is two-sided on other inner facets. Create a "
        "Recovery(flux.function_space) for it.",
    )
    return places


def scalar_spaces(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces of V that cannot be split further. An RT space is one of them."""
    parts = [V.sub(index) for index in range(V.num_sub_spaces)]
    return [leaf for part in parts for leaf in scalar_spaces(part)] or [V]

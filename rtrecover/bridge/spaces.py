"""Recognise H(div) and H(curl) spaces and functions, and refuse everything else."""

from typing import Any

import basix
from basix import ElementFamily, LagrangeVariant
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh

from . import versions
from .elements import Elements
from .meshes import check_mesh
from .nodes import map_element
from .topology import reference_of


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
    """What to call or to pass instead, for a field of an element that `recover` cannot take."""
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


def scalar_spaces(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces of V that cannot be split further. An RT space is one of them."""
    parts = [V.sub(index) for index in range(V.num_sub_spaces)]
    return [leaf for part in parts for leaf in scalar_spaces(part)] or [V]

"""Refuse the functions that cannot be probed, written or drawn."""

from dolfinx import fem

from ..bridge.meshes import check_mesh
from ..bridge.spaces import is_macro


def check_field(field: fem.Function) -> None:
    """Refuse what has no value at every point of a mesh."""
    if not isinstance(field, fem.Function):
        raise TypeError(
            f"The field must be a dolfinx.fem.Function, not {type(field).__name__}. For a mixed "
            "solution pass w.sub(i), not ufl.split(w)[i]; interpolate an expression first."
        )
    check_mesh(field.function_space.mesh)
    element = field.ufl_element()
    if element.is_mixed:
        raise ValueError(f"{field.name!r} is a mixed function. Pass its parts, such as w.sub(0).")
    if element.is_quadrature:
        raise ValueError(
            f"{field.name!r} has values at quadrature points only. Project it into a DG space."
        )


def refuse_macro_element(field: fem.Function) -> None:
    """Refuse what is no single polynomial on a cell, and so cannot be drawn as one."""
    if is_macro(field.ufl_element()):
        raise ValueError(
            f'{field.name!r} is in a macro element such as "iso", which has kinks inside the '
            "cells. Interpolate it into a Lagrange space of twice its degree, or use probe."
        )

"""Refuse the fields that cannot be probed, written or drawn."""

from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..bridge.meshes import check_mesh
from ..bridge.spaces import is_macro
from ..cellwise.lowering import check_formula

_ON_FACETS = (classes.Restricted, classes.GeometricFacetQuantity, classes.FacetAvg)


def check_field(field: fem.Function) -> None:
    """Refuse a function that is mixed, or that has no value at some points of its mesh."""
    check_mesh(field.function_space.mesh)
    element = field.ufl_element()
    if element.is_mixed:
        raise ValueError(f"{field.name!r} is a mixed function. Pass its parts, such as w.sub(0).")
    _refuse_quadrature(field)


def check_expression(formula: classes.Expr) -> None:
    """Refuse an expression that has no value at every point of a mesh."""
    for node in unique_pre_traversal(formula):
        if isinstance(node, fem.Function):
            _refuse_quadrature(node)
        elif isinstance(node, _ON_FACETS):
            raise ValueError(
                f"The expression has a {type(node).__name__}, which exists on facets only. Build "
                "it from what has a value inside the cells; give a normal as ufl.as_vector."
            )
    check_formula(formula, "The expression")


def _refuse_quadrature(field: fem.Function) -> None:
    """Refuse a function whose element, or any part of it, is a quadrature element."""
    elements = [field.ufl_element()]
    for element in elements:
        if element.is_mixed:
            elements += element.sub_elements
        elif element.is_quadrature:
            raise ValueError(
                f"{field.name!r} has values at quadrature points only. Project it into a DG space."
            )


def refuse_macro_element(field: fem.Function) -> None:
    """Refuse a function of a macro element, which cannot be drawn as one polynomial a cell."""
    if is_macro(field.ufl_element()):
        raise ValueError(
            f'{field.name!r} is in a macro element such as "iso", which has kinks inside the '
            "cells. Interpolate it into a Lagrange space of twice its degree, or use probe."
        )

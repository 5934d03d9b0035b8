"""Read from a UFL expression whether it is a polynomial on each cell, and where it may jump."""

import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from ..bridge import topology, versions
from ..bridge.spaces import is_macro

_COORDINATES = (classes.SpatialCoordinate, classes.CellCoordinate)
_SWITCHES = (classes.Conditional, classes.MinValue, classes.MaxValue)
# These jump, or have poles from which other operators can make a jump.
_MAY_JUMP = (classes.Conditional, classes.Atan2, classes.Ln, classes.Tan, classes.BesselFunction)
_KEEP_POLYNOMIALS = (
    *(classes.Sum, classes.Product, classes.IndexSum, classes.Indexed, classes.ComponentTensor),
    *(classes.ListTensor, classes.Grad, classes.Variable, classes.Conj, classes.Real, classes.Imag),
    classes.Restricted,
)


class Smoothness:
    """How an expression varies within a cell, as far as its operators and elements tell.

    Args:
        formula: An expression whose derivatives and tensor algebra UFL has expanded.
        msh: The mesh. Only the kind of its cells counts, so its nodes may move later.

    Attributes:
        degree: Its degree in the reference coordinates; None if it may be no polynomial.
        affine_degree: Its degree on an affine cell.
        switches: Whether it may have a jump or a kink inside a cell.
        is_continuous: Whether it is built from x and Constants, by operators that make no jump.
    """

    def __init__(self, formula: classes.Expr, msh: Mesh) -> None:
        is_straight = versions.coordinate_element(msh).degree == 1
        is_affine = is_straight and topology.reference_of(msh).is_simplex
        varying = _varying(formula, is_affine)
        has_kinks = any(_has_kinks(each.ufl_element()) for each in extract_coefficients(formula))
        self.switches = has_kinks or any(isinstance(node, _SWITCHES) for node in varying)
        self.is_continuous = all(
            _is_continuous(node, varying) for node in unique_pre_traversal(formula)
        )
        self.affine_degree = _degree(formula, is_affine=True)
        self.degree = _degree(formula, is_affine) if is_straight or not varying else None


def _is_continuous(node: classes.Expr, varying: dict) -> bool:
    """Whether a node is continuous on the whole mesh, given that its operands are."""
    if isinstance(node, classes.Coefficient | classes.GeometricQuantity):
        return isinstance(node, classes.SpatialCoordinate)
    if node not in varying:
        return True
    if isinstance(node, classes.Division):
        return node.ufl_operands[1] not in varying
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, classes.RealValue) and float(exponent) >= 0
    return not isinstance(node, _MAY_JUMP)


def _has_kinks(element: ufl.AbstractFiniteElement) -> bool:
    """Whether an element, or a part of it, has several polynomial pieces in a cell."""
    if element.is_mixed:
        return any(map(_has_kinks, element.sub_elements))
    return not element.is_quadrature and is_macro(element)


def _has_degree(element: ufl.AbstractFiniteElement) -> bool:
    """Whether an element's functions are single polynomials on the reference cell."""
    if element.is_mixed:
        return all(map(_has_degree, element.sub_elements))
    return not (element.is_quadrature or is_macro(element))


def _varying(formula: classes.Expr, is_affine: bool) -> dict[classes.Expr, None]:
    """The nodes that are not constant on each cell, with operands before their operators."""
    found: dict[classes.Expr, None] = {}
    for node in unique_post_traversal(formula):
        if isinstance(node, classes.Coefficient):
            varies = not (_has_degree(node.ufl_element()) and node.is_cellwise_constant())
        elif isinstance(node, classes.GeometricQuantity):
            is_constant = is_affine or node.is_cellwise_constant()
            varies = isinstance(node, _COORDINATES) or not is_constant
        else:
            varies = any(operand in found for operand in node.ufl_operands)
        if varies:
            found[node] = None
    return found


def _degree(formula: classes.Expr, is_affine: bool) -> int | None:
    """A formula's degree in the reference coordinates under a map of degree 1, or else None."""
    varying = _varying(formula, is_affine)
    if not varying:
        return 0
    if not is_affine and any(map(_needs_jacobian, varying)):
        return None
    is_polynomial = all(_keeps_polynomials(node, varying) for node in varying)
    return estimate_total_polynomial_degree(formula) if is_polynomial else None


def _needs_jacobian(node: classes.Expr) -> bool:
    """Whether a node depends on the Jacobian, and so is no polynomial where that varies."""
    if isinstance(node, classes.Coefficient):
        element = node.ufl_element()
        return any(
            each.pullback != ufl.identity_pullback for each in element.sub_elements or [element]
        )
    is_geometric = isinstance(node, classes.GeometricQuantity | classes.Grad)
    return is_geometric and not isinstance(node, _COORDINATES)


def _keeps_polynomials(node: classes.Expr, varying: dict) -> bool:
    """Whether a node is a polynomial, given that its operands are."""
    if isinstance(node, classes.Coefficient):
        return _has_degree(node.ufl_element())
    if isinstance(node, classes.Division):
        return node.ufl_operands[1] not in varying
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, classes.IntValue) and int(exponent) >= 0
    return not node.ufl_operands or isinstance(node, _KEEP_POLYNOMIALS)

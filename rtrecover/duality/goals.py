"""The derivative of a goal, which is the load of the adjoint problem.

A complex goal such as ∫ |u|² depends on u and on its conjugate ū. It then has one derivative for
each, as Wirtinger defined them: M(u + e) ≈ M(u) + m·e + conj(m̃·e).
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .assembly import vector_of


class Derivative(NamedTuple):
    """One part of a goal's change with u.

    Attributes:
        load: (owned unknown) Its product with the change of u's coefficients gives the part.
        is_conjugate: Whether the part is the conjugate of that product.
    """

    load: np.ndarray
    is_conjugate: bool


def derivatives(goal: ufl.Form, u: fem.Function) -> list[Derivative]:
    """The parts of a goal's derivative at u. It has two if it depends on ū too. Collective."""
    V = u.function_space
    v = ufl.TestFunction(V)
    if not np.iscomplexobj(u.x.array):
        return [Derivative(vector_of(expand_derivatives(ufl.derivative(goal, u, v)), V), False)]
    conjugate = ufl.Coefficient(V)
    split = with_conjugate(goal, u, conjugate)
    found = []
    for variable in (u, conjugate):
        form = expand_derivatives(ufl.derivative(split, variable, v))
        # FFCx wants the test function conjugated. The basis is real, so only its factor changes.
        form = ufl.replace(map_integrands(ufl.conj, form), _conjugates(form, u, conjugate))
        if not form.empty():
            load = vector_of(form, V)
            found.append(Derivative(load.conj() if variable is u else load, variable is not u))
    return found


def with_conjugate(form: ufl.Form, u: fem.Function, conjugate: ufl.Coefficient) -> ufl.Form:
    """The same form, written without conj, real, imag or abs of u, but with a symbol for ū."""

    def rewritten(integrand: Expr) -> Expr:
        # Each part that depends on u, and its conjugate, in terms of the two symbols.
        pairs = {u: (u, conjugate)}
        for node in unique_post_traversal(integrand):
            if not isinstance(node, classes.Condition) and pairs.keys() & set(node.ufl_operands):
                operands = [pairs.get(each) or _plain_pair(each) for each in node.ufl_operands]
                pairs[node] = _pair(node, operands)
        return pairs[integrand][0] if integrand in pairs else integrand

    return map_integrands(rewritten, expand_derivatives(form))


def _plain_pair(node: Expr) -> tuple[Expr, Expr]:
    """An operand that is not differentiated, and its conjugate if it is a number."""
    is_number = not isinstance(node, classes.MultiIndex | classes.Label | classes.Condition)
    return node, ufl.conj(node) if is_number else node


def _pair(node: Expr, operands: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
    """An operator's result and its conjugate, from those of its operands."""
    value, conjugate = operands[0]
    if isinstance(node, classes.Conj):
        return conjugate, value
    if isinstance(node, classes.Real):
        return ((value + conjugate) / 2,) * 2
    if isinstance(node, classes.Imag):
        return ((value - conjugate) / 2j,) * 2
    if isinstance(node, classes.Abs):
        return (ufl.sqrt(value * conjugate),) * 2
    values, conjugates = zip(*operands, strict=True)
    return node._ufl_expr_reconstruct_(*values), node._ufl_expr_reconstruct_(*conjugates)


def _conjugates(form: ufl.Form, u: fem.Function, conjugate: ufl.Coefficient) -> dict[Expr, Expr]:
    """What to put for the symbol ū and its gradients, since UFL wants conj outside of those."""
    mapping = {conjugate: ufl.conj(u)}
    for gradient in ufl.algorithms.extract_type(form, classes.Grad):
        if conjugate in ufl.algorithms.extract_coefficients(gradient):
            mapping[gradient] = ufl.conj(ufl.replace(gradient, {conjugate: u}))
    return mapping

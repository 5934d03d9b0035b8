"""Read an integrand as a polynomial in the unknown, the test function and their derivatives.

Each of those is replaced by an indeterminate, and the integrand's own operations are carried out
on polynomials. So it does not matter how a term is written, and every part of the integrand ends
up in some coefficient.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..cellwise.interpreter import REAL, Input, Program

_HIGHEST_DEGREE = 2  # A residual has one u and one v, and an energy has two u.


class NotPolynomial(ValueError):
    """The integrand is no polynomial of degree two at most."""


class Symbol(NamedTuple):
    """An indeterminate: u or v, or one of their derivatives.

    Attributes:
        name: "u" or "v".
        axes: Those along which it is differentiated.
        side: On an inner facet, "+" or "-" for a derivative. The functions themselves do not jump.
    """

    name: str
    axes: tuple[int, ...]
    side: str


# The coefficient of each product of symbols, which are sorted with v first.
Polynomial = dict[tuple[Symbol, ...], Expr]


def coefficients_of(integrand: Expr, names: Mapping[Expr, str], dim: int) -> dict[str, Expr]:
    """The coefficient of each kind of term in an integrand, such as "v", "v u" or "∇v ∇u".

    A coefficient has one axis for each ∇, in their order. That of two gradients is a scalar if it
    is a multiple of the identity. Derivatives from one side of a facet are marked, as in "∇u(+)".

    Args:
        integrand: A scalar expression.
        names: "u" for the unknown, and "v" for the test function if there is one.
        dim: The number of coordinates.

    Raises:
        NotPolynomial: If there is any other operation on u or v than sums and products of two.
    """
    program = Program(expand_derivatives(integrand))
    inputs = {each: _entries(each, names) for each in program.inputs}
    operators = {kind: functools.partial(_operate, kind) for kind in REAL}
    tensors: dict[str, np.ndarray] = {}
    for symbols, coefficient in _polynomial(program(operators, inputs, (1, 1))).items():
        kind = " ".join(map(_label, symbols))
        axes = tuple(axis for symbol in symbols for axis in symbol.axes)
        tensors.setdefault(kind, np.full(len(axes) * [dim], ufl.zero(), object))[axes] = coefficient
    return {kind: _tensor(entries, kind == "∇u ∇u") for kind, entries in tensors.items()}


def _label(symbol: Symbol) -> str:
    return len(symbol.axes) * "∇" + symbol.name + (f"({symbol.side})" if symbol.side else "")


def _tensor(entries: np.ndarray, is_triangle: bool) -> Expr:
    """The UFL tensor with these entries. A triangle stands for a symmetric matrix."""
    if not entries.ndim:
        return entries.item()
    if entries.ndim == 2:
        if is_triangle:
            for i, j in itertools.combinations(range(len(entries)), 2):
                entries[i, j] = entries[j, i] = entries[i, j] / 2
        first = entries[0, 0]
        if all(each == (ufl.zero(), first)[i == j] for (i, j), each in np.ndenumerate(entries)):
            return first
    return ufl.as_tensor(entries.tolist())


def _entries(source: Input, names: Mapping[Expr, str]) -> np.ndarray:
    """The polynomial for each component of a program's input."""
    node, side = source
    inner = node
    while isinstance(inner, classes.Grad):
        [inner] = inner.ufl_operands
    if inner not in names and any(each in names for each in traverse_unique_terminals(node)):
        raise NotPolynomial
    entries = np.empty(node.ufl_shape, object)
    for axes in np.ndindex(node.ufl_shape):
        if inner in names:
            entries[axes] = {(Symbol(names[inner], axes, side if axes else ""),): ufl.as_ufl(1)}
        else:
            datum = node(side) if side else node
            entries[axes] = {(): datum[axes] if axes else datum}
    return entries


def _polynomial(value: Any) -> Polynomial:
    """A value of a program as a polynomial. It may be a number, or an array with one entry."""
    value = value.item() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return value
    # UFL knows a power for a polynomial only if its exponent is an integer.
    is_small_integer = isinstance(value, float) and value.is_integer() and abs(value) < 100
    return {(): ufl.as_ufl(int(value) if is_small_integer else value)} if value else {}


def _operate(kind: type, *values: Any) -> Polynomial:
    """Carry out one of UFL's scalar operations on polynomials."""
    operands = [_polynomial(each) for each in values]
    data = [each.get((), ufl.zero()) for each in operands]
    varies = [any(each) for each in operands]
    first = operands[0]
    terms: Polynomial
    if not any(varies):
        terms = {(): kind(*data)}
    elif kind is classes.Sum:
        terms = _joined(classes.Sum, *operands)
    elif kind is classes.Product:
        terms = _product(*operands)
    elif kind is classes.Division and not varies[1]:
        terms = {symbols: each / data[1] for symbols, each in first.items()}
    elif kind is classes.Power and not varies[1] and data[1] == ufl.as_ufl(2):
        terms = _product(first, first)
    elif kind is classes.Conj:  # Bounds are for a real u, and v takes no values.
        terms = {symbols: ufl.conj(each) for symbols, each in first.items()}
    elif kind is classes.Conditional:
        terms = _joined(functools.partial(ufl.conditional, data[0]), *operands[1:])
    else:
        raise NotPolynomial
    return {symbols: each for symbols, each in terms.items() if not isinstance(each, classes.Zero)}


def _joined(join: Any, first: Polynomial, second: Polynomial) -> Polynomial:
    """Join the coefficients that two polynomials have for each product of symbols."""
    zero = ufl.zero()
    return {each: join(first.get(each, zero), second.get(each, zero)) for each in first | second}


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    terms: Polynomial = {}
    for (left, a), (right, b) in itertools.product(first.items(), second.items()):
        symbols = tuple(sorted(left + right, reverse=True, key=_rank))
        if len(symbols) > _HIGHEST_DEGREE:
            raise NotPolynomial
        terms[symbols] = terms.get(symbols, 0) + a * b
    return terms


def _rank(symbol: Symbol) -> tuple:
    """Falling ranks put v before u, and the derivatives of one function in rising order."""
    return symbol.name, [-axis for axis in symbol.axes], symbol.side

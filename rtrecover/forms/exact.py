"""Read the argument ``exact``: the formulas that some Functions of the data only interpolate."""

import graphlib
from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..bridge import versions
from .conditions import Formula
from .views import is_view


def read_exact(exact: Any, u: fem.Function) -> dict[fem.Function, Formula]:
    """The user's formulas, checked, and written without the Functions that have one. Collective.

    Args:
        exact: None, or a dict from Functions on the mesh of u to formulas of their shapes.
        u: The unknown.
    """
    if not (exact is None or isinstance(exact, Mapping)):
        raise TypeError(f"exact must be a dict such as {{g: formula}}, not {type(exact).__name__}.")
    formulas = {function: _checked(function, given, u) for function, given in (exact or {}).items()}
    inside = {function: _functions_in(formula) for function, formula in formulas.items()}
    refuse_views([each for functions in inside.values() for each in functions], formulas)
    needs = {function: [each for each in inside[function] if each in inside] for function in inside}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as cycle:
        raise ValueError(
            f"The formula in exact for {cycle.args[1][0].name} depends on that Function itself. "
            "Write it in x, Constants and other Functions."
        ) from None
    for function in order:
        for inner in needs[function]:
            if not isinstance(formulas[inner], Expr):
                raise ValueError(
                    f"The formula in exact for {function.name} holds {inner.name}, whose own is a "
                    "Python function. Give both in UFL, or both as Python functions."
                )
            formulas[function] = ufl.replace(formulas[function], {inner: formulas[inner]})
    return formulas


def refuse_views(data: Iterable[fem.Function], exact: Mapping[fem.Function, Formula]) -> None:
    """Refuse data that shares the values of a Function in ``exact``, but not its formula.

    It would count as exact data, although it is an interpolant. Collective.
    """
    for datum in (each for each in data if each not in exact):
        for function in exact:
            if is_view(datum, function) or is_view(function, datum):
                raise ValueError(
                    f"exact gives a formula for {function.name}, but the problem also reads those "
                    "values through another Function, as sub and split make one. Give that very "
                    "object a formula too, or take the parts by ufl.split."
                )


def _checked(function: Any, given: Any, u: fem.Function) -> Formula:
    """One formula of ``exact``, if it suits its Function, which is data on the mesh of u."""
    if not isinstance(function, fem.Function) or function is u:
        raise TypeError(
            "The keys of exact are the Functions of the data, which interpolate formulas. "
            "It is no place for the exact solution."
        )
    msh = u.function_space.mesh
    formula = ufl.as_ufl(given) if isinstance(given, Number) else given
    name = f"The formula in exact for {function.name}"
    if not callable(formula):
        raise TypeError(f"{name} must be UFL or a function of x, not {type(given).__name__}.")
    parts = [function, formula] if isinstance(formula, Expr) else [function]
    if not all(versions.formula_belongs_to(each, msh) for each in parts):
        raise ValueError(f"{name} refers to another mesh than that of u.")
    if parts[-1].ufl_shape != function.ufl_shape:
        raise ValueError(f"{name} must have the shape {function.ufl_shape}.")
    if any(each is u or is_view(each, u) for each in _functions_in(formula)):
        raise ValueError(f"{name} holds the unknown u. Write that dependence into the form.")
    if isinstance(formula, Expr) and not extract_domains(formula):
        # UFL can differentiate only a formula that knows its mesh, and a plain number does not.
        return formula + fem.Constant(msh, np.zeros(formula.ufl_shape, function.dtype))
    return formula


def _functions_in(formula: Formula) -> list[fem.Function]:
    """The Functions in a UFL formula; none for a Python function."""
    return list(extract_coefficients(formula)) if isinstance(formula, Expr) else []

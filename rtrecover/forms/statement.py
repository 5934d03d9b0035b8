"""The user's equation, conditions and goals on one mesh, checked and in one form."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import has_exact_type
from ufl.classes import CoefficientDerivative, Zero
from ufl.core.expr import Expr
from ufl.equation import Equation

from ..bridge import versions
from .conditions import Condition, Formula, part_of, read_conditions
from .measures import loaded_facets, with_common_tags


@dataclass(frozen=True, eq=False)
class Statement:
    """Find u that meets the conditions, with F(u; v) = 0 for all v; and then each goal M(u).

    Attributes:
        residual: F(u; v), whose one argument is the test function. For ``a == L`` it is
            a(u, v) − L(v). Its integrals keep the user's measures, with their tags.
        u: The unknown, which is a coefficient of the residual and of the goals.
        conditions: The Dirichlet conditions, as those of the continuous problem.
        bcs: The same for DOLFINx, on the space of u. On the first mesh they are the user's own.
        goals: Forms without arguments.
        exact: The formulas that some Functions of the forms or conditions only interpolate. The
            forms still hold those Functions.
    """

    residual: ufl.Form
    u: fem.Function
    conditions: tuple[Condition, ...]
    bcs: tuple[fem.DirichletBC, ...]
    goals: tuple[ufl.Form, ...]
    exact: Mapping[fem.Function, Formula]

    @property
    def mesh(self) -> Mesh:
        """The mesh of the unknown."""
        return self.u.function_space.mesh

    @property
    def test_function(self) -> ufl.Argument:
        """The argument v of the residual."""
        return self.residual.arguments()[0]


def read_statement(
    equation: Equation,
    u: fem.Function,
    bcs: fem.DirichletBC | Iterable[fem.DirichletBC] | None = (),
    goals: Iterable[ufl.Form] = (),
    exact: Mapping[fem.Function, Formula] | None = None,
) -> Statement:
    """Check the user's problem, and state it by its residual. Collective.

    Args:
        equation: ``a == L`` or ``F == 0``. If u itself is a coefficient of ``a == L``, its
            present values are data.
        u: The unknown.
        bcs: Dirichlet conditions on the space of u or on its subspaces.
        goals: Functionals of u.
        exact: For Functions that only interpolate a formula, that formula.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be the fem.Function to solve into, not {type(u).__name__}.")
    V = u.function_space
    if V.component():
        raise ValueError("u is a part of a mixed function. Pass the whole function.")
    residual = _residual(equation, u)
    functionals = tuple(_functional(goal, u) for goal in goals)
    formulas = _formulas(exact, u)
    bcs = (bcs,) if isinstance(bcs, fem.DirichletBC) else tuple(bcs or ())
    conditions = read_conditions(bcs, V, formulas, loaded_facets(residual, V.mesh))
    return Statement(residual, u, conditions, bcs, functionals, formulas)


def _residual(equation: Equation, u: fem.Function) -> ufl.Form:
    """F(u; v) of an equation whose sides are bilinear forms, linear forms or 0."""
    if not isinstance(equation, Equation):
        raise TypeError(
            f"The equation must be a == L or F == 0, with UFL forms, not {type(equation).__name__}."
        )
    form = _checked(equation.lhs, u, "The left side of the equation")
    if not _is_zero(equation.rhs):
        form -= _checked(equation.rhs, u, "The right side of the equation")
    form = with_common_tags(form, u.function_space.mesh)
    arguments = {each.number(): each for each in extract_arguments(form)}
    for integral in form.integrals():
        is_tested = any(each.number() == 0 for each in extract_arguments(integral))
        if not (is_tested or isinstance(integral.integrand(), Zero)):
            raise ValueError(f"This integral of the equation has no test function: {integral}")
    if any(each.ufl_function_space() != u.function_space for each in extract_arguments(form)):
        raise ValueError(
            "The test and trial functions must be in the space of u. For several unknowns, use "
            "one space of a basix.ufl.mixed_element."
        )
    if 1 in arguments:
        earlier = {u: u.copy()} if u in extract_coefficients(form) else {}
        return ufl.replace(form, earlier | {arguments[1]: u})
    if u not in form.coefficients():
        raise ValueError(
            "The equation has neither a trial function nor u. Write a == L with a trial function, "
            "or F == 0 with the Function u that you pass."
        )
    return form


def _is_zero(side: Any) -> bool:
    """Whether a side of an equation is 0, or a form that UFL has folded to nothing."""
    if isinstance(side, ufl.Form):
        return side.empty()
    return isinstance(side, ufl.ZeroBaseForm) or (isinstance(side, Number) and side == 0)


def _functional(goal: ufl.Form, u: fem.Function) -> ufl.Form:
    """A goal, if it is a functional of u."""
    goal = _checked(goal, u, "A goal")
    if extract_arguments(goal):
        raise ValueError(
            "A goal has a test or trial function. Write it with the Function u, as in u * dx."
        )
    if u not in goal.coefficients():
        raise ValueError("A goal does not depend on u. Write it with the Function that you pass.")
    return with_common_tags(goal, u.function_space.mesh)


def _checked(form: Any, u: fem.Function, name: str) -> ufl.Form:
    """A form on the mesh of u, with derivatives carried out, and views of u as its parts."""
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, not {type(form).__name__}. Multiply an expression by a "
            "measure such as dx, and do not compile it with fem.form."
        )
    msh = u.function_space.mesh
    for integral in form.integrals():
        here = integral.ufl_domain() == msh.ufl_domain()
        if not (here and versions.formula_belongs_to(integral.integrand(), msh)):
            raise ValueError(f"{name} refers to another mesh than that of u, in {integral}")
    if has_exact_type(form, CoefficientDerivative):
        form = expand_derivatives(form)
    views = [each for each in form.coefficients() if _is_view(each, u)]
    return ufl.replace(form, {each: _part(u, each) for each in views}) if views else form


def _is_view(function: fem.Function, u: fem.Function) -> bool:
    """Whether another Function has the values of u as its own, as ``u.sub(0)`` has. Collective."""
    V = u.function_space
    is_shared = function is not u and np.shares_memory(function.x.array, u.x.array)
    return V.mesh.comm.allreduce(is_shared, op=MPI.LOR) and V.contains(function.function_space)


def _part(u: fem.Function, view: fem.Function) -> Expr:
    """The components of u that a view shows, as an expression in u."""
    V = u.function_space
    part = u
    for index in view.function_space.component():
        part = part_of(part, V, index)
        V = V.sub(index)
    return part


def _formulas(exact: Any, u: fem.Function) -> dict[fem.Function, Formula]:
    """The user's ``exact``, if it maps Functions on the mesh of u to formulas of their shapes."""
    if not (exact is None or isinstance(exact, Mapping)):
        raise TypeError(f"exact must be a dict such as {{g: formula}}, not {type(exact).__name__}.")
    msh = u.function_space.mesh
    formulas = {}
    for function, given in (exact or {}).items():
        if not isinstance(function, fem.Function) or function is u:
            raise TypeError(
                "The keys of exact are the Functions of the data, which interpolate formulas. "
                "It is no place for the exact solution."
            )
        formula = ufl.as_ufl(given) if isinstance(given, Number) else given
        name = f"The formula in exact for {function.name}"
        if not callable(formula):
            raise TypeError(f"{name} must be UFL or a function of x, not {type(given).__name__}.")
        parts = [function, formula] if isinstance(formula, Expr) else [function]
        if not all(versions.formula_belongs_to(each, msh) for each in parts):
            raise ValueError(f"{name} refers to another mesh than that of u.")
        if parts[-1].ufl_shape != function.ufl_shape:
            raise ValueError(f"{name} must have the shape {function.ufl_shape}.")
        formulas[function] = formula
    return formulas

"""The user's equation, conditions and goals on one mesh, checked and in one form."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import has_exact_type
from ufl.classes import CoefficientDerivative, Zero
from ufl.equation import Equation

from ..bridge import versions
from .conditions import Condition, Formula, read_conditions
from .exact import read_exact, refuse_views
from .measures import loaded_facets, with_common_tags
from .views import is_view, without_views


@dataclass(frozen=True, eq=False)
class Statement:
    """Find u that meets the conditions, with F(u; v) = 0 for all v; and then each goal M(u).

    Attributes:
        residual: F(u; v), whose one argument is the test function. For ``a == L`` it is
            a(u, v) − L(v). Its integrals keep the user's measures, with their tags.
        u: The unknown, which is a coefficient of the residual and of the goals.
        conditions: The Dirichlet conditions, as those of the continuous problem.
        bcs: The same for DOLFINx, on the space of u. On the first mesh they are the user's own,
            unless one has u as its value.
        goals: Forms without arguments.
        exact: The formulas that some Functions of the forms or conditions only interpolate. The
            forms still hold those Functions, but the formulas do not.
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
        bcs: Dirichlet conditions on the space of u or on its subspaces. If u itself is the value
            of one, its present values are data too.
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
    formulas = read_exact(exact, u)
    bcs = (bcs,) if isinstance(bcs, fem.DirichletBC) else tuple(bcs or ())
    conditions = read_conditions(bcs, V, formulas, loaded_facets(residual, V.mesh))
    if any(is_view(each.value, u) for each in conditions):
        conditions = tuple(
            replace(each, value=each.value.copy()) if is_view(each.value, u) else each
            for each in conditions
        )
        bcs = tuple(each.on(V) for each in conditions)
    data = [each for form in (residual, *functionals) for each in form.coefficients()]
    data += [each.value for each in conditions if each.formula is None]
    refuse_views([each for each in data if isinstance(each, fem.Function)], formulas)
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
    return without_views(form, u)

"""The same problem with elements of one degree more, whose space contains the user's."""

import math
from dataclasses import replace

import basix
import basix.ufl
import ufl
from basix import ElementFamily, LagrangeVariant
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.finiteelement import AbstractFiniteElement

from ..bridge.sharing import new_function
from ..forms.conditions import Formula, interpolate
from ..forms.statement import Statement

# The families in which each degree contains the one below it.
_NESTED = {"P", "RT", "BDM", "N1E", "N2E", "serendipity", "DPC", "Regge", "HHJ"}
# One degree more in both the trial and the test function asks this much more of a rule.
_MORE_QUADRATURE = 2


def enriched(statement: Statement) -> Statement:
    """The statement one degree higher, with the formulas of ``exact`` as its data. Collective.

    Its unknown starts as the same function as the given one.
    """
    u = statement.u
    V = fem.functionspace(statement.mesh, _raised(u.ufl_element()))
    richer = new_function(V, u.dtype)
    transfer(u, richer)
    mapping = {u: richer, statement.test_function: ufl.TestFunction(V)}
    used = {each for form in (statement.residual, *statement.goals) for each in form.coefficients()}
    for function, formula in statement.exact.items():
        if function in used:
            mapping[function] = _as_ufl(formula, function, degree_of(u.ufl_element()))
    return replace(
        statement,
        residual=_with_finer_rules(ufl.replace(statement.residual, mapping)),
        u=richer,
        bcs=tuple(condition.on(V) for condition in statement.conditions),
        goals=tuple(_with_finer_rules(ufl.replace(goal, mapping)) for goal in statement.goals),
        exact={},
    )


def transfer(source: fem.Function, target: fem.Function) -> None:
    """Interpolate between spaces that differ only in their degrees. Collective."""
    if source.ufl_element().is_mixed:
        for index in range(source.function_space.num_sub_spaces):
            transfer(source.sub(index), target.sub(index))
    else:
        interpolate(target, source)


def degree_of(element: AbstractFiniteElement) -> int:
    """The highest degree among an element's parts, as DOLFINx counts it."""
    return max(map(degree_of, element.sub_elements)) if element.sub_elements else element.degree


def _raised(element: AbstractFiniteElement, least: int = 0) -> AbstractFiniteElement:
    """An element with each part one degree above its own degree, and above the least."""
    if element.is_mixed:
        return basix.ufl.mixed_element([_raised(part, least) for part in element.sub_elements])
    if element.sub_elements:
        part = _raised(element.sub_elements[0], least)
        if element.is_symmetric:
            # Basix 0.9 tells only the number of different entries, which is n (n + 1) / 2.
            n = math.isqrt(2 * element.block_size)
            return basix.ufl.blocked_element(part, (n, n), symmetry=True)
        return basix.ufl.blocked_element(part, element.reference_value_shape)
    family = element.element_family
    if family is None or family.name not in _NESTED:
        name = element.family_name if family != ElementFamily.custom else "custom or enriched"
        raise ValueError(
            f"An estimate needs the element of the next degree, and the {name} element has none "
            f"that contains it: {element}. Use Lagrange, DG, RT, BDM or Nédélec elements, such as "
            "Taylor and Hood's pair for a flow."
        )
    variants = {"lagrange_variant": element.lagrange_variant, "dpc_variant": element.dpc_variant}
    if family == ElementFamily.P:
        # Legendre's moments take no values on a cell's sides, where the data may jump.
        is_broken = element.discontinuous
        variants = {"lagrange_variant": LagrangeVariant.legendre} if is_broken else {}
    return basix.ufl.element(
        family,
        element.cell_type,
        max(element.degree, least) + 1,
        discontinuous=element.discontinuous,
        dtype=element.dtype,
        **variants,
    )


def _as_ufl(formula: Formula, function: fem.Function, degree: int) -> Expr:
    """A formula for a form: itself, or an interpolant above its function's degree and u's."""
    if isinstance(formula, Expr):
        return formula
    space = fem.functionspace(function.function_space.mesh, _raised(function.ufl_element(), degree))
    interpolant = new_function(space, function.dtype)
    interpolate(interpolant, formula)
    return interpolant


def _with_finer_rules(form: ufl.Form) -> ufl.Form:
    """A form whose chosen quadrature rules are replaced by Gauss's, of a higher degree."""
    integrals = []
    for integral in form.integrals():
        degree = integral.metadata().get("quadrature_degree", -1)
        metadata = {"quadrature_degree": degree + _MORE_QUADRATURE} if degree >= 0 else {}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)

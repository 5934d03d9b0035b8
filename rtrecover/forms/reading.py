"""Read a residual as the equation that the mixed method solves.

The residual must be

    (K ∇u + b u − G, ∇v) + (β·∇u + c u − f, v) + ⟨α u − g, v⟩ on ds − ⟨j, v⟩ on dS.

The flux p is what multiplies ∇v, and the body force is K⁻¹G. Green's formula turns β into a drift.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import MeshTags
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..algebra import tensors
from ..bridge.meshes import check_geometry
from ..cellwise.exactness import exactness, rule_for
from ..cellwise.fields import ZERO, Field
from ..cellwise.regions import Region
from ..equation.boundary import Boundary, BoundaryPart, Facets
from ..equation.composite import resisted
from ..equation.data import Reader
from ..equation.equation import Equation
from ..equation.law import Law
from .coefficients import Coefficients, Summand
from .pins import Pins
from .statement import Statement

_KINDS = {
    "dx": ("∇v ∇u", "∇v u", "∇v", "v ∇u", "v u", "v"),
    "ds": ("v u", "v"),
    "dS": ("v",),
}
# These may jump from one cell to the next.
_JUMPING = (classes.Conditional, classes.Atan2, classes.Grad, classes.GeometricQuantity)


class Reading(NamedTuple):
    """What a statement's residual and conditions say.

    Attributes:
        equation: Its data, which follow the user's Constants and Functions.
        pins: The nodes that fix the level of u.
        facets: The mesh's facets.
        named_sides: (cell, side) Whether a condition, or a term on facets, holds there.
    """

    equation: Equation
    pins: Pins
    facets: Facets
    named_sides: np.ndarray


def check_unknown(V: fem.FunctionSpace) -> None:
    """Refuse a space whose functions are not those of a scalar problem of second order."""
    element = V.ufl_element()
    if element.is_mixed or V.value_shape:
        raise ValueError("The unknown has several components, and only a scalar one can be read.")
    if element.is_quadrature or element.sobolev_space != ufl.H1:
        raise ValueError(
            f"The unknown is in {element}, and only the forms of a continuous one can be read."
        )


def tags_of(forms: Iterable[object], *integral_types: str) -> MeshTags | None:
    """The first tags that some forms' measures of these types have, if they have any."""
    integrals = (each for form in forms if isinstance(form, ufl.Form) for each in form.integrals())
    data = (each.subdomain_data() for each in integrals if each.integral_type() in integral_types)
    return next((each for each in data if isinstance(each, MeshTags)), None)


def read_equation(statement: Statement, degree: int, facet_tags: MeshTags | None = None) -> Reading:
    """The equation that a statement's residual and conditions make. Collective.

    Args:
        statement: Its unknown has passed `check_unknown`.
        degree: The degree k of the flux's space RT_k.
        facet_tags: Those by which the user will ask for quantities.

    Raises:
        ValueError: If some integral is no part of a linear problem of second order. It is named.
    """
    msh = statement.mesh
    check_geometry(msh)
    cells = Region.whole(msh)
    facets = Facets(cells, facet_tags)
    read = Reader(msh, default_scalar_type)
    values = [
        read(each.value if each.formula is None else each.formula, "the value of a dirichletbc")
        for each in statement.conditions
    ]
    owners = np.full(len(facets.outer), -1)
    for number, condition in enumerate(statement.conditions):
        owners[condition.facets] = number  # The later condition holds.
    is_fixed = owners[facets.of_sides] >= 0
    is_natural = facets.outer[facets.of_sides] & ~is_fixed

    terms = Coefficients(statement.residual, statement, facets)
    terms.summands = [_off_fixed_sides(summand, is_fixed) for summand in terms.summands]
    terms.refuse_other_than(_KINDS, "which no linear problem of second order has there")
    terms.summands = [
        each for summand in terms.summands for each in _by_parts(summand, cells, is_natural)
    ]
    sign = _sign(cells, terms.field("∇v ∇u", "dx"))
    terms.summands = [_signed(summand, sign) for summand in terms.summands]

    parts = [
        BoundaryPart("dirichlet", facets.sides_of(owners == number), (value,))
        for number, value in enumerate(values)
    ]
    parts += _natural_parts(terms, is_natural)
    diffusion = terms.field("∇v ∇u", "dx")
    assert diffusion
    stress = terms.field("∇v", "dx")
    equation = Equation(
        cells,
        degree,
        np.result_type(default_scalar_type, np.float64),
        Law(diffusion, terms.field("∇v u", "dx"), stress and resisted(diffusion, stress)),
        terms.field("v u", "dx"),
        terms.field("v", "dx") or ZERO,
        [],
        Boundary(facets, parts),
    )
    pins = Pins(cells, [each.pins for each in statement.conditions], values)
    named = is_fixed | terms.marks("v", "ds") | terms.marks("v u", "ds")
    return Reading(equation, pins, facets, named)


def _off_fixed_sides(summand: Summand, is_fixed: np.ndarray) -> Summand:
    """A summand without the sides[cell, side] on which its factor v vanishes."""
    if summand.measure == "dx" or "v" not in summand.kind.split():
        return summand
    return summand._replace(marks=summand.marks & ~is_fixed)


def _by_parts(summand: Summand, cells: Region, is_natural: np.ndarray) -> list[Summand]:
    """A summand, or if it is (β·∇u, v): −(β u, ∇v) − (u div β, v) + ⟨β·n u, v⟩. Collective."""
    if (summand.kind, summand.measure) != ("v ∇u", "dx"):
        return [summand]
    velocity = summand.coefficient
    is_continuous = all(map(_is_continuous, unique_pre_traversal(velocity)))
    if cells[~summand.marks].count() or not is_continuous:
        raise ValueError(
            f"{summand.integral} has a term β·∇u v whose β may jump between cells. Write the "
            "transport in its conservative form, as −u β·∇v."
        )
    outflow = ufl.dot(velocity, ufl.FacetNormal(cells.mesh))
    return [
        summand._replace(kind="∇v u", coefficient=-velocity),
        summand._replace(kind="v u", coefficient=-ufl.div(velocity)),
        Summand("v u", "ds", outflow, is_natural, summand.integral),
    ]


def _is_continuous(node: classes.Expr) -> bool:
    """Whether a node of a formula is continuous, given that its operands are."""
    if isinstance(node, classes.Coefficient):
        return node.ufl_element().sobolev_space <= ufl.H1
    return isinstance(node, classes.SpatialCoordinate) or not isinstance(node, _JUMPING)


def _sign(cells: Region, diffusion: Field | None) -> int:
    """−1 if the diffusion is negative in most cells, and otherwise 1. Collective."""
    if diffusion is None:
        raise ValueError("The equation has no term in ∇u and ∇v, so it is not of second order.")
    rule = rule_for(cells, exactness(cells, 0, 0), diffusion)
    signs = cells.map(rule, lambda _, K: tensors.definiteness(K)[:, 0], diffusion)
    return -1 if cells.mesh.comm.allreduce(signs.sum()) < 0 else 1


def _signed(summand: Summand, sign: int) -> Summand:
    """A summand of the residual times its sign. One without u moves to the right side."""
    factor = sign if "u" in summand.kind else -sign
    return summand._replace(coefficient=factor * summand.coefficient)


def _natural_parts(terms: Coefficients, is_natural: np.ndarray) -> list[BoundaryPart]:
    """The outer sides without a Dirichlet condition, with and without α; and the sheets."""
    flow = terms.field("v", "ds") or ZERO
    exchanges = terms.marks("v u", "ds")
    parts = [BoundaryPart("neumann", terms.region(is_natural & ~exchanges), (flow,))]
    if alpha := terms.field("v u", "ds"):
        parts.append(BoundaryPart("natural", terms.region(exchanges), (alpha, flow)))
    if source := terms.field("v", "dS"):
        parts.append(BoundaryPart("sheet", terms.region(terms.marks("v", "dS")), (source,)))
    return parts

"""State the user's problem again on each mesh of an adaptive loop.

Refinement carries tags, and Lagrange or DG fields. So a statement is taken apart into those, and
put together again from what the new mesh has inherited. Its forms always come from the user's, with
new terminals that sort as the old ones did. So they keep their signatures, and FFCx compiles once.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import Constant, GeometricQuantity
from ufl.core.expr import Expr

from ..adaptivity.refinement import Refined
from ..bridge.sharing import new_function
from ..forms.conditions import Formula, interpolate
from ..forms.measures import MEASURES
from ..forms.statement import Statement
from .functions import as_fields, check_carriable, from_fields, nested, to_fields, warn_if_reshaped
from .tags import TagStack

_UNKNOWN = "unknown"


class Carrier:
    """Takes a statement to the meshes that are refined from its own. Collective.

    The data stays the same function on each, unless it has a formula. Then it is interpolated anew.

    Args:
        statement: The problem on the first mesh, which is never changed.

    Attributes:
        start: The first mesh, with the tags and fields that refinement has to carry.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        msh = statement.mesh
        dim = msh.topology.dim
        conditions = statement.conditions
        forms = (statement.residual, *statement.goals)
        self._formulas = dict(statement.exact)
        self._formulas |= {c.value: c.formula for c in conditions if c.formula is not None}
        parts = [*forms, *(each.value for each in conditions), *self._formulas]
        parts += [each for each in self._formulas.values() if isinstance(each, Expr)]
        self._functions = _by_count(f for each in parts for f in extract_coefficients(each))
        self._constants = _by_count(c for each in parts for c in extract_type(each, Constant))
        self._geometry = {q for each in parts for q in extract_type(each, GeometricQuantity)}

        self._facets = [dolfinx_mesh.meshtags(msh, dim - 1, c.facets, 1) for c in conditions]
        tags = [*_tags_in(forms), *self._facets]
        self._cell_stack = TagStack(msh, [each for each in tags if each.dim == dim])
        self._facet_stack = TagStack(msh, [each for each in tags if each.dim < dim])

        self._keeps_unknown = True
        self._names = {statement.u: _UNKNOWN}
        self._elements = {each: each.ufl_element() for each in self._functions}
        for index, function in enumerate(self._functions):
            if function is not statement.u and function not in self._formulas:
                check_carriable(function)
                self._names[function] = f"data {index}"
                self._elements[function] = nested(msh, function.ufl_element())
        fields: dict[str, fem.Function] = {}
        for function, name in self._names.items():
            its_fields = as_fields(function, name)
            if function is not statement.u:
                warn_if_reshaped(function, its_fields.values())
            fields |= its_fields
        self.start = Refined(msh, self._cell_stack.stacked, self._facet_stack.stacked, fields)

    def restate(self, on: Refined) -> tuple[Statement, dict[Any, Any]]:
        """The statement on a mesh that has inherited from `start`. Collective.

        Returns:
            The statement, whose unknown holds the last solution that `keep` was given; and for each
            of the first one's MeshTags, Functions and Constants, its like on this mesh.
        """
        old = self._statement
        msh = on.mesh
        elements = dict.fromkeys(self._elements.values())
        spaces = {element: fem.functionspace(msh, element) for element in elements}
        new: dict[Any, Any] = {
            each: new_function(spaces[self._elements[each]], each.dtype, each.name)
            for each in self._functions
        }
        new |= _constants_on(msh, self._constants)
        V = new[old.u].function_space
        terminals = new | {each: type(each)(msh) for each in self._geometry}
        terminals[old.test_function] = ufl.TestFunction(V)
        formulas = {key: _replaced(each, terminals) for key, each in self._formulas.items()}
        for function, name in self._names.items():
            if function is not old.u or self._keeps_unknown:
                from_fields(new[function], name, on.fields, function)
        for function, formula in formulas.items():
            interpolate(new[function], formula)

        new |= self._cell_stack.unstack(msh, on.cell_tags)
        new |= self._facet_stack.unstack(msh, on.facet_tags)
        conditions = tuple(
            dataclasses.replace(
                each,
                facets=new.pop(facets).indices.copy(),
                value=new[each.value],
                formula=formulas.get(each.value),
            )
            for each, facets in zip(old.conditions, self._facets, strict=True)
        )
        statement = Statement(
            _form_on(msh, old.residual, terminals, new),
            new[old.u],
            conditions,
            tuple(each.on(V) for each in conditions),
            tuple(_form_on(msh, goal, terminals, new) for goal in old.goals),
            {new[function]: formulas[function] for function in old.exact},
        )
        return statement, new

    def keep(self, u: fem.Function, on: Refined) -> None:
        """Put a solution among its mesh's fields, for the next mesh to start from. Collective."""
        to_fields(u, _UNKNOWN, on.fields)

    def forget_unknown(self) -> None:
        """Carry no solution from `start` on. A linear problem needs none to start from."""
        self._keeps_unknown = False
        for name in [name for name in self.start.fields if name.startswith(_UNKNOWN)]:
            del self.start.fields[name]


def _by_count(terminals: Iterable[Any]) -> list[Any]:
    """Functions or Constants in the order in which they were made, once each."""
    return sorted(set(terminals), key=lambda each: each.count())


def _tags_in(forms: Iterable[ufl.Form]) -> list[MeshTags]:
    """The MeshTags of some forms' measures, if refinement can carry all of those measures."""
    found = []
    for integral in (each for form in forms for each in form.integrals()):
        tags = integral.subdomain_data()
        if integral.integral_type() not in MEASURES:
            trouble = "it is over vertices or edges. Spread it over cells or facets"
        elif not (tags is None or isinstance(tags, MeshTags)):
            trouble = "its subdomain_data lists entities. Give it MeshTags"
        else:
            found += [] if tags is None else [tags]
            continue
        raise ValueError(
            f"The integral {integral} cannot be carried to a finer mesh, since {trouble}, or pass "
            "no tolerance."
        )
    return list(dict.fromkeys(found))


def _constants_on(msh: Mesh, constants: list[fem.Constant]) -> dict[fem.Constant, fem.Constant]:
    """New Constants with the values of some, that UFL sorts in the same order on every mesh."""
    while True:
        new = {each: fem.Constant(msh, each.value.copy()) for each in constants}
        # UFL compares their counts as text, in which 10 comes before 9.
        if len({len(str(each.count())) for each in new.values()}) <= 1:
            return new


def _replaced(formula: Formula, terminals: dict[Any, Any]) -> Formula:
    """A formula with new terminals. A Python function of points serves on any mesh."""
    return ufl.replace(formula, terminals) if isinstance(formula, Expr) else formula


def _form_on(
    msh: Mesh, form: ufl.Form, terminals: dict[Any, Any], tags: dict[Any, Any]
) -> ufl.Form:
    """A form on another mesh, with new terminals and with new tags in its measures."""
    return ufl.Form(
        [
            each.reconstruct(
                integrand=ufl.replace(each.integrand(), terminals),
                domain=msh.ufl_domain(),
                subdomain_data=tags.get(each.subdomain_data()),
            )
            for each in form.integrals()
        ]
    )

"""What `probe` and `write` take for a field: find its mesh, and sample it."""

import gc
from collections.abc import Sequence

from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..bridge import versions
from ..bridge.meshes import check_mesh
from ..cellwise.functions import FunctionField
from ..cellwise.lowering import LoweredExpression
from ..parallel.errors import together
from .checks import check_expression, check_field

Sample = FunctionField | LoweredExpression


def mesh_of(fields: Sequence[object]) -> Mesh:
    """The mesh of the first Function in some fields; without one, the mesh that they all fit."""
    for field in fields:
        if not isinstance(field, Expr | MeshTags):
            raise TypeError(
                "A field must be a dolfinx.fem.Function or a UFL expression, or for write "
                f"MeshTags; not {type(field).__name__}."
            )
    formulas = [field for field in fields if isinstance(field, Expr)]
    for formula in formulas:
        for terminal in traverse_unique_terminals(formula):
            if isinstance(terminal, fem.Function):
                return terminal.function_space.mesh

    found = living_mesh([field for field in fields if isinstance(field, MeshTags)], formulas)
    if found is None:
        raise ValueError(
            "The fields do not tell which mesh they are on. Include a Function on that mesh."
        )
    return found


def living_mesh(tags: Sequence[MeshTags], formulas: Sequence[Expr] = ()) -> Mesh | None:
    """The one mesh that these fit. DOLFINx offers no way to it from tags, x or a Constant."""
    found = [
        msh
        for msh in gc.get_objects()
        if issubclass(type(msh), Mesh)
        and all(versions.tags_belong_to(each, msh) for each in tags)
        and all(versions.formula_belongs_to(each, msh) for each in formulas)
    ]
    return found[0] if found and all(versions.same(each, found[0]) for each in found) else None


def sampler_of(field: object, msh: Mesh) -> Sample:
    """What gives the values of a function or an expression, if it has any. Collective."""
    with together(msh.comm):
        check_mesh(msh)
        if not isinstance(field, Expr):
            raise TypeError('Tags have no values at points. Put them into a ("DG", 0) Function.')
        if isinstance(field, fem.Function):
            check_field(field)
        else:
            check_expression(field)
        if not versions.formula_belongs_to(field, msh):
            name = repr(field.name) if isinstance(field, fem.Function) else "A part of a field"
            raise ValueError(f"{name} is on another mesh. Take one mesh at a time.")
    if isinstance(field, fem.Function):
        return FunctionField(field)
    return LoweredExpression(field, msh)

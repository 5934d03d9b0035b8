"""Carry a Function of any element through refinement, as Lagrange or DG fields that equal it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bridge.nodes import is_affine
from ..bridge.shapes import deviation_of
from ..bridge.sharing import new_function
from ..bridge.spaces import is_lagrange, is_macro, name_of
from ..parallel.warning import warn

_ROUNDINGS = 100  # An interpolated constant is right to far fewer units of its last place.


def check_carriable(function: fem.Function) -> None:
    """Refuse data that no Lagrange or DG field equals, since a finer mesh would change it."""
    for _, part in _parts(function, ""):
        element = part.ufl_element()
        if _is_global(element) or is_lagrange(element):
            continue
        if element.is_quadrature or is_macro(element):
            kind = "quadrature" if element.is_quadrature else "macro"
            trouble = f"it has a {kind} element"
        elif element.map_type != basix.MapType.identity and not is_affine(part.function_space.mesh):
            trouble = f"on cells that are not affine, {name_of(element)} is no polynomial"
        else:
            continue
        raise ValueError(
            f"The Function {function.name} cannot be carried to a finer mesh, since {trouble}. "
            "Interpolate it into a Lagrange or DG space, give its formula in exact, or pass no "
            "tolerance."
        )


def warn_if_reshaped(function: fem.Function, fields: Iterable[fem.Function]) -> None:
    """Warn of data that varies in cells which refinement bends anew onto a shape. Collective.

    Args:
        function: The user's Function.
        fields: What `as_fields` has made of it.
    """
    msh = function.function_space.mesh
    if (deviation := deviation_of(msh)) is None:
        return
    bent = np.flatnonzero(deviation.distance > 0)
    varies = False
    for each in fields:
        dofmap = each.function_space.dofmap
        values = each.x.array.reshape(-1, dofmap.bs)[dofmap.list[bent]]
        noise = _ROUNDINGS * np.finfo(values.dtype).eps * abs(values)
        varies |= bool((abs(values - values[:, :1]) > noise).any())
    if msh.comm.allreduce(varies, op=MPI.LOR):
        warn(
            msh.comm,
            f"reshaped data {function.name}",
            f"The Function {function.name} varies in cells that follow a curved shape. Refinement "
            "bends those anew and interpolates it again, and the error bar does not cover that "
            "change of the data. Give its formula in exact, or put the formula into the form.",
        )


def nested(msh: Mesh, element: Any) -> Any:
    """An element that holds the functions of another, and still does on each refined mesh.

    Bubbles, for one, are not sums of their children's. So any element but Lagrange's is replaced by
    the discontinuous polynomials of its full degree.
    """
    if element.is_mixed:
        return basix.ufl.mixed_element([nested(msh, each) for each in element.sub_elements])
    if _is_global(element) or is_lagrange(element):
        return element
    shape = ufl.FunctionSpace(msh.ufl_domain(), element).value_shape
    degree = element.embedded_superdegree
    dtype = msh.geometry.x.dtype
    return basix.ufl.element("DG", msh.basix_cell(), degree, shape=shape or None, dtype=dtype)


def as_fields(function: fem.Function, name: str) -> dict[str, fem.Function]:
    """New Lagrange or DG fields for the parts of a function, named after it. Collective."""
    fields = {}
    for its_name, part in _parts(function, name):
        msh = part.function_space.mesh
        if not _is_global(part.ufl_element()):
            space = fem.functionspace(msh, nested(msh, part.ufl_element()))
            fields[its_name] = new_function(space, part.dtype)
    to_fields(function, name, fields)
    return fields


def to_fields(function: fem.Function, name: str, fields: Mapping[str, fem.Function]) -> None:
    """Write the parts of a function into the fields that `as_fields` has named. Collective."""
    for its_name, part in _parts(function, name):
        if its_name in fields:
            fields[its_name].interpolate(part)
            fields[its_name].x.scatter_forward()


def from_fields(
    function: fem.Function, name: str, fields: Mapping[str, fem.Function], original: fem.Function
) -> None:
    """Fill a function from its fields. Parts that are one number come from the original."""
    for (its_name, part), (_, first) in zip(
        _parts(function, name), _parts(original, name), strict=True
    ):
        if its_name in fields:
            part.interpolate(fields[its_name])
        else:
            _copy_global(first, part)
    function.x.scatter_forward()


def copy_values(source: fem.Function, target: fem.Function) -> None:
    """Copy a function into another of the same element and mesh, however numbered. Collective."""
    size = source.function_space.dofmap.bs
    on_cells = source.x.array.reshape(-1, size)[source.function_space.dofmap.list]
    target.x.array.reshape(-1, size)[target.function_space.dofmap.list] = on_cells
    target.x.scatter_forward()


def _copy_global(source: fem.Function, target: fem.Function) -> None:
    """Copy the numbers of a real element, which every cell shares, between meshes. Collective."""
    size = source.function_space.dofmap.bs
    found = source.x.array.reshape(-1, size)[source.function_space.dofmap.list[:1]]
    numbers = max(source.function_space.mesh.comm.allgather(found), key=len)
    target.x.array.reshape(-1, size)[target.function_space.dofmap.list[:1]] = numbers


def _parts(function: fem.Function, name: str) -> Iterator[tuple[str, fem.Function]]:
    """The function itself, or the views of a mixed one that are not mixed; each with a name."""
    if not function.ufl_element().is_mixed:
        yield name, function
        return
    for i in range(function.function_space.num_sub_spaces):
        yield from _parts(function.sub(i), f"{name}[{i}]")


def _is_global(element: Any) -> bool:
    """Whether an element is DOLFINx's real one, with the same value on all cells."""
    return getattr(element, "is_real", False)

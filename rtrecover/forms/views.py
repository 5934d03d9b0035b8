"""Functions that share the values of another, as ``u.sub(0)`` does, but that UFL takes for data."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .conditions import part_of


def is_view(function: fem.Function | fem.Constant, whole: fem.Function) -> bool:
    """Whether this is another Function that shares some or all values of a whole. Collective."""
    if function is whole or not isinstance(function, fem.Function):
        return False
    V = whole.function_space
    is_shared = np.shares_memory(function.x.array, whole.x.array)
    return V.mesh.comm.allreduce(is_shared, op=MPI.LOR) and V.contains(function.function_space)


def without_views(form: ufl.Form, u: fem.Function) -> ufl.Form:
    """The same form, with each view of u written as components of u. Collective."""
    views = [each for each in form.coefficients() if is_view(each, u)]
    return ufl.replace(form, {each: _components(u, each) for each in views}) if views else form


def _components(u: fem.Function, view: fem.Function) -> Expr:
    """The components of u that a view shows, as an expression in u."""
    V = u.function_space
    part = u
    for index in view.function_space.component():
        part = part_of(part, V, index)
        V = V.sub(index)
    return part

"""Turn users' data into UFL, and forms into arrays."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.domain import extract_domains

Data = Any  # a number, an array of numbers, a Constant, a Function or a UFL expression


def as_coefficient(
    value: Data, name: str, msh: Mesh, dtype: np.dtype, ranks: tuple[int, ...] = (0,)
) -> ufl.core.expr.Expr:
    """Check a scalar, vector or tensor. Numbers become Constants, so that forms are reused.

    Args:
        value: The user's argument.
        name: Its name, for error messages.
        msh: The mesh that it must live on.
        dtype: The scalar type of the form that it goes into.
        ranks: The ranks allowed: 0 for a scalar, 1 for a vector, 2 for a tensor.
    """
    if not isinstance(value, ufl.core.expr.Expr):
        value = fem.Constant(msh, _as_numbers(value, name, dtype))
    if not all(domain.ufl_cargo() is msh._cpp_object for domain in extract_domains(value)):
        raise ValueError(f"{name} is defined on another mesh. Build it on this one.")
    shapes = [rank * (msh.geometry.dim,) for rank in ranks]
    if value.ufl_shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has the shape {value.ufl_shape}; it must have {allowed}.")
    return value


def _as_numbers(value: Data, name: str, dtype: np.dtype) -> np.ndarray:
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iufc":
        raise TypeError(
            f"{name} must be a number, a Constant, a Function or a UFL expression, not "
            f"{type(value).__name__}. Write a formula with ufl.SpatialCoordinate(mesh)."
        )
    if not np.can_cast(numbers.dtype, dtype, "same_kind"):
        raise ValueError(f"{name} is complex, but the problem is real. Use a complex PETSc build.")
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} contains NaN or infinity. Pass finite numbers.")
    return numbers.astype(dtype)


def integral(integrand: ufl.core.expr.Expr, most: int) -> ufl.Form:
    """Integrate over the cells with UFL's choice of quadrature degree, but at ``most`` this one.

    UFL would go to 30 and beyond for the inverse of a smooth tensor.
    """
    estimate = estimate_total_polynomial_degree(expand_derivatives(integrand))
    return integrand * (ufl.dx if estimate <= most else ufl.dx(degree=most))


def assemble_vector(form: ufl.Form, dtype: np.dtype) -> np.ndarray:
    """The owned and ghost entries of a linear form. Collective."""
    vector = fem.assemble_vector(fem.form(form, dtype=dtype))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def assemble_scalar(form: ufl.Form, msh: Mesh, dtype: np.dtype) -> complex:
    """The value of a functional, over all ranks. Collective."""
    return msh.comm.allreduce(fem.assemble_scalar(fem.form(form, dtype=dtype)))

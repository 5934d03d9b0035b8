"""Vectors as arrays of the unknowns that a rank owns: from functions, forms and matrices."""

from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la

from ..bridge.sharing import new_vector

if TYPE_CHECKING:
    from petsc4py import PETSc


def owned_count(V: fem.FunctionSpace) -> int:
    """The number of unknowns of a space that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def owned(f: fem.Function) -> np.ndarray:
    """(owned unknown) A view of a function's coefficients."""
    return f.x.array[: owned_count(f.function_space)]


def assign(f: fem.Function, values: np.ndarray) -> None:
    """Give a function these coefficients on its owned unknowns, and update ghosts. Collective."""
    owned(f)[:] = values
    f.x.scatter_forward()


def summed(V: fem.FunctionSpace, vector: la.Vector) -> np.ndarray:
    """(owned unknown) An assembled vector, with what other ranks added to it. Collective."""
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: owned_count(V)].copy()


def vector_of(form: fem.Form | ufl.Form, V: fem.FunctionSpace) -> np.ndarray:
    """(owned unknown) A linear form's value for each basis function of V. Collective."""
    vector = new_vector(V, default_scalar_type)
    # UFL drops the integrals that vanish, and DOLFINx cannot compile a form that has none left.
    if not (isinstance(form, ufl.Form) and form.empty()):
        fem.assemble_vector(vector.array, fem.form(form))
    return summed(V, vector)


def product(matrix: "PETSc.Mat", values: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """(owned unknown) A matrix or its transpose, times a vector. Collective."""
    factor, image = matrix.createVecs()
    factor.array[:] = values
    (matrix.multTranspose if transposed else matrix.mult)(factor, image)
    result = image.array.copy()
    factor.destroy()
    image.destroy()
    return result


def roughened(values: np.ndarray) -> np.ndarray:
    """Coefficients times arbitrary factors, so that no row of a matrix cancels on them."""
    return values * np.random.default_rng(0).uniform(1, 2, len(values))

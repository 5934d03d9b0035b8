"""Stenberg's cell-by-cell postprocessing of the scalar."""

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..bridge import topology
from ..bridge.forms import Data, assemble_vector, integral
from ..bridge.reference import SIMPLICES, orthonormal
from ..bridge.spaces import elements_of, same_mesh, space_of
from ..parallel.errors import refuse_if_any
from .constitutive import Law


def recover_scalar(
    flux: fem.Function,
    scalar: fem.Function,
    diffusion: Data = 1.0,
    drift: Data | None = None,
    name: str | None = None,
) -> fem.Function:
    """Raise the scalar of a mixed solution by one degree and one order. Collective.

    On each cell the result has the scalar's mean, and the gradient closest to the one that the
    flux implies through ``flux = diffusion ∇u + drift u``.

    Args:
        flux: A function in ``("RT", k)``, or that part of a mixed one.
        scalar: The scalar that was computed with it.
        diffusion: A scalar or a tensor. For a Darcy velocity −K ∇u, pass ``-K``.
        drift: A vector.
        name: The result's name; by default the scalar's, with ``_recovered`` added.

    Returns:
        A function in ``("DG", k)``.
    """
    degree, msh, dtype = elements_of(space_of(flux)).degree, flux.function_space.mesh, flux.dtype
    if not isinstance(scalar, fem.Function) or scalar.ufl_shape:
        raise TypeError("scalar must be a scalar Function, such as w.sub(1). Pass the flux first.")
    if not same_mesh(scalar.function_space.mesh, msh):
        raise ValueError("The scalar is on another mesh than the flux. Pass parts of one solution.")
    gradient = Law(msh, diffusion, drift, dtype).gradient(flux, scalar)

    V = fem.functionspace(msh, ("DG", degree))
    u, v, dofs = ufl.TrialFunction(V), ufl.TestFunction(V), V.dofmap.list[topology.owned_cells(msh)]
    stiffness = _cell_matrices(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, dofs, dtype)
    load, volumes, mass = (
        assemble_vector(integral(integrand, 2 * degree + 2), dtype)[dofs]
        for integrand in (ufl.inner(gradient, ufl.grad(v)), ufl.conj(v), ufl.inner(scalar, v))
    )
    refuse_if_any(
        msh.comm,
        not (np.isfinite(load).all() and np.isfinite(mass).all()),
        "The flux, the scalar or the inverse of the diffusion is not finite. Check the solve.",
    )
    # The stiffness leaves the constant free. A multiple of the equation for the mean fixes it.
    volume = volumes.sum(axis=1, keepdims=True)
    means, size = volumes / volume, np.einsum("cii->c", stiffness)[:, None]
    stiffness += (size * means)[:, :, None] * means[:, None, :]
    load += size * means * (mass.sum(axis=1, keepdims=True) / volume)

    result = fem.Function(V, name=name or f"{scalar.name}_recovered", dtype=dtype)
    result.x.array[dofs] = np.linalg.solve(stiffness, load[..., None])[..., 0]
    result.x.scatter_forward()
    return result


def _cell_matrices(form: ufl.Form, dofs: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(cell, i, j) The blocks of a form that couples no two cells."""
    matrix = fem.assemble_matrix(fem.form(form, dtype=dtype))
    place_in_row = dofs.argsort(axis=1).argsort(axis=1)
    return matrix.data[matrix.indptr[dofs][:, :, None] + place_in_row[:, None, :]]


def top_degree(scalar: fem.Function) -> fem.Function:
    """What is left of a function in DG_k after its projection into DG_(k−1): u − P_h u."""
    V = scalar.function_space
    element, dim = V.element.basix_element, V.mesh.topology.dim
    points, weights = basix.make_quadrature(SIMPLICES[dim], 2 * element.degree)
    tests = orthonormal(dim, element.degree - 1, points) * weights / weights.sum()
    moments = tests @ element.tabulate(0, points.astype(element.dtype))[0, :, :, 0]
    projection = moments.T @ orthonormal(dim, element.degree - 1, element.points.astype(float))
    rest, values = scalar.copy(), scalar.x.array[V.dofmap.list]
    rest.x.array[V.dofmap.list] = values - values @ projection
    return rest

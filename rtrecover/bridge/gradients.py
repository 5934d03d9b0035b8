"""Read a continuous Lagrange function, whose gradient is a Nédélec field."""

import math

import numpy as np
from basix import ElementFamily
from dolfinx import fem

from ..parallel.errors import refuse_if_any
from . import versions
from .elements import Elements
from .meshes import check_mesh
from .spaces import elements_on, is_continuous_lagrange, name_of
from .topology import reference_of


def gradient_elements(u: fem.Function) -> Elements:
    """Describe the gradient of a continuous Lagrange function, or say why u is none."""
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"u must be a Lagrange dolfinx.fem.Function, not {type(u).__name__}. Pass u, not "
            "grad(u); and for a part of a mixed solution w.sub(i), not ufl.split(w)[i]."
        )
    V, element = u.function_space, u.ufl_element()
    check_mesh(V.mesh)
    if element.is_mixed:
        raise ValueError("This is a mixed function. Pass its Lagrange part, such as w.sub(0).")
    cure = 'interpolate it into ("Lagrange", k), with its shape if it has one'
    if not is_continuous_lagrange(element):
        raise ValueError(
            f"u must be in a continuous Lagrange space, not in {name_of(element)}. For an RT, BDM "
            f"or N1curl field, call recover; for a mixed method, recover(flux). Otherwise {cure}."
        )
    if element.is_symmetric or V.element.needs_dof_transformations:
        raise ValueError(f"u is not stored as plain values at nodes: {cure}.")
    return elements_on(V.mesh, element.degree)._replace(family=ElementFamily.N1E, is_gradient=True)


def nodal_values(u: fem.Function) -> np.ndarray:
    """(cell, node, component) u at the nodes of DOLFINx's default element. Collective.

    The ghost cells are included, and the values are those of the owners.
    """
    V, x = u.function_space, versions.copy_vector(u.x)
    x.scatter_forward()
    element, dofs = V.element.basix_element, V.dofmap.list
    values = x.array.reshape(-1, V.dofmap.bs).take(dofs, axis=0)
    values = values.reshape(len(dofs), element.dim, math.prod(u.ufl_shape))
    refuse_if_any(
        V.mesh.comm,
        not np.isfinite(values).all(),
        "u contains NaN or infinity. Check that the solve which produced it converged.",
    )
    default = reference_of(V.mesh).lagrange(element.degree)
    at_nodes = element.tabulate(0, default.points.astype(element.dtype))[0, :, :, 0]
    is_default = abs(at_nodes - np.eye(element.dim)).max() < 1e3 * np.finfo(element.dtype).eps
    return values if is_default else at_nodes @ values

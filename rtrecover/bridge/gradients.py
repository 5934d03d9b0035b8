"""Read a Lagrange function that is continuous in each material, so its gradient is Nédélec's."""

import math

from mpi4py import MPI

import numpy as np
from basix import ElementFamily
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..parallel.errors import refuse_if_any
from . import versions
from .elements import Elements
from .meshes import check_mesh
from .sharing import shared_space
from .spaces import elements_on, is_continuous_lagrange, is_lagrange, name_of
from .tags import interfaces
from .topology import ghosts, local_count, reference_of


def gradient_elements(u: fem.Function, *, may_jump: bool) -> Elements:
    """Describe the gradient of a Lagrange function, or say why u is none.

    Args:
        u: What the user has passed.
        may_jump: Whether there are interfaces, so that a discontinuous space may serve too.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"u must be a Lagrange dolfinx.fem.Function, not {type(u).__name__}. Pass u, not "
            "grad(u); and for a part of a mixed solution w.sub(i), not ufl.split(w)[i]."
        )
    V = u.function_space
    element = u.ufl_element()
    check_mesh(V.mesh)
    if element.is_mixed:
        raise ValueError("This is a mixed function. Pass its Lagrange part, such as w.sub(0).")
    cure = 'interpolate it into ("Lagrange", k), with its shape if it has one'
    is_broken = is_lagrange(element) and element.discontinuous and element.degree > 0
    if not (is_continuous_lagrange(element) or (is_broken and may_jump)):
        if is_broken:
            cure = f"pass the subdomains if it jumps only between them, or {cure}"
        raise ValueError(
            f"u must be in a continuous Lagrange space, not in {name_of(element)}. For an RT, BDM "
            f"or N1curl field, call recover; for a mixed method, recover(flux). Otherwise {cure}."
        )
    if element.is_symmetric or V.element.needs_dof_transformations:
        raise ValueError(f"u is not stored as plain values at nodes: {cure}.")
    return elements_on(V.mesh, element.degree)._replace(family=ElementFamily.N1E, is_gradient=True)


def shared_values(
    u: fem.Function, subdomains: MeshTags | None
) -> tuple[fem.FunctionSpace, np.ndarray]:
    """A space with u's nodes and its gradient's shape, and u[owned node, component]. Collective.

    Cells share their nodes, except across the interfaces if u's own space is discontinuous.

    Raises:
        ValueError: If u jumps anywhere else.
    """
    msh = u.function_space.mesh
    element = u.ufl_element()
    by_cell = nodal_values(u)
    slits = interfaces(msh, subdomains) if element.discontinuous and subdomains else ()
    space = shared_space(
        msh, "Lagrange", element.degree, vector=True, rows=u.ufl_shape, slits=slits
    )
    nodes = space.dofmap.index_map
    values = np.empty((local_count(nodes), by_cell.shape[2]), by_cell.dtype)
    values[space.dofmap.list] = by_cell
    if element.discontinuous:
        ghosts(nodes).update(values)
        size = msh.comm.allreduce(abs(by_cell).max(initial=0), op=MPI.MAX)
        # Two ranks fit a node apart, and may agree on only half of its digits at a high degree.
        rounding = np.sqrt(np.finfo(u.dtype).eps) * size
        refuse_if_any(
            msh.comm,
            (abs(values[space.dofmap.list] - by_cell) > rounding).any(),
            "u jumps inside a subdomain. Pass the subdomains with which it was recovered. For the "
            "scalar of a mixed method, call recover(flux).",
        )
    return space, values[: nodes.size_local]


def nodal_values(u: fem.Function) -> np.ndarray:
    """(cell, node, component) u at the nodes of DOLFINx's default element. Collective.

    The ghost cells are included, and the values are those of the owners.
    """
    V = u.function_space
    x = versions.copy_vector(u.x)
    x.scatter_forward()
    element = V.element.basix_element
    dofs = V.dofmap.list
    values = x.array.reshape(-1, V.dofmap.bs).take(dofs, axis=0)
    values = values.reshape(len(dofs), element.dim, math.prod(u.ufl_shape))
    refuse_if_any(
        V.mesh.comm,
        not np.isfinite(values).all(),
        "u contains NaN or infinity. Check that the solve which produced it converged.",
    )
    default = reference_of(V.mesh).lagrange(element.degree)
    at_nodes = element.tabulate(0, default.points.astype(element.dtype))[0, :, :, 0]
    # The default element's table is the identity, up to the rounding of Basix's inversion.
    is_default = abs(at_nodes - np.eye(element.dim)).max() < 1e3 * np.finfo(element.dtype).eps
    return values if is_default else at_nodes @ values

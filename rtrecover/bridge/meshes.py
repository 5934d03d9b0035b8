"""Refuse the meshes that rtrecover cannot work on, and tell what shape the others' cells have."""

import numpy as np
from dolfinx.mesh import CellType, Mesh

from ..algebra.kernels.flaws import has_flat_cell
from ..jit.compiler import read_only
from ..parallel.errors import refuse_if_any
from . import versions


def check_mesh(msh: Mesh) -> None:
    """Refuse meshes of anything but triangles in the plane and tetrahedra."""
    if not isinstance(msh, Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    if msh.topology.cell_type not in (CellType.triangle, CellType.tetrahedron):
        raise ValueError(
            f"The mesh has {msh.topology.cell_name()} cells. rtrecover works on triangles and "
            "tetrahedra only: create the mesh with one of those cell types."
        )
    if msh.geometry.dim != msh.topology.dim:
        raise ValueError(
            "The mesh has triangles with three coordinates (gdim 3), which is gmsh's default. "
            "Pass gdim=2 to read_from_msh or model_to_mesh. Surfaces in space are not supported."
        )


def check_geometry(msh: Mesh) -> None:
    """Refuse coordinates that are not finite, and cells without volume. Collective."""
    x, nodes = msh.geometry.x, read_only(versions.geometry_nodes(msh), np.uint32)
    refuse_if_any(
        msh.comm,
        not np.isfinite(x).all(),
        "The mesh has coordinates that are NaN or infinite. Check the code that made or moved it.",
    )
    axes, epsilon = tuple(range(msh.topology.dim)), float(np.finfo(x.dtype).eps)
    refuse_if_any(
        msh.comm,
        has_flat_cell(read_only(x, np.float64), nodes, axes, epsilon),
        "The mesh has cells of zero area or volume, to the precision of its coordinates. "
        "Remove or remesh them.",
    )


def is_affine(msh: Mesh) -> bool:
    """Whether the Jacobian is constant in every cell. Collective."""
    return versions.coordinate_element(msh).degree == 1

"""Refuse the meshes that rtrecover cannot work on, and tell what shape the others' cells have."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..algebra.kernels.flaws import FLAT, FOLDED, are_parallel, find_flaws
from ..jit.compiler import read_only
from ..parallel.errors import refuse_if_any
from ..reference.cell import KINDS
from . import versions
from .topology import reference_of

_ROUNDINGS = 2  # of each coordinate, by which a parallelogram may be out of true


def check_mesh(msh: Mesh) -> None:
    """Refuse other kinds of cells than those of `KINDS`, several kinds, and surfaces in space."""
    if not isinstance(msh, Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    kinds = [kind.name for kind in versions.cell_types(msh)]
    if len(kinds) > 1 or kinds[0] not in [kind.name for kind in KINDS]:
        raise ValueError(
            f"The mesh has {' and '.join(kinds)} cells. rtrecover works on triangles, "
            "quadrilaterals, tetrahedra or hexahedra, and on one kind at a time: create the mesh "
            "with only one of those cell types."
        )
    if msh.geometry.dim != msh.topology.dim:
        raise ValueError(
            f"The mesh has {kinds[0]}s with three coordinates (gdim 3), which is gmsh's default. "
            "Pass gdim=2 to read_from_msh or model_to_mesh. Surfaces in space are not supported."
        )


def check_geometry(msh: Mesh) -> None:
    """Refuse coordinates that are not finite, and cells that are flat or folded. Collective."""
    refuse_if_any(
        msh.comm,
        not np.isfinite(msh.geometry.x).all(),
        "The mesh has coordinates that are NaN or infinite. Check the code that made or moved it.",
    )
    points, nodes, axes, epsilon = _coordinates(msh)
    frames = read_only(reference_of(msh).corner_frames, np.uint32)
    flaws = msh.comm.allreduce(find_flaws(points, nodes, frames, axes, epsilon), op=MPI.BOR)
    if flaws & FLAT:
        raise ValueError(
            "The mesh has cells of zero area or volume, to the precision of its coordinates. "
            "Remove or remesh them."
        )
    # The corners alone do not tell the Jacobian of a curved cell.
    if flaws & FOLDED and versions.coordinate_element(msh).degree == 1:
        raise ValueError(
            "The mesh has cells that are not convex at some corner, so that their map folds over. "
            "Smooth the mesh. If you listed the corners yourself, note that DOLFINx takes them in "
            "the order (0, 0), (1, 0), (0, 1), (1, 1), and not around the cell."
        )


def is_affine(msh: Mesh) -> bool:
    """Whether the Jacobian is constant in every cell. Collective."""
    if versions.coordinate_element(msh).degree > 1:
        return False
    if reference_of(msh).is_simplex:
        return True
    points, nodes, axes, epsilon = _coordinates(msh)
    return msh.comm.allreduce(are_parallel(points, nodes, axes, _ROUNDINGS * epsilon), op=MPI.LAND)


def _coordinates(msh: Mesh) -> tuple[np.ndarray, np.ndarray, tuple[int, ...], float]:
    """The points, each cell's nodes and the axes as the kernels take them, and the precision."""
    x, nodes = msh.geometry.x, read_only(versions.geometry_nodes(msh), np.uint32)
    axes = tuple(range(msh.topology.dim))
    return read_only(x, np.float64), nodes, axes, float(np.finfo(x.dtype).eps)

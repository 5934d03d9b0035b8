"""The refinements that DOLFINx lacks: all quadrilaterals and hexahedra, or single edges.

DOLFINx has no hanging nodes, so it cannot refine only some quadrilaterals or hexahedra. Its
`uniform_refine` tells neither the children's parents nor their facets, and version 0.9 lacks it.
Its bisection always begins with a cell's longest edge. So we list the children ourselves. Their
corners are the degrees of freedom of a Lagrange space on the parents, which DOLFINx numbers alike
on all ranks.
"""

import basix.ufl
import numpy as np
from basix import LagrangeVariant
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import GhostMode, Mesh

from ..bridge import topology, versions
from ..parallel.errors import together
from .inheritance import Children


def is_ghosted(msh: Mesh) -> bool:
    """Whether any rank has ghost cells. Collective."""
    return msh.comm.allreduce(topology.index_map(msh, msh.topology.dim).num_ghosts) > 0


def subdivide(msh: Mesh, splits: int) -> Children:
    """Split all straight quadrilaterals or hexahedra of a mesh, and partition anew. Collective.

    Args:
        msh: The mesh of the parents.
        splits: The number of parts of each edge. With 1, the mesh is copied.
    """
    pieces = topology.reference_of(msh).subdivision(splits)
    cells = topology.owned_cells(msh)
    kinds = np.tile(np.arange(len(pieces)), len(cells))
    return _children(msh, splits, pieces, cells.repeat(len(pieces)), kinds)._replace(pieces=pieces)


def split_edges(msh: Mesh, edges: np.ndarray) -> Children:
    """Cut straight simplices in two, each at one edge, and partition anew. Collective.

    Args:
        msh: The mesh of the parents.
        edges: (owned cell) The local number of the edge to halve, or −1. All cells around an edge
            must agree.
    """
    cell = topology.reference_of(msh)
    # The first piece is the whole cell. In the two for each edge, one end moves to the middle.
    pieces = np.tile(cell.corners, (1 + cell.edges.size, 1, 1))
    middles = cell.corners[cell.edges].mean(axis=1)
    pieces[1 + np.arange(cell.edges.size), cell.edges.ravel()] = middles.repeat(2, axis=0)
    whole = np.flatnonzero(edges < 0)
    cut = np.flatnonzero(edges >= 0)
    kinds = np.concatenate([0 * whole, 1 + 2 * edges[cut], 2 + 2 * edges[cut]])
    return _children(msh, 2, pieces, np.concatenate([whole, cut, cut]), kinds)


def _children(
    msh: Mesh, splits: int, pieces: np.ndarray, parents: np.ndarray, kinds: np.ndarray
) -> Children:
    """Make the mesh of some pieces of the owned cells. Collective.

    Args:
        msh: The mesh of the parents.
        splits: The pieces' corners lie on the lattice that cuts each edge into so many parts.
        pieces: (piece, corner, axis) The pieces, in the reference cell.
        parents: (child) The parent.
        kinds: (child) The piece.
    """
    dtype = msh.geometry.x.dtype
    cell = topology.reference_of(msh)
    of_parent = basix.ufl.element("P", cell.kind, splits, LagrangeVariant.equispaced, dtype=dtype)
    dofmap = fem.functionspace(msh, of_parent).dofmap
    with together(msh.comm):
        lattice = cell.lagrange(splits, LagrangeVariant.equispaced).points
        corners = msh.geometry.x[versions.geometry_nodes(msh), : cell.dim]
        x = np.empty((topology.local_count(dofmap.index_map), cell.dim))
        # The hat functions are exact, so that nodes on a plane such as x = 0 stay on it.
        x[dofmap.list] = cell.hats(lattice) @ corners
        # (piece, corner) The points of the lattice that are each piece's corners.
        nodes = abs(pieces[:, :, None] - lattice).sum(axis=3).argmin(axis=2)
        cells = topology.to_global(dofmap.index_map, dofmap.list[parents[:, None], nodes[kinds]])

    mode = GhostMode.shared_facet if is_ghosted(msh) else GhostMode.none
    fine = dolfinx_mesh.create_mesh(
        msh.comm,
        cells,
        e=msh.ufl_domain().ufl_coordinate_element(),  # So no form has to be compiled again.
        x=x[: dofmap.index_map.size_local].astype(dtype, copy=False),
        **versions.partitioning(mode, dolfinx_mesh.create_mesh),
    )
    fine.name = msh.name
    # (piece, its side, the parent's side) A height is either 0, or at least 1 / splits.
    lies_in = cell.heights(pieces)[:, cell.sides].max(axis=2) < 0.5 / splits
    facets = np.where(lies_in.any(axis=2), lies_in.argmax(axis=2), -1).astype(np.int8)
    return Children(fine, parents, facets[kinds])

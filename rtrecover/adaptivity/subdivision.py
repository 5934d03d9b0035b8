"""Refine quadrilaterals and hexahedra uniformly.

DOLFINx has no hanging nodes, so it cannot refine only some of these cells. Its `uniform_refine`
tells neither the children's parents nor their facets, and version 0.9 lacks it. So we list the
children ourselves. Their nodes are the degrees of freedom of a Lagrange space on the parents,
which DOLFINx numbers alike on all ranks.
"""

import basix.ufl
import numpy as np
from basix import LagrangeVariant
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import GhostMode, Mesh

from ..algebra.batched import chunks
from ..bridge import topology, versions
from ..cellwise.geometry import Geometry
from ..parallel.errors import together
from .inheritance import Children


def subdivide(msh: Mesh, splits: int, ghosted: bool) -> Children:
    """Split all quadrilaterals or hexahedra of a mesh, and partition anew. Collective.

    The children fill their parents exactly, curved ones too.

    Args:
        msh: The mesh of the parents.
        splits: The number of parts of each edge. With 1, the mesh is copied.
        ghosted: Whether the new mesh gets ghost cells.
    """
    geometry = Geometry(msh)
    dtype = msh.geometry.x.dtype
    cell = geometry.reference
    pieces = geometry.reference.subdivision(splits)
    of_parent, of_child = (
        basix.ufl.element("P", cell.kind, degree, LagrangeVariant.equispaced, dtype=dtype)
        for degree in (splits * geometry.degree, geometry.degree)
    )
    dofmap = fem.functionspace(msh, of_parent).dofmap
    with together(msh.comm):
        lattice = cell.lagrange(of_parent.degree, LagrangeVariant.equispaced).points
        x = _coordinates(geometry, lattice, dofmap)
        # (piece, node) The points of the lattice that are each child's nodes.
        places = cell.hats(of_child.basix_element.points) @ pieces
        nodes = abs(places[:, :, None] - lattice).sum(axis=3).argmin(axis=2)
        numbers = topology.to_global(dofmap.index_map, dofmap.list[geometry.cells])
        cells = numbers[:, nodes].reshape(-1, of_child.dim)

    mode = GhostMode.shared_facet if ghosted else GhostMode.none
    fine = dolfinx_mesh.create_mesh(
        msh.comm,
        cells,
        e=basix.ufl.blocked_element(of_child, (cell.dim,)),
        x=x.astype(dtype, copy=False),
        **versions.partitioning(mode, dolfinx_mesh.create_mesh),
    )
    fine.name = msh.name
    # A child is turned like its parent, so its side can lie only in the parent's same side.
    # Its least height above that side is then 0, and otherwise at least 1 / splits.
    touches = cell.heights(pieces).min(axis=1) < 0.5 / splits
    facets = np.where(touches, np.arange(len(cell.sides)), -1).astype(np.int8)
    parents = geometry.cells.repeat(len(pieces))
    return Children(fine, parents, np.tile(facets, (len(geometry.cells), 1)), pieces)


def _coordinates(geometry: Geometry, lattice: np.ndarray, dofmap: fem.DofMap) -> np.ndarray:
    """(node, axis) Where the owned degrees of freedom lie, which are at the lattice's points."""
    # The hat functions are exact, so that nodes on a plane such as x = 0 stay on it.
    is_straight = geometry.degree == 1
    shapes = geometry.reference.hats(lattice) if is_straight else geometry.shape_functions(lattice)
    x = np.empty((topology.local_count(dofmap.index_map), geometry.dim))
    for cells in chunks(len(dofmap.list), 8 * len(lattice)):
        nodes = geometry.nodes(np.arange(cells.start, cells.stop))
        x[dofmap.list[cells]] = shapes @ nodes[..., : geometry.dim]
    return x[: dofmap.index_map.size_local]

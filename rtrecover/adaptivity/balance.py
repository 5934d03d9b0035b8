"""Foresee how evenly a refinement leaves the cells, so that the mesh is refined only once."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology

_LARGEST_SHARE = 1.2  # of the mean number of cells, before the mesh is partitioned anew


def upsets_balance(msh: Mesh, edges: np.ndarray) -> bool:
    """Whether splitting these edges leaves some rank with too many cells. Collective."""
    if msh.comm.size == 1:
        return False
    counts = msh.comm.allgather(int(count_children(msh, edges).sum()))
    return max(counts) > _LARGEST_SHARE * sum(counts) / len(counts)


def count_children(msh: Mesh, edges: np.ndarray) -> np.ndarray:
    """(cell) The number of children that each owned cell gets from Plaza's rule. Collective.

    A triangle with a split edge has its longest edge split too. Each split edge adds a child, and
    a tetrahedron gets one more if its longest edge and the opposite one are both split. Where a
    tetrahedron has several longest edges, its count may be off by one.
    """
    dim, owned = msh.topology.dim, topology.owned_cells(msh)
    edge_map, of_cells = topology.index_map(msh, 1), topology.entities_of_cells(msh, 1)[owned]
    ends = topology.reference_of(msh).edges
    corners = topology.corners(msh)
    lengths = np.linalg.norm(corners[:, ends[:, 0]] - corners[:, ends[:, 1]], axis=2)

    # Among equally long edges of a face, DOLFINx takes that opposite the highest vertex.
    faces = np.array(basix.topology(msh.basix_cell())[2])
    sides = np.array([each[1] for each in basix.cell.sub_entity_connectivity(msh.basix_cell())[2]])
    opposite = faces.sum(axis=1, keepdims=True) - ends[sides].sum(axis=2)
    vertices = topology.entities_of_cells(msh, 0)[owned]
    numbers = topology.to_global(topology.index_map(msh, 0), vertices)[:, opposite]
    is_longest = lengths[:, sides] == lengths[:, sides].max(axis=2, keepdims=True)
    of_faces = of_cells[:, sides].reshape(-1, 3)
    choice = np.where(is_longest, numbers, -1).argmax(axis=2).ravel()
    longest = of_faces[np.arange(len(choice)), choice]

    split, due = np.zeros(topology.local_count(edge_map), bool), edges
    while msh.comm.allreduce(len(due) > 0, op=MPI.LOR):
        split[due] = True
        split = topology.sum_over_ranks(edge_map, split) > 0
        touched = split[of_faces[:, 0]] | split[of_faces[:, 1]] | split[of_faces[:, 2]]
        due = longest[touched & ~split[longest]]

    counts = 1 + split[of_cells].sum(axis=1)
    if dim == 3:  # edge 5 − i lies opposite edge i
        first = lengths.argmax(axis=1)
        counts += split[of_cells[owned, first]] & split[of_cells[owned, 5 - first]]
    return counts

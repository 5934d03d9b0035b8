"""Spaces that are two-sided on some inner facets, the slits.

The owner of a degree of freedom on a slit hears of all cells around it, and makes one copy of it
for each group of them that the other facets join.
"""

from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from numpy.typing import ArrayLike

from ..algebra.graphs import components
from ..parallel.errors import together
from ..parallel.messages import Ownership, ask
from . import topology, versions


def slit_space(V: fem.FunctionSpace, facets: ArrayLike) -> fem.FunctionSpace:
    """V's element on V's mesh, with no continuity across some inner facets. Collective.

    Two cells share a degree of freedom on a slit only if a chain of cells around it joins them
    through other facets. So the tips of a slit stay joined.

    Args:
        V: A space that is not part of another.
        facets: Local numbers, owned and ghost. All ranks that have a slit must name it.
    """
    if len(V.component()):
        raise ValueError("A subspace cannot be slit. Collapse it first.")
    comm = V.mesh.comm
    dofmap = V.dofmap
    old = dofmap.index_map
    on_slit, slots, uses = _uses(V, np.asarray(facets, dtype=np.intp))
    ownership = Ownership(comm, old.size_local)
    copies = ask(comm, ownership.owners(uses[:, 0]), uses, partial(_make_copies, comm))
    with together(comm):
        # A name is unique on all ranks: the old global number, or one beyond all of those.
        kept = np.flatnonzero(~on_slit)
        copies, copy_of_use = np.unique(copies, axis=0, return_inverse=True)
        names = np.concatenate([topology.to_global(old, kept), old.size_global + copies[:, 0]])
        old_owners = np.concatenate([np.full(old.size_local, comm.rank), old.owners])
        owners = np.concatenate([old_owners[kept], copies[:, 1]])
        cell_dofs = (np.cumsum(~on_slit) - 1)[dofmap.list]
        cell_dofs[slots] = len(kept) + copy_of_use.ravel()
    index_map, places = _distribute(comm, names, owners)
    return versions.renumbered(V, index_map, places[cell_dofs])


def count_slits(V: fem.FunctionSpace) -> int:
    """On how many facets of all ranks an H(div) space is two-sided. Collective."""
    dim = V.mesh.topology.dim
    dofmap = V.dofmap
    facets, cells = (topology.index_map(V.mesh, d).size_global for d in (dim - 1, dim))
    on_facet, inside = (len(dofmap.dof_layout.entity_dofs(d, 0)) for d in (dim - 1, dim))
    if not len(V.component()):
        return (dofmap.index_map.size_global - cells * inside) // on_facet - facets
    # The index map of a subspace counts the other parts too.
    used = np.zeros(topology.local_count(dofmap.index_map), dtype=bool)
    sides = len(topology.reference_of(V.mesh).sides)
    used.put(dofmap.list[:, : sides * on_facet : on_facet], True)
    return V.mesh.comm.allreduce(np.count_nonzero(used[: dofmap.index_map.size_local])) - facets


def _uses(V: fem.FunctionSpace, slits: np.ndarray) -> tuple[np.ndarray, tuple, np.ndarray]:
    """Find where cells use the degrees of freedom on the slits' closure. Collective.

    Returns:
        Whether each local dof lies there; the places (cell, i) of the uses in the dofmap; and a
        row of global numbers for each: the dof, the cell's owner, the cell, and then each of the
        cell's facets through which the dof is shared, with -1 for the others.
    """
    msh = V.mesh
    dofs = V.dofmap.list
    dim = msh.topology.dim
    facet_map, cell_map = (topology.index_map(msh, d) for d in (dim - 1, dim))
    facets = topology.entities_of_cells(msh, dim - 1)
    with together(msh.comm):
        touches = np.zeros((dofs.shape[1], facets.shape[1]), dtype=bool)
        for side in range(facets.shape[1]):
            touches[V.dofmap.dof_layout.entity_closure_dofs(dim - 1, side), side] = True
        is_slit = np.zeros(topology.local_count(facet_map), dtype=bool)
        is_slit[slits] = True
        cells, sides = np.nonzero(is_slit[facets])
        found = np.zeros(topology.local_count(V.dofmap.index_map))
        found[dofs[cells][touches.T[sides]]] = 1
    # A rank may have a vertex of a slit, and none of its facets.
    on_slit = topology.sum_over_ranks(V.dofmap.index_map, found) > 0
    cells, i = np.nonzero(on_slit[dofs])
    cell_owners = np.concatenate([np.full(cell_map.size_local, msh.comm.rank), cell_map.owners])
    joins = touches[i] & ~is_slit[facets[cells]]
    columns = [
        topology.to_global(V.dofmap.index_map, dofs[cells, i]),
        cell_owners[cells],
        topology.to_global(cell_map, cells),
        np.where(joins, topology.to_global(facet_map, facets[cells]), -1),
    ]
    return on_slit, (cells, i), np.column_stack(columns)


def _make_copies(comm: MPI.Comm, uses: np.ndarray) -> np.ndarray:
    """For all uses of this rank's dofs, as `_uses` lists them: the name and owner of their copy."""
    dofs = uses[:, 0]
    cell_owners = uses[:, 1]
    through = uses[:, 2:]
    # Uses of one dof are linked if they have a cell, or a facet, in common.
    use, column = np.nonzero(through >= 0)
    keys = np.array([dofs[use], column > 0, through[use, column]])
    order = np.lexsort(keys)
    is_link = (np.diff(keys[:, order]) == 0).all(axis=0)
    copy, count = components(len(uses), use[order[:-1]][is_link], use[order[1:]][is_link])
    owners = np.full(count, comm.size)
    np.minimum.at(owners, copy, cell_owners)
    owners[copy[cell_owners == comm.rank]] = comm.rank
    return np.column_stack([copy.astype(np.int64) * comm.size + comm.rank, owners[copy]])


def _distribute(
    comm: MPI.Comm, names: np.ndarray, owners: np.ndarray
) -> tuple[IndexMap, np.ndarray]:
    """An index map for named entries, and each one's place in it. Owned names rise. Collective."""
    owned = np.flatnonzero(owners == comm.rank)
    ghosts = np.flatnonzero(owners != comm.rank)
    first = Ownership(comm, len(owned)).first
    ghost_owners = owners[ghosts].astype(np.int32)
    numbers = ask(
        comm, ghost_owners, names[ghosts], lambda at: first + names[owned].searchsorted(at)
    )
    places = np.empty(len(names), dtype=np.int32)
    places[np.concatenate([owned, ghosts])] = np.arange(len(names))
    return versions.new_index_map(comm, len(owned), numbers, ghost_owners), places

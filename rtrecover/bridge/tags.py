"""Read DOLFINx's tags, so that all ranks that have an entity agree on them.

DOLFINx checks nothing here: ghosts may have other tags than their owners, or none, and an entity
may be listed several times.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from ..parallel.errors import refuse_if_any
from . import topology

NO_TAG = np.inf


def tag_table(msh: Mesh, tags: MeshTags, dim: int, name: str) -> np.ndarray:
    """(entity, layer) The tags of the owned and ghost entities, as floats. Collective.

    A row rises, and is filled up with `NO_TAG`. There is one layer unless tags are stacked.

    The owner's tags hold. If a facet's owner has none, those of the rank that owns the cell on its
    other side hold, since a rank may have tagged the facets of its own cells.
    """
    topology.check_tags(msh, tags, dim, name)
    comm = msh.comm
    entities = topology.index_map(msh, dim)
    count = topology.local_count(entities)
    refuse_if_any(
        comm,
        ((tags.indices < 0) | (tags.indices >= count)).any(),
        f"{name} lists entities that this rank does not have. Make it from local numbers, such as "
        "those of locate_entities.",
    )
    table = _as_listed(comm, tags, count)
    if comm.size == 1:
        return table
    ghosts = topology.ghosts(entities)
    if dim < msh.topology.dim:
        beside_own_cell = np.zeros((count, 1), bool)
        beside_own_cell[topology.entities_of_cells(msh, dim)[topology.owned_cells(msh)]] = True
        offered = np.where(beside_own_cell, table, NO_TAG)
        ghosts.combine(offered, np.minimum)
        table = np.where(table[:, :1] == NO_TAG, offered, table)
    ghosts.update(table)
    return table[:, : comm.allreduce(int((table < NO_TAG).any(axis=0).sum()), op=MPI.MAX) or 1]


def _as_listed(comm: MPI.Comm, tags: MeshTags, count: int) -> np.ndarray:
    """This rank's own table, with as many layers as any rank needs. NaN is no tag."""
    finite = np.isfinite(tags.values)
    rows = tags.indices[finite]
    values = tags.values[finite]
    layers = np.zeros(1, int)
    if not (rows[1:] > rows[:-1]).all():
        order = np.lexsort((values, rows))
        rows = rows[order]
        values = values[order]
        is_new = np.append(True, (rows[1:] != rows[:-1]) | (values[1:] != values[:-1]))
        rows = rows[is_new]
        values = values[is_new]
        layers = np.arange(len(rows)) - rows.searchsorted(rows)
    table = np.full((count, comm.allreduce(int(layers.max()) + 1, op=MPI.MAX)), NO_TAG)
    table[rows, layers] = values
    return table


def distinct(msh: Mesh, tags: np.ndarray) -> set[float]:
    """The set of the tags in a part of a `tag_table`, over all ranks. Collective."""
    return msh.comm.allreduce(set(np.unique(tags[tags < NO_TAG]).tolist()), op=set.union)


def materials(msh: Mesh, subdomains: MeshTags) -> np.ndarray:
    """(cell) A finite number that is the same for cells with the same tags, or none. Collective."""
    table = tag_table(msh, subdomains, msh.topology.dim, "subdomains")
    if table.shape[1] == 1:
        lowest = msh.comm.allreduce(table.min(initial=0), op=MPI.MIN)
        return np.where(table[:, 0] < NO_TAG, table[:, 0], 2 * lowest - 1)
    numbers = np.zeros(len(table))
    for layer in table.T:
        tags = sorted(distinct(msh, layer))
        numbers = numbers * (len(tags) + 1) + np.searchsorted(tags, layer)
        numbers = np.searchsorted(sorted(distinct(msh, numbers)), numbers).astype(np.float64)
    return numbers


def interfaces(msh: Mesh, subdomains: MeshTags) -> np.ndarray:
    """The local numbers of the owned and ghost facets between two `materials`. Collective."""
    of_cells = materials(msh, subdomains)[topology.owned_cells(msh)]
    of_sides = of_cells[:, None, None].repeat(len(topology.reference_of(msh).sides), axis=1)
    return np.flatnonzero(topology.spreads(msh, msh.topology.dim - 1, of_sides) > 0)


def background(msh: Mesh, table: np.ndarray) -> float:
    """The tag that facet tags were filled with, such as 0; or `NO_TAG`. Collective.

    Every facet then has a tag, and this one lies on most inner facets and on some outer ones.
    """
    comm = msh.comm
    owned = topology.index_map(msh, msh.topology.dim - 1).size_local
    if comm.allreduce((table[:, 0] == NO_TAG).any(), op=MPI.LOR):
        return NO_TAG
    outer = topology.outer_facets(msh)
    inside = table[:owned, 0][~outer[:owned]]
    # A tag on most facets is on most of some rank's facets too, and so it is that rank's median.
    medians = np.sort(inside)[len(inside) // 2 :][:1]
    for tag in sorted(distinct(msh, medians) & distinct(msh, table[outer])):
        if comm.allreduce(2 * np.count_nonzero(inside == tag) - len(inside)) > 0:
            return tag
    return NO_TAG

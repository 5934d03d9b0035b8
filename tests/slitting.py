"""Choose facets to slit, and partitions that make slitting hard."""

import numpy as np
from dolfinx import mesh

# Each cell's rank, from the midpoints x[axis, cell].
PARTITIONS = {
    "dealt at random": lambda x: np.random.default_rng(0).integers(3, size=x.shape[1]),
    "halves, and an empty rank": lambda x: 1 + (x[0] > 0.5),
}


def middles(msh, dim):
    """(axis, entity) The midpoints of the owned and ghost entities."""
    msh.topology.create_entities(dim)
    msh.topology.create_connectivity(dim, msh.topology.dim)
    entities = msh.topology.index_map(dim)
    local = np.arange(entities.size_local + entities.num_ghosts, dtype=np.int32)
    return mesh.compute_midpoints(msh, dim, local).T[: msh.topology.dim]


def facets_where(msh, condition):
    """The owned and ghost facets whose midpoints meet a condition."""
    return np.flatnonzero(condition(middles(msh, msh.topology.dim - 1))).astype(np.int32)

"""The parts of a mesh that no facet joins."""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..core.graphs import components_of_table
from ..parallel.components import join_across_ranks
from ..parallel.errors import together
from ..parallel.messages import Ownership
from . import topology


def connected_parts(msh: Mesh, cut_facets: ArrayLike = ()) -> tuple[np.ndarray, int]:
    """Number the sets of cells that are joined through facets. Collective.

    Args:
        msh: The mesh.
        cut_facets: The local numbers of facets that join nothing.

    Returns:
        The part of each owned cell, and the number of parts. All ranks number them alike.
    """
    dim, cells = msh.topology.dim, topology.owned_cells(msh)
    facet_map = topology.index_map(msh, dim - 1)
    facets = topology.entities_of_cells(msh, dim - 1)[: len(cells)].astype(np.intp)
    with together(msh.comm):
        cell_at = np.full(topology.local_count(facet_map), -1, dtype=np.int32)
        cell_at[facets.ravel()] = cells.repeat(dim + 1)
        cell_at[np.asarray(cut_facets, dtype=np.intp)] = -1
        neighbours = cell_at.take(facets)
        np.copyto(neighbours, cells[:, None], where=neighbours < 0)
        parts, count = components_of_table(neighbours)
        if msh.comm.size == 1:
            return parts, count
        sides = np.bincount(facets.ravel(), minlength=len(cell_at))
        rim = np.flatnonzero((sides == 1) & (cell_at >= 0))
    hosts = Ownership(msh.comm, facet_map.size_local)
    places = topology.to_global(facet_map, rim)
    numbers, total = join_across_ranks(count, parts[cell_at[rim]], places, hosts)
    return numbers.astype(np.int32).take(parts), total

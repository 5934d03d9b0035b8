"""The parts of a mesh that no facet joins."""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..algebra.kernels.parts import CUT, UNSEEN, join_cells
from ..jit.compiler import read_only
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
    dim = msh.topology.dim
    owned = topology.index_map(msh, dim).size_local
    facet_map = topology.index_map(msh, dim - 1)
    facets = read_only(topology.entities_of_cells(msh, dim - 1)[:owned], np.uint32)
    with together(msh.comm):
        cell_at = np.full(topology.local_count(facet_map), UNSEEN, dtype=np.int32)
        cell_at[np.asarray(cut_facets, dtype=np.intp)] = CUT
        parts = np.empty(owned, dtype=np.int32)
        count = join_cells(facets, cell_at, parts)
    if msh.comm.size == 1:
        return parts, count
    rim = np.flatnonzero(cell_at >= 0)
    hosts = Ownership(msh.comm, facet_map.size_local)
    places = topology.to_global(facet_map, rim)
    numbers, total = join_across_ranks(count, parts[cell_at[rim]], places, hosts)
    return numbers.astype(np.int32).take(parts), total

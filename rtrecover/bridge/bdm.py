"""Read a BDM_k flux on simplices as its RT_k interpolant.

On each facet and in each cell, RT's degrees of freedom are combinations of BDM's on that same
entity, and there are fewer of them. So RT's coefficients are stored under the numbers of
BDM's first few, and need no space of their own.
"""

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..reference.polynomials import chop
from .elements import Elements


def rt_dofs(V: fem.FunctionSpace, elements: Elements) -> np.ndarray:
    """(cell, RT dof) The numbers in V under which the Raviart–Thomas coefficients are found."""
    if elements == elements.fitted():
        return V.dofmap.list
    bdm = elements.flux()
    rt = elements.fitted().flux()
    columns = [
        dofs[: len(fewer)]
        for dim in (elements.dim - 1, elements.dim)
        for dofs, fewer in zip(bdm.entity_dofs[dim], rt.entity_dofs[dim], strict=True)
    ]
    return V.dofmap.list.take(np.concatenate(columns).astype(int), axis=1)


def restriction(V: fem.FunctionSpace, elements: Elements) -> csr_array | None:
    """The matrix from V's owned coefficients to those of `rt_dofs`; None if they are the same."""
    if elements == elements.fitted():
        return None
    bdm = elements.flux()
    rt = elements.fitted().flux()
    values = bdm.tabulate(0, rt.points)[0].transpose(2, 0, 1)
    on_cell = rt.interpolation_matrix @ values.reshape(-1, bdm.dim)
    owned = V.dofmap.index_map.size_local
    entries = []
    for dim in (elements.dim - 1, elements.dim):
        # All facets have the first one's matrix, since their coefficients refer to one orientation.
        block = on_cell[rt.entity_dofs[dim][0]][:, bdm.entity_dofs[dim][0]]
        i, j = np.nonzero(chop(block))
        if len(i):
            dofs = V.dofmap.list[:, bdm.entity_dofs[dim]].reshape(-1, block.shape[1])
            row_of = np.full(dofs.max(initial=0) + 1, -1)
            row_of[dofs[:, 0]] = np.arange(len(dofs))
            dofs = dofs[row_of[:owned][row_of[:owned] >= 0]]  # This lists each owned entity once.
            entries.append((np.tile(block[i, j], len(dofs)), dofs[:, i].flat, dofs[:, j].flat))
    weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((weights, (rows, columns)), shape=(owned, owned))

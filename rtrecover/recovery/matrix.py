"""The recovery operator as a PETSc matrix."""

from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..core.stencils import as_matrix
from .pipeline import Fits

if TYPE_CHECKING:
    from petsc4py import PETSc


def assemble(V: fem.FunctionSpace, fits: Fits) -> "PETSc.Mat":
    """Sum the stencils into the rows that this rank owns. Collective."""
    from petsc4py import PETSc  # recovery itself runs on a DOLFINx without PETSc

    dim, output, columns = V.mesh.geometry.dim, fits.output, V.dofmap.index_map
    stencils = [
        batch._replace(dofs=source.numbers(batch.dofs))
        for source, batches in fits.by_piece
        for batch in batches
    ]
    by_target = as_matrix(stencils, dim, (dim * output.count, columns.size_global))
    nodes = output.space.dofmap.index_map
    owned = np.arange(nodes.size_local)
    targets = owned if output.sources is None else output.sources[owned]
    rows: csr_array = by_target[(dim * targets[:, None] + np.arange(dim)).ravel()]
    return PETSc.Mat().createAIJ(
        size=((rows.shape[0], dim * nodes.size_global), (columns.size_local, columns.size_global)),
        bsize=(dim, 1),
        csr=(
            rows.indptr.astype(PETSc.IntType),
            rows.indices.astype(PETSc.IntType),
            rows.data.astype(PETSc.ScalarType),
        ),
        comm=V.mesh.comm,
    )

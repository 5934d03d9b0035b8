"""The recovery operator as a PETSc matrix."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from scipy.sparse import csr_array

from ..fit.blending import as_matrix
from ..parallel.errors import together
from .pipeline import Fits

if TYPE_CHECKING:
    from petsc4py import PETSc


def assemble(V: fem.FunctionSpace, fits: Fits) -> "PETSc.Mat":
    """Sum the stencils into the rows that this rank owns. Collective."""
    comm = V.mesh.comm
    dim = V.mesh.geometry.dim
    columns = V.dofmap.index_map
    with together(comm):
        rows = _owned_rows(fits, dim, columns.size_global)
    operator = _distributed(comm, rows, dim, columns)
    if fits.to_rt is None:
        return operator
    to_rt = fits.to_rt
    # The stencils read a BDM flux's interpolant in RT, so the interpolation comes first.
    shifted = (to_rt.data, to_rt.indices.astype(np.int64) + columns.local_range[0], to_rt.indptr)
    own_rows = csr_array(shifted, (columns.size_local, columns.size_global))
    interpolation = _distributed(comm, own_rows, 1, columns)
    product = operator.matMult(interpolation)
    operator.destroy()
    interpolation.destroy()
    return product


def _owned_rows(fits: Fits, dim: int, columns: int) -> csr_array:
    """This rank's rows of the operator, with global numbers for the columns."""
    targets = fits.targets
    stencils = [
        batch._replace(dofs=source.numbers(batch.dofs))
        for source, batches in fits.by_piece
        for batch in batches
    ]
    by_target = as_matrix(stencils, dim, (dim * targets.count, columns))
    owned = np.arange(targets.space.dofmap.index_map.size_local)
    sources = owned if targets.sources is None else targets.sources[owned]
    return by_target[(dim * sources[:, None] + np.arange(dim)).ravel()]


def _distributed(comm: MPI.Comm, rows: csr_array, block: int, columns: IndexMap) -> "PETSc.Mat":
    """PETSc's matrix of all ranks' rows, which come in blocks of this size. Collective."""
    from petsc4py import PETSc  # Recovery itself runs on a DOLFINx without PETSc.

    return PETSc.Mat().createAIJ(
        size=((rows.shape[0], None), (columns.size_local, columns.size_global)),
        bsize=(block, 1),
        csr=(
            rows.indptr.astype(PETSc.IntType),
            rows.indices.astype(PETSc.IntType),
            rows.data.astype(PETSc.ScalarType),
        ),
        comm=comm,
    )

"""Add up the cells' matrices in PETSc, on the mesh's communicator, which outlives a space's."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from ..algebra.batched import chunks
from ..bridge import topology
from ..cellwise.dofmaps import DofMap
from ..parallel.errors import together

if TYPE_CHECKING:
    from petsc4py import PETSc


def assemble_matrix(
    comm: MPI.Comm, dofmap: DofMap, batches: Iterable[tuple[slice, np.ndarray]], kind: str = "aij"
) -> "PETSc.Mat":
    """Assemble Σ Qᵀ A Q, where A is a cell's matrix and Q picks its unknowns. Collective.

    A row that no cell uses gets a diagonal of 1.

    Args:
        comm: The mesh's communicator.
        dofmap: Gives each cell's Q.
        batches: Ranges of cells, each with its matrices A[cell, unknown, unknown].
        kind: PETSc's type of matrix, "aij" or "sbaij".
    """
    from petsc4py import PETSc  # recovery itself needs no PETSc

    index_map = dofmap.index_map
    block = dofmap.block
    used = dofmap.numbers[dofmap.numbers >= 0]
    owned = index_map.size_local
    cells_at = np.bincount(used, minlength=topology.local_count(index_map))
    cells_at = topology.sum_over_ranks(index_map, cells_at)[:owned]
    nonzeros = (1 + (dofmap.numbers.shape[1] - 1) * cells_at).astype(PETSc.IntType)
    nonzeros = (np.minimum(nonzeros, owned), np.minimum(nonzeros, index_map.size_global - owned))

    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(2 * [(block * owned, block * index_map.size_global)], block)
    matrix.setType(kind)
    if kind == "aij":  # This type counts single rows and columns, and not blocks.
        nonzeros = (block * nonzeros[0].repeat(block), block * nonzeros[1].repeat(block))
    matrix.setPreallocationNNZ(nonzeros if owned else (0, 0))
    if kind == "sbaij":
        matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)

    def add(numbers: np.ndarray, matrices: np.ndarray) -> None:
        if len(numbers):
            rows = numbers.astype(PETSc.IntType)
            values = matrices.reshape(len(numbers), -1)
            values = values.astype(PETSc.ScalarType, copy=False)
            matrix.setValuesBlockedRCV(rows, rows, values, PETSc.InsertMode.ADD)

    with together(comm):
        numbers = dofmap.global_numbers()
        for rows, matrices in batches:
            add(numbers[rows], dofmap.transformed(matrices, rows))
        unused = index_map.local_range[0] + np.flatnonzero(cells_at == 0)
        add(unused[:, None], np.tile(np.eye(block), (len(unused), 1, 1)))
    matrix.assemble()
    return matrix


def assemble_interpolation(
    comm: MPI.Comm,
    fine: DofMap,
    coarse: DofMap,
    table: np.ndarray,
    weights: np.ndarray,
    two_sided: bool = False,
) -> "PETSc.Mat":
    """The matrix that takes a coarse vector to a fine one: a weighted mean over cells. Collective.

    Args:
        comm: The mesh's communicator.
        fine: Numbers the rows.
        coarse: Numbers the columns, one in a block.
        table: (fine coefficient, coarse coefficient) The interpolation within any cell.
        weights: (cell, block of the fine vector) They add up to one over the block's cells.
        two_sided: Whether two cells that share a fine block may have different coarse ones there.
    """
    from petsc4py import PETSc

    sizes = [(each.owned, each.block * each.index_map.size_global) for each in (fine, coarse)]
    columns_in_row = table.shape[1] * (2 if two_sided or table.shape[1] == 1 else 1)
    nonzeros = np.minimum(columns_in_row, [coarse.owned, sizes[1][1] - coarse.owned]).tolist()
    matrix = PETSc.Mat().createAIJ(sizes, nnz=tuple(nonzeros), comm=comm)
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    blocks = fine.global_numbers()
    columns = coarse.global_numbers().astype(PETSc.IntType)
    for cells in chunks(len(blocks), table.size):
        rows = (fine.block * blocks[cells, :, None] + np.arange(fine.block)).reshape(-1, len(table))
        values = fine.pulled_back(table, cells) * weights[cells].repeat(fine.block, 1)[..., None]
        values = values.reshape(len(rows), -1).astype(PETSc.ScalarType)
        matrix.setValuesRCV(rows.astype(PETSc.IntType), columns[cells], values, addv=True)
    matrix.assemble()
    return matrix

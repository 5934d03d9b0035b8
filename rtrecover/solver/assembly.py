"""Add up the cells' matrices in PETSc."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..bridge import topology
from ..cellwise.gluing import Gluing
from ..parallel.errors import together

if TYPE_CHECKING:
    from petsc4py import PETSc


def assemble_matrix(
    gluing: Gluing, pieces: Iterable[tuple[slice, np.ndarray]], kind: str = "aij"
) -> "PETSc.Mat":
    """Σ Qᵀ A Q, from ranges of cells and their matrices. Unused rows get a 1. Collective."""
    from petsc4py import PETSc  # recovery itself needs no PETSc

    index_map, block, comm = gluing.index_map, gluing.block, gluing.index_map.comm
    used, owned = gluing.numbers[gluing.numbers >= 0], index_map.size_local
    cells = np.bincount(used, minlength=topology.local_count(index_map))
    cells = topology.sum_over_ranks(index_map, cells)[:owned]
    room = (1 + (gluing.numbers.shape[1] - 1) * cells).astype(PETSc.IntType)
    room = (np.minimum(room, owned), np.minimum(room, index_map.size_global - owned))

    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(2 * [(block * owned, block * index_map.size_global)], block)
    matrix.setType(kind)
    if kind == "aij":  # which counts single rows and columns
        room = (block * room[0].repeat(block), block * room[1].repeat(block))
    matrix.setPreallocationNNZ(room if owned else (0, 0))
    if kind == "sbaij":
        matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)

    def add(numbers: np.ndarray, matrices: np.ndarray) -> None:
        if len(numbers):
            rows, values = numbers.astype(PETSc.IntType), matrices.reshape(len(numbers), -1)
            values = values.astype(PETSc.ScalarType, copy=False)
            matrix.setValuesBlockedRCV(rows, rows, values, PETSc.InsertMode.ADD)

    with together(comm):
        numbers = gluing.global_numbers()
        for rows, matrices in pieces:
            add(numbers[rows], gluing.transformed(matrices, rows))
        unused = index_map.local_range[0] + np.flatnonzero(cells == 0)
        add(unused[:, None], np.tile(np.eye(block), (len(unused), 1, 1)))
    matrix.assemble()
    return matrix

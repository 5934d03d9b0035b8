"""Pass between a global vector and each cell's coefficients in its own orientation."""

from typing import NamedTuple

from numpy import ndarray, uint32

from .compiler import kernel


class Turns(NamedTuple):
    """For each cell the sparse matrix Q in local = Q x[dofs]. Cells of one kind share theirs.

    Attributes:
        dofs: (cell, column) Negative where the cell has no such degree of freedom.
        kinds: (cell)
        rows: (entry)
        columns: (entry)
        values: (kind, entry)
    """

    dofs: ndarray
    kinds: ndarray
    rows: ndarray
    columns: ndarray
    values: ndarray


@kernel
def gather(q: Turns, x: ndarray, local: ndarray) -> None:
    """Add Q x to local[cell, row]."""
    for cell in range(len(local)):
        dofs, values, out = q.dofs[cell], q.values[q.kinds[cell]], local[cell]
        for entry in range(len(values)):
            dof = dofs[q.columns[entry]]
            if dof >= 0:
                out[q.rows[entry]] += values[entry] * x[uint32(dof)]


@kernel
def scatter(q: Turns, local: ndarray, x: ndarray) -> None:
    """Add Qᵀ local[cell, row] to x."""
    for cell in range(len(local)):
        dofs, values, own = q.dofs[cell], q.values[q.kinds[cell]], local[cell]
        for entry in range(len(values)):
            dof = dofs[q.columns[entry]]
            if dof >= 0:
                x[uint32(dof)] += values[entry] * own[q.rows[entry]]


@kernel
def turn(q: Turns, matrices: ndarray, out: ndarray) -> None:
    """Add Qᵀ matrices[cell] Q to out[cell]."""
    for cell in range(len(out)):
        values = q.values[q.kinds[cell]]
        for left in range(len(values)):
            row, target = matrices[cell, q.rows[left]], out[cell, q.columns[left]]
            for right in range(len(values)):
                target[q.columns[right]] += values[left] * values[right] * row[q.rows[right]]


@kernel
def multiply_assembled(
    dofs: ndarray, matrices: ndarray, x: ndarray, own: ndarray, out: ndarray
) -> None:
    """Add each matrices[cell] times x[dofs[cell]] to out[dofs[cell]]. ``own`` is room for one."""
    for cell in range(len(matrices)):
        for j, dof in enumerate(dofs[cell]):
            own[j] = x[uint32(dof)] if dof >= 0 else 0.0
        for i, dof in enumerate(dofs[cell]):
            if dof >= 0:
                row, total = matrices[cell, i], 0.0
                for j in range(len(own)):
                    total += row[j] * own[j]
                out[uint32(dof)] += total

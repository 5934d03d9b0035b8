"""Pass between a global vector and each cell's coefficients in its own orientation."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import kernel


class DofTransformations(NamedTuple):
    """For each cell the sparse matrix Q in local = Q x[dofs]. All have the same pattern.

    Attributes:
        dofs: (cell, column) Negative where the cell has no such degree of freedom.
        kinds: (cell, column) Which of the values the cell has in that column.
        rows: (entry)
        columns: (entry)
        values: (kind, entry)
    """

    dofs: ndarray
    kinds: ndarray
    rows: ndarray
    columns: ndarray
    values: ndarray


_Q_SHAPES = {
    "dofs": "cell, column",
    "kinds": "cell, column -> kind",
    "rows": "entry -> row",
    "columns": "entry -> column",
    "values": "kind, entry",
}
_Q_ON_A_VECTOR = _Q_SHAPES | {"dofs": "cell, column -> dof"}


@kernel(q=_Q_ON_A_VECTOR, x="dof", local="cell, row")
def gather(q: DofTransformations, x: ndarray, local: ndarray) -> None:
    """Add each cell's coefficients Q x[dofs] of the global vector x to local[cell, row]."""
    for cell in range(len(local)):
        dofs = q.dofs[cell]
        kinds = q.kinds[cell]
        out = local[cell]
        for entry in range(len(q.columns)):
            column = q.columns[entry]
            if dofs[column] >= 0:
                out[q.rows[entry]] += q.values[kinds[column], entry] * x[dofs[column]]


@kernel(q=_Q_ON_A_VECTOR, local="cell, row", x="dof")
def scatter(q: DofTransformations, local: ndarray, x: ndarray) -> None:
    """Add each cell's Qᵀ local[cell, row] to its degrees of freedom in the global vector x."""
    for cell in range(len(local)):
        dofs = q.dofs[cell]
        kinds = q.kinds[cell]
        own = local[cell]
        for entry in range(len(q.columns)):
            column = q.columns[entry]
            if dofs[column] >= 0:
                x[dofs[column]] += q.values[kinds[column], entry] * own[q.rows[entry]]


@kernel(q=_Q_SHAPES, matrices="cell, row, row", values="entry", out="cell, column, column")
def transform(q: DofTransformations, matrices: ndarray, values: ndarray, out: ndarray) -> None:
    """Add Qᵀ matrices[cell] Q to out[cell]. ``values`` is room for the entries of one Q."""
    for cell in range(len(out)):
        for entry in range(len(values)):
            values[entry] = q.values[q.kinds[cell, q.columns[entry]], entry]
        for left in range(len(values)):
            row = matrices[cell, q.rows[left]]
            target = out[cell, q.columns[left]]
            for right in range(len(values)):
                target[q.columns[right]] += values[left] * values[right] * row[q.rows[right]]


@kernel(dofs="cell, i -> dof", matrices="cell, i, i", x="dof", own="i", out="dof")
def multiply_assembled(
    dofs: ndarray, matrices: ndarray, x: ndarray, own: ndarray, out: ndarray
) -> None:
    """Add the assembled matrix times x to ``out``, without assembling it.

    Args:
        dofs: (cell, i) The cells' degrees of freedom; negative where there is none.
        matrices: (cell, i, j) The cells' matrices.
        x: (dof) The global vector.
        own: (i) Room for one cell's entries of x.
        out: (dof) Receives the product.
    """
    for cell in range(len(matrices)):
        numbers = dofs[cell]
        for j in range(len(numbers)):
            own[j] = x[numbers[j]] if numbers[j] >= 0 else 0.0
        for i in range(len(numbers)):
            if numbers[i] >= 0:
                row = matrices[cell, i]
                total = 0.0
                for j in range(len(own)):
                    total += row[j] * own[j]
                out[numbers[i]] += total

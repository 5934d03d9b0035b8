"""One small dense matrix for each cell: arrays with the axes (cell, i, j)."""

from collections.abc import Iterator

import numpy as np

from ..jit import lanes
from .kernels import batched as kernels

_FLOATS_IN_A_CHUNK = 2**18  # two megabytes, about the cache of one core


def chunks(cells: int, floats: int) -> Iterator[slice]:
    """Split the cells into ranges whose arrays fit into the processor's cache.

    Args:
        cells: The number of cells.
        floats: How many floats the work on one cell touches.
    """
    step = max(lanes.LANES, _FLOATS_IN_A_CHUNK // floats)
    return (slice(first, min(first + step, cells)) for first in range(0, cells, step))


def invert(matrices: np.ndarray) -> np.ndarray:
    """(cell, i, j) The inverse of each cell's matrix, with NaN or ∞ where it is singular.

    The result may overwrite the argument. Real matrices are not pivoted, so their leading blocks
    must be definite. Among complex ones, a singular one makes all results NaN.
    """
    if np.iscomplexobj(matrices):
        try:
            return np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            return np.full_like(matrices, np.nan)
    matrices = np.ascontiguousarray(matrices)
    kernels.invert(matrices, *lanes.empty(matrices.shape[1:]))
    return matrices


def solve_definite(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """(cell, i) Solve one linear system for each cell.

    Args:
        matrices: (cell, i, j) Real, symmetric and definite matrices.
        loads: (cell, i) The right-hand sides, which may be complex.
    """
    if np.iscomplexobj(loads):
        return solve_definite(matrices, loads.real) + 1j * solve_definite(matrices, loads.imag)
    x = np.array(loads, np.float64, order="C")
    size = loads.shape[1] + 1
    kernels.solve_definite(np.ascontiguousarray(matrices.real), x, *lanes.empty((size, size)))
    return x


def multiply(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(cell, i) The product of matrices[cell, i, j] and x[cell, j], over the j that both have."""
    out = np.zeros(matrices.shape[:2], np.result_type(matrices, x))
    add_product(matrices, x, out)
    return out


def add_product(matrices: np.ndarray, x: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
    """Add a multiple of each cell's matrix times its vector to an array.

    Args:
        matrices: (cell, i, j) The matrices.
        x: (cell, j) The vectors. The sum runs over the j that both arrays have.
        out: (cell, i) Receives the products in its first columns.
        factor: The multiple.
    """
    kernels.add_product(np.ascontiguousarray(matrices), np.ascontiguousarray(x), factor, out)


def add_to_rows(out: np.ndarray, rows: np.ndarray, matrices: np.ndarray) -> None:
    """Add matrices[row, i, j] to ``out[rows]``. Rows may repeat, as a cell does for its sides."""
    # NumPy's add.at would take each entry alone, which is many times slower than a few rounds.
    left = np.arange(len(rows))
    while len(left):
        distinct, first = np.unique(rows[left], return_index=True)
        out[distinct] += matrices[left[first]]
        left = np.delete(left, first)


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """(cell, i) The diagonals of matrices[cell, i, j], as a view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def decouple(matrices: np.ndarray, fixed: np.ndarray) -> None:
    """Turn the rows and columns where ``fixed[cell, i]`` into those of the identity."""
    cells, i = np.nonzero(fixed)
    matrices[cells, i, :] = matrices[cells, :, i] = 0
    matrices[cells, i, i] = 1

"""One small dense matrix for each cell: arrays with the axes (cell, i, j)."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..jit import lanes
from .kernels import batched as kernels

_FLOATS_IN_A_CHUNK = 2**18  # two megabytes, about the cache of one core
_ROUNDING = 1e-15  # a few units in the last place of a tensor's diagonal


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
    must be definite.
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


class CellMatrices:
    """One matrix for each cell, stored in full or as a combination of matrices that all share.

    With a coefficient that is constant on each cell, the combination takes far less memory.

    Args:
        factors: (cell, term) The factors of the combination. Without tables, the matrices
            (cell, i, j) themselves.
        tables: (term, i, j) The shared matrices.
    """

    def __init__(self, factors: np.ndarray, tables: np.ndarray | None = None) -> None:
        self.factors = factors
        self.tables = tables

    @classmethod
    def of_tensors(cls, tensors: np.ndarray, tables: np.ndarray) -> "CellMatrices":
        """The matrices Σ tensors[cell, a, b] tables[a, b], summed over both axes of the tensors.

        Tensors that are symmetric or diagonal in all cells are stored with fewer terms.
        """
        factors = []
        kept = []
        for a, b in itertools.combinations_with_replacement(range(len(tables)), 2):
            upper = tensors[:, a, b]
            lower = tensors[:, b, a]
            rounding = _ROUNDING * np.sqrt(abs(tensors[:, a, a])) * np.sqrt(abs(tensors[:, b, b]))
            if not (abs(upper - lower) <= rounding).all():
                factors += [upper, lower]
                kept += [tables[a, b], tables[b, a]]
            elif a == b or (abs(upper) > rounding).any():
                factors.append(upper)
                kept.append(tables[a, b] + (tables[b, a] if a != b else 0))
        return cls(np.column_stack(factors), np.array(kept))

    def __getitem__(self, cells: slice) -> np.ndarray:
        factors = self.factors[cells]
        return factors if self.tables is None else np.tensordot(factors, self.tables, 1)

    def diagonals(self) -> np.ndarray:
        """(cell, i) The diagonal of each cell's matrix, as a new array."""
        if self.tables is None:
            return diagonals(self.factors).copy()
        return self.factors @ diagonals(self.tables)

    def add_product(self, x: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
        """Add a multiple of each matrix times x[cell, j] to the first columns of out[cell, i]."""
        if self.tables is None:
            add_product(self.factors, x, out, factor)
            return
        count, rows, columns = self.tables.shape
        table = self.tables.transpose(2, 1, 0).reshape(columns, rows * count)
        # The factor of four leaves room in the cache for the other arrays.
        for cells in chunks(len(x), 4 * rows * count):
            terms = (x[cells, :columns] @ table).reshape(-1, rows, count)
            add_product(terms, self.factors[cells], out[cells], factor)


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """(cell, i) The diagonals of matrices[cell, i, j], as a view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def decouple(matrices: np.ndarray, fixed: np.ndarray) -> None:
    """Turn the rows and columns where ``fixed[cell, i]`` into those of the identity."""
    cells, i = np.nonzero(fixed)
    matrices[cells, i, :] = matrices[cells, :, i] = 0
    matrices[cells, i, i] = 1

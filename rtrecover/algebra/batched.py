"""One small dense matrix for each cell: arrays with the axes (cell, i, j)."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..jit import lanes
from .kernels import batched as kernels

_FLOATS_IN_A_CHUNK = 2**18


def chunks(cells: int, floats: int) -> Iterator[slice]:
    """Ranges of cells whose arrays, of so many floats for each cell, stay in cache."""
    step = max(lanes.LANES, _FLOATS_IN_A_CHUNK // floats)
    return (slice(first, min(first + step, cells)) for first in range(0, cells, step))


def invert(matrices: np.ndarray) -> np.ndarray:
    """The inverses, which may overwrite the matrices. A singular one gives NaN or ∞.

    Real matrices are not pivoted, so their leading blocks must be definite.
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
    """(cell, i) The solutions, for matrices that are real, symmetric and definite."""
    if np.iscomplexobj(loads):
        return solve_definite(matrices, loads.real) + 1j * solve_definite(matrices, loads.imag)
    x, size = np.array(loads, np.float64, order="C"), loads.shape[1] + 1
    kernels.solve_definite(np.ascontiguousarray(matrices.real), x, *lanes.empty((size, size)))
    return x


def multiply(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(cell, i) Each matrix times its x[cell, j]. The wider of the two is cut to the other."""
    out = np.zeros(matrices.shape[:2], np.result_type(matrices, x))
    add_product(matrices, x, out)
    return out


def add_product(matrices: np.ndarray, x: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
    """Add a multiple of that product to the first columns of a contiguous out[cell, i]."""
    kernels.add_product(np.ascontiguousarray(matrices), np.ascontiguousarray(x), factor, out)


class CellMatrices:
    """The matrices Σ factors[cell, w] tables[w], or without tables ``factors[cell]`` themselves.

    With a coefficient that is constant on each cell, the first form takes far less memory.
    """

    def __init__(self, factors: np.ndarray, tables: np.ndarray | None = None) -> None:
        self.factors, self.tables = factors, tables

    @classmethod
    def of_tensors(cls, tensors: np.ndarray, tables: np.ndarray) -> "CellMatrices":
        """Σ tensors[cell, a, b] tables[a, b]. Symmetric or diagonal tensors need fewer terms."""
        factors, kept = [], []
        for a, b in itertools.combinations_with_replacement(range(len(tables)), 2):
            upper, lower = tensors[:, a, b], tensors[:, b, a]
            rounding = 1e-15 * np.sqrt(abs(tensors[:, a, a])) * np.sqrt(abs(tensors[:, b, b]))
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
        """(cell, i) A new array of the diagonals."""
        if self.tables is None:
            return diagonals(self.factors).copy()
        return self.factors @ diagonals(self.tables)

    def add_product(self, x: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
        """See `add_product`."""
        if self.tables is None:
            add_product(self.factors, x, out, factor)
            return
        count, rows, columns = self.tables.shape
        table = self.tables.transpose(2, 1, 0).reshape(columns, rows * count)
        for cells in chunks(len(x), 4 * rows * count):
            terms = (x[cells, :columns] @ table).reshape(-1, rows, count)
            add_product(terms, self.factors[cells], out[cells], factor)


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """(cell, i) A view of the diagonals, which can be written to."""
    return np.einsum("...ii->...i", matrices)


def decouple(matrices: np.ndarray, fixed: np.ndarray) -> None:
    """Turn the rows and columns where ``fixed[cell, i]`` into those of the identity."""
    cells, i = np.nonzero(fixed)
    matrices[cells, i, :] = matrices[cells, :, i] = 0
    matrices[cells, i, i] = 1

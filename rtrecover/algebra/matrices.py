"""A matrix on each cell, kept in the form that takes the least memory."""

import itertools

import numpy as np

from . import batched

_ROUNDING = 1e-15  # A few units in the last place of a tensor's diagonal.
_FEW_ENTRIES = 500  # A matrix up to this size takes little room, and is applied faster when dense.


class CellMatrices:
    """One matrix for each cell: dense, or a combination of shared tables plus a few dense extras.

    On affine cells with a constant coefficient, the combination takes far less memory. The extras
    serve the other cells, such as the curved ones and those with a Robin side.

    Args:
        factors: (cell, term) The factors of the combination. Without tables, the matrices
            (cell, i, j) themselves.
        tables: (term, i, j) The shared matrices.
        cells: The cells that have an extra, in rising order. There are none without tables.
        extras: (cell of those, i, j) The matrices that are added there.
    """

    def __init__(
        self,
        factors: np.ndarray,
        tables: np.ndarray | None = None,
        cells: np.ndarray | None = None,
        extras: np.ndarray | None = None,
    ) -> None:
        self.factors = factors
        self.tables = tables
        self.shape = (factors if tables is None else tables).shape[1:]
        self.cells = np.empty(0, int) if cells is None else cells
        self.extras = np.empty((0, *self.shape)) if extras is None else extras
        self.dtype = np.result_type(factors, self.extras)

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

    @property
    def is_factored(self) -> bool:
        """Whether the matrices are kept as factors and tables."""
        return self.tables is not None

    def plus(self, cells: np.ndarray, matrices: np.ndarray) -> "CellMatrices":
        """These matrices with others added on some cells, which may repeat.

        Dense matrices may be overwritten.
        """
        dtype = np.result_type(self.dtype, matrices)
        if self.tables is None:
            sums = self.factors.astype(dtype, copy=False)
            batched.add_to_rows(sums, cells, matrices)
            return CellMatrices(sums)
        all_cells = np.union1d(self.cells, cells)
        sums = np.zeros((len(all_cells), *self.shape), dtype)
        sums[all_cells.searchsorted(self.cells)] = self.extras
        batched.add_to_rows(sums, all_cells.searchsorted(cells), matrices)
        return CellMatrices(self.factors, self.tables, all_cells, sums)

    def plus_multiples(self, factors: np.ndarray, table: np.ndarray) -> "CellMatrices":
        """These factored matrices, with factors[cell] times one more table[i, j] added."""
        assert self.tables is not None
        tables = np.concatenate([self.tables, [table]])
        factors = np.column_stack([self.factors, factors])
        return CellMatrices(factors, tables, self.cells, self.extras)

    def dense_if_small(self) -> "CellMatrices":
        """The same matrices, in the form that suits many products."""
        return CellMatrices(self[:]) if np.prod(self.shape) <= _FEW_ENTRIES else self

    def block(self, rows: slice, columns: slice, *, transposed: bool = False) -> "CellMatrices":
        """A view of some rows and columns of each matrix, or of their transpose."""

        def cut(array: np.ndarray) -> np.ndarray:
            part = array[:, rows, columns]
            return part.swapaxes(1, 2) if transposed else part

        if self.tables is None:
            return CellMatrices(cut(self.factors))
        return CellMatrices(self.factors, cut(self.tables), self.cells, cut(self.extras))

    def contiguous(self) -> "CellMatrices":
        """The same matrices in contiguous arrays. A view would be copied for each product."""
        factors = np.ascontiguousarray(self.factors)
        return CellMatrices(factors, self.tables, self.cells, np.ascontiguousarray(self.extras))

    def __getitem__(self, cells: slice) -> np.ndarray:
        """(cell, i, j) The matrices of a range of cells. Those of dense matrices are a view."""
        if self.tables is None:
            return self.factors[cells]
        dense = np.tensordot(self.factors[cells], self.tables, 1).astype(self.dtype, copy=False)
        start, stop, _ = cells.indices(len(self.factors))
        here = slice(*self.cells.searchsorted([start, stop]))
        dense[self.cells[here] - start] += self.extras[here]
        return dense

    def diagonals(self) -> np.ndarray:
        """(cell, i) The diagonal of each cell's matrix, as a new array."""
        if self.tables is None:
            return batched.diagonals(self.factors).copy()
        diagonals = (self.factors @ batched.diagonals(self.tables)).astype(self.dtype, copy=False)
        diagonals[self.cells] += batched.diagonals(self.extras)
        return diagonals

    def add_product(self, x: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
        """Add a multiple of each matrix times x[cell, j] to the first columns of out[cell, i]."""
        if self.tables is None:
            batched.add_product(self.factors, x, out, factor)
            return
        count, rows, columns = self.tables.shape
        table = self.tables.transpose(2, 1, 0).reshape(columns, rows * count)
        # The factor of four leaves room in the cache for the other arrays.
        for cells in batched.chunks(len(x), 4 * rows * count):
            terms = (x[cells, :columns] @ table).reshape(-1, rows, count)
            batched.add_product(terms, self.factors[cells], out[cells], factor)
        if len(self.cells):
            out[self.cells, :rows] += factor * batched.multiply(self.extras, x[self.cells])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(cell, i) Each matrix times its x[cell, j]."""
        out = np.zeros((len(x), self.shape[0]), np.result_type(self.dtype, x))
        self.add_product(x, out)
        return out

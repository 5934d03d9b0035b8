"""A matrix on each cell, with further terms on the few cells that have a Robin side."""

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.batched import CellMatrices

_FEW_ENTRIES = 500  # A matrix up to this size takes little room, and is applied faster when dense.


@dataclass(frozen=True)
class CellOperator:
    """A matrix on each cell: a factored one plus a few dense terms, or a dense one alone.

    Attributes:
        matrices: The main matrix of each cell.
        cells: (term) The cells that have further terms. A cell may come more than once.
        terms: (term, i, j) The matrices that are added on those cells.
    """

    matrices: CellMatrices
    cells: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, matrices: CellMatrices, *further: tuple[np.ndarray, np.ndarray]) -> "CellOperator":
        """Add further (cells, terms) to the matrices, which may be overwritten."""
        nothing = np.empty(0, int), matrices[:0]
        cells, terms = map(np.concatenate, zip(nothing, *further, strict=True))
        operator = cls(matrices, cells, terms)
        if operator.is_factored and np.prod(operator.shape) > _FEW_ENTRIES:
            return operator
        return cls(CellMatrices(operator.dense(slice(0, len(matrices.factors)))), *nothing)

    @property
    def is_factored(self) -> bool:
        """Whether the matrices are kept as factors and tables, which take far less memory."""
        return self.matrices.tables is not None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one cell's matrix."""
        return self.terms.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return np.result_type(self.matrices.factors, self.terms)

    def dense(self, chunk: slice) -> np.ndarray:
        """(cell, i, j) The matrices of a range of cells."""
        dense = self.matrices[chunk].astype(self.dtype, copy=False)
        here = (self.cells >= chunk.start) & (self.cells < chunk.stop)
        np.add.at(dense, self.cells[here] - chunk.start, self.terms[here])
        return dense

    def diagonals(self) -> np.ndarray:
        """(cell, i) A new array of the diagonals."""
        diagonals = self.matrices.diagonals().astype(self.dtype, copy=False)
        np.add.at(diagonals, self.cells, self.terms.diagonal(axis1=1, axis2=2))
        return diagonals

    def block(self, rows: slice, columns: slice, *, transposed: bool = False) -> "CellOperator":
        """Some rows and columns of each matrix, or their transpose."""

        def cut(array: np.ndarray) -> np.ndarray:
            part = array[:, rows, columns]
            return part.swapaxes(1, 2) if transposed else part

        factors = self.matrices.factors
        tables = self.matrices.tables
        parts = [cut(factors)] if tables is None else [factors, cut(tables)]
        return CellOperator(CellMatrices(*parts), self.cells, cut(self.terms))

    def contiguous(self) -> "CellOperator":
        """The operator with contiguous factors. A view would be copied for each product."""
        factors = np.ascontiguousarray(self.matrices.factors)
        return replace(self, matrices=CellMatrices(factors, self.matrices.tables))

    def add_product(self, x: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
        """Add a multiple of each matrix times its x[cell, j] to the first columns of ``out``."""
        self.matrices.add_product(x, out, factor)
        rows, columns = self.shape
        further = np.einsum("sij,sj->si", self.terms, x[self.cells, :columns])
        np.add.at(out[:, :rows], self.cells, factor * further)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(cell, i) Each matrix times its x[cell, j]."""
        out = np.zeros((len(x), self.shape[0]), np.result_type(self.dtype, x))
        self.add_product(x, out)
        return out

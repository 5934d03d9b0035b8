"""Map between global vectors and the cells' own coefficients, with the cells' orientations."""

import copy
import functools
import math
from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from ..algebra.kernels import gather as kernels
from ..bridge import topology, versions


class DofMap:
    """The map Q from a distributed vector to coefficients on the owned cells.

    Vectors are plain arrays of the owned entries, then the ghosts, which are kept up to date.

    Args:
        index_map: Distributes blocks of entries.
        block: The size of a block.
        numbers: (cell, i) The cell's blocks; negative where it has none.
        tables: (kind, row, entry) Matrices from a cell's entries to its coefficients, one for each
            orientation. By default the entries are the coefficients.
        kinds: (cell, entry) The table from which the cell takes that column.
    """

    def __init__(
        self,
        index_map: IndexMap,
        block: int,
        numbers: np.ndarray,
        tables: np.ndarray | None = None,
        kinds: np.ndarray | None = None,
    ) -> None:
        self.index_map = index_map
        self._comm = index_map.comm
        self.block = block
        self.numbers = numbers
        self.owned = block * index_map.size_local
        self.size = block * topology.local_count(index_map)
        self._ghosts = functools.cache(functools.partial(topology.ghosts, index_map))
        width = numbers.shape[1] * block
        if tables is None or kinds is None:
            tables = np.eye(width)[None]
            kinds = np.zeros((len(numbers), width), np.uint8)
        self.width = tables.shape[1]
        rows, columns = np.nonzero(tables.any(axis=0))
        self._q = kernels.DofTransformations(
            self._entries(numbers),
            np.ascontiguousarray(kinds, np.uint8),
            rows.astype(np.uint16),
            columns.astype(np.uint16),
            np.array(tables[:, rows, columns], np.float64, order="C"),
        )

    @classmethod
    def of(cls, V: fem.FunctionSpace, *tables: np.ndarray) -> "DofMap":
        """The map of a space's dofs on the owned cells, with tables and kinds if it needs them."""
        return cls(V.dofmap.index_map, 1, V.dofmap.list[topology.owned_cells(V.mesh)], *tables)

    def _entries(self, numbers: np.ndarray) -> np.ndarray:
        """(cell, entry) The places in a vector of the blocks numbers[cell, i]."""
        if self.block == 1:
            return np.require(numbers, np.int32, ["C", "W"])
        entries = self.block * numbers[:, :, None] + np.arange(self.block, dtype=np.int32)
        return entries.reshape(len(numbers), numbers.shape[1] * self.block).astype(np.int32)

    def without(self, absent: np.ndarray) -> "DofMap":
        """A copy in which cells neither read nor write the blocks where ``absent[cell, i]``."""
        result = copy.copy(self)
        result.numbers = np.where(absent, -1, self.numbers)
        result._q = self._q._replace(dofs=self._entries(result.numbers))
        return result

    def with_own(self, count: int) -> "DofMap":
        """A map with ``count`` further coefficients on each cell, shared with none. Collective."""
        comm = self._comm
        cells = len(self.numbers)
        old = self.index_map
        added = cells * count
        size = self.numbers.shape[1]
        before = np.cumsum([0, *comm.allgather(added)])
        owners = np.array(old.owners, np.int32)
        index_map = versions.new_index_map(
            comm, self.owned + added, old.ghosts + before[owners], owners
        )
        shared = self.numbers + added * (self.numbers >= self.owned)
        numbers = np.hstack([shared, self.owned + np.arange(added).reshape(cells, count)])
        tables = np.zeros((len(self._q.values), self.width + count, size + count))
        tables[:, self._q.rows, self._q.columns] = self._q.values
        tables[:, self.width :, size:] = np.eye(count)
        kinds = np.pad(self._q.kinds, ((0, 0), (0, count)))
        return DofMap(index_map, 1, numbers, tables, kinds)

    def gather(self, x: np.ndarray, add_to: np.ndarray | None = None) -> np.ndarray:
        """(cell, row) The cells' coefficients Q x. They are added to ``add_to``, if given.

        That array may be wider than the map. Its first columns then take them.
        """
        local = np.zeros((len(self.numbers), self.width), x.dtype) if add_to is None else add_to
        kernels.gather(self._q, x.astype(local.dtype, copy=False), local)
        return local

    def assemble(self, local: np.ndarray) -> np.ndarray:
        """Qᵀ of the first columns of local[cell, row], summed over all ranks. Collective."""
        x = np.zeros(self.size, local.dtype)
        kernels.scatter(self._q, np.ascontiguousarray(local), x)
        return self._exchanged(x, add=True)

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """The vector with these owned entries. Collective."""
        x = np.zeros(self.size, owned.dtype)
        x[: self.owned] = owned
        return self._exchanged(x, add=False)

    def _exchanged(self, x: np.ndarray, add: bool) -> np.ndarray:
        """Update the ghosts of x in place; with ``add``, add them to their owners first."""
        if self._comm.size > 1:
            exchange = self._ghosts().combine if add else self._ghosts().update
            exchange(x.reshape(-1, self.block))
        return x

    def operator(self, matrices: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function that applies the sum of `transformed` matrices to a vector. Collective.

        Args:
            matrices: (cell, entry, entry) They are never assembled.
        """

        def apply(x: np.ndarray) -> np.ndarray:
            own = np.empty(matrices.shape[1], x.dtype)
            out = np.zeros_like(x)
            kernels.multiply_assembled(self._q.dofs, matrices, x, own, out)
            return self._exchanged(out, add=True)

        return apply

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Each of values[cell, i, ...], summed over the cells that share its entry. Collective.

        For the sides of cells, the sum less a cell's own value is its neighbour's.
        """
        values = values.astype(np.result_type(values, np.float64), copy=False)
        entries = self
        if values.ndim > 2:
            entries = DofMap(self.index_map, math.prod(values.shape[2:]), self.numbers)
        rows = values.reshape(len(values), entries.width)
        return entries.gather(entries.assemble(rows)).reshape(values.shape)

    def shared(self) -> np.ndarray:
        """(cell, i) Whether another cell has that entry too. Collective."""
        return self.sums(np.ones(self.numbers.shape)) > 1

    def dot(self, a: np.ndarray, b: np.ndarray) -> complex:
        """The inner product Σ ā b of two vectors, over all ranks. Collective."""
        return self._comm.allreduce(np.vdot(a[: self.owned], b[: self.owned]).item())

    def transformed(self, matrices: np.ndarray, cells: slice = slice(None)) -> np.ndarray:
        """(cell, entry, entry) Qᵀ A Q on each of these cells, from the first rows and columns."""
        q = self._q._replace(dofs=self._q.dofs[cells], kinds=self._q.kinds[cells])
        out = np.zeros((len(matrices), *2 * q.dofs.shape[1:]), matrices.dtype)
        kernels.transform(q, np.ascontiguousarray(matrices), np.empty(len(q.rows)), out)
        return out

    def pulled_back(self, table: np.ndarray, cells: slice) -> np.ndarray:
        """(cell, entry, j) Qᵀ table on each of these cells, for one table[row, j]."""
        q = self._q
        entries = np.arange(self.numbers.shape[1] * self.block)
        by_kind = np.zeros((len(q.values), len(entries), self.width))
        by_kind[:, q.columns, q.rows] = q.values
        return (by_kind @ table)[q.kinds[cells], entries]

    def global_numbers(self) -> np.ndarray:
        """(cell, i) The blocks' numbers over all ranks; negative where absent."""
        everyone = topology.to_global(self.index_map, np.arange(self.size // self.block))
        return np.append(everyone, -1)[self.numbers]

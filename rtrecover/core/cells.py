"""A piece of a mesh as arrays, with its incidences as sparse Boolean matrices."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .kernels.flaws import has_flat_cell, has_periodic_vertex
from .kernels.tables import CellArrays

# Numba checks every signed index for being negative, so only the targets are signed.
_DTYPES = (np.float64, *5 * [np.uint32], np.int32)


def read_only(array: np.ndarray, dtype: type) -> np.ndarray:
    """A contiguous view that cannot be written: Numba would compile again for another kind."""
    array = np.asarray(array)
    if array.dtype == np.int32 and dtype == np.uint32:
        array = array.view(dtype)
    view: np.ndarray = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


def incidence(labels: np.ndarray) -> csr_array:
    """The (cell, label) matrix of labels[cell, i]."""
    count, width = labels.shape
    offsets = np.arange(0, labels.size + 1, width, dtype=np.int32)
    shape = (count, int(labels.max()) + 1 if count else 0)
    entries = (np.ones(labels.size, dtype=bool), labels.ravel().view(np.int32), offsets)
    return csr_array(entries, shape=shape)


def sizes(sets: csr_array) -> np.ndarray:
    """The number of members in each row."""
    return np.diff(sets.indptr)


class Cells:
    """Simplices, and which of them meet where."""

    def __init__(self, arrays: CellArrays) -> None:
        self.arrays = CellArrays(*map(read_only, arrays, _DTYPES))
        self.dim = arrays.vertices.shape[1] - 1
        self.axes = tuple(range(self.dim))

    def __len__(self) -> int:
        return len(self.arrays.vertices)

    @cached_property
    def cell_vertices(self) -> csr_array:
        """(cell, vertex)."""
        return incidence(self.arrays.vertices)

    @cached_property
    def cell_facets(self) -> csr_array:
        """(cell, facet)."""
        return incidence(self.arrays.facets)

    @cached_property
    def stars(self) -> csr_array:
        """(vertex, cell), with each vertex's cells in rising order."""
        return self.cell_vertices.T.tocsr()

    @cached_property
    def facet_cells(self) -> csr_array:
        """(facet, cell)."""
        return self.cell_facets.T.tocsr()

    @cached_property
    def on_boundary(self) -> np.ndarray:
        """For each vertex, whether it lies on a facet with a single cell."""
        facets = np.flatnonzero(sizes(self.facet_cells) == 1)
        cells = self.facet_cells.indices[self.facet_cells.indptr[facets]]
        on_facet = self.arrays.facets[cells] != facets[:, None]
        flags = np.zeros(self.stars.shape[0], dtype=bool)
        flags[self.arrays.vertices[cells][on_facet]] = True
        return flags

    @cached_property
    def target_count(self) -> int:
        """One more than the largest target."""
        return int(self.arrays.targets.max(initial=-1)) + 1

    def touching(self, vertices: np.ndarray) -> np.ndarray:
        """The cells that have one of these vertices, in rising order."""
        return np.unique(self.stars[vertices].indices)

    def has_flat_cell(self, epsilon: float) -> bool:
        """Whether a cell has no volume, for coordinates of relative precision ``epsilon``."""
        return has_flat_cell(self.arrays, self.axes, epsilon)

    def is_periodic(self) -> bool:
        """Whether two cells disagree on where a vertex of both lies."""
        node_of = np.full(self.cell_vertices.shape[1], -1, dtype=np.int32)
        return has_periodic_vertex(self.arrays, self.axes, node_of)

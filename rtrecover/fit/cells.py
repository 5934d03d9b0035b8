"""A piece of a mesh as arrays."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..jit.compiler import read_only
from .kernels.growth import Lists
from .kernels.incidence import CellArrays, has_periodic_vertex, pair_cells, sort_corners

# With one type for each array, the kernels are compiled once. Only targets can be negative.
_DTYPES = (np.float64, *6 * [np.uint32], np.int32)


def count(labels: np.ndarray) -> int:
    """One more than the largest label."""
    return int(labels.max()) + 1 if labels.size else 0


class Cells:
    """Cells of one kind in ``dim`` dimensions, and which of them meet where."""

    def __init__(self, arrays: CellArrays, dim: int) -> None:
        self.arrays, self.dim = CellArrays(*map(read_only, arrays, _DTYPES)), dim
        self.axes = tuple(range(dim))
        self.corners = tuple(range(arrays.vertices.shape[1]))
        self.sides = tuple(range(arrays.facets.shape[1]))
        self.edges = tuple(range(arrays.edges.shape[1]))
        self.vertex_count, self.target_count = count(arrays.vertices), count(arrays.targets)

    def __len__(self) -> int:
        return len(self.arrays.vertices)

    @cached_property
    def stars(self) -> Lists:
        """Each vertex's cells, in rising order, coded by which of their corners it is."""
        size = self.arrays.vertices.size
        offsets = np.zeros(self.vertex_count + 2, np.uint32)
        stars = Lists(offsets, np.empty(size, np.uint32), np.empty(size, np.uint16))
        sort_corners(self.arrays.vertices, self.corners, *stars)
        return stars._replace(offsets=offsets[:-1])

    @cached_property
    def facet_cells(self) -> np.ndarray:
        """(facet, 2) The cells on either side; twice the same on a boundary."""
        cells = np.empty((count(self.arrays.facets), 2), np.uint32)
        pair_cells(self.arrays.facets, self.sides, cells)
        return cells

    def corners_at(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each cell at each of these vertices: the vertex's index, the cell, and its corner."""
        starts = self.stars.offsets[vertices].astype(np.int64)
        counts = self.stars.offsets[vertices + 1] - starts
        index = np.repeat(np.arange(len(vertices)), counts)
        at = np.arange(len(index)) + (starts - np.cumsum(counts) + counts)[index]
        return index, self.stars.members[at], self.stars.codes[at]

    def neighbours(self, vertices: np.ndarray) -> csr_array:
        """A Boolean matrix with a row for each of these vertices: all vertices of its star."""
        index, cells, _ = self.corners_at(vertices)
        entries = (index.repeat(len(self.corners)), self.arrays.vertices[cells].ravel())
        shape = (len(vertices), self.vertex_count)
        return csr_array((np.ones(len(entries[0]), dtype=bool), entries), shape=shape)

    def positions(self, vertices: np.ndarray) -> np.ndarray:
        """(vertex, axis) Where these vertices lie."""
        at = self.stars.offsets[vertices]
        return self.arrays.points[self.arrays.nodes[self.stars.members[at], self.stars.codes[at]]]

    def on_boundary(self, sides_at: np.ndarray) -> np.ndarray:
        """(vertex) Whether it lies on a facet with a single cell. See `CellLayout`."""
        is_outer = self.facet_cells[:, 0] == self.facet_cells[:, 1]
        flags = np.zeros(self.vertex_count, dtype=bool)
        flags[self.arrays.vertices[is_outer[self.arrays.facets] @ sides_at.T]] = True
        return flags

    def is_periodic(self) -> bool:
        """Whether two cells disagree on where a vertex of both lies."""
        node_of = np.full(self.vertex_count, -1, dtype=np.int32)
        return has_periodic_vertex(self.arrays, self.corners, self.axes, node_of)

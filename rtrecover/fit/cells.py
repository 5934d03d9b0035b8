"""A piece of a mesh as arrays."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..jit.compiler import read_only
from .kernels.growth import Lists
from .kernels.incidence import CellArrays, has_periodic_vertex, pair_cells, sort_corners

# The types of the `CellArrays`, in their order. With one type for each, the kernels are compiled
# once. Only targets can be negative.
_DTYPES = (np.float64, *6 * [np.uint32], np.int32)


def count(labels: np.ndarray) -> int:
    """The length of an array that these labels can index: one more than the largest, or 0."""
    return int(labels.max()) + 1 if labels.size else 0


class Cells:
    """A piece of a mesh with one kind of cell, and which of its cells meet where.

    Args:
        arrays: The cells' nodes, entities and degrees of freedom.
        dim: The dimension of the cells.
    """

    def __init__(self, arrays: CellArrays, dim: int) -> None:
        self.arrays = CellArrays(*map(read_only, arrays, _DTYPES))
        self.dim = dim
        self.axes = tuple(range(dim))
        self.corners = tuple(range(arrays.vertices.shape[1]))
        self.sides = tuple(range(arrays.facets.shape[1]))
        self.edges = tuple(range(arrays.edges.shape[1]))
        self.vertex_count = count(arrays.vertices)
        self.target_count = count(arrays.targets)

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
        """(facet, 2) The cells on either side of each facet. On a boundary, they are the same."""
        cells = np.empty((count(self.arrays.facets), 2), np.uint32)
        pair_cells(self.arrays.facets, self.sides, cells)
        return cells

    def corners_at(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the cells in the stars of some vertices.

        Returns:
            For each cell of each star: the index into ``vertices``, the cell, and which of its
            corners that vertex is.
        """
        starts = self.stars.offsets[vertices].astype(np.int64)
        counts = self.stars.offsets[vertices + 1] - starts
        index = np.repeat(np.arange(len(vertices)), counts)
        at = np.arange(len(index)) + (starts - np.cumsum(counts) + counts)[index]
        return index, self.stars.members[at], self.stars.codes[at]

    def neighbours(self, vertices: np.ndarray) -> csr_array:
        """A Boolean matrix whose row i marks all vertices of the star of ``vertices[i]``."""
        index, cells, _ = self.corners_at(vertices)
        entries = (index.repeat(len(self.corners)), self.arrays.vertices[cells].ravel())
        shape = (len(vertices), self.vertex_count)
        return csr_array((np.ones(len(entries[0]), dtype=bool), entries), shape=shape)

    def positions(self, vertices: np.ndarray) -> np.ndarray:
        """(vertex, axis) The coordinates of some vertices."""
        at = self.stars.offsets[vertices]
        return self.arrays.points[self.arrays.nodes[self.stars.members[at], self.stars.codes[at]]]

    def on_boundary(self, sides_at: np.ndarray) -> np.ndarray:
        """(vertex) Whether each vertex lies on a facet that has a single cell.

        Args:
            sides_at: (corner, side) Whether a side of the reference cell touches a corner.
        """
        is_outer = self.facet_cells[:, 0] == self.facet_cells[:, 1]
        flags = np.zeros(self.vertex_count, dtype=bool)
        flags[self.arrays.vertices[is_outer[self.arrays.facets] @ sides_at.T]] = True
        return flags

    def is_periodic(self) -> bool:
        """Whether the mesh is periodic: two cells disagree on where a vertex of both lies."""
        node_of = np.empty(self.vertex_count, dtype=np.uint32)
        return has_periodic_vertex(self.arrays, self.corners, self.axes, node_of)

"""Cut a mesh along its material interfaces. To the fits, an interface is then a boundary."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .cells import Cells


class Cut:
    """The cuts between cells of different ``materials[cell]``."""

    def __init__(self, cells: Cells, materials: np.ndarray) -> None:
        left, right = cells.facet_cells.T.astype(np.int64)
        joined = (left != right) & (materials[left] == materials[right])
        self._left, self._right = left[joined], right[joined]

    def separate(self, labels: np.ndarray) -> np.ndarray:
        """Renumber labels[cell, i] so that two stay equal only if uncut facets connect them."""
        width = labels.shape[1]
        pair, i, j = np.nonzero(labels[self._left, :, None] == labels[self._right, None, :])
        links = (self._left[pair] * width + i, self._right[pair] * width + j)
        graph = coo_array((np.ones(len(pair)), links), shape=(labels.size, labels.size))
        return connected_components(graph, directed=False)[1].reshape(labels.shape)


def cut_apart(cells: Cells, materials: np.ndarray, *, targets: bool) -> Cells:
    """The cells with their vertices and facets doubled at interfaces, and their targets too."""
    cut, arrays = Cut(cells, materials), cells.arrays
    return Cells(
        arrays._replace(
            vertices=cut.separate(arrays.vertices),
            facets=cut.separate(arrays.facets),
            targets=cut.separate(arrays.targets) if targets else arrays.targets,
        )
    )

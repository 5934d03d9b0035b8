"""Cut a mesh along its material interfaces and slits. To the fits, a cut is then a boundary."""

import numpy as np

from ..algebra.graphs import components
from .cells import Cells


class Cut:
    """The facets across which ``materials[cell]`` changes, or whose two cells share no dofs."""

    def __init__(self, cells: Cells, materials: np.ndarray | None, facet_dofs: int) -> None:
        self._arrays = arrays = cells.arrays
        left, right = cells.facet_cells.T.astype(np.int64)
        joined = left != right
        if materials is not None:
            joined &= materials[left] == materials[right]
        seen = arrays.dofs[:, : (cells.dim + 1) * facet_dofs : facet_dofs]
        first_dof = np.empty(len(joined), seen.dtype)
        first_dof[arrays.facets] = seen
        joined[arrays.facets[first_dof[arrays.facets] != seen]] = False
        self._left, self._right = left[joined], right[joined]

    def apart(self, *, targets: bool) -> Cells:
        """The cells with their vertices and facets doubled at the cuts, and their targets too."""
        arrays = self._arrays
        return Cells(
            arrays._replace(
                vertices=self._separate(arrays.vertices),
                facets=self._separate(arrays.facets),
                targets=self._separate(arrays.targets) if targets else arrays.targets,
            )
        )

    def _separate(self, labels: np.ndarray) -> np.ndarray:
        """Renumber labels[cell, i] so that two stay equal only if uncut facets connect them."""
        width = labels.shape[1]
        pair, i, j = np.nonzero(labels[self._left, :, None] == labels[self._right, None, :])
        links = (self._left[pair] * width + i, self._right[pair] * width + j)
        return components(labels.size, *links)[0].reshape(labels.shape)

"""Cut a mesh along its material interfaces and slits. To the fits, a cut is then a boundary."""

import numpy as np

from ..algebra.graphs import components
from .cells import Cells


def cut(
    cells: Cells, materials: np.ndarray | None, side_dofs: np.ndarray | None, *, targets: bool
) -> Cells:
    """Double the vertices, edges and facets on interfaces and slits.

    Args:
        cells: The mesh.
        materials: (cell) An interface is a facet across which these differ.
        side_dofs: (side) One of each side's dofs, if there are slits: their cells do not share it.
        targets: Whether to double the targets too.
    """
    arrays = cells.arrays
    left, right = cells.facet_cells.T.astype(np.int64)
    joined = left != right
    if materials is not None:
        joined &= materials[left] == materials[right]
    if side_dofs is not None:
        of_sides = arrays.dofs[:, side_dofs]
        of_facets = np.empty(len(joined), of_sides.dtype)
        of_facets[arrays.facets] = of_sides
        joined[arrays.facets[of_facets[arrays.facets] != of_sides]] = False

    names = ["vertices", "edges", "facets", *(["targets"] if targets else [])]
    apart = {name: _separate(getattr(arrays, name), left[joined], right[joined]) for name in names}
    return Cells(arrays._replace(**apart), cells.dim)


def _separate(labels: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Renumber labels[cell, i], so that two stay equal only if these pairs of cells link them."""
    width = labels.shape[1]
    pair, i, j = np.nonzero(labels[left, :, None] == labels[right, None, :])
    links = (left[pair] * width + i, right[pair] * width + j)
    return components(labels.size, *links)[0].reshape(labels.shape)

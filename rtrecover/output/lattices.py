"""Cut cells into simplices so small that linear shading on them looks smooth."""

import numpy as np

from ..reference.cell import ReferenceCell, monotone_paths

_TRIANGLES = 40_000  # So many give smooth colours in a figure of ordinary size.
_MOST_CUTS = 16  # With more parts to an edge, even a few large cells look no smoother.


def smooth_cuts(cells: int, degree: int, map_degree: int) -> int:
    """Into how many parts to cut each edge, if a picture shows so many cells.

    Args:
        cells: The number of cells or facets in the picture.
        degree: That of the values.
        map_degree: That of the cells' maps.
    """
    if degree == 0 and map_degree == 1:
        return 1
    return max(degree, map_degree, min(int((_TRIANGLES / max(cells, 1)) ** 0.5), _MOST_CUTS))


def lattice(cell: ReferenceCell, cuts: int) -> tuple[np.ndarray, np.ndarray]:
    """The points (point, axis) and simplices (simplex, corner) of a cell with its edges cut.

    Each small brick is split as the mirror image of its neighbours. With an even number of cuts,
    two hexahedra then split their common face alike, however each is turned.
    """
    pieces = np.rint(cuts * cell.subdivision(cuts))
    if not cell.is_simplex:
        origins = pieces[:, :1, None]
        pieces = origins + abs(origins % 2 - monotone_paths(cell.dim))
    steps, corners = np.unique(pieces.reshape(-1, cell.dim), axis=0, return_inverse=True)
    return steps / cuts, corners.reshape(-1, cell.dim + 1)

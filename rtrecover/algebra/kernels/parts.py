"""Find the sets of cells that facets join, by merging trees of cells."""

from numpy import ndarray

from ...jit.compiler import kernel

# The states of a facet. They are negative, unlike the number of a cell.
UNSEEN = -1
CUT = -2
INNER = -3


@kernel(facets="cell, side -> facet", cell_at="facet", parts="cell")
def join_cells(facets: ndarray, cell_at: ndarray, parts: ndarray) -> int:
    """Find the connected parts of a mesh by union–find, and return their number.

    Args:
        facets: (cell, side) The facets of each cell.
        cell_at: (facet) Starts as `UNSEEN`, or as `CUT` for a facet that joins nothing. Where it
            was unseen, it ends as the facet's only cell, or as `INNER`.
        parts: (cell) Receives each cell's part.
    """
    for cell in range(len(facets)):
        parts[cell] = root = cell  # for now, each cell's parent: itself, or an earlier cell
        for side in range(facets.shape[1]):
            facet = facets[cell, side]
            other = cell_at[facet]
            if other == UNSEEN:
                cell_at[facet] = cell
            elif other >= 0:
                cell_at[facet] = INNER
                while parts[other] != other:
                    parts[other] = parts[parts[other]]
                    other = parts[other]
                if other < root:
                    parts[root] = other
                    root = other
                else:
                    parts[other] = root
    count = 0
    for cell in range(len(facets)):
        is_root = parts[cell] == cell
        parts[cell] = count if is_root else parts[parts[cell]]
        count += is_root
    return count

"""The connected components of a graph that one process holds."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def components(count: int, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, int]:
    """Each of ``count`` nodes' component, and their number, if left[i] is linked to right[i]."""
    graph = coo_array((np.ones(len(left)), (left, right)), shape=(count, count))
    found, labels = connected_components(graph, directed=False)
    return labels, int(found)

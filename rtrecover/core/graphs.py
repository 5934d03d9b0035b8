"""The connected components of a graph that one process holds."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components


def components(count: int, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, int]:
    """Each of ``count`` nodes' component, and their number, if left[i] is linked to right[i]."""
    return _components(coo_array((np.ones(len(left)), (left, right)), shape=(count, count)))


def components_of_table(neighbours: np.ndarray) -> tuple[np.ndarray, int]:
    """Likewise, and faster, if each node is linked to neighbours[node, :]."""
    count, width = neighbours.shape
    rows = np.arange(0, neighbours.size + 1, width, dtype=neighbours.dtype)
    ones = np.ones(neighbours.size)
    return _components(csr_array((ones, neighbours.ravel(), rows), shape=(count, count)))


def _components(graph: coo_array | csr_array) -> tuple[np.ndarray, int]:
    count, labels = connected_components(graph, directed=False)
    return labels, int(count)

"""The connected components of a graph that one process holds."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def components(count: int, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, int]:
    """Find the connected components of an undirected graph.

    Args:
        count: The number of nodes.
        left: (edge) The node at one end of each edge.
        right: (edge) The node at its other end.

    Returns:
        The component of each node, and the number of components.
    """
    graph = coo_array((np.ones(len(left)), (left, right)), shape=(count, count))
    found, labels = connected_components(graph, directed=False)
    return labels, int(found)

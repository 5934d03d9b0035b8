"""Look for cells on which no polynomial can be fitted."""

from numpy import ndarray

from .compiler import inlined, kernel
from .incidence import CellArrays


@inlined
def edge(points: ndarray, nodes: ndarray, corner: int, axis: int) -> tuple[float, float]:
    """A component of the edge from corner 0, and the size of the numbers that it came from."""
    start, end = points[nodes[0], axis], points[nodes[corner], axis]
    return end - start, abs(start) + abs(end)


@kernel
def has_flat_cell(points: ndarray, nodes: ndarray, axes: tuple, epsilon: float) -> bool:
    """Whether rounding the coordinates by ``epsilon`` can account for some cell's whole volume."""
    dim = len(axes)
    found = False
    for at in range(len(nodes)):
        cell, volume, doubt = nodes[at], 0.0, 0.0
        for i in range(dim):
            for axis in range(dim):
                j, a = 1 + (i + 1) % dim, (axis + 1) % dim
                if dim == 2:
                    cofactor = edge(points, cell, j, a)[0] * (1 if i == axis else -1)
                else:
                    k, b = 1 + (i + 2) % 3, (axis + 2) % 3
                    cofactor = edge(points, cell, j, a)[0] * edge(points, cell, k, b)[0]
                    cofactor -= edge(points, cell, j, b)[0] * edge(points, cell, k, a)[0]
                length, size = edge(points, cell, 1 + i, axis)
                volume += cofactor * length / dim
                doubt += abs(cofactor) * size
        found |= not abs(volume) > epsilon * doubt
    return found


@kernel
def has_periodic_vertex(mesh: CellArrays, axes: tuple, node_of: ndarray) -> bool:
    """Whether some vertex lies in two places. ``node_of[vertex]`` starts at -1."""
    for cell in range(len(mesh.nodes)):
        for corner in range(len(axes) + 1):
            vertex, node = mesh.vertices[cell, corner], mesh.nodes[cell, corner]
            earlier, node_of[vertex] = node_of[vertex], node
            if (earlier != node) & (earlier >= 0):
                for axis in range(len(axes)):
                    if mesh.points[earlier, axis] != mesh.points[node, axis]:
                        return True
    return False

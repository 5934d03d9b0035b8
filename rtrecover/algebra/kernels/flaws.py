"""Look for cells that have no volume."""

from numpy import ndarray

from ...jit.compiler import inlined, kernel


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

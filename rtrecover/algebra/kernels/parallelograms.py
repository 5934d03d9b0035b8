"""Find the cells that are parallelograms or parallelepipeds."""

from numpy import ndarray

from ...jit.compiler import inlined, kernel


@inlined
def edge(points: ndarray, start: int, end: int, axis: int) -> tuple[float, float]:
    """One component of the edge between two nodes, and the size of the coordinates behind it."""
    a = points[start, axis]
    b = points[end, axis]
    return b - a, abs(a) + abs(b)


@kernel(points="point, _ >= dim", nodes="cell, _ >= 2**dim -> point", axes="dim", out="cell")
def are_parallel(
    points: ndarray, nodes: ndarray, axes: tuple, epsilon: float, out: ndarray
) -> None:
    """Write whether each cell's opposite edges are equal, up to a relative ``epsilon``."""
    for cell in range(len(nodes)):
        own = nodes[cell]
        is_parallel = True
        for along in range(len(axes)):
            step = 1 << along  # a corner's number has one bit for each axis
            for axis in range(len(axes)):
                first, size = edge(points, own[0], own[step], axis)
                for corner in range(1, 1 << len(axes)):
                    if not corner & step:
                        other, more = edge(points, own[corner], own[corner + step], axis)
                        is_parallel &= abs(other - first) <= epsilon * (size + more)
        out[cell] = is_parallel

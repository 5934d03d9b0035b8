"""Look for cells that have no volume, that fold over, or that are no parallelograms."""

from numpy import ndarray

from ...jit.compiler import inlined, kernel

FLAT, FOLDED = 1, 2


@inlined
def edge(points: ndarray, start: int, end: int, axis: int) -> tuple[float, float]:
    """A component of an edge, and the size of the numbers that it came from."""
    a, b = points[start, axis], points[end, axis]
    return b - a, abs(a) + abs(b)


@inlined
def frame_volume(points: ndarray, nodes: ndarray, frame: ndarray, dim: int) -> tuple[float, float]:
    """The determinant of a frame's edges, and how far rounding by one unit can change it."""
    start, volume, doubt = nodes[frame[0]], 0.0, 0.0
    for i in range(dim):
        u, v = nodes[frame[1 + (i + 1) % dim]], nodes[frame[1 + (i + 2) % dim]]
        for axis in range(dim):
            a, b = (axis + 1) % dim, (axis + 2) % dim
            if dim == 2:
                cofactor = edge(points, start, u, a)[0] * (1 if i == axis else -1)
            else:
                cofactor = edge(points, start, u, a)[0] * edge(points, start, v, b)[0]
                cofactor -= edge(points, start, u, b)[0] * edge(points, start, v, a)[0]
            length, size = edge(points, start, nodes[frame[1 + i]], axis)
            volume += cofactor * length / dim
            doubt += abs(cofactor) * size
    return volume, doubt


@kernel
def find_flaws(
    points: ndarray, nodes: ndarray, frames: ndarray, axes: tuple, epsilon: float
) -> int:
    """The flags `FLAT` and `FOLDED`, if any cell is so.

    A cell is flat if rounding its coordinates by ``epsilon`` can account for its volume at every
    one of the frames[frame, i], and folded if that volume has both signs.
    """
    flaws = 0
    for cell in range(len(nodes)):
        positive = negative = False
        for frame in range(len(frames)):
            volume, doubt = frame_volume(points, nodes[cell], frames[frame], len(axes))
            positive |= volume > epsilon * doubt
            negative |= volume < -epsilon * doubt
        if positive == negative:
            flaws |= FOLDED if positive else FLAT
    return flaws


@kernel
def are_parallel(points: ndarray, nodes: ndarray, axes: tuple, epsilon: float) -> bool:
    """Whether each quadrilateral's or hexahedron's opposite edges are equal, up to ``epsilon``."""
    for cell in range(len(nodes)):
        own = nodes[cell]
        for along in range(len(axes)):
            step = 1 << along  # a corner's number has one bit for each axis
            for axis in range(len(axes)):
                first, size = edge(points, own[0], own[step], axis)
                for corner in range(1, 1 << len(axes)):
                    if not corner & step:
                        other, more = edge(points, own[corner], own[corner + step], axis)
                        if abs(other - first) > epsilon * (size + more):
                            return False
    return True

"""The geometry of one facet or cell, whose nodes are x[node, axis]."""

from numpy import ndarray

from ...jit.compiler import inlined, known
from ...jit.lanes import everywhere
from ..scheme import Moments


@inlined
def combine(weights: ndarray, x: ndarray, nodes: int, axis: int) -> float:
    """Σ weights[node] x[node, axis]: a coordinate of a point, or of a tangent."""
    total = everywhere(0.0)
    for node in range(nodes):
        total += weights[node] * x[node, axis]
    return total


@inlined
def area_normals(
    x: ndarray, moments: Moments, slopes: ndarray, dim: int, tangents: ndarray, out: ndarray
) -> None:
    """Find tangents[t, axis] and out[direction, axis], which turns a flux into its Piola density.

    That is the normal, scaled by the area element, on a facet, and the adjugate of the Jacobian
    on a cell.
    """
    directions, nodes = len(moments.directions), known(moments.sizes[3])
    on_facet = directions == 1
    for t in range(dim - on_facet):
        for axis in range(dim):
            tangents[t, axis] = combine(slopes[t], x, nodes, axis)
    for a in range(directions):
        u = 0 if on_facet else (a + 1) % dim
        if dim == 2:
            sign = 1.0 if u else -1.0
            out[a, 0], out[a, 1] = sign * tangents[u, 1], -sign * tangents[u, 0]
        else:
            v = (u + 1) % 3
            for axis in range(3):
                i, j = (axis + 1) % 3, (axis + 2) % 3
                out[a, axis] = tangents[u, i] * tangents[v, j] - tangents[u, j] * tangents[v, i]

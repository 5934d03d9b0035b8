"""Products of tensors at points. An axis of points has length one for a value that is constant."""

from numpy import ndarray

from ...jit.compiler import kernel


@kernel(
    a="cell, _ in (1, point), dim, dim",
    vectors="cell, _ in (1, point), dim",
    axes="dim",
    out="cell, point, dim",
)
def apply(a: ndarray, vectors: ndarray, axes: tuple, out: ndarray) -> None:
    """Write out[cell, point, i] = Σ a[cell, point, i, j] vectors[cell, point, j]."""
    dim = len(axes)
    varies = a.shape[1] > 1
    vary = vectors.shape[1] > 1
    for cell in range(len(out)):
        for point in range(out.shape[1]):
            matrix = a[cell, point * varies]
            vector = vectors[cell, point * vary]
            for i in range(dim):
                total = 0.0
                for j in range(dim):
                    total += matrix[i, j] * vector[j]
                out[cell, point, i] = total


@kernel(
    a="cell, _ in (1, point), dim, dim",
    b="cell, _ in (1, point), dim, dim",
    axes="dim",
    out="cell, point, dim, dim",
)
def product(a: ndarray, b: ndarray, axes: tuple, out: ndarray) -> None:
    """Write out[cell, point, i, j] = Σ a[cell, point, k, i] b[cell, point, k, j], which is aᵀ b."""
    dim = len(axes)
    first_varies = a.shape[1] > 1
    second_varies = b.shape[1] > 1
    for cell in range(len(out)):
        for point in range(out.shape[1]):
            left = a[cell, point * first_varies]
            right = b[cell, point * second_varies]
            for i in range(dim):
                for j in range(dim):
                    total = 0.0
                    for k in range(dim):
                        total += left[k, i] * right[k, j]
                    out[cell, point, i, j] = total


@kernel(
    x="_, _ == 3",
    nodes="cell, _ >= node",
    cells="i -> cell",
    slopes="dim in (2, 3), point, node",
    edges="node, _ == 3",
    out="i, point, dim, dim",
)
def jacobians(
    x: ndarray, nodes: ndarray, cells: ndarray, slopes: ndarray, edges: ndarray, out: ndarray
) -> None:
    """Evaluate the Jacobians of some cells' maps at reference points.

    Args:
        x: (node, 3) The coordinates of the mesh's nodes.
        nodes: (cell, node) The nodes of all cells. Only the first are read, which have slopes.
        cells: (i) The cells to evaluate.
        slopes: (reference axis, point, node) The derivatives of the geometry's basis.
        edges: (node, 3) Room for one cell's nodes, less its first. These differences keep their
            digits far from the origin.
        out: (i, point, axis, reference axis) Receives the Jacobians.
    """
    dim = out.shape[2]
    for i in range(len(cells)):
        own = nodes[cells[i]]
        for node in range(1, len(edges)):
            for axis in range(3):
                edges[node, axis] = x[own[node], axis] - x[own[0], axis]
        for point in range(out.shape[1]):
            for along in range(dim):
                dx = dy = dz = 0.0
                for node in range(1, len(edges)):
                    slope = slopes[along, point, node]
                    dx += slope * edges[node, 0]
                    dy += slope * edges[node, 1]
                    dz += slope * edges[node, 2]
                out[i, point, 0, along] = dx
                out[i, point, 1, along] = dy
                if dim == 3:
                    out[i, point, 2, along] = dz

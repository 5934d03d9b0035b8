"""Products of tensors at points. An axis of points has length one for a value that is constant."""

from numpy import ndarray

from ...jit.compiler import inlined, kernel


@kernel(
    a="cell, _ in (1, point), dim, dim",
    vectors="cell, _ in (1, point), dim",
    axes="dim",
    out="cell, point, dim",
)
def apply(a: ndarray, vectors: ndarray, axes: tuple, transposed: bool, out: ndarray) -> None:
    """Write out[cell, point, i] = Σ a[cell, point, i, j] vectors[cell, point, j], or that of aᵀ."""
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
                    total += (matrix[j, i] if transposed else matrix[i, j]) * vector[j]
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


@inlined
def cofactor(a: ndarray, i: int, j: int) -> float:
    """The cofactor of one entry of a matrix of order two or three."""
    if len(a) == 2:
        return a[1 - i, 1 - j] if i == j else -a[1 - i, 1 - j]
    i1 = (i + 1) % 3
    i2 = (i + 2) % 3
    j1 = (j + 1) % 3
    j2 = (j + 2) % 3
    return a[i1, j1] * a[i2, j2] - a[i1, j2] * a[i2, j1]


@kernel(a="n, dim in (2, 3), dim", axes="dim", out="n")
def determinants(a: ndarray, axes: tuple, out: ndarray) -> None:
    """Write the determinant of each of the matrices a[n, i, j]."""
    for n in range(len(a)):
        total = 0.0
        for j in range(len(axes)):
            total += a[n, 0, j] * cofactor(a[n], 0, j)
        out[n] = total


@kernel(a="n, dim in (2, 3), dim", factors="n", axes="dim", out="n, dim, dim")
def adjugates(a: ndarray, factors: ndarray, axes: tuple, out: ndarray) -> None:
    """Write factors[n] times the adjugate of each of the matrices a[n, i, j]."""
    for n in range(len(a)):
        for i in range(len(axes)):
            for j in range(len(axes)):
                out[n, j, i] = cofactor(a[n], i, j) * factors[n]


@kernel(x="_, _ == 3", nodes="cell, _ >= node", cells="i -> cell", out="i, dim in (2, 3), node")
def offsets(x: ndarray, nodes: ndarray, cells: ndarray, out: ndarray) -> None:
    """Write out[i, axis, node]: where the first nodes of some cells lie, seen from the first."""
    for i in range(len(cells)):
        own = nodes[cells[i]]
        for node in range(out.shape[2]):
            for axis in range(out.shape[1]):
                out[i, axis, node] = x[own[node], axis] - x[own[0], axis]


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

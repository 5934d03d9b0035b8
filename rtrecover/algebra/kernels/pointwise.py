"""Products of tensors at points. An axis of points has length one for a value that is constant."""

from numpy import ndarray

from ...jit.compiler import kernel


@kernel
def apply(a: ndarray, vectors: ndarray, axes: tuple, out: ndarray) -> None:
    """Write out[cell, point, i] = Σ a[cell, point, i, j] vectors[cell, point, j]."""
    dim, varies, vary = len(axes), a.shape[1] > 1, vectors.shape[1] > 1
    for cell in range(len(out)):
        for point in range(out.shape[1]):
            matrix, vector = a[cell, point * varies], vectors[cell, point * vary]
            for i in range(dim):
                total = 0.0
                for j in range(dim):
                    total += matrix[i, j] * vector[j]
                out[cell, point, i] = total


@kernel
def product(a: ndarray, b: ndarray, axes: tuple, out: ndarray) -> None:
    """Write out[cell, point, i, j] = Σ a[cell, point, k, i] b[cell, point, k, j], which is aᵀ b."""
    dim, first_varies, second_varies = len(axes), a.shape[1] > 1, b.shape[1] > 1
    for cell in range(len(out)):
        for point in range(out.shape[1]):
            left, right = a[cell, point * first_varies], b[cell, point * second_varies]
            for i in range(dim):
                for j in range(dim):
                    total = 0.0
                    for k in range(dim):
                        total += left[k, i] * right[k, j]
                    out[cell, point, i, j] = total


@kernel
def jacobians(
    x: ndarray, nodes: ndarray, cells: ndarray, slopes: ndarray, axes: tuple, out: ndarray
) -> None:
    """Write out[i, point, axis, along] for cells[i], from slopes[along, point, node]."""
    for i in range(len(cells)):
        own = nodes[cells[i]]
        for point in range(out.shape[1]):
            for axis in range(len(axes)):
                for along in range(len(axes)):
                    total = 0.0
                    for node in range(1, len(own)):  # differences keep the digits far from 0
                        total += slopes[along, point, node] * (x[own[node], axis] - x[own[0], axis])
                    out[i, point, axis, along] = total

"""Small dense linear algebra on arrays of lanes."""

from numpy import ndarray

from ...jit.compiler import inlined, routine
from ...jit.lanes import everywhere, sqrt


@inlined
def dot(a: ndarray, b: ndarray, count: int) -> float:
    """Σ a[i] b[i] over the first ``count`` entries."""
    total = everywhere(0.0)
    for i in range(count):
        total += a[i] * b[i]
    return total


@inlined
def clear(vector: ndarray) -> None:
    """Set a vector to zero."""
    for i in range(len(vector)):
        vector[i] = everywhere(0.0)


@routine
def multiply(matrix: ndarray, x: ndarray, out: ndarray) -> None:
    """Form out = matrix x, two rows at a time to hide the latency of the sums."""
    last = len(matrix) - 1
    for i0 in range(0, last + 1, 2):
        i1 = min(i0 + 1, last)
        s0 = s1 = everywhere(0.0)
        for j in range(len(x)):
            s0 += matrix[i0, j] * x[j]
            s1 += matrix[i1, j] * x[j]
        out[i0], out[i1] = s0, s1


@routine
def multiply_transposed(matrix: ndarray, x: ndarray, out: ndarray) -> None:
    """Form out = matrixᵀ x."""
    clear(out)
    for i in range(len(matrix)):
        factor = x[i]
        for j in range(matrix.shape[1]):
            out[j] += matrix[i, j] * factor


@routine
def gram(a: ndarray, out: ndarray) -> None:
    """Form the lower triangle of out = a aᵀ in 3 × 3 tiles, whose sums stay in registers."""
    last = len(a) - 1
    for i0 in range(0, last + 1, 3):
        i1, i2 = min(i0 + 1, last), min(i0 + 2, last)
        for j0 in range(0, i0 + 1, 3):
            j1, j2 = min(j0 + 1, last), min(j0 + 2, last)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = everywhere(0.0)
            for r in range(a.shape[1]):
                x0, x1, x2 = a[i0, r], a[i1, r], a[i2, r]
                y0, y1, y2 = a[j0, r], a[j1, r], a[j2, r]
                s00, s01, s02 = s00 + x0 * y0, s01 + x0 * y1, s02 + x0 * y2
                s10, s11, s12 = s10 + x1 * y0, s11 + x1 * y1, s12 + x1 * y2
                s20, s21, s22 = s20 + x2 * y0, s21 + x2 * y1, s22 + x2 * y2
            out[i0, j0], out[i0, j1], out[i0, j2] = s00, s01, s02
            out[i1, j0], out[i1, j1], out[i1, j2] = s10, s11, s12
            out[i2, j0], out[i2, j1], out[i2, j2] = s20, s21, s22


@inlined
def whiten(g: ndarray, n: int) -> None:
    """Overwrite g = L Lᵀ, given by its lower triangle, with L⁻¹. A singular g gives NaN or ∞."""
    for j in range(n):
        g[j, j] = 1.0 / sqrt(g[j, j] - dot(g[j], g[j], j))
        for i in range(j + 1, n):
            g[i, j] = (g[i, j] - dot(g[i], g[j], j)) * g[j, j]
    # Forward substitution builds column j of L⁻¹ in the free part of row j, where it is contiguous.
    for i in range(n):
        for j in range(i):
            g[j, i] = dot(g[i, j:], g[j, j:], i - j) * (0.0 - g[i, i])
    for i in range(n):
        for j in range(i):
            g[i, j], g[j, i] = g[j, i], everywhere(0.0)

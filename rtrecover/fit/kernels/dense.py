"""Small dense linear algebra on arrays of lanes.

A ``width`` is a tuple with an entry for each column of the result, so that loops over it unroll.
"""

from numpy import ndarray

from ...jit.compiler import inlined, routine
from ...jit.lanes import everywhere, scratch, sqrt
from ...jit.views import flat

# The rows of a tile of a product. Its sums stay in registers, and hide each other's latency.
_TILE = (0, 1, 2, 3, 4)

ONE_COLUMN = (0,)


@inlined
def dot(a: ndarray, b: ndarray, count: int) -> float:
    """The inner product of the first ``count`` entries of two vectors."""
    total = everywhere(0.0)
    for i in range(count):
        total += a[i] * b[i]
    return total


@inlined
def clear(array: ndarray) -> None:
    """Set all entries of an array of lanes to zero."""
    entries = flat(array)
    for i in range(len(entries)):
        entries[i] = everywhere(0.0)


@inlined
def multiply(a: ndarray, x: ndarray, width: tuple, out: ndarray) -> None:
    """Write the matrix product a x to ``out``, for as many columns as ``width`` has entries."""
    sums = scratch((width,))
    for i in range(len(a)):
        clear(sums)
        for r in range(a.shape[1]):
            for j in range(len(width)):
                sums[j] += a[i, r] * x[r, j]
        for j in range(len(width)):
            out[i, j] = sums[j]


@inlined
def tile(a: ndarray, i0: int, b: ndarray, j0: int, out: ndarray) -> None:
    """Write the tile of aᵀ b that begins at [i0, j0] to ``out``.

    Where the tile reaches beyond the product, the last row or column is repeated.
    """
    clear(out)
    for r in range(len(a)):
        for i in range(len(out)):
            left = a[r, min(i0 + i, a.shape[1] - 1)]
            for j in range(out.shape[1]):
                out[i, j] += left * b[r, min(j0 + j, b.shape[1] - 1)]


@inlined
def multiply_transposed(a: ndarray, x: ndarray, width: tuple, out: ndarray) -> None:
    """Write the matrix product aᵀ x to ``out``, for as many columns as ``width`` has entries."""
    sums = scratch((_TILE, width))
    last = a.shape[1] - 1
    for i0 in range(0, last + 1, len(_TILE)):
        tile(a, i0, x, 0, sums)
        for i in range(len(_TILE)):
            for j in range(len(width)):
                out[min(i0 + i, last), j] = sums[i, j]


@routine
def add_square(a: ndarray, out: ndarray) -> None:
    """Add the upper triangle of aᵀ a to the first columns of ``out``."""
    sums = scratch((_TILE, _TILE))
    last = a.shape[1] - 1
    for i0 in range(0, last + 1, len(_TILE)):
        for j0 in range(i0, last + 1, len(_TILE)):
            tile(a, i0, a, j0, sums)
            for i in range(len(_TILE)):
                for j in range(len(_TILE)):
                    if i0 + i <= j0 + j <= last:
                        out[i0 + i, j0 + j] += sums[i, j]


@inlined
def cholesky(matrix: ndarray, block: tuple) -> float:
    """Factorise G = RᵀR in blocks; return the trace of the last rows and columns of G⁻¹.

    The first columns of the matrix hold the upper triangle of G, and become R, with reciprocals on
    its diagonal. A singular G gives NaN or ∞. The further columns stand for the last ones of the
    identity. The same elimination turns them into those of R⁻ᵀ, whose squares are that trace.
    """
    n = len(matrix)
    size = len(block)
    spare = matrix.shape[1] - len(matrix)
    sums = scratch((block, block))
    trace = everywhere(0.0)
    for i0 in range(0, n, size):
        # The identity's column j has its one in row j − spare, and zeros above.
        for j0 in range(i0, max(n, i0 + spare + size), size):
            above = matrix[0 if j0 < n else j0 - spare : i0]
            tile(above, i0, above, j0, sums)
            for a in range(size):
                for b in range(size):
                    i = i0 + a
                    j = j0 + b
                    rest = (matrix[i, j] if j0 < n else everywhere(i == j - spare)) - sums[a, b]
                    for k in range(a):
                        rest -= matrix[i0 + k, i] * matrix[i0 + k, j]
                    matrix[i, j] = 1.0 / sqrt(rest) if i == j else rest * matrix[i, i]
                    if j0 >= n:
                        trace += matrix[i, j] * matrix[i, j]
    return trace


@inlined
def substitute(factor: ndarray, x: ndarray) -> None:
    """Solve G y = x by forward and back substitution, and overwrite x with y.

    The factor is that which `cholesky` has left of G.
    """
    n = len(x)
    for i in range(n):
        x[i] = solved = x[i] * factor[i, i]
        for j in range(i + 1, n):
            x[j] -= factor[i, j] * solved
    for i in range(n - 1, -1, -1):
        rest = x[i]
        for j in range(n - 1, i, -1):  # the newest entry comes last, so that the rows overlap
            rest -= factor[i, j] * x[j]
        x[i] = rest * factor[i, i]


@routine
def whiten(g: ndarray, axes: tuple, out: ndarray) -> None:
    """Write the inverse L⁻¹ of the Cholesky factor of a tensor g = L Lᵀ to ``out``.

    Only the lower triangle of g is read. In the coordinates L⁻¹ x, the tensor is the identity.
    """
    row = scratch((axes,))
    for i in range(len(axes)):
        for j in range(i):
            row[j] = dot(out[j], g[i], j + 1)  # this row of L
        reciprocal = 1.0 / sqrt(g[i, i] - dot(row, row, i))
        for j in range(len(axes)):
            rest = everywhere(i == j)
            for k in range(j, i):
                rest -= row[k] * out[k, j]
            out[i, j] = rest * reciprocal

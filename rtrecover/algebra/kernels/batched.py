"""Dense algebra on one small matrix for each cell."""

from numpy import ndarray

from ...jit.compiler import kernel
from ...jit.lanes import LANES, as_lanes, everywhere


@kernel(matrices="cell, n, n", room="n, n, lane")
def invert(matrices: ndarray, room: ndarray) -> None:
    """Invert matrices[cell, i, j] in place, eight at once in room[i, j, lane].

    This is Gauss–Jordan elimination in the given order. A zero pivot gives NaN or ∞.
    """
    a = as_lanes(room)
    n = len(room)
    last = len(matrices) - 1
    for first in range(0, last + 1, LANES):
        for lane in range(LANES):
            matrix = matrices[min(first + lane, last)]
            for i in range(n):
                for j in range(n):
                    room[i, j, lane] = matrix[i, j]
        for pivot in range(n):
            row = a[pivot]
            reciprocal = 1.0 / a[pivot, pivot]
            row[pivot] = everywhere(1.0)
            for j in range(n):
                row[j] *= reciprocal
            for i in range(n):
                if i != pivot:
                    other = a[i]
                    factor = a[i, pivot]
                    other[pivot] = everywhere(0.0)
                    for j in range(n):
                        other[j] -= factor * row[j]
        for lane in range(LANES):
            matrix = matrices[min(first + lane, last)]
            for i in range(n):
                for j in range(n):
                    matrix[i, j] = room[i, j, lane]


@kernel(matrices="cell, n, n", x="cell, n", room="_ == n + 1, _ == n + 1, lane")
def solve_definite(matrices: ndarray, x: ndarray, room: ndarray) -> None:
    """Overwrite each load x[cell, i] with the solution, eight at once in room[i, j, lane].

    This is elimination in the lower triangle of a symmetric matrix, with the load as a last row.
    """
    a = as_lanes(room)
    n = x.shape[1]
    last = len(x) - 1
    for first in range(0, last + 1, LANES):
        for lane in range(LANES):
            cell = min(first + lane, last)
            room[n, n, lane] = 0.0
            for i in range(n):
                room[n, i, lane] = x[cell, i]
                for j in range(i + 1):
                    room[i, j, lane] = matrices[cell, i, j]
        for pivot in range(n):
            # The multipliers go into the free part of the pivot's row.
            factors = a[pivot]
            reciprocal = 1.0 / a[pivot, pivot]
            for i in range(pivot + 1, n + 1):
                entry = a[i, pivot]
                factors[i] = entry * reciprocal
                for j in range(pivot + 1, i + 1):
                    a[i, j] -= entry * factors[j]
        for i in range(n - 1, -1, -1):
            for j in range(i + 1, n):
                a[i, n] -= a[i, j] * a[j, n]
            for lane in range(LANES):
                x[min(first + lane, last), i] = room[i, n, lane]


@kernel(matrices="cell, i, _", x="cell, _", out="cell, _ >= i")
def add_product(matrices: ndarray, x: ndarray, factor: float, out: ndarray) -> None:
    """Add factor Σ matrices[cell, i, j] x[cell, j] to out[cell, i], over the j that both have."""
    last = matrices.shape[1] - 1
    width = min(matrices.shape[2], x.shape[1])
    for cell in range(len(out)):
        a = matrices[cell]
        vector = x[cell]
        for i0 in range(0, last + 1, 3):  # Three sums at a time hide their latency.
            i1 = min(i0 + 1, last)
            i2 = min(i0 + 2, last)
            a0 = a[i0]
            a1 = a[i1]
            a2 = a[i2]
            s0 = s1 = s2 = 0.0
            for j in range(width):
                s0 += a0[j] * vector[j]
                s1 += a1[j] * vector[j]
                s2 += a2[j] * vector[j]
            # The last row may come up to three times, so all are read before any is written.
            sums = out[cell]
            s0 = sums[i0] + factor * s0
            s1 = sums[i1] + factor * s1
            s2 = sums[i2] + factor * s2
            sums[i0] = s0
            sums[i1] = s1
            sums[i2] = s2

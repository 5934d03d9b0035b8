"""Maps of degree 1, at points of which each cell has its own, so that no table serves all cells."""

from numpy import ndarray

from ...jit.compiler import kernel


@kernel(
    x="_, _ == 3",
    nodes="cell, _ >= corner",
    cells="i -> cell",
    monomials="_ == 8, corner",
    points="i, point, dim in (2, 3)",
    terms="_ == 3, _ == 8",
    images="i, _ in (0, point), dim",
    jacobians="i, _ in (0, point), dim, dim",
)
def evaluate(
    x: ndarray,
    nodes: ndarray,
    cells: ndarray,
    monomials: ndarray,
    points: ndarray,
    terms: ndarray,
    images: ndarray,
    jacobians: ndarray,
) -> None:
    """Write the images of reference points and the Jacobians there, if there is room for them.

    Args:
        x: (node, 3) The coordinates of the mesh's nodes.
        nodes: (cell, node) The nodes of all cells, of which the corners come first.
        cells: (i) The cells to evaluate. One that repeats the last costs less.
        monomials: (monomial, corner) The hat functions' factors of 1, a, b, ab, c, ac, bc and abc.
        points: (i, point, axis) The reference coordinates a, b and c.
        terms: (axis, monomial) Room for the factors of one map.
        images: (i, point, axis) Receives the images.
        jacobians: (i, point, axis, reference axis) Receives the Jacobians.
    """
    dim = points.shape[2]
    for i in range(len(cells)):
        own = nodes[cells[i]]
        if i == 0 or cells[i] != cells[i - 1]:
            for axis in range(dim):
                for monomial in range(8):
                    total = 0.0
                    for corner in range(1, monomials.shape[1]):
                        edge = x[own[corner], axis] - x[own[0], axis]
                        total += monomials[monomial, corner] * edge
                    terms[axis, monomial] = total
        for point in range(points.shape[1]):
            a = points[i, point, 0]
            b = points[i, point, 1]
            c = points[i, point, 2] if dim == 3 else 0.0
            for axis in range(dim):
                f = terms[axis]
                along_a = f[1] + f[3] * b + (f[5] + f[7] * b) * c
                if images.shape[1]:
                    offset = along_a * a + f[2] * b + (f[4] + f[6] * b) * c
                    images[i, point, axis] = x[own[0], axis] + offset
                if jacobians.shape[1]:
                    jacobians[i, point, axis, 0] = along_a
                    jacobians[i, point, axis, 1] = f[2] + f[3] * a + (f[6] + f[7] * a) * c
                    if dim == 3:
                        jacobians[i, point, axis, 2] = f[4] + f[5] * a + (f[6] + f[7] * a) * b

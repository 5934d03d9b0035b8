"""The rows of a patch's least-squares problem, and their right-hand sides.

A row is a moment of the polynomial over an entity, along one of its scaled directions. The rows
come by entity, then by direction, then by moment.
"""

from numpy import ndarray

from ...jit.compiler import inlined, known, routine
from ...jit.lanes import everywhere, scratch, scratch_or
from ...jit.views import reshape
from ..scheme import Ansatz, RowTable
from .dense import ONE_COLUMN, dot, multiply, multiply_transposed
from .frames import Entities, find_directions


@inlined
def tabulate(x: ndarray, frame: ndarray, ansatz: Ansatz, out: ndarray) -> None:
    """Evaluate the monomials at x[point, axis] in a patch's frame, into out[point, monomial]."""
    dim = len(ansatz.axes)
    last = known(ansatz.size) - 1
    monomials = ansatz.monomials
    for point in range(len(out)):
        out[point, last] = everywhere(1.0)
        for a in range(dim):
            out[point, last - 1 - a] = dot(frame[a], x[point], a + 1)
    for m in range(last - 1 - dim, -1, -1):
        parent = monomials.parents[m]
        linear = monomials.linears[m]
        factor = monomials.factors[m]
        for point in range(len(out)):
            out[point, m] = out[point, parent] * (factor * out[point, linear])


@routine
def write_rows(
    entities: Entities,
    table: RowTable,
    ansatz: Ansatz,
    bases: ndarray,
    moments: ndarray,
    along: ndarray | None,
    room: ndarray,
) -> None:
    """Write the rows of the design matrix for a bundle's entities of one kind.

    Args:
        entities: The entities, with their scales.
        table: The quadrature sums of their moments.
        ansatz: The polynomials to fit.
        bases: (2, dim, dim) The patch's frame and components.
        moments: Receives the first array of a `Design`.
        along: Receives its second array, or is None if the entities are not affine.
        room: Three vectors to overwrite. At high degrees they would not fit on the stack.
    """
    axes = ansatz.axes
    dim = len(ansatz.axes)
    size = known(ansatz.size)
    points = known(table.points)
    frame = bases[0]
    components = bases[1]
    shapes = reshape(table.shapes, (points, known(table.nodes)))
    x = scratch_or(room[0], (table.points, axes))
    values = scratch_or(room[1], (table.points, ansatz.size))
    row = 0
    for e in range(len(entities.x)):
        multiply(shapes, entities.x[e], axes, x)
        tabulate(x, frame, ansatz, values)
        if along is None:
            directions = reshape(room[2], (points, dim, dim))
            scale = entities.scales[e]
            _scaled_directions(entities.x[e], scale, table, components, axes, directions)
        for a in range(known(table.directions)):
            for j in range(known(table.moments)):
                if along is None:
                    test = x  # the points are no longer needed
                    for point in range(points):
                        for b in range(dim):
                            test[point, b] = table.tests[a, j, point] * directions[point, a, b]
                    multiply_transposed(values, test, axes, reshape(moments[row], (size, dim)))
                else:
                    test = reshape(table.tests[a, j], (points, 1))
                    multiply_transposed(values, test, ONE_COLUMN, reshape(moments[row], (size, 1)))
                    for b in range(dim):
                        along[row, b] = dot(components[b], entities.along[e, a], b + 1)
                row += 1


@inlined
def _scaled_directions(
    x: ndarray, scale: ndarray, table: RowTable, components: ndarray, axes: tuple, out: ndarray
) -> None:
    """Write out[point, direction, component], for an entity that is not affine."""
    raw = scratch((axes, axes))
    scaled = scratch((axes, axes))
    for point in range(len(out)):
        find_directions(x, table, point, axes, raw)
        multiply(scale, raw, axes, scaled)
        for a in range(len(scale)):
            for b in range(len(axes)):
                out[point, a, b] = dot(components[b], scaled[a], b + 1)


@inlined
def scale_dofs(table: RowTable, scale: ndarray, dofs: ndarray, axes: tuple, out: ndarray) -> None:
    """Turn the element's coefficients on one entity into the right-hand sides of its rows."""
    moments = known(table.moments)
    unscaled = scratch((axes,))
    for j in range(moments):
        for a in range(known(table.directions)):
            unscaled[a] = dot(table.from_dofs[a, j], dofs, known(table.dofs))
            out[a * moments + j] = dot(scale[a], unscaled, a + 1)


@inlined
def scale_dofs_transposed(table: RowTable, scale: ndarray, rows: ndarray, out: ndarray) -> None:
    """Add the transpose of `scale_dofs`, applied to one entity's rows."""
    moments = known(table.moments)
    directions = known(table.directions)
    for a in range(directions):
        for j in range(moments):
            unscaled = everywhere(0.0)
            for b in range(a, directions):
                unscaled += scale[b, a] * rows[b * moments + j]
            for i in range(known(table.dofs)):
                out[i] += table.from_dofs[a, j, i] * unscaled

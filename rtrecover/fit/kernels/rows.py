"""The rows of a patch's least-squares problem, and the polynomial's values at the targets.

The polynomial is q(x) = componentsᵀ Σ_m c[m] monomial_m(frame x), with x relative to the vertex.
Both matrices are chosen to make a stretched patch look round. They change the basis only: the
residuals stay physical.

A row is a moment of q over an entity. The element measures it along directions that grow with the
entity. The entity's *scale* turns those into unit vectors, times the weight of its rows.
"""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, known, routine
from ...jit.lanes import as_lanes, everywhere, scratch, scratch_or, sqrt
from ..scheme import Ansatz, Monomials, RowTable
from .dense import clear, dot, whiten


class Entities(NamedTuple):
    """The entities of one kind in a bundle of patches.

    Attributes:
        x: (entity, node, axis) Geometry nodes, relative to the vertex.
        weights: (entity) The weights of their rows; zero for padding.
        scales: (entity, direction, direction) Lower triangular matrices.
    """

    x: ndarray
    weights: ndarray
    scales: ndarray


@inlined
def combine(weights: ndarray, x: ndarray, count: int, column: int) -> float:
    """Σ weights[i] x[i, column] over the first ``count`` rows."""
    total = everywhere(0.0)
    for i in range(count):
        total += weights[i] * x[i, column]
    return total


@inlined
def mix(weights: ndarray, x: ndarray, count: int, dim: int, out: ndarray) -> None:
    """Form the vector out = Σ weights[i] x[i] over the first ``count`` rows."""
    for axis in range(dim):
        out[axis] = weights[0] * x[0, axis]
    for i in range(1, count):
        for axis in range(dim):
            out[axis] += weights[i] * x[i, axis]


@inlined
def find_directions(
    x: ndarray, table: RowTable, slopes: ndarray, dim: int, tangents: ndarray, out: ndarray
) -> None:
    """Write out[direction, axis], whose product with a field pulls it back to the reference cell.

    For the covariant map these are the tangents. For Piola's they are the normal times the area
    element on a facet, and the rows of the Jacobian's adjugate on a cell.
    """
    for t in range(known(table.dim)):
        mix(slopes[t], x, known(table.nodes), dim, tangents[t])
    for a in range(known(table.directions)):
        u = (a + 1) % dim if known(table.dim) == dim else 0
        if table.covariant:
            for axis in range(dim):
                out[a, axis] = tangents[a, axis]
        elif dim == 2:
            sign = 1.0 if u else -1.0
            out[a, 0], out[a, 1] = sign * tangents[u, 1], -sign * tangents[u, 0]
        else:
            v = (u + 1) % 3
            for axis in range(3):
                i, j = (axis + 1) % 3, (axis + 2) % 3
                out[a, axis] = tangents[u, i] * tangents[v, j] - tangents[u, j] * tangents[v, i]


@routine
def choose_frame(entities: Entities, table: RowTable, ansatz: Ansatz, frame: ndarray) -> float:
    """Find the frame in which the entities' corners have unit second moments.

    Returns about the square of the patch's aspect ratio.
    """
    dim = len(ansatz.axes)
    moments = scratch((dim, dim))
    for a in range(dim):
        clear(moments[a])
    total = length = narrowness = everywhere(0.0)
    for e, weight in enumerate(entities.weights):
        total += weight
        for x in entities.x[e, : known(table.corners)]:
            for a in range(dim):
                for b in range(a + 1):
                    moments[a, b] += weight * x[a] * x[b]
    for a in range(dim):
        for b in range(a + 1):
            frame[a, b] = moments[a, b] / total
        frame[a, a] *= 1.0 + 1e-14  # keeps the thinnest slanted patches positive definite
        length += frame[a, a]
    whiten(frame, dim)
    for a in range(dim):
        narrowness += dot(frame[a], frame[a], dim)
    return length * narrowness


@routine
def choose_scales(entities: Entities, table: RowTable, ansatz: Ansatz, constants: ndarray) -> None:
    """Fill in the scales, and add the entities' rows to the Gram matrix of the constant fields.

    Gram–Schmidt makes the directions at the centroid orthonormal, so that the sum of squares does
    not depend on the order of the corners. Directions whose tests differ are only normalised.
    """
    dim = len(ansatz.axes)
    tangents, units = scratch((dim, dim)), scratch((dim, dim))
    for e in range(len(entities.x)):
        find_directions(entities.x[e], table, table.middle_slopes, dim, tangents, units)
        weight, scale = entities.weights[e], entities.scales[e]
        mass = table.mass * weight * weight
        for a in range(known(table.directions)):
            clear(scale[a])
            scale[a, a] = weight
            for b in range(a if table.same_tests else 0):
                overlap = dot(units[a], units[b], dim)
                for axis in range(dim):
                    units[a, axis] -= overlap * units[b, axis]
                for i in range(b + 1):
                    scale[a, i] -= overlap * scale[b, i]
            per_length = 1.0 / sqrt(dot(units[a], units[a], dim))
            for i in range(a + 1):
                scale[a, i] *= per_length
            for i in range(dim):
                units[a, i] *= per_length
                for j in range(i + 1):
                    constants[i, j] += mass * units[a, i] * units[a, j]


@inlined
def tabulate(point: ndarray, frame: ndarray, dim: int, monomials: Monomials, out: ndarray) -> None:
    """Evaluate the monomials at a point, which is overwritten with its frame coordinates."""
    for a in range(dim - 1, -1, -1):
        point[a] = dot(frame[a], point, a + 1)
    out[0] = everywhere(1.0)
    for a in range(dim):
        out[1 + a] = point[a]
    for m in range(1 + dim, len(out)):
        out[m] = out[monomials.parents[m]] * (monomials.factors[m] * point[monomials.axes[m]])


@routine
def write_rows(
    entities: Entities,
    table: RowTable,
    ansatz: Ansatz,
    frame: ndarray,
    components: ndarray,
    design: ndarray,
    first_row: int,
    room: ndarray,
) -> int:
    """Write design[coefficient, row], the moments of each basis field; return the next row.

    ``room[point, monomial]`` is overwritten. At high degrees it would not fit on the stack.
    """
    dim, directions = len(ansatz.axes), known(table.directions)
    moments, points = known(table.moments), known(table.points)
    tangents, raw = scratch((dim, dim)), scratch((dim, dim))
    along, vector = scratch((dim,)), scratch((dim,))
    values = scratch_or(room, table.points, ansatz.size)
    for e in range(len(entities.x)):
        x = entities.x[e]
        for g in range(known(table.groups)):
            for p in range(points):
                mix(table.shapes[g, p], x, known(table.nodes), dim, vector)
                tabulate(vector, frame, dim, ansatz.monomials, values[p])
            find_directions(x, table, table.slopes[g], dim, tangents, raw)
            for a in range(directions):
                # along[b] is the part of the b-th component that lies along the scaled direction.
                mix(entities.scales[e, a], raw, a + 1, dim, vector)
                for b in range(dim):
                    along[b] = dot(components[b], vector, b + 1)
                for j in range(moments):
                    row = first_row + (e * moments + j) * directions + a
                    for m in range(known(ansatz.size)):
                        moment = combine(table.tests[g, j, a], values, points, m)
                        for b in range(dim):
                            term = moment * along[b]
                            if g > 0:
                                term += design[dim * m + b, row]
                            design[dim * m + b, row] = term
    return first_row + len(entities.x) * moments * directions


@routine
def write_evaluation(
    x: ndarray, weights: ndarray, ansatz: Ansatz, frame: ndarray, components: ndarray, out: ndarray
) -> None:
    """Write out[dim · node + axis, coefficient]: each basis field at x[node], times its weight."""
    dim, count = len(ansatz.axes), known(ansatz.size)
    point, values = scratch((dim,)), scratch((count,))
    for node in range(len(x)):
        for axis in range(dim):
            point[axis] = x[node, 0, axis]
        tabulate(point, frame, dim, ansatz.monomials, values)
        for m in range(count):
            value = weights[node] * (values[m] + ansatz.offsets[m])
            for axis in range(dim):
                for b in range(dim):
                    out[dim * node + axis, dim * m + b] = value * components[b, axis]


@routine
def scale_dofs(tables: tuple, scales: tuple, dofs: ndarray, out: ndarray) -> None:
    """Turn the element's coefficients into the right-hand sides of the rows."""
    unscaled, row, dof = scratch((3,)), 0, 0
    for kind, table in enumerate(tables):
        directions, width = known(table.directions), known(table.dofs)
        for scale in as_lanes(scales[kind]):
            for j in range(known(table.moments)):
                for a in range(directions):
                    unscaled[a] = dot(table.from_dofs[j, a], dofs[dof:], width)
                    out[row + a] = dot(scale[a], unscaled, a + 1)
                row += directions
            dof += width


@routine
def scale_dofs_transposed(tables: tuple, scales: tuple, rows: ndarray, out: ndarray) -> None:
    """Apply the transpose of `scale_dofs`."""
    clear(out)
    row = dof = 0
    for kind, table in enumerate(tables):
        directions, width = known(table.directions), known(table.dofs)
        for scale in as_lanes(scales[kind]):
            for j in range(known(table.moments)):
                for a in range(directions):
                    unscaled = combine(rows[row:], scale, directions, a)
                    for i in range(width):
                        out[dof + i] += table.from_dofs[j, a, i] * unscaled
                row += directions
            dof += width

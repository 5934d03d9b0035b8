"""The coordinates, components and scales in which a patch's fit is well conditioned.

The polynomial is q(x) = componentsᵀ Σ_m c[m] monomial_m(frame x), with x relative to the vertex.
Both matrices are chosen to make a stretched patch look round. They change the basis only: the
residuals stay physical.

The element measures a field along directions that grow with the entity. The entity's *scale* turns
those into unit vectors, times the weight of its rows.
"""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, known, routine
from ...jit.lanes import everywhere, scratch, sqrt
from ...jit.views import reshape
from ..scheme import RowTable
from .dense import clear, dot, multiply, whiten

# Raising the diagonal by some roundings keeps the thinnest slanted patches positive definite.
_SHIFT = 1e-14


class Entities(NamedTuple):
    """The entities of one kind in a bundle of patches.

    Attributes:
        x: (entity, node, axis) Geometry nodes, relative to the vertex.
        weights: (entity) The weights of their rows; zero for padding.
        scales: (entity, direction, direction) Lower triangular matrices.
        along: (entity, direction, axis) The scaled directions at the centroid.
    """

    x: ndarray
    weights: ndarray
    scales: ndarray
    along: ndarray


@inlined
def find_directions(x: ndarray, table: RowTable, point: int, axes: tuple, out: ndarray) -> None:
    """Write out[direction, axis], whose product with a field pulls it back to the reference cell.

    For the covariant map these are the tangents. For Piola's they are the normal times the area
    element on a facet, and the rows of the Jacobian's adjugate on a cell.
    """
    dim = len(axes)
    tangents = scratch((axes, axes))
    slopes = reshape(table.slopes[point], (known(table.dim), known(table.nodes)))
    multiply(slopes, x, axes, tangents)
    for a in range(known(table.directions)):
        u = (a + 1) % dim if known(table.dim) == dim else 0
        v = (u + 1) % dim
        for axis in range(dim):
            i = (axis + 1) % dim
            j = (axis + 2) % dim
            if table.covariant:
                out[a, axis] = tangents[a, axis]
            elif dim == 2:
                out[a, axis] = (-1.0 if u == axis else 1.0) * tangents[u, i]
            else:
                out[a, axis] = tangents[u, i] * tangents[v, j] - tangents[u, j] * tangents[v, i]


@routine
def choose_frame(entities: Entities, table: RowTable, axes: tuple, frame: ndarray) -> float:
    """Find the frame in which the entities' corners have unit second moments.

    Returns about the square of the patch's aspect ratio.
    """
    dim = len(axes)
    moments = scratch((axes, axes))
    clear(moments)
    total = length = narrowness = everywhere(0.0)
    for e in range(len(entities.x)):
        weight = entities.weights[e]
        total += weight
        for corner in range(known(table.corners)):
            x = entities.x[e, corner]
            for a in range(dim):
                for b in range(a + 1):
                    moments[a, b] += weight * x[a] * x[b]
    share = 1.0 / total
    for a in range(dim):
        for b in range(a + 1):
            moments[a, b] *= share
        moments[a, a] *= 1.0 + _SHIFT
        length += moments[a, a]
    whiten(moments, axes, frame)
    for a in range(dim):
        narrowness += dot(frame[a], frame[a], dim)
    return length * narrowness


@routine
def choose_scales(entities: Entities, table: RowTable, axes: tuple, constants: ndarray) -> None:
    """Fill in the scales, and add the entities' rows to the Gram matrix of the constant fields.

    Gram–Schmidt makes the directions at the centroid orthonormal, so that the sum of squares does
    not depend on the order of the corners. Directions whose tests differ are only normalised.
    """
    dim = len(axes)
    units = scratch((axes, axes))
    centroid = known(table.points)
    for e in range(len(entities.x)):
        find_directions(entities.x[e], table, centroid, axes, units)
        weight = entities.weights[e]
        scale = entities.scales[e]
        along = entities.along[e]
        clear(scale)
        for a in range(known(table.directions)):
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
                along[a, i] = weight * units[a, i]
                for j in range(i + 1):
                    constants[i, j] += table.mass * along[a, i] * along[a, j]

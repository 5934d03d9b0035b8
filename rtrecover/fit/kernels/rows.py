"""The least-squares problem of a patch: its basis, its rows, and the values that it yields.

The polynomial is q(x) = componentsᵀ Σ_m c[m] monomial_m(frame x), with x relative to the vertex.
Both matrices are chosen to make a stretched patch look round. They change the basis only: the
residuals stay physical.
"""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, known, routine
from ...jit.lanes import everywhere, scratch, scratch_or, sqrt
from ..scheme import Basis, Moments, Monomials
from .dense import dot, whiten
from .geometry import area_normals, combine


class Entities(NamedTuple):
    """The facets or the cells of one block of patches.

    Attributes:
        x: (entity, node, axis) Geometry nodes, relative to the vertex.
        weights: (entity) Row weights; zero for padding.
        scales: (entity, direction, direction) Turns Piola moments into weighted physical means.
    """

    x: ndarray
    weights: ndarray
    scales: ndarray


@routine
def choose_frame(facets: Entities, basis: Basis, frame: ndarray) -> float:
    """Find the frame in which the patch's vertices have unit second moments.

    Returns about the square of the patch's aspect ratio.
    """
    dim = len(basis.axes)
    x, weights = facets.x, facets.weights
    length = narrowness = everywhere(0.0)
    for a in range(dim):
        for b in range(a + 1):
            moment = total = everywhere(0.0)
            for f in range(len(x)):
                for vertex in range(dim):
                    moment += weights[f] * x[f, vertex, a] * x[f, vertex, b]
                total += weights[f]
            frame[a, b] = moment / total
        frame[a, a] *= 1.0 + 1e-14  # keeps the thinnest slanted patches positive definite
        length += frame[a, a]
    whiten(frame, dim)
    for a in range(dim):
        narrowness += dot(frame[a], frame[a], dim)
    return length * narrowness


@routine
def normalise(entities: Entities, moments: Moments, basis: Basis, constants: ndarray) -> None:
    """Fill in the entities' scales, and add their rows to the Gram matrix of constant fields."""
    dim, directions = len(basis.axes), len(moments.directions)
    tangents, normals = scratch((dim, dim)), scratch((directions, dim))
    for e in range(len(entities.x)):
        area_normals(entities.x[e], moments, moments.middle_slopes, dim, tangents, normals)
        weight, scale = entities.weights[e], entities.scales[e]
        if directions == 1:
            scale[0, 0] = weight / sqrt(dot(normals[0], normals[0], dim))
            mass = moments.mass * scale[0, 0] * scale[0, 0]
            for a in range(dim):
                for b in range(a + 1):
                    constants[a, b] += mass * normals[0, a] * normals[0, b]
        else:
            per_volume = weight / dot(normals[0], tangents[0], dim)
            for a in range(dim):
                for b in range(dim):
                    scale[a, b] = per_volume * tangents[b, a]
                constants[a, a] += moments.mass * weight * weight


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
    moments: Moments,
    basis: Basis,
    frame: ndarray,
    components: ndarray,
    design: ndarray,
    first_row: int,
    room: ndarray,
) -> None:
    """Write design[coefficient, row]: the entities' degrees of freedom of each basis field.

    ``room[point, monomial]`` is overwritten. At high degrees it would not fit on the stack.
    """
    dim, directions = len(basis.axes), len(moments.directions)
    groups, tests = known(moments.sizes[0]), known(moments.sizes[1])
    points, nodes = known(moments.sizes[2]), known(moments.sizes[3])
    count = known(basis.size)
    tangents, normals = scratch((dim, dim)), scratch((directions, dim))
    seen, point = scratch((directions, dim)), scratch((dim,))
    values = scratch_or(room, moments.sizes[2], basis.size)
    for e in range(len(entities.x)):
        x, scale = entities.x[e], entities.scales[e]
        for g in range(groups):
            # What each direction of the entity sees of each component.
            area_normals(x, moments, moments.slopes[g], dim, tangents, normals)
            for a in range(directions):
                for axis in range(dim):
                    point[axis] = dot(scale[a], normals[:, axis], directions)
                for b in range(dim):
                    seen[a, b] = dot(components[b], point, b + 1)
            for p in range(points):
                for axis in range(dim):
                    point[axis] = combine(moments.shapes[g, p], x, nodes, axis)
                tabulate(point, frame, dim, basis.monomials, values[p])
            for j in range(tests):
                row = first_row + (e * tests + j) * directions
                for m in range(count):
                    moment = combine(moments.tests[g, j], values, points, m)
                    for b in range(dim):
                        for a in range(directions):
                            term = moment * seen[a, b]
                            if g > 0:
                                term += design[dim * m + b, row + a]
                            design[dim * m + b, row + a] = term


@routine
def write_evaluation(
    x: ndarray, weights: ndarray, basis: Basis, frame: ndarray, components: ndarray, out: ndarray
) -> None:
    """Write out[dim · node + axis, coefficient]: each basis field at x[node], times its weight."""
    dim, count = len(basis.axes), known(basis.size)
    point, values = scratch((dim,)), scratch((count,))
    for node in range(len(x)):
        for axis in range(dim):
            point[axis] = x[node, 0, axis]
        tabulate(point, frame, dim, basis.monomials, values)
        for m in range(count):
            value = weights[node] * values[m]
            for axis in range(dim):
                for b in range(dim):
                    out[dim * node + axis, dim * m + b] = value * components[b, axis]


@routine
def scale_dofs(entities: Entities, moments: Moments, dofs: ndarray, out: ndarray) -> None:
    """Turn the element's coefficients into the right-hand sides of the entities' rows."""
    directions = len(moments.directions)
    tests = known(moments.sizes[1])
    width = tests * directions
    piola = scratch((directions,))
    for e in range(len(entities.x)):
        first = e * width
        for j in range(tests):
            for b in range(directions):
                piola[b] = dot(moments.from_dofs[j, b], dofs[first:], width)
            for a in range(directions):
                out[first + j * directions + a] = dot(entities.scales[e, a], piola, directions)


@routine
def scale_dofs_transposed(
    entities: Entities, moments: Moments, rows: ndarray, out: ndarray
) -> None:
    """Apply the transpose of `scale_dofs`."""
    directions = len(moments.directions)
    tests = known(moments.sizes[1])
    width = tests * directions
    for e in range(len(entities.x)):
        first = e * width
        for i in range(width):
            out[first + i] = everywhere(0.0)
        for j in range(tests):
            for b in range(directions):
                piola = dot(entities.scales[e, :, b], rows[first + j * directions :], directions)
                for i in range(width):
                    out[first + i] += moments.from_dofs[j, b, i] * piola

"""Add up the cut-off potentials of wells and of their images, at the points of some cells.

Eight points of a cell are taken at once. Vectors have three components, of which the last is zero
in the plane.
"""

from typing import NamedTuple

from numpy import ndarray

from ....jit.compiler import inlined, kernel, routine
from ....jit.lanes import LANES, absolute, as_lanes, everywhere, gather, log, sqrt, where_positive
from .balls import Lanes, Vector, of_ellipse, of_ellipsoid
from .screens import of_screen

DISC, BALL, SCREEN = range(3)
NUMBERS = 10  # The sums have so many numbers at a point.


class Bodies(NamedTuple):
    """Discs, balls and screens, each in coordinates y that make its K₀ the identity.

    Attributes:
        kinds: (body) `DISC`, `BALL` or `SCREEN`.
        stretches: (body, i, axis) The map from an offset to y. A screen's axis is the last i.
        inverses: (body, axis, i) Its inverse.
        squares: (body, i) Those of the semi-axes in y, in falling order.
        masses: (body) The factor of the potential and of the flux.
        levels: (body) What is taken off the potential.
        ends: (body, end) Where a screen ends along its axis.
        tilts: (body, i) The slopes of a screen's caps.
    """

    kinds: ndarray
    stretches: ndarray
    inverses: ndarray
    squares: ndarray
    masses: ndarray
    levels: ndarray
    ends: ndarray
    tilts: ndarray


class Terms(NamedTuple):
    """The terms of the sums. Each is one body on one of the cells.

    Attributes:
        firsts: (cell) Its first term. A last entry ends those of the last cell.
        bodies: (term) The body.
        origins: (term, axis) The cell's first node, seen from the body's centre.
        cutoffs: (term, monomial) The factors of 1, a, b, ab, c, ac, bc and abc in χ.
        factors: (term, 3) Those of χ V in φ, of χ Ψ in Φ, and of χ Ψ·n in the lost flow.
        roundings: (term, 3) The relative rounding of V; how far an offset may be off; and the
            height above a side up to which no flow is lost there, or a negative number.
    """

    firsts: ndarray
    bodies: ndarray
    origins: ndarray
    cutoffs: ndarray
    factors: ndarray
    roundings: ndarray


class Points(NamedTuple):
    """The points. An axis of the length 1 serves all cells, or all points.

    Attributes:
        at: (cell, point, axis) Their reference coordinates a, b and c.
        offsets: (cell, point, axis) Their offsets from the cell's first node.
        inverses: (cell, point, entry) The inverse Jacobians, row by row.
        normals: (cell, point, axis) On sides, their normals; else zero.
    """

    at: ndarray
    offsets: ndarray
    inverses: ndarray
    normals: ndarray


class Sums(NamedTuple):
    """The results, as arrays (cell, point, [axis]); see `Sample`."""

    potential: ndarray
    gradient: ndarray
    flux: ndarray
    source: ndarray
    lost: ndarray
    noise: ndarray


@inlined
def _vector(entries: ndarray) -> Vector:
    return entries[0], entries[1], entries[2] if len(entries) == 3 else 0.0


@inlined
def _dot(u: Vector, v: Vector) -> Lanes:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def _rows(matrix: ndarray) -> tuple[Vector, Vector, Vector]:
    last = _vector(matrix[2]) if len(matrix) == 3 else (0.0, 0.0, 0.0)
    return _vector(matrix[0]), _vector(matrix[1]), last


@inlined
def _times(rows: tuple[Vector, Vector, Vector], v: Vector) -> Vector:
    return _dot(rows[0], v), _dot(rows[1], v), _dot(rows[2], v)


@inlined
def _transposed_times(rows: tuple[Vector, Vector, Vector], v: Vector) -> Vector:
    a, b, c = rows
    return _times(((a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])), v)


@routine
def _gathered(table: ndarray, block: ndarray, column: int, dim: int) -> Vector:
    """The vectors that start in one column of a table[point, column], for a block of points."""
    if len(table) == 1:
        a, b, c = _vector(table[0, column : column + dim])
        return everywhere(a), everywhere(b), everywhere(c)
    last = gather(table, block, column + 2) if dim == 3 else everywhere(0)
    return gather(table, block, column), gather(table, block, column + 1), last


@inlined
def _free(bodies: Bodies, body: int, offset: Vector) -> tuple[Lanes, Vector, Vector]:
    """A body's V, ∇V and Ψ at an offset from its centre, over its mass and without its level."""
    stretch = _rows(bodies.stretches[body])
    y = _times(stretch, offset)
    squares = bodies.squares[body]
    if bodies.kinds[body] == DISC:
        mean, excess, slope0, slope1 = of_ellipse(y, squares)
        value = 0 - log(mean) - excess
        gradient = flux = (slope0, slope1, everywhere(0))
    elif bodies.kinds[body] == BALL:
        value, gradient = of_ellipsoid(y, squares)
        flux = gradient
    else:
        value, gradient, flux = of_screen(y, squares, bodies.ends[body], bodies.tilts[body])
    return value, _transposed_times(stretch, gradient), _times(_rows(bodies.inverses[body]), flux)


@inlined
def _cutoff(f: ndarray, at: Vector) -> tuple[Lanes, Vector]:
    """χ and its gradient on the reference cell, from the factors of its monomials."""
    a, b, c = at
    along_a = f[1] + f[3] * b + (f[5] + f[7] * b) * c
    along_b = f[2] + f[3] * a + (f[6] + f[7] * a) * c
    along_c = f[4] + f[5] * a + (f[6] + f[7] * a) * b
    return f[0] + along_a * a + f[2] * b + (f[4] + f[6] * b) * c, (along_a, along_b, along_c)


@inlined
def _add_up(
    bodies: Bodies, terms: Terms, points: Points, cell: int, block: ndarray, out: ndarray
) -> None:
    """Write the sums at a block of one cell's points to out[number], in the order of `Sums`."""
    dim = points.at.shape[2]
    at = _gathered(points.at[min(cell, len(points.at) - 1)], block, 0, dim)
    offset = _gathered(points.offsets[cell], block, 0, dim)
    normal = _gathered(points.normals[cell], block, 0, dim)
    area = sqrt(_dot(normal, normal))
    table = points.inverses[cell]
    inverse = (  # In the plane, the last row meets only zeros.
        _gathered(table, block, 0, dim),
        _gathered(table, block, dim, dim),
        _gathered(table, block, dim * (dim - 1), dim),
    )
    for number in range(NUMBERS):
        out[number] = everywhere(0)
    for term in range(terms.firsts[cell], terms.firsts[cell + 1]):
        body = terms.bodies[term]
        mass = bodies.masses[body]
        amplitude, strength, jump = _vector(terms.factors[term])
        origin = _vector(terms.origins[term])
        x = (origin[0] + offset[0], origin[1] + offset[1], origin[2] + offset[2])
        value, gradient, flux = _free(bodies, body, x)
        value = mass * value - bodies.levels[body]
        chi, slope = _cutoff(terms.cutoffs[term], at)
        slope = _transposed_times(inverse, slope)
        weight = mass * chi

        out[0] += amplitude * chi * value
        steepness = everywhere(0)
        for axis in range(3):
            out[1 + axis] += amplitude * (weight * gradient[axis] + value * slope[axis])
            out[4 + axis] += strength * weight * flux[axis]
            steepness += weight * absolute(gradient[axis])
        out[7] += strength * mass * _dot(flux, slope)
        height = absolute(_dot(x, normal)) - terms.roundings[term, 2] * area
        out[8] += where_positive(height, jump * weight * _dot(flux, normal), 0)
        noise = terms.roundings[term, 0] * absolute(value) + terms.roundings[term, 1] * steepness
        out[9] += abs(amplitude) * noise


@kernel(
    bodies={
        "kinds": "body",
        "stretches": "body, dim in (2, 3), dim",
        "inverses": "body, dim, dim",
        "squares": "body, _ == 3",
        "masses": "body",
        "levels": "body",
        "ends": "body, _ == 2",
        "tilts": "body, _ == 2",
    },
    terms={
        "firsts": "_ == cell + 1 -> term + 1",
        "bodies": "term -> body",
        "origins": "term, dim",
        "cutoffs": "term, _ == 8",
        "factors": "term, _ == 3",
        "roundings": "term, _ == 3",
    },
    points={
        "at": "_ in (1, cell), point, dim",
        "offsets": "cell, point, dim",
        "inverses": "cell, _ in (1, point), _ == dim * dim",
        "normals": "cell, _ in (1, point), dim",
    },
    block="lane",
    room=f"_ == {NUMBERS}, lane",
    sums=dict.fromkeys(Sums._fields, "cell, point")
    | dict.fromkeys(("gradient", "flux"), "cell, point, dim"),
)
def write_sums(
    bodies: Bodies, terms: Terms, points: Points, block: ndarray, room: ndarray, sums: Sums
) -> None:
    """Write the sums of each cell's terms. The ``block`` is room for the numbers of some points."""
    cells, count, dim = points.offsets.shape
    for cell in range(cells):
        for start in range(0, count, LANES):
            for lane in range(LANES):
                block[lane] = min(start + lane, count - 1)
            _add_up(bodies, terms, points, cell, block, as_lanes(room))
            for lane in range(LANES):
                point = block[lane]
                sums.potential[cell, point] = room[0, lane]
                for axis in range(dim):
                    sums.gradient[cell, point, axis] = room[1 + axis, lane]
                    sums.flux[cell, point, axis] = room[4 + axis, lane]
                sums.source[cell, point] = room[7, lane]
                sums.lost[cell, point] = room[8, lane]
                sums.noise[cell, point] = room[9, lane]

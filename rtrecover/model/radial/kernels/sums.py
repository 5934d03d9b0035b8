"""Add up the cut-off potentials of wells and of their images, at the points of some cells.

Vectors and matrices have three axes. In the plane, the last is zero.
"""

import math
from typing import NamedTuple

from numpy import ndarray

from ....jit.compiler import inlined, kernel
from .balls import Vector, of_ellipse, of_ellipsoid
from .screens import of_screen

DISC, BALL, SCREEN = range(3)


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
        bodies: (term) The body.
        places: (term) The cell's place among those of the points.
        origins: (term, axis) The cell's first node, seen from the body's centre.
        cutoffs: (term, monomial) The factors of 1, a, b, ab, c, ac, bc and abc in χ.
        factors: (term, 3) Those of χ V in φ, of χ Ψ in Φ, and of χ Ψ·n in the lost flow.
        roundings: (term, 2) How far rounding may put an offset off; and the height above a side up
            to which no flow is lost there, or a negative number.
    """

    bodies: ndarray
    places: ndarray
    origins: ndarray
    cutoffs: ndarray
    factors: ndarray
    roundings: ndarray


class Points(NamedTuple):
    """The points. An axis of the length 1 serves all cells, or all points.

    Attributes:
        at: (cell, point, axis) Their reference coordinates a, b and c.
        offsets: (cell, point, axis) Their offsets from the cell's first node.
        inverses: (cell, point, reference axis, axis) The inverse Jacobians.
        normals: (cell, point, axis) On sides, their normals; else there are no points.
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
def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def _times(matrix: ndarray, v: Vector) -> Vector:
    last = _dot(_vector(matrix[2]), v) if len(matrix) == 3 else 0.0
    return _dot(_vector(matrix[0]), v), _dot(_vector(matrix[1]), v), last


@inlined
def _transposed_times(matrix: ndarray, v: Vector) -> Vector:
    a = _vector(matrix[0])
    b = _vector(matrix[1])
    c = _vector(matrix[2]) if len(matrix) == 3 else (0.0, 0.0, 0.0)
    return _dot((a[0], b[0], c[0]), v), _dot((a[1], b[1], c[1]), v), _dot((a[2], b[2], c[2]), v)


@inlined
def _free(bodies: Bodies, body: int, offset: Vector) -> tuple[float, Vector, Vector]:
    """A body's V, ∇V and Ψ at an offset from its centre, over its mass and without its level."""
    y = _times(bodies.stretches[body], offset)
    squares = bodies.squares[body]
    if bodies.kinds[body] == DISC:
        mean, excess, slope0, slope1 = of_ellipse(y[0], y[1], squares)
        value = -math.log(mean) - excess
        gradient = flux = (-slope0, -slope1, 0.0)
    elif bodies.kinds[body] == BALL:
        value, gradient = of_ellipsoid(y, squares)
        flux = gradient
    else:
        value, gradient, flux = of_screen(y, squares, bodies.ends[body], bodies.tilts[body])
    gradient = _transposed_times(bodies.stretches[body], gradient)
    return value, gradient, _times(bodies.inverses[body], flux)


@inlined
def _cutoff(f: ndarray, at: Vector) -> tuple[float, Vector]:
    """χ and its gradient on the reference cell, from the factors of its monomials."""
    a, b, c = at
    along_a = f[1] + f[3] * b + (f[5] + f[7] * b) * c
    along_b = f[2] + f[3] * a + (f[6] + f[7] * a) * c
    along_c = f[4] + f[5] * a + (f[6] + f[7] * a) * b
    return f[0] + along_a * a + f[2] * b + (f[4] + f[6] * b) * c, (along_a, along_b, along_c)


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
        "bodies": "term -> body",
        "places": "term -> cell",
        "origins": "term, dim",
        "cutoffs": "term, _ == 8",
        "factors": "term, _ == 3",
        "roundings": "term, _ == 2",
    },
    points={
        "at": "_ in (1, cell), point, dim",
        "offsets": "cell, point, dim",
        "inverses": "cell, _ in (1, point), dim, dim",
        "normals": "cell, _ in (0, 1, point), dim",
    },
    sums=dict.fromkeys(Sums._fields, "cell, point")
    | dict.fromkeys(("gradient", "flux"), "cell, point, dim"),
)
def add_terms(bodies: Bodies, terms: Terms, points: Points, precision: float, sums: Sums) -> None:
    """Add each term to the sums on its cell. ``precision`` is the relative one of a potential."""
    for term in range(len(terms.bodies)):
        body = terms.bodies[term]
        cell = terms.places[term]
        origin = _vector(terms.origins[term])
        mass = bodies.masses[body]
        amplitude = terms.factors[term, 0]
        strength = mass * terms.factors[term, 1]
        at = points.at[min(cell, len(points.at) - 1)]
        inverses = points.inverses[cell]
        normals = points.normals[cell]
        for point in range(len(at)):
            x = _vector(points.offsets[cell, point])
            x = (origin[0] + x[0], origin[1] + x[1], origin[2] + x[2])
            value, gradient, flux = _free(bodies, body, x)
            value = mass * value - bodies.levels[body]
            chi, slope = _cutoff(terms.cutoffs[term], _vector(at[point]))
            slope = _transposed_times(inverses[min(point, len(inverses) - 1)], slope)

            sums.potential[cell, point] += amplitude * chi * value
            sums.source[cell, point] += strength * _dot(flux, slope)
            for axis in range(sums.flux.shape[2]):
                product = mass * chi * gradient[axis] + value * slope[axis]
                sums.gradient[cell, point, axis] += amplitude * product
                sums.flux[cell, point, axis] += strength * chi * flux[axis]
            steepness = mass * chi * (abs(gradient[0]) + abs(gradient[1]) + abs(gradient[2]))
            noise = precision * abs(value) + terms.roundings[term, 0] * steepness
            sums.noise[cell, point] += abs(amplitude) * noise
            if len(normals):
                normal = _vector(normals[min(point, len(normals) - 1)])
                least = terms.roundings[term, 1] * math.sqrt(_dot(normal, normal))
                if abs(_dot(x, normal)) > least:
                    lost = mass * chi * _dot(flux, normal)
                    sums.lost[cell, point] += terms.factors[term, 2] * lost

"""The Taylor series of the wells' radial parts along a path, as rates of its heights.

A *pole* is a point or a straight segment that emits evenly into free space. In coordinates in which
the diffusion is round, let y₁ and y₂ be the offsets from its ends, and L its length. It moves
water at

    strength · (y₁/|y₁| + y₂/|y₂|) / D,

with D = |y₁| + |y₂| in the plane, and D = (|y₁| + |y₂|)² − L² in space. For a point, y₁ = y₂.
"""

import math
from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, routine
from .series import multiply

FREE = -1  # The particle is in no well's core.
# A pole's series of vectors: its two offsets, their directions, and its velocity.
VECTORS = 5
_DIRECTIONS = 2
_VELOCITY = 4
# Its series of numbers: the lengths of the two offsets, their sum, and D.
NUMBERS = 4
_SUM = 2
_DIVISOR = 3


class RadialSeries(NamedTuple):
    """Room for the series of one step. The last axis is the order, except in ``terms``.

    Attributes:
        terms: (order, entry) The heights, and their products.
        shapes: (i, order) The cell's shapes.
        velocity: (axis, order) That of all poles.
        vectors: (pole, vector, axis, order) For each pole in the cell.
        numbers: (pole, number, order) Likewise.
        rates: (side) The result, for the latest order.
    """

    terms: ndarray
    shapes: ndarray
    velocity: ndarray
    vectors: ndarray
    numbers: ndarray
    rates: ndarray


class RadialTables(NamedTuple):
    """The radial parts in one rank's cells. A *pair* is a part and a cell in which it acts.

    Attributes:
        rows: (cell) The cell's row in the next three arrays; negative if no part acts in it.
        closures: (row, side, term) The rates of the polynomial that closes the parts.
        shapes: (row, i, term) The offset from the cell's first corner along each axis. Then for
            each side and axis, the height's rate for a unit of velocity.
        first_pairs: (row) The cell's first pair. A last entry ends the last row.
        products: (entry, 2) The entries to multiply for the terms.
        closure_terms: (term) The entries of the closures' terms.
        shape_terms: (term) Those of the shapes'.
        parts: (pair) Its part.
        offsets: (pair, axis) The cell's first corner, seen from the well's centre.
        cores: (pair) The distance from a pole within which nothing escapes it, if it drains.
        wells: (part) Its well.
        frames: (part, 2, axis, axis) The map to its round coordinates, and the inverse map.
        first_poles: (part) Its first pole. A last entry ends the last part.
        ends: (pole, end, axis) In those coordinates.
        strengths: (pole) Positive if it emits.
        own: Room for the series of a step in any of the cells.
    """

    rows: ndarray
    closures: ndarray
    shapes: ndarray
    first_pairs: ndarray
    products: ndarray
    closure_terms: ndarray
    shape_terms: ndarray
    parts: ndarray
    offsets: ndarray
    cores: ndarray
    wells: ndarray
    frames: ndarray
    first_poles: ndarray
    ends: ndarray
    strengths: ndarray
    own: RadialSeries


@inlined
def _product(left: ndarray, right: ndarray, n: int) -> float:
    """The n-th coefficient of the product of two series."""
    total = 0.0
    for m in range(n + 1):
        total += left[m] * right[n - m]
    return total


@inlined
def _divide(quotient: ndarray, dividend: float, divisor: ndarray, n: int) -> None:
    """Write the n-th coefficient of a quotient, from that of its dividend."""
    quotient[n] = 0.0
    quotient[n] = (dividend - _product(quotient, divisor, n)) / divisor[0]


@inlined
def _first_divisor(vectors: ndarray, numbers: ndarray) -> float:
    """D in space, at the start of a step. Beside a long segment, its definition would cancel."""
    inner = 0.0
    area = 0.0
    for axis in range(3):
        other = (axis + 1) % 3
        inner += vectors[0, axis, 0] * vectors[1, axis, 0]
        minor = vectors[0, axis, 0] * vectors[1, other, 0]
        minor -= vectors[0, other, 0] * vectors[1, axis, 0]
        area += minor * minor
    lengths = numbers[0, 0] * numbers[1, 0]
    return 2 * (lengths + inner if inner >= 0 else area / (lengths - inner))


@inlined
def _add_pole_term(vectors: ndarray, numbers: ndarray, n: int) -> None:
    """Extend a pole's series to the order n, which its offsets already have."""
    dim = vectors.shape[1]
    for end in range(2):
        length = numbers[end]
        square = 0.0
        for axis in range(dim):
            square += _product(vectors[end, axis], vectors[end, axis], n)
        length[n] = 0.0
        length[n] = (
            (square - _product(length, length, n)) / (2 * length[0]) if n else math.sqrt(square)
        )
        for axis in range(dim):
            _divide(vectors[_DIRECTIONS + end, axis], vectors[end, axis, n], length, n)
    numbers[_SUM, n] = numbers[0, n] + numbers[1, n]
    if dim == 2:
        numbers[_DIVISOR, n] = numbers[_SUM, n]
    elif n:
        numbers[_DIVISOR, n] = _product(numbers[_SUM], numbers[_SUM], n)
    else:
        numbers[_DIVISOR, n] = _first_divisor(vectors, numbers)
    for axis in range(dim):
        both = vectors[_DIRECTIONS, axis, n] + vectors[_DIRECTIONS + 1, axis, n]
        _divide(vectors[_VELOCITY, axis], both, numbers[_DIVISOR], n)


@inlined
def _add_part_term(tables: RadialTables, pair: int, slot: int, n: int) -> int:
    """Add a part's velocity of order n. Its poles have the series from ``slot`` on.

    Returns:
        The part's well if the step starts in its core, and otherwise `FREE`.
    """
    own = tables.own
    part = tables.parts[pair]
    frames = tables.frames[part]
    first = tables.first_poles[part]
    dim = len(own.velocity)
    well = FREE
    for pole in range(first, tables.first_poles[part + 1]):
        vectors = own.vectors[slot + pole - first]
        numbers = own.numbers[slot + pole - first]
        for axis in range(dim):
            place = 0.0
            for i in range(dim):
                offset = 0.0 if n else tables.offsets[pair, i]
                place += frames[0, axis, i] * (offset + own.shapes[i, n])
            for end in range(2):
                vectors[end, axis, n] = place if n else place - tables.ends[pole, end, axis]
        _add_pole_term(vectors, numbers, n)
        strength = tables.strengths[pole]
        for axis in range(dim):
            for i in range(dim):
                own.velocity[axis, n] += strength * frames[1, axis, i] * vectors[_VELOCITY, i, n]
        width = 2 * tables.cores[pair]
        if strength < 0 and numbers[_DIVISOR, 0] < (width if dim == 2 else width * width):
            well = tables.wells[part]
    return well


@routine
def _write_rates(tables: RadialTables, row: int, series: ndarray, n: int) -> int:
    """Write the n-th coefficients of the radial parts' rates, along the heights of a series.

    Returns:
        The well in whose core the step starts, or `FREE`.
    """
    own = tables.own
    sides = len(own.rates)
    dim = len(own.velocity)
    terms = own.terms
    for side in range(sides):
        terms[n, side] = series[n, side]
    multiply(terms, tables.products, sides + 2, n)
    for i in range(len(own.shapes)):
        total = 0.0
        for term in range(len(tables.shape_terms)):
            total += tables.shapes[row, i, term] * terms[n, tables.shape_terms[term]]
        own.shapes[i, n] = total

    for axis in range(dim):
        own.velocity[axis, n] = 0.0
    well = FREE
    slot = 0
    for pair in range(tables.first_pairs[row], tables.first_pairs[row + 1]):
        well = max(well, _add_part_term(tables, pair, slot, n))
        part = tables.parts[pair]
        slot += tables.first_poles[part + 1] - tables.first_poles[part]

    for side in range(sides):
        total = 0.0
        for term in range(len(tables.closure_terms)):
            total += tables.closures[row, side, term] * terms[n, tables.closure_terms[term]]
        for axis in range(dim):
            total += _product(own.shapes[dim * (side + 1) + axis], own.velocity[axis], n)
        own.rates[side] = total
    return well


# Without wells the tables are None, and Numba then compiles nothing of what these three call.


@inlined
def has_parts(tables: RadialTables | None, cell: int) -> bool:
    """Whether some radial part acts in a cell."""
    return False if tables is None else tables.rows[cell] >= 0


@inlined
def extend_parts(tables: RadialTables | None, cell: int, series: ndarray, n: int) -> int:
    """Extend a cell's parts to the order n; return the well in whose core the step starts."""
    well = FREE
    if tables is not None and tables.rows[cell] >= 0:
        well = _write_rates(tables, tables.rows[cell], series, n)
    return well


@inlined
def rate_of_parts(tables: RadialTables | None, cell: int, side: int) -> float:
    """The latest coefficient of the rate at which a cell's parts change one height."""
    rate = 0.0
    if tables is not None and tables.rows[cell] >= 0:
        rate = tables.own.rates[side]
    return rate

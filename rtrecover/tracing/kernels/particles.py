"""Move particles through one rank's cells, by Taylor series that end on the cells' sides."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import inlined, kernel
from .radial import FREE, NUMBERS, VECTORS, RadialTables, extend_parts, has_parts, rate_of_parts
from .series import curvature, first_root, multiply, value

# Why a particle has stopped, if it has.
BOUNDARY, SINK, STAGNANT, TIME, CLOSED, LIMIT, MOVING = range(7)
# What lies beyond a side, if no cell does.
WALL = -1
BOUNDARY_SIDE = -2
# How a cell drains: as part of a wide area; or as a well's cell, some or most of its inflow.
AREAL_SINK = 1
WEAK_SINK = 2
STRONG_SINK = 3
# A path may clip a well's cell, and return round a vertex. So many cells on, it has passed it.
PASSED = 5

_MOST_SIDES = 6  # those of a hexahedron
HIGHEST_ORDER = 16  # A longer series costs more than a second step.
MOST_PIECES = 32  # One step adds at most so many points to a line, for which the trail has room.
_GRAZING = 1e-14  # of a cell: a particle that leaves by less runs along the side
_AT_REST = 1e-10  # of the greatest rate in the cell
_TIGHT = 1e-3  # of a cell: a shorter lap circles a vertex or an edge
_CLOSED = 1e-6  # of a lap, or of a cell: the gap that a closed path leaves
_LEAST_LAP = 0.01  # A short lap counts as this much of a whole one, so that the count still ends.
_MARGIN = 1.25  # A curved path may need this much longer than a straight one to leave its cell.
_SHORTEST_STEP = 100 * _GRAZING  # of a cell: a shorter step is rounding, and adds no point
_FIRST_RENEWAL = 256  # crossings, after which the marker first moves

PARTICLE = np.dtype(
    [
        ("number", np.int64),
        ("cell", np.int64),  # among those of all ranks
        ("heights", np.float64, _MOST_SIDES),
        ("time", np.float64),
        ("stop", np.int64),
        ("well", np.int64),  # the one whose radial part has drained it, or `FREE`
        ("points", np.int64),  # of its line so far
        ("arrival", np.int64),  # that count when it last left a cell that is no strong sink
        ("since_well", np.int64),  # 1 in a well's cell, and one more in each further cell; or 0
        ("stay", np.int64),  # the steps that it has taken in this cell
        ("crossings", np.int64),
        ("marker", np.int64),  # a cell that it has been in, by which laps are counted
        ("marked", np.float64, _MOST_SIDES),  # the heights at which it last entered that
        ("lap", np.float64),  # how many cells' widths it has gone since
        ("laps", np.float64),
    ]
)

# The entries of a polynomial's terms. A few are a tuple, over which Numba unrolls its loops.
Terms = ndarray | tuple


class Tables(NamedTuple):
    """The flow in one rank's cells. A polynomial's terms are entries of a series.

    Attributes:
        rates: (cell, side, term) Those of the heights.
        pores: (cell, term) The clock's rate.
        paces: (cell) The time in one unit of the clock.
        shapes: (cell, axis, term) The place, as an offset from that in the last column.
        beyond: (cell, side) The next cell, `WALL` or `BOUNDARY_SIDE`.
        passages: (cell, side, next cell's side) Which height becomes that one.
        sinks: (cell) 0, `AREAL_SINK`, `WEAK_SINK` or `STRONG_SINK`.
        sides: 0, 1, … as a tuple, so that Numba unrolls the loops over them.
        axes: Likewise.
        partners: (side, i) Heights that add up to one.
        products: (entry, 2) The entries to multiply, for the rates and the pores.
        shape_products: The same for the shapes.
        first: The number of this rank's first cell.
        degree: The highest of the rates and the pores.
    """

    rates: ndarray
    pores: ndarray
    paces: ndarray
    shapes: ndarray
    beyond: ndarray
    passages: ndarray
    sinks: ndarray
    sides: tuple
    axes: tuple
    partners: ndarray
    products: ndarray
    rate_terms: Terms
    pore_terms: Terms
    shape_products: ndarray
    shape_terms: Terms
    first: int
    degree: int


class Limits(NamedTuple):
    """When a step is good enough, and when a particle stops.

    Attributes:
        time: The time at which it does.
        laps: How often it may come back to a cell.
        stay: How many steps it may take in one cell.
        tolerance: A series ends with terms that are this share of its first.
        sag: The share of a cell by which a line may stray from the path between its points.
        warp: A bound on the second derivative of the cells' maps, in the same unit.
    """

    time: float
    laps: float
    stay: int
    tolerance: float
    sag: float
    warp: float


@inlined
def _add_term(
    tables: Tables, radial: RadialTables | None, cell: int, series: ndarray, n: int, unit: float
) -> float:
    """Extend the Taylor series by its term of order n + 1; return that term's largest height.

    The parameter counts in this ``unit``. The radial parts must have the order n.
    """
    sides = len(tables.sides)
    largest = 0.0
    share = unit / (n + 1)
    rates = tables.rates
    terms = tables.rate_terms
    multiply(series, tables.products, sides + 2, n)
    for side in range(sides):
        total = rate_of_parts(radial, cell, side)
        for term in range(len(terms)):
            total += rates[cell, side, term] * series[n, terms[term]]
        series[n + 1, side] = share * total
        largest = max(largest, abs(total))
    total = 0.0
    for term in range(len(tables.pore_terms)):
        total += tables.pores[cell, term] * series[n, tables.pore_terms[term]]
    series[n + 1, sides] = -share * total  # it counts down, so that it runs out as a height does
    return share * largest


@inlined
def _expand(
    particle: Any, tables: Tables, radial: RadialTables | None, series: ndarray, tolerance: float
) -> tuple[int, float, float]:
    """Add terms to a path's Taylor series until it is accurate up to some *reach* of its parameter.

    Returns:
        The series' order, which is 0 for a particle at rest or in a well's core; the reach; and
            the largest rate.
    """
    sides = len(tables.sides)
    cell = particle.cell - tables.first
    is_near = has_parts(radial, cell)
    degree = HIGHEST_ORDER if is_near else tables.degree
    # A series may skip terms unless the equation is linear, as for x′ = 1 and y′ = x² from x = 0.
    is_linear = len(tables.products) == 0 and not is_near
    least = 2 if is_linear else min(degree * (degree + 1) + 1, HIGHEST_ORDER)
    particle.well = extend_parts(radial, cell, series, 0)
    speed = _add_term(tables, radial, cell, series, 0, 1.0)
    if speed <= _AT_REST or particle.well != FREE:
        return 0, 0.0, speed
    unit = 1.0
    if is_near:  # Beside a pole, the powers of the speed would overflow.
        unit = 1 / speed
        speed = 1.0
        for entry in range(sides + 1):
            series[1, entry] *= unit
    # The series must hold a little beyond where a straight path would leave the cell.
    reach = 1 / speed
    error = 0.0
    power = 1.0
    for side in range(sides):
        rate = series[1, side]
        room = _MARGIN * (series[0, side] + _GRAZING)
        if rate < 0 and tables.beyond[cell, side] != WALL:
            reach = min(reach, -room / rate)
    for n in range(1, HIGHEST_ORDER):
        extend_parts(radial, cell, series, n)
        size = _add_term(tables, radial, cell, series, n, unit)
        power *= reach
        before = error
        error = power * max(size, speed * abs(series[n + 1, sides]))
        if is_linear and n == 1 and error <= _GRAZING * speed:
            return 1, reach, speed  # the path is straight, as in a lowest-order flux on simplices
        if n + 1 >= least and max(error, 0 if is_linear else before) <= tolerance * speed:
            return n + 1, reach, speed
    allowed = tolerance * speed
    cut = min((allowed / error) ** (1 / n), (allowed / before) ** (1 / (n - 1)))
    return HIGHEST_ORDER, cut * reach, speed


@inlined
def _record(
    particle: Any, tables: Tables, cell: int, here: ndarray, trail: ndarray, row: int
) -> int:
    """Add the place with the heights here[0] to the trail; return its next free row."""
    shapes = tables.shapes
    terms = tables.shape_terms
    multiply(here, tables.shape_products, len(tables.sides) + 2, 0)
    for axis in range(len(tables.axes)):
        offset = 0.0
        for term in range(len(terms)):
            offset += shapes[cell, axis, term] * here[0, terms[term]]
        trail[row, axis] = shapes[cell, axis, len(terms)] + offset
    trail[row, len(tables.axes)] = particle.time
    particle.points += 1
    return row + 1


@inlined
def _heights_at(
    tables: Tables, series: ndarray, order: int, s: float, leaving: int, here: ndarray
) -> None:
    """Evaluate a path's heights at the parameter s, into here[0].

    They are moved into the cell, and exactly onto the side ``leaving`` unless that is negative.
    """
    partners = tables.partners
    factors = len(tables.sides) - len(tables.axes)
    for side in range(len(tables.sides)):
        height = abs(series[0, side] + value(series, side, order, s))
        here[1, side] = 0.0 if side == leaving else height
    for side in range(len(tables.sides)):
        total = 0.0
        for i in range(len(tables.sides) // factors):
            total += here[1, partners[side, i]] if factors > 1 else here[1, i]
        here[0, side] = here[1, side] / total


@inlined
def _count_laps(
    particle: Any, series: ndarray, sides: int, middle: float, sink: int, limits: Limits
) -> None:
    """Notice that a particle, which has just entered a cell, goes round and round.

    As in Brent's search for cycles, the marker moves to the present cell after 1, 256, 512, …
    crossings. A flux may whirl round an edge while it moves along it, and a particle on that edge
    would cross cells for ever. So one that circles tightly is moved a little into its cell.
    """
    particle.crossings += 1
    count = particle.crossings
    lap = particle.lap
    if particle.cell == particle.marker:
        gap = 0.0
        is_tight = lap < _TIGHT
        for side in range(sides):
            gap = max(gap, abs(series[0, side] - particle.marked[side]))
            if is_tight:
                series[0, side] += _TIGHT * (middle - series[0, side])
        particle.laps += 1 if is_tight else min(max(lap, _LEAST_LAP), 1)
        is_over = particle.laps > limits.laps
        if is_tight and (sink == STRONG_SINK or (sink and is_over)):
            particle.stop = SINK
        elif not is_tight and gap < _CLOSED * min(lap, 1) and limits.time == math.inf:
            particle.stop = CLOSED
        elif is_over:
            particle.stop = LIMIT
    elif count & (count - 1) or 1 < count < _FIRST_RENEWAL:
        return
    particle.marker = particle.cell
    particle.lap = 0.0
    for side in range(sides):
        particle.marked[side] = series[0, side]


@kernel(
    particles="_",
    tables={
        "rates": "cell, side, rate_term",
        "pores": "cell, pore_term",
        "paces": "cell",
        "shapes": "cell, dim, _ == shape_term + 1",
        "beyond": "cell, side",
        "passages": "cell, side, side",
        "sinks": "cell",
        "sides": f"side <= {_MOST_SIDES}",
        "axes": "dim < side",
        "partners": "side, _ == side // (side - dim) -> side",
        "products": "product, _ == 2 -> entry",
        "rate_terms": "rate_term -> entry",
        "pore_terms": "pore_term -> entry",
        "shape_products": "shape_product, _ == 2 -> shape_entry",
        "shape_terms": "shape_term -> shape_entry",
    },
    radial={
        "rows": "cell -> row",
        "closures": "row, side, closure_term",
        "shapes": "row, shape == dim * (side + 1), map_term",
        "first_pairs": "_ == row + 1 -> pair + 1",
        "products": "radial_product, _ == 2 -> radial_entry",
        "closure_terms": "closure_term -> radial_entry",
        "shape_terms": "map_term -> radial_entry",
        "parts": "pair -> part",
        "offsets": "pair, dim",
        "cores": "pair",
        "wells": "part",
        "frames": "part, _ == 2, dim, dim",
        "first_poles": "_ == part + 1 -> pole + 1",
        "ends": "pole, _ == 2, dim",
        "strengths": "pole",
        "own": {
            "terms": "order, radial_entry == side + 2 + radial_product",
            "shapes": "shape, order",
            "velocity": "dim, order",
            "vectors": f"slot, _ == {VECTORS}, dim, order",
            "numbers": f"slot, _ == {NUMBERS}, order",
            "rates": "side",
        },
    },
    series=f"order > {HIGHEST_ORDER}, entry == side + 2 + product",
    here="_ == 2, shape_entry == side + 2 + shape_product",
    trail="_, _ == dim + 1",
)
def advance(
    particles: ndarray,
    tables: Tables,
    radial: RadialTables | None,
    limits: Limits,
    series: ndarray,
    here: ndarray,
    trail: ndarray,
) -> int:
    """Move each particle until it stops or leaves this rank, or until the trail is full.

    The new points of their lines go into trail[point, axis], with the time in the last column.
    When its time is up in a well's cell, a particle goes on unrecorded, to see if it stays there.

    Returns:
        How many particles it has come to.
    """
    sides = len(tables.sides)
    row = 0
    clock = sides
    for i in range(len(particles)):
        if row + MOST_PIECES >= len(trail):
            return i
        particle = particles[i]
        for side in range(sides):
            series[0, side] = here[0, side] = particle.heights[side]
        if particle.points == 0:
            row = _record(particle, tables, particle.cell - tables.first, here, trail, row)
            particle.arrival = 1
        while particle.stop == MOVING and row + MOST_PIECES <= len(trail):
            cell = particle.cell - tables.first
            if not 0 <= cell < len(tables.paces):
                break
            sink = tables.sinks[cell]
            pace = tables.paces[cell]
            is_late = particle.time >= limits.time
            if sink >= WEAK_SINK and particle.since_well <= PASSED:
                particle.since_well = 1
            if is_late and sink < WEAK_SINK:
                particle.stop = TIME
                break
            order, reach, speed = _expand(particle, tables, radial, series, limits.tolerance)
            particle.stay += 1
            if order == 0:
                particle.stop = SINK if sink or particle.well != FREE else STAGNANT
                if sink == AREAL_SINK:
                    particle.arrival = particle.points
                break
            if particle.stay > limits.stay:
                particle.stop = SINK if sink == STRONG_SINK else LIMIT
                break

            leaving = -1
            bend = 0.0
            for entry in range(sides + 1):
                if entry == clock:
                    start = math.inf if is_late else (limits.time - particle.time) / pace
                elif tables.beyond[cell, entry] == WALL:
                    start = math.inf
                else:
                    start = series[0, entry] + _GRAZING
                if start < math.inf:
                    s, vanishes = first_root(series, entry, order, start, reach)
                    if vanishes or s < reach:
                        reach = s
                        leaving = entry if vanishes else -1
            for side in range(sides):
                bend = max(bend, curvature(series, side, order, reach))

            length = speed * reach
            particle.lap += length
            # A chord of length h strays from its curve by at most h²/8 of the second derivative.
            sag = (bend * reach * reach + limits.warp * length * length) / 8
            pieces = 1
            if sag > limits.sag:
                pieces = int(min(1 + math.sqrt(sag / limits.sag), MOST_PIECES))
            is_recorded = not is_late and (length > _SHORTEST_STEP or leaving == clock)
            began = particle.time
            for piece in range(pieces - 1, -1, -1):
                s = reach - piece * reach / pieces if piece else reach
                _heights_at(tables, series, order, s, -1 if piece else leaving, here)
                time = max(began - pace * value(series, clock, order, s), particle.time)
                is_due = leaving == clock and piece == 0
                particle.time = limits.time if is_due else min(time, limits.time)
                if is_recorded:
                    row = _record(particle, tables, cell, here, trail, row)

            if leaving < 0 or leaving == clock:
                for side in range(sides):
                    series[0, side] = here[0, side]
            elif tables.beyond[cell, leaving] == BOUNDARY_SIDE:
                particle.stop = TIME if is_late else BOUNDARY
            elif is_late and sink == WEAK_SINK:
                particle.stop = TIME
            else:
                for side in range(sides):
                    series[0, side] = here[0, tables.passages[cell, leaving, side]]
                particle.cell = tables.beyond[cell, leaving]
                particle.stay = 0
                particle.since_well += particle.since_well > 0
                if sink != STRONG_SINK:
                    particle.arrival = particle.points
                _count_laps(particle, series, sides, 1 / tables.partners.shape[1], sink, limits)
        for side in range(sides):
            particle.heights[side] = series[0, side]
    return len(particles)

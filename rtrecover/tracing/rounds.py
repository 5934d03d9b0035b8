"""Move all particles to their ends, in rounds after which the ranks swap what they have done."""

from typing import NamedTuple

import numpy as np

from .. import terminal
from ..parallel.errors import together
from .flow import Flow
from .kernels.particles import HIGHEST_ORDER, MOVING, PARTICLE, Limits, advance

# The points that all ranks together may add to the lines in one round. It bounds their messages.
_ROUND = 2**20
_LEAST_ROUND = 2**12  # Each rank may add so many, or many ranks would do little but communicate.

# A step's error should stay far below the velocity's, which falls with each degree.
_TOLERANCE = 1e-6  # for a velocity of degree 0
_GAIN_PER_DEGREE = 100
_LEAST_TOLERANCE = 1e-13  # The rounding of a series allows no less.

# A drawn line may stray from its path by less than a pixel, and by little of any cell.
_SAG_OF_MESH = 2e-4
_SAG_OF_CELL = 0.02
_WARP = 0.5  # A cell that is not affine is taken to bend this much; it only adds points to lines.

# A path that circles within one cell takes several steps for a lap.
_STEPS_PER_LAP = 10
_LEAST_STAY = 1000  # steps in one cell, far more than any path needs to cross it


class _Leg(NamedTuple):
    """What one rank did in one round.

    Attributes:
        particles: Those that it moved, as they now are.
        counts: (particle) How many points each added to its line.
        trail: (point, axis) Those points, with the time as the last axis.
    """

    particles: np.ndarray
    counts: np.ndarray
    trail: np.ndarray


def follow(
    flow: Flow, particles: np.ndarray, max_time: float, laps: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Follow each rank's particles until they stop. Collective.

    Args:
        flow: What carries them.
        particles: Those that start on this rank. The numbers of all ranks' count from 0.
        max_time: When they stop at the latest.
        laps: How often one may come back to a cell, before it counts as trapped.

    Returns:
        On every rank, all particles and their lines (point, axis), with the time as the last axis.
    """
    comm = flow.cells.mesh.comm
    limits = _limits(flow, max_time, laps)
    count = comm.allreduce(len(particles))
    stopped = 0
    latest = np.empty(count, PARTICLE)
    parts: list[list[np.ndarray]] = [[] for _ in range(count)]
    while stopped < count:
        with together(comm):
            own = _advance(flow, particles, limits)
        waiting = [particles[len(own.particles) :]]
        for moved, counts, trail in comm.allgather(own) if comm.size > 1 else [own]:
            latest[moved["number"]] = moved
            ends = counts.cumsum()
            rows = np.column_stack([moved["number"], ends - counts, ends])[counts > 0]
            for number, start, end in rows.tolist():
                parts[number].append(trail[start:end])
            moving = moved[moved["stop"] == MOVING]
            stopped += len(moved) - len(moving)
            waiting.insert(0, moving[flow.ownership.owners(moving["cell"]) == comm.rank])
        particles = np.concatenate(waiting)
        terminal.note(f"{stopped:,} of {count:,} have stopped")
    return latest, [each[0] if len(each) == 1 else np.concatenate(each) for each in parts]


def _advance(flow: Flow, particles: np.ndarray, limits: Limits) -> _Leg:
    """Move as many of this rank's particles as the trail of one round has room for."""
    tables = flow.tables
    cell = flow.cells.reference
    one = len(cell.sides) + 1
    series = np.zeros((HIGHEST_ORDER + 1, one + 1 + len(tables.products)))
    here = np.zeros((2, one + 1 + len(tables.shape_products)))
    series[0, one] = here[0, one] = 1
    trail = np.empty((max(_ROUND // flow.cells.mesh.comm.size, _LEAST_ROUND), cell.dim + 1))
    before = particles["points"].copy()
    moved = particles[: advance(particles, tables, flow.radial, limits, series, here, trail)]
    counts = moved["points"] - before[: len(moved)]
    used = trail[: counts.sum()]
    return _Leg(moved, counts, used if 2 * len(used) > len(trail) else used.copy())


def _limits(flow: Flow, max_time: float, laps: int) -> Limits:
    """The kernel's tolerances and limits for a flow.

    Steps are more exact for a higher degree, and lines have more points in larger cells.
    """
    tolerance = max(_TOLERANCE / _GAIN_PER_DEGREE**flow.basis.degree, _LEAST_TOLERANCE)
    sag = min(_SAG_OF_MESH * flow.ownership.total ** (1 / flow.cells.dim), _SAG_OF_CELL)
    warp = 0.0 if flow.cells.geometry.is_affine else _WARP
    stay = max(_LEAST_STAY, _STEPS_PER_LAP * laps)
    return Limits(float(max_time), float(laps), stay, tolerance, sag, warp)

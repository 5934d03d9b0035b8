"""Move all particles to their ends, in rounds after which the ranks swap what they have done."""

from typing import NamedTuple

import numpy as np

from .. import terminal
from ..parallel.errors import together
from .flow import Flow
from .kernels.particles import HIGHEST_ORDER, MOVING, PARTICLE, Limits, advance

_ROUND = 2**20  # the points that all ranks together may add to the lines in one round
_LEAST_ROUND = 2**12  # those that one rank may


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
    comm, limits = flow.cells.mesh.comm, _limits(flow, max_time, laps)
    count, stopped = comm.allreduce(len(particles)), 0
    latest = np.empty(count, PARTICLE)
    parts: list[list[np.ndarray]] = [[] for _ in range(count)]
    while stopped < count:
        with together(comm):
            own = _advance(flow, particles, limits)
        waiting = [particles[len(own.particles) :]]
        for moved, counts, trail in comm.allgather(own) if comm.size > 1 else [own]:
            latest[moved["number"]], ends = moved, counts.cumsum()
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
    """Move as many of these particles as one round has room for."""
    tables, cell = flow.tables, flow.cells.reference
    one = len(cell.sides) + 1
    series = np.zeros((HIGHEST_ORDER + 1, one + 1 + len(tables.products)))
    here = np.zeros((2, one + 1 + len(tables.shape_products)))
    series[0, one] = here[0, one] = 1
    trail = np.empty((max(_ROUND // flow.cells.mesh.comm.size, _LEAST_ROUND), cell.dim + 1))
    before = particles["points"].copy()
    moved = particles[: advance(particles, tables, limits, series, here, trail)]
    counts = moved["points"] - before[: len(moved)]
    used = trail[: counts.sum()]
    return _Leg(moved, counts, used if 2 * len(used) > len(trail) else used.copy())


def _limits(flow: Flow, max_time: float, laps: int) -> Limits:
    """Steps are more exact for a higher degree, and lines have more points in larger cells."""
    tolerance = max(1e-6 / 100**flow.basis.degree, 1e-13)
    sag = min(2e-4 * flow.ownership.total ** (1 / flow.cells.dim), 0.02)
    warp = 0.0 if flow.cells.geometry.is_affine else 0.5
    return Limits(float(max_time), float(laps), max(1000, 10 * laps), tolerance, sag, warp)

"""The public call, and what it returns."""

import math
from dataclasses import dataclass, field
from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from .. import terminal
from ..cellwise.fluxes import FluxWriter
from ..cellwise.location import read_points, refuse_outside
from ..equation.data import Data
from ..equation.wells import Well
from ..parallel.errors import collective, refuse_if_any, together
from ..parallel.warning import warn
from ..solver.discretisation import Solution
from .flow import Flow
from .kernels.particles import BOUNDARY, LIMIT, PASSED, SINK, STAGNANT, TIME
from .kernels.radial import FREE
from .pores import BACKWARDS
from .rounds import follow
from .seeds import particles_at
from .velocity import check_velocity, mesh_of
from .wells.bores import cut_at_bore, in_bores
from .wells.closure import split_wells

# The names of the kernel's stops, in its order.
_STOPS = np.array(["boundary", "sink", "stagnant", "time", "closed", "limit"])
# A path ends after so many laps, which bounds its line. With a max_time, circling may be intended.
_LAPS = 500
_TIMED_LAPS = 2000


@dataclass(frozen=True, eq=False)
class Paths:
    """Where particles went, in the order of their seeds. It is the same on every rank.

    Attributes:
        times: (particle) When each stopped.
        ends: (particle, axis) Where.
        stops: (particle) Why. ``"boundary"``: it left the mesh, perhaps through a slit. ``"sink"``:
            it entered the bore or the cells that drain it. ``"stagnant"``: it came to rest
            elsewhere. ``"time"``: it reached ``max_time``. ``"closed"``: it came back to where it
            had been. ``"limit"``: it was still going round after hundreds of laps.
        lines: For each particle, points (point, axis) from its seed to its end.
        wells: (particle) The index of the well in whose bore it ended, or −1. Only
            `MixedProblem.trace` knows wells.
    """

    times: np.ndarray
    ends: np.ndarray
    stops: np.ndarray
    lines: list[np.ndarray] = field(repr=False)
    # For `write`: the lines with the time as one more axis, and the mesh with its ranks.
    _timed_lines: list[np.ndarray] = field(repr=False)
    _mesh: Mesh = field(repr=False)
    wells: np.ndarray


def trace(
    velocity: Expr,
    points: ArrayLike,
    porosity: Data = 1.0,
    *,
    max_time: float = math.inf,
    cell_tags: MeshTags | None = None,
) -> Paths:
    """Follow particles that move at velocity / porosity, until each stops. Collective.

    In a Raviart–Thomas or BDM flux no particle passes a wall. A recovered flux leaks through walls
    by its error, so prefer the conservative one. Where the flow across a facet jumps, as that of
    ``-K * grad(u)`` does, both cells take a mean. Every rank gets all lines, with a point or a few
    for each cell crossed; so trace millions of particles in batches.

    A velocity spreads each well over its cell. For paths to or from wells, call
    `MixedProblem.trace`.

    Args:
        velocity: A vector function, or an expression of one. A Darcy velocity is ``-flux``, and
            ``flux`` then traces backwards. Of a complex one, the real part counts.
        points: (point, axis) The seeds, with gdim or 3 axes. The same on all ranks.
        porosity: Scalar data in any form that `MixedProblem` takes, and nowhere negative.
        max_time: The time at which the remaining particles stop.
        cell_tags: The tags that a porosity of the form ``{tag: data}`` refers to.

    Returns:
        The `Paths` of all particles, on every rank.

    Warns:
        RuntimeWarning: If paths cross a weak sink or start inside a spread source, which looks like
            a well. Also if the limit on laps ends a path.

    Example:
        >>> paths = rtrecover.trace(-problem.recover_conservative(), [[0.25, 0.5]], porosity=0.25)
        >>> print(paths.stops[0], f"{paths.times[0]:.2f}")
        boundary 0.02
    """
    return _trace(mesh_of(velocity), velocity, points, porosity, max_time, cell_tags)


@collective
def _trace(
    msh: Mesh,
    velocity: Expr,
    points: ArrayLike,
    porosity: Data,
    max_time: float,
    cell_tags: MeshTags | None,
) -> Paths:
    with together(msh.comm):
        check_velocity(velocity, msh)
    x = read_seeds(msh, points, max_time)
    cure = "Call problem.trace, which knows the problem's wells."
    with terminal.activity("Tracing particles"):
        return _paths(Flow(msh, velocity, porosity, cell_tags), x, max_time, [], cure)


def trace_solution(
    solution: Solution,
    flux: np.ndarray,
    write: FluxWriter,
    x: np.ndarray,
    porosity: Data,
    cell_tags: MeshTags | None,
    backward: bool,
    max_time: float,
) -> Paths:
    """Follow particles through a problem's flux, with its wells' radial parts. Collective.

    Args:
        solution: The problem's.
        flux: (cell, function) Its conservative flux, in the extended basis.
        write: Makes a function of such a flux.
        x: (point, axis) The seeds.
        porosity: Scalar data.
        cell_tags: The problem's.
        backward: Whether the particles move against the flow.
        max_time: When they stop at the latest.
    """
    msh = solution.equation.cells.mesh
    cure = "State it as a well that is thinner than its cells, or refine the mesh there."
    with terminal.activity("Tracing particles"):
        radial, correction = split_wells(solution)
        rest = write(flux + correction, default_scalar_type, "flux")
        flow = Flow(msh, rest if backward else -rest, porosity, cell_tags, radial)
        return _paths(flow, x, max_time, solution.equation.wells, cure)


def read_seeds(msh: Mesh, points: ArrayLike, max_time: float) -> np.ndarray:
    """(point, axis) The user's seeds, after a check of them and of their time. Collective."""
    with together(msh.comm):
        if not (isinstance(max_time, Real) and max_time >= 0):
            raise ValueError(f"max_time is {max_time!r}. Pass a number from zero. {BACKWARDS}")
    return np.atleast_2d(read_points(msh.comm, points, msh.topology.dim))


def _paths(flow: Flow, x: np.ndarray, max_time: float, wells: list[Well], cure: str) -> Paths:
    """The paths from the seeds x[point, axis]. A warning of an unknown well names this cure."""
    msh = flow.cells.mesh
    comm = msh.comm
    dim = msh.topology.dim
    refuse_if_any(
        comm,
        flow.holes.any(),
        "The velocity contains NaN or infinity. Check that its solve has converged.",
    )
    particles, is_outside = particles_at(flow, x)
    with together(comm):
        refuse_outside(x, is_outside)
    in_sources = flow.spread_sources[particles["cell"] - flow.ownership.first]
    particles, lines = follow(
        flow, particles, max_time, _LAPS if max_time == math.inf else _TIMED_LAPS
    )
    _warn_of_doubts(comm, particles, comm.allreduce(int(in_sources.sum())), cure)

    stops = particles["stop"]
    stops[(stops == STAGNANT) & (particles["time"] >= max_time)] = TIME
    drains = particles["well"].copy()
    at_rest = np.flatnonzero((stops == SINK) & (drains == FREE))
    drains[at_rest] = in_bores(wells, _ends(lines, dim)[at_rest, :dim])

    # A particle nears its point of rest for ever, so it counts as drained when it enters the sink.
    counts = np.where((stops == SINK) & (drains == FREE), particles["arrival"], particles["points"])
    lines = [line[:count] for line, count in zip(lines, counts.tolist(), strict=True)]
    for index in np.unique(drains[drains != FREE]).tolist():
        drained = np.flatnonzero(drains == index).tolist()
        cut = cut_at_bore([lines[number] for number in drained], wells[index])
        for number, line in zip(drained, cut, strict=True):
            lines[number] = line
    last = _ends(lines, dim)
    times = np.where(stops == TIME, max_time, last[:, dim])
    places = [line[:, :dim] for line in lines]
    return Paths(times, last[:, :dim].copy(), _STOPS[stops], places, lines, msh, drains)


def _ends(lines: list[np.ndarray], dim: int) -> np.ndarray:
    """(line, axis) The last points of lines that have the time as one more axis."""
    return np.array([line[-1] for line in lines]).reshape(-1, dim + 1)


def _warn_of_doubts(comm: MPI.Comm, particles: np.ndarray, in_sources: int, cure: str) -> None:
    """Warn of the paths that a spread well has misled, and of those that a limit has ended."""
    stops = particles["stop"]
    # A path may end in a well's cell, or be drained soon after it. To leave the mesh is to pass it.
    harmless = np.select([stops == SINK, stops == BOUNDARY], [PASSED, 0], default=1)
    crossing = np.count_nonzero(particles["since_well"] > harmless)
    of_all = f"of {len(particles):,} paths"
    if crossing:
        warn(
            comm,
            "weak sink",
            f"{crossing:,} {of_all} cross a weak sink: a cell that drains only some of its inflow. "
            f"A well there is spread over the cell, and so captures too few of them. {cure}",
        )
    if in_sources:
        warn(
            comm,
            "spread source",
            f"{in_sources:,} {of_all} start inside a spread source. A well there is spread over "
            f"its cell, and so does not send them out radially. {cure}",
        )
    if limited := np.count_nonzero(stops == LIMIT):
        warn(
            comm,
            "limit on laps",
            f"{limited:,} {of_all} were still going round when they were ended, with the stop "
            '"limit". To follow them further, trace again from their ends.',
        )

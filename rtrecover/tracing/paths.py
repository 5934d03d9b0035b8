"""The public call, and what it returns."""

import math
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from .. import terminal
from ..cellwise.location import read_points, refuse_outside
from ..equation.data import Data
from ..parallel.errors import collective, refuse_if_any, together
from .flow import Flow
from .kernels.particles import SINK, STAGNANT, TIME
from .rounds import follow
from .seeds import particles_at
from .velocity import check_velocity, mesh_of

_STOPS = np.array(["boundary", "sink", "stagnant", "time"])  # in the kernel's order
# A particle that makes more laps counts as trapped. With a max_time, circling may be intended.
_LAPS = 100
_TIMED_LAPS = 2000


@dataclass(frozen=True, eq=False)
class Paths:
    """Where particles went, in the order of their seeds. It is the same on every rank.

    Attributes:
        times: (particle) When each stopped.
        ends: (particle, axis) Where.
        stops: (particle) Why. ``"boundary"``: it left the mesh, perhaps through a slit. ``"sink"``:
            it entered the cells that drain it, such as a well's. ``"stagnant"``: it came to rest
            elsewhere, or goes round and round. ``"time"``: it reached ``max_time``.
        lines: For each particle, points (point, axis) from its seed to its end.
    """

    times: np.ndarray
    ends: np.ndarray
    stops: np.ndarray
    lines: list[np.ndarray] = field(repr=False)
    # For `write`: the lines with the time as one more axis, and the mesh with its ranks.
    _timed_lines: list[np.ndarray] = field(repr=False)
    _mesh: Mesh = field(repr=False)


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

    Args:
        velocity: A vector function, or an expression of one. A Darcy velocity is ``-flux``, and
            ``flux`` then traces backwards. Of a complex one, the real part counts.
        points: (point, axis) The seeds, with gdim or 3 axes. The same on all ranks.
        porosity: Scalar data in any form that `MixedProblem` takes, and nowhere negative.
        max_time: The time at which the remaining particles stop.
        cell_tags: The tags that a porosity of the form ``{tag: data}`` refers to.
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
    comm = msh.comm
    dim = msh.topology.dim
    with together(comm):
        check_velocity(velocity, msh)
        if not (isinstance(max_time, Real) and max_time >= 0):
            raise ValueError(
                f"max_time is {max_time!r}. Pass a number from zero. To trace backwards, turn the "
                "velocity's sign."
            )
    x = np.atleast_2d(read_points(comm, points, dim))
    with terminal.activity("Tracing particles"):
        flow = Flow(msh, velocity, porosity, cell_tags)
        refuse_if_any(
            comm,
            flow.holes.any(),
            "The velocity contains NaN or infinity. Check that its solve has converged.",
        )
        particles, is_outside = particles_at(flow, x)
        with together(comm):
            refuse_outside(x, is_outside)
        laps = _LAPS if max_time == math.inf else _TIMED_LAPS
        particles, lines = follow(flow, particles, max_time, laps)

    # A particle nears its point of rest for ever, so it counts as drained when it enters the sink.
    stops = particles["stop"]
    stops[(stops == STAGNANT) & (particles["time"] >= max_time)] = TIME
    counts = np.where(stops == SINK, particles["arrival"], particles["points"])
    lines = [line[:count] for line, count in zip(lines, counts.tolist(), strict=True)]
    last = np.array([line[-1] for line in lines]).reshape(-1, dim + 1)
    times = np.where(stops == TIME, max_time, last[:, dim])
    places = [line[:, :dim] for line in lines]
    return Paths(times, last[:, :dim].copy(), _STOPS[stops], places, lines, msh)

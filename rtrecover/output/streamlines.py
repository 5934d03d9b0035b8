"""Choose the seeds of a plot's streamlines, and trace them both ways."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..algebra.graphs import components
from ..cellwise.location import read_points
from ..tracing.flow import Flow
from ..tracing.kernels.particles import BOUNDARY_SIDE
from ..tracing.rounds import follow
from ..tracing.seeds import new_particles, particles_at

_LINES = 40  # By default; so many show the flow, and leave the colours visible.
_LAPS = 3  # A spiral is cut off after so many turns, before it fills its part of the picture.
_SOURCE = 0.1  # A source cell produces this share of its outflow. Less may be a recovery's error.
_ROUNDING = 1e-9  # A production below this share of the largest flow is the solver's residual.
_LEAST_INFLOW = 0.1  # A total below this share of one facet's flow only leaks into an eddy.
_CANDIDATES = 100  # With so many places on the inlets for each line, shares are equal to about 1 %.
_GOLDEN = (5**0.5 - 1) / 2  # The multiples of this number spread most evenly modulo 1.


def find_streamlines(field: fem.Function, wanted: bool | int | ArrayLike) -> list[np.ndarray]:
    """Streamlines (point, axis) of a plane vector field, the same on every rank. Collective.

    Args:
        field: The vector field.
        wanted: True, a number of lines, or points (point, axis) for the lines to pass through.
    """
    msh = field.function_space.mesh
    given = np.asarray(wanted)
    flow = Flow(msh, field)
    if given.ndim:
        seeds, is_outside = particles_at(flow, read_points(msh.comm, given, 2)[:, :2])
        if is_outside.any():
            point = tuple(given[is_outside][0].tolist())
            raise ValueError(
                f"The point {point} of streamlines lies outside the mesh. Leave it out."
            )
    else:
        count = _LINES if given.dtype == bool and given else int(given)
        inlets = _sharing_the_inflow(flow, count)
        seeds = _spread(flow, count) if inlets is None else inlets
    _, behind = follow(Flow(msh, -field), seeds.copy(), math.inf, _LAPS)
    _, ahead = follow(flow, seeds, math.inf, _LAPS)
    halves = zip(behind, ahead, strict=True)
    return [np.vstack([back[:0:-1], forth])[:, :2] for back, forth in halves]


def _sharing_the_inflow(flow: Flow, count: int) -> np.ndarray | None:
    """This rank's seeds among those that split the inflow equally; None without an inflow."""
    comm = flow.cells.mesh.comm
    cell = flow.cells.reference
    inflows = flow.inflows
    greatest = comm.allreduce(abs(inflows).max(initial=0), op=MPI.MAX)
    produced = -inflows.sum(axis=1)
    outflows = (-inflows).clip(min=0).sum(axis=1)
    sources = produced > np.maximum(_SOURCE * outflows, _ROUNDING * greatest)
    beside = flow.neighbours.across(np.outer(sources, np.ones(len(cell.sides), np.uint8))) > 0
    is_inlet = (beside | (flow.tables.beyond == BOUNDARY_SIDE)) & ~sources[:, None] & (inflows > 0)
    if comm.allreduce(inflows[is_inlet].sum()) <= _LEAST_INFLOW * greatest:
        return None

    pieces = max(2, _CANDIDATES * count // comm.allreduce(int(is_inlet.sum())))
    cells, sides = np.nonzero(is_inlet)
    along = cell.facet.hats((np.arange(pieces)[:, None] + 0.5) / pieces)
    at = (along @ cell.corners[cell.sides[sides]]).reshape(-1, 2)
    cells = cells.repeat(pieces)
    sides = sides.repeat(pieces)
    heights = cell.heights(at).clip(min=0)
    shares = flow.speeds[cells] * flow.rates(cells, heights)[np.arange(len(at)), sides].clip(min=0)
    origins = np.where(beside[cells, sides], flow.neighbours.cells[cells, sides], -1)
    centres = _centres(flow, sources, beside, origins)
    x = flow.cells.geometry.images(cells, at[:, None])

    # Go round each inlet in turn, and put a seed wherever another equal share has entered.
    own = np.column_stack([np.arctan2(*(x[:, 0] - centres).T), centres, shares])
    every = np.concatenate(comm.allgather(own))
    order = np.lexsort(every[:, :-1].T)
    passed = every[order, -1].cumsum()
    chosen = order[passed.searchsorted(passed[-1] * (np.arange(count) + 0.5) / count)]
    chosen -= comm.exscan(len(own)) or 0
    numbers = np.flatnonzero((chosen >= 0) & (chosen < len(own)))
    chosen = chosen[numbers]
    return new_particles(numbers, flow.ownership.first + cells[chosen], heights[chosen])


def _centres(
    flow: Flow, sources: np.ndarray, beside: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """(origin, axis) The middle of the group of adjacent source cells that holds each origin.

    Args:
        flow: The field.
        sources: (cell) Whether it is a source.
        beside: (cell, side) Whether a source lies across that side.
        origins: Global numbers of source cells; or −1, which gets the middle of the mesh.
    """
    comm = flow.cells.mesh.comm
    geometry = flow.cells.geometry
    middles = geometry.images(geometry.cells, geometry.reference.centroid[None])[:, 0]
    of_mesh = comm.allreduce(middles.sum(axis=0)) / flow.ownership.total
    own = flow.ownership.first + np.flatnonzero(sources), middles[sources]
    linked = np.where(beside, flow.neighbours.cells, -1)[sources]
    numbers, middles, linked = (np.concatenate(comm.allgather(each)) for each in (*own, linked))
    rows, sides = np.nonzero(linked >= 0)
    groups, count = components(len(numbers), rows, numbers.searchsorted(linked[rows, sides]))
    sums = np.column_stack([np.bincount(groups, axis, count) for axis in middles.T])
    centres = np.vstack([of_mesh, (sums / np.bincount(groups, minlength=count)[:, None])[groups]])
    return centres[numbers.searchsorted(origins, side="right")]


def _spread(flow: Flow, count: int) -> np.ndarray:
    """This rank's seeds among those of a golden lattice over the mesh's box."""
    comm = flow.cells.mesh.comm
    x = flow.cells.mesh.geometry.x[:, :2]
    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    steps = np.arange(count) + 0.5
    lattice = np.column_stack([steps / count, steps * _GOLDEN % 1])
    seeds, is_outside = particles_at(flow, low + lattice * (high - low))
    seeds["number"] -= is_outside.cumsum()[seeds["number"]]
    return seeds

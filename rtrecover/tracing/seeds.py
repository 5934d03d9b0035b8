"""Find the cell in which each particle starts."""

from mpi4py import MPI

import numpy as np

from ..cellwise.location import Locator
from ..parallel.errors import together
from .bernstein import partners
from .flow import Flow
from .kernels.particles import MOVING, PARTICLE
from .kernels.radial import FREE

# A seed within this share of a cell from a side lies on it, and this share of a speed is none.
_NEAR = 1e-10


def new_particles(numbers: np.ndarray, cells: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The records of particles that are about to move.

    Args:
        numbers: (particle) Their numbers among the particles of all ranks.
        cells: (particle) Their cells, in the numbering over all ranks.
        heights: (particle, side) Where they lie in those cells.
    """
    particles = np.zeros(len(numbers), PARTICLE)
    particles["number"] = numbers
    particles["cell"] = cells
    particles["heights"][:, : heights.shape[1]] = heights
    particles["stop"] = MOVING
    particles["well"] = FREE
    particles["marker"] = -1
    return particles


def particles_at(flow: Flow, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """This rank's particles among x[point, axis], and which points lie outside. Collective.

    A point that several cells share goes to one into which the velocity leads; failing that, to one
    in which it moves at all. Their places settle a tie, so that no partition matters.
    """
    msh = flow.cells.mesh
    cell = flow.cells.reference
    locator = Locator.of(msh)
    with together(msh.comm):
        rows, cells, at = locator(x)
        heights = cell.heights(cell.clipped(at)).clip(min=0)
        rates = flow.rates(cells, heights)
        leaves = ((heights < _NEAR) & (rates < -_NEAR)).any(axis=1)
        rests = (abs(rates) <= _NEAR).all(axis=1)
        if flow.radial:
            # On a well's axis the flow has no direction. This aim lies on no line of symmetry.
            aim = np.sqrt(2 + np.arange(len(cell.sides)))
            aim /= aim[partners(cell)].sum(axis=1)
            heights += _NEAR * (flow.radial.rows[cells, None] >= 0) * (aim - heights)
        middles = locator.geometry.images(cells, cell.centroid[None])[:, 0]
        cells = flow.ownership.first + cells
    is_chosen = np.ones(len(rows), bool)
    for key in (leaves + 2.0 * rests, *middles.T, cells.astype(float)):
        least = np.full(len(x), np.inf)
        np.minimum.at(least, rows[is_chosen], key[is_chosen])
        msh.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        is_chosen &= key == least[rows]
    return new_particles(rows[is_chosen], cells[is_chosen], heights[is_chosen]), np.isinf(least)

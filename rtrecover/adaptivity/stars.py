"""The error in the star of each vertex, and the vertices at which it gathers."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..cellwise.regions import Region
from ..reference.rules import gauss

_FAR_ABOVE = 3.0  # The cells at a focus have so many times the mean error.
_TIE = 1e-6  # Stars' errors this close count as equal, so that rounding breaks no ties.
_TINY = 1e-300  # It keeps the logarithm finite for a star without an error.


class Stars(NamedTuple):
    """Facts about the star of each (owned cell, corner).

    Attributes:
        log_error: The logarithm of its squared error.
        log_volume: The logarithm of its volume.
        is_marked: Whether it has a cell that Dörfler's rule has marked.
        leads: Whether no other corner of this cell has a star with more error.
        is_focus: Whether it leads in all of its cells, and has an error far above the mean.
        size: The number of its cells.
    """

    log_error: np.ndarray
    log_volume: np.ndarray
    is_marked: np.ndarray
    leads: np.ndarray
    is_focus: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, msh: Mesh, shares: np.ndarray, marked: np.ndarray) -> "Stars":
        """The stars, for the cells' shares of the error and the marked cells. Collective."""
        cells = Region.whole(msh)
        numbers = topology.entities_of_cells(msh, 0)[cells.cells]

        def summed(values: np.ndarray | float) -> np.ndarray:
            at_corners = values * np.ones(numbers.shape)
            return topology.sum_at(topology.index_map(msh, 0), numbers, at_corners)[numbers]

        errors = summed(shares[:, None])
        volumes = summed(cells.map(gauss(cells.reference, 0), lambda qp: qp.volume[:, :1]))
        sizes = summed(1.0)
        is_marked = summed(np.isin(cells.cells, marked)[:, None]) > 0
        mean = msh.comm.allreduce(float(shares.sum())) / cells.count()
        leads = errors >= (1 - _TIE) * errors.max(axis=1, keepdims=True)
        is_focus = (errors > _FAR_ABOVE * mean * sizes) & (summed(leads) == sizes)
        return cls(
            np.log(errors + _TINY), np.log(volumes + _TINY), is_marked, leads, is_focus, sizes
        )

    def sum_at_foci(self, comm: MPI.Comm, values: np.ndarray | float) -> float:
        """The sum over all foci of values[cell, corner], which agree at a vertex. Collective."""
        return comm.allreduce(float((values * self.is_focus / self.size).sum()))

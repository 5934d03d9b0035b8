"""The patch of cells around each well, on which its potential is cut off.

The cut-off χ is linear on each cell, as a map of degree 1 is, so it adds no kink inside any. It is
1 on the cells that the well reaches, and its values at the vertices fall to 0 with the distance.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..algebra.boxes import BoxTree
from ..bridge import topology
from ..bridge.seams import on_seam
from ..cellwise.regions import Region
from ..reference.rules import gauss
from .wells import Well

# χ is 1 up to at least this share of the wells' mean spacing. The rest then converges as the mesh
# is refined, while all patches together cover a small part of it.
_LEAST_CORE = 0.15
# χ is 1 up to this multiple of the furthest corner of a well's own cells. The ramp then lies where
# plain rules serve, and polynomials come near the potential.
_CORE = 1.75
RAMP_END = 1.3  # χ falls to 0 at this multiple of the distance up to which it is 1.


class Cutoffs(NamedTuple):
    """The pairs of a well and an owned cell on which its χ is not zero, sorted by cell.

    Attributes:
        wells: (pair) The well's number.
        cells: (pair) The cell.
        values: (pair, corner) χ.
        reached: (pair that the well reaches) Its place among all pairs.
        cores: (well) The distance from the well's centre or axis up to which χ is 1.
        at_seam: (cell) Where a well's own cell touches a periodic seam, so that χ jumps.
    """

    wells: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    reached: np.ndarray
    cores: np.ndarray
    at_seam: np.ndarray


@dataclass(frozen=True, eq=False)
class Patches:
    """Some wells in a mesh as it lies at one moment.

    Attributes:
        region: All cells that this rank owns.
        wells: Their places.
        numbers: (pair) A well's number, for each pair of a well and an owned cell that it reaches.
        cells: (pair) That cell.
        finest: For a point beside a side, a length down to which the rules must be graded.
        on_sides: (pair, side) For a point, the sides of those cells that hold it.
    """

    region: Region
    wells: list[Well]
    numbers: np.ndarray
    cells: np.ndarray
    finest: float = 0.0
    on_sides: np.ndarray | bool = False

    @functools.cached_property
    def centres(self) -> np.ndarray:
        """(well, axis) The wells' centres."""
        return np.array([well.centre for well in self.wells])

    @functools.cached_property
    def halves(self) -> np.ndarray:
        """(well, axis) From a screen's centre to one end; zero for any other well."""
        ends = [well.centre if well.ends is None else well.ends[1] for well in self.wells]
        return np.array(ends) - self.centres

    @functools.cached_property
    def radii(self) -> np.ndarray:
        """(well) The wells' radii."""
        return np.array([well.radius for well in self.wells])

    @property
    def holds_point(self) -> np.ndarray:
        """(cell) Whether it holds a well without a radius."""
        cells = self.cells[self.radii[self.numbers] == 0]
        return np.bincount(cells, minlength=len(self.region)) > 0

    @functools.cached_property
    def cutoffs(self) -> Cutoffs:
        """The cut-offs of all wells. Collective."""
        msh = self.region.mesh
        count = len(self.wells)
        corners = topology.corners(msh).astype(np.float64)
        cores = self._cores(corners)
        reach = abs(self.halves) + RAMP_END * cores[:, None]
        tree = BoxTree(self.centres - reach, self.centres + reach)
        rows, wells = tree.holding(corners.reshape(-1, self.region.dim))
        cells, wells = np.divmod(np.unique(rows // corners.shape[1] * count + wells), count)
        distances = self.distances(wells, corners[cells]) / cores[wells, None]
        values = ((RAMP_END - distances) / (RAMP_END - 1)).clip(0, 1)

        # A potential has two values on a seam, so χ must vanish there.
        is_on_seam = on_seam(msh)
        values[is_on_seam[cells]] = 0
        own = self.cells.astype(np.int64) * count + self.numbers
        values[np.searchsorted(cells * count + wells, own)] = 1
        at_seam = np.zeros(len(corners), bool)
        at_seam[self.cells] = is_on_seam[self.cells].any(axis=1)

        kept = values.any(axis=1)
        reached = np.searchsorted((cells * count + wells)[kept], own)
        cells = cells[kept].astype(np.int32)
        return Cutoffs(wells[kept], cells, values[kept], reached, cores, at_seam)

    def _cores(self, corners: np.ndarray) -> np.ndarray:
        """(well) A distance that takes in the corners[cell, corner, axis] of the well's cells."""
        region = self.region
        comm = region.mesh.comm
        volumes = region.map(gauss(region.reference, 0), lambda qp: qp.volume[:, 0])
        spacing = (comm.allreduce(volumes.sum()) / len(self.wells)) ** (1 / region.dim)
        cores = np.full(len(self.wells), _LEAST_CORE * spacing)
        furthest = self.distances(self.numbers, corners[self.cells]).max(axis=1)
        np.maximum.at(cores, self.numbers, _CORE * furthest)
        comm.Allreduce(MPI.IN_PLACE, cores, op=MPI.MAX)
        return cores

    def distances(self, wells: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(pair, point) How far x[pair, point, axis] lies from its well's centre or axis."""
        return np.linalg.norm(x - self.nearest(wells, x), axis=2)

    def nearest(self, wells: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(pair, point, axis) The centre of wells[pair], or its axis's nearest point to x."""
        centres = self.centres[wells, None]
        halves = self.halves[wells, None]
        squares = (halves**2).sum(axis=2)
        along = ((x - centres) * halves).sum(axis=2) / np.where(squares > 0, squares, 1)
        return centres + along.clip(-1, 1)[..., None] * halves

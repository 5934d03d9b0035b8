"""The patch of cells around each well, on which its potential is cut off.

The cut-off χ is linear on each cell, as a map of degree 1 is, so it adds no kink inside any. It is
1 on the cells that the well reaches, and its values at the vertices fall to 0 with the distance.

A potential has two values on a periodic seam, so χ must vanish there. A well at the seam sees the
mesh cut open elsewhere: one half of it is moved by a period, to lie beside the other. No such move
closes a seam that joins by a rotation.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..algebra.boxes import BoxTree
from ..algebra.segments import off_segments
from ..bridge import topology
from ..bridge.seams import on_seam, periods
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
_OFF_CENTRE = 1e-6  # In periods. Rounding then does not decide about the middle cells of a grid.


class Cutoffs(NamedTuple):
    """The pairs of a well and an owned cell on which its χ is not zero, sorted by cell.

    Attributes:
        wells: (pair) The well's number.
        cells: (pair) The cell.
        values: (pair, corner) χ.
        reached: (pair that the well reaches) Its place among all pairs.
        cores: (well) The distance from the well's centre or axis up to which χ is 1.
        at_seam: (cell) Where a well's own cell touches a seam however the mesh is cut open, so
            that χ jumps.
        shifts: (pair, axis) By how much the well sees the cell moved.
    """

    wells: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    reached: np.ndarray
    cores: np.ndarray
    at_seam: np.ndarray
    shifts: np.ndarray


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
        count = len(self.wells)
        corners = topology.corners(self.region.mesh).astype(np.float64)
        cores = self._cores(corners)
        reach = abs(self.halves) + RAMP_END * cores[:, None]
        found = []
        for chosen, moves, is_on_seam in self._openings(corners):
            own_moves = np.full(self.centres.shape, -np.inf)
            np.maximum.at(own_moves, self.numbers, moves[self.cells])
            self.region.mesh.comm.Allreduce(MPI.IN_PLACE, own_moves, op=MPI.MAX)
            centres = (self.centres + own_moves)[chosen]
            tree = BoxTree(centres - reach[chosen], centres + reach[chosen])
            rows, wells = tree.holding((corners + moves[:, None]).reshape(-1, self.region.dim))
            keys = np.unique(rows // corners.shape[1] * count + chosen[wells])
            cells, wells = np.divmod(keys, count)
            found.append((keys, moves[cells] - own_moves[wells], is_on_seam[cells]))
        keys, shifts, is_on_seam = map(np.concatenate, zip(*found, strict=True))
        order = keys.argsort(kind="stable")
        keys, shifts, is_on_seam = keys[order], shifts[order], is_on_seam[order]

        cells, wells = np.divmod(keys, count)
        distances = self.distances(wells, corners[cells] + shifts[:, None]) / cores[wells, None]
        values = ((RAMP_END - distances) / (RAMP_END - 1)).clip(0, 1) * ~is_on_seam
        own = keys.searchsorted(self.cells.astype(np.int64) * count + self.numbers)
        values[own] = 1
        at_seam = np.bincount(self.cells, is_on_seam[own].any(axis=1), len(corners)) > 0

        kept = values.any(axis=1)
        reached = kept.cumsum()[own] - 1
        cells = cells[kept].astype(np.int32)
        return Cutoffs(wells[kept], cells, values[kept], reached, cores, at_seam, shifts[kept])

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """(pair, corner, axis) The corners of the cells of `cutoffs`, as their wells see them."""
        cutoffs = self.cutoffs
        return topology.corners(self.region.mesh)[cutoffs.cells] + cutoffs.shifts[:, None]

    def _openings(self, corners: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Ways to cut a periodic mesh open, so that each well is off the seam in one. Collective.

        Yields:
            The numbers of some wells; the moves[cell, axis]; and (cell, corner) the seam that those
                leave. The last way moves nothing, and has all wells that no other way serves.
        """
        msh = self.region.mesh
        count = len(self.wells)

        def touch(is_on_seam: np.ndarray) -> np.ndarray:
            """(well) Whether some of its own cells touch a seam."""
            found = np.bincount(self.numbers, is_on_seam[self.cells].any(axis=1), count)
            return msh.comm.allreduce(found) > 0

        given = on_seam(msh, corners)
        is_left = touch(given)
        is_moved = np.zeros(count, bool)
        if is_left.any() and not self._is_on(given):
            steps = periods(msh)
            places = corners.mean(axis=1) @ np.linalg.pinv(steps)
            middle = msh.comm.allreduce(places.sum(axis=0)) / self.region.count()
            for is_cut in itertools.product([0, 1], repeat=len(steps)):
                moves = (places < middle - _OFF_CENTRE) * is_cut @ steps
                is_on_seam = on_seam(msh, corners + moves[:, None])
                is_served = is_left & ~is_moved & ~touch(is_on_seam)
                is_moved |= is_served
                if is_served.any():
                    yield np.flatnonzero(is_served), moves, is_on_seam
        if not is_moved.all():
            yield np.flatnonzero(~is_moved), 0 * corners[:, 0], given

    def _is_on(self, marks: np.ndarray) -> bool:
        """Whether a point lies between marks[cell, corner], and so in cells beyond. Collective."""
        cell = self.region.reference
        is_on = np.broadcast_to(self.on_sides, (len(self.cells), len(cell.sides)))
        is_off = cell.heights(cell.corners).T > 0
        is_between = (marks[self.cells] | (is_on @ is_off)).all(axis=1) & is_on.any(axis=1)
        return bool(self.region.mesh.comm.allreduce(is_between.sum()))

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
        return np.linalg.norm(self.ways_to(wells, x), axis=2)

    def ways_to(self, wells: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(pair, point, axis) To x from the centre of wells[pair], or its axis's nearest point."""
        return off_segments(x - self.centres[wells, None], self.halves[wells, None])

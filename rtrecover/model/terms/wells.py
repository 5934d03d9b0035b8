"""The wells: rates that are spread over discs, balls or screens, which may be far below a cell.

The mixed method takes their moments. No polynomial comes near the solution beside such a well, so
a bound first takes it out of the model; see `radial`.
"""

from dataclasses import dataclass, replace
from typing import NoReturn

from mpi4py import MPI

import numpy as np

from ...cellwise.fields import Field
from ...cellwise.integrals import AT_WELLS, ROUNDING, Integral, sum_on_cells
from ...equation.bores import Bores
from ...equation.patches import Patches
from ...equation.spaces import Spaces
from ...reference.rules import gauss
from ..datum import Datum
from ..density import Density, work_of
from ..distortion import Distortion, bounded_by, growth
from ..mixed import Loads
from ..term import Load
from ..trial import Potential, Trial


@dataclass(frozen=True, eq=False)
class Wells(Load):
    """The sum over some wells of the rate times the mean of v over the well.

    Attributes:
        spaces: Those of the model.
        patches: The wells' places, and the pairs of a well and a cell that it reaches.
        bores: The wells' parts in those cells.
        rates: (well) The rates at this moment.
        densities: (pair) The source of a unit rate in that part.
    """

    spaces: Spaces
    patches: Patches
    bores: Bores
    rates: np.ndarray
    densities: np.ndarray

    @classmethod
    def approximate(
        cls, spaces: Spaces, patches: Patches, bores: Bores, diffusion: Field
    ) -> "Wells":
        """The term for the present rates. The diffusion shares out a screen's. Collective."""
        rates = np.array([well.rate.value().item() for well in patches.wells])
        densities = bores.shared_by(diffusion, spaces.cells, patches.wells)
        return cls(spaces, patches, bores, rates, densities)

    @property
    def data(self) -> tuple[Datum, ...]:
        """None, since a well has no field to sample."""
        return ()

    @property
    def volumes(self) -> np.ndarray:
        """(pair) The volume of the well's part in the cell; of a point, its share of the angle."""
        return self.bores.moments[:, 0]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(well, ...) The sums of values[pair, ...] over all ranks. Collective."""
        sums = np.zeros((len(self.rates), *values.shape[1:]), values.dtype)
        np.add.at(sums, self.bores.wells, values)
        return self.spaces.comm.allreduce(sums)

    def add_load(self, loads: Loads) -> None:
        """Add the integrals of the wells times the scalars."""
        np.add.at(loads.source, self.bores.cells, self._sources[:, None] * self.bores.moments)

    def dual(self, values: np.ndarray) -> None:
        """None, since a dual model has its own wells."""

    def work(self, s: Potential, test: Trial) -> Integral:
        """The sum of each rate times the mean of t over its well, for a t that is constant."""
        t = test.potential.local
        assert (t == t[:, :1]).all()
        cells = self.spaces.cells[self.bores.cells]
        flows = (self._sources * self.volumes)[:, None]
        moments = Integral(flows, 0 * abs(flows), ROUNDING * abs(flows), sampled=AT_WELLS)
        return work_of(moments, t[cells.cells, :1]).on_cells(cells)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("Only the rest of a model with wells has a gap.")

    add_residual = add_share = _refuse

    @property
    def relative_errors(self) -> np.ndarray:
        """(pair) The share by which its volumes' errors put a well's source off. Collective."""
        return self.sums(self.densities * self.bores.errors)[self.bores.wells]

    @property
    def doubt(self) -> Density:
        """A bound of what the errors of the wells' volumes do to their source. Collective."""
        heights = self.relative_errors * abs(self._sources)
        doubt = self._bounded_by(heights * (self.volumes + self.bores.errors), heights)
        return replace(doubt, sampled=AT_WELLS)

    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Add the change of the sources, which stay in their places while the cells move.

        A source changes by at most its peak, in a shell about its rim. Its whole rate is the same,
        so it is scaled by as much as that shell, the volumes and a screen's conductivities change.
        """
        cells = self.spaces.cells
        wells = self.bores.wells
        reached = self.bores.cells
        shares = self.densities * self.volumes
        peaks = np.zeros(len(self.rates))
        np.maximum.at(peaks, wells, self.densities)
        self.spaces.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        stretches = growth(distortion.deviation, cells) + distortion.weights
        shells = 2 * distortion.deviation.distance[reached] * self._rim_areas[wells]
        changes = peaks[wells] * shells + stretches[reached] * shares
        totals = self.sums(changes)[wells]
        with np.errstate(divide="ignore", invalid="ignore"):
            scalings = np.where(totals < 1, totals / (1 - totals), np.inf)
            # Both sources have a unit rate, so they differ by at most 2.
            changes = np.fmin(changes + scalings * (shares + changes), 2)
        rates = abs(self.rates)[wells]
        change = self._bounded_by(rates * changes, 2 * rates * peaks[wells])
        distortion.add_load(sum_on_cells(cells[reached], rates * shares), change)

    def _bounded_by(self, flows: np.ndarray, heights: np.ndarray) -> Density:
        """A source on all cells, from bounds of its integral flows[pair] and of its magnitude."""
        cells = self.spaces.cells
        reached = cells[self.bores.cells]
        volumes = reached.map(gauss(cells.reference, 0), lambda qp: qp.total_measure(None))
        means = sum_on_cells(reached, flows)
        peaks = sum_on_cells(reached, heights * volumes)
        return bounded_by(cells, means, np.sqrt(means * peaks), peaks)

    @property
    def _sources(self) -> np.ndarray:
        """(pair) The source in the well's part of the cell."""
        return self.rates[self.bores.wells] * self.densities

    @property
    def _rim_areas(self) -> np.ndarray:
        """(well) The length of a disc's rim, or the area of a ball's or a screen's surface."""
        radii = self.patches.radii
        lengths = 2 * np.linalg.norm(self.patches.halves, axis=1)
        of_balls = np.pi * (2 * radii) ** (self.spaces.cells.dim - 1)
        return np.where(lengths > 0, 2 * np.pi * radii * (radii + lengths), of_balls)

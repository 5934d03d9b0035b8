"""The wells: rates that are spread over discs, balls or screens, which may be far below a cell.

The residual gets a well's moments up to the degree of the scalars. Poincaré's inequality would be
too large for the rest, by the cell's size over the well's, so each well bounds that itself.
"""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ...algebra import batched
from ...cellwise.fields import Field
from ...cellwise.integrals import ROUNDING, Integral, root_of_sum
from ...cellwise.points import QuadraturePoints
from ...equation.screens import ScreenSource
from ...equation.spaces import Spaces
from ...equation.wells import BallSource, Well, WellSource, for_unit_rates, well_sources
from ...reference.rules import gauss
from ..datum import Datum
from ..density import Density
from ..distortion import Distortion, bounded_by, growth
from ..gap import Gap
from ..inequalities import Inequalities
from ..mixed import Loads
from ..term import Load
from ..trial import Potential, Trial
from .spreading import radial_energy, spreading_energy

# The square of what a well's moments miss is a difference, in which this share is rounding.
_CANCELLED = 1e-12

_SAMPLED = frozenset({"a well or a sensor is integrated by its samples"})


@dataclass(frozen=True, eq=False)
class Wells(Load):
    """The sum over some wells of the rate times the mean of v over the well.

    Attributes:
        spaces: Those of the model.
        wells: Their places.
        rates: Their rates at this moment.
        sources: Each one's source of a unit rate, with the moments that the mixed method needs.
        diffusion: It shares out a screen's rate among the cells.
    """

    spaces: Spaces
    wells: list[Well]
    rates: list[complex]
    sources: list[WellSource]
    diffusion: Field

    @classmethod
    def approximate(
        cls, spaces: Spaces, wells: list[Well], places: list[WellSource], diffusion: Field
    ) -> "Wells":
        """The term for the present rates, from what `well_sources` gives. Collective."""
        rates = [well.rate.value().item() for well in wells]
        return cls(spaces, wells, rates, for_unit_rates(places, spaces.cells, diffusion), diffusion)

    @property
    def data(self) -> tuple[Datum, ...]:
        """None, since a well has no field to sample."""
        return ()

    def add_load(self, loads: Loads) -> None:
        """Add the integrals of the wells times the scalars."""
        for rate, source in zip(self.rates, self.sources, strict=True):
            loads.source[source.cells] += rate * source.moments

    def dual(self, values: np.ndarray) -> None:
        """None, since a dual model has its own wells."""

    def work(self, s: Potential, test: Trial) -> Integral:
        """The sum of each rate times the mean of t over its well."""
        values, errors, sizes = np.zeros((3, len(self.spaces.cells)))
        t = test.potential
        for rate, source in zip(self.rates, self._expanded, strict=True):
            assert source.doubts is not None
            tests = t.moments(self.spaces.cells[source.cells]).conj()
            count = tests.shape[1]
            shares = (source.moments[:, :count] * tests).sum(axis=1)
            values[source.cells] += (rate * shares).real
            sizes[source.cells] += abs(rate) * abs(source.moments[:, :count] * tests).sum(axis=1)
            # Every rule gets the whole rate right, so only t's variation over the well counts.
            tests[:, 0] -= self.spaces.comm.allreduce(shares.sum())
            doubts = np.einsum(
                "ci,cij,cj->c", tests.conj(), source.doubts[:, :count, :count], tests
            )
            errors[source.cells] += abs(rate) * np.sqrt(abs(doubts))
        return Integral(values, errors, ROUNDING * sizes, _SAMPLED)

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add the wells' moments up to the degree of the scalars."""
        count = len(self.spaces.scalars)
        moments = np.zeros((len(gap.cells), count), np.result_type(*self.rates, float))
        errors = np.zeros(moments.shape)
        for rate, source in zip(self.rates, self._expanded, strict=True):
            moments[source.cells] += rate * source.moments[:, :count]
            assert source.doubts is not None
            own = np.sqrt(batched.diagonals(source.doubts)[:, :count])
            if isinstance(source, BallSource):
                # The errors on a rim differ in sign, so they drain as the root of their squares.
                own[:, 0] *= own[:, 0] / (root_of_sum(self.spaces.comm, own[:, 0] ** 2) or 1)
            # The error of the whole rate has scaled all moments.
            scale = self.spaces.comm.allreduce(own[:, 0].sum()) + ROUNDING
            errors[source.cells] += abs(rate) * (own + scale * abs(source.moments[:, :count]))
        gap.add_residual(Density(gap.cells, moments, errors, sampled=_SAMPLED))

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Add the dual norms of what those moments miss."""
        for rate, source in zip(self.rates, self.sources, strict=True):
            norms = abs(rate) * _dual_norms(source, gap.inequalities)
            gap.oscillation[source.cells] += norms
            gap.singular[source.cells] += norms

    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Add the change of the sources, which stay in their places while the cells move.

        A source changes by at most its peak, in a shell about its rim. Its whole rate is the same,
        so it is scaled by as much as that shell, the volumes and a screen's conductivities change.
        """
        cells = self.spaces.cells
        comm = self.spaces.comm
        flows, means, peaks = np.zeros((3, len(cells)))
        stretches = growth(distortion.deviation, cells) + distortion.weights
        for well, rate, source in zip(self.wells, self.rates, self.sources, strict=True):
            shares = source.moments[:, 0]
            volumes = cells[source.cells].map(gauss(cells.reference, 0), _volumes)
            peak = comm.allreduce((source.sizes**2 / (volumes * shares)).max(initial=0), op=MPI.MAX)
            shells = 2 * distortion.deviation.distance[source.cells] * _rim_area(well)
            changes = peak * shells + stretches[source.cells] * shares
            total = comm.allreduce(changes.sum())
            scaling = total / (1 - total) if total < 1 else np.inf
            # Both sources have a unit rate, so they differ by at most 2.
            changes = np.minimum(changes + scaling * (shares + changes), 2)
            flows[source.cells] += abs(rate) * shares
            means[source.cells] += abs(rate) * changes
            peaks[source.cells] += abs(rate) * 2 * peak * volumes
        distortion.add_load(flows, bounded_by(cells, means, np.sqrt(means * peaks), peaks))

    @functools.cached_property
    def _expanded(self) -> list[WellSource]:
        """The unit sources with their moments up to the potentials' degree. Collective."""
        cells = self.spaces.cells
        top = self.spaces.potentials.degree
        places = well_sources(cells, self.wells, self.spaces.scalars.degree, top)
        return for_unit_rates(places, cells, self.diffusion)


def _volumes(qp: QuadraturePoints) -> np.ndarray:
    return qp.total_measure(None)


def _rim_area(well: Well) -> float:
    """The length of a disc's rim, or the area of a ball's or a screen's surface."""
    if well.ends is None:
        dim = len(well.centre)
        return np.pi * (2 * well.radius) ** (dim - 1)
    return 2 * np.pi * well.radius * float(well.radius + np.linalg.norm(np.diff(well.ends, axis=0)))


def _dual_norms(source: WellSource, inequalities: Inequalities) -> np.ndarray:
    """(cell that it reaches) The dual norm of what the moments of a unit source miss.

    For a small ball, Poincaré's inequality serves on a shrunken cell only, and a radial flux
    carries the rate from there to the whole cell. For a screen, one flux does both.
    """
    cells = source.cells
    moments = source.moments
    poincare = inequalities.poincare[cells]
    missed = source.sizes**2 - (moments**2).sum(axis=1)
    on_the_cell = poincare * np.sqrt(np.where(missed > _CANCELLED * source.sizes**2, missed, 0))

    higher = poincare * np.linalg.norm(moments[:, 1:], axis=1)
    resistances = inequalities.peak[cells, None, None] * inequalities.mean[cells]
    if isinstance(source, ScreenSource):
        spread = np.sqrt(spreading_energy(source, inequalities.reference, resistances))
    else:
        radial = np.sqrt(radial_energy(source, inequalities.reference, resistances))
        spread = poincare * source.spans * source.sizes + moments[:, 0] * radial
    return np.minimum(on_the_cell, higher + spread)

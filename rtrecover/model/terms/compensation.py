"""The uniform source that takes a floating part's imbalance out, so that a solution exists."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...cellwise.integrals import Integral
from ...equation.spaces import Spaces
from ..datum import Datum
from ..density import Density, work_of
from ..distortion import Distortion
from ..gap import Gap
from ..mixed import Loads
from ..term import Load
from ..trial import Flux, Potential, Trial
from .source import Source

Work = Callable[[Potential, Trial], Integral]
Sums = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Compensation(Load):
    """A source that is constant on each floating part.

    Attributes:
        uniform: The source that is 1 everywhere.
        rates: (cell) The constant, and how far it may be off.
        sums: Gives each cell the sum of values[cell] over its part, if that floats; else zero.
    """

    uniform: Source
    rates: Integral
    sums: Sums

    @classmethod
    def of(cls, spaces: Spaces, work: Work, uniform: Source, sums: Sums) -> "Compensation":
        """The source that cancels the work of some loads on a constant. Collective.

        Args:
            spaces: Those of the model.
            work: That of the loads; see `Term.work`.
            uniform: The source that is 1 everywhere.
            sums: Sums over the floating parts.
        """

        def on_parts(loads: Work, constant: complex) -> Integral:
            test = Trial(Potential.constant(spaces, constant), Flux.zero(spaces))
            found = loads(Potential.constant(spaces), test)
            return Integral(
                sums(found.value), sums(found.error), sums(found.rounding), found.sampled
            )

        flows = on_parts(work, 1.0)
        if spaces.dtype.kind == "c":  # The work is a real part.
            flows += 1j * on_parts(work, 1j)
        volumes = on_parts(uniform.work, 1.0)
        sizes = np.where(volumes.value > 0, volumes.value, 1)
        flows = replace(flows, error=flows.error + flows.most * volumes.radius / sizes)
        return cls(uniform, (-1 / sizes) * flows, sums)

    @property
    def data(self) -> tuple[Datum, ...]:
        """None, since it follows from the other loads."""
        return ()

    def add_load(self, loads: Loads) -> None:
        """Add its integrals times the scalars."""
        loads.source += self.rates.value[:, None] * self.uniform.datum.integrals

    def dual(self, values: np.ndarray) -> None:
        """None, since a dual model has its own imbalance."""

    def work(self, s: Potential, test: Trial) -> Integral:
        """The integral of the constant times t."""
        cells = self.uniform.datum.region
        unit = work_of(self.uniform.moments, test.potential.moments(cells))
        doubt = Integral(
            0.0, self.rates.error * unit.most, self.rates.rounding * unit.most, self.rates.sampled
        )
        return (self.rates.value * unit + doubt).on_cells(cells)

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add the constant."""
        gap.add_residual(self.density)

    @property
    def density(self) -> Density:
        """The source, with its doubt. Collective."""
        unit = self.uniform.density
        density = unit.scaled(self.rates.value) + _doubt(unit, self.rates.radius)
        return replace(density, sampled=density.sampled | self.rates.sampled)

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Nothing to add: all of it is in the residual."""

    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Add the change of the volume, and of the constant. The other loads have added theirs."""
        unit = self.uniform.density
        stretched = self.uniform.change
        changes = distortion.flow_changes + self.rates.most * stretched.imbalance
        volumes = self.sums(unit.moments[:, 0] - stretched.imbalance)
        rate_changes = self.sums(changes) / np.where(volumes > 0, volumes, 1)
        change = stretched.scaled(self.rates.most + rate_changes) + _doubt(unit, rate_changes)
        distortion.add_load(self.rates.most * unit.imbalance, change)


def _doubt(unit: Density, radii: np.ndarray) -> Density:
    """A density times unknown factors, whose magnitudes are at most radii[member]."""
    doubt = unit.scaled(radii)
    return replace(doubt, moments=0 * doubt.moments, errors=doubt.errors + abs(doubt.moments))

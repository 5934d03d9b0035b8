"""The uniform source that takes a floating part's imbalance out, so that a solution exists."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...cellwise.integrals import Integral
from ...equation.spaces import Spaces
from ..datum import Datum
from ..density import work_of
from ..gap import Gap
from ..mixed import Loads
from ..term import Load
from ..trial import Flux, Potential, Trial
from .source import Source

Work = Callable[[Potential, Trial], Integral]


@dataclass(frozen=True, eq=False)
class Compensation(Load):
    """A source that is constant on each floating part.

    Attributes:
        uniform: The source that is 1 everywhere.
        rates: (cell) The constant, and how far it may be off.
    """

    uniform: Source
    rates: Integral

    @classmethod
    def of(
        cls, spaces: Spaces, work: Work, uniform: Source, sums: Callable[[np.ndarray], np.ndarray]
    ) -> "Compensation":
        """The source that cancels the work of some loads on a constant. Collective.

        Args:
            spaces: Those of the model.
            work: That of the loads; see `Term.work`.
            uniform: The source that is 1 everywhere.
            sums: Gives each cell the sum of values[cell] over its part, if that floats; else zero.
        """

        def on_parts(loads: Work, constant: complex) -> Integral:
            test = Trial(Potential.constant(spaces, constant), Flux.zero(spaces))
            found = loads(Potential.constant(spaces), test)
            return Integral(
                sums(found.value), sums(found.error), sums(found.rounding), found.is_exact
            )

        flows = on_parts(work, 1.0)
        if spaces.dtype.kind == "c":  # The work is a real part.
            flows += 1j * on_parts(work, 1j)
        volumes = on_parts(uniform.work, 1.0)
        sizes = np.where(volumes.value > 0, volumes.value, 1)
        flows = replace(flows, error=flows.error + flows.most * volumes.radius / sizes)
        return cls(uniform, (-1 / sizes) * flows)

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
        doubt = Integral(0.0, self.rates.error * unit.most, self.rates.rounding * unit.most)
        return (self.rates.value * unit + doubt).on_cells(cells)

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add the constant."""
        unit = self.uniform.density
        doubt = unit.scaled(self.rates.radius)
        doubt = replace(doubt, moments=0 * doubt.moments, errors=doubt.errors + abs(doubt.moments))
        gap.add_residual(unit.scaled(self.rates.value) + doubt)

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Nothing to add: all of it is in the residual."""

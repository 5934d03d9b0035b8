"""The load that is left when the radial parts are taken out of a model."""

from dataclasses import dataclass

import numpy as np

from ...cellwise.integrals import AT_WELLS, Integral
from ..datum import Datum
from ..density import Density, work_of
from ..distortion import Distortion
from ..gap import Gap
from ..mixed import Loads
from ..term import Load
from ..trial import Potential, Trial


@dataclass(frozen=True, eq=False)
class Remainder(Load):
    """Sources on cells and sides, and the work (G, ∇v) of a flux G without any low moments.

    Attributes:
        sources: One on all cells, and then some on sides, whose moments the mixed method misses.
        norms: (cell) The energy norm of G.
        errors: (cell, axis, function) How far the moments of G on the reference cell may be from
            zero. They go up to the degree of a potential's gradient.
    """

    sources: list[Density]
    norms: np.ndarray
    errors: np.ndarray

    @property
    def data(self) -> tuple[Datum, ...]:
        """None, since the other terms list the data that it is made from."""
        return ()

    def add_load(self, loads: Loads) -> None:
        """Add the integrals of the cells' source times the scalars."""
        loads.source += self.sources[0].moments[:, : loads.source.shape[1]]

    def dual(self, values: np.ndarray) -> None:
        """None, since a dual model has its own loads."""

    def work(self, s: Potential, test: Trial) -> Integral:
        """The integrals of the sources times t. That of G·∇t is zero, up to its errors."""
        t = test.potential
        slopes = np.tensordot(t.local - t.local[:, :1], t.basis.gradient.coefficients, (1, 2))
        error = np.einsum("cma,cam->c", abs(slopes), self.errors[..., : slopes.shape[1]])
        total = Integral(0.0, error, sampled=AT_WELLS)
        for source in self.sources:
            moments = Integral(source.moments, source.errors, np.zeros(source.errors.shape))
            total += work_of(moments, t.moments(source.region)).on_cells(source.region)
        return total

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add the sources."""
        for source in self.sources:
            gap.add_residual(source)

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Add G, which is an oscillation as it stands."""
        gap.oscillation += self.norms

    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Refuse, since the true shape must be compared with the whole model."""
        raise NotImplementedError("The rest of a model has no true shape of its own.")

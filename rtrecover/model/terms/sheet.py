"""A sheet: a source on inner facets. The flux jumps by it, and u stays continuous."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...cellwise.fields import Field
from ...cellwise.regions import Region
from ...equation.spaces import Spaces
from ..density import Density
from ..gap import Gap
from ..mixed import Matrices
from ..trial import Trial
from .neumann import Neumann


@dataclass(frozen=True, eq=False)
class Sheet(Neumann):
    """The term ⟨g, v⟩ on both sides of some inner facets, where g is half of the source.

    The mixed method imposes g on each side as it does Neumann data. The sides stay open, so the
    solver adds a continuous flux to that.
    """

    spaces: Spaces

    @classmethod
    def approximate(cls, spaces: Spaces, region: Region, field: Field) -> Self:
        """The term for the field's present values. Collective."""
        flow = Neumann.approximate(spaces, region, field)
        return cls(flow.datum, flow.degree, spaces)

    def add_matrix(self, matrices: Matrices) -> None:
        """Nothing to add: any flow may cross a sheet."""

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add g less the mean of the two sides' outflows σ·n."""
        sides = self.datum.region
        moments = -sides.among(trial.flux.jumps(self.spaces)) / 2
        gap.add_residual(self.density + Density(sides, moments, np.zeros(moments.shape)))

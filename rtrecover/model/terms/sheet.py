"""A sheet: a source on inner facets. The flux jumps by it, and u stays continuous."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...cellwise.fields import Field
from ...cellwise.regions import Region
from ...equation.spaces import Spaces
from ..density import Density
from ..gap import Gap
from ..mixed import Matrices, side_dofs
from ..trial import Trial
from .neumann import Neumann


@dataclass(frozen=True, eq=False)
class Sheet(Neumann):
    """The term ⟨g, v⟩ on both sides of some inner facets, where g is half of the source.

    The mixed method imposes g on each side as it does Neumann data. The sides stay open, so the
    solver adds a continuous flux to that.
    """

    spaces: Spaces | None = None

    @classmethod
    def approximate(cls, spaces: Spaces, region: Region, field: Field) -> Self:
        """The term for the field's present values. Collective."""
        return replace(super().approximate(spaces, region, field), spaces=spaces)

    def add_matrix(self, matrices: Matrices) -> None:
        """Nothing to add: any flow may cross a sheet."""

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add g less the mean of the two sides' outflows σ·n."""
        assert self.spaces
        sides = self.datum.region
        basis, local = trial.flux
        dofs = side_dofs(basis, sides)
        outflows = np.zeros((len(local), *basis.on_sides.shape), local.dtype)
        outflows[sides.cells, sides.sides] = local[dofs]
        traces = self.spaces.orientations.side_dofmap(
            self.spaces.boundary.facets, basis, slice(None), outward=False
        )
        sums = traces.sums(outflows.reshape(len(local), traces.width)).reshape(outflows.shape)
        moments = -sides.among(sums) / 2
        gap.add_residual(self.density + Density(sides, moments, np.zeros(moments.shape)))

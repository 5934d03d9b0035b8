"""The Neumann condition p·n = g_N."""

from dataclasses import replace

import numpy as np

from ...cellwise.fields import ZERO, Field
from ...equation.data import SCALAR_OR_VECTOR, Data, Reader
from ..gap import Gap
from ..mixed import Loads, Matrices, side_dofs
from ..trial import Trial
from .source import GivenFlow


class Neumann(GivenFlow):
    """The term ⟨g_N, v⟩. The mixed method imposes it on the flux."""

    @staticmethod
    def read(read: Reader, value: Data, name: str) -> tuple[Field, ...]:
        """Check the user's value: the outward flow, or a vector whose normal component it is."""
        return (read(value, name, SCALAR_OR_VECTOR),)

    def add_matrix(self, matrices: Matrices) -> None:
        """Close its sides."""
        matrices.closed |= self.datum.region.marks()

    def add_load(self, loads: Loads) -> None:
        """Impose the flow's moments."""
        dofs = side_dofs(loads.basis, self.datum.region)
        loads.imposed[dofs] = self.datum.integrals[:, : dofs[1].shape[1]]
        loads.sources.append(self.datum)

    def dual(self, values: np.ndarray) -> "Neumann":
        """A wall on the same sides."""
        return replace(self, datum=self.datum.with_constants(ZERO, 0.0))

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add g_N − σ·n."""
        gap.add_residual(self.density + trial.flux.inflow(self.datum.region))

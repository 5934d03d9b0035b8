"""The condition p·n = g − α u, which a weak form states on the boundary.

Where α is zero it is a Neumann condition, and elsewhere a Robin condition with the ambient g / α.
That is decided for the present values, so a Constant α may be set to zero and back.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...cellwise.fields import ZERO, Field
from ...cellwise.integrals import Integral
from ...cellwise.pieces import Pieces
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...cellwise.resolution import warn_of_unresolved
from ...equation.composite import Pointwise, degree_of_quotient
from ...equation.spaces import Spaces
from ...ranges.tensors import Ranges
from ..datum import Datum
from ..gap import Gap
from ..term import Term
from ..trial import Trial
from .mass import Weight
from .neumann import Neumann
from .robin import Robin


class Natural:
    """The kind of condition that is a Robin term on some of its sides, and Neumann's on others."""

    @staticmethod
    def approximate(spaces: Spaces, sides: Region, alpha: Field, flow: Field) -> list[Term]:
        """The terms for the present values of α and g. Collective."""
        transfer = Robin.approximate(spaces, sides, alpha, ZERO).transfer
        is_wall = ~(transfer.steady | transfer.fading)
        terms: list[Term] = []
        if sides[~is_wall].count():
            name = f"{flow.name}, over {alpha.name},"
            ambient = Pointwise(
                name, _ambient, alpha, flow, degree=degree_of_quotient, on_ranges=_ambient_ranges
            )
            terms.append(Robin.approximate(spaces, sides[~is_wall], alpha, ambient))
        if sides[is_wall].count():
            wall = Neumann.approximate(spaces, sides[is_wall], flow)
            terms.append(_Wall(wall.datum, wall.degree, Weight(transfer.datum), is_wall))
        return terms


@dataclass(frozen=True, eq=False)
class _Wall(Neumann):
    """Neumann's condition on the sides where no sample shows α. A proof must show that it is zero.

    Attributes:
        alpha: α on all sides of the natural condition.
        rows: (side) Which of those this term has.
    """

    alpha: Weight
    rows: np.ndarray

    @property
    def data(self) -> tuple[Datum, ...]:
        """The flow g; and α, which counts as unresolved wherever it may not be zero."""
        field, sampling, masses, errors, _ = self.alpha.datum
        rows = self.rows
        return self.datum, Datum(field, sampling[rows], masses[rows], errors[rows], self._has_alpha)

    def flows(self, chosen: np.ndarray) -> Integral:
        """(cell) The flow through the chosen sides, which rests on samples if α does."""
        flows = super().flows(chosen)
        return replace(flows, sampled=flows.sampled | self.alpha.extremes.sampled)

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Say that the gap rests on samples, if only those show that α is zero."""
        gap.sampled |= self.alpha.extremes.sampled

    def _has_alpha(self) -> np.ndarray:
        """(side) Where α is only small, or is not resolved. It warns of the first. Collective."""
        is_hidden = (self.alpha.extremes.largest > 0)[self.rows]
        sides = self.datum.region[is_hidden]
        if sides.count():
            finding = f"it may not vanish between the samples of {sides.describe()}."
            warn_of_unresolved(sides, self.alpha.datum.field, finding)
        return is_hidden | self.alpha.datum.unresolved()[self.rows]


def _ambient(_: QuadraturePoints, alpha: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The ambient g / α. Where both vanish, the ambient does not matter."""
    return np.where(flow == 0, 0, flow / alpha)


def _ambient_ranges(_: Pieces, alpha: Ranges, flow: Ranges) -> Ranges:
    """The ranges of g / α."""
    return flow / alpha

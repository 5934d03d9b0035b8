"""The condition p·n = g − α u, which a weak form states on the boundary.

Where α is zero it is a Neumann condition, and elsewhere a Robin condition with the ambient g / α.
That is decided for the present values, so a Constant α may be set to zero and back.
"""

from dataclasses import replace

import numpy as np

from ...cellwise.fields import ZERO, Field
from ...cellwise.pieces import Pieces
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.composite import Pointwise, degree_of_quotient
from ...equation.spaces import Spaces
from ...ranges.tensors import Ranges
from ..term import Term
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

            def unresolved() -> np.ndarray:
                # No bound may rest on leaving out an α that is only small, or is not resolved.
                has_alpha = Weight(transfer.datum).extremes.largest > 0
                return wall.datum.unresolved() | (transfer.datum.unresolved() | has_alpha)[is_wall]

            terms.append(replace(wall, datum=wall.datum._replace(unresolved=unresolved)))
        return terms


def _ambient(_: QuadraturePoints, alpha: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """G / α. Where both vanish, the ambient does not matter."""
    return np.where(flow == 0, 0, flow / alpha)


def _ambient_ranges(_: Pieces, alpha: Ranges, flow: Ranges) -> Ranges:
    """The ranges of g / α."""
    return flow / alpha

"""The condition p·n = g − α u, which a weak form states on the boundary.

Where α is zero it is a Neumann condition, and elsewhere a Robin condition with the ambient g / α.
That is decided for the present values, so a Constant α may be set to zero and back.
"""

from dataclasses import replace

import numpy as np

from ...cellwise.fields import ZERO, Field
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.composite import Pointwise, degree_of_quotient
from ...equation.spaces import Spaces
from ..term import Term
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
            ambient = Pointwise(name, _ambient, alpha, flow, degree=degree_of_quotient)
            terms.append(Robin.approximate(spaces, sides[~is_wall], alpha, ambient))
        if sides[is_wall].count():
            wall = Neumann.approximate(spaces, sides[is_wall], flow)
            # No bound may rest on leaving out an α that is only small, or that was not resolved.
            peaks = transfer.datum.sampling.probe(lambda _, values: abs(values).max(axis=1), alpha)
            doubtful = wall.datum.unresolved | (transfer.datum.unresolved | (peaks > 0))[is_wall]
            terms.append(replace(wall, datum=wall.datum._replace(unresolved=doubtful)))
        return terms


def _ambient(_: QuadraturePoints, alpha: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """G / α. Where both vanish, the ambient does not matter."""
    return np.where(flow == 0, 0, flow / alpha)

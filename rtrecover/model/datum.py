"""A datum of the problem, as the model has approximated it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..cellwise.fields import Field
from ..cellwise.integration import Integrals
from ..cellwise.regions import Region
from ..cellwise.resolution import report_unresolved
from ..cellwise.sampling import Sampling


class Datum(NamedTuple):
    """A field with the quadrature rules that all of its integrals use.

    Attributes:
        field: The user's data.
        sampling: Its rules, on the cells or sides where it applies.
        integrals: (member, ...) The integrals of it that the mixed method needs.
        errors: (member) An estimate of the error in its plain integral; for a coefficient that is
            inverted, of the relative error in that of its inverse.
        unresolved: Gives (member) where it has no proof and no rule resolves it, so that no bound
            is finite. Only a bound needs to know, so it is found on demand. Collective.
    """

    field: Field
    sampling: Sampling
    integrals: np.ndarray
    errors: np.ndarray
    unresolved: Callable[[], np.ndarray]

    @classmethod
    def of(cls, field: Field, found: Integrals, *, drives_flow: bool = False) -> "Datum":
        """The datum with the rules of some integrals. It warns if it is unresolved. Collective.

        A datum that ``drives_flow`` is also unresolved if its whole integral stays uncertain.
        """
        doubtful = report_unresolved(found, field) if drives_flow else report_unresolved(found)
        unresolved = partial(found.sampling.without_proof, doubtful)
        return cls(field, found.sampling, found.values, found.errors(field), unresolved)

    def with_constants(self, field: Field, constants: np.ndarray | float) -> "Datum":
        """The datum of a field that is constants[side] on each of the same sides."""
        moments = np.zeros(self.integrals.shape)
        moments[:, 0] = constants
        count = len(moments)
        sampling = Sampling.by_gauss(self.region, self.sampling.degree)
        return Datum(field, sampling, moments, np.zeros(count), partial(np.zeros, count, bool))

    @property
    def region(self) -> Region:
        """The cells or sides on which it applies."""
        return self.sampling.region


def per_area(errors: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """(side) The errors of means, from those of integrals. A collapsed side has neither."""
    return errors / np.where(areas > 0, areas, 1)

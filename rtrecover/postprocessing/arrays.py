"""What `MixedProblem.conductance_matrix` returns."""

from typing import Any

import numpy as np

from ..certificate.certificate import Certainty, weakest


class EnclosureArray(np.ndarray):
    """A NumPy array whose entries are enclosures.

    It is indexed, summed and multiplied as any array is, by the enclosures' own arithmetic. So
    ``matrix @ values`` holds enclosures too. It prints each entry as its value ± its half width,
    and takes a float's format specifications. None of this is collective.
    """

    @property
    def lower(self) -> np.ndarray:
        """The entries' lower bounds, as an array of numbers."""
        return self._each("lower")

    @property
    def upper(self) -> np.ndarray:
        """The entries' upper bounds, as an array of numbers."""
        return self._each("upper")

    @property
    def value(self) -> np.ndarray:
        """The entries' best estimates, as an array of numbers."""
        return self._each("value")

    @property
    def half_width(self) -> np.ndarray:
        """The entries' half widths, as an array of numbers."""
        return self._each("half_width")

    @property
    def certainty(self) -> Certainty:
        """The weakest of the entries' certainties."""
        return weakest(each.certainty for each in self.flat)

    def _each(self, attribute: str) -> np.ndarray:
        return np.reshape([getattr(each, attribute) for each in self.flat], self.shape)

    def __array_wrap__(self, array: np.ndarray, *_: Any) -> Any:
        # A sum of all entries is then an enclosure, as for a plain array.
        if not array.ndim:
            return array[()]
        return array.view(EnclosureArray if array.dtype == object else np.ndarray)

    def __format__(self, specification: str) -> str:
        width = max((len(format(each, specification)) for each in self.flat), default=0)
        formatter: Any = {"all": lambda each: format(each, specification).rjust(width)}
        return np.array2string(self, separator=", ", formatter=formatter)

    def __str__(self) -> str:
        return format(self)

    __repr__ = __str__

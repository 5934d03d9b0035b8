"""Computed integrals that carry their own uncertainty."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from .regions import Region

# The rounding of an integral, as a share of its terms' magnitudes. The tables of polynomials are
# good to about 1e-15, and a term takes a few dozen operations.
ROUNDING = 2e-13

# Why a figure rests on samples: clauses such as "source is a Python function". All ranks have the
# same, and a figure without any is proved up to rounding.
Sampled = frozenset[str]
PROVED: Sampled = frozenset()
TRUE_SHAPE: Sampled = frozenset({"the true shape is known by its samples only"})
AT_WELLS: Sampled = frozenset({"a well, a sensor or a point is integrated by its samples"})


@dataclass(frozen=True)
class Integral:
    """An integral on each cell or side, with how far it may be off. By default it is zero.

    Attributes:
        value: (member, ...) What the quadrature rule gives.
        error: A bound of what the rule has missed of the data.
        rounding: A bound of the rounding error.
        sampled: Why that bound is only an estimate, if it is.
    """

    value: Any = 0.0
    error: Any = 0.0
    rounding: Any = 0.0
    sampled: Sampled = PROVED

    __array_ufunc__ = None  # An array times an integral then goes to `__rmul__`.

    def __add__(self, other: "Integral") -> "Integral":
        return Integral(
            self.value + other.value,
            self.error + other.error,
            self.rounding + other.rounding,
            self.sampled | other.sampled,
        )

    def __rmul__(self, factor: complex | np.ndarray) -> "Integral":
        size = abs(factor)
        return Integral(factor * self.value, size * self.error, size * self.rounding, self.sampled)

    def __neg__(self) -> "Integral":
        return replace(self, value=-self.value)

    def __sub__(self, other: "Integral") -> "Integral":
        return self + -other

    @property
    def radius(self) -> Any:
        """The distance from ``value`` within which the true integral lies."""
        return self.error + self.rounding

    @property
    def most(self) -> Any:
        """The largest magnitude that the true integral can have."""
        return abs(self.value) + self.radius

    @property
    def least(self) -> Any:
        """The least magnitude that the true integral can have."""
        return np.maximum(abs(self.value) - self.radius, 0)

    def on_cells(self, region: Region) -> "Integral":
        """The real parts of a region's integrals, summed on each owned cell."""
        value = sum_on_cells(region, self.value.real)
        error = sum_on_cells(region, self.error)
        return Integral(value, error, sum_on_cells(region, self.rounding), self.sampled)

    def total(self, comm: MPI.Comm) -> "Integral":
        """The sum over all members on all ranks. Collective."""
        sums = np.array([np.sum(each) for each in (self.value, self.error, self.rounding)])
        value, error, rounding = comm.allreduce(sums).tolist()
        return Integral(value, error, rounding, self.sampled)


def sum_on_cells(region: Region, values: np.ndarray) -> np.ndarray:
    """(cell, ...) The sum of values[member, ...] over the members in or on each owned cell."""
    sums = np.zeros((len(region.geometry.cells), *values.shape[1:]), values.dtype)
    np.add.at(sums, region.cells, values)
    return sums


def root_of_sum(comm: MPI.Comm, squares: np.ndarray) -> float:
    """A norm, from the cells' shares of its square. Collective."""
    return float(np.sqrt(comm.allreduce(np.sum(squares))))


def fractions(comm: MPI.Comm, parts: np.ndarray) -> np.ndarray:
    """(cell) Each cell's fraction of the sum of parts[cell] over all ranks. Collective."""
    return parts / (comm.allreduce(parts.sum()) or 1)


def sum_of_norms(comm: MPI.Comm, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cells' shares of (a + b)², from their shares of a² and of b². Collective."""
    a = root_of_sum(comm, first)
    b = root_of_sum(comm, second)
    return (a + b) * (first / (a or 1) + second / (b or 1))

"""Measure the part of a residual that has mean zero on each cell or side."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...cellwise.integration import Exactness
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...reference.rules import with_probes
from ...solver.discretisation import Solution
from ..energy import integrate_square


class Oscillation(NamedTuple):
    """The root mean square and the largest magnitude of a function of mean zero, on each member."""

    rms: np.ndarray
    largest: np.ndarray

    @classmethod
    def of(cls, qp: QuadraturePoints, values: np.ndarray) -> "Oscillation":
        """That of values[member, point] about their mean."""
        squares = abs(values - qp.mean(values)[:, None]) ** 2
        return cls(np.sqrt(qp.mean(squares)), np.sqrt(squares.max(axis=1)))


def integrate_oscillation(
    solution: Solution,
    region: Region,
    degree: Exactness,
    work: Callable,
    fields: tuple,
    is_peaked: np.ndarray,
) -> tuple:
    """Integrate work that returns an oscillation's two arrays first, and perhaps others.

    Where ``is_peaked[cell]`` the largest magnitude counts, and is also sought beside the corners.
    """
    integrals = integrate_square(solution, region, degree, work, *fields)
    (rms, largest, *others), peaked = integrals.values, is_peaked[region.cells]
    if region[peaked].count():
        at_corners = region[peaked].map(with_probes(integrals.rule), work, *fields)[1]
        largest[peaked] = np.maximum(largest[peaked], at_corners)
    return Oscillation(rms, largest), *others


def split_off_multiple(
    qp: QuadraturePoints, values: np.ndarray, weights: np.ndarray, mean: np.ndarray
) -> tuple[Oscillation, np.ndarray]:
    """Write values with this mean as κ times the weights, plus an oscillation. Return it, and κ."""
    total = qp.mean(weights)
    kappa = mean / np.where(abs(total) < 1e-150, np.inf, total)
    return Oscillation.of(qp, values - kappa[:, None] * weights), kappa

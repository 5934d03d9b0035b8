"""Measure the part of a residual that has mean zero on each cell or side."""

from collections.abc import Callable

import numpy as np

from ...cellwise.integration import Exactness
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...reference.rules import with_probes
from ...solver.discretisation import Solution
from ..energy import integrate_square
from .inequalities import Oscillation, Resistances


def with_oscillation(
    solution: Solution,
    region: Region,
    degree: Exactness,
    work: Callable,
    fields: tuple,
    resistances: Resistances,
) -> tuple:
    """Integrate work that returns an oscillation first. Its extremes are sought where needed."""
    integrals = integrate_square(solution, region, degree, work, *fields)
    (rms, largest, *others), peaked = integrals.values, resistances.is_peaked[region.cells]
    if region[peaked].count():
        at_corners = region[peaked].map(with_probes(integrals.rule), work, *fields)[1]
        largest[peaked] = np.maximum(largest[peaked], at_corners)
    return Oscillation(rms, largest), *others


def split_level(
    qp: QuadraturePoints, values: np.ndarray, weights: np.ndarray, carrier: np.ndarray
) -> tuple[Oscillation, np.ndarray]:
    """Take the multiple κ of the weights that has the carrier's mean out of the values.

    Returns:
        The oscillation of what is left, and κ.
    """
    total = qp.mean(weights)
    level = qp.mean(carrier) / np.where(abs(total) < 1e-150, np.inf, total)
    return Oscillation.of(qp, values - level[:, None] * weights), level

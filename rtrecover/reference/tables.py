"""Basix's tables at any number of points.

For no points, a Basix that is built with assertions, as Debian's is, would abort the process.
"""

import basix
import numpy as np
from basix.finite_element import FiniteElement
from basix.polynomials import tabulate_polynomial_set


def tabulate(element: FiniteElement, derivatives: int, points: np.ndarray) -> np.ndarray:
    """(derivative, point, function, component) An element's basis."""
    return element.tabulate(derivatives, _at_least_one(points))[:, : len(points)]


def polynomial_set(
    cell: basix.CellType, kind: basix.PolysetType, degree: int, derivatives: int, points: np.ndarray
) -> np.ndarray:
    """(derivative, function, point) Basix's orthonormal polynomials, in its own order."""
    table = tabulate_polynomial_set(cell, kind, degree, derivatives, _at_least_one(points))
    return table[..., : len(points)]


def _at_least_one(points: np.ndarray) -> np.ndarray:
    """The points[point, axis] in one block of memory; or if there are none, the origin."""
    if len(points):
        return np.ascontiguousarray(points)
    return np.zeros((1, points.shape[1]), points.dtype)

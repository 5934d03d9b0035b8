"""Bases of polynomials on the reference cell."""

import functools
from collections.abc import Callable

import numpy as np
from basix.finite_element import FiniteElement

from .cell import HEXAHEDRON, INTERVAL, ReferenceCell, reference_cell
from .rules import Rule, gauss

_ROUNDING = 1e-13  # Basix's tables are off by up to some hundred units in the last place.


def chop(table: np.ndarray) -> np.ndarray:
    """Make a table's entries exact that are nearly 0 or ±1, so that what should cancel does."""
    table = np.where(abs(table) < _ROUNDING * abs(table).max(initial=0), 0.0, table)
    return np.where(abs(abs(table) - 1) < _ROUNDING, np.sign(table), table)


class Polynomials:
    """Scalar or vector polynomials, by their coefficients in an orthonormal basis.

    Attributes:
        reference: The cell.
        degree: The highest degree.
        coefficients: (orthonormal function, [axis], function)
    """

    def __init__(self, reference: ReferenceCell, degree: int, coefficients: np.ndarray) -> None:
        self.reference = reference
        self.degree = degree
        self.coefficients = coefficients

    def __len__(self) -> int:
        return self.coefficients.shape[-1]

    def __getitem__(self, chosen: slice) -> "Polynomials":
        return Polynomials(self.reference, self.degree, self.coefficients[..., chosen])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(point, [axis], function) The values at reference points."""
        [orthonormal] = self.reference.orthonormal(self.degree, points)
        return np.tensordot(orthonormal.T, self.coefficients, 1)

    def combine(self, local: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(cell, point, [axis]) The values of the sums with the factors local[cell, function].

        The points have the axes (point, axis), or (cell, point, axis) if each cell has its own.
        """
        if points.ndim == 3:
            sums = np.tensordot(local, self.coefficients, (1, -1))
            values = self._sums_at_own(np.atleast_3d(sums), points)
            return values.reshape(*points.shape[:2], *sums.shape[2:])
        if len(local) < len(points):  # Then a table of every function costs more than the sums.
            [orthonormal] = self.reference.orthonormal(self.degree, points)
            sums = np.tensordot(local, self.coefficients, (1, -1))
            return np.moveaxis(np.tensordot(sums, orthonormal, (1, 0)), -1, 1)
        table = self(points)
        return (local @ table.reshape(-1, len(self)).T).reshape(len(local), *table.shape[:-1])

    def moments(self, values: np.ndarray, rule: Rule) -> np.ndarray:
        """(cell, function) The means of values[cell, point, [axis]] times each function."""
        if rule.points.ndim == 3:
            weighted = np.atleast_3d(values) * rule.weights[:, None]
            means = self._orthonormal_at_own(rule.points).swapaxes(1, 2) @ weighted
            table = self.coefficients.reshape(-1, len(self))
            return means.reshape(len(values), len(table)) @ table
        table = np.einsum("q,q...->q...", rule.weights, self(rule.points))
        if values.shape[1] == 1:
            table = chop(table.sum(axis=0))
        table = table.reshape(-1, len(self))
        return values.reshape(len(values), len(table)) @ table

    def _sums_at_own(self, sums: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(cell, point, axis) The values of sums[cell, orthonormal function, axis] at own points.

        A hexahedron's polynomials are many, but products. So their table needs only two factors.
        """
        if self.reference is not HEXAHEDRON:
            return self._orthonormal_at_own(points) @ sums
        cells, count, _ = points.shape
        n = self.degree + 1
        [lines] = INTERVAL.orthonormal(self.degree, np.moveaxis(points, 2, 0).reshape(-1, 1))
        x, y, z = lines.reshape(n, 3, cells, count).transpose(1, 2, 0, 3)
        table = (x[:, :, None] * y[:, None]).reshape(cells, n * n, count)
        ordered = sums[:, np.argsort(HEXAHEDRON.polynomial_order(self.degree))]
        along_z = ordered.reshape(cells, n * n, n * sums.shape[2]).swapaxes(1, 2) @ table
        return np.einsum("cjaq,cjq->cqa", along_z.reshape(cells, n, sums.shape[2], count), z)

    def _orthonormal_at_own(self, points: np.ndarray) -> np.ndarray:
        """(cell, point, orthonormal function) The values at points[cell, point, axis]."""
        [table] = self.reference.orthonormal(self.degree, points.reshape(-1, points.shape[2]))
        return table.T.reshape(*points.shape[:2], len(table))

    @functools.cached_property
    def gradient(self) -> "Polynomials":
        """The gradients of scalar polynomials, in reference coordinates."""
        cell = self.reference
        degree = cell.derivative_degree(self.degree)
        slopes = np.einsum("amn,nf->maf", _derivatives(cell, self.degree), self.coefficients)
        return Polynomials(cell, degree, slopes[: cell.polynomial_count(degree)])

    @functools.cached_property
    def divergence(self) -> np.ndarray:
        """(orthonormal function, function) The divergences of fluxes, which lose a degree."""
        cell = self.reference
        slopes = np.einsum("amn,naf->mf", _derivatives(cell, self.degree), self.coefficients)
        return chop(slopes[: cell.polynomial_count(self.degree - 1)])


def projected(
    cell: ReferenceCell, degree: int, values: Callable[[np.ndarray], np.ndarray]
) -> Polynomials:
    """The L² projections of some functions onto the polynomials of a degree.

    Args:
        cell: The reference cell.
        degree: The highest degree. Functions of that degree are reproduced exactly.
        values: Takes points[point, axis] to the functions' values[point, [axis], function].
    """
    rule = gauss(cell, 2 * degree)
    tests = cell.orthonormal(degree, rule.points)[0] * rule.weights
    return Polynomials(cell, degree, chop(np.tensordot(tests, values(rule.points), 1)))


def of_element(element: FiniteElement) -> Polynomials:
    """The basis of a Basix element on the reference cell."""

    def values(points: np.ndarray) -> np.ndarray:
        table = element.tabulate(0, points.astype(element.dtype))[0].swapaxes(1, 2)
        return table if element.value_shape else table[:, 0]

    return projected(reference_cell(element.cell_type), element.embedded_superdegree, values)


@functools.cache
def legendre(cell: ReferenceCell, degree: int) -> Polynomials:
    """The polynomials up to a degree that are orthonormal in the mean, by rising degree from 1."""
    return Polynomials(cell, degree, np.eye(cell.polynomial_count(degree)))


@functools.cache
def lagrange(cell: ReferenceCell, degree: int) -> Polynomials:
    """The nodal basis of DOLFINx's default Lagrange space of a degree, on the reference cell."""
    return of_element(cell.lagrange(degree))


@functools.cache
def _derivatives(cell: ReferenceCell, degree: int) -> np.ndarray:
    """(axis, m, n) The coefficient of the m-th orthonormal function in a derivative of the n-th."""

    def values(points: np.ndarray) -> np.ndarray:
        return cell.orthonormal(degree, points, 1)[1:].transpose(2, 0, 1)

    return projected(cell, degree, values).coefficients.swapaxes(0, 1)


def pairings(weights: np.ndarray, rule: Rule, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(cell, i, j) Weighted mass matrices: the means of left_i · weights right_j over each cell.

    Args:
        weights: (cell, point, a, b) The weight, with one point if it is constant on each cell.
        rule: The quadrature rule whose points these are.
        left: (point, a, i) The values of the test functions.
        right: (point, b, j) The values of the trial functions.
    """
    shape = (len(weights), left.shape[2], right.shape[2])
    left = left * rule.weights[:, None, None]
    if weights.shape[1] == 1:
        table = np.tensordot(left, right, (0, 0)).swapaxes(1, 2)
    elif left.shape[1] > 1 and _is_along_axes(left) and _is_along_axes(right):
        return _pairings_by_axis(weights, left, right)
    elif len(weights) >= 4 * left.shape[2]:  # So many cells pay for a table of all products.
        table = left[:, :, None, :, None] * right[:, None, :, None, :]
    else:
        by_point = weights.transpose(1, 2, 0, 3).reshape(len(left), -1, right.shape[1]) @ right
        rows = left.reshape(-1, shape[1])
        products = rows.T @ by_point.reshape(len(rows), shape[0] * shape[2])
        return products.reshape(shape[1], shape[0], shape[2]).swapaxes(0, 1)
    table = table.reshape(-1, shape[1] * shape[2])
    return (weights.reshape(len(weights), len(table)) @ table).reshape(shape)


def _is_along_axes(table: np.ndarray) -> bool:
    """Whether each function of table[point, axis, function] has a single component."""
    return bool((table.any(axis=0).sum(axis=0) <= 1).all())


def _pairings_by_axis(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`pairings` for functions with one component each, as in RT_k on bricks: one weight a pair."""
    result = np.zeros((len(weights), left.shape[2], right.shape[2]), weights.dtype)
    for a, b in np.ndindex(weights.shape[2:]):
        rows = np.flatnonzero(left[:, a].any(0))
        columns = np.flatnonzero(right[:, b].any(0))
        tests = left[:, a, rows]
        trials = right[:, b, columns]
        weight = np.ascontiguousarray(weights[:, :, a, b])
        if len(weights) >= len(rows):  # So many cells pay for a table of all products.
            block = np.tensordot(weight, tests[:, :, None] * trials[:, None], 1)
        else:
            block = (tests.T * weight[:, None]) @ trials
        result[:, rows[:, None], columns] = block
    return result


def unit_pairings(rule: Rule, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """(a, b, test, trial) The `pairings` of the tests' component a with the trials' component b."""
    dim = rule.points.shape[1]
    tables = pairings(np.eye(dim**2).reshape(-1, 1, dim, dim), rule, tests, trials)
    return tables.reshape(dim, dim, *tables.shape[1:])

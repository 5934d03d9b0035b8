"""The cells' matrices of the diffusion: the mass of some fluxes, or the stiffness of potentials."""

import functools
from collections.abc import Callable

import numpy as np

from ..algebra.matrices import CellMatrices
from ..cellwise.fields import Field
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..cellwise.sampling import Sampling
from ..reference.polynomials import Polynomials, pairings, unit_pairings
from ..reference.rules import Rule, gauss

# Matrices are kept as a few factors of common tables if they have this many entries for each.
_ENTRIES_FOR_A_FACTOR = 8
# So many products of two functions' values are tabulated at once. At a high degree, those at all
# points of a graded rule would take many gigabytes.
_MOST_PRODUCTS = 2**25


class Pairings:
    """The means of test · weight trial on each cell, for vector polynomials. Collective.

    Where the weight is constant on most cells, their matrices are kept as its entries times common
    tables. Only the cells that are not affine then get dense ones.

    Args:
        cells: All that this rank owns.
        weight: Turns the field's samples into tensors on the reference cell, as `resistance` does.
        field: The coefficient.
        degree: The weight's degree on affine cells.
        tests: The test functions.
        trials: The trial functions.

    Attributes:
        degrees: The degrees of the integrand's factors.
    """

    def __init__(
        self,
        cells: Region,
        weight: Callable[[QuadraturePoints, np.ndarray], np.ndarray],
        field: Field,
        degree: int | None,
        tests: Polynomials,
        trials: Polynomials,
    ) -> None:
        self._weight = weight
        self._field = field
        self._tests = tests
        self._trials = trials
        self.degrees = [tests.degree, trials.degree, degree]
        is_large = len(tests) * len(trials) > _ENTRIES_FOR_A_FACTOR * cells.dim**2
        is_mostly_affine = 2 * cells[cells.affine].count() > cells.count()
        self._is_factored = degree == 0 and is_large and is_mostly_affine

    def on_chunk(self, qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        """(cell, ...) What `matrices` needs of the field's values on some cells of one kind."""
        if not self._is_factored:
            return self._dense(qp, values)
        if not qp.is_affine:
            return np.zeros((len(qp.cells), qp.dim, qp.dim))
        with np.errstate(invalid="ignore"):
            return self._weight(qp, values)[:, 0]

    def matrices(self, sampling: Sampling, found: np.ndarray) -> CellMatrices:
        """The matrices, from what `on_chunk` has found by this sampling's rules. Collective."""
        if not self._is_factored:
            return CellMatrices(found)
        rule = gauss(self._tests.reference, self._tests.degree + self._trials.degree)
        tables = unit_pairings(rule, self._tests(rule.points), self._trials(rule.points))
        factored = CellMatrices.of_tensors(found, tables)
        if sampling.region.geometry.is_affine:
            return factored
        others = np.flatnonzero(~sampling.region.affine)
        extras = sampling[others].map([None], self._dense, self._field)
        return CellMatrices(factored.factors, factored.tables, others, extras)

    def _dense(self, qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # A singular coefficient is refused later.
            weights = self._weight(qp, values)

            def on_points(run: slice) -> np.ndarray:
                rule = Rule(qp.rule.reference, qp.points[run], qp.rule.weights[run])
                own = weights if weights.shape[1] == 1 else weights[:, run]
                return pairings(own, rule, self._tests(rule.points), self._trials(rule.points))

            step = max(1, _MOST_PRODUCTS // (len(self._tests) * len(self._trials) or 1))
            runs = (slice(first, first + step) for first in range(0, len(qp.points), step))
            return functools.reduce(np.add, map(on_points, runs))

"""Integrals that carry their own uncertainty, from quadrature and from rounding."""

from collections.abc import Callable

import numpy as np

from ..cellwise.fields import Field
from ..cellwise.integration import exactness, integrate
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..solver.discretisation import Solution

# The tables of polynomials are good to about 1e-15, and a term takes a few dozen operations.
ROUNDING = 2e-13


class Sum:
    """A sum of integrals, by the owned cells that they lie in or on. Every method is collective.

    Attributes:
        values: (cell) The sum.
        errors: (cell) An estimate of what quadrature has missed.
        sizes: (cell) The sum of the terms' magnitudes, which sets the size of rounding.
    """

    def __init__(self, *solutions: Solution) -> None:
        equation = solutions[0].equation
        self._comm, self._most = equation.mesh.comm, equation.exactness
        self.values, self.errors, self.sizes = np.zeros((3, len(equation.cells)))
        self._rough_cells = solutions[0].solver.system.matrices.rough.copy()
        self._rough_sides = equation.boundary.marks(solutions[0].loads.conditions.rough)
        for each in solutions:
            self._rough_cells |= each.loads.rough

    def add(
        self, cells: np.ndarray, values: np.ndarray, errors: np.ndarray, sizes: np.ndarray
    ) -> None:
        """Add terms to some cells, which may come more than once."""
        np.add.at(self.values, cells, values)
        np.add.at(self.errors, cells, errors)
        np.add.at(self.sizes, cells, sizes)

    def limits(self) -> np.ndarray:
        """The least and the most that the sum over all cells can be."""
        value = self._comm.allreduce(self.values.sum())
        margin = self._comm.allreduce((self.errors + ROUNDING * self.sizes).sum())
        return np.array([value - margin, value + margin])

    def integrate(
        self,
        region: Region,
        degrees: list[int | None],
        density: Callable,
        *fields: Field | None,
        inverted: Field | None = None,
    ) -> None:
        """Add an integral.

        Args:
            region: Cells or sides.
            degrees: Those of the integrand's factors; see `exactness`.
            density: Takes the quadrature points and the fields' values. It returns the integrand
                times the density of the measure, and the sum of the magnitudes of its terms.
            fields: See `integrate`.
            inverted: See `integrate`.
        """

        def work(qp: QuadraturePoints, *values: np.ndarray) -> tuple:
            integrand, size = density(qp, *values)
            return qp.mean(integrand.real), qp.mean(size), np.sqrt(qp.mean(size**2))

        if region.sides is None:
            rough = self._rough_cells[region.cells]
        else:
            rough = region.among(self._rough_sides)
        first = exactness(region, self._most, *degrees)
        rules = [first] if first.exact else [first, first._replace(degree=first.degree + 2)]
        results = [
            integrate(region, rule, work, *fields, inverted=inverted, rough=rough) for rule in rules
        ]
        values, sizes, root_mean_squares = results[-1].values

        # The two rules differ by the first one's error, which is well above the second one's. At a
        # jump they may agree by chance, so there the fields' own estimates count too.
        errors = 2 * abs(values - results[0].values[0])
        for field in results[-1].accuracies:
            relative = results[-1].errors(field, relative=True)
            errors += np.where(results[-1].rough, relative * root_mean_squares, 0)
        self.add(region.cells, values, errors, sizes)

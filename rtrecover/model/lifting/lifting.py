"""The lifting z: what a potential's polynomials lack to meet the boundary values.

It has two parts. The *higher terms* continue the boundary values' expansion beyond the potential's
degree. The *tail* is what they leave, as a series of hat functions. Both are small, and fall off
quickly from the boundary. A bound needs only their norms, which come as arrays (member, part).
"""

import functools
from dataclasses import dataclass, field

import numpy as np

from ...algebra import batched, tensors
from ...cellwise.regions import Region
from ...reference.hierarchy import Hierarchy
from ...reference.rules import gauss
from .series import PIECES_AT_A_POINT, gradient_constant


@dataclass(frozen=True, eq=False)
class Lifting:
    """The expansion of the boundary values.

    Attributes:
        fixed: (node) Whether the potential's node lies where a value is given.
        values: (node) The value there of the terms up to the potential's degree.
        jumps: The cells at whose sides the values jump, or vary too fast to be told from a jump.
        why_sampled: Why the tail's amplitude is measured, if it is not proved.
        hierarchy: The basis of the higher terms on a cell; None if z is zero.
        cells: The cells that z reaches, in rising order.
        higher_terms: (cell of those, function) The higher terms' coefficients.
        amplitudes: (cell of those) That of the tail; see `series`.
        spacing: That of the coarsest lattice in the tail's series.
    """

    fixed: np.ndarray
    values: np.ndarray
    jumps: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    why_sampled: str | None = None
    hierarchy: Hierarchy | None = None
    cells: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    higher_terms: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    amplitudes: np.ndarray = field(default_factory=lambda: np.empty(0))
    spacing: float = 1.0

    def gradient_squares(self, conductances: np.ndarray) -> np.ndarray:
        """(cell that z reaches, part) The mean of C ∇̂z·∇̂z, for C = conductances[cell, a, b]."""
        assert self.hierarchy
        cell = self.hierarchy.reference
        rule = gauss(cell, 2 * cell.derivative_degree(self.hierarchy.degree))
        slopes = self.hierarchy.gradients(rule.points).reshape(-1, self.higher_terms.shape[1])
        squares = np.empty((len(self.cells), 2))
        for rows in batched.chunks(len(self.cells), len(slopes)):
            gradients = (self.higher_terms[rows] @ slopes.T).reshape(-1, *rule.points.shape)
            squares[rows, 0] = tensors.energy(conductances[rows, None], gradients) @ rule.weights
        to_regular = np.linalg.inv(cell.from_regular)
        largest = tensors.largest_eigenvalue(to_regular @ conductances @ to_regular.T)
        squares[:, 1] = gradient_constant(cell) * largest * self.amplitudes**2
        return squares

    def squares(self, region: Region) -> np.ndarray:
        """(member, part) The mean of z² on some cells, or on sides that have no given values."""
        squares = np.zeros((len(region), 2))
        if not self.hierarchy:
            return squares
        reached = np.flatnonzero(np.isin(region.cells, self.cells))
        rows = self.cells.searchsorted(region.cells[reached])
        if region.sides is None:
            squares[reached] = self._squares_on_cells[rows]
            return squares
        cell = self.hierarchy.reference
        rule = gauss(cell.facet, 2 * self.hierarchy.degree)
        for side in np.unique(region.sides[reached]).tolist():
            chosen = region.sides[reached] == side
            table = self.hierarchy(cell.on_side(rule.points, side))
            values = self.higher_terms[rows[chosen]] @ table.T
            squares[reached[chosen], 0] = abs(values) ** 2 @ rule.weights
        # In 2D the tail vanishes at the vertices, and so on all sides but those with values.
        squares[reached, 1] = (cell.dim - 2) * self.spacing * self.amplitudes[rows] ** 2
        return squares

    @functools.cached_property
    def _squares_on_cells(self) -> np.ndarray:
        assert self.hierarchy
        cell = self.hierarchy.reference
        rule = gauss(cell, 2 * self.hierarchy.degree)
        table = self.hierarchy(rule.points)
        squares = np.empty((len(self.cells), 2))
        for rows in batched.chunks(len(self.cells), len(table)):
            squares[rows, 0] = abs(self.higher_terms[rows] @ table.T) ** 2 @ rule.weights
        squares[:, 1] = PIECES_AT_A_POINT[cell] * (self.spacing * self.amplitudes) ** 2
        return squares

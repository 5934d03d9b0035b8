"""Prove that det J keeps one sign in a cell, for a Lagrange map of any degree.

The columns of J are polynomials, and multiplying their Bernstein coefficients gives those of det J.
If these have one sign, so has det J. If the values at the corners differ in sign, the cell is
invalid. Otherwise it is halved along each edge, and its pieces are asked in the same way.

det J may vanish on a valid cell's boundary, as it does at an angle of 180°, but no edge may.
"""

import functools
from collections.abc import Callable
from enum import IntEnum

import numpy as np
from basix.finite_element import FiniteElement

from ..algebra.batched import chunks
from .bernstein import bernstein
from .cell import reference_cell
from .polynomials import chop

# Each halving brings the coefficients four times closer to the values. So a cell is given up only
# where det J dips to about 4⁻⁶ of its range, and its inverse is beyond any quadrature.
_HALVINGS = 6


class Shape(IntEnum):
    """What det J does in a cell. The first two are valid, and the others get worse in turn."""

    UPRIGHT = 0  # It is positive inside.
    MIRRORED = 1  # It is negative inside.
    COLLAPSED = 2  # An edge has no length, or det J comes so near to zero that no sign is proved.
    FOLDED = 3  # It has both signs.
    CONCAVE = 4  # It has both signs at the corners.
    FLAT = 5  # It is zero throughout.


def shapes_of(element: FiniteElement, points: np.ndarray, of_cells: np.ndarray) -> np.ndarray:
    """(cell) The `Shape` of each cell. What rounding of the points can account for counts as zero.

    Args:
        element: The Lagrange element of the cells' maps, in double precision.
        points: (point, axis) Finite coordinates, in the precision in which they were given.
        of_cells: (cell, node) The rows of each cell's nodes, in the element's order.
    """
    determinant = _determinant_for(element)
    epsilon = float(np.finfo(points.dtype).eps)
    by_axis = np.ascontiguousarray(points.T[: determinant.dim], np.float64)
    shapes = np.empty(len(of_cells), np.int8)
    for cells in chunks(len(of_cells), determinant.floats):
        shapes[cells] = determinant.shapes(by_axis.take(of_cells[cells].T, axis=1), epsilon)
    return shapes


class _Determinant:
    """The tables that lead from one element's nodes[axis, node, cell] to the sign of det J.

    Attributes:
        floats: The size of the work arrays for one cell.
    """

    def __init__(self, element: FiniteElement) -> None:
        cell = reference_cell(element.cell_type)
        self.dim = cell.dim
        self._edges = cell.edges
        self._reference_offsets = element.points.T[..., None]
        # A derivative lowers the degree in the factor of its axis.
        lowered = np.eye(len(cell.factors), dtype=int).repeat(cell.factors.shape[1], axis=0)
        bases = [bernstein(cell, tuple(each)) for each in (element.degree - lowered).tolist()]
        slopes = element.tabulate(1, element.points)[1:, :, :, 0]
        self._to_columns = [
            chop(basis.from_values(element.points) @ slope)
            for basis, slope in zip(bases, slopes, strict=True)
        ]
        # Rounding of the nodes changes J by the slopes' factor, and our own by the tables'.
        self._node_gain = abs(slopes).sum(axis=2).max()
        self._table_gain = max(abs(each).sum(axis=1).max() for each in self._to_columns)
        self._to_middle = chop(element.tabulate(1, cell.centroid[None])[1:, 0, :, 0])

        self._multiples = [basis.multiples[:, None] for basis in bases]
        self._basis = bases[0]
        self._places = []
        for basis in bases[1:]:
            self._basis, places = basis.times(self._basis)
            self._places.append(places)
        self.floats = 4 * cell.dim * element.dim

        # The pieces are doubled in size, so that det J keeps its values, but for their signs.
        pieces = cell.subdivision(2)
        nodes = (cell.hats(element.points) @ pieces).reshape(-1, cell.dim)
        to_pieces = element.tabulate(0, nodes).reshape(len(pieces), element.dim, element.dim)
        self._to_pieces = 2 * (to_pieces - to_pieces[:, :1])
        self._piece_signs = np.sign(np.linalg.det(pieces[:, cell.axis_ends] - pieces[:, :1]))

    def shapes(self, nodes: np.ndarray, epsilon: float) -> np.ndarray:
        """(cell) The `Shape` of cells whose coordinates have the relative precision epsilon."""
        offsets = nodes - nodes[:, :1]
        extents = abs(offsets).max(axis=1)
        errors = self._node_gain * epsilon * (abs(nodes[:, 0]) + extents)
        errors += self._table_gain * np.finfo(np.float64).eps * extents
        adjugates = _adjugates(self._to_middle @ offsets)
        doubts = (abs(adjugates).sum(axis=0) * errors).sum(axis=0)

        at_middle = _dot(adjugates[0], self._to_middle[0] @ offsets)[0]
        shapes = (at_middle < 0).astype(np.int8)
        least = abs(at_middle) * self._least_share(offsets, adjugates, at_middle)
        left = np.flatnonzero(~(least > doubts))
        if len(left):
            shapes[left] = self._examine(offsets[..., left], errors[:, left], doubts[left])
        return shapes

    def _least_share(
        self, offsets: np.ndarray, adjugates: np.ndarray, at_middle: np.ndarray
    ) -> np.ndarray | float:
        """(cell) A cheap lower bound of det J over its value at the middle. It may be 0 or NaN.

        With J = J(middle) (I + E), and columns of E whose magnitudes add up to ρ < 1 at most, each
        eigenvalue of I + E lies within ρ of 1. Most cells need no more than this.
        """
        if len(self._basis) == 1:
            return 1.0
        with np.errstate(all="ignore"):
            pulled_back = np.einsum("jac,anc->jnc", adjugates / at_middle, offsets)
            pulled_back -= self._reference_offsets
            sums = [abs(table @ pulled_back).sum(axis=0).max(axis=0) for table in self._to_columns]
            return (1 - np.max(sums, axis=0)).clip(min=0) ** self.dim

    def _examine(self, offsets: np.ndarray, errors: np.ndarray, doubts: np.ndarray) -> np.ndarray:
        """(cell) The `Shape`, where rounding may change J by errors[axis] and det J by doubts."""
        coefficients = self._coefficients(offsets)
        signs = np.where(coefficients.sum(axis=0) < 0, -1.0, 1.0)
        coefficients *= signs
        flaws = self._flaws(offsets, coefficients, signs, doubts, _HALVINGS)

        # Without a negative coefficient, det J can vanish on the cell's boundary only.
        edges = offsets[:, self._edges[:, 1]] - offsets[:, self._edges[:, 0]]
        has_all_edges = (abs(edges) > errors[:, None]).any(axis=0).all(axis=0)
        flaws[has_all_edges & (coefficients >= -doubts).all(axis=0)] = Shape.UPRIGHT
        at_corners = coefficients[self._basis.at_corners]
        is_concave = (at_corners < -doubts).any(axis=0) & (at_corners > doubts).any(axis=0)
        flaws[is_concave] = Shape.CONCAVE
        flaws[(abs(coefficients) <= doubts).all(axis=0)] = Shape.FLAT
        return np.maximum(flaws, np.where(signs < 0, Shape.MIRRORED, Shape.UPRIGHT))

    def _flaws(
        self,
        offsets: np.ndarray,
        coefficients: np.ndarray,
        signs: np.ndarray,
        doubts: np.ndarray,
        halvings: int,
    ) -> np.ndarray:
        """(cell) `Shape.UPRIGHT` where signs · det J is proved positive, and otherwise why not.

        The coefficients are those of signs · det J. A cell may be halved so many more times.
        """
        at_corners = coefficients[self._basis.at_corners].min(axis=0)
        is_unproved = coefficients.min(axis=0) <= doubts
        flaws = np.where(is_unproved, Shape.COLLAPSED, Shape.UPRIGHT)
        flaws[at_corners < -doubts] = Shape.FOLDED
        undecided = np.flatnonzero(is_unproved & (at_corners > doubts) & (halvings > 0))
        count = len(self._to_pieces)
        for chunk in chunks(len(undecided), count * self.floats):
            cells = undecided[chunk]
            pieces = np.concatenate(self._to_pieces[:, None] @ offsets[..., cells], axis=2)
            piece_signs = np.outer(self._piece_signs, signs[cells]).ravel()
            of_pieces = self._flaws(
                pieces,
                piece_signs * self._coefficients(pieces),
                piece_signs,
                np.tile(doubts[cells], count),
                halvings - 1,
            )
            flaws[cells] = of_pieces.reshape(count, -1).max(axis=0)
        return flaws

    def _coefficients(self, offsets: np.ndarray) -> np.ndarray:
        """(term, cell) The Bernstein coefficients of det J."""
        # With the multiples taken into the coefficients, polynomials multiply term by term.
        first, second, *third = (
            (multiples * table) @ offsets
            for multiples, table in zip(self._multiples, self._to_columns, strict=True)
        )
        product = _multiply(second, first, self._places[0], _cross)
        if third:
            product = _multiply(third[0], product, self._places[1], _dot)
        return product[0] / self._basis.multiples[:, None]


_determinant_for = functools.cache(_Determinant)


def _multiply(a: np.ndarray, b: np.ndarray, places: np.ndarray, product: Callable) -> np.ndarray:
    """(axis, term, cell) A product of two polynomial vectors; see `Bernstein.times` for places."""
    terms = (product(b, a[:, i, None]) for i in range(len(places)))
    first = next(terms)
    result = np.zeros((len(first), places.max() + 1, first.shape[2]))
    result[:, places[0]] = first
    for rows, term in zip(places[1:], terms, strict=True):
        result[:, rows] += term
    return result


def _adjugates(jacobians: np.ndarray) -> np.ndarray:
    """(reference axis, axis, cell) det J times J⁻¹, from jacobians[axis, reference axis, cell]."""
    if len(jacobians) == 2:
        (a, b), (c, d) = jacobians
        return np.array([[d, -b], [-c, a]])
    return np.array([_cross(jacobians[:, j - 2], jacobians[:, j - 1]) for j in range(3)])


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The cross product along the first axis. In the plane it has a single component."""
    pairs = [(0, 1)] if len(a) == 2 else [(1, 2), (2, 0), (0, 1)]
    return np.stack([a[i] * b[j] - a[j] * b[i] for i, j in pairs])


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot product along the first axis, as a single component."""
    return np.einsum("a...,a...->...", a, b)[None]

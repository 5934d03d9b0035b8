"""Bound the energy of the lifting's *tail*: what an expansion of the Dirichlet data leaves over.

On a side, the tail is the sum of its interpolant on a coarse lattice, and of the surpluses on
lattices of half the spacing, a quarter, and so on. Each of these is carried into the cells by the
hat functions of the cell's regular subdivision with the same spacing, which are linear on simplices
and multilinear on the other cells. If it has the values v at the spacing h, the mean square of its
gradient is at most a constant times h^(d−2) Σ v². The roots of these sums add up to the tail's
*amplitude*.

The series converges for continuous data such as kinks and steep fronts. At a jump its terms stop
falling, and indeed no function of finite energy takes such data.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ...cellwise.fields import Field
from ...cellwise.points import QuadraturePoints
from ...cellwise.rules.adaptive import FEW_POINTS
from ...reference.cell import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, ReferenceCell
from ...reference.hierarchy import Hierarchy
from ...reference.rules import drawn_in, gauss
from .peaks import beyond
from .sides import DirichletSides

# By the side's dimension, the coarsest lattice's intervals. An odd number keeps the points out of
# step with data that oscillates along the mesh.
_COARSEST = {1: 7, 2: 5}
# Every side gets the first number of halvings, for a rate from some dozens or hundreds of points.
# A suspect side gets the second, and about ten thousand points, which tell a kink from a jump.
_HALVINGS = {1: (3, 10), 2: (2, 5)}
_SPACING = 1 / min(_COARSEST.values())
# How many pieces of a cell's subdivision touch a lattice point of its side, at most.
PIECES_AT_A_POINT = {TRIANGLE: 3, TETRAHEDRON: 12, QUADRILATERAL: 2, HEXAHEDRON: 4}
# The factor from one term to the next is 0.35 for smooth data, 0.5 at a kink, and 1 at a jump. The
# terms beyond the finest lattice are taken to fall by a factor between these two.
_SLOWEST_KINK = 0.75
_JUMP = 0.85
_ON_A_LINE = 1e-9  # This is far above a hat's rounding, and far below any lattice's spacing.
_ABOVE_NOISE = 100  # A term this far above the samples' rounding gives a rate that is good to 1 %.


class Tail(NamedTuple):
    """The tail on each side.

    Attributes:
        amplitudes: (side) The amplitude of all its values.
        on_edges: (side, edge) The amplitude of its values on each edge.
        diverges: (side) Whether the terms have not begun to fall at the finest spacing.
        spacing: That of the coarsest lattice, or more.
    """

    amplitudes: np.ndarray
    on_edges: np.ndarray
    diverges: np.ndarray
    spacing: float


def measure_tail(
    sides: DirichletSides, basis: Hierarchy, terms: np.ndarray, rms: np.ndarray, is_slow: np.ndarray
) -> Tail:
    """Sum the series for the data less Σ terms[side, function] basis. Collective.

    Args:
        sides: The sides and their data.
        basis: The hierarchical basis on a side.
        terms: (side, function) The coefficients of the data's expansion.
        rms: (side) The tail's root mean square at other points, to check a lattice by.
        is_slow: (side) Whether the expansion converges too slowly for the data to be smooth.
    """
    side = basis.reference
    coarse, fine = (_lattices(side, halvings, sides.inset) for halvings in _HALVINGS[side.dim])
    amplitudes = np.zeros((len(terms), len(side.edges) + 1))
    further = np.zeros(len(terms))
    diverges = np.zeros(len(terms), bool)

    def series(lattices: _Lattices, field: Field, rows: np.ndarray) -> tuple:
        table = basis(lattices.rule.points).T
        rounding = sides.rounding[rows]

        def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            return lattices.series(values - terms[rows[qp.rows]] @ table, rounding[qp.rows])

        return sides.region[rows].map(lattices.rule, work, field)

    for (sampling, field, peaks), rows in zip(sides.data, sides.rows, strict=True):
        region = sampling.region
        expected = rms[rows]
        rounding = sides.rounding[rows]
        is_polynomial = field.degree is not None and field.degree <= basis.degree
        if is_polynomial and not region[expected > rounding].count():
            continue
        amplitudes[rows], further[rows], _, found = series(coarse, field, rows)
        # A lattice and a rule that both resolve the tail agree on its size within a factor 3.
        disagree = abs(expected - found) > 2 * np.minimum(expected, found) + rounding
        suspect = (sampling.distance > 0) | disagree | (is_slow[rows] & (expected > rounding))
        # On a small mesh, look everywhere for what lies between the points.
        suspect |= field.switches and region.count() * len(fine.rule.weights) <= FEW_POINTS
        if peaks:
            suspect |= region.among(peaks.marks)
        if not region[suspect].count():
            continue
        own = rows[suspect]
        amplitudes[own], further[own], rates, _ = series(fine, field, own)
        if peaks:  # Only the other values are left to a guess.
            _, further[own], rates, _ = series(fine, peaks.others, own)
            of_peaks = beyond(peaks, region[suspect], _COARSEST[side.dim], _HALVINGS[side.dim][1])
            further[own] += np.nan_to_num(of_peaks, posinf=0)
            rates[np.isinf(of_peaks)] = np.inf
        diverges[own] = rates > _JUMP
    amplitudes += further[:, None]
    if side.dim == 1:
        amplitudes[:, -1] = 0  # The side is its own edge.
    return Tail(amplitudes.sum(axis=1), amplitudes[:, :-1], diverges, _SPACING)


@functools.cache
def gradient_constant(cell: ReferenceCell) -> float:
    """The C in: mean square of the gradient ≤ C h^(d−2) Σ v², for hats with the values v.

    It holds on the regular cell with unit edges, subdivided with the spacing h. It is the number of
    pieces at a point of a side, times the largest eigenvalue of any piece's stiffness matrix. A
    subdivision into dim parts along each edge has pieces of all shapes.
    """
    pieces = cell.dim * cell.subdivision(cell.dim)
    rule = gauss(cell, 2)
    edges = (pieces[:, cell.axis_ends] - pieces[:, :1]) @ np.linalg.inv(cell.from_regular).T
    slopes = np.tensordot(np.linalg.inv(edges), cell.hat_gradients(rule.points), 1)
    stiffness = np.einsum("q,paqi,paqj->pij", rule.weights, slopes, slopes)
    return PIECES_AT_A_POINT[cell] * float(np.linalg.eigvalsh(stiffness).max())


class _Stencil(NamedTuple):
    """The differences between the values at some points and the means at their neighbours.

    Attributes:
        level: How often the coarsest spacing has been halved.
        points: (i) The points' numbers on the finest lattice.
        neighbours: (i, j) Their neighbours' numbers. The coarsest level has none.
        sums: (i, sum) Whether a difference is a surplus on each edge, or inside. The last sum has
            all differences, also those at points that an earlier level has too.
    """

    level: int
    points: np.ndarray
    neighbours: np.ndarray
    sums: np.ndarray


class _Lattices:
    """Nested lattices on a side, which turn samples on the finest into the series."""

    def __init__(self, side: ReferenceCell, halvings: int, inset: float) -> None:
        self._side = side
        self._halvings = halvings
        self._intervals = _COARSEST[side.dim] * 2**halvings
        index = np.indices(side.dim * [self._intervals + 1]).reshape(side.dim, -1).T
        self._index = index[self._contains(index)]
        self.rule = drawn_in(side, self._index / self._intervals, inset)
        self._numbers = np.zeros(side.dim * [self._intervals + 1], int)
        self._numbers[tuple(self._index.T)] = np.arange(len(self._index))

        self._stencils = [self._stencil(0, np.empty((0, side.dim), int))]
        for level, steps in itertools.product(range(1, halvings + 1), _steps_to_old_points(side)):
            self._stencils.append(self._stencil(level, steps))

    def _contains(self, index: np.ndarray) -> np.ndarray:
        """Whether the finest lattice's points index[..., axis] lie on the side."""
        return (self._side.hats(index / self._intervals) > -_ON_A_LINE).all(axis=-1)

    def _stencil(self, level: int, steps: np.ndarray) -> _Stencil:
        """The stencil of a level's points whose neighbours at steps[j, axis] lie on the side."""
        stride = 2 ** (self._halvings - level)
        edges = self._side.edges
        index = self._index[(self._index % stride == 0).all(axis=1)]
        index = index[self._contains(index[:, None] + stride * steps).all(axis=1)]
        neighbours = index[:, None] + stride * steps
        is_new = (neighbours % (2 * stride) == 0).all(axis=(1, 2))
        entity = np.full(len(index), len(edges))
        for edge, ends in enumerate(edges):
            hats = self._side.hats(index / self._intervals)[:, ends]
            entity[hats.sum(axis=1) > 1 - _ON_A_LINE] = edge
        surpluses = is_new[:, None] & (entity[:, None] == np.arange(len(edges) + 1))
        sums = np.column_stack([surpluses, np.ones(len(index))])
        return _Stencil(level, self._numbers[*index.T], self._numbers[*neighbours.T].T, sums)

    def series(self, values: np.ndarray, rounding: np.ndarray) -> tuple[np.ndarray, ...]:
        """Sum the series for a tail's values[side, point], less their rounding[side].

        Returns:
            The amplitudes (side, entity) on these lattices; (side) that on all further ones; the
            factor from the last term but one to the last; and the values' root mean square.
        """
        dim = self._side.dim
        squares = np.zeros((self._halvings + 1, len(values), len(self._side.edges) + 2))
        for level, points, neighbours, sums in self._stencils:
            means = values[:, neighbours.T].mean(axis=1) if level else 0
            differences = np.maximum(abs(values[:, points] - means) - rounding[:, None], 0)
            spacing = 1 / (_COARSEST[dim] * 2**level)
            squares[level] += spacing ** (dim - 1) * differences**2 @ sums

        # Unlike the surpluses, all differences together hardly depend on where a kink lies. So they
        # give the rate at which the terms fall beyond the finest lattice, unless they are noise.
        before, last = np.sqrt(squares[-2:, :, -1])
        rates = np.where(last > _ABOVE_NOISE * rounding, last / np.maximum(before, 1e-300), 0)
        assumed = np.clip(rates, _SLOWEST_KINK, _JUMP)
        further = last * assumed / (1 - assumed)
        amplitudes = np.sqrt(squares[..., :-1]).sum(axis=0)
        return amplitudes, further, rates, np.sqrt((abs(values) ** 2).mean(axis=1))


_lattices = functools.cache(_Lattices)


def _steps_to_old_points(side: ReferenceCell) -> list[np.ndarray]:
    """The steps (neighbour, axis) from each kind of new point to its old neighbours.

    A finer lattice's new points are the centres of edges, and of squares, between old ones.
    """
    entities = [*side.corners[side.edges], *([] if side.is_simplex else [side.corners])]
    steps = [np.unique(2 * (each - each.mean(axis=0)), axis=0).astype(int) for each in entities]
    return list({each.tobytes(): each for each in steps}.values())  # Parallel edges count once.

"""Bound the energy of what an expansion of the Dirichlet data leaves over.

On a side, that remainder is the sum of its piecewise linear interpolant on a coarse lattice, and of
the surpluses on lattices of half the spacing, a quarter, and so on. Each of these is carried into
the cells by the hat functions of the same spacing, on Freudenthal's subdivision. If it has the
values v at the spacing h, the mean square of its gradient is at most a constant times h^(d−2) Σ v².
The roots of these sums add up to the remainder's *amplitude*.

The series converges for continuous data such as kinks and steep fronts. At a jump its terms stop
falling, and indeed no function of finite energy takes such data.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...cellwise.fields import Field
from ...cellwise.points import QuadraturePoints
from ...cellwise.quadrature.approximation import FEW_POINTS
from ...reference.cell import ReferenceCell
from ...reference.hierarchy import Hierarchy
from ...reference.rules import drawn_in
from .rims import Rims, inset

# By the side's dimension: the coarsest lattice's intervals, and two numbers of halvings. An odd
# number keeps the points out of step with data that oscillates along the mesh.
_COARSEST, _HALVINGS = {1: 7, 2: 5}, {1: (3, 10), 2: (2, 5)}
SPACING = 1 / min(_COARSEST.values())
# The factor from one term to the next is 0.35 for smooth data, 0.5 at a kink, and 1 at a jump.
_SLOWEST_KINK, _JUMP = 0.75, 0.85


class Remainder(NamedTuple):
    """The remainder on each side.

    Attributes:
        on_edges: (side, edge) The amplitude of its values on each edge.
        inside: (side) That of its values inside a face; zero in 2D.
        diverges: (side) Whether the terms have not begun to fall at the finest spacing.
    """

    on_edges: np.ndarray
    inside: np.ndarray
    diverges: np.ndarray


def measure_remainder(
    rims: Rims, basis: Hierarchy, terms: np.ndarray, missed: np.ndarray, is_slow: np.ndarray
) -> Remainder:
    """Sum the series for the data less Σ terms[side, function] basis. Collective.

    Args:
        rims: The data.
        basis: On a side.
        terms: The expansion.
        missed: (side) The remainder's root mean square at other points, to check a lattice by.
        is_slow: (side) Whether the expansion converges too slowly for the data to be smooth.
    """
    side, near = basis.reference, inset(rims.region)
    coarse, fine = (_lattice(side, halvings, near) for halvings in _HALVINGS[side.dim])
    amplitudes, diverges = np.zeros((len(terms), coarse.entities)), np.zeros(len(terms), bool)

    def series(lattice: _Lattice, field: Field, rows: np.ndarray) -> tuple:
        table, rounding = basis(lattice.rule.points).T, rims.rounding[rows]

        def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            return lattice.series(values - terms[rows[qp.rows]] @ table, rounding[qp.rows])

        return rims.region[rows].map(lattice.rule, work, field)

    ends = np.cumsum([0, *(len(each.region) for each in rims.data)])
    for (region, field, rough), first, end in zip(rims.data, ends, ends[1:], strict=False):
        rows = np.arange(first, end)
        is_missed = missed[rows] > rims.rounding[rows]
        if (
            field.degree is not None
            and field.degree <= basis.degree
            and not region[is_missed].count()
        ):
            continue
        amplitudes[rows], _, size = series(coarse, field, rows)
        unlike = abs(missed[rows] - size) > 2 * np.minimum(missed[rows], size) + rims.rounding[rows]
        closer = rough | unlike | (is_slow[rows] & is_missed)
        # On a small mesh, look everywhere for what lies between the points.
        closer |= field.switches and region.count() * len(fine.rule.weights) <= FEW_POINTS
        if region[closer].count():
            amplitudes[rows[closer]], rates, _ = series(fine, field, rows[closer])
            diverges[rows[closer]] = rates > _JUMP
    return Remainder(amplitudes[:, :-1], amplitudes[:, -1], diverges)


@functools.cache
def gradient_constant(cell: ReferenceCell) -> float:
    """The constant above, for a regular simplex with unit edges.

    It is the number of small simplices at a point of a side, times the largest eigenvalue of any
    one's stiffness matrix.
    """
    dim = cell.dim
    # In the partial sums of the coordinates, the small simplices are paths along the axes.
    paths = np.eye(dim)[list(itertools.permutations(range(dim)))].cumsum(axis=1)
    edges = -np.diff(paths, axis=2, append=0) @ np.linalg.inv(cell.from_regular).T
    slopes = np.linalg.inv(edges) @ np.column_stack([-np.ones(dim), np.eye(dim)])
    return hats_at_a_point(cell) * float(np.linalg.norm(slopes, 2, axis=(1, 2)).max() ** 2)


def hats_at_a_point(cell: ReferenceCell) -> int:
    """How many small simplices of a cell touch a lattice point of its side, at most."""
    return 3 if cell.dim == 2 else 12


class _Lattice:
    """Nested lattices on a side, and the sums that turn samples on the finest into the series."""

    def __init__(self, side: ReferenceCell, halvings: int, inset: float) -> None:
        dim = side.dim
        self._dim, self._halvings, intervals = dim, halvings, _COARSEST[dim] * 2**halvings
        index = np.indices(dim * [intervals + 1]).reshape(dim, -1).T
        index = index[index.sum(axis=1) <= intervals]
        self.rule = drawn_in(side, index / intervals, inset)
        self._hats = np.column_stack([intervals - index.sum(axis=1), index])
        self._numbers = np.zeros(dim * [intervals + 1], int)
        self._numbers[tuple(index.T)] = np.arange(len(index))
        self._edges = side.edges
        self.entities = len(self._edges) + 1
        self._differences, self._sums = self._tabulate()

    def _tabulate(self) -> tuple[csr_array, csr_array]:
        """The matrices from samples to differences, and from their squares to (level, column).

        The columns are the surpluses on each edge, those inside, and last all second differences.
        """
        hats, count = self._hats, len(self._hats)
        entity = np.full(count, self.entities - 1)
        for number, ends in enumerate(self._edges):
            entity[hats[:, ends].sum(axis=1) == hats.sum(axis=1)] = number

        differences, sums, done = [], [], 0
        for level in range(self._halvings + 1):
            scale = (_COARSEST[self._dim] * 2.0**level) ** (1 - self._dim)
            column = level * (self.entities + 1)
            for stencil, points, is_surplus in self._stencils(level):
                rows, ones = done + np.arange(len(is_surplus)), np.ones(len(is_surplus))
                differences += [(w * ones, rows, at) for w, at in zip(stencil, points, strict=True)]
                sums.append((scale * is_surplus, rows, column + entity[points[0]]))
                sums.append((scale * ones, rows, np.full(len(rows), column + self.entities)))
                done += len(rows)
        return _sparse(differences), _sparse(sums)

    def _stencils(self, level: int) -> Iterator[tuple[list[float], list[np.ndarray], np.ndarray]]:
        """Weights, the points that they apply to, and which results are surpluses.

        The coarsest level has the values themselves. The others have a value less the mean of its
        two neighbours along each edge. That is a surplus if the point is new on this level.
        """
        stride = 2 ** (self._halvings - level)
        on_level = ~(self._hats % stride).any(axis=1)
        if not level:
            yield [1.0], [np.flatnonzero(on_level)], np.ones(on_level.sum(), bool)
        for ends in self._edges if level else ():
            middles = np.flatnonzero(on_level & self._hats[:, ends].all(axis=1))
            hats, step = (
                self._hats[middles],
                stride * (np.eye(self._dim + 1, dtype=int)[ends].T @ [1, -1]),
            )
            neighbours = [
                self._numbers[tuple(each[:, 1:].T)] for each in (hats + step, hats - step)
            ]
            is_new = (hats[:, ends] // stride % 2 == 1).all(axis=1)
            yield [1.0, -0.5, -0.5], [middles, *neighbours], is_new

    def series(self, values: np.ndarray, rounding: np.ndarray) -> tuple[np.ndarray, ...]:
        """From values[side, point]: the amplitudes (side, entity), the last rate, and the size."""
        differences = np.maximum(abs(self._differences @ values.T) - rounding, 0)
        terms = np.sqrt(self._sums.T @ differences**2).T
        terms = terms.reshape(len(values), self._halvings + 1, self.entities + 1)
        # Unlike the surpluses, all second differences together hardly depend on where a kink lies.
        before, last = terms[:, -2, -1], terms[:, -1, -1]
        rates = last / np.maximum(before, 1e-300) * (last > 100 * rounding)  # noise adds up too
        assumed = np.clip(rates, _SLOWEST_KINK, _JUMP)
        amplitudes = terms[..., :-1].sum(axis=1) + (last * assumed / (1 - assumed))[:, None]
        amplitudes[:, -1] *= self._dim > 1
        return amplitudes, rates, np.sqrt((abs(values) ** 2).mean(axis=1))


_lattice = functools.cache(_Lattice)


def _sparse(entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> csr_array:
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (rows, columns))).tocsr()

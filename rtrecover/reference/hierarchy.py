"""A hierarchical basis on a cell, which stays well conditioned at very high degrees."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .cell import ReferenceCell, barycentric

_STEP = 2.0**-100  # Its square is far below rounding, and dividing by it is exact.


class Hierarchy:
    """The hat functions of the corners, then the functions of each edge, then of each face.

    Each vanishes on all entities that do not contain its own. Reversing an edge changes the signs
    of its odd functions only. Each is a product of such functions on the cell's factors. Away from
    its entity, a function of degree n falls like an n-th power, which keeps its energy small.

    Args:
        cell: The reference cell.
        degree: The highest degree of its functions.
        faces: Whether to include the functions of the faces.

    Attributes:
        labels: For each function its entity's corners, and its number there.
        degrees: (function) The degree of each.
    """

    def __init__(self, cell: ReferenceCell, degree: int, faces: bool) -> None:
        self.reference = cell
        self.degree = degree
        self._entities = [tuple(each) for dim in cell.entities[: 2 + faces] for each in dim]
        self.labels = []
        degrees = []
        for entity in self._entities:
            counts = [len(corners) for corners in self._in_factors(entity)]
            for numbers in itertools.product(*(_numbers(count, degree) for count in counts)):
                self.labels.append((entity, sum(numbers, ())))
                degrees.append(max(n + sum(each) for n, each in zip(counts, numbers, strict=True)))
        self.degrees = np.array(degrees)

    def _in_factors(self, entity: tuple[int, ...]) -> list[np.ndarray]:
        """For each factor, the corners of the simplex onto which an entity projects."""
        return [np.unique(each) for each in self.reference.factor_corners[list(entity)].T]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(point, function) The values of the basis at reference points[point, axis]."""
        hats = [barycentric(points[:, axes]).T for axes in self.reference.factors]
        values: list[np.ndarray] = []
        for entity in self._entities:
            factors = [own[i] for own, i in zip(hats, self._in_factors(entity), strict=True)]
            across = math.prod(each[0] for each in factors if len(each) == 1)
            for functions in itertools.product(*(_bubbles(each, self.degree) for each in factors)):
                values.append(math.prod(functions) * across ** (self.degrees[len(values)] - 1))
        return np.array(values).T

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """(point, axis, function) The gradients, by a complex step, which loses no digits."""
        axes = np.eye(self.reference.dim)
        slopes = [self(points + 1j * _STEP * axis).T.imag / _STEP for axis in axes]
        return np.stack(slopes, axis=2).transpose(1, 2, 0)  # The functions stay apart in memory.

    def on_sides(self, facet: "Hierarchy") -> np.ndarray:
        """(side, function) For each function of a facet's basis, the one here with that trace."""
        index = {label: i for i, label in enumerate(self.labels)}
        return np.array(
            [
                [index[tuple(corners[list(own)]), number] for own, number in facet.labels]
                for corners in self.reference.sides
            ]
        )


def _numbers(corners: int, degree: int) -> list[tuple[int, ...]]:
    """The numbers of the functions that `_bubbles` gives for a simplex with so many corners."""
    numbers = itertools.product(range(degree), repeat=corners - 1)
    return [each for each in numbers if corners + sum(each) <= degree]


def _bubbles(hats: np.ndarray, degree: int) -> list[np.ndarray]:
    """The functions of a vertex, an edge or a triangle, from its hats[corner, point]."""
    if len(hats) == 1:
        return [hats[0]]
    if len(hats) == 2:
        a, b = hats
        return [a * b * each for each in _jacobi(2, 2, b - a, a + b, degree - 1)]
    base = hats[0] + hats[1]
    apex = hats[2]
    return [
        along * apex * across
        for i, along in enumerate(_bubbles(hats[:2], degree - 1))
        for across in _jacobi(2 * i + 5, 2, apex - base, apex + base, degree - 2 - i)
    ]


def _jacobi(a: int, b: int, x: np.ndarray, t: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The polynomials tⁿ P_n(x / t) for Jacobi's weights a and b, by their recurrence."""
    before = np.zeros_like(x)
    now = np.ones_like(x)
    for n in range(count):
        yield now
        s = 2 * n + a + b
        rising = (s + 1) * ((s + 2) * s * x + (a * a - b * b) * t) * now
        falling = 2 * (n + a) * (n + b) * (s + 2) * t * t * before
        before = now
        now = (rising - falling) / (2 * (n + 1) * (n + a + b + 1) * s)

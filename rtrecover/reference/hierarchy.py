"""A hierarchical basis on a cell, which stays well conditioned at very high degrees."""

from collections.abc import Iterator

import numpy as np

from .cell import ReferenceCell


class Hierarchy:
    """The hat functions of the corners, then the functions of each edge, then of each face.

    Each vanishes on all entities that do not contain its own. Reversing an edge changes the signs
    of its odd functions only.

    Args:
        cell: Its reference cell.
        degree: The highest.
        faces: Whether to include the functions of the faces.

    Attributes:
        labels: For each function its entity's corners, and its number there.
        degrees: (function)
    """

    def __init__(self, cell: ReferenceCell, degree: int, faces: bool) -> None:
        self.reference, self.degree, entities = cell, degree, cell.entities
        self._faces = entities[2] if faces else []
        on_edge = [(i,) for i in range(degree - 1)]
        on_face = [(i, j) for i in range(degree - 2) for j in range(degree - 2 - i)]
        self.labels = [((corner,), ()) for corner in range(len(cell.corners))]
        self.labels += [(tuple(edge), i) for edge in entities[1] for i in on_edge]  # type: ignore[misc]
        self.labels += [(tuple(face), ij) for face in self._faces for ij in on_face]  # type: ignore[misc]
        self.degrees = np.array([len(corners) + sum(number) for corners, number in self.labels])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(point, function) The values."""
        hats = self.reference.hats(points).T
        values = list(hats)
        for a, b in self.reference.edges:
            values += self._on_edge(hats[a], hats[b], self.degree - 1)
        for a, b, c in self._faces:
            base = hats[a] + hats[b]
            for i, along in enumerate(self._on_edge(hats[a], hats[b], self.degree - 2)):
                across = _jacobi(2 * i + 5, 2, hats[c] - base, hats[c] + base, self.degree - 2 - i)
                values += [along * hats[c] * each for each in across]
        return np.array(values).T

    @staticmethod
    def _on_edge(a: np.ndarray, b: np.ndarray, count: int) -> list[np.ndarray]:
        return [a * b * each for each in _jacobi(2, 2, b - a, a + b, count)]

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """(point, axis, function) By a complex step, which is exact up to rounding."""
        return (
            np.stack([self(points + 1e-30j * step).imag for step in np.eye(self.reference.dim)], 1)
            * 1e30
        )

    def on_sides(self, facet: "Hierarchy") -> np.ndarray:
        """(side, function) Which of these functions is each of a facet's there."""
        index = {label: i for i, label in enumerate(self.labels)}
        return np.array(
            [
                [index[tuple(corners[list(own)]), number] for own, number in facet.labels]
                for corners in self.reference.sides
            ]
        )


def _jacobi(a: int, b: int, x: np.ndarray, t: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The polynomials tⁿ P_n(x / t) for Jacobi's weights a and b, by their recurrence."""
    before, now = np.zeros_like(x), np.ones_like(x)
    for n in range(count):
        yield now
        s = 2 * n + a + b
        rising = (s + 1) * ((s + 2) * s * x + (a * a - b * b) * t) * now
        falling = 2 * (n + a) * (n + b) * (s + 2) * t * t * before
        before, now = now, (rising - falling) / (2 * (n + 1) * (n + a + b + 1) * s)

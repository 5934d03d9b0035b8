"""The shapes that a mesh stands for, and the sides of its cells that lie on each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    """One smooth curve or surface.

    Attributes:
        closest: Takes points[point, axis] to the closest ones on it. It is None if the shape is
            made of flat facets, each of which then stays in its own line or plane.
        error: How far those points may lie from the true shape, beyond rounding.
    """

    closest: Callable[[np.ndarray], np.ndarray] | None = None
    error: float = 0.0


class Rim(NamedTuple):
    """A curve in space along which surfaces meet.

    Attributes:
        curve: The curve.
        distances: Takes points[point, axis] to their distances from it, between its ends.
        labels: For each of the surfaces, its labels.
    """

    curve: Shape
    distances: Callable[[np.ndarray], np.ndarray]
    labels: list[list[int]]


# A label is a place in the list of shapes, which begins with these three. A shape is listed once
# for each tag on it, so that the line between two tags stays where it is.
FREE = 0  # The side lies inside one material.
KEPT = 1  # The side is curved, and is its own true shape.
FLAT = 2  # The side is flat, and is its own true shape.
FIRST_SHAPES = (Shape(), Shape(), Shape())


class Outline(NamedTuple):
    """The true boundary and interfaces of a mesh.

    Attributes:
        shapes: The curves or surfaces, by their labels. All ranks have the same.
        rims: The known curves along which surfaces meet. All ranks have the same.
        labels: (owned cell, side) The label of the shape on which each side lies.
    """

    shapes: list[Shape]
    rims: list[Rim]
    labels: np.ndarray

    @property
    def is_curved(self) -> bool:
        """Whether any cell has to be bent. If not, the mesh is its own true shape."""
        return any(each.closest for each in [*self.shapes, *(rim.curve for rim in self.rims)])


def closest_points(shapes: list[Shape], labels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(..., axis) Each point's closest on the shape of its label; or itself, if that is flat."""
    found = points.copy()
    for label in np.unique(labels):
        if closest := shapes[label].closest:
            found[labels == label] = closest(points[labels == label])
    return found

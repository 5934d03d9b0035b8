"""Find the points that lie on several shapes at once, by Newton's method.

A shape is known only by its closest points. They give its tangent planes too: from a point beside
the shape, the way to the closest one is a normal.
"""

from typing import NamedTuple

import numpy as np

from .outline import Shape, closest_points

_PROBE = 1e-3  # A normal is found so many cell sizes from its shape: near, but far above rounding.
_STEPS = 50  # Where shapes touch, a step only halves the distance. So many reach rounding.
_LEAST_DAMPING = 1 / 16  # If so short a step brings the shapes no nearer, they do not meet here.


class Seats(NamedTuple):
    """Where some points have to lie.

    Attributes:
        labels: (point, slot) The shapes, filled up with `FREE`.
        freedom: (point, axis, axis) The projection onto the directions in which a point may move.
        sizes: (point) The size of its cell.
        least_angles: (point) Shapes at a smaller angle count as one.
    """

    labels: np.ndarray
    freedom: np.ndarray
    sizes: np.ndarray
    least_angles: np.ndarray

    def take(self, points: np.ndarray) -> "Seats":
        """The seats of some of the points."""
        return Seats(*(each[points] for each in self))


def intersect(
    shapes: list[Shape], seats: Seats, points: np.ndarray, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """Move points[point, axis] onto all of their shapes, as far as those meet.

    Returns:
        The new points, and (point) how far each still is from its farthest shape.
    """
    x = points.copy()
    for labels in seats.labels.T:
        x += np.einsum("pab,pb->pa", seats.freedom, closest_points(shapes, labels, x) - x)

    counts = np.array([each.closest is not None for each in shapes])[seats.labels].sum(axis=1)
    is_confined = np.trace(seats.freedom, axis1=1, axis2=2) < x.shape[1] - 0.5
    doubtful = np.flatnonzero(counts + is_confined > 1)
    gaps = np.zeros(len(x))
    errors = np.array([each.error for each in shapes])[seats.labels[doubtful]].sum(axis=1)
    x[doubtful], gaps[doubtful] = _newton(
        shapes, seats.take(doubtful), x[doubtful], rounding + errors
    )
    return x, gaps


def normals_near(shapes: list[Shape], seats: Seats, points: np.ndarray) -> np.ndarray:
    """(point, slot, axis) The unit normals of each point's curved shapes, and else zeros."""
    feet, _ = _feet(shapes, seats.labels, points)
    return _unit(_probe(shapes, seats, feet, _rough_normals(shapes, seats, feet)))


def _newton(
    shapes: list[Shape], seats: Seats, x: np.ndarray, tolerances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Step to where the tangent planes meet, for as long as that narrows the gaps."""
    feet, gaps = _feet(shapes, seats.labels, x)
    normals = np.zeros(feet.shape)
    damping = np.ones(len(x))
    active = np.flatnonzero(gaps > tolerances)
    normals[active] = _rough_normals(shapes, seats.take(active), feet[active])
    for _ in range(_STEPS):
        if not len(active):
            break
        here = seats.take(active)
        normals[active] = _unit(_probe(shapes, here, feet[active], normals[active]))
        misses = (normals[active] * (feet[active] - x[active, None])).sum(axis=2)
        steps = _shortest_steps(here, normals[active], misses, tolerances[active])
        tried = x[active] + damping[active, None] * steps
        new_feet, new_gaps = _feet(shapes, here.labels, tried)

        is_nearer = new_gaps < gaps[active]
        moved = active[is_nearer]
        x[moved] = tried[is_nearer]
        feet[moved] = new_feet[is_nearer]
        gaps[moved] = new_gaps[is_nearer]
        damping[active] = np.where(is_nearer, 1, damping[active] / 2)
        is_open = steps.any(axis=1) & (damping[active] >= _LEAST_DAMPING)
        active = active[is_open & (gaps[active] > tolerances[active])]
    return x, gaps


def _feet(shapes: list[Shape], labels: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The closest points[point, slot, axis] on each point's shapes, and its greatest distance."""
    feet = closest_points(shapes, labels, x[:, None].repeat(labels.shape[1], axis=1))
    return feet, np.linalg.norm(feet - x[:, None], axis=2).max(axis=1, initial=0)


def _probe(
    shapes: list[Shape], seats: Seats, feet: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """(point, slot, axis) The normal parts of short steps from the shapes in some directions."""
    probes = feet + _PROBE * seats.sizes[:, None, None] * directions
    return probes - closest_points(shapes, seats.labels, probes)


def _rough_normals(shapes: list[Shape], seats: Seats, feet: np.ndarray) -> np.ndarray:
    """(point, slot, axis) The shapes' normals, from the axis that leaves each most steeply."""
    parts = np.array([_probe(shapes, seats, feet, axis) for axis in np.eye(feet.shape[2])])
    steepest = np.linalg.norm(parts, axis=3, keepdims=True).argmax(axis=0, keepdims=True)
    return _unit(np.take_along_axis(parts, steepest, axis=0)[0])


def _shortest_steps(
    seats: Seats, normals: np.ndarray, misses: np.ndarray, tolerances: np.ndarray
) -> np.ndarray:
    """(point, axis) The shortest permitted steps s with normal · s = miss for each shape."""
    left, angles, right = np.linalg.svd(normals @ seats.freedom, full_matrices=False)
    parts = np.einsum("psi,ps->pi", left, misses)
    # A small angle would turn the rounding in a miss into a long step.
    counts = (angles > seats.least_angles[:, None]) & (abs(parts) > tolerances[:, None] / 2)
    lengths = np.divide(parts, angles, out=np.zeros(parts.shape), where=counts)
    return np.einsum("pi,pia->pa", lengths.clip(-seats.sizes[:, None], seats.sizes[:, None]), right)


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Vectors of length 1 along the last axis, or of length 0."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)

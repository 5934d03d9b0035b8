"""Mirror a piece of a well in the planes beside it, in coordinates that make the diffusion round.

The flux of a piece and its image runs along their mirror, so that a wall there is exactly tight.
"""

from typing import NamedTuple

import numpy as np

# An image is needless beyond so many radii of a cell from its mirror: the flow through the mirror
# is then smooth, and a polynomial cancels it.
_SMOOTH = 1.5
_MOST_REFLECTIONS = 16  # between two mirrors that face each other; each costs in every step
_ENDLESS = 30  # A line that is so many radii of a cell long has no ends that its patch could feel.
_KINK = 0.7  # Walls whose normals have a larger cosine are one bent wall, with one mirror.
_FACING = -0.9  # Those with a smaller cosine face each other.
_SQUARE = 0.02  # The error of a cosine or a share of a length that still counts as exact.


class Mirror(NamedTuple):
    """A plane beside a piece.

    Attributes:
        normal: (axis) Its unit normal, which points away from the piece.
        level: The normal's product with the plane's points.
        middle: (axis) That of the side which it touches.
        sign: That of an image in it.
        is_needed: Whether it is the boundary. Otherwise it only makes the flux more accurate.
    """

    normal: np.ndarray
    level: float
    middle: np.ndarray
    sign: int
    is_needed: bool

    def clearances(self, points: np.ndarray) -> np.ndarray:
        """(...) How far points[..., axis] lie in front of the plane."""
        return self.level - points @ self.normal

    def hides(self, other: "Mirror") -> bool:
        """Whether another mirror is of no use beside this one, since it is alike or behind it."""
        return self.normal @ other.normal > _KINK or bool(self.clearances(other.middle) < 0)


def choose(candidates: list[Mirror]) -> list[list[Mirror]]:
    """Choose among planes by rising distance. A group is one mirror, or two that face each other.

    Images are exact only if the groups are at right angles. So a plane that is not needed is left
    out if it is at another angle to any.
    """
    groups: list[list[Mirror]] = []
    needed = [each for each in candidates if each.is_needed]
    for mirror in candidates:
        chosen = [each for group in groups for each in group]
        if any(each.hides(mirror) for each in chosen):
            continue
        cosines = np.abs([mirror.normal @ each.normal for each in needed + chosen])
        if not mirror.is_needed and (np.minimum(cosines, 1 - cosines) > _SQUARE).any():
            continue
        facing = [group for group in groups if mirror.normal @ group[0].normal < _FACING]
        if facing:
            facing[0].append(mirror)
        elif len(groups) < len(mirror.normal):
            groups.append([mirror])
    return groups


def with_images(
    ends: np.ndarray, groups: list[list[Mirror]], size: float
) -> tuple[np.ndarray, np.ndarray]:
    """A piece and its images, as their ends[pole, end, axis] and signs[pole].

    The nearest mirrors come last, so they are exact even in a corner that is not square.

    Args:
        ends: (end, axis) Those of the piece.
        groups: What `choose` gives.
        size: The radius of the piece's cells.
    """
    across = [group for group in groups if _spans(ends, group, size)]
    if across:  # The images would join up to one straight line.
        along = (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0])
        ends = ends + _ENDLESS * size * np.array([-along, along])
    poles = ends[None]
    signs = np.ones(1)
    for group in reversed(groups):
        if across and group is across[0]:
            continue
        found = [(poles, signs)]
        for first in range(len(group)):
            images = (poles, signs)
            for turn in range(_MOST_REFLECTIONS if len(group) > 1 else 1):
                images = _reflected(*images, group[(first + turn) % len(group)], _SMOOTH * size)
                found.append(images)
        poles, signs = map(np.concatenate, zip(*found, strict=True))
    return poles, signs


def _spans(ends: np.ndarray, group: list[Mirror], size: float) -> bool:
    """Whether a piece runs from one wall to another, and squarely to both."""
    length = np.linalg.norm(ends[1] - ends[0])
    if len(group) != 2 or not length:
        return False
    along = (ends[1] - ends[0]) / length
    return all(
        mirror.sign > 0
        and abs(mirror.clearances(ends)).min() < _SQUARE * length
        and size * np.linalg.norm(mirror.normal - along * (mirror.normal @ along))
        < _SQUARE * length
        for mirror in group
    )


def _reflected(
    poles: np.ndarray, signs: np.ndarray, mirror: Mirror, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """The images of those poles that lie in front of a mirror, and within reach of it."""
    clearances = mirror.clearances(poles)
    is_seen = (clearances.mean(axis=1) > 0) & (clearances.min(axis=1) < reach)
    images = poles + 2 * clearances[..., None] * mirror.normal
    return images[is_seen], mirror.sign * signs[is_seen]

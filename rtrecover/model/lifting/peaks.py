"""Follow the tail's `series` into peaks whose places are known, as those of a well's potential are.

Such a peak may be far narrower than any whole lattice. So only the pieces near it are halved, until
each is small beside its distance from all foci. There the terms fall as those of smooth data do.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...algebra.segments import off_segments
from ...cellwise.fields import Field
from ...cellwise.points import QuadraturePoints
from ...cellwise.quadrature.bodies import Foci
from ...cellwise.regions import Region
from ...reference.rules import Rule
from .levels import levels_of

_SMOOTH = 1.5  # A function is about quadratic on a piece that is so many diameters from its foci.
_RATE = 0.5  # The terms then fall by 0.35 a level, which leaves room for the next order.
_MOST_PIECES = 100_000  # So many follow a screen along a face, down to 1e-4 of that face.
_DEEPEST = 44  # After so many halvings, the points of a piece differ by a few roundings.


class Peaks(NamedTuple):
    """A part of some boundary values that is smooth but for its foci.

    Attributes:
        field: That part.
        others: The values without it.
        foci: Gives those of any sides.
        marks: (cell, side) Where it has a peak that a coarse lattice may miss.
    """

    field: Field
    others: Field
    foci: Callable[[Region], Foci]
    marks: np.ndarray


def narrower(sides: Region, foci: Callable[[Region], Foci], share: float) -> Region:
    """Those sides on which a function may vary within about a share of their size. Collective."""
    halvings = round(np.log2(_SMOOTH / share))
    for depth, found in enumerate(_towards(sides, foci, 1)):
        if depth == halvings:
            return sides[np.unique(found.owners[found.is_near])]
    return sides[:0]


def beyond(peaks: Peaks, sides: Region, coarsest: int, halvings: int) -> np.ndarray:
    """(side) The sum of the peaks' terms beyond a lattice; ∞ if it takes too many. Collective.

    Args:
        peaks: The function.
        sides: Where to sum it.
        coarsest: The number of intervals of the series' first lattice.
        halvings: How often the last lattice that is left out has halved those.
    """
    cell = sides.reference
    levels = levels_of(cell, 2)
    rule = Rule(cell, levels.points, np.ones(len(levels.points)))
    amplitudes = np.zeros(len(sides))

    def squares(_: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        return (abs(values * rule.weights @ levels.stencils) ** 2).sum(axis=1)

    for level, found in enumerate(_towards(sides, peaks.foci, coarsest), 1):
        pieces, owners, is_near, is_lost = found
        terms = pieces.map(rule, squares, peaks.field) / (coarsest * 2**level) ** (cell.dim - 1)
        near, far = (np.bincount(owners, terms * each, len(sides)) for each in (is_near, ~is_near))
        amplitudes += np.sqrt(near) * (level > halvings)
        amplitudes += np.sqrt(far) * _RATE ** max(halvings + 1 - level, 0) / (1 - _RATE)
        amplitudes[is_lost] = np.inf
    return amplitudes


class _Generation(NamedTuple):
    """Some pieces of one size.

    Attributes:
        pieces: They lie on some sides.
        owners: (piece) The place of its side among those.
        is_near: (piece) Whether it is too near to a focus, so that its children follow.
        is_lost: (side) Whether those do not follow after all, being too many or too small.
    """

    pieces: Region
    owners: np.ndarray
    is_near: np.ndarray
    is_lost: np.ndarray


def _towards(sides: Region, foci: Callable[[Region], Foci], splits: int) -> Iterator[_Generation]:
    """Halve the pieces of a lattice on some sides, while they are near a focus. Collective."""
    cell = sides.reference
    children = levels_of(cell, 2).children
    corners = np.tile(cell.subdivision(splits), (len(sides), 1, 1))
    owners = np.arange(len(sides)).repeat(splits**cell.dim)
    for depth in itertools.count():
        pieces = replace(sides[owners], corners=corners)
        if not pieces.count():
            return
        is_near = _breadths(pieces, foci(pieces)) < _SMOOTH
        counts = np.bincount(owners, is_near, len(sides)) * len(children)
        is_lost = counts > _MOST_PIECES * (depth < _DEEPEST)
        yield _Generation(pieces, owners, is_near, is_lost)
        is_halved = is_near & ~is_lost[owners]
        corners = (children @ corners[is_halved, None]).reshape(-1, *corners.shape[1:])
        owners = owners[is_halved].repeat(len(children))


def _breadths(pieces: Region, foci: Foci) -> np.ndarray:
    """(piece) The length over which its foci let a function vary, in diameters. Collective.

    That is the distance from the nearest focus, or the radius of that if it is larger.
    """
    cell = pieces.reference
    rule = Rule(cell, cell.corners, np.ones(len(cell.corners)))
    corners = pieces.map(rule, lambda qp: np.moveaxis(qp.x[: qp.dim], 0, 2))
    corners = (corners[foci.members] - foci.centres[:, None]) @ foci.frames.swapaxes(1, 2)
    middles = corners.mean(axis=1)
    sizes = 2 * np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1, initial=0)
    halves = (foci.frames @ foci.halves[..., None])[..., 0]
    distances = np.linalg.norm(off_segments(middles, halves), axis=1) - sizes / 2
    radii = foci.radii * foci.roundness
    found = np.full(len(pieces), np.inf)
    np.minimum.at(found, foci.members, np.maximum(distances, radii) / sizes.clip(min=1e-300))
    return found

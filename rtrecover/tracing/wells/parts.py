"""Cut a well into pieces that emit evenly, and give each its mirrors and its patch of cells."""

from typing import NamedTuple

import numpy as np

from ...equation.wells import Well
from ...model.radial.mirrors import Mirrors, Sides, Sources
from ...reference.cell import ReferenceCell
from .vicinity import (
    FIXED,
    OPEN,
    Vicinity,
    axis_of,
    distances,
    lie_near,
    radii,
    round_frames,
    unit_vectors,
)

_TOUCHING = 1e-6  # A smaller share of a cell, or of a screen, is the rounding of single precision.
_ALIKE = 1e-3  # Conductivities that differ by a smaller share are one material.
_TIGHT = 0.1  # A cell that conducts less than this share of the well's is nearly a wall.
_BESIDE = 2  # A side whose middle lies within so many of its radii has a peak of the well's flow.
_WARPED = 0.25  # A plane that cuts a smaller share off a cell follows a warped side of that cell.
# An image is needless beyond so many radii of a cell from its mirror: the flow through the mirror
# is then smooth, and a polynomial cancels it.
_SMOOTH = 1.5
_MOST_COPIES = 16  # between two mirrors that face each other; each costs in every step
_ENDLESS = 30  # A line that is so many radii of a cell long has no ends that its patch could feel.
_SQUARE = 0.02  # The error of a share of a length that still counts as exact.


class Part(NamedTuple):
    """The radial part of one piece of a well. Its *round* coordinates make the diffusion round.

    Attributes:
        well: The well's index.
        share: The piece's share of the well's rate.
        frame: (axis, axis) The symmetric map from offsets from the well's centre to those.
        size: The radius of the piece's own cells, in round coordinates.
        ends: (pole, end, axis) The piece and its images, in round coordinates.
        signs: (pole) Theirs.
        cells: (cell) The patch, by the cells' numbers among those of all ranks.
        is_rim: (cell, side) Where the patch ends, or has a barrier or Dirichlet data.
        is_fixed: (cell, side) The last of these, through which the part may flow.
    """

    well: int
    share: float
    frame: np.ndarray
    size: float
    ends: np.ndarray
    signs: np.ndarray
    cells: np.ndarray
    is_rim: np.ndarray
    is_fixed: np.ndarray


class _Piece(NamedTuple):
    """A stretch of a well's axis: its ends[end, axis], its weight, and holds[cell] who has it."""

    ends: np.ndarray
    weight: float
    holds: np.ndarray


class _Round(NamedTuple):
    """A piece of a well and its vicinity, in its round coordinates. See `Part` for the others."""

    well: int
    piece: _Piece
    around: Vicinity
    frame: np.ndarray
    size: float


def parts_of(wells: list[Well], vicinities: dict[int, Vicinity], cell: ReferenceCell) -> list[Part]:
    """The radial parts of some wells. One that is wider than its cells is resolved without."""
    found = []
    for index, around in vicinities.items():
        well = wells[index]
        # A bore may reach into the mesh though its axis does not.
        pieces = _pieces(well, around, 0.0) or _pieces(well, around, well.radius)
        if any(radii(around.corners[piece.holds]).max() > well.radius for piece in pieces):
            total = sum(piece.weight for piece in pieces)
            pieces = [piece._replace(weight=piece.weight / total) for piece in pieces]
            found += [_made_round(index, piece, around) for piece in pieces]
    if not found:
        return []

    ends = np.array([each.piece.ends for each in found])
    sizes = np.array([each.size for each in found])
    halves = (ends[:, 1] - ends[:, 0]) / 2
    units = np.tile(np.eye(cell.dim), (len(found), 1, 1))
    extents = np.full((len(found), 2), 1 - 4 * _ALIKE)  # A piece may just pass its mirror.
    sources = Sources(ends.mean(axis=1), halves, 0 * sizes, units, _TOUCHING * sizes, extents)
    sides = [_candidates(number, each, cell) for number, each in enumerate(found)]
    mirrors = sources.mirrors(Sides(*map(np.concatenate, zip(*sides, strict=True))), 2 * cell.dim)

    # Between two walls that it meets squarely, a piece's images would join up to a straight line.
    is_spanned = _is_met_squarely(mirrors, halves, sizes)
    is_endless = is_spanned.sum(axis=1, keepdims=True) > 1
    halves = halves + is_endless * _ENDLESS * sizes[:, None] * unit_vectors(halves)
    images = sources.images(mirrors.unless(is_spanned & is_endless), _SMOOTH * sizes, _MOST_COPIES)
    turned = np.linalg.solve(images.frames, halves[images.wells, :, None])[..., 0]
    poles = np.stack([images.centres - turned, images.centres + turned], axis=1)
    return [
        _part(each, mirrors.at(number), poles[own], images.signs[own])
        for number, each in enumerate(found)
        for own in [images.wells == number]
    ]


def _pieces(well: Well, around: Vicinity, slack: float) -> list[_Piece]:
    """The stretches of a well's axis between barriers and changes of material.

    Their weights are those by which the cells share a screen. A cell holds what lies within
    ``slack`` of its sides.
    """
    axis = axis_of(well)
    allowed = slack + _TOUCHING * radii(around.corners)[:, None]
    starts = np.einsum("csa,csa->cs", axis[0] - around.points, around.normals)
    slopes = around.normals @ (axis[1] - axis[0])
    is_along = abs(slopes) <= allowed - slack
    holds = ~(is_along & (starts > allowed)).any(axis=1)
    if well.ends is None:
        return [_Piece(axis, 1.0, holds)] if holds.any() else []

    crossings = -starts / np.where(is_along, 1, slopes)
    entries = np.where(~is_along & (slopes < 0), crossings, 0).max(axis=1)
    exits = np.where(~is_along & (slopes > 0), crossings, 1).min(axis=1)
    holds &= exits - entries > _TOUCHING
    cuts = np.sort(np.concatenate([entries[holds], exits[holds]]))
    cuts = cuts[np.diff(cuts, prepend=-1) > _TOUCHING]
    middles = (cuts[:-1] + cuts[1:])[:, None] / 2
    covers = holds & (entries < middles) & (middles < exits)

    # The determinant of a tensor across a direction is its own times its inverse's entry along it.
    along = (axis[1] - axis[0]) / np.linalg.norm(axis[1] - axis[0])
    scaled = around.tensors / around.tensors.max(initial=0)
    across = np.sqrt(np.linalg.det(scaled) * (np.linalg.inv(scaled) @ along @ along))
    densities = covers @ across / covers.sum(axis=1).clip(min=1)
    barriers = crossings[holds[:, None] & ~is_along & (around.kinds != OPEN)]
    is_break = (abs(cuts[1:-1, None] - barriers) <= _TOUCHING).any(axis=1)
    is_break |= abs(np.diff(densities)) > _ALIKE * densities[1:]
    return [
        _Piece(
            axis[0] + np.outer(cuts[[run[0], run[-1] + 1]], axis[1] - axis[0]),
            densities[run] @ np.diff(cuts)[run],
            covers[run].any(axis=0),
        )
        for run in np.split(np.arange(len(densities)), 1 + np.flatnonzero(is_break))
        if densities[run].any()
    ]


def _made_round(index: int, piece: _Piece, around: Vicinity) -> _Round:
    frame = round_frames(around.tensors[piece.holds].mean(axis=0))
    around = around._replace(
        corners=around.corners @ frame,
        points=around.points @ frame,
        normals=unit_vectors(around.normals @ np.linalg.inv(frame)),
    )
    size = radii(around.corners[piece.holds]).max()
    piece = piece._replace(ends=_onto_the_boundary(piece.ends @ frame, piece.holds, around, size))
    return _Round(index, piece, around, frame, size)


def _is_met_squarely(mirrors: Mirrors, halves: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(piece, mirror) Whether it is a wall on which the piece ends, and is square to it."""
    slacks = 2 * _SQUARE * np.linalg.norm(halves, axis=1, keepdims=True)
    rises = abs(mirrors.normals @ halves[..., None])[..., 0]
    cosines = (mirrors.normals @ unit_vectors(halves)[..., None])[..., 0]
    is_square = sizes[:, None] * np.sqrt(abs(1 - cosines**2)) < slacks
    return is_square & (mirrors.signs > 0) & (abs(mirrors.depths - rises) < slacks)


def _part(found: _Round, mirrors: Mirrors, ends: np.ndarray, signs: np.ndarray) -> Part:
    """The radial part of a piece with these poles. Its patch ends at its mirrors."""
    index, piece, around, frame, size = found
    offsets = around.corners.mean(axis=1) - piece.ends.mean(axis=0)
    in_patch = (offsets @ mirrors.normals.T < mirrors.depths).all(axis=1)
    in_patch = in_patch & lie_near(around.corners, piece.ends) | piece.holds
    is_rim = (around.kinds != OPEN) | ~np.append(in_patch, False)[around.neighbours]
    patch = around.numbers[in_patch], is_rim[in_patch], around.kinds[in_patch] == FIXED
    return Part(index, piece.weight, frame, size, ends, signs, *patch)


def _onto_the_boundary(
    ends: np.ndarray, holds: np.ndarray, around: Vicinity, size: float
) -> np.ndarray:
    """Move a piece that lies on a side of the boundary, or just outside it, exactly onto it."""
    is_boundary = holds[:, None] & (around.kinds != OPEN)
    for point, normal in zip(around.points[is_boundary], around.normals[is_boundary], strict=True):
        clearances = (point - ends) @ normal
        if clearances.max() < _TOUCHING * size:
            ends = ends + np.outer(clearances, normal)
    return ends


def _candidates(number: int, found: _Round, cell: ReferenceCell) -> Sides:
    """The sides that hold back the flow of the piece with this number.

    Those are the boundary, tight rock, and the faces of a layer that a screen passes through.
    """
    _, piece, around, _, size = found
    is_near = lie_near(around.corners, piece.ends)
    corners = around.corners[:, cell.sides]
    middles = corners.mean(axis=2)
    ranges = distances(middles, piece.ends)
    rounding = _TOUCHING * size
    levels = np.einsum("csa,csa->cs", around.points, around.normals)
    clearances = levels[..., None] - around.normals @ piece.ends.T
    is_in_front = clearances.min(axis=2) > -rounding - _ALIKE * clearances.max(axis=2)
    is_in_front &= clearances.max(axis=2) > rounding
    is_beside = is_near[:, None] & is_in_front & (ranges < _BESIDE * radii(corners))

    conductivities = np.trace(around.tensors, axis1=1, axis2=2)
    own = conductivities[piece.holds].mean()
    beyond = np.append(conductivities, own)[around.neighbours] / own
    is_pierced = piece.holds[:, None] & (clearances.min(axis=2) < rounding)
    is_needed = around.kinds != OPEN
    is_tight = (beyond < _TIGHT) & (conductivities[:, None] >= _TIGHT * own)
    is_helpful = is_tight | (is_pierced & (abs(beyond - 1) > _ALIKE))

    chosen = np.nonzero(is_beside & (is_needed | is_helpful))
    # A plane that cut through cells would leave the patch a jagged rim close to the well.
    heights = levels[chosen] - around.corners[is_near] @ around.normals[chosen].T
    cut_off = np.minimum(heights.max(axis=1), -heights.min(axis=1)) / np.ptp(heights, axis=1)
    allowed = np.where(is_pierced[chosen], _WARPED, _ALIKE)
    is_usable = is_needed[chosen] | (cut_off.max(axis=0, initial=0) < allowed)
    signs = np.where(around.kinds == FIXED, -1.0, 1.0)
    planes = (each[chosen] for each in (around.points, around.normals, radii(corners), signs))
    return Sides(np.full(len(is_usable), number), *planes).only(is_usable)

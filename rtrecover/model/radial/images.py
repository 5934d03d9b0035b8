"""The images that a bound gives each well: in the boundary, in an interface, and across a seam.

Without them, the rest would be as steep beside the boundary as the well's own potential. Any image
outside the mesh is a valid part of φ, and the right one meets the plane's condition exactly.

At an interface, an image holds on the well's side, and the well's own potential continues it on the
other. That *fold* is continuous too, and has its kink on the sides of the cells.
"""

from typing import NamedTuple

import numpy as np

from ...algebra.joins import matches
from ...bridge.nodes import MapKind
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.patches import Patches
from ...reference.rules import gauss
from .mirrors import Images, Mirrors, Sides, Sources

_SLACK = 1e-9  # Lengths that differ by this share of a patch are equal.
_NEAR = 0.35  # Beyond this share of the core, the cells' polynomials come near enough to an image.
_ROUNDINGS = 16  # A height above a plane is off by so many roundings of the coordinates.
_MOST_COPIES = 4  # They fill a wedge of 45°. Each costs as much as the well.


class Holdings(NamedTuple):
    """Which images hold on which pairs of a well and a cell, in the order of the pairs.

    Attributes:
        pairs: (row) The pair's number.
        images: (row) The image's.
        turns: (row, side) Whether the image is half of a fold, and ends on that side.
    """

    pairs: np.ndarray
    images: np.ndarray
    turns: np.ndarray


def mirrored(
    patches: Patches, tensors: np.ndarray, outer: np.ndarray, given: np.ndarray, is_open: np.ndarray
) -> tuple[Images, np.ndarray]:
    """The wells with their images, in up to one plane for each dimension. Collective.

    Args:
        patches: The wells.
        tensors: (well, axis, axis) Their K₀.
        outer: (cell, side) Where the boundary lies.
        given: (cell, side) Where u is given on it.
        is_open: (well, end) Whether a screen may go on beyond that end, outside the mesh.

    Returns:
        The images, and (well, end) how far each screen goes from its centre, in half lengths.
    """
    sources = _sources(patches, tensors, np.where(is_open, np.inf, 1.0))
    cells = patches.cutoffs.cells
    reaches = _NEAR * patches.cutoffs.cores
    sides = _sides_in_cores(patches, outer[cells] * np.where(given[cells], -1.0, 1.0))
    depths, clearances = sources.heights(sides)
    is_before = 2 * depths - clearances > -(sources.radii + sources.slacks)[sides.wells]
    sides = sides.only(is_before & (clearances < reaches[sides.wells]))
    mirrors = sources.mirrors(_of_all_ranks(patches, sides), patches.region.dim)
    mirrors = _unless(patches, mirrors, (_banks(patches, sources, mirrors) > 0).any(axis=2))

    # A screen ends where it has passed a given value, or its image would cancel it.
    wells, slots = np.nonzero(np.isfinite(mirrors.depths) & (mirrors.signs < 0))
    depths, normals, _ = mirrors.at(wells, slots)
    rises, widths = sources.rises(wells, normals)
    rows, ends = np.nonzero(rises > 0)
    np.minimum.at(sources.extents, (wells[rows], ends), (depths + widths)[rows] / rises[rows, ends])
    return sources.images(mirrors, reaches, _MOST_COPIES), sources.extents


def folded(
    patches: Patches, tensors: np.ndarray, images: Images, extents: np.ndarray, steps: np.ndarray
) -> tuple[Images, Holdings]:
    """Some images, their folds in each well's nearest interface, and where all hold. Collective.

    Args:
        patches: The wells.
        tensors: (well, axis, axis) Their K₀.
        images: Those so far.
        extents: (well, end) How far each screen goes. An image that reaches the interface gets no
            fold, whose source could lie in the mesh.
        steps: (pair, side) The step (k − k′) / (k + k′) across each inner side; else zero.
    """
    sources = _sources(patches, tensors, extents)
    sides = _sides_in_cores(patches, steps)
    depths, clearances = sources.heights(sides)
    slacks = sources.slacks[sides.wells]
    is_kept = (depths > sources.radii[sides.wells] + slacks) & (depths - clearances <= slacks)
    is_kept &= sources.distances(sides)[0] < _NEAR * patches.cutoffs.cores[sides.wells]
    nearest = sources.mirrors(_of_all_ranks(patches, sides.only(is_kept)), 1)
    banks = _banks(patches, sources, nearest)
    is_cut = (banks > 0).any(axis=2) & (banks < 0).any(axis=2)
    planes = _unless(patches, nearest, is_cut).at(slice(None), 0)

    far = images.only(np.isfinite(planes.depths)[images.wells])
    far = far.only(sources.lie_before(far, planes))
    near = sources.reflected(far, planes)
    halves = np.repeat([0, -1, 1], [len(images.wells), len(near.wells), len(far.wells)])
    images = Images.joined(images, near, far._replace(signs=near.signs))
    return _across_seams(patches, images, _holdings(patches, images, halves, banks[:, 0]))


def _holdings(patches: Patches, images: Images, halves: np.ndarray, banks: np.ndarray) -> Holdings:
    """Where each image holds: that of a fold on its bank halves[image] of banks[pair, corner]."""
    order = np.argsort(images.wells, kind="stable")
    pairs, numbers = matches(patches.cutoffs.wells, images.wells[order])
    holds = halves[order[numbers]] * banks.sum(axis=1)[pairs] >= 0
    pairs = pairs[holds]
    numbers = order[numbers[holds]]
    is_on_plane = ~banks[:, patches.region.reference.sides].any(axis=2)
    return Holdings(pairs, numbers, is_on_plane[pairs] & (halves[numbers] != 0)[:, None])


def _across_seams(patches: Patches, images: Images, holdings: Holdings) -> tuple[Images, Holdings]:
    """Give the cells beyond a periodic seam their own copies of the images, a period away."""
    shifts = patches.cutoffs.shifts[holdings.pairs]
    is_beyond = shifts.any(axis=1)
    wanted = np.column_stack([holdings.images, shifts])[is_beyond]
    wanted, places = np.unique(wanted, axis=0, return_inverse=True)
    copies = images.only(wanted[:, 0].astype(int))
    numbers = holdings.images.copy()
    numbers[is_beyond] = len(images.wells) + places.ravel()
    copies = copies._replace(centres=copies.centres - wanted[:, 1:])
    return Images.joined(images, copies), holdings._replace(images=numbers)


def _sources(patches: Patches, tensors: np.ndarray, extents: np.ndarray) -> Sources:
    rounding = _ROUNDINGS * np.finfo(patches.region.mesh.geometry.x.dtype).eps
    slacks = _SLACK * patches.cutoffs.cores + rounding * abs(patches.centres).max(axis=1)
    return Sources(patches.centres, patches.halves, patches.radii, tensors, slacks, extents)


def _sides_in_cores(patches: Patches, signs: np.ndarray) -> Sides:
    """The sides with signs[pair, side] whose cell has a corner in the well's core. Collective."""
    region = patches.region
    cutoffs = patches.cutoffs
    pairs, sides = np.nonzero((signs != 0) & (cutoffs.values == 1).any(axis=1)[:, None])
    members = Region(region.mesh, region.geometry, cutoffs.cells[pairs], sides)

    def work(qp: QuadraturePoints) -> tuple:
        normals = qp.area_normal[:, 0] / np.maximum(qp.measure[:, :1], np.finfo(float).tiny)
        return qp.x[: qp.dim, :, 0].T, normals, qp.measure[:, 0] ** (1 / (qp.dim - 1)) / 2

    middles, normals, radii = members.map(gauss(members.reference, 0), work)
    middles += cutoffs.shifts[pairs]
    found = Sides(cutoffs.wells[pairs], middles, normals, radii, signs[pairs, sides])
    return found.only(normals.any(axis=1))


def _of_all_ranks(patches: Patches, sides: Sides) -> Sides:
    """All ranks' sides, which are few, so that all choose alike. Collective."""
    shares = patches.region.mesh.comm.allgather(sides)
    return Sides(*map(np.concatenate, zip(*shares, strict=True)))


def _banks(patches: Patches, sources: Sources, mirrors: Mirrors) -> np.ndarray:
    """(pair, mirror, corner) −1 on the well's side of the plane, 0 on the plane, and 1 beyond."""
    wells = patches.cutoffs.wells
    offsets = patches.corners - patches.centres[wells, None]
    heights = mirrors.normals[wells] @ offsets.swapaxes(1, 2) - mirrors.depths[wells, :, None]
    return np.sign(heights) * (abs(heights) > sources.slacks[wells, None, None])


def _unless(patches: Patches, mirrors: Mirrors, is_unfit: np.ndarray) -> Mirrors:
    """The planes without any cell that is_unfit[pair, mirror], or that may bulge. Collective."""
    wells, cells, *_ = patches.cutoffs
    counts = np.zeros(mirrors.depths.shape)
    np.add.at(counts, wells, is_unfit | (patches.region.kinds[cells, None] == MapKind.CURVED))
    return mirrors.unless(patches.region.mesh.comm.allreduce(counts) > 0)

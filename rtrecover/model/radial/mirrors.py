"""A well's images in the nearest planes of the boundary, and in the nearest interface.

Without them, the rest would be as steep beside the boundary as the well's own potential. Any image
outside the mesh is a valid part of φ, and the right one meets the plane's condition exactly.

At an interface, an image holds on the well's side, and the well's own potential continues it on the
other. That *fold* is continuous too, and has its kink on the sides of the cells.
"""

from typing import NamedTuple

import numpy as np

from ...bridge import topology
from ...bridge.nodes import MapKind
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.patches import Patches
from ...reference.rules import gauss

_SLACK = 1e-9  # Lengths that differ by this share of a patch, or unit vectors by this, are equal.
# Beyond these shares of the core, the cells' polynomials come near enough to an image. An
# interface's is the weaker, and is seldom the only flaw there.
_NEAR_BOUNDARY = 0.35
_NEAR_INTERFACE = 0.12
_ROUNDINGS = 16  # A height above a plane is off by so many roundings of the coordinates.


class Images(NamedTuple):
    """The wells themselves, and then their images. Each has the potential sign · V(frame offset).

    Attributes:
        wells: (image) The well's number.
        centres: (image, axis) From where the offsets count.
        frames: (image, axis, axis) They keep the well's K₀, and have the determinant ±1.
        signs: (image) −1 beyond a given value, 1 beyond a given flow, and between in a fold.
        is_clear: (image) Whether it has no source in the mesh but the well's own.
        banks: (image) 0, or in a fold the side on which it holds: −1 for the well's, else 1.
    """

    wells: np.ndarray
    centres: np.ndarray
    frames: np.ndarray
    signs: np.ndarray
    is_clear: np.ndarray
    banks: np.ndarray


class _Planes(NamedTuple):
    """One plane for each well, or for each of some sides.

    Attributes:
        depths: How far the well's centre lies inside; ∞ if there is no plane.
        normals: (plane, axis) They point outwards.
        signs: That of an image.
    """

    depths: np.ndarray
    normals: np.ndarray
    signs: np.ndarray


def mirrored(
    patches: Patches, tensors: np.ndarray, outer: np.ndarray, given: np.ndarray, is_open: np.ndarray
) -> tuple[Images, np.ndarray]:
    """The wells with their images. Each further plane mirrors the earlier images too. Collective.

    Args:
        patches: The wells.
        tensors: (well, axis, axis) Their K₀.
        outer: (cell, side) Where the boundary lies.
        given: (cell, side) Where u is given on it.
        is_open: (well, end) Whether a screen may go on beyond that end, outside the mesh.

    Returns:
        The images, and (well, end) how far each screen goes from its centre, in half lengths.
    """
    extents = np.where(is_open, np.inf, 1.0)
    count, dim = patches.centres.shape
    ones = np.ones(count)
    frames = np.tile(np.eye(dim), (count, 1, 1))
    images = Images(np.arange(count), patches.centres, frames, ones, ones > 0, 0 * ones)
    cells = patches.cutoffs.cells
    wells, planes, _ = _planes_in_cores(patches, outer[cells] * np.where(given[cells], -1.0, 1.0))
    is_near = _clearances(patches, wells, planes) < _NEAR_BOUNDARY * patches.cutoffs.cores[wells]
    wells = wells[is_near]
    planes = _Planes(*(each[is_near] for each in planes))
    for _ in range(dim):
        nearest = _nearest(patches, wells, planes, _clearances(patches, wells, planes))
        if np.isinf(nearest.depths).all():
            break
        is_other = (planes.normals * nearest.normals[wells]).sum(axis=1) < 1 - _SLACK
        wells = wells[is_other]
        planes = _Planes(*(each[is_other] for each in planes))
        nearest = _unless(patches, nearest, (_banks(patches, nearest) > 0).any(axis=1))
        # A screen ends where it has passed a given value, or its image would cancel it.
        rises, widths = _rises(patches, np.arange(count), nearest.normals)
        ends = np.nonzero((rises > 0) & (nearest.signs[:, None] < 0))
        extents[ends] = np.minimum(extents[ends], (nearest.depths + widths)[ends[0]] / rises[ends])
        beyond = _reflected(patches, tensors, images, nearest, extents)[1]
        images = Images(*map(np.concatenate, zip(images, beyond, strict=True)))
    return images, extents


def folded(
    patches: Patches, tensors: np.ndarray, images: Images, steps: np.ndarray
) -> tuple[Images, np.ndarray]:
    """Some images, and then their folds in each well's nearest interface. Collective.

    Args:
        patches: The wells.
        tensors: (well, axis, axis) Their K₀.
        images: Those so far.
        steps: (pair, side) The step (k − k′) / (k + k′) across each inner side; else zero.

    Returns:
        The images, and (pair, corner) on which bank of the interface that lies; 0 on it.
    """
    wells, planes, distances = _planes_in_cores(patches, steps)
    slack = _slack(patches)[wells]
    kept = (planes.depths > patches.radii[wells] + slack) & (
        distances < _NEAR_INTERFACE * patches.cutoffs.cores[wells]
    )
    kept &= abs((planes.normals * patches.halves[wells]).sum(axis=1)) <= slack
    nearest = _nearest(
        patches, wells[kept], _Planes(*(each[kept] for each in planes)), distances[kept]
    )
    banks = _banks(patches, nearest)
    extents = np.ones((len(patches.wells), 2))  # They do not matter in a plane along the screen.
    is_cut = (banks > 0).any(axis=1) & (banks < 0).any(axis=1)
    far, near = _reflected(patches, tensors, images, _unless(patches, nearest, is_cut), extents)
    kept = near.is_clear
    near = near._replace(is_clear=far.is_clear, banks=np.full(len(kept), -1.0))
    far = far._replace(signs=near.signs, banks=-near.banks)
    folds = (Images(*(each[kept] for each in half)) for half in (near, far))
    return Images(*map(np.concatenate, zip(images, *folds, strict=True))), banks


def _planes_in_cores(patches: Patches, signs: np.ndarray) -> tuple[np.ndarray, _Planes, np.ndarray]:
    """The sides with signs[pair, side] whose cell has a corner in the well's core.

    Returns:
        For each, the well, the plane, and about the distance of the side from the well.
    """
    region = patches.region
    cutoffs = patches.cutoffs
    pairs, sides = np.nonzero((signs != 0) & (cutoffs.values == 1).any(axis=1)[:, None])
    wells = cutoffs.wells[pairs]
    members = Region(region.mesh, region.geometry, cutoffs.cells[pairs], sides)

    def work(qp: QuadraturePoints) -> tuple:
        normals = qp.area_normal[:, 0] / np.maximum(qp.measure[:, :1], np.finfo(float).tiny)
        return qp.x[: qp.dim, :, 0].T, normals, qp.measure[:, 0] ** (1 / (qp.dim - 1))

    middles, normals, widths = members.map(gauss(members.reference, 0), work)
    depths = ((middles - patches.centres[wells]) * normals).sum(axis=1)
    rises = _rises(patches, wells, normals)[0].max(axis=1)
    heights = (depths - rises).clip(min=0)
    beside = np.sqrt(abs(patches.distances(wells, middles[:, None])[:, 0] ** 2 - heights**2))
    distances = np.hypot(heights, (beside - widths / 2).clip(min=0))
    kept = normals.any(axis=1) & (depths + rises > -(patches.radii + _slack(patches))[wells])
    planes = _Planes(depths[kept], normals[kept], signs[pairs, sides][kept])
    return wells[kept], planes, distances[kept]


def _clearances(patches: Patches, wells: np.ndarray, planes: _Planes) -> np.ndarray:
    """(plane) How far its well's centre, or a screen's nearer end, lies inside."""
    return planes.depths - abs((planes.normals * patches.halves[wells]).sum(axis=1))


def _nearest(
    patches: Patches, wells: np.ndarray, planes: _Planes, distances: np.ndarray
) -> _Planes:
    """Each well's plane of the least distance. Ties go alike on any partition. Collective."""

    def best(table: np.ndarray) -> np.ndarray:
        """The first row of each well in a table of wells, distances, signs and normals."""
        keys = np.rint(table[:, :-1] / [1, 1, *(1 + planes.normals.shape[1]) * [_SLACK]])
        table = table[np.lexsort(keys.T[::-1])]
        return table[np.unique(table[:, 0], return_index=True)[1]]

    steps = distances / _slack(patches)[wells]
    own = best(np.column_stack([wells, steps, planes.signs, planes.normals, planes.depths]))
    table = best(np.concatenate(patches.region.mesh.comm.allgather(own)))
    count = len(patches.wells)
    found = _Planes(np.full(count, np.inf), np.zeros(patches.centres.shape), np.ones(count))
    for array, column in zip(found, (table[:, -1], table[:, 3:-1], table[:, 2]), strict=True):
        array[table[:, 0].astype(int)] = column
    return found


def _rises(patches: Patches, wells: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, ...]:
    """The products of normals[row] with the ways (row, end) to a screen's ends, and to a rim."""
    halves = patches.halves[wells]
    rises = (normals * halves).sum(axis=1, keepdims=True)
    squares = (halves**2).sum(axis=1, keepdims=True)
    across = normals - rises * halves / np.where(squares > 0, squares, 1)
    rises[abs(rises) <= _slack(patches)[wells, None]] = 0
    return rises * [-1, 1], patches.radii[wells] * np.linalg.norm(across, axis=1)


def _reflected(
    patches: Patches, tensors: np.ndarray, images: Images, planes: _Planes, extents: np.ndarray
) -> tuple[Images, Images]:
    """Those of some images that have a reflection in their well's plane, and the reflections.

    Beyond a given value, even an image that reaches into the mesh makes φ vanish on the plane.
    """
    images = Images(*(each[np.isfinite(planes.depths)[images.wells]] for each in images))
    wells = images.wells
    depths, normals, signs = (each[wells] for each in planes)
    depths = depths - ((images.centres - patches.centres[wells]) * normals).sum(axis=1)
    turned = np.linalg.solve(images.frames.swapaxes(1, 2), normals[..., None])[..., 0]
    slack = _slack(patches)[wells]
    rises, widths = _rises(patches, wells, turned)
    lengths = (rises * np.where(rises > 0, extents[wells], 0)).sum(axis=1)
    # A cap may lie in the plane, but a point must not.
    is_clear = depths - widths - lengths > np.where(rises.any(axis=1), -slack, slack)
    kept = is_clear | ((signs < 0) & (patches.radii[wells] > 0))

    conormals = (tensors[wells] @ normals[..., None])[..., 0]
    conormals /= (conormals * normals).sum(axis=1, keepdims=True)
    reflections = np.eye(normals.shape[1]) - 2 * conormals[:, :, None] * normals[:, None]
    centres = images.centres + 2 * depths[:, None] * conormals
    frames = images.frames @ reflections
    found = Images(wells, centres, frames, images.signs * signs, is_clear, images.banks)
    return Images(*(each[kept] for each in images)), Images(*(each[kept] for each in found))


def _banks(patches: Patches, planes: _Planes) -> np.ndarray:
    """(pair, corner) −1 on the well's side of its plane, 0 on the plane, and 1 beyond."""
    wells, cells, *_ = patches.cutoffs
    offsets = topology.corners(patches.region.mesh)[cells] - patches.centres[wells, None]
    heights = np.einsum("pca,pa->pc", offsets, planes.normals[wells]) - planes.depths[wells, None]
    return np.sign(heights) * (abs(heights) > _slack(patches)[wells, None])


def _unless(patches: Patches, planes: _Planes, is_unfit: np.ndarray) -> _Planes:
    """The planes of the wells without any cell that is_unfit[pair], or may bulge. Collective."""
    wells, cells, *_ = patches.cutoffs
    is_unfit = is_unfit | (patches.region.kinds[cells] == MapKind.CURVED)
    counts = np.bincount(wells[is_unfit], minlength=len(patches.wells))
    is_fit = patches.region.mesh.comm.allreduce(counts) == 0
    return planes._replace(depths=np.where(is_fit, planes.depths, np.inf))


def _slack(patches: Patches) -> np.ndarray:
    """(well) The length below which two planes near it are the same."""
    rounding = _ROUNDINGS * np.finfo(patches.region.mesh.geometry.x.dtype).eps
    return _SLACK * patches.cutoffs.cores + rounding * abs(patches.centres).max(axis=1)

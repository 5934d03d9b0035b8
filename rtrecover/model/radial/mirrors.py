"""A well's images in the nearest planes of the boundary.

Without them, the rest would be as steep beside the boundary as the well's own potential. Any image
outside the mesh is a valid part of φ, and the right one meets the plane's condition exactly.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...bridge import topology
from ...bridge.nodes import MapKind
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.patches import Patches
from ...reference.rules import gauss

_SLACK = 1e-9  # Lengths that differ by this share of a patch, or unit vectors by this, are equal.
_ROUNDINGS = 16  # A height above a plane is off by so many roundings of the coordinates.


class Images(NamedTuple):
    """The wells themselves, and then their images. Each has the potential sign · V(frame offset).

    Attributes:
        wells: (image) The well's number.
        centres: (image, axis) From where the offsets count.
        frames: (image, axis, axis) They keep the well's K₀, and have the determinant ±1.
        signs: (image) −1 beyond a given value, and 1 beyond a given flow.
        is_clear: (image) Whether it has no source in the mesh but the well's own.
    """

    wells: np.ndarray
    centres: np.ndarray
    frames: np.ndarray
    signs: np.ndarray
    is_clear: np.ndarray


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


def mirrored(patches: Patches, tensors: np.ndarray, outer: np.ndarray, given: np.ndarray) -> Images:
    """The wells with their images. Each further plane mirrors the earlier images too. Collective.

    Args:
        patches: The wells.
        tensors: (well, axis, axis) Their K₀.
        outer: (cell, side) Where the boundary lies.
        given: (cell, side) Where u is given on it.
    """
    count, dim = patches.centres.shape
    ones = np.ones(count)
    frames = np.tile(np.eye(dim), (count, 1, 1))
    images = Images(np.arange(count), patches.centres, frames, ones, ones > 0)
    wells, planes = _planes_in_cores(patches, outer, given)
    for _ in range(dim):
        nearest = _nearest(patches, wells, planes)
        if np.isinf(nearest.depths).all():
            break
        is_other = (planes.normals * nearest.normals[wells]).sum(axis=1) < 1 - _SLACK
        wells = wells[is_other]
        planes = _Planes(*(each[is_other] for each in planes))
        beyond = _reflected(patches, tensors, images, nearest)
        images = Images(*map(np.concatenate, zip(images, beyond, strict=True)))
    return images


def _planes_in_cores(
    patches: Patches, outer: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, _Planes]:
    """The well and the plane of each outer side whose cell has a corner in that well's core."""
    region = patches.region
    cutoffs = patches.cutoffs
    pairs, sides = np.nonzero(outer[cutoffs.cells] & (cutoffs.values == 1).any(axis=1)[:, None])
    wells = cutoffs.wells[pairs]
    members = Region(region.mesh, region.geometry, cutoffs.cells[pairs], sides)

    def work(qp: QuadraturePoints) -> tuple:
        normals = qp.area_normal[:, 0] / np.maximum(qp.measure[:, :1], np.finfo(float).tiny)
        return qp.x[: qp.dim, :, 0].T, normals

    middles, normals = members.map(gauss(members.reference, 0), work)
    depths = ((middles - patches.centres[wells]) * normals).sum(axis=1)
    kept = normals.any(axis=1) & (depths > -patches.radii[wells] - _slack(patches)[wells])
    signs = np.where(members.among(given), -1.0, 1.0)
    return wells[kept], _Planes(depths[kept], normals[kept], signs[kept])


def _nearest(patches: Patches, wells: np.ndarray, planes: _Planes) -> _Planes:
    """Each well's nearest plane on all ranks. Ties go alike on any partition. Collective."""

    def best(table: np.ndarray) -> np.ndarray:
        """The first row of each well in a table of wells, rounded depths, signs and normals."""
        keys = np.rint(table[:, :-1] / [1, 1, 1, *planes.normals.shape[1] * [_SLACK]])
        table = table[np.lexsort(keys.T[::-1])]
        return table[np.unique(table[:, 0], return_index=True)[1]]

    steps = planes.depths / _slack(patches)[wells]
    own = best(np.column_stack([wells, steps, planes.signs, planes.normals, planes.depths]))
    table = best(np.concatenate(patches.region.mesh.comm.allgather(own)))
    count = len(patches.wells)
    found = _Planes(np.full(count, np.inf), np.zeros(patches.centres.shape), np.ones(count))
    for array, column in zip(found, (table[:, -1], table[:, 3:-1], table[:, 2]), strict=True):
        array[table[:, 0].astype(int)] = column
    return found


def _reflected(patches: Patches, tensors: np.ndarray, images: Images, planes: _Planes) -> Images:
    """The reflections of some images, in the planes that bound their wells' patches. Collective.

    Beyond a given value, even an image that reaches into the mesh makes φ vanish on the plane.
    """
    images = Images(*(each[_bounds_patch(patches, planes)[images.wells]] for each in images))
    wells = images.wells
    depths, normals, signs = (each[wells] for each in planes)
    depths = depths - ((images.centres - patches.centres[wells]) * normals).sum(axis=1)
    turned = np.linalg.solve(images.frames.swapaxes(1, 2), normals[..., None])[..., 0]
    slack = _slack(patches)[wells]
    # A screen may go on beyond its ends, so only a plane along it is sure to be clear of it.
    is_along = abs((turned * patches.halves[wells]).sum(axis=1)) <= slack
    is_clear = is_along & (depths > patches.radii[wells] * np.linalg.norm(turned, axis=1) + slack)
    kept = is_clear | ((signs < 0) & (patches.radii[wells] > 0))

    conormals = (tensors[wells] @ normals[..., None])[..., 0]
    conormals /= (conormals * normals).sum(axis=1, keepdims=True)
    reflections = np.eye(normals.shape[1]) - 2 * conormals[:, :, None] * normals[:, None]
    centres = images.centres + 2 * depths[:, None] * conormals
    found = wells, centres, images.frames @ reflections, images.signs * signs, is_clear
    return Images(*(each[kept] for each in found))


def _bounds_patch(patches: Patches, planes: _Planes) -> np.ndarray:
    """(well) Whether it has a plane, and its whole patch lies on the inner side. Collective."""
    region = patches.region
    wells, cells, *_ = patches.cutoffs
    offsets = topology.corners(region.mesh)[cells] - patches.centres[wells, None]
    heights = np.einsum("pca,pa->pc", offsets, planes.normals[wells]).max(axis=1)
    crosses = heights > (planes.depths + _slack(patches))[wells]
    crosses |= region.kinds[cells] == MapKind.CURVED  # It may bulge beyond its corners.
    counts = np.bincount(wells[crosses], minlength=len(patches.wells))
    return np.isfinite(planes.depths) & (region.mesh.comm.allreduce(counts, op=MPI.SUM) == 0)


def _slack(patches: Patches) -> np.ndarray:
    """(well) The length below which two planes near it are the same."""
    rounding = _ROUNDINGS * np.finfo(patches.region.mesh.geometry.x.dtype).eps
    return _SLACK * patches.cutoffs.cores + rounding * abs(patches.centres).max(axis=1)

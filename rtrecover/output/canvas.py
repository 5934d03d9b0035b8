"""Paint triangles in space onto pixels. Each rank paints its own, and only pixels are sent."""

from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..parallel.errors import together

_MOST_PIXELS = 900  # Along the longer side: a little more than a figure of ordinary size shows.
_FEWEST_PIXELS = 200  # Along the shorter one, so that a thin section can be stretched.
_PIXELS_AT_ONCE = 2**20  # Their arrays take about 100 MB.
# Corners are put on a grid of so many pixels. Neighbours then agree on those that they share, and
# no pixel falls between them by rounding.
_GRID = 2.0**-16
_LEAST_AREA = 1e-9  # Less than this share of the squared extent is a line, widened by rounding.
_LIGHT = np.array([-0.25, 0.65, 0.72])  # It comes from above the viewer's left shoulder.


class Triangles(NamedTuple):
    """Flat triangles, with values that vary linearly on each.

    Attributes:
        corners: (triangle, corner, 3) How far each lies to the right, up, and towards the viewer.
        values: (triangle, corner, component) What is shown.
        labels: (triangle) The global number of the facet or cell that each is a part of.
    """

    corners: np.ndarray
    values: np.ndarray
    labels: np.ndarray


class Picture(NamedTuple):
    """What is nearest to the viewer at each pixel. The arrays have no rows except on rank 0.

    Attributes:
        box: (end, axis) The lower left corner, and the upper right one.
        values: (row, column, component) The values, with NaN where nothing is seen.
        labels: (row, column) The labels of the triangles, with −1 where nothing is seen.
        light: (row, column) How squarely the light falls on them, from 0 to 1.
    """

    box: np.ndarray
    values: np.ndarray
    labels: np.ndarray
    light: np.ndarray


def paint(comm: MPI.Comm, parts: Iterable[Triangles], components: int) -> Picture | None:
    """The picture of all ranks' triangles, or None if they cover no area. Collective."""
    with together(comm):
        none = Triangles(np.empty((0, 3, 3)), np.empty((0, 3, components)), np.empty(0, int))
        triangles = Triangles(*map(np.concatenate, zip(none, *parts, strict=True)))
    seen = triangles.corners[..., :2]
    low = np.min(comm.allgather(seen.min(axis=(0, 1), initial=np.inf)), axis=0)
    high = np.max(comm.allgather(seen.max(axis=(0, 1), initial=-np.inf)), axis=0)
    extent = (high - low).max()
    if comm.allreduce(_areas(seen).sum()) <= _LEAST_AREA * extent**2:
        return None
    counts = (_MOST_PIXELS * (high - low) / extent).astype(int).clip(_FEWEST_PIXELS)

    with together(comm):
        in_pixels = (seen - low) / (high - low) * counts - 0.5
        in_pixels = np.rint(in_pixels / _GRID) * _GRID
        depths, layers = _nearest(triangles, in_pixels, counts)
    layers = _combined(comm, depths, layers).reshape(-1, counts[0], layers.shape[1])
    labels = layers[..., 0].astype(int) - 1
    values = np.where(labels[..., None] < 0, np.nan, layers[..., 2:])
    return Picture(np.array([low, high]), values, labels, layers[..., 1])


def _nearest(
    triangles: Triangles, in_pixels: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """This rank's nearest triangle at each pixel.

    Args:
        triangles: This rank's triangles.
        in_pixels: (triangle, corner, 2) Their corners. The pixels' centres have whole numbers.
        counts: The numbers of columns and of rows.

    Returns:
        (pixel) How far towards the viewer it lies, or −∞; and (pixel, layer) its label plus one,
        its light and its values, or zeros.
    """
    depths = np.full(counts.prod(), -np.inf)
    layers = np.zeros((len(depths), 2 + triangles.values.shape[2]))
    edges = in_pixels[:, 1:] - in_pixels[:, :1]
    areas = _areas(in_pixels)
    # A triangle that is seen edge-on covers nothing, and has no barycentric coordinates.
    visible = np.flatnonzero(areas > 1e-9)
    work = (areas + np.ptp(in_pixels[..., 1], axis=1))[visible].cumsum() // _PIXELS_AT_ONCE
    for batch in np.split(visible, np.flatnonzero(np.diff(work)) + 1):
        owners, centres = _covered(in_pixels[batch])
        offsets = centres - in_pixels[batch[owners], 0]
        shares = np.einsum("pa,pae->pe", offsets, np.linalg.inv(edges[batch])[owners])
        weights = np.column_stack([1 - shares.sum(axis=1), shares])
        pixels = centres @ [1, counts[0]]
        found = (weights * triangles.corners[batch[owners], :, 2]).sum(axis=1)
        np.maximum.at(depths, pixels, found)

        wins = found == depths[pixels]
        winners = batch[owners[wins]]
        light = _light(triangles.corners[batch])[owners[wins]]
        values = np.einsum("pc,pcv->pv", weights[wins], triangles.values[winners])
        layers[pixels[wins]] = np.column_stack([triangles.labels[winners] + 1, light, values])
    return depths, layers


def _areas(corners: np.ndarray) -> np.ndarray:
    """(triangle) The areas of triangles corners[triangle, corner, 2]."""
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2


def _covered(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whole points in triangles corners[triangle, corner, 2]: (point) which, and (point, 2)."""
    corners = np.take_along_axis(corners, corners[..., 1:].argsort(axis=1), axis=1)
    owners, rows = _between(corners[:, 0, 1], corners[:, 2, 1])
    bottom, middle, top = corners[owners].swapaxes(0, 1)
    is_lower = rows[:, None] < middle[:, 1:]

    def crossing(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        # Both triangles at an edge compute the same crossing, so no pixel falls between them.
        run, rise = (end - start).T
        return start[:, 0] + (rows - start[:, 1]) / rise * run

    long = crossing(bottom, top)
    short = crossing(np.where(is_lower, bottom, middle), np.where(is_lower, middle, top))
    spans, columns = _between(np.minimum(long, short), np.maximum(long, short))
    return owners[spans], np.column_stack([columns, rows[spans]])


def _between(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All whole numbers n with low[i] ≤ n < high[i]: the i of each, and the numbers."""
    first = np.ceil(low).astype(int)
    counts = np.ceil(high).astype(int) - first
    owners = np.arange(len(first)).repeat(counts)
    return owners, np.arange(len(owners)) + (first + counts - counts.cumsum())[owners]


def _light(corners: np.ndarray) -> np.ndarray:
    """(triangle) The cosine between the light and the side of each that faces the viewer."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals *= np.sign(normals[:, 2:]) / np.linalg.norm(normals, axis=1, keepdims=True)
    return (normals @ _LIGHT / np.linalg.norm(_LIGHT)).clip(min=0)


def _combined(comm: MPI.Comm, depths: np.ndarray, layers: np.ndarray) -> np.ndarray:
    """On rank 0, each pixel's layers from the first rank that is nearest there. Collective."""
    nearest = np.empty_like(depths)
    comm.Allreduce(depths, nearest, op=MPI.MAX)
    ranks = np.where(depths == nearest, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, ranks, op=MPI.MIN)
    layers[ranks != comm.rank] = 0
    if comm.rank > 0:
        comm.Reduce(layers, None)
        return layers[:0]
    comm.Reduce(MPI.IN_PLACE, layers)
    return layers

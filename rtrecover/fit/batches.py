"""Sort patches by size and pack them into batches that fit a core's cache."""

import itertools
from typing import NamedTuple

import numpy as np

from ..jit import lanes
from ..jit.compiler import read_only
from .cells import Cells
from .kernels.growth import Listing
from .kernels.incidence import place_targets, tabulate_facets
from .kernels.packing import Batch, copy_dofs, copy_points, pick
from .scheme import Scheme

_FEWEST_ROWS, _MOST_ROWS = 2**12, 2**15  # on the facets of a batch
_SIZE_CLASSES_PER_DOUBLING = 6


class _Kind(NamedTuple):
    """Facets, cells or output nodes: points[nodes[member, i]], and the weight of each code."""

    points: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray


class Packer:
    """Lays out patches of one mesh for one scheme."""

    def __init__(self, mesh: Cells, scheme: Scheme) -> None:
        self._mesh, self._layout = mesh, scheme.layout
        arrays, layout, weights = mesh.arrays, scheme.layout, scheme.method.weights
        facets = len(mesh.facet_cells)
        facet_nodes = np.empty((facets, layout.facet_nodes.shape[2]), np.uint32)
        facet_dofs = np.empty((facets, layout.facet_dofs), np.uint32)
        tabulate_facets(arrays, mesh.axes, layout, facet_nodes, facet_dofs)
        self._facet_dofs = read_only(facet_dofs, np.uint32)
        target_points = np.full((mesh.target_count, mesh.dim), np.nan)
        place_targets(arrays, mesh.axes, layout, target_points)
        targets = np.arange(mesh.target_count, dtype=np.uint32)[:, None]
        kinds = (
            (arrays.points, facet_nodes, weights[:3]),
            (arrays.points, arrays.nodes, [0, weights.cell_of_star, weights.cell_beyond]),
            (target_points, targets, layout.barycentric.ravel()),
        )
        self._kinds = [
            _Kind(read_only(x, float), read_only(nodes, np.uint32), read_only(by_code, float))
            for x, nodes, by_code in kinds
        ]

    def groups(self, listing: Listing) -> list[np.ndarray]:
        """Split the patches that keep clear of the frontier into those of each batch."""
        rows = np.diff(listing.facets.offsets[: len(listing.layers) + 1]) * self._layout.facet_dofs
        classes = (_SIZE_CLASSES_PER_DOUBLING * np.log2(rows, dtype=np.float32)).astype(np.uint8)
        classes *= listing.layers >= 0
        order, counts = np.argsort(classes, kind="stable"), np.bincount(classes)
        present = 1 + np.flatnonzero(counts[1:])
        ends, groups = np.cumsum(counts)[present].tolist(), []
        start = int(counts[0]) if ends else 0
        for end, next_end in itertools.zip_longest(ends, ends[1:]):
            if next_end and (end - start) * rows[order[next_end - 1]] < _FEWEST_ROWS:
                continue  # padding these few to the next size costs less than another batch
            step = lanes.LANES * max(1, _MOST_ROWS // (int(rows[order[end - 1]]) * lanes.LANES))
            groups += [order[first : min(first + step, end)] for first in range(start, end, step)]
            start = end
        return groups

    def batch(self, listing: Listing, group: np.ndarray) -> Batch:
        """Lay out one group. Spare lanes in its last block repeat a patch, without targets."""
        mesh, spare = self._mesh, -len(group) % lanes.LANES
        padded = np.concatenate([group, group[-1:].repeat(spare)]).astype(np.uint32)
        patches = padded.reshape(-1, lanes.LANES)
        origins = mesh.arrays.points.take(listing.origins[patches], axis=0)
        first_interior = (mesh.dim + 1) * self._layout.facet_dofs
        interior = mesh.arrays.dofs.shape[1] - first_interior

        floats, members = [], []
        for kind, lists, needed in zip(self._kinds, listing[:3], (1, interior, 1), strict=True):
            slots = int((lists.offsets[1:][group] - lists.offsets[group]).max()) if needed else 0
            shape = (len(patches), slots)
            x, weights = lanes.empty((*shape, kind.nodes.shape[1], mesh.dim), shape)
            members.append(np.empty(weights.shape, np.uint32))
            pick(lists, kind.weights, patches, members[-1], weights)
            copy_points(kind.points, mesh.axes, kind.nodes, members[-1], origins, x)
            floats += [x, weights]

        facets, cells, targets = members
        split = facets.shape[1] * self._layout.facet_dofs
        dofs = np.empty((len(patches), split + cells.shape[1] * interior, lanes.LANES), np.uint32)
        copy_dofs(self._facet_dofs, 0, facets, dofs, 0)
        copy_dofs(mesh.arrays.dofs, first_interior, cells, dofs, split)
        targets = targets.view(np.int32)
        targets[-1, :, lanes.LANES - spare :] = -1
        return Batch._make([*floats, dofs, targets])

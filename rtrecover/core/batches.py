"""Sort patches by size and pack them into batches that fit a core's cache."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .cells import Cells, read_only, sizes
from .kernels import lanes
from .kernels.layout import Batch, copy_dofs, copy_points, pick
from .kernels.lists import BEYOND, Lists, list_facets, list_targets
from .kernels.tables import place_targets, tabulate_facets
from .patches import Patches
from .scheme import Scheme

_ROWS_IN_A_BATCH = 2**15
_SIZE_CLASSES_PER_DOUBLING = 6  # so padding wastes at most an eighth


class _Kind(NamedTuple):
    """Facets, cells or output nodes: points[nodes[member, i]], and the weight of each code."""

    points: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray


class Listing(NamedTuple):
    """The facets, cells and output nodes of some patches, and each one's central geometry node."""

    lists: tuple[Lists, Lists, Lists]
    origins: np.ndarray


def _lists_of(sets: csr_array, codes: int) -> Lists:
    offsets, members = (read_only(array, np.uint32) for array in (sets.indptr, sets.indices))
    return Lists(offsets, members, np.empty(codes, np.uint16))


def _room_for(lists: int, entries: int) -> Lists:
    offsets, members = np.zeros(lists + 1, np.uint32), np.empty(entries + 1, np.uint32)
    return Lists(offsets, members, np.full(entries + 1, BEYOND, np.uint16))


def _finished(lists: Lists) -> Lists:
    return Lists(*(read_only(array, np.uint32) for array in lists[:2]), lists.codes)


class Packer:
    """Lays out patches of one mesh for one scheme."""

    def __init__(self, mesh: Cells, scheme: Scheme) -> None:
        self._mesh, self._layout = mesh, scheme.layout
        arrays, layout, weights = mesh.arrays, scheme.layout, scheme.method.weights
        facets = mesh.cell_facets.shape[1]
        facet_nodes = np.empty((facets, layout.facet_nodes.shape[2]), np.uint32)
        facet_dofs = np.empty((facets, layout.facet_dofs), np.uint32)
        tabulate_facets(arrays, mesh.axes, layout, facet_nodes, facet_dofs)
        self._facet_dofs = read_only(facet_dofs, np.uint32)
        target_points = np.full((mesh.target_count, mesh.dim), np.nan)
        place_targets(arrays, mesh.axes, layout, target_points)
        targets = np.arange(mesh.target_count, dtype=np.uint32)[:, None]
        kinds = (
            (arrays.points, facet_nodes, weights[:3]),
            (arrays.points, arrays.nodes, [weights.cell_of_star, 0, weights.cell_beyond]),
            (target_points, targets, layout.barycentric.ravel()),
        )
        self._kinds = [_Kind(*map(read_only, kind, (float, np.uint32, float))) for kind in kinds]

    def list_parts(self, patches: Patches) -> Listing:
        """List what the patches are made of."""
        mesh, supports = self._mesh, self._layout.supports
        arrays, count, centres = (
            mesh.arrays,
            len(patches.centres),
            read_only(patches.centres, np.uint32),
        )
        cells = _lists_of(patches.cells, patches.cells.nnz)

        facets = _room_for(count, patches.cells.nnz * (mesh.dim + 1))
        seen = np.zeros(len(self._facet_dofs), np.int32)
        list_facets(arrays, mesh.axes, centres, cells, seen, facets)

        corners = int(sizes(mesh.stars)[patches.centres].sum())
        targets, origins = _room_for(count, corners * supports.shape[1]), np.empty(count, np.uint32)
        seen, stars = np.zeros(mesh.target_count, np.int32), _lists_of(mesh.stars, 0)
        list_targets(arrays, mesh.axes, supports, centres, stars, seen, targets, origins)
        return Listing((_finished(facets), cells, _finished(targets)), origins)

    def groups(self, listing: Listing) -> list[np.ndarray]:
        """Split the patches, by their place in the listing, into those of each batch."""
        facets = np.diff(listing.lists[0].offsets)
        classes = (_SIZE_CLASSES_PER_DOUBLING * np.log2(facets, dtype=np.float32)).astype(np.uint8)
        order = np.argsort(classes, kind="stable")
        groups = []
        for alike in np.split(order, np.cumsum(np.bincount(classes))):
            if len(alike):
                rows = int(facets[alike[0]]) * self._layout.facet_dofs
                step = lanes.LANES * max(1, _ROWS_IN_A_BATCH // (rows * lanes.LANES))
                groups += np.split(alike, range(step, len(alike), step))
        return sorted(groups, key=lambda group: group[len(group) // 2])  # neighbours share the cache

    def batch(self, listing: Listing, group: np.ndarray) -> Batch:
        """Lay out one group. Spare lanes in its last block repeat a patch, without targets."""
        mesh, spare = self._mesh, -len(group) % lanes.LANES
        patches = np.concatenate([group, group[-1:].repeat(spare)]).reshape(-1, lanes.LANES)
        origins = mesh.arrays.points.take(listing.origins[patches], axis=0)
        first_interior = (mesh.dim + 1) * self._layout.facet_dofs
        interior = mesh.arrays.dofs.shape[1] - first_interior

        floats, members = [], []
        for kind, lists, needed in zip(self._kinds, listing.lists, (1, interior, 1), strict=True):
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

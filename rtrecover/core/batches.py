"""Sort patches by size and pack them into batches that fit a core's cache."""

import numpy as np
from scipy.sparse import csr_array

from .cells import Cells, read_only, sizes
from .kernels import lanes
from .kernels.fit import Workspace
from .kernels.layout import Batch, Lists, lay_out, list_facets, list_nodes
from .patches import Patches
from .scheme import Scheme

_ROWS_IN_A_BATCH = 2**14
_SIZE_CLASSES_PER_DOUBLING = 6  # so padding wastes at most an eighth


def _cell_lists(sets: csr_array) -> Lists:
    offsets, cells = (read_only(array, np.int32) for array in (sets.indptr, sets.indices))
    return Lists(offsets, cells, np.empty(0, np.uint16))


def _room_for(lists: int, entries: int) -> Lists:
    offsets = np.zeros(lists + 1, np.int32)
    return Lists(offsets, np.empty(entries + 1, np.int32), np.empty(entries + 1, np.uint16))


class Packer:
    """Lists the facets and output nodes of some patches, and lays them out batch by batch."""

    def __init__(self, mesh: Cells, patches: Patches, scheme: Scheme) -> None:
        self._mesh, self._scheme = mesh, scheme
        self._centres = read_only(patches.centres, np.int32)
        self._stars, self._cells = _cell_lists(mesh.stars), _cell_lists(patches.cells)
        count, arrays, layout = len(patches.centres), mesh.arrays, scheme.layout

        self._facets = _room_for(count, patches.cells.nnz * (mesh.dim + 1))
        seen = np.zeros(mesh.cell_facets.shape[1], np.int32)
        list_facets(arrays, mesh.axes, self._centres, self._cells, seen, self._facets)

        corners = int(sizes(mesh.stars)[patches.centres].sum())
        self._nodes = _room_for(count, corners * layout.supports.shape[1])
        seen = np.zeros(mesh.target_count, np.int32)
        list_nodes(arrays, mesh.axes, layout, self._centres, self._stars, seen, self._nodes)

        self._sizes = [np.diff(each.offsets) for each in (self._facets, self._cells, self._nodes)]

    def groups(self) -> list[np.ndarray]:
        """Split the patches, by their place in the list, into the members of batches."""
        facets = self._sizes[0]
        classes = (_SIZE_CLASSES_PER_DOUBLING * np.log2(facets, dtype=np.float32)).astype(np.uint8)
        order = np.argsort(classes, kind="stable")
        groups = []
        for alike in np.split(order, np.cumsum(np.bincount(classes))):
            if len(alike):
                rows = int(facets[alike[0]]) * self._scheme.layout.facet_dofs
                step = lanes.LANES * max(1, _ROWS_IN_A_BATCH // (rows * lanes.LANES))
                groups += np.split(alike, range(step, len(alike), step))
        return groups

    def batch(self, members: np.ndarray) -> Batch:
        """Lay out one group of patches."""
        mesh, layout = self._mesh, self._scheme.layout
        blocks = -(-len(members) // lanes.LANES)
        facets, cells, nodes = (int(size[members].max()) for size in self._sizes)
        cell_dofs = self._scheme.tables.cells.from_dofs.shape[2]
        cells = cells if cell_dofs else 0
        rows = facets * layout.facet_dofs + cells * cell_dofs
        batch = Batch(
            facet_x=lanes.empty(blocks, facets, layout.facet_nodes.shape[2], mesh.dim),
            facet_weights=lanes.empty(blocks, facets),
            cell_x=lanes.empty(blocks, cells, mesh.arrays.nodes.shape[1], mesh.dim),
            cell_weights=lanes.empty(blocks, cells),
            dofs=np.empty((blocks, rows, lanes.LANES), np.int32),
            node_x=lanes.empty(blocks, nodes, mesh.dim),
            node_weights=lanes.empty(blocks, nodes),
            targets=np.empty((blocks, nodes, lanes.LANES), np.int32),
        )
        lists = (self._stars, self._cells, self._facets, self._nodes)
        weights = self._scheme.method.weights
        lay_out(mesh.arrays, mesh.axes, layout, weights, self._centres, *lists, members, batch)
        return batch


def workspace(batch: Batch, scheme: Scheme, slots: int = 1) -> Workspace:
    """Allocate what the fit of a batch needs."""
    blocks, nodes, dim, _ = batch.node_x.shape
    rows = batch.dofs.shape[1]
    coefficients = dim * len(scheme.tables.basis.monomials.parents)
    return Workspace(
        facet_scales=lanes.empty(slots, batch.facet_x.shape[1], 1, 1),
        cell_scales=lanes.empty(slots, batch.cell_x.shape[1], dim, dim),
        frames=lanes.empty(slots, 2, dim, dim),
        design=lanes.empty(slots, coefficients, rows),
        evaluation=lanes.empty(slots, dim * nodes, coefficients),
        factor=lanes.empty(slots, coefficients, coefficients),
        rows=lanes.empty(2, rows),
        amplification=lanes.empty(blocks),
    )

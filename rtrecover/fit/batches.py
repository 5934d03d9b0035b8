"""Sort patches by size, and lay them out in batches."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from ..jit import lanes
from ..jit.compiler import read_only
from .cells import Cells, count
from .kernels.growth import Lists, Patches
from .kernels.incidence import place_targets, tabulate_entities
from .kernels.packing import Batch, Members, Picked, pick
from .scheme import CELLS, FACETS, EntityLayout, Scheme

_SIZE_CLASSES_PER_DOUBLING = 6  # Within a class, padding then adds at most 12 % to a patch.
_SMALL_BATCH = 8  # A class that fills less than this part of a batch joins the next.


def _members(points: np.ndarray, nodes: np.ndarray, dofs: np.ndarray) -> Members:
    """`Members` of the types for which the kernels are compiled."""
    return Members(
        read_only(points, float), read_only(nodes, np.uint32), read_only(dofs, np.uint32)
    )


class Packer:
    """Lays out patches side by side in batches, as the kernels of the fit take them.

    Args:
        mesh: The cells that the patches consist of.
        scheme: The method and the element, which say what entities have rows.
    """

    def __init__(self, mesh: Cells, scheme: Scheme) -> None:
        self._mesh = mesh
        self._scheme = scheme
        self._points = read_only(mesh.arrays.points[:, : mesh.dim], float)
        self._entities = [self._tabulate(layout) for layout in scheme.entities]
        points = np.full((mesh.target_count, mesh.dim), np.nan)
        holders = np.full((mesh.target_count, 2), -1, np.int32)
        place_targets(mesh.arrays, mesh.axes, scheme.cell.target_shapes, holders, points)
        nodes = np.arange(mesh.target_count, dtype=np.uint32)[:, None]
        self._targets = _members(points, nodes, nodes[:, :0])

    def _tabulate(self, layout: EntityLayout) -> Members:
        """The nodes and degrees of freedom of all the mesh's entities of one kind."""
        arrays = self._mesh.arrays
        if layout.codim == CELLS:
            return _members(self._points, arrays.nodes, arrays.dofs[:, layout.dofs[0, 0]])
        of_cells = arrays.facets if layout.codim == FACETS else arrays.edges
        total = count(of_cells)
        nodes = np.empty((total, layout.nodes.shape[2]), np.uint32)
        dofs = np.empty((total, layout.dofs.shape[2]), np.uint32)
        tabulate_entities(arrays, of_cells, layout, nodes, dofs)
        return _members(self._points, nodes, dofs)

    def groups(self, patches: Patches, most_rows: int) -> list[np.ndarray]:
        """Sort patches by size, and split them into groups that each make one batch.

        Args:
            patches: The grown patches. Those that reach the frontier are left out.
            most_rows: About how many rows a batch may have on the first kind of entity.

        Returns:
            The indices of the patches in each group.
        """
        layout = self._scheme.entities[0]
        offsets = patches.entities(layout.codim).offsets[: len(patches.layers) + 1]
        rows = np.diff(offsets) * layout.dofs.shape[2]
        classes = (_SIZE_CLASSES_PER_DOUBLING * np.log2(rows, dtype=np.float32)).astype(np.uint8)
        classes[patches.layers < 0] = 0  # These come first, and are skipped.
        order = np.argsort(classes, kind="stable")
        counts = np.bincount(classes, minlength=1)
        ends = np.cumsum(counts)[1:][counts[1:] > 0].tolist()
        start = int(counts[0])
        groups = []
        for end, next_end in itertools.zip_longest(ends, ends[1:]):
            if next_end and (end - start) * rows[order[next_end - 1]] < most_rows // _SMALL_BATCH:
                continue  # Padding these few to the next size costs less than another batch.
            step = lanes.LANES * max(1, most_rows // (int(rows[order[end - 1]]) * lanes.LANES))
            groups += [order[first : min(first + step, end)] for first in range(start, end, step)]
            start = end
        return groups

    def batch(self, patches: Patches, group: np.ndarray) -> Batch:
        """Lay out the patches with the indices ``group``, eight to a bundle.

        Spare lanes in the last bundle repeat the last patch.
        """
        spare = -len(group) % lanes.LANES
        padded = np.concatenate([group, group[-1:].repeat(spare)]).astype(np.uint32)
        bundles = padded.reshape(-1, lanes.LANES)

        def picked(members: Members, lists: Lists, by_code: ArrayLike, wanted: bool) -> Picked:
            lengths = lists.offsets[1:].take(group) - lists.offsets.take(group)
            slots = int(lengths.max()) if wanted else 0
            [weights] = lanes.empty((len(bundles), slots))
            numbers = np.empty(weights.shape, np.uint32)
            pick(lists, np.array(by_code, float), bundles, numbers, weights)
            return Picked(members, numbers, weights)

        weights = self._scheme.method.weights
        entities = []
        of_cells = (0.0, weights.cell_of_star, weights.cell_beyond)
        of_others = (weights.facet_at_vertex, weights.facet_of_star, weights.facet_beyond)
        for members, layout in zip(self._entities, self._scheme.entities, strict=True):
            by_code = of_cells if layout.codim == CELLS else of_others
            lists = patches.entities(layout.codim)
            entities.append(picked(members, lists, by_code, layout.dofs.size > 0))
        targets = picked(self._targets, patches.targets, self._scheme.cell.hats.ravel(), True)
        return Batch(patches.origins.take(bundles), tuple(entities), targets)


def targets_of(batch: Batch) -> np.ndarray:
    """(bundle, slot, lane) A batch's targets, as a signed view in which they can be set to -1."""
    return batch.targets.numbers.view(np.int32)


def dofs_of(batch: Batch) -> np.ndarray:
    """(bundle, dof, lane) The degrees of freedom that each patch of a batch reads.

    They come by kind of entity, and then by entity.
    """
    by_kind = [each.members.dofs[each.numbers].swapaxes(2, 3) for each in batch.entities]
    return np.concatenate([each.reshape(len(each), -1, lanes.LANES) for each in by_kind], axis=1)

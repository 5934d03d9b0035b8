"""Sort patches by size and pack them into batches that fit a core's cache."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..jit import lanes
from ..jit.compiler import read_only
from .cells import Cells, count
from .kernels.growth import Lists, Patches
from .kernels.incidence import place_targets, tabulate_entities
from .kernels.packing import Batch, copy_dofs, copy_points, pick
from .scheme import CELLS, FACETS, EntityLayout, Scheme

_FEWEST_ROWS, _MOST_ROWS = 2**12, 2**15  # on the first kind of entities in a batch
_SIZE_CLASSES_PER_DOUBLING = 6


class _Members(NamedTuple):
    """What patches list: the entities of one kind, or the targets.

    Member m lies at points[nodes[m]] and has the degrees of freedom dofs[m]. Its code in a patch
    picks one of the weights.
    """

    points: np.ndarray
    nodes: np.ndarray
    dofs: np.ndarray
    weights: np.ndarray


def _members(*arrays: ArrayLike) -> _Members:
    return _Members(*map(read_only, arrays, (float, np.uint32, np.uint32, float)))


class Packer:
    """Lays out patches of one mesh for one scheme."""

    def __init__(self, mesh: Cells, scheme: Scheme) -> None:
        self._mesh, self._scheme = mesh, scheme
        self._entities = [self._tabulate(layout) for layout in scheme.entities]
        points = np.full((mesh.target_count, mesh.dim), np.nan)
        place_targets(mesh.arrays, mesh.axes, scheme.cell.target_shapes, points)
        nodes = np.arange(mesh.target_count, dtype=np.uint32)[:, None]
        self._targets = _members(points, nodes, nodes[:, :0], scheme.cell.hats.ravel())

    def _tabulate(self, layout: EntityLayout) -> _Members:
        arrays, weights = self._mesh.arrays, self._scheme.method.weights
        if layout.codim == CELLS:
            by_code = [0, weights.cell_of_star, weights.cell_beyond]
            return _members(arrays.points, arrays.nodes, arrays.dofs[:, layout.dofs[0, 0]], by_code)
        of_cells = arrays.facets if layout.codim == FACETS else arrays.edges
        total = count(of_cells)
        nodes = np.empty((total, layout.nodes.shape[2]), np.uint32)
        dofs = np.empty((total, layout.dofs.shape[2]), np.uint32)
        tabulate_entities(arrays, of_cells, layout, nodes, dofs)
        return _members(arrays.points, nodes, dofs, weights[:3])

    def groups(self, patches: Patches) -> list[np.ndarray]:
        """Split the patches that keep clear of the frontier into those of each batch."""
        layout = self._scheme.entities[0]
        offsets = patches.entities(layout.codim).offsets[: len(patches.layers) + 1]
        rows = np.diff(offsets) * layout.dofs.shape[2]
        classes = (_SIZE_CLASSES_PER_DOUBLING * np.log2(rows, dtype=np.float32)).astype(np.uint8)
        classes[patches.layers < 0] = 0  # these come first, and are skipped
        order, counts = np.argsort(classes, kind="stable"), np.bincount(classes, minlength=1)
        ends = np.cumsum(counts)[1:][counts[1:] > 0].tolist()
        start, groups = int(counts[0]), []
        for end, next_end in itertools.zip_longest(ends, ends[1:]):
            if next_end and (end - start) * rows[order[next_end - 1]] < _FEWEST_ROWS:
                continue  # padding these few to the next size costs less than another batch
            step = lanes.LANES * max(1, _MOST_ROWS // (int(rows[order[end - 1]]) * lanes.LANES))
            groups += [order[first : min(first + step, end)] for first in range(start, end, step)]
            start = end
        return groups

    def batch(self, patches: Patches, group: np.ndarray) -> Batch:
        """Lay out one group. Spare lanes in its last bundle repeat a patch, without targets."""
        spare = -len(group) % lanes.LANES
        padded = np.concatenate([group, group[-1:].repeat(spare)]).astype(np.uint32)
        bundles = padded.reshape(-1, lanes.LANES)
        origins = self._mesh.arrays.points.take(patches.origins[bundles], axis=0)

        def copy(members: _Members, lists: Lists, wanted: bool) -> tuple[np.ndarray, ...]:
            """The listed members' numbers, coordinates and weights."""
            slots = int((lists.offsets[1:][group] - lists.offsets[group]).max()) if wanted else 0
            shape = (len(bundles), slots)
            x, weights = lanes.empty((*shape, members.nodes.shape[1], self._mesh.dim), shape)
            numbers = np.empty(weights.shape, np.uint32)
            pick(lists, members.weights, bundles, numbers, weights)
            copy_points(members.points, self._mesh.axes, members.nodes, numbers, origins, x)
            return numbers, x, weights

        kinds = zip(self._entities, self._scheme.entities, strict=True)
        copies = [
            copy(each, patches.entities(layout.codim), layout.dofs.size > 0)
            for each, layout in kinds
        ]
        numbers, x, weights = zip(*copies, strict=True)
        targets, target_x, hats = copy(self._targets, patches.targets, True)
        targets = targets.view(np.int32)
        targets[-1, :, lanes.LANES - spare :] = -1
        return Batch(x, weights, self._dofs(numbers), targets, target_x, hats)

    def _dofs(self, numbers: tuple[np.ndarray, ...]) -> np.ndarray:
        """(bundle, dof, lane) The degrees of freedom of numbers[kind][bundle, entity, lane]."""
        kinds = list(zip(self._entities, numbers, strict=True))
        rows = [each.dofs.shape[1] * chosen.shape[1] for each, chosen in kinds]
        dofs = np.empty((len(numbers[0]), sum(rows), lanes.LANES), np.uint32)
        for kind, (each, chosen) in enumerate(kinds):
            copy_dofs(each.dofs, chosen, dofs, sum(rows[:kind]))
        return dofs

"""Copy patches out of the mesh into arrays with one patch in each lane."""

from typing import NamedTuple

from numpy import ndarray, uint32

from ...jit.compiler import kernel
from ...jit.lanes import LANES
from .growth import Lists


class Batch(NamedTuple):
    """Patches of about one size. Every array has the axes (block, ..., lane).

    Coordinates are relative to the patch's vertex. Smaller patches are padded with repeats of
    weight zero.

    Attributes:
        facet_x: (facet, node, axis)
        facet_weights: (facet)
        cell_x: (cell, node, axis)
        cell_weights: (cell)
        node_x: (output node, 1, axis) The Lagrange nodes that the vertex contributes to.
        node_weights: (output node) Their blending weights.
        dofs: (row) The degree of freedom behind each row, the facets' first.
        targets: (output node) Their numbers; -1 where a patch is not to be used.
    """

    facet_x: ndarray
    facet_weights: ndarray
    cell_x: ndarray
    cell_weights: ndarray
    node_x: ndarray
    node_weights: ndarray
    dofs: ndarray
    targets: ndarray


@kernel
def pick(
    lists: Lists, weight_of_code: ndarray, patches: ndarray, members: ndarray, weights: ndarray
) -> None:
    """Write members[block, slot, lane] and their weights from the lists of patches[block, lane]."""
    for block in range(len(patches)):
        for slot in range(members.shape[1]):
            for lane in range(LANES):
                patch = patches[block, lane]
                start, end = lists.offsets[patch], lists.offsets[1:][patch]
                at = uint32(max(0, min(start + slot, end - 1)))  # a list of targets may be empty
                members[block, slot, lane] = lists.members[at]
                weights[block, slot, lane] = weight_of_code[lists.codes[at]] * (start + slot < end)


@kernel
def copy_points(
    points: ndarray, axes: tuple, nodes: ndarray, members: ndarray, origins: ndarray, out: ndarray
) -> None:
    """Write out[block, slot, i, axis, lane] = points[nodes[member, i]] − origins[block]."""
    for block in range(len(members)):
        for slot in range(members.shape[1]):
            for i in range(nodes.shape[1]):
                for lane in range(LANES):
                    node = nodes[members[block, slot, lane], i]
                    for axis in range(len(axes)):
                        offset = points[node, axis] - origins[block, lane, axis]
                        out[block, slot, i, axis, lane] = offset


@kernel
def copy_dofs(dofs: ndarray, column: int, members: ndarray, out: ndarray, row: int) -> None:
    """Write the members' dofs[member, column:] to out[block, row:, lane], one after another."""
    width = dofs.shape[1] - column
    for block in range(len(members)):
        rows = out[block, row:]
        for slot in range(members.shape[1]):
            for i in range(width):
                for lane in range(LANES):
                    rows[slot * width + i, lane] = dofs[members[block, slot, lane], column + i]

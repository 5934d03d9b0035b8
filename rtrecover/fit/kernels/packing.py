"""Copy patches out of the mesh into arrays with one patch in each lane."""

from typing import NamedTuple

from numpy import ndarray, uint32

from ...jit.compiler import kernel
from ...jit.lanes import LANES
from .growth import Lists


class Batch(NamedTuple):
    """Patches of about one size. Every array has the axes (bundle, ..., lane).

    Coordinates are relative to the patch's vertex. Smaller patches are padded with repeats of
    weight zero.

    Attributes:
        x: (entity, node, axis) The geometry nodes, for each kind of entity.
        weights: (entity) The weights of their rows, for each kind.
        dofs: (dof) The degrees of freedom of each entity, kind after kind.
        targets: (target) The Lagrange nodes that the vertex contributes to; -1 in an unused fit.
        target_x: (target, 1, axis) Where they lie.
        hats: (target) The vertex's hat function there.
    """

    x: tuple[ndarray, ...]
    weights: tuple[ndarray, ...]
    dofs: ndarray
    targets: ndarray
    target_x: ndarray
    hats: ndarray


@kernel
def pick(
    lists: Lists, weight_of_code: ndarray, patches: ndarray, members: ndarray, weights: ndarray
) -> None:
    """Copy the lists of patches[bundle, lane] to members[bundle, slot, lane], with weights."""
    for bundle in range(len(patches)):
        for slot in range(members.shape[1]):
            for lane in range(LANES):
                patch = patches[bundle, lane]
                start, end = lists.offsets[patch], lists.offsets[1:][patch]
                at = uint32(max(0, min(start + slot, end - 1)))  # a list of targets may be empty
                members[bundle, slot, lane] = lists.members[at]
                weight = weight_of_code[lists.codes[at]]
                weights[bundle, slot, lane] = weight if start + slot < end else 0.0


@kernel
def copy_points(
    points: ndarray, axes: tuple, nodes: ndarray, members: ndarray, origins: ndarray, out: ndarray
) -> None:
    """Write out[bundle, slot, i, axis, lane] = points[nodes[member, i]] − origins[bundle]."""
    for bundle in range(len(members)):
        for slot in range(members.shape[1]):
            for i in range(nodes.shape[1]):
                for lane in range(LANES):
                    node = nodes[members[bundle, slot, lane], i]
                    for axis in range(len(axes)):
                        offset = points[node, axis] - origins[bundle, lane, axis]
                        out[bundle, slot, i, axis, lane] = offset


@kernel
def copy_dofs(dofs: ndarray, members: ndarray, out: ndarray, row: int) -> None:
    """Write the members' dofs[member, i] to out[bundle, row:, lane], one after another."""
    width = dofs.shape[1]
    for bundle in range(len(members)):
        rows = out[bundle, row:]
        for slot in range(members.shape[1]):
            for i in range(width):
                for lane in range(LANES):
                    rows[slot * width + i, lane] = dofs[members[bundle, slot, lane], i]

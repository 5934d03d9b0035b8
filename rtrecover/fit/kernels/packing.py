"""Lay patches side by side, one in each lane."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, kernel
from ...jit.lanes import LANES, gather
from ...jit.views import reshape
from .growth import Lists


class Members(NamedTuple):
    """What patches list: the entities of one kind, or the targets.

    Attributes:
        points: (node, axis) Coordinates.
        nodes: (member, i) The nodes of each.
        dofs: (member, i) Its degrees of freedom.
    """

    points: ndarray
    nodes: ndarray
    dofs: ndarray


class Picked(NamedTuple):
    """The members of each patch in a batch. Short lists are padded with repeats of weight zero.

    Attributes:
        members: All that there are.
        numbers: (bundle, slot, lane) Those that a patch lists.
        weights: (bundle, slot, lane) The weights of an entity's rows, or the hat at a target.
    """

    members: Members
    numbers: ndarray
    weights: ndarray


class Batch(NamedTuple):
    """Patches of about one size.

    Attributes:
        origins: (bundle, lane) The nodes at their vertices, among the entities' points.
        entities: One for each kind.
        targets: The Lagrange nodes that they contribute to.
    """

    origins: ndarray
    entities: tuple[Picked, ...]
    targets: Picked


@kernel(
    lists={"offsets": "list_end", "members": "member > 0", "codes": "member"},
    weight_of_code="_",
    patches="bundle, lane -> list_end - 1",
    numbers="bundle, slot, lane",
    weights="bundle, slot, lane",
)
def pick(
    lists: Lists, weight_of_code: ndarray, patches: ndarray, numbers: ndarray, weights: ndarray
) -> None:
    """Copy the lists of some patches into the two arrays of `Picked`, with a patch in each lane.

    Args:
        lists: The members of all patches, each with a code.
        weight_of_code: (code) The weight that each code stands for.
        patches: (bundle, lane) The patches to copy.
        numbers: (bundle, slot, lane) Receives their members.
        weights: (bundle, slot, lane) Receives the members' weights, and zero for padding.
    """
    for bundle in range(len(patches)):
        for lane in range(LANES):
            patch = patches[bundle, lane]
            start = lists.offsets[patch]
            end = lists.offsets[patch + 1]
            length = min(end - start, numbers.shape[1])
            member = lists.members[0]  # A list of targets may be empty.
            for slot in range(length):
                member = lists.members[start + slot]
                numbers[bundle, slot, lane] = member
                weights[bundle, slot, lane] = weight_of_code[lists.codes[start + slot]]
            for slot in range(length, numbers.shape[1]):
                numbers[bundle, slot, lane] = member
                weights[bundle, slot, lane] = 0.0


@inlined
def place(picked: Picked, bundle: int, origins: ndarray, out: ndarray) -> None:
    """Write out[slot, i, axis]: the nodes of a bundle's members, relative to origins[axis]."""
    # With rows of a known length, no lane needs a multiplication to find its own.
    points = reshape(picked.members.points, (len(picked.members.points), out.shape[2]))
    nodes = reshape(picked.members.nodes, (len(picked.members.nodes), out.shape[1]))
    numbers = picked.numbers[bundle]
    for slot in range(len(out)):
        for i in range(out.shape[1]):
            own = gather(nodes, numbers[slot], i)
            for axis in range(out.shape[2]):
                out[slot, i, axis] = gather(points, own, axis) - origins[axis]

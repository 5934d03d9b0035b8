"""The keys of ``{tag: value}``, and the cells and facets that they name."""

from collections.abc import Callable, Mapping
from numbers import Number, Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from ..bridge import topology
from ..bridge.tags import NO_TAG, distinct, tag_table
from ..cellwise.regions import Region
from ..parallel.warning import warn

_MOST_LISTED = 8  # More tags than this would bury the rest of a message.


def tags_in(key: object, dim: int, name: str) -> list[float]:
    """List the tags in a key of ``{tag: value}``.

    Args:
        key: A number, a physical group of gmsh, or a tuple of these.
        dim: The dimension that a physical group must have.
        name: What errors call the argument with this key.
    """
    if hasattr(key, "tag") and hasattr(key, "dim"):  # a group is a tuple too
        if key.dim != dim:
            raise ValueError(
                f"{name} names the physical group {key.tag} of dimension {key.dim}, but needs "
                f"one of dimension {dim}."
            )
        return [key.tag]
    if isinstance(key, tuple | list | frozenset) and key:
        return [tag for each in key for tag in tags_in(each, dim, name)]
    if not isinstance(key, Real):
        raise TypeError(
            f"{name} has the key {key!r}. Give a tag, a tuple of tags, or a physical group such "
            'as mesh_data.physical_groups["inlet"].'
        )
    return [key]  # type: ignore[list-item]


def listed(tags: object) -> str:
    """The lowest few of some tags, as text for a message."""
    words = [f"{tag:.15g}" for tag in sorted(tags)]  # type: ignore[call-overload]
    return ", ".join(words[:_MOST_LISTED]) + (", …" if len(words) > _MOST_LISTED else "")


class TaggedValue(NamedTuple):
    """One item of ``{tag: value}``, and the argument that it is from."""

    tags: list[float]
    name: str
    value: Any


def entries_at(
    msh: Mesh, table: np.ndarray, entries: list[TaggedValue], describe: Callable[[np.ndarray], str]
) -> np.ndarray:
    """(entity) The number of the entry that names one of its tags; -1 if none does. Collective.

    Args:
        msh: The mesh.
        table: (entity, layer) The tags.
        entries: No two name the same tag.
        describe: Says where the entities are that a mask picks. Collective.

    Raises:
        ValueError: If the tags of one entity have different data.
    """
    numbers = {tag: number for number, entry in enumerate(entries) for tag in entry.tags}
    named = np.array([*sorted(numbers), NO_TAG])
    places = named.searchsorted(table)
    found = np.array([numbers.get(tag, -1) for tag in named.tolist()])[places]
    found[named[places] != table] = -1
    chosen = found.max(axis=1)
    if table.shape[1] == 1:
        return chosen

    # Each pair of named tags that lie on one entity must have the same data.
    rows, layers = np.nonzero((found >= 0) & (found != chosen[:, None]))
    winners = table[rows, found.argmax(axis=1)[rows]]
    pairs = np.unique(np.sort(np.column_stack([table[rows, layers], winners])), axis=0)
    for pair in sorted(msh.comm.allreduce(set(map(tuple, pairs.tolist())), op=set.union)):
        a, b = (entries[numbers[tag]] for tag in pair)
        if not msh.comm.allreduce(a.name == b.name and _same(a.value, b.value), op=MPI.LAND):
            first, second = (listed([tag]) for tag in pair)
            place = describe(np.isin(table, pair).sum(axis=1) == 2)
            raise ValueError(
                f"The tags {first} and {second} are both on {place}, and {a.name}[{first}] "
                f"conflicts with {b.name}[{second}] there. Take one of the two tags off, or name "
                "only one."
            )
    return chosen


def _same(a: Any, b: Any) -> bool:
    """Whether two data are equal and stay so. Two arrays or Constants may be changed apart."""
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if any(isinstance(a, kind) and isinstance(b, kind) for kind in (Number, Expr)):
        return bool(a == b)
    return a is b


def cells_with(key: object, name: str, msh: Mesh, cell_tags: MeshTags | None) -> np.ndarray:
    """(cell) Whether an owned cell has one of the tags in a key. Collective."""
    if cell_tags is None:
        raise ValueError(f"{name} names cells by tag. Pass the cell_tags to the problem.")
    named = tags_in(key, msh.topology.dim, name)
    table = tag_table(msh, cell_tags, msh.topology.dim, "cell_tags")
    present = distinct(msh, table)
    if missing := set(named) - present:
        raise ValueError(
            f"{name} names the tag {listed(missing)}, but no cell in cell_tags has it. They have "
            f"{listed(present) or 'none'}."
        )
    return np.isin(table[topology.owned_cells(msh)], named).any(axis=1)


def materials_for(data: Mapping, name: str, msh: Mesh, cell_tags: MeshTags | None) -> np.ndarray:
    """(cell) The place in ``{cell tag: value}`` of each owned cell's entry. Collective.

    Args:
        data: The user's dict.
        name: What errors and warnings call it.
        msh: The mesh.
        cell_tags: The tags that its keys refer to.

    Raises:
        ValueError: If a cell has no tag, no entry, or two entries that differ.
    """
    if cell_tags is None:
        raise ValueError(f"{name} is given by tag. Pass the cell_tags that it refers to.")
    dim = msh.topology.dim
    cells = Region.whole(msh)
    entries = [TaggedValue(tags_in(key, dim, name), name, value) for key, value in data.items()]
    named: dict[float, int] = {}
    for number, entry in enumerate(entries):
        for tag in entry.tags:
            if named.setdefault(tag, number) != number:
                raise ValueError(f"{name} has two values for the material {tag}. Keep one.")
    table = tag_table(msh, cell_tags, dim, "cell_tags")[: len(cells)]
    if (untagged := cells[table[:, 0] == NO_TAG]).count():
        raise ValueError(
            f"{name} is given by tag, but there is no tag on {untagged.describe()}. Tag every cell."
        )
    chosen = entries_at(msh, table, entries, lambda mask: cells[mask].describe())
    if missing := distinct(msh, table[chosen < 0]):
        raise ValueError(f"{name} has no value for the material {listed(missing)}. Add one.")
    if spare := set(named) - distinct(msh, table):
        message = f"{name} names the tag {listed(spare)}, which no cell has. Check or remove it."
        warn(msh.comm, f"spare tag in {name}", message)
    return chosen

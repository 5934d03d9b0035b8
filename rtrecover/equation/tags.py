"""The keys of ``{tag: value}``, and the cells and facets that they name."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from ..bridge import topology
from ..cellwise.regions import Region
from ..parallel.doubts import warn
from ..parallel.errors import refuse_if_unlike


def tags_in(key: object, dim: int, name: str) -> list[float]:
    """The tags in a number, a physical group of gmsh, or a tuple of these."""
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
    """A few tags, for a message."""
    words = [f"{tag:g}" for tag in sorted(tags)]  # type: ignore[call-overload]
    return ", ".join(words[:8]) + (", …" if len(words) > 8 else "")


def distinct(msh: Mesh, tags: np.ndarray) -> set[float]:
    """The tags that occur on any rank. Collective."""
    return msh.comm.allreduce(set(np.unique(tags).tolist()), op=set.union)


def materials_for(data: Mapping, name: str, msh: Mesh, cell_tags: MeshTags | None) -> np.ndarray:
    """(cell) Which entry of ``data`` is each owned cell's. Collective."""
    if cell_tags is None:
        raise ValueError(f"{name} is given by tag. Pass the cell_tags that it refers to.")
    entries: dict[float, int] = {}
    for entry, key in enumerate(data):
        for tag in tags_in(key, msh.topology.dim, name):
            if entries.setdefault(tag, entry) != entry:
                raise ValueError(f"{name} has two values for the material {tag}. Keep one.")
    refuse_if_unlike(msh.comm, entries, f"the tags of {name}")
    cells = Region.whole(msh)
    tags = topology.materials(msh, cell_tags)[cells.cells]
    present = distinct(msh, tags)
    if -np.inf in present:
        raise ValueError(
            f"{name} is given by tag, but there is no tag on {cells[tags == -np.inf].describe()}. "
            "Tag every cell."
        )
    if missing := present - set(entries):
        raise ValueError(f"{name} has no value for the material {listed(missing)}. Add one.")
    if spare := set(entries) - present:
        message = f"{name} names the tag {listed(spare)}, which no cell has. Check or remove it."
        warn(msh.comm, f"spare tag in {name}", message)
    known = sorted(entries)
    return np.array([entries[tag] for tag in known])[np.searchsorted(known, tags)]

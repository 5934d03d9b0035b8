"""Read the keywords ``dirichlet``, ``neumann``, ``robin`` and ``contact`` into a `Boundary`."""

from collections.abc import Callable, Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..bridge.tags import distinct
from ..cellwise.fields import Field
from ..cellwise.regions import Region
from ..parallel.warning import warn
from .boundary import Boundary, BoundaryPart, Facets
from .data import Data, Reader
from .tags import TaggedValue, entries_at, listed, tags_in

# Checks the user's value of one kind of condition, and turns it into fields.
ReadCondition = Callable[[Reader, Data, str], tuple[Field, ...]]

_UNNAMED = TaggedValue([], "dirichlet", 0.0)  # No tags stand for the rest of the boundary.
_BOX_SIDES = 6  # A list of wall tags is short. A longer one is not searched for tags.


def read_boundary(
    cells: Region,
    given: Mapping[str, Data],
    readers: Mapping[str, ReadCondition],
    tags: MeshTags | None,
    read: Reader,
) -> Boundary:
    """Check the user's conditions, and find the sides on which each holds. Collective.

    Args:
        cells: All cells that this rank owns.
        given: For the keyword of each kind of condition, the user's argument.
        readers: For the keyword of each kind of condition, the function that reads its value.
        tags: The facet tags.
        read: Reads data on the mesh.
    """
    facets = Facets(cells, tags)
    conditions = _conditions(given, cells.dim - 1)
    entry = np.where(facets.outer, 0, -1)  # Each facet's place in that list, or −1 if it has none.
    if len(conditions) > 1:
        entry = np.maximum(entry, _named_by(facets, conditions))
    region = facets.sides_of(entry >= 0)
    entries = entry[region.among(facets.of_sides)]
    if len(conditions) > 1 and conditions[0] is _UNNAMED:
        _warn_if_unnamed(facets, region[entries == 0])
    _warn_if_tags_as_vector(facets, given["neumann"])
    parts = []
    for number, (named, kind, value) in enumerate(conditions):
        sides = region[entries == number]
        name = f"{kind}[{listed(named)}]" if named else kind
        read_here = read.on_sides(sides, is_shared=kind == "contact")
        parts.append(BoundaryPart(kind, sides, readers[kind](read_here, value, name)))
    return Boundary(facets, parts)


def _named_by(facets: Facets, conditions: list[TaggedValue]) -> np.ndarray:
    """(facet) The number of the condition that names one of its tags; -1 if none does."""
    for named, kind, _ in conditions[1:]:
        table = facets.tags_with(named, kind)
    msh = facets.cells.mesh
    return entries_at(msh, table, conditions, lambda mask: facets.sides_of(mask).describe())


def _warn_if_unnamed(facets: Facets, rest: Region) -> None:
    """Warn that u = 0 holds on the sides that no condition names, if any. Collective."""
    assert facets.tags is not None
    if rest.count():
        tags = distinct(rest.mesh, facets.tags[rest.among(facets.of_sides)])
        warn(
            rest.mesh.comm,
            "unnamed boundary",
            f"No condition names {rest.describe()}"
            + (f", with the tag {listed(tags)}" if tags else "")
            + ", so u = 0 there. For walls without flow, add neumann=0 or name their tags in "
            "it. If u = 0 is meant, say so in dirichlet.",
        )


def _warn_if_tags_as_vector(facets: Facets, neumann: Data) -> None:
    """Warn if the Neumann data is a list of facet tags, and so a likely slip. Collective."""
    if facets.tags is None or not isinstance(neumann, list | tuple | np.ndarray):
        return
    comm = facets.cells.mesh.comm
    is_short = getattr(neumann, "ndim", 1) == 1 and len(neumann) <= _BOX_SIDES
    are_integers = is_short and all(isinstance(each, int | np.integer) for each in neumann)
    if comm.allreduce(are_integers and set(neumann) <= facets.present, op=MPI.LAND):
        tags = tuple(map(int, neumann))
        warn(
            comm,
            "tags as a vector",
            f"neumann={list(tags)} is read as a flux vector, but its entries are facet tags. "
            f"For walls, pass neumann={{{tags}: 0}}. For a vector, write floats.",
        )


def _conditions(given: Mapping[str, Data], dim: int) -> list[TaggedValue]:
    """List the conditions in the user's arguments. The first is for the rest of the boundary.

    Args:
        given: For the keyword of each kind of condition, the user's argument.
        dim: The dimension of the facets.
    """
    rest = _UNNAMED
    named = []
    kinds: dict[float | None, str] = {}
    for kind, data in given.items():
        if data is None:
            continue
        for key, value in data.items() if isinstance(data, Mapping) else [(None, data)]:
            entries = value if isinstance(value, list | tuple) else [value]
            if any(isinstance(each, fem.DirichletBC) for each in entries):
                raise TypeError(
                    f"{kind} holds a DirichletBC. Pass the values themselves, as {{facet tag: "
                    "value}, with facet_tags: the problem imposes its own conditions."
                )
            if kind == "contact" and key is None:
                raise TypeError("contact must be a dict {facet tag: conductance}.")
            tags = [] if key is None else tags_in(key, dim, kind)
            for tag in set(tags) or [None]:
                if tag in kinds:
                    place = "the whole boundary" if tag is None else f"the tag {tag}"
                    raise ValueError(
                        f"Both {kinds[tag]} and {kind} are given for {place}. "
                        "Pass them as {tag: value} with different tags."
                    )
                kinds[tag] = kind
            if tags:
                named.append(TaggedValue(tags, kind, value))
            else:
                rest = TaggedValue(tags, kind, value)
    return [rest, *named]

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
    on_facets = _condition_numbers(facets, conditions)
    if len(conditions) > 1 and conditions[0] is _UNNAMED:
        _warn_if_unnamed(facets, facets.sides_of(on_facets == 0))
    _warn_if_tags_as_vector(facets, given["neumann"])
    region = facets.sides_of(on_facets >= 0)
    on_sides = on_facets[region.among(facets.of_sides)]
    parts = []
    for number, (named, kind, value) in enumerate(conditions):
        sides = region[on_sides == number]
        name = f"{kind}[{listed(named)}]" if named else kind
        read_here = read.on_sides(sides, is_shared=kind == "contact")
        parts.append(BoundaryPart(kind, sides, readers[kind](read_here, value, name)))
    return Boundary(facets, parts)


def _condition_numbers(facets: Facets, conditions: list[TaggedValue]) -> np.ndarray:
    """(facet) The place in the list of the condition that holds there, or −1. Collective.

    The first condition holds on the outer facets whose tags no other one names.
    """
    unnamed = np.where(facets.outer, 0, -1)
    if len(conditions) == 1:
        return unnamed
    for tags, kind, _ in conditions[1:]:
        table = facets.tags_with(tags, kind)  # The table is always the same, but each is checked.
    msh = facets.cells.mesh
    named = entries_at(msh, table, conditions, lambda mask: facets.sides_of(mask).describe())
    return np.maximum(unnamed, named)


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
    if facets.tags is None:
        return
    comm = facets.cells.mesh.comm
    # One rank may have a list where another has a number, so none may leave early for that.
    is_list = isinstance(neumann, list | tuple | np.ndarray) and getattr(neumann, "ndim", 1) == 1
    is_short = is_list and len(neumann) <= _BOX_SIDES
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

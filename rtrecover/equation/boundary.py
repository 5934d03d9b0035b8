"""Which condition holds on which sides of the cells.

An inner facet with a condition is a slit: each of its two sides is a piece of boundary. The two
sides of a contact are listed with the boundary too, but they stay joined; see `contacts`.
"""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from ..bridge import topology
from ..bridge.sharing import shared_space
from ..bridge.tags import NO_TAG, background, distinct, tag_table
from ..cellwise.fields import Field
from ..cellwise.fluxes import all_facets
from ..cellwise.gluing import Gluing
from ..cellwise.regions import Region
from ..parallel.errors import refuse_if_unlike
from ..parallel.warning import warn
from .contacts import Contacts, HalfContact
from .data import SCALAR_OR_VECTOR, Data, Reader
from .tags import TaggedValue, entries_at, listed, tags_in

Kind = Literal["dirichlet", "neumann", "robin", "contact"]

_UNNAMED = TaggedValue([], "dirichlet", 0.0)  # no tags stand for the rest of the boundary


class BoundaryPart(NamedTuple):
    """Sides with one condition: u = value, p·n = value, or p·n = coefficient (value − u).

    A contact has the last form. Its value is zero, since the mid value is an unknown.
    """

    kind: str
    region: Region
    value: Field
    coefficient: Field | None


class Boundary:
    """The boundary and the slits, in parts. Collective.

    Attributes:
        parts: The same number on all ranks.
        region: The sides of all parts, one part after another.
        is_contact: (side of the region) Whether it is one of a contact.
        contacts: Pairs those sides; None if the problem has none.
        slits: The local numbers of the inner facets with any other condition.
        facets: Numbers the cells' sides: alike across an inner facet, but not across a slit.
    """

    def __init__(
        self, cells: Region, given: Mapping[Kind, Data], tags: MeshTags | None, read: Reader
    ) -> None:
        msh, dim = cells.mesh, cells.dim
        self._mesh, self._cells = msh, cells
        self.facets, outer = all_facets(cells), topology.outer_facets(msh)
        self._sides = self.facets.numbers
        self._tags = None if tags is None else _facet_tags(msh, tags, outer)
        self._present = set() if self._tags is None else distinct(msh, self._tags)

        conditions = _conditions(given, dim - 1)
        refuse_if_unlike(msh.comm, [each[:2] for each in conditions], "the conditions' tags")
        entry = np.where(outer, 0, -1)  # each facet's place in that list; −1 if it has no condition
        if len(conditions) > 1:
            entry = np.maximum(entry, self._named_by(conditions))
        everything = cells.sides_where(entry[self._sides] >= 0)
        entries = entry[everything.among(self._sides)]
        if len(conditions) > 1 and conditions[0] is _UNNAMED:
            self._warn_if_unnamed(everything[entries == 0])
        self._warn_if_tags_as_vector(given["neumann"])
        parts = [_part(each, everything[entries == i], read) for i, each in enumerate(conditions)]
        self.parts = [part for part in parts if part.region.count()] or parts[:1]
        self.region = everything[np.argsort(entries, kind="stable")]

        # The appended entry is that of the facets without a condition.
        in_contact = np.array([*(each.name == "contact" for each in conditions), False])[entry]
        self.is_contact, self.contacts = in_contact[self.region.among(self._sides)], None
        if self.of_kind("contact"):
            sides = self.region[self.is_contact]
            _refuse_outer_contacts(sides[outer[sides.among(self._sides)]])
            facet_map, facets = self.facets.index_map, np.flatnonzero(in_contact)
            self.contacts = Contacts(msh.comm, facet_map, facets, sides.among(self._sides))

        self.slits = np.flatnonzero((entry >= 0) & ~outer & ~in_contact)
        if msh.comm.allreduce(len(self.slits)):
            self.facets = Gluing.of(self.joined_space("RT", 1))

    def of_kind(self, *kinds: Kind) -> list[BoundaryPart]:
        """The parts with one of these conditions."""
        return [part for part in self.parts if part.kind in kinds]

    def by_part(self, values: np.ndarray) -> Iterator[tuple[BoundaryPart, np.ndarray]]:
        """Each part, and a view of its rows in an array with one for each side of the region."""
        ends = np.cumsum([len(part.region) for part in self.parts])
        return zip(self.parts, np.split(values, ends[:-1]), strict=True)

    def space(self, family: str, degree: int, joined: ArrayLike = ()) -> fem.FunctionSpace:
        """A space that is two-sided on the slits, and on the contacts but those ``joined``."""
        parted = np.setdiff1d(self.contacts.facets, joined) if self.contacts else self.slits[:0]
        return shared_space(self._mesh, family, degree, slits=np.union1d(self.slits, parted))

    def joined_space(self, family: str, degree: int) -> fem.FunctionSpace:
        """A space that is two-sided on the slits alone."""
        return shared_space(self._mesh, family, degree, slits=self.slits)

    def marks(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """(cell, side) Whether the side is in ``region[chosen]``; by default, has no twin."""
        return self.region[~self.is_contact if chosen is None else chosen].marks()

    def tagged_sides(self, key: object, name: str) -> np.ndarray:
        """(cell, side) Whether the side has this tag."""
        named = tags_in(key, self._mesh.topology.dim - 1, name)
        return np.isin(self._tags_with(named, name), named).any(axis=1)[self._sides]

    def sides_of(self, key: object, name: str) -> np.ndarray:
        """The same, for a tag whose facets must have a condition. Collective."""
        sides = self.tagged_sides(key, name)
        if self._mesh.comm.allreduce((sides & ~self.marks()).any(), op=MPI.LOR):
            raise ValueError(
                f"{name} names inner facets without a condition, or contacts, where what leaves "
                "one cell enters the next. Name facets on the boundary, or inner ones that have a "
                "condition. For the flow across, call inflow(tag, into=direction or cell tag)."
            )
        return sides

    def _named_by(self, conditions: list[TaggedValue]) -> np.ndarray:
        """(facet) The number of the condition that names one of its tags; -1 if none does."""
        for named, kind, _ in conditions[1:]:
            table = self._tags_with(named, kind)

        def describe(facets: np.ndarray) -> str:
            return self._cells.sides_where(facets[self._sides]).describe()

        return entries_at(self._mesh, table, conditions, describe)

    def _tags_with(self, named: list[float], name: str) -> np.ndarray:
        """(facet, layer) The facets' tags, after a check that the named ones occur."""
        if self._tags is None:
            raise ValueError(f"{name} is given by tag. Pass the facet_tags that it refers to.")
        if missing := set(named) - self._present:
            raise ValueError(
                f"{name} names the tag {listed(missing)}, but no facet in facet_tags has it. "
                f"They have {listed(self._present) or 'none'}."
            )
        return self._tags

    def _warn_if_unnamed(self, rest: Region) -> None:
        assert self._tags is not None
        if rest.count():
            tags = distinct(self._mesh, self._tags[rest.among(self._sides)])
            warn(
                self._mesh.comm,
                "unnamed boundary",
                f"No condition names {rest.describe()}"
                + (f", with the tag {listed(tags)}" if tags else "")
                + ", so u = 0 there. For walls without flow, add neumann=0 or name their tags in "
                "it. If u = 0 is meant, say so in dirichlet.",
            )

    def _warn_if_tags_as_vector(self, neumann: Data) -> None:
        if self._tags is None or not isinstance(neumann, list | tuple | np.ndarray):
            return
        is_short = getattr(neumann, "ndim", 1) == 1 and len(neumann) <= 6
        whole = is_short and all(isinstance(each, int | np.integer) for each in neumann)
        if self._mesh.comm.allreduce(whole and set(neumann) <= self._present, op=MPI.LAND):
            tags = tuple(map(int, neumann))
            warn(
                self._mesh.comm,
                "tags as a vector",
                f"neumann={list(tags)} is read as a flux vector, but its entries are facet tags. "
                f"For walls, pass neumann={{{tags}: 0}}. For a vector, write floats.",
            )


def _refuse_outer_contacts(outer: Region) -> None:
    if outer.count():
        raise ValueError(
            f"contact names {outer.describe()}, on the boundary. A contact lies between two cells: "
            "join the two bodies' meshes there. For an exchange with the outside, use robin."
        )


def _facet_tags(msh: Mesh, tags: MeshTags, outer: np.ndarray) -> np.ndarray:
    """(facet, layer) The tags. A background tag, as from ``np.zeros``, makes no slits."""
    table = tag_table(msh, tags, msh.topology.dim - 1, "facet_tags")
    if (filler := background(msh, table)) != NO_TAG:
        table[(table == filler) & ~outer[:, None]] = NO_TAG
    return table


def _conditions(given: Mapping[Kind, Data], dim: int) -> list[TaggedValue]:
    """All conditions. The first is for the rest of the boundary."""
    rest, named = _UNNAMED, []
    kinds: dict[float | None, Kind] = {}
    for kind, data in given.items():
        if data is None:
            continue
        for key, value in data.items() if isinstance(data, Mapping) else [(None, data)]:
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


def _part(condition: TaggedValue, region: Region, read: Reader) -> BoundaryPart:
    tags, kind, value = condition
    name = f"{kind}[{listed(tags)}]" if tags else kind
    read = read.on_sides(region, is_shared=kind == "contact")
    if kind == "dirichlet":
        return BoundaryPart(kind, region, read(value, name), None)
    if kind == "neumann":
        return BoundaryPart(kind, region, read(value, name, SCALAR_OR_VECTOR), None)
    if kind == "contact":
        return BoundaryPart(kind, region, read(0.0, name), HalfContact(read(value, name)))
    if not (isinstance(value, list | tuple) and len(value) == 2):
        raise TypeError(f"{name} must be a pair (coefficient, ambient), not {value!r}.")
    coefficient = read(value[0], f"the coefficient of {name}")
    return BoundaryPart(kind, region, read(value[1], f"the ambient of {name}"), coefficient)

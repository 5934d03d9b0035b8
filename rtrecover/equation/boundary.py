"""Which condition holds on which sides of the cells.

An inner facet with a condition is a slit: each of its two sides is a piece of boundary. The two
sides of a contact are listed with the boundary too, but they stay joined.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from ..bridge import topology
from ..bridge.sharing import shared_space
from ..bridge.tags import NO_TAG, background, distinct, tag_table
from ..cellwise.dofmaps import DofMap
from ..cellwise.fields import Field
from ..cellwise.fluxes import all_facets
from ..cellwise.regions import Region
from ..parallel.warning import warn
from .data import Data, Reader
from .tags import TaggedValue, entries_at, listed, tags_in

# Checks the user's value of one kind of condition, and turns it into fields.
ReadCondition = Callable[[Reader, Data, str], tuple[Field, ...]]

_UNNAMED = TaggedValue([], "dirichlet", 0.0)  # No tags stand for the rest of the boundary.
_BOX_SIDES = 6  # A list of wall tags is short. A longer one is not searched for tags.


class BoundaryPart(NamedTuple):
    """Sides with one condition: its keyword, and the fields that its value was read into."""

    kind: str
    region: Region
    fields: tuple[Field, ...]


class Boundary:
    """The boundary, the slits and the contacts, in parts. Collective.

    Args:
        cells: All cells that this rank owns.
        given: For the keyword of each kind of condition, the user's argument.
        readers: For the keyword of each kind of condition, the function that reads its value.
        tags: The facet tags.
        read: Reads data on the mesh.

    Attributes:
        parts: One for each condition that holds somewhere. All ranks have equally many.
        region: The sides of all parts.
        slits: The local numbers of the inner facets with a condition other than a contact.
        contacts: The local numbers of the contacts.
        has_contacts: Whether any rank has one.
        facets: Numbers the cells' sides: alike across an inner facet, but not across a slit.
    """

    def __init__(
        self,
        cells: Region,
        given: Mapping[str, Data],
        readers: Mapping[str, ReadCondition],
        tags: MeshTags | None,
        read: Reader,
    ) -> None:
        msh = cells.mesh
        self._mesh = msh
        self._cells = cells
        self.facets = all_facets(cells)
        self._sides = self.facets.numbers
        outer = topology.outer_facets(msh)
        self._tags = None if tags is None else _facet_tags(msh, tags, outer)
        self._present = set() if self._tags is None else distinct(msh, self._tags)

        conditions = _conditions(given, cells.dim - 1)
        entry = np.where(outer, 0, -1)  # Each facet's place in that list; −1 without a condition.
        if len(conditions) > 1:
            entry = np.maximum(entry, self._named_by(conditions))
        self.region = cells.sides_where(entry[self._sides] >= 0)
        entries = entry[self.region.among(self._sides)]
        if len(conditions) > 1 and conditions[0] is _UNNAMED:
            self._warn_if_unnamed(self.region[entries == 0])
        self._warn_if_tags_as_vector(given["neumann"])
        parts = []
        for number, (named, kind, value) in enumerate(conditions):
            sides = self.region[entries == number]
            name = f"{kind}[{listed(named)}]" if named else kind
            read_here = read.on_sides(sides, is_shared=kind == "contact")
            parts.append(BoundaryPart(kind, sides, readers[kind](read_here, value, name)))
        self.parts = [part for part in parts if part.region.count()] or parts[:1]

        # The appended entry is that of the facets without a condition.
        in_contact = np.array([*(each.name == "contact" for each in conditions), False])[entry]
        self.contacts = np.flatnonzero(in_contact)
        self.has_contacts = any(part.kind == "contact" for part in self.parts)
        if self.has_contacts:
            _refuse_outer_contacts(cells.sides_where((in_contact & outer)[self._sides]))
        self._is_boundary_or_slit = (entry >= 0) & ~in_contact
        self.slits = np.flatnonzero(self._is_boundary_or_slit & ~outer)
        if msh.comm.allreduce(len(self.slits)):
            self.facets = DofMap.of(self.joined_space("RT", 1))

    def space(self, family: str, degree: int) -> fem.FunctionSpace:
        """A space that is two-sided on the slits and on the contacts."""
        return shared_space(self._mesh, family, degree, slits=np.union1d(self.slits, self.contacts))

    def joined_space(self, family: str, degree: int) -> fem.FunctionSpace:
        """A space that is two-sided on the slits alone."""
        return shared_space(self._mesh, family, degree, slits=self.slits)

    def potential_space(self, degree: int, joined: ArrayLike = ()) -> fem.FunctionSpace:
        """The Lagrange space that is continuous across facets only, and not across any contact.

        Cells that touch only at a corner or an edge share no node, as a function of finite energy
        need not agree there. The contacts that are ``joined`` count as plain facets.
        """
        parted = np.union1d(
            np.flatnonzero(self._is_boundary_or_slit), np.setdiff1d(self.contacts, joined)
        )
        return shared_space(self._mesh, "Lagrange", degree, slits=parted)

    def marks(self) -> np.ndarray:
        """(cell, side) Whether the side lies on the boundary or on a slit."""
        return self._is_boundary_or_slit[self._sides]

    def tagged_sides(self, key: object, name: str) -> np.ndarray:
        """(cell, side) Whether the side has one of the tags in a key of the argument ``name``."""
        named = tags_in(key, self._mesh.topology.dim - 1, name)
        return np.isin(self._tags_with(named, name), named).any(axis=1)[self._sides]

    def sides_of(self, key: object, name: str) -> np.ndarray:
        """(cell, side) Whether the side has a tag of the boundary or of a slit. Collective.

        Raises:
            ValueError: If the tag lies on a contact, or on an inner facet without a condition.
        """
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
        """Warn that u = 0 holds on the sides that no condition names, if any. Collective."""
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
        """Warn if the Neumann data is a list of facet tags, and so a likely slip. Collective."""
        if self._tags is None or not isinstance(neumann, list | tuple | np.ndarray):
            return
        is_short = getattr(neumann, "ndim", 1) == 1 and len(neumann) <= _BOX_SIDES
        are_integers = is_short and all(isinstance(each, int | np.integer) for each in neumann)
        if self._mesh.comm.allreduce(are_integers and set(neumann) <= self._present, op=MPI.LAND):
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

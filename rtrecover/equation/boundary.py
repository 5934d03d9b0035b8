"""Which condition holds on which sides of the cells.

An inner facet with a condition is a slit: each of its two sides is a piece of boundary. The two
sides of a contact, or of a sheet that holds a source, are listed with the boundary too, but they
stay joined.
"""

from typing import NamedTuple
from weakref import WeakValueDictionary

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
from .tags import listed, tags_in


class Facets:
    """The owned and ghost facets, with the user's tags. Collective.

    Attributes:
        cells: All cells that this rank owns.
        dofmap: Numbers their sides, alike across each inner facet.
        of_sides: (cell, side) Those numbers.
        outer: (facet) Whether it has only one cell.
        tags: (facet, layer) Its tags; None if the user has given none.
        present: The tags that occur on any rank.
    """

    def __init__(self, cells: Region, tags: MeshTags | None) -> None:
        msh = cells.mesh
        self.cells = cells
        self.dofmap = all_facets(cells)
        self.of_sides = self.dofmap.numbers
        self.outer = topology.outer_facets(msh)
        self.tags = None if tags is None else _facet_tags(msh, tags, self.outer)
        self.present = set() if self.tags is None else distinct(msh, self.tags)

    def sides_of(self, chosen: np.ndarray) -> Region:
        """The owned cells' sides on the chosen[facet]."""
        return self.cells.sides_where(chosen[self.of_sides])

    def under(self, regions: list[Region]) -> np.ndarray:
        """(facet) Whether a side of these regions lies on it, on any rank. Collective."""
        marks = np.zeros(len(self.outer))
        for sides in regions:
            marks[sides.among(self.of_sides)] = 1
        return (topology.sum_over_ranks(self.dofmap.index_map, marks) if regions else marks) > 0

    def tags_with(self, named: list[float], name: str) -> np.ndarray:
        """(facet, layer) The tags, after a check that those occur which an argument has named."""
        if self.tags is None:
            raise ValueError(f"{name} is given by tag. Pass the facet_tags that it refers to.")
        if missing := set(named) - self.present:
            raise ValueError(
                f"{name} names the tag {listed(missing)}, but no facet in facet_tags has it. "
                f"They have {listed(self.present) or 'none'}."
            )
        return self.tags


class BoundaryPart(NamedTuple):
    """Sides with one condition: the name of its kind, and the fields of its data."""

    kind: str
    region: Region
    fields: tuple[Field, ...]


class Boundary:
    """The boundary, the slits, the contacts and the sheets, in parts. Collective.

    Args:
        facets: The mesh's facets.
        parts: They cover each outer facet once, and both sides of any inner one that they have.

    Attributes:
        parts: Those that hold somewhere. All ranks have equally many.
        region: The sides of all parts.
        slits: The local numbers of the inner facets whose sides are not joined.
        contacts: The local numbers of the contacts.
        has_contacts: Whether any rank has one.
        facets: Numbers the cells' sides: alike across an inner facet, but not across a slit.
    """

    def __init__(self, facets: Facets, parts: list[BoundaryPart]) -> None:
        self._mesh = facets.cells.mesh
        self._facets = facets
        self.parts = [part for part in parts if part.region.count()] or parts[:1]

        def under(kind: str) -> np.ndarray:
            return facets.under([part.region for part in self.parts if part.kind == kind])

        has_condition = facets.under([part.region for part in self.parts])
        in_contact = under("contact")
        self.region = facets.sides_of(has_condition)
        self.contacts = np.flatnonzero(in_contact)
        self.has_contacts = any(part.kind == "contact" for part in self.parts)
        if self.has_contacts:
            _refuse_outer_contacts(facets.sides_of(in_contact & facets.outer))
        self._is_boundary_or_slit = has_condition & ~in_contact & ~under("sheet")
        self._two_sided = np.flatnonzero(has_condition & ~facets.outer)
        self.slits = np.flatnonzero(self._is_boundary_or_slit & ~facets.outer)
        # The last nodes of each degree hold communicators, so they live only as long as a pair.
        self._nodes: WeakValueDictionary[int, DofMap] = WeakValueDictionary()
        self._parted: dict[int, np.ndarray] = {}
        self.facets = facets.dofmap
        if self._mesh.comm.allreduce(len(self.slits)):
            self.facets = DofMap.of(self.joined_space("RT", 1))

    def space(self, family: str, degree: int) -> fem.FunctionSpace:
        """A space that is two-sided on the slits, the contacts and the sheets."""
        return shared_space(self._mesh, family, degree, slits=self._two_sided)

    def joined_space(self, family: str, degree: int) -> fem.FunctionSpace:
        """A space that is two-sided on the slits alone."""
        return shared_space(self._mesh, family, degree, slits=self.slits)

    def potential_nodes(self, degree: int, joined: ArrayLike = ()) -> DofMap:
        """Number the Lagrange nodes, joined across facets only and not across any contact.

        Cells that touch only at a corner or an edge share no node, as a function of finite energy
        need not agree there. The contacts that are ``joined`` count as plain facets.
        """
        parted = np.union1d(
            np.flatnonzero(self._is_boundary_or_slit), np.setdiff1d(self.contacts, joined)
        )
        nodes = self._nodes.get(degree)
        is_kept = nodes is not None and np.array_equal(self._parted[degree], parted)
        if not self._mesh.comm.allreduce(is_kept, op=MPI.LAND) or nodes is None:
            nodes = DofMap.of(shared_space(self._mesh, "Lagrange", degree, slits=parted))
            self._nodes[degree] = nodes
            self._parted[degree] = parted
        return nodes

    def marks(self) -> np.ndarray:
        """(cell, side) Whether the side lies on the boundary or on a slit."""
        return self._is_boundary_or_slit[self._facets.of_sides]

    def tagged_sides(self, key: object, name: str) -> np.ndarray:
        """(cell, side) Whether the side has one of the tags in a key of the argument ``name``."""
        named = tags_in(key, self._mesh.topology.dim - 1, name)
        is_named = np.isin(self._facets.tags_with(named, name), named).any(axis=1)
        return is_named[self._facets.of_sides]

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
                "condition. For the flow across, add into=, with a direction or a cell tag."
            )
        return sides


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

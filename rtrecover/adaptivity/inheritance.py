"""Pass maps, tags and functions from parents to children, which may have moved to other ranks."""

from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh, MeshTags

from ..bridge import topology, versions
from ..bridge.sharing import new_function
from ..bridge.spaces import is_macro, same_mesh
from ..bridge.tags import NO_TAG, background, tag_table
from ..cellwise.functions import FunctionField, updated_ghosts
from ..parallel.errors import together
from ..parallel.messages import Fetch, Ownership
from ..shapes.maps import Maps
from ..shapes.outline import FREE
from ..shapes.shifts import Shifts


def check_inheritable(msh: Mesh, field: fem.Function, name: str) -> None:
    """Refuse a field that is no Lagrange or DG function on this mesh. Only those carry exactly."""
    if not isinstance(field, fem.Function):
        raise TypeError(
            f"{name} must be a Function, not {type(field).__name__}. Interpolate it into a "
            "Lagrange or DG space; numbers and formulas need no carrying."
        )
    if not same_mesh(field.function_space.mesh, msh):
        raise ValueError(f"{name} is on another mesh. Pass the function on this one.")
    element = field.ufl_element()
    if element.is_mixed:
        raise ValueError(f"{name} is a mixed function. Pass its parts, such as w.sub(1).")
    if element.element_family != basix.ElementFamily.P or is_macro(element):
        raise ValueError(
            f"{name} is not a Lagrange or DG function. Interpolate it into a DG space first: "
            'on affine cells, a flux of degree k fits exactly into ("DG", k, (gdim,)).'
        )


class Children(NamedTuple):
    """A refined, straight mesh, and its cells' parents. Each rank lists its own cells' children.

    Attributes:
        mesh: The new mesh, whose input numbers are the places in that list.
        parents: (child) The parent.
        facets: (child, side) The side of the parent in which it lies, or −1.
        pieces: (piece, corner, axis) Each parent's children in its reference cell, in their order;
            None if the parents are split in different ways.
    """

    mesh: Mesh
    parents: np.ndarray
    facets: np.ndarray
    pieces: np.ndarray | None = None


class Inheritance:
    """Transfers what a mesh holds to its refinement. Collective, as are its methods.

    Args:
        coarse: The mesh that was refined, which may be curved.
        children: The new mesh, and the parent of each of its cells.
    """

    def __init__(self, coarse: Mesh, children: Children) -> None:
        self._coarse = coarse
        self._fine = children.mesh
        self._parents = children.parents
        self._facets = children.facets
        self._pieces = children.pieces
        self._spaces: dict[object, fem.FunctionSpace] = {}

    @cached_property
    def _route(self) -> tuple[Fetch, np.ndarray]:
        """The plan that fetches the new cells' rows, and each cell's place among those."""
        listed, order = np.unique(topology.input_numbers(self._fine), return_inverse=True)
        return Fetch(Ownership(self._coarse.comm, len(self._parents)), listed), order

    def _deliver(self, listed: np.ndarray) -> np.ndarray:
        """Send a row for each child from its parent's rank to all that hold the child."""
        fetch, order = self._route
        return fetch(listed)[order]

    def linear(self, values: np.ndarray) -> np.ndarray:
        """(owned child, corner, i) The functions that have values[owned parent, corner, i].

        They are linear on each parent, which is a simplex.
        """
        places = self._halves / 2
        hats = np.concatenate([1 - places.sum(axis=2, keepdims=True), places], axis=2)
        return (hats @ self._deliver(values[self._parents]))[topology.owned_cells(self._fine)]

    def new_corners(self) -> np.ndarray:
        """(owned child, corner) Whether it is the middle of an edge of its parent, a simplex."""
        return (self._halves % 2).any(axis=2)[topology.owned_cells(self._fine)]

    def tags(self, tags: MeshTags) -> MeshTags:
        """Tag the new cells or facets. A facet inside a parent gets only the `background`."""
        coarse = self._coarse
        fine = self._fine
        dim = tags.dim
        on_cells = dim == coarse.topology.dim
        table = tag_table(coarse, tags, dim, "cell_tags" if on_cells else "facet_tags")
        parts = 0 if on_cells else self._facets
        rows = table[topology.entities_of_cells(coarse, dim)[self._parents[:, None], parts]]
        if not on_cells:
            rows[self._facets < 0] = [background(coarse, table), *[NO_TAG] * (table.shape[1] - 1)]
        inherited = np.empty((topology.local_count(topology.index_map(fine, dim)), table.shape[1]))
        inherited[topology.entities_of_cells(fine, dim)] = self._deliver(rows)
        children, layers = np.nonzero(inherited < NO_TAG)
        values = inherited[children, layers].astype(tags.values.dtype)
        if not on_cells:  # DOLFINx needs this to find their dofs, as for a tagged mesh
            fine.topology.create_connectivity(dim, dim + 1)
        result = dolfinx_mesh.meshtags(fine, dim, children.astype(np.int32), values)
        result.name = tags.name
        return result

    def labels(self, labels: np.ndarray) -> np.ndarray:
        """(owned child, side) The labels[owned parent, side] of an `Outline`, for the new sides."""
        rows = np.where(self._facets < 0, FREE, labels[self._parents[:, None], self._facets])
        return self._deliver(rows)[topology.owned_cells(self._fine)]

    def maps(self) -> Maps:
        """(owned child) The maps with which the children fill their parents exactly."""
        parents = Maps.of(self._coarse)
        blending = parents.blending
        corners = topology.corners(self._fine).astype(np.float64)
        terms = self._deliver(parents.terms[self._parents])[: len(corners)]
        inherited = Maps(blending, terms)
        is_bent = inherited.is_bent
        bulges = np.zeros(terms.shape)
        for place, children in self._by_place:
            owned = children[children < len(corners)]
            bent = owned[is_bent[owned]]
            if len(bent):
                bulges[bent] = inherited[bent].bulges(blending.hats @ place)
        return Maps.from_bulges(blending, corners, bulges)

    def function(self, field: fem.Function, fine: Mesh, shifts: Shifts | None) -> fem.Function:
        """A Lagrange or DG function of the coarse mesh, carried to the fine one.

        Args:
            field: The function.
            fine: The children, with their final geometry.
            shifts: The children that have moved within their parents. In all others it is exact.
        """
        element = field.function_space.element.basix_element
        key = field.ufl_element()
        with updated_ghosts(field):
            coefficients = self._deliver(FunctionField(field).coefficients(self._parents))

        if element.degree > 0:
            weights = topology.reference_of(self._fine).hats(element.points)
            for corners, children in self._by_place:
                basis = element.tabulate(0, (weights @ corners).astype(element.dtype))[0, ..., 0]
                to_child = element.interpolation_matrix @ basis
                coefficients[children] = to_child @ coefficients[children]
            if shifts is not None:
                with together(fine.comm):
                    shifts.resample(element, coefficients)

        if key not in self._spaces:
            self._spaces[key] = fem.functionspace(fine, key)
        result = new_function(self._spaces[key], field.dtype, field.name)
        by_node = result.x.array.reshape(-1, coefficients.shape[2])
        # The owned cells have all owned values, and only they know of their shifts.
        owned = topology.owned_cells(fine)
        by_node[result.function_space.dofmap.list[owned]] = coefficients[owned]
        result.x.scatter_forward()
        return result

    @cached_property
    def _halves(self) -> np.ndarray:
        """(new simplex, corner, axis) Twice the corners' places in the parent's reference cell."""
        dim = self._fine.topology.dim
        outer = self._deliver(topology.corners(self._coarse)[self._parents]).astype(np.float64)
        inner = self._fine.geometry.x[versions.geometry_nodes(self._fine), :dim]
        places = (inner - outer[:, :1]) @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
        # A child's corners are its parent's, or midpoints, whatever rounding did to them.
        return np.rint(2 * places).astype(np.int64)

    @cached_property
    def _by_place(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Group the new cells by their place in their parent.

        Returns:
            For each place, its corners (corner, axis) in the reference cell, and the cells there.
        """
        if self._pieces is not None:
            numbers = topology.input_numbers(self._fine) % len(self._pieces)
            return [(each, np.flatnonzero(numbers == i)) for i, each in enumerate(self._pieces)]
        dim = self._fine.topology.dim
        halves = self._halves
        # Each coordinate is 0, 1 or 2 halves, so a child's are the digits of a number in base 3.
        codes = halves.reshape(-1, (dim + 1) * dim) @ 3 ** np.arange((dim + 1) * dim)
        order = codes.argsort()
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        return [(halves[children[0]] / 2, children) for children in groups if len(children)]

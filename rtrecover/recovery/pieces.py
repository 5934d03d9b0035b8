"""Divide a rank's work into pieces of mesh, each of which can be fitted on its own.

The first piece is the rank's own cells, as DOLFINx stores them. Vertices whose patches come near
another rank are left over. The next piece holds the cells around those, wherever they are, and so
on, twice as deep each time. In serial nothing is left over.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..bridge import topology
from ..bridge.bdm import rt_dofs
from ..bridge.cells import from_records, local_cells, owned_records_at
from ..bridge.coefficients import slits_of
from ..bridge.elements import Elements
from ..bridge.meshes import check_geometry
from ..bridge.sharing import shared_space
from ..bridge.tags import materials
from ..bridge.targets import Targets
from ..fit.cells import Cells
from ..fit.materials import cut
from ..parallel.errors import refuse_if_any, together
from ..parallel.halo import Halo
from ..parallel.messages import Fetch, Ownership


class Corners(NamedTuple):
    """Vertices, each named by a local cell and its corner, which a cut does not renumber."""

    cells: np.ndarray
    corners: np.ndarray


class DofSource(NamedTuple):
    """Where a piece's degrees of freedom come from.

    Attributes:
        read: Takes this rank's owned values to the piece's. Collective.
        numbers: Takes the piece's numbers to global ones.
    """

    read: Callable[[np.ndarray], np.ndarray]
    numbers: Callable[[np.ndarray], np.ndarray]


class Piece(NamedTuple):
    """Cells, and the vertices to fit among them.

    Attributes:
        cells: The piece's cells, cut along the interfaces and slits.
        centres: The vertices to fit.
        frontier: (cell) Whether cells that are not in the piece may touch it.
        local: (cell) Its number on this rank; -1 if it has none.
        source: Where the values of its degrees of freedom come from.
    """

    cells: Cells
    centres: np.ndarray
    frontier: np.ndarray
    local: np.ndarray
    source: DofSource

    def corners(self, vertices: np.ndarray) -> Corners:
        """Name some of this piece's vertices by local cells, so that the next piece finds them."""
        _, cells, corners = self.cells.corners_at(vertices)
        here = self.local[cells] >= 0
        return Corners(self.local[cells[here]], corners[here])

    def first_cells(self) -> np.ndarray:
        """(vertex) The local number of its first cell, whose owner counts it in the report."""
        stars = self.cells.stars
        return self.local.take(stars.members.take(stars.offsets[:-1]))


class Pieces:
    """Makes the pieces for the space of the field's coefficients. Every method is collective."""

    def __init__(
        self, V: fem.FunctionSpace, elements: Elements, subdomains: MeshTags | None
    ) -> None:
        check_geometry(V.mesh)
        self._V = V
        self._comm = V.mesh.comm
        self._materials = None if subdomains is None else materials(V.mesh, subdomains)
        rows = tuple(V.value_shape[:-1])  # A gradient's coefficients come in its result's shape.
        continuous = shared_space(V.mesh, "Lagrange", elements.degree, vector=True, rows=rows)
        with_edges = elements.is_covariant and elements.dim == 3
        self._uncut = self._cells = local_cells(rt_dofs(V, elements), continuous, with_edges)
        self._refuse_periodic(self._uncut)
        self._side_dofs = None
        if slits_of(V):
            self._side_dofs = np.array(elements.fitted().flux().entity_dofs[-2])[:, 0]
        self._is_cut = subdomains is not None or self._side_dofs is not None
        if self._is_cut:
            with together(self._comm):
                self._cells = cut(self._uncut, self._materials, self._side_dofs, targets=True)
        self.targets = Targets(continuous, self._cells.arrays.targets if self._is_cut else None)
        self._vertex_map = topology.index_map(V.mesh, 0)
        self._cell_map = topology.index_map(V.mesh, self._cells.dim)
        self._vertices = Ownership(self._comm, self._vertex_map.size_local)

    def local(self) -> Piece:
        """This rank's cells. Away from the frontier they are owned, and so are their dofs."""
        cells = self._cells
        ghosts = self._vertex_map.ghosts
        wanted_elsewhere = self._vertices.request(np.sort(ghosts)).values()
        shared = topology.to_local(self._vertex_map, np.concatenate([ghosts, *wanted_elsewhere]))
        frontier = np.zeros(len(cells), dtype=bool)
        frontier[self._uncut.corners_at(shared)[1]] = True
        first = self._V.dofmap.index_map.local_range[0]
        source = DofSource(lambda owned: owned, lambda dofs: dofs.astype(np.int64) + first)
        centres = np.arange(cells.vertex_count, dtype=np.int32)
        return Piece(cells, centres, frontier, np.arange(len(cells), dtype=np.int32), source)

    def around(self, left_over: Corners, depth: int) -> Piece:
        """The cells within ``depth`` rings of some vertices."""
        vertices = topology.to_global(self._vertex_map, self._uncut.arrays.vertices[left_over])
        records, frontier = self._halo.around(vertices, depth)
        local = topology.to_local(self._cell_map, records["cell"])
        targets = np.where(local[:, None] >= 0, self._cells.arrays.targets[local], -1)
        cells, dofs = from_records(records, targets)
        self._refuse_periodic(cells)  # The seam may lie between two ranks.
        if self._is_cut:
            cells = cut(cells, records["material"], self._side_dofs, targets=False)
        rows = records["cell"].searchsorted(topology.to_global(self._cell_map, left_over.cells))
        centres = np.unique(cells.arrays.vertices[rows, left_over.corners])
        return Piece(cells, centres, frontier, local, DofSource(Fetch(self._dofs, dofs), dofs.take))

    @cached_property
    def _dofs(self) -> Ownership:
        return Ownership(self._comm, self._V.dofmap.index_map.size_local)

    @cached_property
    def _halo(self) -> Halo:
        # Not a bound method: a reference cycle would leave MPI objects to the garbage collector.
        owned_cells_at = partial(owned_records_at, self._V, self._uncut, self._materials)
        return Halo(self._vertices, self._vertex_map.ghosts, owned_cells_at)

    def _refuse_periodic(self, cells: Cells) -> None:
        refuse_if_any(
            self._comm,
            cells.is_periodic(),
            "The mesh has periodic topology: a vertex lies in two places. Interpolate the flux "
            "onto the same mesh without the identification, and recover it there.",
        )

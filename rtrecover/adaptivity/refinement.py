"""DOLFINx's refinement, with tags carried along and the ranks kept even."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import GhostMode, Mesh, MeshTags, RefinementOption

from ..bridge import topology
from ..bridge.spaces import check_mesh
from ..parallel.errors import refuse_if_any
from ..parallel.messages import Fetch, Ownership

_LARGEST_SHARE = 1.2  # of the mean number of cells, before the mesh is partitioned anew


@dataclass(frozen=True)
class Refined:
    """A refined mesh and its tags; those that were not given are None."""

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None


def refine(
    mesh: Mesh,
    cells: np.ndarray,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
) -> Refined:
    """Halve every edge of some cells, and as many more as conformity needs. Collective.

    The new mesh has ghost cells if the old one has. It is partitioned anew if some rank would
    hold over 1.2 times the mean number of cells.

    Args:
        mesh: Straight triangles or tetrahedra.
        cells: Local numbers of the cells to refine.
        cell_tags: Tags for the children to inherit.
        facet_tags: Tags for the pieces of facets to inherit, inside the domain too.
    """
    check_refinable(mesh, cell_tags, facet_tags)
    edges = np.unique(topology.entities_of_cells(mesh, 1)[_checked(mesh, cells)])
    fine, parents, parent_facets = _split(mesh, edges)
    family = _Family(mesh, fine, parents)
    dim = mesh.topology.dim
    return Refined(
        fine,
        None if cell_tags is None else family.inherit(cell_tags, np.zeros((len(parents), 1), int)),
        None
        if facet_tags is None
        else family.inherit(facet_tags, parent_facets.reshape(-1, dim + 1)),
    )


def check_refinable(msh: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None) -> None:
    """Refuse what `refine` cannot take."""
    check_mesh(msh)
    if msh.geometry.cmaps[0].degree > 1:
        raise ValueError(
            "DOLFINx cannot refine a curved mesh. Use first-order geometry, or remesh in your "
            "mesh generator with sizes taken from the indicators."
        )
    if cell_tags is not None:
        topology.check_tags(msh, cell_tags, msh.topology.dim, "cell_tags")
    if facet_tags is not None:
        topology.check_tags(msh, facet_tags, msh.topology.dim - 1, "facet_tags")


def _checked(msh: Mesh, cells: np.ndarray) -> np.ndarray:
    numbers = np.asarray(cells)
    count = topology.local_count(topology.index_map(msh, msh.topology.dim))
    valid = numbers.dtype.kind in "iu" and ((numbers >= 0) & (numbers < count)).all()
    refuse_if_any(
        msh.comm,
        numbers.size and not valid,
        "cells must be local cell numbers of this mesh, such as the result of mark_dorfler.",
    )
    return numbers.astype(np.int32)


def _split(msh: Mesh, edges: np.ndarray) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """The new mesh, and the parents of its cells and facets as the parents' ranks list them."""
    comm, dim = msh.comm, msh.topology.dim
    option = RefinementOption.parent_cell_and_facet
    ghosted = comm.allreduce(topology.index_map(msh, dim).num_ghosts) > 0
    keep = {} if ghosted else {"partitioner": None}
    result = dolfinx_mesh.refine(msh, edges, option=option, **keep)
    cells = topology.index_map(result[0], dim)
    most = comm.allreduce(cells.size_local, op=MPI.MAX)
    if most <= _LARGEST_SHARE * cells.size_global / comm.size:
        return result
    mode = GhostMode.shared_facet if ghosted else GhostMode.none
    return dolfinx_mesh.refine(msh, edges, dolfinx_mesh.create_cell_partitioner(mode, 2), option)


class _Family:
    """Passes tags from parents to children, which may have moved to other ranks."""

    def __init__(self, coarse: Mesh, fine: Mesh, parents: np.ndarray) -> None:
        self._coarse, self._fine, self._parents = coarse, fine, parents
        listed, self._order = np.unique(topology.input_numbers(fine), return_inverse=True)
        self._fetch = Fetch(Ownership(coarse.comm, len(parents)), listed)

    def inherit(self, tags: MeshTags, parts: np.ndarray) -> MeshTags:
        """Tag the new mesh. A child's entity i lies in its parent's entity parts[child, i]."""
        # A tag that only one of the ranks sharing an entity knows must reach the others.
        entities = topology.index_map(self._coarse, tags.dim)
        known = np.zeros((topology.local_count(entities), 2))
        known[tags.indices] = np.column_stack([np.ones(len(tags.values)), tags.values])
        known = topology.sum_over_ranks(entities, known)

        origins = topology.entities_of_cells(self._coarse, tags.dim)[self._parents[:, None], parts]
        inherited = self._fetch(known[origins] * (parts >= 0)[..., None])[self._order]
        tagged = inherited[..., 0] > 0
        children = topology.entities_of_cells(self._fine, tags.dim)[tagged]
        children, first = np.unique(children, return_index=True)
        votes, total = inherited[tagged][first].T
        values = (total / votes).astype(tags.values.dtype)
        result = dolfinx_mesh.meshtags(self._fine, tags.dim, children, values)
        result.name = tags.name
        return result

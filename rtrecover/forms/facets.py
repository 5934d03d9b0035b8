"""Decide on which facets a Dirichlet condition holds, from the nodes that it fixes.

A facet is *full* if all its nodes are fixed. At a low degree a free facet may be full too, since
its nodes lie on the condition's facets around it. Taking it would change the exact problem.
"""

import math
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..bridge.places import describe
from ..parallel.warning import warn

# Facets that meet at a larger angle belong to different faces. A circle in 13 pieces is smooth.
_CREASE = math.radians(28)


def facets_of_condition(
    msh: Mesh,
    is_full: np.ndarray,
    is_explained_by: Callable[[np.ndarray], np.ndarray],
    loaded: Sequence[np.ndarray],
) -> np.ndarray:
    """(facet) Whether the condition holds on each local facet. Collective.

    An inner facet counts only if it has a node that no outer one explains. An outer one counts,
    unless other faces explain all its nodes, and its own face is free or loaded.

    Args:
        msh: The mesh.
        is_full: (facet) Whether all its nodes are fixed.
        is_explained_by: Given some facets, it tells for each facet whether they have all its nodes.
        loaded: For each tagged boundary integral of the equation, (facet) whether it is in it.
    """
    is_outer = topology.outer_facets(msh)
    faces = _Faces(msh, is_outer, loaded)
    is_taken = is_full & is_outer
    is_sure = faces.spread(faces.off_creases(is_taken), within=is_taken)
    is_needless = is_taken & ~is_sure & is_explained_by(is_sure)
    is_natural = (is_outer & ~is_full) | (is_needless & np.any(loaded, axis=0))
    is_taken &= ~faces.spread(is_natural, within=is_needless)
    _warn_if_any(
        msh,
        msh.topology.dim - 1,
        is_taken & is_needless,
        "A Dirichlet condition fixes all nodes of {}, but its other faces explain those. It is "
        "taken to hold there too. To say whether it does, give each face a dirichletbc of its own, "
        "or raise the degree.",
    )

    is_taken |= is_full & ~is_outer & ~is_explained_by(is_taken)
    sides = topology.entities_of_cells(msh, msh.topology.dim - 1)
    _warn_if_any(
        msh,
        msh.topology.dim,
        is_taken[sides].all(axis=1) & ~is_outer[sides].all(axis=1),
        "A Dirichlet condition fixes all facets of {}. It is taken to hold on those, and not "
        "inside. Leave a fixed region out of the mesh; for a bent inner sheet, raise the degree.",
    )
    return is_taken


class _Faces:
    """The outer facets, joined into faces wherever they meet without a crease or a change of load.

    Args:
        msh: The mesh.
        is_outer: (facet) Whether it is on the boundary.
        loaded: As in `facets_of_condition`.
    """

    def __init__(self, msh: Mesh, is_outer: np.ndarray, loaded: Sequence[np.ndarray]) -> None:
        self._mesh = msh
        self._dim = dim = msh.topology.dim
        cell = topology.reference_of(msh)
        facets = topology.entities_of_cells(msh, dim - 1)[topology.owned_cells(msh)]
        cells, sides = np.nonzero(is_outer[facets])
        ridges = [
            [i for i, ends in enumerate(cell.entities[dim - 2]) if set(ends) <= set(side)]
            for side in cell.sides
        ]
        ridges_of_sides = np.array(ridges)[sides]
        # Each outer facet is a row, on the one rank that owns its cell.
        self._facets = facets[cells, sides]
        self._ridges = topology.entities_of_cells(msh, dim - 2)[cells[:, None], ridges_of_sides]
        vertices = topology.entities_of_cells(msh, 0)
        self._corners = vertices[cells[:, None], cell.sides[sides]]
        ends = np.array(cell.entities[dim - 2])[ridges_of_sides]
        self._ends = vertices[cells[:, None, None], ends]

        normals = _normals(topology.corners(msh)[cells], cell.sides[sides])
        lengths = np.linalg.norm(self._at_ridges(normals), axis=2)
        self._is_smooth = lengths > 2 * math.cos(_CREASE / 2)
        for each in loaded:
            self._is_smooth &= self._at_ridges(each[self._facets]) != 1

    def off_creases(self, chosen: np.ndarray) -> np.ndarray:
        """(facet) Whether it is chosen, and has a vertex where no two faces of those meet."""
        is_crease = ~self._is_smooth & (self._at_ridges(chosen[self._facets]) > 1)
        on_crease = self._flagged(0, self._ends[is_crease])
        has_own_vertex = ~on_crease[self._corners].all(axis=1)
        return chosen & self._flagged(self._dim - 1, self._facets[has_own_vertex])

    def spread(self, seeds: np.ndarray, within: np.ndarray) -> np.ndarray:
        """(facet) Whether it is a seed, or is joined to one in its face by some allowed facets."""
        reached = seeds[self._facets]
        while True:
            is_beside = (self._is_smooth & (self._at_ridges(reached) > 0)).any(axis=1)
            is_new = is_beside & within[self._facets] & ~reached
            if not self._mesh.comm.allreduce(is_new.any(), op=MPI.LOR):
                return self._flagged(self._dim - 1, self._facets[reached])
            reached |= is_new

    def _at_ridges(self, values: np.ndarray) -> np.ndarray:
        """(row, ridge, ...) The sum of values[row, ...] over the facets that meet at each ridge."""
        ridges = topology.index_map(self._mesh, self._dim - 2)
        return topology.sum_at(ridges, self._ridges, values[:, None])[self._ridges]

    def _flagged(self, dim: int, listed: np.ndarray) -> np.ndarray:
        """(entity) Whether any rank has listed it."""
        entities = topology.index_map(self._mesh, dim)
        return topology.sum_at(entities, listed, np.ones(listed.shape)) > 0


def _normals(corners: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """(cell, axis) The outer unit normal of one side of each cell, from the cell's corners."""
    dim = corners.shape[2]
    points = np.take_along_axis(corners.astype(float), sides[:, :dim, None], axis=1)
    tangents = points[:, 1:] - points[:, :1]
    if dim == 2:
        normals = tangents[:, 0, ::-1] * [1, -1]
    else:
        normals = np.cross(tangents[:, 0], tangents[:, 1])
    senses = np.sign(((points[:, 0] - corners.mean(axis=1)) * normals).sum(axis=1))
    lengths = np.linalg.norm(normals, axis=1)
    return normals * (senses / np.where(lengths > 0, lengths, 1))[:, None]


def _warn_if_any(msh: Mesh, dim: int, is_doubtful: np.ndarray, message: str) -> None:
    """Give a warning that names some cells or facets, if there are any. Collective."""
    owned = np.flatnonzero(is_doubtful[: topology.index_map(msh, dim).size_local])
    if msh.comm.allreduce(len(owned)):
        msh.topology.create_connectivity(dim, msh.topology.dim)
        middles = dolfinx_mesh.compute_midpoints(msh, dim, owned.astype(np.int32))
        kind = "cell" if dim == msh.topology.dim else "facet"
        place = describe(msh.comm, middles[:, : msh.geometry.dim], kind)
        warn(msh.comm, f"doubtful Dirichlet {kind}s", message.format(place))

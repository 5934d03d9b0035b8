"""Find where a periodic topology joins cells that lie apart."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from . import topology

_ROUNDINGS = 100  # Two copies of a node may differ by so many, after the user has moved them.
_APART = 1e-3  # No two periods make a smaller angle, and no rounding makes a larger one.


def seam_sides(msh: Mesh) -> np.ndarray:
    """(cell, side) The sides whose twin in the next cell lies elsewhere. Collective."""
    return _gaps(msh).any(axis=2)


def periods(msh: Mesh) -> np.ndarray:
    """(period, axis) Independent steps from a side to its twin across a seam. Collective."""
    gaps = _gaps(msh)
    gaps = gaps[gaps.any(axis=2)]
    found = np.empty((0, msh.topology.dim))
    for _ in range(msh.topology.dim):
        rests = gaps - gaps @ np.linalg.pinv(found) @ found
        new = gaps[np.linalg.norm(rests, axis=1) > _APART * np.linalg.norm(gaps, axis=1)]
        offers = msh.comm.allreduce(sorted(new.tolist())[-1:])
        if not offers:
            break
        found = np.vstack([found, max(offers)])
    return found


def _gaps(msh: Mesh) -> np.ndarray:
    """(cell, side, axis) From a side to its twin in the next cell; zero off a seam. Collective."""
    dim = msh.topology.dim
    of_sides = topology.reference_of(msh).sides
    if _has_one_node_at_each_vertex(msh):
        return np.zeros((len(topology.owned_cells(msh)), len(of_sides), dim))
    corners = topology.corners(msh).astype(np.float64)
    middles = corners[:, of_sides].mean(axis=2)

    # Each side's middle is compared with the mean of the middles of its facet's sides.
    facet_map = topology.index_map(msh, dim - 1)
    facets = topology.entities_of_cells(msh, dim - 1)[topology.owned_cells(msh)]
    count = topology.local_count(facet_map)
    weights = [None, *middles.reshape(-1, dim).T]
    sums = np.column_stack([np.bincount(facets.ravel(), each, count) for each in weights])
    sums = topology.sum_over_ranks(facet_map, sums)[facets]
    gaps = sums[..., 1:] - sums[..., :1] * middles
    return gaps * (abs(gaps) > _rounding(msh, corners))


def on_seam(msh: Mesh, corners: np.ndarray) -> np.ndarray:
    """(cell, corner) Whether it belongs to a facet that these corners put in two places.

    The vertex itself may have one place, as on the axis of a rotation. Collective.
    """
    vertices = topology.entities_of_cells(msh, 0)[topology.owned_cells(msh)]
    if _has_one_node_at_each_vertex(msh):
        return np.zeros(vertices.shape, bool)
    dim = msh.topology.dim
    vertex_map = topology.index_map(msh, 0)
    facets = topology.entities_of_cells(msh, dim - 1)[topology.owned_cells(msh)]
    of_sides = topology.reference_of(msh).sides

    # Both cells of a facet list its corners by their global numbers.
    order = topology.to_global(vertex_map, vertices)[:, of_sides].argsort(axis=2)
    places = np.take_along_axis(corners[:, of_sides], order[..., None], axis=2)
    places = places.reshape(*facets.shape, of_sides.shape[1] * dim)
    is_apart = topology.spreads(msh, dim - 1, places)[facets] > _rounding(msh, corners)
    marked = vertices[:, of_sides][is_apart]
    return topology.sum_at(vertex_map, marked, np.ones(marked.shape))[vertices] > 0


def _has_one_node_at_each_vertex(msh: Mesh) -> bool:
    """Whether the mesh has no more nodes than vertices, which rules out a seam at no cost."""
    return msh.geometry.index_map().size_global == topology.index_map(msh, 0).size_global


def _rounding(msh: Mesh, corners: np.ndarray) -> float:
    """How far apart two copies of a node may lie, among corners of this size. Collective."""
    extent = msh.comm.allreduce(abs(corners).max(initial=0), op=MPI.MAX)
    return _ROUNDINGS * np.finfo(msh.geometry.x.dtype).eps * extent

"""Share a weighted residual out among the vertices, and from those among the cells.

Each basis function belongs to a vertex, an edge, a face or a cell, and gives equal parts of its
term to that entity's vertices. This is a partition of unity like that of the hat functions. It
needs no integration by parts, and so serves any form.
"""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bridge import topology


def at_vertices(V: fem.FunctionSpace, terms: np.ndarray) -> np.ndarray:
    """(vertex) The sums of terms[owned unknown] around each vertex, as complex. Collective."""
    msh = V.mesh
    nodes = V.dofmap.list
    terms = terms.reshape(-1, V.dofmap.index_map_bs).sum(axis=1)
    # Any one of the cells that have a node knows the vertices of its entity.
    places = np.empty(topology.local_count(V.dofmap.index_map), np.intp)
    places[nodes.ravel()] = np.arange(nodes.size)
    cells, positions = np.divmod(places[: len(terms)], nodes.shape[1])
    vertices = topology.entities_of_cells(msh, 0)[cells]
    parts = terms[:, None] * _fractions(V)[positions]
    return _sum_at(msh, vertices, parts.real) + 1j * _sum_at(msh, vertices, parts.imag)


def in_cells(msh: Mesh, values: np.ndarray) -> np.ndarray:
    """(owned cell) The values[vertex], each in equal parts to the cells around it. Collective."""
    vertices = topology.entities_of_cells(msh, 0)[topology.owned_cells(msh)]
    counts = _sum_at(msh, vertices, np.ones(vertices.shape))
    return (values[vertices] / counts[vertices]).sum(axis=1)


def _fractions(V: fem.FunctionSpace) -> np.ndarray:
    """(node, corner) The part of each node of a cell that goes to each of its corners."""
    entities = topology.reference_of(V.mesh).entities
    layout = V.dofmap.dof_layout
    fractions = np.zeros((V.dofmap.list.shape[1], len(entities[0])))
    for dim, of_dim in enumerate(entities):
        for index, corners in enumerate(of_dim):
            fractions[np.ix_(layout.entity_dofs(dim, index), corners)] = 1 / len(corners)
    return fractions


def _sum_at(msh: Mesh, vertices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(vertex) The sum of the values at each vertex, over all ranks. Collective."""
    vertex_map = topology.index_map(msh, 0)
    sums = np.bincount(vertices.ravel(), values.ravel(), topology.local_count(vertex_map))
    return topology.sum_over_ranks(vertex_map, sums)

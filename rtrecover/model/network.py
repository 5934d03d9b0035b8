"""Bound what a small imbalance of the cells can do, without solving anything.

Take a test function w of energy norm 1. Along any chain of cells that ends where w is zero, the
steps between its means add up to at most the root of the chain's *resistance*. So sources ε_T do at
most the work Σ |ε_T| √R_T on it, where R_T is the least resistance from the cell T to the ground.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..bridge import topology
from ..equation.spaces import Spaces

_SETTLED = 1 - 1e-12  # A path that is shorter by less than this is the same one, up to rounding.


@dataclass
class Links:
    """The steps that a chain may take. Each is at most its length times a cell's energy norm.

    Attributes:
        to_sides: (cell, side) The length from a cell's mean to a side, and through its film.
        is_ground: (cell, side) Whether w is zero at the end of that step.
        is_cut: (cell, side) Whether nothing at all passes there.
        to_ground: (cell) The length from a cell's mean to zero, by way of a reaction.
        is_anchored: (cell) Whether it has a reaction.
    """

    to_sides: np.ndarray
    is_ground: np.ndarray
    is_cut: np.ndarray
    to_ground: np.ndarray
    is_anchored: np.ndarray


def resistances_to_ground(spaces: Spaces, links: Links, pins: np.ndarray) -> np.ndarray:
    """(cell) R_T, by Dijkstra's method on each rank until the ranks agree. Collective.

    Args:
        spaces: Gives the cells' neighbours.
        links: The lengths of the steps.
        pins: One cell in each floating part. The mean of w is taken to be zero there.
    """
    # A chain takes two steps in each cell, and (a + b)² ≤ 2 a² + 2 b².
    weights = 2 * links.to_sides**2
    start = np.where(links.is_ground, weights, np.inf).min(axis=1, initial=np.inf)
    start = np.minimum(start, 2 * links.to_ground**2)
    start[pins] = 0

    facets = spaces.boundary.facets
    graph = _cell_graph(facets.numbers, weights)
    ghosts = topology.ghosts(facets.index_map)
    while True:
        graph.data[weights.size :] = start
        found = dijkstra(graph, indices=len(start))[:-1]
        if spaces.comm.size == 1:
            return found
        at_facets = np.full(facets.size, np.inf)
        np.minimum.at(at_facets, facets.numbers, found[:, None] + weights)
        ghosts.combine(at_facets, np.minimum)
        start = np.minimum(found, (at_facets[facets.numbers] + weights).min(axis=1, initial=np.inf))
        if not spaces.comm.allreduce((start < _SETTLED * found).any(), op=MPI.LOR):
            return found


def _cell_graph(facets: np.ndarray, weights: np.ndarray) -> csr_array:
    """The graph of this rank's cells, from the facets[cell, side] and weights[cell, side].

    A side with no neighbour here leads back to its own cell. A last node, the ground, has an edge
    to each cell, and the caller sets those edges' weights.
    """
    count, sides = facets.shape
    numbers = facets.ravel()
    cells = np.arange(count).repeat(sides)
    # A facet's sum of numbers, less one's own, is the neighbour's.
    others = np.bincount(numbers, cells + 1)[numbers].astype(np.int32) - cells - 2
    neighbours = np.where(others < 0, cells, others)
    series = np.bincount(numbers, weights.ravel())[numbers]
    columns = np.concatenate([neighbours, np.arange(count)], dtype=np.int32)
    starts = np.append(sides * np.arange(count + 1), len(columns)).astype(np.int32)
    return csr_array((np.append(series, np.zeros(count)), columns, starts), 2 * (count + 1,))

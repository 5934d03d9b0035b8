"""Bend cells onto their shapes: first the vertices, then the edges, and then the faces."""

import numpy as np

from ..reference.cell import INTERVAL
from ..reference.rules import gauss
from .constraints import Constraints
from .maps import Maps
from .outline import KEPT

_SPACINGS = 2  # Each round of spacing an edge's nodes squares their error, which starts near 1 %.


def touching(constraints: list[Constraints]) -> np.ndarray:
    """The owned cells that have a vertex, and perhaps an edge or a face, on a curved shape."""
    vertices = constraints[0]
    return np.flatnonzero(vertices.follows[vertices.entities.of_cells].any(axis=1))


def bend(
    maps: Maps, cells: np.ndarray, constraints: list[Constraints], *, evenly: bool
) -> tuple[Maps, np.ndarray]:
    """Move the nodes of some cells' vertices, edges and faces onto their shapes.

    Each entity takes along those of higher dimension around it, by the `Blending`.

    Args:
        maps: (cell) The maps before.
        cells: (cell) The local numbers of those cells.
        constraints: Those of the mesh, for each dimension.
        evenly: Whether to space the nodes of bent edges by arc length. A polynomial then follows
            a circle some hundred times closer than with nodes that are projected from the chord.

    Returns:
        The new maps, and (cell) how far from their shapes the nodes may still be.
    """
    maps = maps.copy()
    gaps = np.zeros(len(maps))
    for dim, of_dim in enumerate(constraints[:-1]):
        found = _settle(maps, cells, of_dim, dim)
        for _ in range(_SPACINGS if evenly and dim == 1 else 0):
            _space_evenly(maps, cells, of_dim)
            found = _settle(maps, cells, of_dim, dim)
        gaps = np.maximum(gaps, found)
    return maps, gaps


def sizes_of(maps: Maps) -> np.ndarray:
    """(cell) The length of the longest edge."""
    ends = maps.corners[:, maps.blending.reference.edges]
    return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).max(axis=1)


def _settle(maps: Maps, cells: np.ndarray, constraints: Constraints, dim: int) -> np.ndarray:
    """Put the nodes of the entities of one dimension on their shapes. Return each cell's gap."""
    gaps = np.zeros(len(maps))
    entities = constraints.entities.of_cells[cells]
    rows, local = np.nonzero(constraints.follows[entities])
    own = maps.blending.own[dim][local]
    if not own.size:
        return gaps
    before = maps.images()[rows[:, None], own]
    # Each entity is placed once. Its other cells list the same nodes, in orders of their own.
    distinct, first, same = np.unique(entities[rows, local], return_index=True, return_inverse=True)
    after, found = constraints.place(distinct, before[first], sizes_of(maps)[rows[first]])
    offsets = before - before[first[same], :1]
    twins = offsets[first[same]]
    nearness = 2 * offsets @ twins.swapaxes(1, 2) - (twins**2).sum(axis=2)[:, None]
    maps.terms[rows[:, None], own] += after[same[:, None], nearness.argmax(axis=2)] - before
    np.maximum.at(gaps, rows, found[same])
    return gaps


def _space_evenly(maps: Maps, cells: np.ndarray, edges: Constraints) -> None:
    """Slide the nodes of bent edges along their tangents, by a Newton step towards even speed."""
    cell = maps.blending.reference
    element = maps.blending.element
    if element.degree == 1:
        return
    entities = edges.entities.of_cells[cells]
    follows = edges.follows[entities] & (edges.labels[entities] != KEPT).all(axis=2)
    for edge, (start, end) in enumerate(cell.corners[cell.edges]):
        own = maps.blending.own[1][edge]
        places = (element.points[own] - start) @ (end - start) / np.sum((end - start) ** 2)
        # The speed is sampled at the nodes, and on the ways from the start to each and to the end.
        rule = gauss(INTERVAL, 4 * element.degree)
        reaches = np.append(places, 1)
        samples = np.append(places, np.outer(reaches, rule.points))
        slopes = (end - start) @ maps.blending.slopes(start + np.outer(samples, end - start))
        rows = np.flatnonzero(follows[:, edge])
        velocities = slopes @ maps[rows].offsets()
        speeds = np.linalg.norm(velocities, axis=2)
        on_ways = speeds[:, len(own) :].reshape(len(rows), len(reaches), len(rule.weights))
        lengths = reaches * (on_ways @ rule.weights)
        shortfalls = places * lengths[:, -1:] - lengths[:, :-1]
        tangents = velocities[:, : len(own)] / speeds[:, : len(own), None]
        maps.terms[rows[:, None], own] += shortfalls[..., None] * tangents


def straighten(maps: Maps, constraints: list[Constraints], spared: np.ndarray) -> Maps:
    """The maps in which loose edges, faces and insides add no bulge of their own. Collective.

    Args:
        maps: (owned cell) The maps before.
        constraints: Those of the mesh, for each dimension.
        spared: The cells that keep their maps, with all that they share with their neighbours.
    """
    maps = maps.copy()
    for own, of_dim in zip(maps.blending.own[1:], constraints[1:], strict=True):
        entities = of_dim.entities
        cells, local = np.nonzero(of_dim.is_loose[entities.of_cells] & ~entities.of_any(spared))
        maps.terms[cells[:, None], own[local]] = 0
    return maps

"""Trace a plane field from cell to cell, in reference coordinates.

Steps scale with the cells and end on their edges. An H(div) flux is a polynomial there, even in a
curved cell, so lines neither smear its jumps nor cross its walls.
"""

import numpy as np
from basix.finite_element import FiniteElement

from ..algebra import tensors
from ..algebra.batched import chunks
from ..algebra.graphs import components
from ..cellwise.location import into_cell
from ..cellwise.points import CellPoints
from ..reference.rules import gauss
from .gathering import Gathered

_STEP = 0.1  # of a cell, where the field is fastest
_GRAZING = 1e-9  # of a cell: a line that leaves by less runs along the edge
_AT_REST = 1e-5  # of the greatest speed in the cell
_IDLE_STEPS = 24  # more than it takes to round a vertex
_SOURCE = 0.1  # the share of its outflow that a cell must produce to count as a source


class Flow:
    """A field on a whole mesh.

    Args:
        whole: The cells.
        vertices: (cell, corner) Their vertices' numbers.
        element: A Lagrange element.
        values: (cell, point, axis) The field at its points.
    """

    def __init__(
        self, whole: Gathered, vertices: np.ndarray, element: FiniteElement, values: np.ndarray
    ) -> None:
        self._whole, self._vertices, self._element = whole, vertices, element
        self._geometry, self._cell = whole.geometry, whole.geometry.reference
        at = CellPoints(self._geometry, self._geometry.cells, element.points)
        # This undoes Piola's map, which changes the pace along a line but not its course.
        self._pulled = at.volume[..., None] * tensors.apply(at.inverse_jacobian, values)
        self._pulled[np.isnan(self._pulled)] = 0
        self._speeds = abs(self._inwards(self._pulled)).max(axis=(1, 2))
        self._speeds = self._speeds.clip(min=np.finfo(float).tiny)
        self._neighbours = _neighbours(vertices[:, self._cell.sides])

    def _velocity(self, cells: np.ndarray, at: np.ndarray) -> np.ndarray:
        """(line, axis) How fast the reference points at[line, axis] move."""
        return (self._element.tabulate(0, at)[0].swapaxes(1, 2) @ self._pulled[cells])[:, 0]

    def _inwards(self, vectors: np.ndarray) -> np.ndarray:
        """(..., edge) By how much vectors[..., axis] raise the heights above the edges."""
        return vectors @ self._cell.height_gradients.T

    def _on_edges(self, shares: np.ndarray) -> np.ndarray:
        """(edge, point, axis) The reference points at shares[point, 1] of each edge."""
        return self._cell.facet.hats(shares) @ self._cell.corners[self._cell.sides]

    def _placed(self, cells: np.ndarray, at: np.ndarray) -> np.ndarray:
        return self._geometry.images(cells, at[:, None])[:, 0]

    def seeds(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Cells and reference points that split the inflow equally; without any, a spread."""
        rule = gauss(self._cell.facet, self._element.degree)
        basis = [self._element.tabulate(0, at)[0, ..., 0] for at in self._on_edges(rule.points)]
        inflows = np.einsum("en,cne->ce", rule.weights @ basis, self._inwards(self._pulled))
        sources = -inflows.sum(axis=1) > _SOURCE * (-inflows).clip(min=0).sum(axis=1)
        sources &= -inflows.sum(axis=1) > 1e-9 * abs(inflows).max()
        beyond = np.append(sources, True)[self._neighbours]
        cells, edges = np.nonzero(beyond & ~sources[:, None] & (inflows > 0))
        if inflows[cells, edges].sum() <= 0.1 * abs(inflows).max():
            return self._spread(count)

        pieces = max(2, 100 * count // len(cells))
        at = self._on_edges((np.arange(pieces)[:, None] + 0.5) / pieces)[edges].reshape(-1, 2)
        cells, edges = cells.repeat(pieces), edges.repeat(pieces)
        shares = self._inwards(self._velocity(cells, at))[np.arange(len(at)), edges].clip(min=0)
        inlets, centres = self._inlets(sources)
        inlets = inlets[self._neighbours[cells, edges]]
        offsets = self._placed(cells, at) - centres[inlets]
        order = np.lexsort([np.arctan2(*offsets.T), *centres[inlets].T])
        passed = shares[order].cumsum()
        chosen = order[passed.searchsorted(passed[-1] * (np.arange(count) + 0.5) / count)]
        return cells[chosen], at[chosen]

    def _inlets(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Number the connected groups of sources, and the outside last; give their centres."""
        cells, edges = np.nonzero(sources[:, None] & np.append(sources, False)[self._neighbours])
        groups, count = components(len(sources), cells, self._neighbours[cells, edges])
        middles = self._placed(self._geometry.cells, self._cell.centroid[None])
        sums = np.column_stack([np.bincount(groups, axis) for axis in middles.T])
        centres = np.vstack([sums / np.bincount(groups)[:, None], middles.mean(axis=0)])
        return np.append(groups, count), centres

    def _spread(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Seeds from a golden lattice over the mesh's box."""
        low, high = self._whole.points.min(axis=0), self._whole.points.max(axis=0)
        steps = np.arange(count) + 0.5
        lattice = np.column_stack([steps / count, steps * (5**0.5 - 1) / 2 % 1])
        return self._whole.locate(low + lattice * (high - low))[1:]

    def lines(self, cells: np.ndarray, at: np.ndarray) -> list[np.ndarray]:
        """For each seed, the points[point, axis] of the line through it, along the field."""
        if not len(cells):
            return []
        signs = np.repeat([-1.0, 1.0], len(cells))
        at = into_cell(self._cell, at)
        halves, cells, at = self._trace(np.tile(cells, 2), np.tile(at, (2, 1)), signs)
        x = np.vstack([self._placed(cells[rows], at[rows]) for rows in chunks(len(at), 8)])
        parts = np.split(x[halves.argsort(kind="stable")], np.bincount(halves).cumsum()[:-1])
        behind, ahead = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        return [np.vstack([back[:0:-1], forth]) for back, forth in zip(behind, ahead, strict=True)]

    def _trace(self, cells: np.ndarray, at: np.ndarray, signs: np.ndarray) -> list[np.ndarray]:
        """Follow all seeds until they leave, rest or return; give each point's line and place."""
        homes, starts, lines = cells, at, np.arange(len(cells))
        idle, has_left = np.zeros(len(cells), int), np.zeros(len(cells), bool)
        trail = [(lines, cells, at)]
        for _ in range(2000 + int(100 * len(self._speeds) ** 0.5)):
            pace = (signs[lines] * _STEP / self._speeds[cells])[:, None]
            step = pace * self._velocity(cells, at + pace / 2 * self._velocity(cells, at))
            heights, rises = self._cell.heights(at).clip(min=0), self._inwards(step)
            leaves = heights + rises < -_GRAZING
            shares = np.divide(heights, -rises, out=np.ones_like(heights), where=leaves)
            step *= shares.min(axis=1, keepdims=True)
            at = into_cell(self._cell, at + step)
            trail.append((lines, cells, at))

            idle = np.where(abs(step).max(axis=1) < _STEP * _AT_REST, idle + 1, 0)
            distances = abs(self._inwards(at - starts[lines])).max(axis=1)
            at_home = cells == homes[lines]
            closed = has_left & at_home & (distances < _STEP)
            has_left |= np.where(at_home, distances > 2 * _STEP, idle == 0) & (len(trail) > 8)
            cells, at = self._cross(cells, at, leaves.any(axis=1), shares.argmin(axis=1))
            going = (cells >= 0) & (idle < _IDLE_STEPS) & ~closed
            lines, cells, at, idle, has_left = (
                each[going] for each in (lines, cells, at, idle, has_left)
            )
            if not len(lines):
                break
        return [np.concatenate(each) for each in zip(*trail, strict=True)]

    def _cross(
        self, cells: np.ndarray, at: np.ndarray, leaving: np.ndarray, edges: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Hand points on edges to the cells beyond, which are −1 at the boundary."""
        beyond = np.where(leaving, self._neighbours[cells, edges], cells)
        same = self._vertices[beyond][:, :, None] == self._vertices[cells][:, None, :]
        return beyond, (same @ self._cell.hats(at)[..., None])[..., 0] @ self._cell.corners


def _neighbours(ends: np.ndarray) -> np.ndarray:
    """(cell, edge) The cell beyond each edge with the vertices ends[cell, edge, 2], or −1."""
    listed = np.sort(ends.reshape(-1, 2), axis=1)
    order = np.lexsort(listed.T)
    twins = np.flatnonzero((listed[order[1:]] == listed[order[:-1]]).all(axis=1))
    pairs = np.array([order[twins], order[twins + 1]])
    neighbours = np.full(ends.shape[:2], -1)
    neighbours.flat[pairs] = pairs[::-1] // ends.shape[1]
    return neighbours

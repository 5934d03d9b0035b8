"""Trace a plane field from triangle to triangle, in reference coordinates.

Steps scale with the cells and end on their edges. An H(div) flux is a polynomial there, even in a
curved cell, so lines neither smear its jumps nor cross its walls.
"""

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..reference.cell import barycentric
from .location import Locator
from .sampling import CellMaps, blocks

_STEP = 0.1  # of a cell, where the field is fastest
_GRAZING = 1e-9  # of a cell: a line that leaves by less runs along the edge
_AT_REST = 1e-5  # of the greatest speed in the cell
_IDLE_STEPS = 24  # more than it takes to round a vertex
_SOURCE = 0.1  # the share of its outflow that a cell must produce to count as one
_ENDS = np.array([[1, 2], [0, 2], [0, 1]])  # of the edge opposite each corner


def nodal_element(degree: int) -> basix.finite_element.FiniteElement:
    """The element at whose points `Flow` takes a field."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType.triangle, degree, basix.LagrangeVariant.gll_warped
    )


class Flow:
    """A field on a whole mesh.

    Args:
        maps: The triangles.
        vertices: (cell, corner) Their vertices' numbers.
        values: (cell, point, axis) The field at the points of ``nodal_element(degree)``.
        degree: See ``values``.
    """

    def __init__(
        self, maps: CellMaps, vertices: np.ndarray, values: np.ndarray, degree: int
    ) -> None:
        self._maps, self._vertices, self._element = maps, vertices, nodal_element(degree)
        J = maps.jacobians(slice(None), self._element.points[None])
        values = np.where(np.isfinite(values).all(axis=(1, 2), keepdims=True), values, 0)
        pulled = abs(np.linalg.det(J))[..., None] * np.linalg.solve(J, values[..., None])[..., 0]
        # The rate of barycentric coordinate i is the inflow through edge i, per unit parameter.
        self._rates = np.concatenate([-pulled.sum(axis=2, keepdims=True), pulled], axis=2)
        self._speeds = abs(self._rates).max(axis=(1, 2)).clip(min=np.finfo(float).tiny)
        self._neighbours = _neighbours(vertices)

    def _rate(self, cells: np.ndarray, at: np.ndarray) -> np.ndarray:
        """(line, corner) How fast the barycentric coordinates at[line, corner] change."""
        basis = self._element.tabulate(0, np.ascontiguousarray(at[:, 1:]))[0]
        return (basis.swapaxes(1, 2) @ self._rates[cells])[:, 0]

    def seeds(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Cells and barycentric points that split the inflow equally; without any, a spread."""
        means = basix.make_quadrature(basix.CellType.interval, self._element.degree)
        basis = self._element.tabulate(0, _on_edges(means[0][:, 0])[..., 1:].reshape(-1, 2))
        weights = means[1] @ basis.reshape(3, len(means[1]), -1)
        inflows = np.einsum("en,cne->ce", weights, self._rates)
        sources = -inflows.sum(axis=1) > _SOURCE * (-inflows).clip(min=0).sum(axis=1)
        sources &= -inflows.sum(axis=1) > 1e-9 * abs(inflows).max()
        beyond = np.append(sources, True)[self._neighbours]
        cells, edges = np.nonzero(beyond & ~sources[:, None] & (inflows > 0))
        if inflows[cells, edges].sum() <= 0.1 * abs(inflows).max():
            return self._spread(count)

        pieces = max(2, 100 * count // len(cells))
        at = _on_edges((np.arange(pieces) + 0.5) / pieces)[edges].reshape(-1, 3)
        cells, edges = cells.repeat(pieces), edges.repeat(pieces)
        shares = self._rate(cells, at)[np.arange(len(at)), edges].clip(min=0)
        inlets, centres = self._inlets(sources)
        inlets = inlets[self._neighbours[cells, edges]]
        offsets = self._maps(cells, at[:, None, 1:])[:, 0] - centres[inlets]
        order = np.lexsort([np.arctan2(*offsets.T), *centres[inlets].T])
        passed = shares[order].cumsum()
        chosen = order[passed.searchsorted(passed[-1] * (np.arange(count) + 0.5) / count)]
        return cells[chosen], at[chosen]

    def _inlets(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Number the connected groups of sources, and the outside last; give their centres."""
        cells, edges = np.nonzero(sources[:, None] & np.append(sources, False)[self._neighbours])
        links = np.ones(len(cells)), (cells, self._neighbours[cells, edges])
        count, groups = connected_components(coo_array(links, 2 * [len(sources)]), directed=False)
        middles = self._maps.points[self._maps.nodes[:, :3]].mean(axis=1, dtype=float)
        sums = np.column_stack([np.bincount(groups, axis) for axis in middles.T])
        centres = np.vstack([sums / np.bincount(groups)[:, None], middles.mean(axis=0)])
        return np.append(groups, count), centres

    def _spread(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Seeds from a golden lattice over the mesh's box."""
        low, high = self._maps.points.min(axis=0), self._maps.points.max(axis=0)
        steps = np.arange(count) + 0.5
        lattice = np.column_stack([steps / count, steps * (5**0.5 - 1) / 2 % 1])
        return self.seeds_at(low + lattice * (high - low))[1:]

    def seeds_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of the points that lie in the mesh, their cells and their barycentric points."""
        rows, cells, at = Locator(self._maps)(points)
        rows, first = np.unique(rows, return_index=True)
        return rows, cells[first], _clipped(barycentric(at[first]))

    def lines(self, cells: np.ndarray, at: np.ndarray) -> list[np.ndarray]:
        """For each seed, the points[point, axis] of the line through it, along the field."""
        if not len(cells):
            return []
        signs = np.repeat([-1.0, 1.0], len(cells))
        halves, cells, at = self._trace(np.tile(cells, 2), np.tile(at, (2, 1)), signs)
        x = np.vstack(
            [self._maps(cells[rows], at[rows, None, 1:])[:, 0] for rows in blocks(len(at))]
        )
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
            step = pace * self._rate(cells, at + pace / 2 * self._rate(cells, at))
            leaves = at + step < -_GRAZING
            shares = np.divide(at, -step, out=np.ones_like(at), where=leaves)
            step *= shares.min(axis=1, keepdims=True)
            at = _clipped(at + step)
            trail.append((lines, cells, at))

            idle = np.where(abs(step).max(axis=1) < _STEP * _AT_REST, idle + 1, 0)
            distances = abs(at - starts[lines]).max(axis=1)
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
        return beyond, (same @ at[..., None])[..., 0]


def _clipped(at: np.ndarray) -> np.ndarray:
    at = at.clip(min=0)
    return at / at.sum(axis=1, keepdims=True)


def _on_edges(along: np.ndarray) -> np.ndarray:
    """(edge, point, corner) Barycentric points at these shares of each edge."""
    return np.column_stack([1 - along, along]) @ np.eye(3)[_ENDS]


def _neighbours(vertices: np.ndarray) -> np.ndarray:
    """(cell, edge) The cell beyond each edge, or −1."""
    ends = np.sort(vertices[:, _ENDS].reshape(-1, 2), axis=1)
    order = np.lexsort(ends.T)
    twins = np.flatnonzero((ends[order[1:]] == ends[order[:-1]]).all(axis=1))
    neighbours = np.full(len(ends), -1)
    neighbours[order[twins]], neighbours[order[twins + 1]] = (
        order[twins + 1] // 3,
        order[twins] // 3,
    )
    return neighbours.reshape(-1, 3)

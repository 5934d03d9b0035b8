"""Find all cells that contain a point. Each cell decides alone, so no partition matters."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import versions
from ..reference.cell import barycentric
from .boxes import BoxTree
from .sampling import CellMaps, blocks

# A cell contains what misses it by this share of its height, plus the coordinates' rounding.
_SLACK = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 1e-5}
_ROUNDINGS = 2
_NEWTON_STEPS = 30
_CANDIDATES = 8  # allowed for in sizing a block of points


class Locator:
    """A search tree over cells."""

    def __init__(self, maps: CellMaps) -> None:
        self.maps = maps
        self._slack = _SLACK[maps.points.dtype]
        self._rounding = _ROUNDINGS * float(np.finfo(maps.points.dtype).eps)
        boxes = np.empty((2, len(maps.nodes), maps.dim))
        for cells in blocks(len(maps.nodes)):
            boxes[:, cells] = self._boxes(cells)
        self._tree = BoxTree(*boxes)

    @classmethod
    def of(cls, msh: Mesh) -> "Locator":
        """The locator of the owned cells. The mesh keeps it, until its nodes move."""
        kept = versions.kept_with(msh).get("locator")
        if kept is None or not all(map(np.array_equal, kept.maps.points.T, msh.geometry.x.T)):
            kept = versions.kept_with(msh)["locator"] = cls(CellMaps.of(msh))
        return kept

    def _boxes(self, cells: slice) -> tuple[np.ndarray, np.ndarray]:
        maps = self.maps
        origins, spans = maps.spans(cells)
        corners = spans[:, : maps.dim + 1]
        by_corner = np.ascontiguousarray(corners.swapaxes(0, 1))
        low, high = by_corner.min(axis=0), by_corner.max(axis=0)
        margin = 4 * (self._slack * (high - low) + self._rounding * abs(origins[:, 0]))
        if maps.degree > 1:  # a cell bulges by at most Lebesgue's constant times its nodes' shifts
            lattice = basix.create_lattice(
                maps.element.cell_type, 4 * maps.degree, basix.LatticeType.equispaced, True
            )
            lebesgue = 1.2 * abs(maps.shapes(lattice[None])).sum(axis=2).max()
            margin += lebesgue * abs(spans - barycentric(maps.element.points) @ corners).max(axis=1)
        return origins[:, 0] + low - margin, origins[:, 0] + high + margin

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pair of a point and a cell that contains it: row, cell and reference point."""
        found = [(np.empty(0, int), np.empty(0, int), np.empty((0, self.maps.dim)))]
        for block in blocks(len(points), _CANDIDATES):
            rows, cells = self._tree.holding(points[block])
            rows += block.start
            for pairs in blocks(len(rows)):
                at, inside = self._pull_back(points[rows[pairs]], cells[pairs])
                found.append((rows[pairs][inside], cells[pairs][inside], at[inside]))
        rows, cells, at = map(np.concatenate, zip(*found, strict=True))
        return rows, cells, at

    def _pull_back(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's reference coordinates in its cell, and whether it lies inside."""
        maps = self.maps
        origins, spans = maps.spans(cells)
        targets = points - origins[:, 0]
        gradients = _inverses(spans[:, 1 : maps.dim + 1].swapaxes(1, 2))
        at = np.einsum("cij,cj->ci", gradients, targets)
        if maps.degree > 1:
            at, gradients = self._newton(cells, spans, targets, at)
        gradients = np.concatenate([gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        slack = self._slack + self._rounding * np.einsum("cij,cj->ci", abs(gradients), abs(points))
        return at, (barycentric(at) >= -slack).all(axis=1)

    def _newton(
        self, cells: np.ndarray, spans: np.ndarray, targets: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Invert curved maps, and their Jacobians. A point outside ends with a step outside."""
        gradients = np.empty((*at.shape, at.shape[1]))
        moving = np.arange(len(at))
        for _ in range(_NEWTON_STEPS):
            start = _into_cell(at[moving])[:, None]  # beyond the cell, its map may fold
            misses = targets[moving] - (self.maps.shapes(start) @ spans[moving])[:, 0]
            gradients[moving] = _inverses(self.maps.jacobians(cells[moving], start)[:, 0])
            at[moving] = start[:, 0] + np.einsum("cij,cj->ci", gradients[moving], misses)
            moving = moving[abs(_into_cell(at[moving]) - start[:, 0]).max(axis=1) > 1e-9]
            if not len(moving):
                break
        at[moving] = np.nan
        return at, gradients


def _into_cell(at: np.ndarray) -> np.ndarray:
    weights = barycentric(at).clip(min=0)
    return weights[:, 1:] / weights.sum(axis=1, keepdims=True)


def _inverses(J: np.ndarray) -> np.ndarray:
    """The inverses of J[cell, 2, 2] or J[cell, 3, 3]; NaN where there is none."""
    if J.shape[1] == 2:
        adjugates = J[:, ::-1, ::-1].swapaxes(1, 2) * np.array([[1, -1], [-1, 1]])
    else:
        columns = J.swapaxes(1, 2)
        adjugates = np.cross(columns[:, [1, 2, 0]], columns[:, [2, 0, 1]])
    determinants = np.einsum("ci,ci->c", adjugates[:, 0], J[:, :, 0])
    return adjugates / np.where(determinants == 0, np.nan, determinants)[:, None, None]

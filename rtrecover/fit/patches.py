"""Choose the cells around each vertex. No choice depends on how the mesh is numbered."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ..jit.compiler import read_only
from .cells import Cells, count
from .kernels.growth import Links, Lists, Marks, Patches, Recipe, grow
from .methods import Method
from .scheme import CellLayout

_CELLS_AT_ONCE = 2**18  # This bounds the memory of the lists, to some tens of megabytes.
_TIE = 1e-4  # Distances that differ by this share count as equal, in single precision too.


def around(centres: np.ndarray, layers: np.ndarray, method: Method) -> Recipe:
    """The recipe for the star of each vertex, enlarged by whole layers of cells.

    Args:
        centres: (patch) The vertices.
        layers: (patch) The fewest layers to add.
        method: It says up to which size layers are added, and whether their rim has rows.
    """
    offsets = np.arange(len(centres) + 1, dtype=np.uint32)
    fewest_cells = (method.interior_cells, method.boundary_cells)
    return Recipe(centres, offsets, centres, layers, fewest_cells, method.with_rim)


def stars_of(centres: np.ndarray, seeds: csr_array) -> Recipe:
    """The recipe for patches that each join the stars of the vertices in one row of ``seeds``."""
    return Recipe(centres, seeds.indptr, seeds.indices, np.zeros(len(centres), np.uint32), (0, 0))


def nearest(mesh: Cells, centres: np.ndarray, candidates: csr_array) -> csr_array:
    """For each centre, keep those vertices in its row of ``candidates`` that are nearest to it.

    All that are equally near stay, since only the numbering could pick one of them.
    """
    row, vertex = candidates.nonzero()
    distance = np.linalg.norm(mesh.positions(vertex) - mesh.positions(centres[row]), axis=1)
    least = np.full(len(centres), np.inf)
    np.minimum.at(least, row, distance)
    keep = distance <= (1 + _TIE) * least[row]
    return csr_array((keep[keep], (row[keep], vertex[keep])), shape=candidates.shape)


class Grower:
    """Grows patches on one mesh.

    Args:
        mesh: The cells.
        frontier: (cell) Whether the cell may have neighbours that are not among these cells.
        cell: What touches each corner of the reference cell.
    """

    def __init__(self, mesh: Cells, frontier: np.ndarray, cell: CellLayout) -> None:
        self._mesh = mesh
        arrays = mesh.arrays
        # Cells without targets can part a material's cells at a vertex, which then has several.
        one_target = cell.supports.shape[1] == 1 and arrays.targets.min(initial=0) >= 0
        self._links = Links(mesh.stars, mesh.facet_cells, frontier, cell, bool(one_target))
        self._per_cell = (1, len(mesh.sides), len(mesh.edges), cell.supports.shape[1])
        totals = (len(mesh), len(mesh.facet_cells), count(arrays.edges), mesh.target_count)
        self._marks = Marks._make(np.zeros(total, np.uint32) for total in totals)
        self._stamp = 0

    def __call__(self, recipe: Recipe) -> Iterator[tuple[int, Patches]]:
        """Grow a recipe's patches, and yield some at a time, after the index of their first."""
        centres, offsets, seeds, layers = (read_only(array, np.uint32) for array in recipe[:4])
        mesh = self._mesh
        first = 0
        room = _CELLS_AT_ONCE
        while first < len(centres):
            some = centres[first : first + room]
            rest = Recipe(some, offsets[first:], seeds, layers[first:], *recipe[4:])
            out = self._room_for(len(some), room)
            grown = grow(
                mesh.arrays,
                mesh.sides,
                mesh.edges,
                self._links,
                rest,
                self._marks,
                self._stamp,
                out,
            )
            self._stamp += grown + 1
            if grown:
                yield first, out._replace(layers=out.layers[:grown])
                first += grown
            else:
                room *= 2

    def _room_for(self, patches: int, cells: int) -> Patches:
        """Empty lists for so many patches, which have so many cells together."""
        lists = []
        for per_cell in self._per_cell:
            offsets = np.zeros(patches + 1, np.uint32)
            size = per_cell * cells + 1
            lists.append(Lists(offsets, np.empty(size, np.uint32), np.empty(size, np.uint16)))
        return Patches._make([*lists, np.empty(patches, np.uint32), np.empty(patches, np.int32)])

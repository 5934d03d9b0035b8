"""Choose the cells around each vertex. No choice looks at a number, so none depends on one."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ..jit.compiler import read_only
from .cells import Cells
from .kernels.growth import Links, Listing, Lists, Recipe, grow

_CELLS_IN_A_LISTING = 2**17


def around(centres: np.ndarray, layers: np.ndarray, fewest_cells: tuple[int, int]) -> Recipe:
    """Each centre's star, with at least so many layers and cells."""
    return Recipe(
        centres, np.arange(len(centres) + 1, dtype=np.uint32), centres, layers, fewest_cells
    )


def stars_of(centres: np.ndarray, seeds: csr_array) -> Recipe:
    """For each centre, the stars of the vertices in its row of ``seeds``."""
    return Recipe(centres, seeds.indptr, seeds.indices, np.zeros(len(centres), np.uint32), (0, 0))


def nearest(mesh: Cells, centres: np.ndarray, candidates: csr_array) -> csr_array:
    """Keep the nearest in each centre's row of vertices.

    All that are equally near stay, since nothing but a number could pick one of them.
    """
    row, vertex = candidates.nonzero()
    distance = np.linalg.norm(mesh.positions(vertex) - mesh.positions(centres[row]), axis=1)
    least = np.full(len(centres), np.inf)
    np.minimum.at(least, row, distance)
    keep = distance <= (1 + 1e-4) * least[row]
    return csr_array((keep[keep], (row[keep], vertex[keep])), shape=candidates.shape)


class Grower:
    """Grows patches on one mesh. See `Links` for the arguments."""

    def __init__(self, mesh: Cells, frontier: np.ndarray, supports: np.ndarray) -> None:
        self._mesh, self._stamp = mesh, 0
        # Cells without targets can part a material's cells at a vertex, which then has several.
        one_target = supports.shape[1] == 1 and mesh.arrays.targets.min(initial=0) >= 0
        self._links = Links(mesh.stars, mesh.facet_cells, frontier, supports, bool(one_target))
        counts = (len(mesh.facet_cells), len(mesh), mesh.target_count)
        self._marks = tuple(np.zeros(count, np.uint32) for count in counts)

    def __call__(self, recipe: Recipe) -> Iterator[tuple[int, Listing]]:
        """Yield listings small enough to stay in cache, each with the index of its first patch."""
        centres, offsets, seeds, layers = (read_only(array, np.uint32) for array in recipe[:4])
        first, room = 0, _CELLS_IN_A_LISTING
        while first < len(centres):
            rest = Recipe(
                centres[first : first + room], offsets[first:], seeds, layers[first:], recipe[4]
            )
            out = self._room_for(len(rest.centres), room)
            mesh = self._mesh
            count = grow(mesh.arrays, mesh.axes, self._links, rest, self._marks, self._stamp, out)
            self._stamp += count + 1
            if count:
                yield first, out._replace(layers=out.layers[:count])
            first, room = first + count, room if count else 2 * room

    def _room_for(self, patches: int, cells: int) -> Listing:
        facets, targets = (self._mesh.dim + 1) * cells, self._links.supports.shape[1] * cells
        lists = (
            Lists(
                np.zeros(patches + 1, np.uint32),
                np.empty(n + 1, np.uint32),
                np.empty(n + 1, np.uint16),
            )
            for n in (facets, cells, targets)
        )
        return Listing._make([*lists, np.empty(patches, np.uint32), np.empty(patches, np.int32)])

"""Choose the cells around each vertex. No choice looks at a number, so none depends on one."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from .cells import Cells, sizes


class Patches(NamedTuple):
    """Vertices, and a Boolean (patch, cell) matrix with a row for each."""

    centres: np.ndarray
    cells: csr_array

    def where(self, mask: np.ndarray) -> "Patches":
        """The patches at which ``mask`` is true."""
        if mask.all():
            return self
        rows = np.flatnonzero(mask)
        return Patches(self.centres[rows], self.cells[rows])


def join(*parts: Patches) -> Patches:
    """All of these patches."""
    centres, cells = zip(*parts, strict=True)
    return Patches(np.concatenate(centres), vstack(cells, format="csr"))


def stars(mesh: Cells, centres: np.ndarray) -> Patches:
    """The cells at each centre."""
    return Patches(centres, mesh.stars[centres])


def add_layer(mesh: Cells, patches: Patches) -> Patches:
    """Add the cells that share a facet with the patch."""
    return Patches(patches.centres, patches.cells @ mesh.cell_facets @ mesh.facet_cells)


def add_ring(mesh: Cells, patches: Patches) -> Patches:
    """Add the cells that share a vertex with the patch."""
    return Patches(patches.centres, patches.cells @ mesh.cell_vertices @ mesh.stars)


def enlarge(mesh: Cells, patches: Patches, fewest: np.ndarray) -> Patches:
    """Add a layer, then more until a patch has ``fewest[centre]`` cells or its whole region."""
    finished = []
    while True:
        before, patches = sizes(patches.cells), add_layer(mesh, patches)
        after = sizes(patches.cells)
        growing = (before < after) & (after < fewest[patches.centres])
        finished.append(patches.where(~growing))
        if not growing.any():
            return join(*finished)
        patches = patches.where(growing)


def borrow(mesh: Cells, centres: np.ndarray, lenders: csr_array) -> Patches:
    """Give each centre the star of the nearest of its (centre, vertex) lenders.

    Lenders that are equally near lend together, since nothing but a number could pick one.
    """
    position = np.empty((mesh.stars.shape[0], mesh.arrays.points.shape[1]))
    position[mesh.arrays.vertices] = mesh.arrays.points[mesh.arrays.nodes[:, : mesh.dim + 1]]
    row, lender = lenders.nonzero()
    distance = np.linalg.norm(position[lender] - position[centres[row]], axis=1)
    least = np.full(len(centres), np.inf)
    np.minimum.at(least, row, distance)
    nearest = distance <= (1 + 1e-4) * least[row]
    chosen = csr_array((nearest[nearest], (row[nearest], lender[nearest])), shape=lenders.shape)
    return Patches(centres, chosen @ mesh.stars)

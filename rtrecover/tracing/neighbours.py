"""Pair each side of a cell with its twin in the next cell, on whichever rank that is."""

import functools
import itertools

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..parallel.messages import Ownership
from ..reference.cell import ReferenceCell
from .bernstein import Bernstein


class Neighbours:
    """Pairs each side of the owned cells with its *twin*, the same facet seen from the next cell.

    It is collective, and so are its methods.

    Attributes:
        ownership: Numbers the cells of all ranks.
        cells: (cell, side) The twin's cell in those numbers; negative on the boundary.
    """

    def __init__(self, msh: Mesh) -> None:
        self._reference = topology.reference_of(msh)
        owned = topology.owned_cells(msh)
        facet_map = topology.index_map(msh, msh.topology.dim - 1)
        facets = topology.entities_of_cells(msh, msh.topology.dim - 1)[owned].astype(np.intp)
        self._ghosts = topology.ghosts(facet_map)
        self._count = topology.local_count(facet_map)
        self.ownership = Ownership(msh.comm, len(owned))
        sides = facets.shape[1]

        # A facet's sum of its sides' numbers, less one of them, is the other.
        numbers = 1 + sides * self.ownership.first + np.arange(facets.size).reshape(facets.shape)
        sums = np.zeros(self._count, np.int64)
        np.add.at(sums, facets.ravel(), numbers.ravel())
        self._ghosts.combine(sums)
        twins = sums[facets] - numbers
        self.cells = (twins - 1) // sides
        self._slots = 2 * facets + (numbers > twins)

        vertices = topology.entities_of_cells(msh, 0)[owned]
        corners = topology.to_global(topology.index_map(msh, 0), vertices)[:, self._reference.sides]
        size = corners.shape[2]
        ranks = sum(corners > corners[..., i, None] for i in range(size))
        self._turns = size**size * np.arange(sides) + ranks @ size ** np.arange(size)[::-1]

    def across(self, values: np.ndarray) -> np.ndarray:
        """For each side, its twin's entry of values[cell, side, ...], or zero on the boundary."""
        both = np.zeros((2 * self._count, *values.shape[2:]), values.dtype)
        both[self._slots] = values
        self._ghosts.combine(both.reshape(self._count, 2, *values.shape[2:]))
        return both.take(self._slots ^ 1, axis=0)

    def passages(self) -> np.ndarray:
        """(cell, side, next cell's side) How the heights are renumbered as a particle crosses.

        The entry is the side of this cell whose height becomes that above the next cell's side.
        """
        frames = _frames(self._reference).take(self._turns, axis=0)
        passages = np.zeros_like(frames)
        np.put_along_axis(passages, self.across(frames), frames, axis=2)
        return passages

    def terms_on_sides(self, basis: Bernstein) -> np.ndarray:
        """(cell, side, i) The terms that do not vanish on a side, in the same order for twins."""
        exponents = basis.exponents[:, _frames(self._reference)]
        keys = exponents @ (basis.degree + 1) ** np.arange(exponents.shape[2])
        count = np.count_nonzero(basis.exponents[:, 0] == 0)
        return keys.argsort(axis=0)[:count].T.astype(np.uint16).take(self._turns, axis=0)

    def parted_by(self, V: fem.FunctionSpace) -> np.ndarray:
        """(cell, side) Whether a space has other degrees of freedom on a side than on its twin."""
        dofmap = V.dofmap
        cell = self._reference
        sides = range(len(cell.sides))
        on_sides = np.array(
            [dofmap.dof_layout.entity_closure_dofs(cell.dim - 1, side) for side in sides], int
        )
        blocks = dofmap.list[: len(self.cells), on_sides] // (dofmap.index_map_bs // dofmap.bs)
        dofs = np.sort(topology.to_global(dofmap.index_map, blocks), axis=2)
        return (dofs != self.across(dofs)).any(axis=2)


@functools.cache
def _frames(cell: ReferenceCell) -> np.ndarray:
    """(turn, i) The cell's sides in an order that twins agree on. The turn's own side is last.

    A turn is a side, with the ranks of its corners among their global numbers. Each side of the
    cell is known by the ranks of those corners that it shares.
    """
    size = cell.sides.shape[1]
    bits = 2 ** np.array(list(itertools.product(range(size), repeat=size)))
    is_shared = (cell.sides[:, :, None, None] == cell.sides).any(axis=3)
    return (bits @ is_shared).argsort(axis=2).reshape(-1, len(cell.sides)).astype(np.uint8)

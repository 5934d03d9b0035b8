"""Solve approximately with the mass matrix of the bubbles, by local work.

The bubbles inside a cell are eliminated there. For those on the facets, the matrix is close to its
diagonal blocks on a mesh of any size, so a few steps of conjugate gradients are enough.
"""

from mpi4py import MPI

import numpy as np

from ..algebra import batched
from ..algebra.descent import descend
from ..cellwise.gluing import Gluing
from ..cellwise.orientations import Orientations
from ..reference.fluxes import FluxBasis


class BubbleSolver:
    """Finds the bubbles that have given energy products with all bubbles. Collective.

    Args:
        mass: (cell, bubble, bubble) Their energy products.
        basis: The extended one.
        orientations: Of the cells.
        facets: Numbers the sides.
        closed: (cell, side) Where the bubbles' normal component is zero.
    """

    def __init__(
        self,
        mass: np.ndarray,
        basis: FluxBasis,
        orientations: Orientations,
        facets: Gluing,
        closed: np.ndarray,
    ) -> None:
        if facets.index_map.comm.allreduce(np.iscomplexobj(mass), op=MPI.LOR):
            mass = mass.astype(complex, copy=False)  # All ranks must exchange one type.
        moments = slice(basis.reference.facet.polynomial_count(basis.degree - 1), None)
        gluing = orientations.side_gluing(facets, basis, moments, outward=True).without(closed)
        sides, inside = slice(gluing.width), slice(gluing.width, None)
        self._gluing = gluing
        self._inverses = batched.invert(mass[:, inside, inside].copy())
        self._inwards = self._inverses @ mass[:, inside, sides]
        self._outwards = mass[:, sides, inside].copy()
        schur = np.empty((len(mass), gluing.width, gluing.width), mass.dtype)
        for chunk in batched.chunks(len(mass), gluing.width**2):
            condensed = mass[chunk, sides, sides] - self._outwards[chunk] @ self._inwards[chunk]
            schur[chunk] = gluing.transformed(condensed, chunk)
        self._apply = gluing.operator(schur)
        self._jacobi = batched.invert(self._diagonal_blocks(schur))

    def _diagonal_blocks(self, matrices: np.ndarray) -> np.ndarray:
        """(facet, i, j) Unlike the plain diagonal, these do not depend on a facet's orientation."""
        gluing, size, sides = self._gluing, self._gluing.block, self._gluing.numbers.shape[1]
        own = np.einsum("csisj->csij", matrices.reshape(-1, sides, size, sides, size))
        entries = Gluing(gluing.index_map, size**2, gluing.numbers)
        sums = entries.assemble(own.reshape(len(own), entries.width)).reshape(-1, size, size)
        sums[sums[:, 0, 0] == 0] = np.eye(size)
        return sums

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        if self._gluing.block == 1:
            return self._jacobi.ravel() * residual
        return batched.multiply(self._jacobi, residual.reshape(-1, self._gluing.block)).ravel()

    def solve(self, load: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """(cell, bubble) The solution for a load[cell, bubble], and its energy. Collective."""
        gluing = self._gluing
        side_load, inner_load = np.hsplit(load, [gluing.width])
        inside = batched.multiply(self._inverses, inner_load)
        inner_energy = abs(gluing.index_map.comm.allreduce(np.vdot(inside, inner_load)))
        condensed = gluing.assemble(side_load - batched.multiply(self._outwards, inside))
        x, side_energy = descend(self._apply, self._precondition, gluing.dot, condensed, steps)
        on_sides = gluing.gather(x)
        batched.add_product(self._inwards, on_sides, inside, -1.0)
        return np.hstack([on_sides, inside]), inner_energy + side_energy

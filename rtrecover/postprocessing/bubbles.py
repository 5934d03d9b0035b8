"""Solve roughly with the mass matrix of the bubbles, by local work.

Those inside a cell are eliminated there. For those on the facets, the matrix is close to its
diagonal blocks on a mesh of any size, so a few steps of conjugate gradients do.
"""

from mpi4py import MPI

import numpy as np

from ..algebra import batched
from ..algebra.descent import descend
from ..bridge import topology
from ..cellwise.gluing import Gluing
from ..cellwise.orientations import Orientations
from ..reference.fluxes import FluxBasis


class Bubbles:
    """The bubbles that vanish on some sides. Collective.

    Args:
        mass: (cell, bubble, bubble)
        basis: That of BDM_k.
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
            mass = mass.astype(complex, copy=False)  # all ranks must exchange one type
        top = slice(basis.reference.facet.polynomial_count(basis.degree - 1), None)
        self._gluing = orientations.side_gluing(facets, basis, top, outward=True).without(closed)
        self._sides = sides = slice(self._gluing.width)
        self._inside = inside = slice(sides.stop, None)
        self._inverses = batched.invert(mass[:, inside, inside].copy())
        self._inwards = self._inverses @ mass[:, inside, sides]
        self._outwards = mass[:, sides, inside].copy()
        matrices = np.empty((len(mass), *2 * [self._gluing.width]), mass.dtype)
        for chunk in batched.chunks(len(mass), self._gluing.width**2):
            condensed = mass[chunk, sides, sides] - self._outwards[chunk] @ self._inwards[chunk]
            matrices[chunk] = self._gluing.transformed(condensed, chunk)
        self._apply = self._gluing.operator(matrices)
        self._jacobi = batched.invert(self._diagonal_blocks(matrices))

    def _diagonal_blocks(self, matrices: np.ndarray) -> np.ndarray:
        """(facet, i, j) Unlike the plain diagonal, these do not depend on a facet's orientation."""
        gluing, size, sides = self._gluing, self._gluing.block, self._gluing.numbers.shape[1]
        own = np.einsum("csisj->csij", matrices.reshape(-1, sides, size, sides, size))
        entries = Gluing(gluing.index_map, size**2, gluing.numbers)
        sums = entries.assemble(own.reshape(len(own), entries.width))
        sums = sums.reshape(topology.local_count(gluing.index_map), size, size)
        sums[sums[:, 0, 0] == 0] = np.eye(size)
        return sums

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        if self._gluing.block == 1:
            return self._jacobi.ravel() * residual
        return batched.multiply(self._jacobi, residual.reshape(-1, self._gluing.block)).ravel()

    def __call__(self, load: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """(cell, bubble) The solution for a load[cell, bubble], and their energy. Collective."""
        gluing, result, on_sides = self._gluing, np.empty_like(load), load[:, self._sides]
        inside, energy = batched.multiply(self._inverses, load[:, self._inside]), 0.0
        if inside.shape[1]:
            on_sides = on_sides - batched.multiply(self._outwards, inside)
            energy = abs(gluing.index_map.comm.allreduce(np.vdot(inside, load[:, self._inside])))
        x, gain = descend(
            self._apply,
            self._precondition,
            gluing.dot,
            gluing.assemble(on_sides),
            steps,
        )
        result[:, self._sides] = gluing.gather(x)
        if inside.shape[1]:
            result[:, self._inside] = inside - batched.multiply(
                self._inwards, result[:, self._sides]
            )
        return result, energy + gain

"""Solve approximately with the mass matrix of the bubbles, by local work.

The bubbles inside a cell are eliminated there. For those on the facets, the matrix is close to its
diagonal blocks on a mesh of any size, so a few steps of conjugate gradients are enough.
"""

from mpi4py import MPI

import numpy as np

from ..algebra import batched
from ..algebra.flexible_cg import flexible_cg
from ..algebra.matrices import CellMatrices
from ..cellwise.dofmaps import DofMap
from ..cellwise.orientations import Orientations
from ..reference.fluxes import FluxBasis


class BubbleSolver:
    """Finds the bubbles that have given energy products with all bubbles. Collective.

    Args:
        mass: The bubbles' energy products with each other on each cell.
        basis: The extended basis, which has RT_k's functions and the bubbles.
        orientations: How the cells are turned against the global orientation.
        facets: Numbers the sides.
        closed: (cell, side) Where the bubbles' normal component is zero.
    """

    def __init__(
        self,
        mass: CellMatrices,
        basis: FluxBasis,
        orientations: Orientations,
        facets: DofMap,
        closed: np.ndarray,
    ) -> None:
        moments = slice(basis.reference.facet.polynomial_count(basis.degree - 1), None)
        dofmap = orientations.side_dofmap(facets, basis, moments, outward=True).without(closed)
        self._dofmap = dofmap
        self._mass = mass
        self._sides = slice(dofmap.width)
        self._inside = slice(dofmap.width, None)
        # With s for the bubbles on the sides and i for the inner ones, this is M_si.
        self._coupling = mass.block(self._sides, self._inside).contiguous()

        count = len(closed)
        width = dofmap.width
        inner = mass.shape[0] - dofmap.width
        is_complex = facets.index_map.comm.allreduce(mass.dtype.kind == "c", op=MPI.LOR)
        dtype = complex if is_complex else float  # All ranks must exchange one type.
        self._inverses = np.empty((count, inner, inner), dtype)
        # This will hold M_ii⁻¹ M_is.
        self._elimination = np.empty((count, inner, width), dtype)
        blocks = np.empty((*closed.shape, dofmap.block, dofmap.block), dtype)
        # Schur's complement has no factored form. Where memory counts, it is never stored.
        schur = None if mass.is_factored else np.empty((count, width, width), dtype)
        for chunk in batched.chunks(count, mass.shape[0] ** 2):
            condensed = self._condense(chunk)
            by_sides = condensed.reshape(-1, *2 * (closed.shape[1], dofmap.block))
            blocks[chunk] = np.einsum("csisj->csij", by_sides)
            if schur is not None:
                schur[chunk] = condensed
        self._apply = None if schur is None else dofmap.operator(schur)
        self._jacobi = batched.invert(self._assemble_blocks(blocks))

    def _condense(self, chunk: slice) -> np.ndarray:
        """Eliminate some cells' inner bubbles i. That leaves M_ss − M_si M_ii⁻¹ M_is."""
        mass = self._mass[chunk]
        sides = self._sides
        inside = self._inside
        self._inverses[chunk] = batched.invert(mass[:, inside, inside].copy())
        self._elimination[chunk] = self._inverses[chunk] @ mass[:, inside, sides]
        schur = mass[:, sides, sides] - mass[:, sides, inside] @ self._elimination[chunk]
        return self._dofmap.transformed(schur, chunk)

    def _assemble_blocks(self, blocks: np.ndarray) -> np.ndarray:
        """(facet, i, j) The diagonal blocks of Schur's complement, summed over each facet's cells.

        Unlike the plain diagonal, they do not depend on a facet's orientation. A closed facet gets
        the identity.
        """
        dofmap = self._dofmap
        size = self._dofmap.block
        entries = DofMap(dofmap.index_map, size**2, dofmap.numbers)
        sums = entries.assemble(blocks.reshape(len(blocks), entries.width)).reshape(-1, size, size)
        sums[sums[:, 0, 0] == 0] = np.eye(size)
        return sums

    def _apply_factored(self, x: np.ndarray) -> np.ndarray:
        """Schur's complement times x, from the inner bubbles that go with x."""
        bubbles = np.zeros((len(self._elimination), self._mass.shape[0]), x.dtype)
        self._dofmap.gather(x, add_to=bubbles)
        bubbles[:, self._inside] = -batched.multiply(self._elimination, bubbles)
        return self._dofmap.assemble(self._mass.block(self._sides, slice(None))(bubbles))

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        if self._dofmap.block == 1:
            return self._jacobi.ravel() * residual
        return batched.multiply(self._jacobi, residual.reshape(-1, self._dofmap.block)).ravel()

    def solve(self, load: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """Solve for a load[cell, bubble] by at most so many steps of flexible CG. Collective.

        Returns:
            The bubbles' coefficients (cell, bubble), and their energy.
        """
        dofmap = self._dofmap
        side_load = load[:, self._sides]
        inner_load = load[:, self._inside]
        inside = batched.multiply(self._inverses, inner_load)
        inner_energy = abs(dofmap.index_map.comm.allreduce(np.vdot(inside, inner_load)))
        condensed = dofmap.assemble(side_load - self._coupling(inside))
        apply = self._apply or self._apply_factored
        x, side_energy = flexible_cg(apply, self._precondition, dofmap.dot, condensed, steps)
        on_sides = dofmap.gather(x)
        batched.add_product(self._elimination, on_sides, inside, -1.0)
        return np.hstack([on_sides, inside]), inner_energy + side_energy

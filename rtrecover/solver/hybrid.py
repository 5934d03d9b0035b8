"""Hybridisation: eliminate each cell's flux and scalar, and solve for u on the inner facets.

Let the flux jump between cells, and let λ hold the moments of u on the inner facets. With A a
cell's matrix, and Q the map from λ to the cell's sides, the cell's unknowns are

    x = A⁻¹ (load + Q λ).

The outflows of a facet's two cells must cancel, so Σ Qᵀ x = 0. That is a diffusion problem for λ:

    (Σ Qᵀ A⁻¹ Q) λ = −Σ Qᵀ A⁻¹ load.
"""

from collections.abc import Iterator

import numpy as np

from ..algebra import batched
from ..parallel.errors import together
from . import factorisations
from .assembly import assemble_matrix
from .linear import LinearSolver
from .routes import Route
from .stages import stage
from .system import System


class Hybrid:
    """The mixed system's inverse by way of the multipliers λ on the facets. Collective.

    Args:
        system: What to invert.
        route: PETSc's options for the facets' matrix.
        typed: The keys of ``petsc_options``; see `LinearSolver`.

    Attributes:
        linear: Solves for λ.
    """

    def __init__(self, system: System, route: Route, typed: tuple[str, ...]) -> None:
        from petsc4py import PETSc

        self._system = system
        self._factor = (system.matrices.sign or 1) * system.scale  # makes the matrix positive
        with stage(system.comm, system.unknowns, "eliminating the cells' unknowns"):
            with together(system.comm):
                self._inverses = self._invert_cells()
            kind = factorisations.storage(route.options)
            matrix = assemble_matrix(system.comm, system.traces, self._condensed(), kind)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.matrices.symmetric)
        if system.matrices.sign and not np.iscomplexobj(PETSc.ScalarType()):
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.linear = LinearSolver(matrix, "rtrecover_facets_", route.options, route.prepare, typed)

    def __call__(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """The solution for a load that is zero at the fixed unknowns. Collective."""
        traces = self._system.traces
        x = batched.multiply(self._inverses, load)  # A⁻¹ load
        jumps = traces.assemble(x)[: traces.owned]  # Σ Qᵀ A⁻¹ load
        multipliers = traces.extend(self.linear.solve(-self._factor * jumps, rtol))  # λ
        batched.add_product(self._inverses, traces.gather(multipliers), x)  # add A⁻¹ Q λ
        self._system.remove_jumps(x)
        return x

    def _chunks(self) -> Iterator[slice]:
        """Ranges of cells whose matrices fit into the processor's cache."""
        cells, size = self._system.fixed.shape
        return batched.chunks(cells, size**2)

    def _invert_cells(self) -> np.ndarray:
        """(cell, unknown, unknown) The inverse A⁻¹ of each cell's matrix."""
        cells, size = self._system.fixed.shape
        inverses = np.empty((cells, size, size), self._system.local(slice(0, 0)).dtype)
        sides = self._system.traces.width
        for chunk in self._chunks():
            inverses[chunk] = batched.invert(self._system.local(chunk))
            if self._system.matrices.symmetric:
                # Cholesky reads one triangle. On a flat cell, rounding makes the other differ so
                # much that the facets' solution would not fit these inverses.
                block = inverses[chunk, :sides, :sides]
                with np.errstate(invalid="ignore"):
                    block[:] = (block + block.swapaxes(1, 2)) / 2
        return inverses

    def _condensed(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Ranges of cells, and the block of A⁻¹ that couples their sides."""
        sides = self._system.traces.width
        for chunk in self._chunks():
            yield chunk, self._factor * self._inverses[chunk, :sides, :sides]

"""Hybridisation: eliminate each cell's flux and scalar, and solve for u on the inner facets.

With A a cell's matrix and Q its traces, the cell's unknowns are x = A⁻¹ (load + Q λ). The flows of
neighbours match if Σ Qᵀ x = 0, which is a diffusion problem for λ with the matrix Σ Qᵀ A⁻¹ Q.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..algebra import batched
from ..parallel.errors import together
from . import factorisations, multigrid
from .assembly import assemble_matrix
from .linear import Linear
from .options import Options
from .stages import stage
from .system import System


class Hybrid:
    """The system's inverse by way of the facets. Collective.

    Args:
        system: What to invert.
        options: All of PETSc's options. With the ``pc_type`` "mg" it gets our coarse level.
        spelled: See `Linear`.
    """

    def __init__(self, system: System, options: Options, spelled: tuple[str, ...]) -> None:
        from petsc4py import PETSc

        self._system, self._factor = system, (system.matrices.sign or 1) * system.scale
        prepare = None
        if options["pc_type"] == "mg":
            prepare = partial(multigrid.prepare, system.equation, system.traces)
        with stage(system.comm, system.unknowns, "eliminating the cells' unknowns"):
            with together(system.comm):
                self._inverses = self._invert()
            kind = factorisations.storage(options)
            matrix = assemble_matrix(system.traces, self._condensed(), kind)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.matrices.symmetric)
        if system.matrices.sign and not np.iscomplexobj(PETSc.ScalarType()):
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.linear = Linear(matrix, "rtrecover_facets_", options, prepare, spelled)

    def _chunks(self) -> Iterator[slice]:
        cells, size = self._system.fixed.shape
        return batched.chunks(cells, size**2)

    def _invert(self) -> np.ndarray:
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
        sides = self._system.traces.width
        for chunk in self._chunks():
            yield chunk, self._factor * self._inverses[chunk, :sides, :sides]

    def __call__(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """The solution for a load that is zero at the given unknowns. Collective."""
        traces = self._system.traces
        x = batched.multiply(self._inverses, load)
        gaps = traces.assemble(x)[: traces.owned]
        on_facets = traces.extend(self.linear.solve(-self._factor * gaps, rtol))
        batched.add_product(self._inverses, traces.gather(on_facets), x)
        self._system.conform(x)
        return x

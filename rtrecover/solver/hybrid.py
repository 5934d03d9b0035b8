"""Hybridisation: eliminate each cell's flux and scalar, and solve for u on the inner facets.

With A a cell's matrix and Q its traces, the cell's unknowns are x = A⁻¹ (load + Q λ). The flows of
neighbours match if Σ Qᵀ x = 0, which is a diffusion problem for λ with the matrix Σ Qᵀ A⁻¹ Q.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..core import blocks
from ..parallel.errors import together
from . import factorisations, multigrid
from .assembly import assemble_matrix
from .linear import Linear, Options
from .stages import stage
from .system import System

PREFIX = "rtrecover_"


def chosen_tolerance() -> float:
    """The ``ksp_rtol`` that the user has set under the prefix; 0 if none."""
    from petsc4py import PETSc

    return PETSc.Options(PREFIX).getReal("ksp_rtol", 0.0)


def chosen_preconditioner() -> str:
    """The ``pc_type`` that the user has set under the prefix, if any."""
    from petsc4py import PETSc

    return PETSc.Options(PREFIX).getString("pc_type", "")


class Hybrid:
    """The system's inverse by way of the facets. Collective.

    Args:
        system: What to invert.
        factorisation: The options of a direct solver; None for multigrid.
    """

    def __init__(self, system: System, factorisation: Options | None) -> None:
        from petsc4py import PETSc

        self._system, self._factor = system, (system.matrices.sign or 1) * system.scale
        definite, prepare = bool(system.matrices.sign), None
        chosen = chosen_preconditioner()
        if factorisation and factorisations.is_factorisation(chosen):
            options = factorisation
        elif chosen in ("", "mg"):
            options = {**multigrid.krylov(definite), **multigrid.cycle()}
            prepare = partial(multigrid.prepare, system.equation, system.traces)
        else:
            options = multigrid.krylov(definite)
        with stage(system.comm, system.unknowns, "eliminating the cells' unknowns"):
            with together(system.comm):
                self._inverses = self._invert()
            kind = "aij" if chosen else factorisations.storage(options)
            matrix = assemble_matrix(system.traces, self._condensed(), kind)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.matrices.symmetric)
        if definite and not np.iscomplexobj(PETSc.ScalarType()):
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.linear = Linear(matrix, PREFIX, options, prepare)

    def _chunks(self) -> Iterator[slice]:
        cells, size = self._system.fixed.shape
        return blocks.chunks(cells, size**2)

    def _invert(self) -> np.ndarray:
        cells, size = self._system.fixed.shape
        inverses = np.empty((cells, size, size), self._system.local(slice(0, 0)).dtype)
        for chunk in self._chunks():
            inverses[chunk] = blocks.invert(self._system.local(chunk))
        return inverses

    def _condensed(self) -> Iterator[tuple[slice, np.ndarray]]:
        sides = self._system.traces.width
        for chunk in self._chunks():
            yield chunk, self._factor * self._inverses[chunk, :sides, :sides]

    def __call__(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """The solution for a load that is zero at the given unknowns. Collective."""
        traces = self._system.traces
        x = blocks.multiply(self._inverses, load)
        gaps = traces.assemble(x)[: traces.owned]
        on_facets = traces.extend(self.linear.solve(-self._factor * gaps, rtol))
        blocks.add_product(self._inverses, traces.gather(on_facets), x)
        self._system.conform(x)
        return x

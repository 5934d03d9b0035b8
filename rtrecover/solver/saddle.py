"""Solve for flux and scalar at once. This serves the user's own options, and is the last resort."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..algebra import batched
from .assembly import assemble_matrix
from .linear import LinearSolver
from .options import factorises
from .routes import Route
from .stages import stage
from .system import System

if TYPE_CHECKING:
    from petsc4py import PETSc

_DETECT = "pc_fieldsplit_detect_saddle_point"


class SaddlePoint:
    """The mixed system's inverse by way of one matrix for all unknowns. Collective.

    On each rank the flux's degrees of freedom come first. They are PETSc's split 0.

    Args:
        system: What to invert.
        route: PETSc's options for that matrix.
        typed: The keys of ``petsc_options``; see `LinearSolver`.
    """

    def __init__(self, system: System, route: Route, typed: tuple[str, ...]) -> None:
        spaces = system.spaces
        cells, size = system.fixed.shape
        V = spaces.boundary.joined_space("RT", spaces.degree)
        fluxes = spaces.orientations.dofmap(V, spaces.rt, spaces.rt.element)
        self._system = system
        self._unknowns = fluxes.with_own(size - system.fluxes)
        # Pivots must not depend on the units. A user's own preconditioner gets the plain system.
        exponent = np.frexp(system.largest_conductance)[1] if factorises(route.from_user) else 0
        root = 2.0 ** (exponent // 2)
        self._scales = np.where(np.arange(size) < system.fluxes, root, 1 / root)
        with stage(system.comm, system.unknowns, "assembling the saddle-point system"):
            batches = ((chunk, self._scaled(chunk)) for chunk in batched.chunks(cells, size**2))
            matrix = assemble_matrix(system.comm, self._unknowns, batches)
        split = partial(_split, fluxes.owned)
        self.linear = LinearSolver(matrix, "rtrecover_saddle_", route.options, split, typed)

    def _scaled(self, cells: slice) -> np.ndarray:
        """(cell, unknown, unknown) Some cells' matrices, scaled to be free of the units."""
        local = self._system.local(cells) * np.outer(self._scales, self._scales)
        batched.decouple(local, self._system.fixed[cells])
        return local

    def __call__(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """The solution for a load that is zero at the fixed unknowns. Collective.

        The route's own options set the tolerance, and not ``rtol``.
        """
        unknowns = self._unknowns
        owned = self.linear.solve(unknowns.assemble(load * self._scales)[: unknowns.owned])
        x = unknowns.gather(unknowns.extend(owned)) * self._scales
        x[self._system.fixed] = 0
        return x


def _split(fluxes: int, pc: "PETSc.PC") -> None:
    """Tell a fieldsplit preconditioner that so many of this rank's rows are the flux's.

    It is left alone if it is to find its splits itself.
    """
    from petsc4py import PETSc

    detects = PETSc.Options(pc.getOptionsPrefix()).getBool(_DETECT, False)
    if pc.getType() != "fieldsplit" or detects:
        return
    first, end = pc.getOperators()[0].getOwnershipRange()
    for name, start, stop in (("0", first, first + fluxes), ("1", first + fluxes, end)):
        split = PETSc.IS().createStride(stop - start, start, 1, comm=pc.comm)
        pc.setFieldSplitIS((name, split))
        split.destroy()  # the preconditioner keeps its own reference

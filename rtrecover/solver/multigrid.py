"""The additive two-level preconditioner S⁻¹ + P A₀⁻¹ Pᵀ.

S is a smoother, P interpolates from the coarse space, and A₀ is the matrix there. That space has
one unknown for each vertex or cell, so algebraic multigrid can stand in for A₀⁻¹.
"""

from typing import TYPE_CHECKING

from mpi4py import MPI

from ..reference.cell import ReferenceCell
from . import factorisations
from .options import Options

if TYPE_CHECKING:
    from petsc4py import PETSc

# One cycle of algebraic multigrid.
ONE_CYCLE = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,  # It keeps aggregates from crossing weak links.
    # On flat cells or rough media, the coarser levels would otherwise fill in.
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_aggressive_coarsening": 20,
    # Chebyshev's smoother needs the largest eigenvalue. With Jacobi's scaling and a high contrast,
    # PETSc's estimate of that can be far too low, and the cycle is then not definite.
    "mg_levels_pc_type": "sor",
}


def two_levels(smoother: str, for_coarse: Options) -> Options:
    """PETSc's options for the two-level preconditioner, which `set_coarse_level` completes.

    Args:
        smoother: PETSc's name for the smoother S.
        for_coarse: The options of the solver for the coarse matrix A₀.
    """
    return {
        "pc_type": "mg",
        "pc_mg_levels": 2,
        # An additive cycle takes twice the steps of a V-cycle at half the price. It is also
        # definite when each rank smooths on its own.
        "pc_mg_type": "additive",
        "mg_levels_ksp_type": "preonly",
        "mg_levels_pc_type": smoother,
    } | {f"mg_coarse_{name}": value for name, value in for_coarse.items()}


def coarse_solver(comm: MPI.Comm, cell: ReferenceCell, unknowns: int) -> Options:
    """PETSc's options for the coarse matrix A₀, with so many unknowns on a mesh of these cells.

    They name a factorisation where that is faster, and otherwise one cycle of algebraic multigrid.
    More cycles would save no step.
    """
    direct = factorisations.for_diffusion(comm, cell, 1, symmetric=True)
    return direct if direct and factorisations.is_faster(cell.dim, unknowns) else ONE_CYCLE


def set_coarse_level(interpolation: "PETSc.Mat", coarse: "PETSc.Mat", pc: "PETSc.PC") -> None:
    """Hand P and A₀ over to the preconditioner, and drop our references. Collective."""
    pc.setMGInterpolation(1, interpolation)
    pc.getMGCoarseSolve().setOperators(coarse)
    interpolation.destroy()
    coarse.destroy()

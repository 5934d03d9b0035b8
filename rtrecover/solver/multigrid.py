"""The additive two-level preconditioner S⁻¹ + P A₀⁻¹ Pᵀ.

S is a smoother, P interpolates from the coarse space, and A₀ is the matrix there. That space has
one unknown at each vertex, whatever the degree, so algebraic multigrid can stand in for A₀⁻¹.
"""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from ..bridge import topology
from ..cellwise.gluing import Gluing
from ..reference.polynomials import chop, legendre
from ..reference.rules import gauss
from . import factorisations
from .assembly import assemble_interpolation
from .options import Options
from .system import System

if TYPE_CHECKING:
    from petsc4py import PETSc

# One cycle of algebraic multigrid. The threshold keeps aggregates from crossing weak links.
ONE_CYCLE = {"ksp_type": "preonly", "pc_type": "gamg", "pc_gamg_threshold": 0.02}


def two_levels(smoother: str, coarse_solver: Options) -> Options:
    """PETSc's options for the preconditioner. `set_coarse_level` completes it."""
    return {
        "pc_type": "mg",
        "pc_mg_levels": 2,
        # An additive cycle takes twice the steps of a V-cycle at half the price. It is also
        # definite when each rank smooths on its own.
        "pc_mg_type": "additive",
        "mg_levels_ksp_type": "preonly",
        "mg_levels_pc_type": smoother,
    } | {f"mg_coarse_{name}": value for name, value in coarse_solver.items()}


def accurate_coarse_solver(comm: MPI.Comm, dim: int, unknowns: int) -> Options:
    """A factorisation where that is faster, and otherwise conjugate gradients with multigrid."""
    direct = factorisations.for_diffusion(comm, dim, symmetric=True)
    if direct and factorisations.is_faster(dim, unknowns):
        return direct
    return ONE_CYCLE | {"ksp_type": "cg", "ksp_rtol": 1e-6, "ksp_max_it": 100}


def set_coarse_level(interpolation: "PETSc.Mat", coarse: "PETSc.Mat", pc: "PETSc.PC") -> None:
    """Hand P and A₀ over to the preconditioner, and drop our references. Collective."""
    pc.setMGInterpolation(1, interpolation)
    pc.getMGCoarseSolve().setOperators(coarse)
    interpolation.destroy()
    coarse.destroy()


def set_vertex_level(system: System, pc: "PETSc.PC") -> None:
    """For the facets' matrix A, let P take the moments of the hat functions, and A₀ be Pᵀ A P."""
    from petsc4py import PETSc

    equation, cell = system.equation, system.equation.reference
    corners = topology.entities_of_cells(equation.mesh, 0)[equation.cells.cells]
    vertices = Gluing(topology.index_map(equation.mesh, 0), 1, corners)
    rule, tests = gauss(cell.facet, equation.degree), legendre(cell.facet, equation.degree - 1)
    hats = (cell.hats(cell.on_side(rule.points, side)) for side in range(len(cell.sides)))
    moments = chop(np.vstack([tests.moments(each.T, rule).T for each in hats]))
    halves = np.broadcast_to(0.5, system.traces.numbers.shape)
    interpolation = assemble_interpolation(system.comm, system.traces, vertices, moments, halves)

    coarse = pc.getOperators()[0].ptap(interpolation)
    # A₀ may be singular, since a vertex may have no inner facet, or the same ones as another.
    diagonal = coarse.getDiagonal()
    diagonal.array[:] = np.where(diagonal.array == 0, 1, (1 + 1e-12) * diagonal.array)
    coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    coarse.setDiagonal(diagonal)
    diagonal.destroy()
    set_coarse_level(interpolation, coarse, pc)

"""Precondition the facets' system: a sweep of Gauss–Seidel, plus a solve in continuous linears.

Algebraic multigrid knows what to do with those, whatever the degree on the facets.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..bridge import topology
from ..cellwise.gluing import Gluing
from ..equation.equation import Equation
from ..reference.polynomials import legendre
from ..reference.rules import gauss
from .options import Options

if TYPE_CHECKING:
    from petsc4py import PETSc


def krylov(definite: bool) -> dict:
    """The Krylov method, which stops by the true residual."""
    method = {"ksp_type": "cg"} if definite else {"ksp_type": "gmres", "ksp_gmres_restart": 60}
    return method | {"ksp_norm_type": "unpreconditioned", "ksp_max_it": 1000, "ksp_atol": 0}


def cycle() -> Options:
    """The preconditioner."""
    return {
        "pc_type": "mg",
        "pc_mg_levels": 2,
        # Twice the steps at half the price; and definite, whatever the ranks' sweeps do together.
        "pc_mg_type": "additive",
        "mg_levels_ksp_type": "preonly",
        "mg_levels_pc_type": "sor",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "gamg",
        "mg_coarse_pc_gamg_threshold": 0.02,  # keeps aggregates from crossing weak links
    }


def prepare(equation: Equation, traces: Gluing, pc: "PETSc.PC") -> list:
    """Give the cycle its coarse level. Collective."""
    linears = _linears(equation, traces)
    coarse = pc.getOperators()[0].ptap(linears)
    diagonal = coarse.getDiagonal()
    # A vertex may have no inner facet, or the same ones as another.
    diagonal.array[:] = np.where(diagonal.array == 0, 1, (1 + 1e-12) * diagonal.array)
    coarse.setDiagonal(diagonal)
    pc.setMGInterpolation(1, linears)
    pc.getMGCoarseSolve().setOperators(coarse)
    return [linears, coarse, diagonal]


def _linears(equation: Equation, traces: Gluing) -> "PETSc.Mat":
    """From values at the vertices to moments on the inner facets."""
    from petsc4py import PETSc

    msh, facets, dim = equation.mesh, equation.boundary.facets, equation.mesh.topology.dim
    vertex_map, owned = topology.index_map(msh, 0), facets.index_map.size_local
    vertices = topology.facet_vertices(msh)[equation.boundary.in_mesh[:owned]]
    # A facet's moments refer to its vertices in global order, so all facets share one table.
    columns = np.sort(topology.to_global(vertex_map, vertices).astype(PETSc.IntType), axis=1)
    inner = facets.assemble(np.ones(facets.numbers.shape))[:owned] == 2

    side = equation.reference.facet
    rule = gauss(side, equation.degree)
    table = legendre(side, equation.degree - 1).moments(side.hats(rule.points).T, rule).T
    lengths = np.where(np.arange(traces.block) < dim, dim, 0)  # higher moments of linears vanish
    rows = (
        np.concatenate([[0], np.tile(lengths, owned).cumsum()]).astype(PETSc.IntType),
        np.tile(columns, min(dim, traces.block)).ravel(),
        np.outer(inner, table[:dim]).ravel().astype(PETSc.ScalarType),
    )
    sizes = ((traces.owned, PETSc.DECIDE), (vertex_map.size_local, vertex_map.size_global))
    return PETSc.Mat().createAIJ(sizes, csr=rows, comm=msh.comm)

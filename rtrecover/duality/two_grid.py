"""Solve the problem of the higher degree by two grids, the coarse one being the user's space.

In 3D, factorising at degree 3 takes ten times the work and five times the memory of degree 2. But
the extra unknowns only oscillate, so a smoother finds them, and nothing larger than the user's own
matrix need be factorised.
"""

from typing import TYPE_CHECKING

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse

from ..bridge import topology
from ..bridge.spaces import scalar_spaces
from ..solver import factorisations
from ..solver.options import Options
from .assembly import owned_count

if TYPE_CHECKING:
    from petsc4py import PETSc

# The solutions only weigh residuals, and what they lack enters a goal as a product of two errors.
_RTOL = 1e-4
# A smoother that suits the equation needs under half as many. Factorising is then cheaper.
_MOST_ITERATIONS = 100


def is_suitable(V: fem.FunctionSpace) -> bool:
    """Whether two grids are worth trying: in 3D, for the continuous elements of Lagrange."""
    elements = [field.ufl_element() for field in scalar_spaces(V)]
    return V.mesh.topology.dim == 3 and all(
        each.element_family == basix.ElementFamily.P and not each.discontinuous for each in elements
    )


def options(matrix: "PETSc.Mat") -> Options:
    """PETSc's options to solve with a matrix by GMRES and two grids. Collective."""
    diagonal = matrix.getDiagonal()
    is_saddle_point = matrix.comm.tompi4py().allreduce(np.count_nonzero(diagonal.array == 0))
    diagonal.destroy()
    smoother: dict[str, object] = {"ksp_type": "preonly", "pc_type": "sor"}
    if is_saddle_point:
        smoother |= {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_detect_saddle_point": True,
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_precondition": "selfp",
            "fieldsplit_ksp_type": "preonly",
            "fieldsplit_pc_type": "sor",
        }
    return {
        "ksp_type": "gmres",
        "ksp_rtol": _RTOL,
        # The true residual decides. A smoother that explodes, as for waves, distorts any other.
        "ksp_pc_side": "right",
        "ksp_max_it": _MOST_ITERATIONS,
        "ksp_gmres_restart": _MOST_ITERATIONS,
        "pc_type": "mg",
        "pc_mg_levels": 2,
        "pc_mg_type": "additive",  # A smoother that overshoots, as at a saddle point, does no harm.
        "pc_mg_galerkin": "both",
        **{f"mg_levels_{name}": value for name, value in smoother.items()},
        **{f"mg_coarse_{name}": value for name, value in factorisations.for_saddle_point().items()},
    }


def set_grids(coarse: fem.FunctionSpace, fine: fem.FunctionSpace, pc: "PETSc.PC") -> None:
    """Give a multigrid preconditioner the matrix that includes one space in another. Collective."""
    from petsc4py import PETSc

    counts = owned_count(fine), owned_count(coarse)
    block = coarse.dofmap.index_map_bs
    entries = []
    for source, target in zip(scalar_spaces(coarse), scalar_spaces(fine), strict=True):
        elements = source.ufl_element().basix_element, target.ufl_element().basix_element
        local = basix.compute_interpolation_operator(*elements)
        rows, places = np.unique(target.dofmap.list, return_index=True)
        cells, nodes = np.divmod(places[rows < counts[0]], len(local))
        columns, components = np.divmod(source.dofmap.list[cells], block)
        columns = topology.to_global(coarse.dofmap.index_map, columns) * block + components
        weights = local[nodes]
        is_kept = ~np.isclose(weights, 0)
        rows = np.broadcast_to(rows[: len(cells), None], weights.shape)
        entries.append((weights[is_kept], rows[is_kept], columns[is_kept]))
    weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    shape = counts[0], coarse.dofmap.index_map.size_global * block
    table = sparse.csr_array((weights, (rows, columns)), shape)
    csr = table.indptr.astype(PETSc.IntType), table.indices.astype(PETSc.IntType), table.data
    inclusion = PETSc.Mat().createAIJ([(each, None) for each in counts], csr=csr, comm=pc.comm)
    pc.setMGInterpolation(1, inclusion)
    inclusion.destroy()

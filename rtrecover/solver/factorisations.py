"""Decide whether to factorise, and choose a direct solver among those that this PETSc has."""

from mpi4py import MPI

from ..reference.cell import QUADRILATERAL, ReferenceCell
from . import linear
from .options import Options

# MUMPS's codes for its orderings, in ICNTL(7).
_AMD = 0
_AMF = 2
_METIS = 5
# The most unknowns n for which factorising is faster, and for which it fits, by dimension. Its work
# grows as n^1.5 in 2D and n² in 3D, and its memory as n log n and n^(4/3).
_FASTER = {2: 3_000_000, 3: 30_000}
_FEASIBLE = {2: 20_000_000, 3: 1_000_000}
_UNKNOWNS_FOR_AN_ITERATION = 1000  # So 150,000 unknowns factorise in the time of 150 iterations.
_USUAL_ITERATIONS = 100  # Multigrid needs fewer, even on a Delaunay mesh with its slivers.


def is_faster(dim: int, unknowns: int) -> bool:
    """Whether factorising beats multigrid, given rough coefficients or a few further solves."""
    return unknowns <= _FASTER[dim]


def cost_in_iterations(unknowns: int) -> int:
    """About how many iterations of multigrid take as long as factorising does in 3D.

    That is measured on a cube. Thin or graded parts, where multigrid is slowest, factorise faster.
    """
    return max(_USUAL_ITERATIONS, unknowns // _UNKNOWNS_FOR_AN_ITERATION)


def is_feasible(dim: int, unknowns: int) -> bool:
    """Whether the factors are likely to fit into memory."""
    return unknowns <= _FEASIBLE[dim]


def _direct_options(package: str, kind: str = "lu") -> dict:
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}


def for_diffusion(
    comm: MPI.Comm, cell: ReferenceCell, block: int, symmetric: bool, package: str | None = None
) -> Options | None:
    """PETSc's options to factorise a matrix without a zero block, as diffusion gives.

    Args:
        comm: The matrix's communicator.
        cell: The mesh's reference cell, which decides the ordering.
        block: The number of unknowns on each facet or vertex.
        symmetric: Whether Cholesky's factorisation will do.
        package: The user's choice of a package; by default the best that this PETSc has.

    Returns:
        None if there is no solver for this many ranks.
    """
    kind = "cholesky" if symmetric else "lu"
    package = package or next(filter(linear.has_package, ["mumps", "superlu_dist"]), None)
    if package == "mumps":
        return _direct_options(package, kind) | {"mat_mumps_icntl_7": _ordering(cell, block)}
    if package == "petsc" or (package is None and comm.size == 1):
        return _direct_options("petsc", kind) | {"pc_factor_mat_ordering_type": "nd"}
    # CHOLMOD has only Cholesky's factorisation, and most others have only LU.
    return _direct_options(package, kind if package == "cholmod" else "lu") if package else None


def _ordering(cell: ReferenceCell, block: int) -> int:
    """MUMPS's ordering that was measured to be fastest, with its own time counted."""
    if cell is QUADRILATERAL and block == 2:
        return _AMD  # AMF takes up to twice the operations here, and fewer on other blocks
    return _AMF if cell.dim == 2 else _METIS


def storage(options: Options) -> str:
    """PETSc's type of matrix for these options. MUMPS's Cholesky needs only half."""
    return "sbaij" if _direct_options("mumps", "cholesky").items() <= options.items() else "aij"


def for_saddle_point() -> Options:
    """PETSc's options for the saddle-point system: a factorisation that pivots.

    If this PETSc has none, they name a Krylov method that is preconditioned by the Schur
    complement.
    """
    if linear.has_package("mumps"):
        # Pivoting adds fill, so the workspace is 100 % more than MUMPS's estimate.
        return _direct_options("mumps") | {"mat_mumps_icntl_14": 100}
    if linear.has_package("superlu_dist"):
        return _direct_options("superlu_dist") | {"mat_superlu_dist_replacetinypivot": True}
    return {
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-10,
        "ksp_gmres_restart": 200,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_1_ksp_type": "preonly",
    }

"""Decide whether to factorise, and choose a direct solver among those that this PETSc has."""

from mpi4py import MPI

from ..reference.cell import QUADRILATERAL, ReferenceCell
from . import linear
from .options import Options

_AMD, _AMF, _METIS = 0, 2, 5  # MUMPS's orderings
_FASTER = {2: 3_000_000, 3: 30_000}  # unknowns, by dimension
_FEASIBLE = {2: 20_000_000, 3: 1_000_000}


def is_faster(dim: int, unknowns: int) -> bool:
    """Whether factorising beats multigrid, given rough coefficients or a few further solves."""
    return unknowns <= _FASTER[dim]


def is_feasible(dim: int, unknowns: int) -> bool:
    """Whether the factors are likely to fit into memory."""
    return unknowns <= _FEASIBLE[dim]


def _by(package: str, kind: str = "lu") -> dict:
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}


def for_diffusion(
    comm: MPI.Comm, cell: ReferenceCell, block: int, symmetric: bool, package: str | None = None
) -> Options | None:
    """For a matrix without a zero block, by the user's package or else by the best one.

    The matrix has a ``block`` of unknowns on each facet or vertex of a mesh of these cells.

    Returns:
        None if there is no solver for this many ranks.
    """
    kind = "cholesky" if symmetric else "lu"
    package = package or next(filter(linear.has_package, ["mumps", "superlu_dist"]), None)
    if package == "mumps":
        return _by(package, kind) | {"mat_mumps_icntl_7": _ordering(cell, block)}
    if package == "petsc" or (package is None and comm.size == 1):
        return _by("petsc", kind) | {"pc_factor_mat_ordering_type": "nd"}
    # CHOLMOD has only Cholesky's factorisation, and most others have only LU.
    return _by(package, kind if package == "cholmod" else "lu") if package else None


def _ordering(cell: ReferenceCell, block: int) -> int:
    """The ordering that was measured to be fastest, with its own time counted."""
    if cell is QUADRILATERAL and block == 2:
        return _AMD  # AMF takes up to twice the operations here, and fewer on other blocks
    return _AMF if cell.dim == 2 else _METIS


def storage(options: Options) -> str:
    """PETSc's type of matrix for these options. MUMPS's Cholesky needs only half."""
    return "sbaij" if _by("mumps", "cholesky").items() <= options.items() else "aij"


def for_saddle_point() -> Options:
    """A solver that pivots. If PETSc has none, a Krylov method on the Schur complement."""
    if linear.has_package("mumps"):
        return _by("mumps") | {"mat_mumps_icntl_14": 100}  # room for the pivoting
    if linear.has_package("superlu_dist"):
        return _by("superlu_dist") | {"mat_superlu_dist_replacetinypivot": True}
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

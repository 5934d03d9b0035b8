"""Fields that the equations fix only up to a constant, such as the pressure of an enclosed flow.

Such a field gets the mean 0, and its equations may all be off by one constant source. That is what
a Lagrange multiplier would give, but it keeps the matrix sparse.
"""

from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from ..bridge.sharing import new_vector
from ..bridge.spaces import scalar_spaces
from .assembly import owned_count, product, roughened, vector_of

if TYPE_CHECKING:
    from petsc4py import PETSc

# A matrix ignores a constant if its image is this much smaller than that of a rough field. It is
# close to rounding, since a weak reaction or film does fix the level.
_ROUNDING = 1e-12
# A pressure has no such term: an open boundary fixes it firmly or not at all. But its image
# vanishes only between cells, and so only as well as curved cells are integrated.
_QUADRATURE = 1e-6


class Level(NamedTuple):
    """A constant that can be added to one field without changing the equations.

    Attributes:
        comm: The ranks.
        constant: (owned unknown) The coefficients of the function that is 1 in that field.
        weights: (owned unknown) Their product with a function's coefficients is the field's mean.
    """

    comm: MPI.Comm
    constant: np.ndarray
    weights: np.ndarray

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """A load without the constant source that no solution can balance. Collective."""
        return load - self.weights * self.comm.allreduce(self.constant @ load)

    def centred(self, coefficients: np.ndarray) -> np.ndarray:
        """A function's coefficients, shifted so that the field has the mean 0. Collective."""
        return coefficients - self.constant * self.comm.allreduce(self.weights @ coefficients)

    def pin(self) -> np.ndarray:
        """One unknown that fixes the level, on the rank that owns it; else none. Collective."""
        sizes = abs(self.constant * self.weights)
        _, rank = self.comm.allreduce((sizes.max(initial=0), self.comm.rank), op=MPI.MAXLOC)
        return np.array([sizes.argmax()] if rank == self.comm.rank else [], np.int32)


def free_levels(V: fem.FunctionSpace, matrix: "PETSc.Mat", fixed: np.ndarray) -> list[Level]:
    """The constant fields that both a matrix and its transpose ignore. Collective.

    Args:
        V: The space of the unknowns.
        matrix: The Jacobian.
        fixed: (owned unknown) Whether it has a Dirichlet condition.
    """
    comm = V.mesh.comm
    levels = []
    for field in scalar_spaces(V):
        element = field.ufl_element()
        if element.map_type != basix.MapType.identity:
            continue
        one = fem.Function(V, new_vector(V, default_scalar_type))
        one.x.array[field.dofmap.list] = element.basix_element.interpolation_matrix.sum(axis=1)
        one.x.scatter_forward()
        constant = one.x.array[: owned_count(V)].real
        if not comm.allreduce(constant[fixed].any(), op=MPI.LOR) and _ignores(matrix, constant):
            integrals = vector_of(ufl.inner(one, ufl.TestFunction(V)) * ufl.dx, V).real
            levels.append(Level(comm, constant, integrals / comm.allreduce(integrals @ constant)))
    return levels


def _ignores(matrix: "PETSc.Mat", constant: np.ndarray) -> bool:
    """Whether a constant field is a null vector on both sides of a matrix. Collective."""
    comm = matrix.comm.tompi4py()
    for transposed in (False, True):
        rough = product(matrix, roughened(constant), transposed=transposed)
        smooth = product(matrix, constant, transposed=transposed)
        parts = (rough, rough * constant, smooth)
        scale, own, left = comm.allreduce(np.array([abs(part).sum() for part in parts]))
        if not left < (_ROUNDING if own else _QUADRATURE) * scale:
            return False
    return True

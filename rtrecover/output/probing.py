"""The values of a function or an expression at points, on every rank."""

from numbers import Complex

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..algebra.batched import chunks
from ..cellwise.functions import updated_ghosts
from ..cellwise.location import Locator, read_points, refuse_outside
from ..cellwise.points import CellPoints
from ..parallel.errors import collective, together
from .fields import mesh_of, sampler_of


def probe(
    field: fem.Function | Expr, points: ArrayLike, outside: complex | None = None
) -> np.ndarray:
    """The values of a field at points, the same on every rank and partition. Collective.

    A point on a facet, edge or vertex gets the mean over all cells that contain it. That is a poor
    value where unlike materials meet at a corner. The first call builds a search tree, which the
    mesh keeps.

    Args:
        field: A function of any element, a part ``w.sub(i)`` of a mixed one, or a UFL expression
            such as ``-flux / porosity``. Nothing is compiled.
        points: (point, axis), with gdim or 3 axes; or a single point. The same on all ranks.
        outside: The value at points outside the mesh, such as ``np.nan``. Without it, such a point
            is an error.

    Returns:
        An array whose first axis is the point, and whose others are ``field.ufl_shape``. For a
        single point, the first is left out.

    Example:
        >>> u.interpolate(lambda x: x[0] + x[1])
        >>> rtrecover.probe(u**2, [[0.1, 0.2], [3.0, 0.0]], outside=np.nan)
        array([0.09,  nan])
    """
    return _probe(mesh_of([field]), field, points, outside)


@collective
def _probe(msh: Mesh, field: Expr, points: ArrayLike, outside: complex | None) -> np.ndarray:
    """`probe`, once the mesh is known, on whose ranks the arguments are compared."""
    sample = sampler_of(field, msh)
    dim = msh.topology.dim
    with together(msh.comm):
        _check_outside(outside, sample.dtype)
    given = read_points(msh.comm, points, dim)
    x = np.atleast_2d(given)
    locator = Locator.of(msh)
    with together(msh.comm):
        rows, cells, at = locator(x)
    counts = np.bincount(rows, minlength=len(x))
    msh.comm.Allreduce(MPI.IN_PLACE, counts)
    is_outside = counts == 0
    with together(msh.comm):
        if outside is None:
            refuse_outside(x, is_outside, "Or pass outside=np.nan.")

    sums = np.zeros((len(x), *sample.shape), np.result_type(sample.dtype, np.float64))
    with updated_ghosts(*sample.functions), together(msh.comm):
        for pairs in chunks(len(rows), 8):
            values = sample(CellPoints(locator.geometry, cells[pairs], at[pairs, None]))
            np.add.at(sums, rows[pairs], values[:, 0])
    msh.comm.Allreduce(MPI.IN_PLACE, sums)
    means = (sums.T / counts.clip(min=1)).T.astype(sample.dtype, order="C")
    if outside is not None:
        means[is_outside] = outside
    return means[0] if given.ndim == 1 else means


def _check_outside(outside: complex | None, dtype: np.dtype) -> None:
    """Refuse a value for points outside the mesh that a field of this type cannot hold."""
    is_number = isinstance(outside, Complex) and not isinstance(outside, bool)
    if outside is not None and not (is_number and (dtype.kind == "c" or np.isrealobj(outside))):
        raise TypeError(
            f"outside is {outside!r}. Pass a number that the field could have, such as np.nan."
        )

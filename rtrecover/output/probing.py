"""The values of a function or an expression at points, on every rank."""

import hashlib
from numbers import Complex

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..algebra.batched import chunks
from ..cellwise.functions import updated_ghosts
from ..cellwise.location import Locator
from ..cellwise.points import CellPoints
from ..parallel.errors import collective, together
from .fields import mesh_of, sampler_of


def probe(
    field: fem.Function | Expr, points: ArrayLike, outside: complex | None = None
) -> np.ndarray:
    """The values of a field at points, the same on every rank and partition. Collective.

    A point on a facet, edge or vertex gets the mean over all cells that contain it. The first call
    builds a search tree, which the mesh keeps.

    Args:
        field: A function of any element, a part ``w.sub(i)`` of a mixed one, or a UFL expression
            such as ``-flux / porosity``. Nothing is compiled.
        points: (point, axis), with gdim or 3 axes; or a single point. The same on all ranks.
        outside: The value at points outside the mesh, such as ``np.nan``. Without it, such a point
            is an error.

    Returns:
        (point, *shape), where ``shape`` is ``field.ufl_shape``; for a single point, (*shape).
    """
    return _probe(mesh_of([field]), field, points, outside)


@collective
def _probe(msh: Mesh, field: Expr, points: ArrayLike, outside: complex | None) -> np.ndarray:
    sample, dim = sampler_of(field, msh), msh.topology.dim
    with together(msh.comm):
        _check_outside(outside, sample.dtype)
        given = _checked(points, dim)
        x = np.atleast_2d(given)
    locator = Locator.of(msh)
    with together(msh.comm):
        rows, cells, at = locator(x[:, :dim])
    if len(set(msh.comm.allgather(hashlib.sha256(x.tobytes()).digest()))) > 1:
        raise ValueError(
            "The ranks passed different points. Pass all points on every rank, for instance "
            "after points = mesh.comm.bcast(points)."
        )
    counts = np.bincount(rows, minlength=len(x))
    msh.comm.Allreduce(MPI.IN_PLACE, counts)
    is_outside = (counts == 0) | _off_the_plane(x, dim)
    with together(msh.comm):
        if outside is None:
            _refuse_outside(x, is_outside)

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
    is_number = isinstance(outside, Complex) and not isinstance(outside, bool)
    if outside is not None and not (is_number and (dtype.kind == "c" or np.isrealobj(outside))):
        raise TypeError(
            f"outside is {outside!r}. Pass a number that the field could have, such as np.nan."
        )


def _checked(points: ArrayLike, dim: int) -> np.ndarray:
    x = np.asarray(points)
    if x.dtype.kind not in "iuf":
        raise TypeError(f"points must be an array of real numbers, not of {x.dtype}.")
    if x.shape == (0,):
        x = x.reshape(0, dim)
    if x.ndim not in (1, 2) or x.shape[-1] not in (dim, 3):
        raise ValueError(
            f"points has the shape {x.shape}. Pass one point, or a row for each point, with "
            f"{'2 or 3' if dim == 2 else 3} coordinates."
        )
    if not np.isfinite(x).all():
        raise ValueError("points contains NaN or infinity. Pass finite coordinates.")
    return x.astype(np.float64) + 0.0  # −0 becomes 0, so that equal points have equal bytes


def _off_the_plane(x: np.ndarray, dim: int) -> np.ndarray:
    return (abs(x[:, dim:]) > 1e-10 * abs(x).max(initial=0)).any(axis=1)


def _refuse_outside(x: np.ndarray, outside: np.ndarray) -> None:
    if outside.any():
        first, more = outside.argmax(), outside.sum() - 1
        raise ValueError(
            f"Point {first}, {tuple(x[first].tolist())}, lies outside the mesh"
            f"{f', as do {more} more' if more else ''}. Check its units; on a curved boundary, "
            "which the mesh only approximates, move it a little inward. Or pass outside=np.nan."
        )

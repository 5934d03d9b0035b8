"""The values of a function at points, on every rank."""

import hashlib

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..algebra.batched import chunks
from ..cellwise.functions import FunctionField, updated_ghosts
from ..cellwise.location import Locator
from ..cellwise.points import CellPoints
from ..parallel.errors import collective, together
from .checks import check_field


@collective
def probe(field: fem.Function, points: ArrayLike) -> np.ndarray:
    """The values of a function at points, the same on every rank and partition. Collective.

    A point on a facet, edge or vertex gets the mean over all cells that contain it. The first call
    builds a search tree, which the mesh keeps.

    Args:
        field: A function of any element, or a part ``w.sub(i)`` of a mixed one.
        points: (point, axis), with gdim or 3 axes; or a single point. The same on all ranks.

    Returns:
        (point, *shape), where ``shape`` is ``field.ufl_shape``; for a single point, (*shape).
    """
    check_field(field)
    msh, dim = field.function_space.mesh, field.function_space.mesh.topology.dim
    with together(msh.comm):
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
    _refuse_outside(x, (counts == 0) | _off_the_plane(x, dim))

    sample = FunctionField(field)
    sums = np.zeros((len(x), *sample.shape), np.result_type(field.dtype, np.float64))
    with updated_ghosts(field), together(msh.comm):
        for pairs in chunks(len(rows), 8):
            values = sample(CellPoints(locator.geometry, cells[pairs], at[pairs, None]))
            np.add.at(sums, rows[pairs], values[:, 0])
    msh.comm.Allreduce(MPI.IN_PLACE, sums)
    means = (sums.T / counts).T.astype(field.dtype, order="C")
    return means[0] if given.ndim == 1 else means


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
            "which the mesh only approximates, move it a little inward."
        )

"""Read a mesh's geometry as Lagrange maps, whichever coordinate element it has.

A serendipity cell, such as the hexahedron with 20 nodes, has a map that the Lagrange element of
its degree holds exactly. The nodes that it lacks are computed here, so nothing else knows of it.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from basix import LagrangeVariant
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from ..algebra.kernels.parallelograms import are_parallel
from ..jit.compiler import read_only
from ..reference.polynomials import chop
from . import versions
from .topology import reference_of

_ROUNDINGS = 2  # A parallelogram may be out of true by so many, in each coordinate.


class Nodes(NamedTuple):
    """The nodes of the `map_element` in the owned and ghost cells.

    Attributes:
        points: (point, 3) Their coordinates. The first rows are those of ``msh.geometry.x``.
        of_cells: (cell, node) The rows of each cell's nodes, with its corners first.
    """

    points: np.ndarray
    of_cells: np.ndarray


def map_element(msh: Mesh) -> FiniteElement:
    """The Lagrange element, in double precision, that holds the maps of the mesh's cells."""
    cell = reference_of(msh)
    given = versions.coordinate_element(msh)
    is_lagrange = given.dim == cell.polynomial_count(given.degree)
    variant = LagrangeVariant(given.variant) if is_lagrange else LagrangeVariant.gll_warped
    return cell.lagrange(given.degree, variant)


def map_nodes(msh: Mesh) -> Nodes:
    """The nodes of the `map_element`, as they now lie. A Lagrange mesh's arrays are not copied."""
    x = msh.geometry.x
    given = versions.geometry_nodes(msh)
    element = map_element(msh)
    if given.shape[1] == element.dim:
        return Nodes(x, given)

    weights = _given_basis(msh, element.points)
    nearest = weights.argmax(axis=1)
    of_cells = given[:, nearest]
    is_new = np.count_nonzero(weights, axis=1) > 1
    added = np.empty((len(given), is_new.sum(), 3))
    for i, node in enumerate(np.flatnonzero(is_new)):
        # Offsets from a node nearby keep the digits, and keep a side in a plane such as x = 1.
        origins = x[given[:, nearest[node]]].astype(np.float64)
        added[:, i] = origins + weights[node] @ (x[given] - origins[:, None])
    of_cells[:, is_new] = len(x) + np.arange(added.size // 3).reshape(added.shape[:2])
    return Nodes(np.vstack([x, added.reshape(-1, 3)]), of_cells)


def _given_basis(msh: Mesh, points: np.ndarray) -> np.ndarray:
    """(point, node) The basis of the mesh's own coordinate element at reference points."""
    element = versions.coordinate_element(msh)
    dtype = msh.geometry.x.dtype
    # A cell with one node at 1, and all others at 0, has that node's basis function as its map.
    values = [
        element.push_forward(points.astype(dtype), unit[:, None].copy())[:, 0]
        for unit in np.eye(element.dim, dtype=dtype)
    ]
    return chop(np.column_stack(values))


def is_affine(msh: Mesh) -> bool:
    """Whether the Jacobian is constant in every cell. Collective."""
    if versions.coordinate_element(msh).degree > 1:
        return False
    return reference_of(msh).is_simplex or kept_until_moved(msh, _has_parallel_edges)


def _has_parallel_edges(msh: Mesh) -> bool:
    points = read_only(msh.geometry.x, np.float64)
    nodes = read_only(versions.geometry_nodes(msh), np.uint32)
    axes = tuple(range(msh.topology.dim))
    tolerance = _ROUNDINGS * float(np.finfo(msh.geometry.x.dtype).eps)
    return msh.comm.allreduce(are_parallel(points, nodes, axes, tolerance), op=MPI.LAND)


def kept_until_moved[Result](msh: Mesh, make: Callable[[Mesh], Result]) -> Result:
    """``make(msh)``, which the mesh keeps until its nodes move on any rank. Collective.

    The result must not refer to the mesh, or the garbage collector would be left to free both.
    """
    kept = versions.kept_with(msh)
    x = msh.geometry.x
    if not msh.comm.allreduce(np.array_equal(kept.get("coordinates", ()), x), op=MPI.LAND):
        kept["coordinates"] = x.copy()
        kept["for these coordinates"] = {}
    results = kept["for these coordinates"]
    if msh.comm.allreduce(make not in results, op=MPI.LOR):
        results[make] = make(msh)
    return results[make]

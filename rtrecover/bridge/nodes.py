"""Read a mesh's geometry as Lagrange maps, whichever coordinate element it has.

A serendipity cell, such as the hexahedron with 20 nodes, has a map that the Lagrange element of
its degree holds exactly. The nodes that it lacks are computed here, so nothing else knows of it.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from basix import LagrangeVariant
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from ..algebra.batched import chunks
from ..algebra.kernels.parallelograms import are_parallel
from ..jit.compiler import read_only
from ..reference.polynomials import chop
from . import versions
from .topology import reference_of

_ROUNDINGS = 2  # A parallelogram may be out of true by so many, in each coordinate.
# A straight cell's node is a rounded sum over up to eight corners, and may have been written to a
# file with 16 digits. It may lie so many roundings off its place.
_NODE_ROUNDINGS = 16


class MapKind(IntEnum):
    """What a cell's map is, whatever the coordinate element's degree. Each includes the earlier."""

    AFFINE = 0  # Its Jacobian is constant.
    STRAIGHT = 1  # Its corners determine it, so it is multilinear.
    CURVED = 2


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


def map_kinds(msh: Mesh) -> np.ndarray:
    """(cell) The `MapKind` of each owned and ghost cell, up to its nodes' rounding. Collective."""
    if versions.coordinate_element(msh).degree == 1 and reference_of(msh).is_simplex:
        return np.zeros(len(versions.geometry_nodes(msh)), np.int8)
    return kept_until_moved(msh, _find_kinds)


def is_affine(msh: Mesh) -> bool:
    """Whether the Jacobian is constant in every cell. Collective."""
    return msh.comm.allreduce(not map_kinds(msh).any(), op=MPI.LAND)


def _find_kinds(msh: Mesh) -> np.ndarray:
    cell = reference_of(msh)
    element = map_element(msh)
    nodes = map_nodes(msh)
    epsilon = float(np.finfo(msh.geometry.x.dtype).eps)
    kinds = np.zeros(len(nodes.of_cells), np.int8)
    if not cell.is_simplex:
        is_parallel = np.empty(len(kinds), bool)
        arrays = read_only(nodes.points, np.float64), read_only(nodes.of_cells, np.uint32)
        are_parallel(*arrays, tuple(range(cell.dim)), _ROUNDINGS * epsilon, is_parallel)
        kinds[~is_parallel] = MapKind.STRAIGHT
    if element.degree > 1:
        kinds[~_are_straight(nodes, cell.hats(element.points), epsilon)] = MapKind.CURVED
    return kinds


def _are_straight(nodes: Nodes, hats: np.ndarray, epsilon: float) -> np.ndarray:
    """(cell) Whether all its nodes lie where the corners' hats[node, corner] put them."""
    count, corners = hats.shape
    is_straight = np.empty(len(nodes.of_cells), bool)
    for cells in chunks(len(is_straight), 4 * 3 * count):
        x = nodes.points.take(nodes.of_cells[cells].T, axis=0).astype(np.float64, copy=False)
        with np.errstate(invalid="ignore"):  # The check of the mesh refuses infinite coordinates.
            offsets = x - x[0]
            shifts = abs(offsets - np.tensordot(hats, offsets[:corners], 1)).max(axis=0)
        allowed = _NODE_ROUNDINGS * epsilon * abs(x[:corners]).max(axis=0)
        is_straight[cells] = (shifts <= allowed).all(axis=1)
    return is_straight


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

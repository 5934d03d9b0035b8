"""Fit a mesh to its outline: bend what touches the shapes, straighten the rest, keep it valid."""

import functools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..algebra.batched import chunks
from ..bridge.places import describe
from ..bridge.shapes import remember_shape
from ..parallel.errors import together
from ..reference.determinant import Shape, shapes_of
from .bending import bend, sizes_of, straighten, touching
from .constraints import Constraints, constraints_of
from .deviation import measure_deviation
from .maps import Maps
from .outline import Outline
from .untangling import untangle

# A cell's quality is its least det J, over that at its centroid before it was bent. A bound's
# constants grow with the inverse, so below this it is worth moving the nodes around it.
_POOR = 0.2
# Below this a cell cannot stay. Where two of its sides lie on one smooth shape, det J is zero
# between them but for the error of bending, which is far smaller.
DEGENERATE = 0.02
# Each try at making room starts from the cells that are still poor. Only the last two let nodes
# slide on curved shapes, which they see as tangent planes.
_TRIES = (False, False, True, True)
_FAN = 0.95  # Two edges with a larger cosine have met by accident, and can slide apart.
_WIDEST_GAP = 1e-3  # Shapes that stay this share of a cell apart do not meet.


class Fit(NamedTuple):
    """Bent cells.

    Attributes:
        maps: (owned cell) Their maps.
        quality: (owned cell) The least det J over its old value; 0 unless it is proved positive.
        is_flattened: (owned cell, corner) Whether the shapes alone make det J zero there.
        constraints: Those of the mesh, for each dimension.
    """

    maps: Maps
    quality: np.ndarray
    is_flattened: np.ndarray
    constraints: list[Constraints]


def fit(msh: Mesh, outline: Outline, before: Maps) -> Fit:
    """Bend a mesh's cells onto their shapes, as well as their topology allows. Collective.

    Only the cells with an edge on a shape end up curved. But where that would give a poor cell, it
    keeps its old curvature; and if that is no help, the nodes around it make room.

    Args:
        msh: A mesh with the right topology.
        outline: The shapes of its sides.
        before: (owned cell) The maps to start from.

    Raises:
        ValueError: If the shapes do not meet where their facets do.
    """
    comm = msh.comm
    constraints = constraints_of(msh, outline, before)
    bent = _bent(comm, before, constraints)

    is_spared = np.zeros(len(before), bool)
    while True:
        maps = straighten(bent, constraints, np.flatnonzero(is_spared))
        quality = _quality(msh, maps, before)
        is_new = (quality < _POOR) & ~is_spared
        if not comm.allreduce(is_new.any(), op=MPI.LOR):
            break
        is_spared |= is_new

    poor = np.flatnonzero(quality < _POOR)
    is_flattened = np.zeros(maps.corners.shape[:2], bool)
    is_flattened[poor] = _flattened_corners(maps[poor], constraints[1], poor)
    is_flattened[quality >= DEGENERATE] = False
    if not comm.allreduce(is_flattened.any(), op=MPI.LOR):
        maps, quality = _made_room(msh, maps, quality, before, constraints)
    return Fit(maps, quality, is_flattened, constraints)


def _bent(comm: MPI.Comm, maps: Maps, constraints: list[Constraints]) -> Maps:
    """(owned cell) The maps with all nodes on their shapes. Collective."""
    near = touching(constraints)
    bent = maps.copy()
    gaps = np.zeros(len(maps))
    with together(comm):
        for chunk in chunks(len(near), maps.terms.shape[1]):
            cells = near[chunk]
            found, gaps[cells] = bend(maps[cells], cells, constraints, evenly=True)
            bent.terms[cells] = found.terms
    refuse_cells(
        comm,
        maps[gaps > _WIDEST_GAP * sizes_of(maps)],
        "The shapes do not meet where their facets do, in {}. Facets without a shape stay as they "
        "are, so give one to each curved side, and let it go on a little beyond its rim.",
    )
    return bent


def _made_room(
    msh: Mesh, maps: Maps, quality: np.ndarray, before: Maps, constraints: list[Constraints]
) -> tuple[Maps, np.ndarray]:
    """The maps and their quality, after the nodes around the poor cells have moved. Collective."""
    comm = msh.comm
    for may_slide in _TRIES:
        # A cell that was as poor before is the mesher's choice, or has had all the room there is.
        poor = np.flatnonzero(quality < _POOR)
        poor = poor[quality[poor] <= _ratios(before[poor], before[poor]).clip(min=0) / 2]
        if not comm.allreduce(len(poor)):
            break
        roomier = untangle(comm, maps, before, constraints, poor, may_slide)
        if may_slide:
            roomier = _bent(comm, roomier, constraints)
        better = _quality(msh, roomier, before)
        if _worst(comm, better) >= _worst(comm, quality):
            maps = roomier
            quality = better
    return maps, quality


def follow(msh: Mesh, outline: Outline, inherited: Maps) -> Maps:
    """(owned cell) The maps of refined cells, moved onto their parents' shapes. Collective."""
    if not outline.is_curved:
        return inherited
    fitted = fit(msh, outline, inherited)
    refuse_cells(
        msh.comm,
        inherited[fitted.quality <= 0],
        "Following the true shape would turn the refined mesh inside out within {}. The shape has "
        "a kink or a detail there that the first mesh did not see. Give curve a finer mesh, or a "
        "higher degree, and each smooth piece of a shape a tag of its own.",
    )
    return fitted.maps


def curved_mesh(msh: Mesh, outline: Outline, maps: Maps) -> Mesh:
    """The mesh with another's topology and these maps, which knows its outline. Collective."""
    curved = maps.as_mesh(msh)
    remember_shape(curved, outline, functools.partial(measure_deviation, outline=outline))
    return curved


def refuse_cells(comm: MPI.Comm, cells: Maps, message: str) -> None:
    """Raise if any rank has some cells, with their place in the message. Collective."""
    if comm.allreduce(len(cells)):
        raise ValueError(message.format(describe(comm, cells.corners.mean(axis=1), "cell")))


def _flattened_corners(maps: Maps, edges: Constraints, cells: np.ndarray) -> np.ndarray:
    """(cell, corner) Whether its edges on shapes fan out in one tangent plane, or line."""
    cell = maps.blending.reference
    jacobians = maps.jacobians(maps.blending.slopes(cell.corners))
    is_loose = edges.is_loose[edges.entities.of_cells[cells]]
    is_flattened = np.empty(jacobians.shape[:2], bool)
    for corner in range(len(cell.corners)):
        own = np.flatnonzero((cell.edges == corner).any(axis=1))
        ends = cell.corners[cell.edges[own].sum(axis=1) - corner]
        tangents = (ends - cell.corners[corner]) @ jacobians[:, corner].swapaxes(1, 2)
        tangents /= np.linalg.norm(tangents, axis=2, keepdims=True)
        # A loose edge could turn to be normal to all others.
        is_either = is_loose[:, own, None] | is_loose[:, None, own]
        grams = np.where(is_either, np.eye(cell.dim), tangents @ tangents.swapaxes(1, 2))
        is_fan = np.triu(grams, 1).max(axis=(1, 2)) < _FAN
        is_flattened[:, corner] = is_fan & (np.linalg.det(grams) < DEGENERATE**2)
    return is_flattened


def _ratios(maps: Maps, before: Maps) -> np.ndarray:
    """(cell) The least det J at the nodes, over det J at the centroid before the cell was bent."""
    slopes = maps.blending.slopes_at_nodes
    usual = np.linalg.det(before.central_jacobians())
    ratios = np.empty(len(maps))
    for cells in chunks(len(maps), len(slopes) * slopes.shape[1] ** 2):
        determinants = np.linalg.det(maps[cells].jacobians(slopes))
        ratios[cells] = (determinants / usual[cells, None]).min(axis=1)
    return ratios


def _quality(msh: Mesh, maps: Maps, before: Maps) -> np.ndarray:
    """(owned cell) The quality of the cells that are changed or bent, and else 1. Collective."""
    quality = np.ones(len(maps))
    with together(msh.comm):
        cells = np.flatnonzero((maps.terms != before.terms).any(axis=(1, 2)) | maps.is_bent)
        nodes = maps[cells].images().astype(msh.geometry.x.dtype)
        rows = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
        shapes = shapes_of(maps.blending.element, nodes.reshape(-1, nodes.shape[2]), rows)
        ratios = _ratios(maps[cells], before[cells]).clip(min=0)
        quality[cells] = np.where(shapes <= Shape.MIRRORED, ratios, 0)
    return quality


def _worst(comm: MPI.Comm, quality: np.ndarray) -> float:
    """The least quality on all ranks. Collective."""
    return comm.allreduce(quality.min(initial=1), op=MPI.MIN)

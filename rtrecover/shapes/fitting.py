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
POOR = 0.2
_FARTHEST = 0.5  # A vertex that has to move by this share of its cell was never on that shape.
_WIDEST_GAP = 1e-3  # Shapes that stay this share of a cell apart do not meet.


class Fit(NamedTuple):
    """Bent cells.

    Attributes:
        maps: (owned cell) Their maps.
        quality: (owned cell) The least det J over its old value; 0 unless it is proved positive.
        constraints: Those of the mesh, for each dimension.
    """

    maps: Maps
    quality: np.ndarray
    constraints: list[Constraints]


def fit(msh: Mesh, outline: Outline, before: Maps, *, evenly: bool) -> Fit:
    """Bend a mesh's cells onto their shapes, as well as their topology allows. Collective.

    Only the cells with an edge on a shape end up curved. But where that would give a poor cell, it
    keeps its old curvature; and if that is no help, the nodes around it make room.

    Args:
        msh: A mesh with the right topology.
        outline: The shapes of its sides.
        before: (owned cell) The maps to start from.
        evenly: Whether to space the nodes of the bent edges anew; see `bend`.

    Raises:
        ValueError: If the shapes are far from their facets, or do not meet where those do.
    """
    comm = msh.comm
    constraints = constraints_of(msh, outline, before)
    near = touching(constraints)
    bent = before.copy()
    gaps = np.zeros(len(before))
    with together(comm):
        for chunk in chunks(len(near), before.terms.shape[1]):
            cells = near[chunk]
            found, gaps[cells] = bend(before[cells], cells, constraints, evenly=evenly)
            bent.terms[cells] = found.terms
    _check_shapes(comm, before, bent, gaps)

    is_spared = np.zeros(len(before), bool)
    while True:
        maps = straighten(bent, constraints, np.flatnonzero(is_spared))
        quality = _quality(msh, maps, before)
        is_new = (quality < POOR) & ~is_spared
        if not comm.allreduce(is_new.any(), op=MPI.LOR):
            break
        is_spared |= is_new

    # A cell that was as poor before is the mesher's choice, or has had all the room that there is.
    poor = np.flatnonzero(quality < POOR)
    poor = poor[quality[poor] <= _ratios(before[poor], before[poor]).clip(min=0) / 2]
    if comm.allreduce(len(poor)):
        roomier = untangle(comm, maps, before, constraints, poor)
        better = _quality(msh, roomier, before)
        if _worst(comm, better) >= _worst(comm, quality):
            return Fit(roomier, better, constraints)
    return Fit(maps, quality, constraints)


def follow(msh: Mesh, outline: Outline, inherited: Maps) -> Maps:
    """(owned cell) The maps of refined cells, moved onto their parents' shapes. Collective."""
    if not outline.is_curved:
        return inherited
    fitted = fit(msh, outline, inherited, evenly=False)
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


def _check_shapes(comm: MPI.Comm, before: Maps, bent: Maps, gaps: np.ndarray) -> None:
    """Refuse shapes that cannot be those of the mesh. Collective."""
    sizes = sizes_of(before)
    moves = np.linalg.norm(bent.corners - before.corners, axis=2).max(axis=1)
    refuse_cells(
        comm,
        before[moves > _FARTHEST * sizes],
        "The shapes do not fit the mesh: a vertex would move by over half the size of {}. Check "
        "that each tag has its own shape, in the units of the mesh.",
    )
    refuse_cells(
        comm,
        before[gaps > _WIDEST_GAP * sizes],
        "The shapes do not meet where their facets do, in {}. Facets without a shape stay as they "
        "are, so give one to each curved side, and let it go on a little beyond its rim.",
    )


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

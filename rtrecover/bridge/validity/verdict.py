"""Judge whether a mesh's cells are valid, and whether neighbours overlap."""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from ...parallel.errors import refuse_if_any, together
from ...reference.cell import SIMPLICES
from ...reference.determinant import Shape, shapes_of
from .. import topology
from ..nodes import MapKind, kept_until_moved, map_element, map_kinds, map_nodes
from ..places import describe

# One sum counts a facet's cells in three octal digits: those at its front, those at its back, and
# the invalid ones, which have no sense. A bit of the last mask shows two or more in either place.
_FRONT = 0o001
_BACK = 0o010
_NEITHER = 0o100
_CROWDED = 0o066

# No result means anything on such cells.
_REFUSALS = {
    Shape.FLAT: (
        "The mesh has cells of zero area or volume, to the precision of its coordinates: {}. "
        "Remove or remesh them. Where a layer pinches out, give it a least thickness."
    ),
    Shape.CONCAVE: (
        "The mesh has cells that are not convex at some corner, so that their map folds over: {}. "
        "Smooth the mesh. If you listed the corners yourself, note that DOLFINx takes them in "
        "the order (0, 0), (1, 0), (0, 1), (1, 1), and not around the cell."
    ),
}
_FOLDED = (
    "the mesh turns inside out within {}, where det J changes its sign. Refine or smooth the mesh "
    "there. For curved cells from gmsh, set Mesh.HighOrderOptimize to 2."
)
_COLLAPSED = (
    "the mesh collapses within {}, where det J falls to zero. Give each edge a length: where a "
    "layer pinches out, give it a least thickness, such as a thousandth of its greatest. Or use "
    "triangles or tetrahedra."
)
_OVERLAPPING = (
    "the mesh overlaps itself: neighbours lie on the same side of their common facet, in {}. Move "
    "the nodes there back, or remesh. In a layered model, keep each surface above the one below."
)


class Verdict(NamedTuple):
    """What the check has found.

    Attributes:
        reason: Why the mesh is invalid, with a place and the cure, as the end of a sentence. It
            is None for a valid mesh, and the same on all ranks.
        at_fault: (owned cell) Whether it is invalid itself, or overlaps a neighbour.
        is_outer: (owned cell, side) Whether no other cell has that facet.
    """

    reason: str | None
    at_fault: np.ndarray
    is_outer: np.ndarray


def verdict_on(msh: Mesh) -> Verdict:
    """The verdict for the mesh's present coordinates. It gives no warning. Collective.

    Raises:
        ValueError: For coordinates that are not finite, flat cells, and straight cells that are
            not convex.
    """
    return kept_until_moved(msh, _judge)


def _judge(msh: Mesh) -> Verdict:
    refuse_if_any(
        msh.comm,
        not np.isfinite(msh.geometry.x).all(),
        "The mesh has coordinates that are NaN or infinite. Check the code that made or moved it.",
    )
    shapes = _cell_shapes(msh)
    for shape, refusal in _REFUSALS.items():
        if place := _place_of(msh, shapes == shape):
            raise ValueError(refusal.format(place))

    overlaps, is_outer = _compare_sides(msh, shapes)
    flaws = {
        _FOLDED: shapes == Shape.FOLDED,
        _OVERLAPPING: overlaps,
        _COLLAPSED: shapes == Shape.COLLAPSED,
    }
    reasons = [
        words.format(place) for words, cells in flaws.items() if (place := _place_of(msh, cells))
    ]
    at_fault = overlaps | (shapes > Shape.MIRRORED)
    return Verdict(" Also, ".join(reasons) or None, at_fault, is_outer)


def _cell_shapes(msh: Mesh) -> np.ndarray:
    """(owned cell) Its `Shape`. Collective."""
    cell = topology.reference_of(msh)
    kinds = map_kinds(msh)[: topology.index_map(msh, cell.dim).size_local]
    shapes = np.empty(len(kinds), np.int8)
    with together(msh.comm):
        element = map_element(msh)
        points, of_cells = map_nodes(msh)
        # An affine cell has the same J as the simplex at one of its corners.
        simplest = {
            MapKind.AFFINE: (SIMPLICES[cell.dim].lagrange(1), [0, *cell.axis_ends]),
            MapKind.STRAIGHT: (cell.lagrange(1), range(len(cell.corners))),
            MapKind.CURVED: (element, range(element.dim)),
        }
        for kind, (of_kind, nodes) in simplest.items():
            if len(cells := np.flatnonzero(kinds == kind)):
                shapes[cells] = shapes_of(of_kind, points, of_cells[np.ix_(cells, nodes)])
    # A curved cell can fold at a corner and yet be convex.
    shapes[(shapes == Shape.CONCAVE) & (kinds == MapKind.CURVED)] = Shape.FOLDED
    return shapes


def _compare_sides(msh: Mesh, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each owned cell overlaps a neighbour, and whether each of its sides is outer.

    A facet's global orientation gives it a front and a back, and each has room for one cell.
    """
    cell = topology.reference_of(msh)
    facet_map = topology.index_map(msh, cell.dim - 1)
    facets = topology.entities_of_cells(msh, cell.dim - 1)[: len(shapes)]
    bits = topology.orientations(msh)[: len(shapes)]

    is_mirrored = shapes == Shape.MIRRORED
    is_at_back = np.empty(facets.shape, bool)
    for side, corners in enumerate(cell.corners[cell.sides]):
        frame = [cell.normals[side], *(corners[1 : cell.dim] - corners[0])]
        shift, _ = cell.orientation_bits(cell.dim - 1, side)
        is_reflected = bits & (1 << shift) > 0
        is_at_back[:, side] = is_reflected ^ is_mirrored ^ (np.linalg.det(frame) < 0)
    votes = _FRONT + (_BACK - _FRONT) * is_at_back.view(np.uint8)
    votes[shapes > Shape.MIRRORED] = _NEITHER

    sums = np.bincount(facets.ravel(), votes.ravel(), topology.local_count(facet_map))
    counts = topology.sum_over_ranks(facet_map, sums).astype(np.int16)
    is_crowded = counts & _CROWDED > 0
    is_outer = (counts == _FRONT) | (counts == _BACK) | (counts == _NEITHER)
    overlaps = is_crowded[facets].any(axis=1) if is_crowded.any() else np.zeros(len(shapes), bool)
    return overlaps, is_outer.take(facets)


def _place_of(msh: Mesh, chosen: np.ndarray) -> str | None:
    """Words for the owned cells of a mask; None if no rank has any. Collective."""
    if not msh.comm.allreduce(np.count_nonzero(chosen)):
        return None
    return describe(msh.comm, topology.corners(msh)[chosen].mean(axis=1), "cell")

"""Guess the smooth surface that some facets stand for, from the kinks between them.

Two facets meet at a *hinge*: a vertex in 2D, and an edge in 3D. Facets without a kink between them
make up a *panel*, so refinement changes nothing. A panel stands for a piece of a curve if it is
bent gently, and alike at opposite ends, and so is a neighbour. A polygon has no such panels.

Beside a kink φ, a circle bulges beyond a straight panel of width w by the area φ w² / 24 for each
unit of the hinge's length. The same holds for a triangle of height w on a smooth surface.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ..algebra import tensors
from ..bridge import topology
from ..cellwise.geometry import Geometry
from ..cellwise.points import QuadraturePoints, coordinate_rounding
from ..cellwise.regions import Region
from ..parallel.components import ComponentSums, join_across_ranks
from ..parallel.messages import Ownership
from ..reference.cell import INTERVAL, ReferenceCell
from ..reference.rules import Rule, gauss
from .surfaces import Surface

_FLAT = 1e-7  # A smaller kink, in radians, moves the surface by under 1e-8 of a cell.
_SHARP = np.radians(55)  # gmsh cuts a circle into 7 sides or more. A hexagon's kinks are corners.
_CHAMFER = np.radians(45)  # Kinks of just this angle are drawn so far more often than meshed so.
# A panel's kinks pull it one way by this share if it has only one, or lies in a zigzag.
_ONE_SIDED = 0.9
_WIDER = 3  # A panel that is so many times as wide as the next is a flat face beside a fillet.


class Bulges(NamedTuple):
    """Where a smooth surface would lie.

    Attributes:
        sides: Those that stand for it.
        shifts: (side, axis) The mean way from the side's panel to the surface.
        growths: (side) The share by which the surface's area exceeds the panel's.
    """

    sides: Region
    shifts: np.ndarray
    growths: np.ndarray


class _Hinges:
    """The hinges of a surface, by arrays (side, i) for the i-th hinge of each side. Collective.

    Attributes:
        sides: Those that meet exactly one other facet at some hinge.
        outwards: (side, i, axis) The unit vector that leaves the side across the hinge.
        lengths: The hinge's length; 1 in 2D.
        places: (side, i, axis) Its middle.
        bends: (side, i, axis) The sum of both facets' ``outwards``. It points to the convex side.
        is_flat: Whether there is no kink.
        is_gentle: Whether there is one that is no corner.
    """

    def __init__(self, surface: Surface) -> None:
        sides, self._copies = surface
        msh = sides.mesh
        self._entities = topology.index_map(msh, sides.dim - 1)
        of_cells = topology.entities_of_cells(msh, sides.dim - 1)
        numbers = of_cells[sides.cells[:, None], _hinges_of(sides.geometry.reference)[sides.sides]]
        counts = np.bincount(numbers.ravel(), minlength=topology.local_count(self._entities))
        is_hinge = (topology.sum_over_ranks(self._entities, counts) == 2 * self._copies)[numbers]
        kept = is_hinge.any(axis=1)
        self.sides = sides[kept]
        self._numbers = numbers[kept]

        self.outwards, self.lengths, self.places, rounding = self.sides.map(
            _at_hinges(sides.reference), _frames
        )
        self.bends = self.of_both(self.outwards)
        kinks = 2 * np.arcsin((np.linalg.norm(self.bends, axis=2) / 2).clip(max=1))
        least = _FLAT + self.of_both(rounding)
        self.is_flat = is_hinge[kept] & (kinks < least)
        is_corner = (kinks > _SHARP) | (abs(kinks - _CHAMFER) < least)
        self.is_gentle = is_hinge[kept] & ~self.is_flat & ~is_corner

    def of_both(self, values: np.ndarray) -> np.ndarray:
        """The sum of values[side, i, ...] over the two facets at each hinge."""
        return topology.sum_at(self._entities, self._numbers, values)[self._numbers] / self._copies

    def of_other(self, values: np.ndarray) -> np.ndarray:
        """The other facet's values[side, i], or values[side, None], at each hinge."""
        return self.of_both(np.broadcast_to(values, self._numbers.shape)) - values

    def panels(self) -> ComponentSums:
        """What sums up values[side, ...] over each side's panel."""
        comm = self.sides.mesh.comm
        flat = topology.to_global(self._entities, self._numbers[self.is_flat])
        hosts = Ownership(comm, self._entities.size_local)
        found = join_across_ranks(len(self.sides), np.nonzero(self.is_flat)[0], flat, hosts)
        return ComponentSums(comm, *found)


def find_bulges(surface: Surface) -> Bulges | None:
    """The bulges beyond a surface's facets; None if it does not look faceted. Collective."""
    if not surface.sides.count():
        return None
    hinges = _Hinges(surface)
    sides = hinges.sides
    if not sides[hinges.is_gentle.any(axis=1)].count():
        return None
    on_panel = hinges.panels()
    areas, normals, widths = _measure_panels(hinges, on_panel)

    bends = (hinges.is_gentle * hinges.lengths)[..., None] * hinges.bends
    kinks = tensors.dot(bends, normals[:, None])
    # The factor of the normal makes this the same for both sides of a facet.
    pulls = on_panel(np.einsum("si,sia,sb->sab", kinks, hinges.outwards, normals))
    is_bent = np.linalg.norm(pulls, axis=(1, 2)) < _ONE_SIDED * on_panel(abs(kinks).sum(axis=1))
    has_bent_neighbour = hinges.is_gentle & (hinges.of_other(1.0 * is_bent[:, None]) > 0)
    is_curved = is_bent & (on_panel(has_bent_neighbour.sum(axis=1)) > 0)

    squares = np.where(widths < _WIDER * hinges.of_other(widths), widths**2, 0)
    volumes = _bulge_factor(sides.geometry) * on_panel((squares[..., None] * bends).sum(axis=1))
    shifts = volumes / areas[:, None]
    # Each kink is shared by two panels, and an arc is longer than its chord by half of that term.
    turns = bends / 4 - hinges.lengths[..., None] * hinges.outwards
    growths = tensors.dot(shifts, on_panel(turns.sum(axis=1))) / areas
    is_curved &= shifts.any(axis=1)
    if not sides[is_curved].count():
        return None
    return Bulges(sides[is_curved], shifts[is_curved], growths[is_curved])


def _measure_panels(hinges: _Hinges, on_panel: ComponentSums) -> tuple[np.ndarray, ...]:
    """The area of each side's panel, the side's unit normal, and the panel's widths[side, i].

    With the mean m and the variance v of the distance from a hinge, the width is 6 v / m on a
    segment, a rectangle and a triangle alike.
    """

    def work(qp: QuadraturePoints) -> tuple:
        x = np.moveaxis(qp.x[: qp.dim], 0, 2)
        normal = qp.area_normal.sum(axis=1)
        return x, qp.rule.weights * qp.measure, normal / np.linalg.norm(normal, axis=1)[:, None]

    x, weights, normals = hinges.sides.map(gauss(hinges.sides.reference, 2), work)
    areas = on_panel(weights.sum(axis=1))
    centres = on_panel(np.einsum("sq,sqa->sa", weights, x)) / areas[:, None]
    offsets = x - centres[:, None]
    inertias = on_panel(np.einsum("sq,sqa,sqb->sab", weights, offsets, offsets))
    variances = np.einsum("sia,sab,sib->si", hinges.outwards, inertias, hinges.outwards)
    variances /= areas[:, None]
    means = tensors.dot(hinges.places - centres[:, None], hinges.outwards)
    # No convex panel has a smaller mean than the triangle has.
    return areas, normals, 6 * variances / np.maximum(means, np.sqrt(2 * variances))


def _frames(qp: QuadraturePoints) -> tuple[np.ndarray, ...]:
    """At each hinge of a side: the vector outwards, the length, the middle, and the rounding."""
    assert qp.side is not None
    cell = qp.reference
    corners = cell.corners[cell.sides[qp.side]]
    ends = corners[cell.facet.sides]
    along = (qp.jacobian @ (ends[:, -1] - ends[:, 0])[..., None])[..., 0]
    outwards = (qp.jacobian @ (qp.points - corners.mean(axis=0))[..., None])[..., 0]
    lengths = np.linalg.norm(along, axis=2) if qp.dim == 3 else np.ones(outwards.shape[:2])
    outwards -= (tensors.dot(outwards, along) / lengths**2)[..., None] * along
    outwards /= np.linalg.norm(outwards, axis=2, keepdims=True)
    # Markov's inequality says how much a polynomial's slope magnifies the rounding of its nodes.
    rounding = qp.geometry.degree**2 * coordinate_rounding(qp)[:, None] * np.ones(lengths.shape)
    return outwards, lengths, np.moveaxis(qp.x[: qp.dim], 0, 2), rounding


@functools.cache
def _at_hinges(facet: ReferenceCell) -> Rule:
    """The rule whose points are the middles of a facet's hinges."""
    count = len(facet.sides)
    return Rule(facet, facet.corners[facet.sides].mean(axis=1), np.full(count, 1 / count))


@functools.cache
def _hinges_of(cell: ReferenceCell) -> np.ndarray:
    """(side, i) The cell's own numbers of each side's hinges."""
    corners = np.sort(cell.sides[:, cell.facet.sides], axis=2)
    return (corners[:, :, None] == np.array(cell.entities[-3])).all(axis=3).argmax(axis=2)


def _bulge_factor(geometry: Geometry) -> float:
    """The bulge's area for a unit kink and width. It is 1/24 for straight facets.

    The way from an edge to a circle is even about the middle, and vanishes at the edge's nodes.
    """
    nodes = INTERVAL.lagrange(geometry.degree, geometry.element.lagrange_variant).points[:, 0]
    way = Polynomial.fromroots(np.append(nodes, len(nodes) % 2 * [0.5]))
    return way.integ()(1) / (4 * way.deriv()(0))

"""The sides with given values, their vertices and edges, and whether the values are continuous.

A vertex or an edge is named by one of the potential's nodes on it. Unlike the mesh's own entities,
those tell the two sides of a slit apart.
"""

import functools
import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...bridge import topology
from ...cellwise.dofmaps import DofMap
from ...cellwise.fields import Field, first_without_ranges
from ...cellwise.points import coordinate_rounding
from ...cellwise.regions import Region
from ...cellwise.sampling import Sampling
from ...parallel.messages import Ghosts
from ...reference.cell import INTERVAL, ReferenceCell
from ...reference.rules import Rule, drawn_in, gauss
from .peaks import Peaks

# A formula's value, or a fit of a high degree, is off by up to so many roundings of its size.
_ROUNDINGS = 1e3
_STEEPEST = 2.5  # On one cell, data may have so many times the slope of its whole variation.
# Limits are taken from the least inset, and from so many times that, whose error is extrapolated
# away. Half of the digits tell a Python function's point from the side's end. A proof looks as near
# to the end as ranges reach, and allows no larger jump than the data's change there.
_SAMPLED_INSETS = 1e-8, 100
_PROVED_INSETS = 1e-12, 4
_LARGEST_INSET = 1e-5  # From a larger inset, a small jump would drown in the data's slope.
# Two faces' data is compared at these points of their common edge. They lie symmetrically, so
# either face has the same. They determine a polynomial of this degree, from which a whole
# wave on an edge differs by rounding only.
EDGE_DEGREE = 29
_ON_AN_EDGE = gauss(INTERVAL, 2 * EDGE_DEGREE + 1).points


class BoundaryValues(NamedTuple):
    """A field whose values a potential must take, on the sides that its sampling covers.

    The sampling is that of the field without its known peaks, if it has any.
    """

    sampling: Sampling
    field: Field
    peaks: Peaks | None = None


class NodeMeans(NamedTuple):
    """Means at some of the nodes: node i has ``rows[places[i]]``, or none for −1."""

    places: np.ndarray
    rows: np.ndarray

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """The rows of these nodes; zero for those without one."""
        return np.pad(self.rows, ((0, 1), (0, 0)))[self.places[nodes]]


class DirichletSides:
    """All sides on which the potential is given. Collective.

    Args:
        data: The values, and where they are given.
        nodes: Numbers the potential's nodes.
        degree: The potential's degree.
        u: (cell) Values near the solution's. They give the type, and the size of rounding.

    Attributes:
        region: The sides of all data, in order.
        rows: For each of the data, its sides' places in that region.
        vertices: (side, corner) The nodes at the corners.
        edges: (side, edge) The nodes that name the edges. In 2D, a side is its own edge.
        local_edges: (side, edge) Their numbers in the side's cell.
        backwards: (side, edge) Whether the edge runs against its global direction.
        without_ranges: Why some of the data has no ranges, if any has none.
        rounding: (side) The most noise that the data may have. A formula for zero keeps the
            rounding of its terms, which may be as large as u is anywhere.
        local_rounding: (side) The rounding of the values in its own cell. A proof neglects no more,
            since u may be far larger elsewhere, as it is behind a tight layer.
        inset: How far inside a side its boundary is sampled, so that rounding puts no point on it.
    """

    def __init__(
        self, data: list[BoundaryValues], nodes: DofMap, degree: int, u: np.ndarray
    ) -> None:
        self.data = data
        self.without_ranges = first_without_ranges(each.field for each in data)
        self.nodes = nodes
        self._dtype = u.dtype
        regions = [each.sampling.region for each in data]
        self.region = region = Region.joined(regions)
        self.rows = np.split(
            np.arange(len(region)), np.cumsum([len(each) for each in regions[:-1]])
        )
        self.reference = cell = region.geometry.reference
        self.element = cell.lagrange(degree)
        self.vertices = nodes.numbers[region.cells[:, None], cell.sides[region.sides]]

        ends = cell.sides[:, cell.facet.edges, None]  # (side, its edge, end, 1)
        of_sides = (ends == cell.edges.T).all(axis=2).argmax(axis=2)
        self.local_edges = of_sides[region.sides]
        own = np.arange(len(region))[:, None], self.local_edges
        self.edges, self.backwards = (each[own] for each in self.edges_of(region.cells))

        comm = region.mesh.comm
        rule = gauss(region.reference, 4)  # Three points along an axis show the data's range.
        shifts = region.map(rule, coordinate_rounding)
        samples = self.sample(rule)
        self.rounding = _rounding(*_level_and_variation(comm, np.append(u, samples)), shifts)
        nearby = np.column_stack([u[region.cells], samples])
        variations = np.ptp(nearby.real, axis=1) + np.ptp(nearby.imag, axis=1)
        self.local_rounding = _rounding(abs(nearby).max(axis=1), variations, shifts)
        largest = comm.allreduce(shifts.max(initial=0), op=MPI.MAX)
        # The inset is well beyond any shift. As a power of ten, it lets meshes share cached rules.
        least, self._ratio = _SAMPLED_INSETS if self.without_ranges else _PROVED_INSETS
        inset = np.clip(10 * largest, least, _LARGEST_INSET)
        self.inset = 10.0 ** np.ceil(np.log10(inset))

    def edges_of(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(cell, edge) The node that names each edge, and whether the edge runs backwards."""
        local = self.nodes.numbers[cells]
        on_edges = np.array(self.element.entity_dofs[1])
        ends = self.reference.edges
        numbers = topology.to_global(self.nodes.index_map, local)
        first = numbers[:, on_edges].argmin(axis=2)[..., None]
        names = np.take_along_axis(local[:, on_edges], first, axis=2)[..., 0]
        return names, numbers[:, ends[:, 0]] > numbers[:, ends[:, 1]]

    def sample(self, rule: Rule) -> np.ndarray:
        """(side, point) The given values at a rule's points."""
        ones = np.ones(len(rule.weights))
        parts = [at.region.map(rule, lambda _, g: g * ones, field) for at, field, _ in self.data]
        return np.concatenate(parts).astype(self._dtype)

    def means(self, names: np.ndarray, values: np.ndarray) -> NodeMeans:
        """Average values[side, i, ...] over all uses of the node names[side, i], on all ranks."""
        nodes = self.nodes
        comm = self.region.mesh.comm
        names = names.ravel()
        values = values.reshape(names.size, math.prod(values.shape[2:]))
        uses = topology.sum_over_ranks(nodes.index_map, np.bincount(names, minlength=nodes.size))
        # The sums are for the named nodes alone, since they are few and may be long.
        named = uses > 0
        ghosts = slice(nodes.owned, None)
        places = np.where(named, np.cumsum(named) - 1, -1)
        count = int(named[: nodes.owned].sum())
        first = comm.exscan(count) or 0
        numbers = nodes.extend(places[: nodes.owned] + first)[ghosts][named[ghosts]]
        owners = np.asarray(nodes.index_map.owners)[named[ghosts]]
        sums = np.zeros((count + len(owners), values.shape[1]), values.dtype)
        np.add.at(sums, places[names], values)
        Ghosts(comm, range(first, first + count), numbers, owners).combine(sums)
        return NodeMeans(places, sums / uses[named, None])

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The data (side, corner) at the vertices, and (side) whether it jumps to a neighbour.

        Each side takes its limits from the inside, by extrapolating from two insets. It jumps if
        they differ from its neighbours' by more than the data changes between those insets.
        """
        corners = self.vertices.shape[1]
        samples = self.sample(_beside_the_boundary(self.region.reference, self.inset, self._ratio))
        nearer, further = np.split(samples, 2, axis=1)
        limits = nearer + (nearer - further) / (self._ratio - 1)
        slack = abs(nearer - further) + self.rounding[:, None]
        both = np.stack([limits, slack], axis=2)

        at_vertices, jumps = self._agree(self.vertices, both[:, :corners, None])
        if self.region.dim == 2:
            along = both[:, corners:].reshape(*self.edges.shape, len(_ON_AN_EDGE), 2)
            along = np.where(self.backwards[..., None, None], along[:, :, ::-1], along)
            jumps |= self._agree(self.edges, along)[1]
        return at_vertices[..., 0], jumps

    def _agree(self, names: np.ndarray, both: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compare the limits that several sides have at their common vertices or edges.

        Args:
            names: (side, i) The nodes that name those.
            both: (side, i, point, 2) The limits, and the slack that each is allowed.

        Returns:
            The mean limits (side, i, point), and (side) whether its own differ from them.
        """
        means = self.means(names, both).at(names).reshape(both.shape)
        # Each of two limits may be off by the slack.
        differs = abs(both[..., 0] - means[..., 0]) > 2 * means[..., 1].real
        return means[..., 0], differs.any(axis=(1, 2))


def _level_and_variation(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    """The largest magnitude of all ranks' values, and how far apart they lie. Collective."""
    level = comm.allreduce(abs(values).max(initial=0), op=MPI.MAX)
    variation = 0.0
    for part in (values.real, values.imag):
        variation += comm.allreduce(part.max(initial=-np.inf), op=MPI.MAX)
        variation -= comm.allreduce(part.min(initial=np.inf), op=MPI.MIN)
    return level, variation


def _rounding(
    level: np.ndarray | float, variation: np.ndarray | float, shifts: np.ndarray
) -> np.ndarray:
    """(side) The rounding of some values' level, and their change over a point's shift."""
    return _ROUNDINGS * np.finfo(float).eps * level + _STEEPEST * shifts * variation


@functools.cache
def _beside_the_boundary(side: ReferenceCell, near: float, ratio: int) -> Rule:
    """A side's corners and points on its edges, drawn in by this share and by a multiple of it."""
    points = side.corners
    if side.dim == 2:
        along = INTERVAL.hats(np.sort(_ON_AN_EDGE, axis=0))
        points = np.vstack([points, *(along @ side.corners[side.edges])])
    return drawn_in(side, points, near, ratio * near)

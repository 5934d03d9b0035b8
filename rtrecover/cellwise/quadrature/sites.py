"""The distinct foci of some cells or sides, and how near each comes to a piece of its member."""

from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...reference.cell import ReferenceCell
from ..pieces import Pieces
from ..regions import Region
from .bodies import Caps, Foci
from .distances import Distances, Polytopes

_ALIKE = 1e-6  # Axes that are so near, in radii, differ by rounding, as a mirror image's may.
_DIRECTIONS = 3  # So many planes bound a distance to about a twentieth of the piece's size.


class Nearness(NamedTuple):
    """Some pairs of a piece and a site of its member, measured in the site's coordinates.

    Attributes:
        pieces: (pair) The piece's number, in rising order.
        sites: (pair) The site.
        distances: (pair) About how many diameters the piece lies from the focus. That is 0 if it
            may meet the rim or a body's cap, and infinite if it lies within.
        sizes: (pair) Its diameter.
        corners: (pair, corner, axis) Its corners, but for their places along an axis.
        nearest: (piece) The pair that decides its rule, or −1 if it has no site.
        is_within: (piece) Whether it may reach into its member's body, or that has none.
    """

    pieces: np.ndarray
    sites: np.ndarray
    distances: np.ndarray
    sizes: np.ndarray
    corners: np.ndarray
    nearest: np.ndarray
    is_within: np.ndarray

    def of_nearest(self, values: np.ndarray, default: float) -> np.ndarray:
        """(piece) Those of some values[pair] that belong to the pairs which decide."""
        return np.append(values, default)[self.nearest]


class Sites:
    """The distinct foci of each member of a region. A member's body stands for its like.

    Attributes:
        foci: They are sorted by their members.
        is_body: (site) Whether it limits the integral.
        rims: (site, 2) The least and the largest distance of its rim.
        numbers: (site) Its place among the round sites, or among the axial ones.
        distances: The cells of the round sites, and those of the axial ones.
        caps: Those of the axial sites, if there are bodies among them.
    """

    def __init__(self, region: Region, foci: Foci, inside: Foci | None) -> None:
        joined = foci if inside is None else inside.joined(foci)
        keys = _keys(region, joined)
        order = np.lexsort(keys.T[::-1])
        is_first = np.diff(keys[order], axis=0, prepend=-1).any(axis=1)
        firsts = order[is_first]
        self.foci = joined.only(firsts)
        self.is_body = firsts < len(joined.members) - len(foci.members)
        self.rims = self.foci.radii[:, None] * np.column_stack(
            [self.foci.roundness, np.ones(len(firsts))]
        )
        self._first = self.foci.members.searchsorted(np.arange(len(region) + 1))

        # An axis reaches as far as any of the cylinders on it.
        groups = is_first.cumsum() - 1
        along = self.foci.frames[groups, -1]
        middles = tensors.dot(along, joined.centres[order] - self.foci.centres[groups])
        halves = abs(tensors.dot(along, joined.halves[order]))
        self._ends = np.maximum.reduceat(
            halves[:, None] + np.outer(middles, [-1, 1]), np.flatnonzero(is_first)
        )

        self.numbers = np.zeros(len(firsts), int)
        self.distances = []
        self.caps = None
        for is_axial in (False, True):
            own = np.flatnonzero(self.foci.is_axial == is_axial)
            some = self.foci.only(own)
            self.numbers[own] = np.arange(len(own))
            self.distances.append(
                Distances.of(region, some.members, some.centres, some.frames, is_axial)
            )
            if is_axial and self.is_body[own].any():
                self.caps = Caps(region, some, self.distances[1])

    def nearness(self, members: np.ndarray, pieces: Pieces) -> Nearness:
        """How near the sites of members[piece] come to some pieces."""
        counts = np.diff(self._first)[members]
        rows = np.arange(len(members)).repeat(counts)
        sites = np.arange(len(rows)) + (self._first[members] - counts.cumsum() + counts)[rows]
        shape = pieces.reference
        nodes = pieces.at(shape.lagrange(pieces.geometry.degree).points).points
        least, largest, sizes = lengths = np.zeros((3, len(rows)))
        corners = np.zeros((len(rows), len(shape.corners), pieces.dim))
        is_axial = self.foci.is_axial[sites]
        for own in filter(np.any, (~is_axial, is_axial)):
            lengths[:, own], corners[own] = self._measured(sites[own], shape, nodes[rows[own]])

        inner, outer = self.rims[sites].T
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.where(least <= outer, 0, least / sizes)
        distances[largest < inner] = np.inf
        is_body = self.is_body[sites]
        is_within = np.bincount(rows, is_body & (least >= outer), len(members)) == 0
        # A body's rim decides, then the nearest focus, and among equals the thinnest.
        order = np.lexsort([outer, distances, ~(is_body & (distances == 0)), rows])
        nearest = np.where(counts > 0, np.append(order, -1)[counts.cumsum() - counts], -1)
        return Nearness(rows, sites, distances, sizes, corners, nearest, is_within)

    def _measured(
        self, sites: np.ndarray, shape: ReferenceCell, nodes: np.ndarray
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Measure pieces, which have nodes[pair, node, axis], from sites that are all of one kind.

        Returns:
            Each one's least and largest distance and its diameter; and `Nearness.corners`. The
                largest is infinite if the piece reaches beyond a body's cap.
        """
        is_axial = bool(self.foci.halves[sites[0]].any())
        distances = self.distances[is_axial]
        numbers = self.numbers[sites]
        count = len(shape.corners)
        images = distances.local.images(numbers, nodes)
        x = images.T.copy()  # The pairs come last, since NumPy is slow along a short last axis.
        offsets = x[: distances.count]
        sizes = 2 * _lengths(offsets - offsets.mean(axis=1, keepdims=True)).max(axis=0)
        least = _least_of_hulls(offsets)
        largest = _lengths(offsets).max(axis=0)
        if is_axial:  # Beyond its ends, an axis fades as a point would.
            ends = self._ends[sites].T
            gaps = np.maximum(-x[2].max(axis=0) - ends[0], x[2].min(axis=0) - ends[1])
            least = np.maximum(least, gaps * sizes / _lengths(np.ptp(x, axis=1)))
            images[..., 2] = 0
        if is_axial and self.caps:
            is_between = self.caps.holds(Polytopes(shape, numbers, nodes[:, :count]))
            largest[self.is_body[sites] & ~is_between] = np.inf
        return (least, largest, sizes), images[:, :count]


def _keys(region: Region, foci: Foci) -> np.ndarray:
    """(pair, key) Numbers that are equal for one member's foci with the same rim."""
    places = foci.centres.copy()
    axes = np.zeros(places.shape)
    if (own := foci.is_axial).any():
        halves = foci.halves[own]
        along = halves / np.linalg.norm(halves, axis=1, keepdims=True)
        offsets = places[own] - region.geometry.nodes(region.cells[foci.members[own]])[:, 0]
        offsets -= along * tensors.dot(along, offsets)[:, None]
        places[own] = np.rint(offsets / (_ALIKE * foci.radii[own, None]))
        axes[own] = np.rint(along / _ALIKE**2)
        axes *= np.sign(axes @ [1, np.e, np.pi])[:, None]  # Either sense is the same axis.
    return np.column_stack([foci.members, places, axes, foci.radii])


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """The lengths of vectors[axis, ...]."""
    return np.sqrt((vectors * vectors).sum(axis=0))


def _least_of_hulls(nodes: np.ndarray) -> np.ndarray:
    """(hull) A lower bound of the origin's distance from the convex hull of nodes[axis, i, hull].

    Each direction gives one, by the lowest node along it. Gilbert's steps improve the direction.
    """
    hulls = np.arange(nodes.shape[2])
    tiny = np.finfo(float).tiny
    near = nodes.mean(axis=1)
    least = np.zeros(len(hulls))
    for _ in range(_DIRECTIONS):
        heights = (nodes * near[:, None]).sum(axis=0)
        least = np.maximum(least, heights.min(axis=0) / (_lengths(near) + tiny))
        step = near - nodes[:, heights.argmin(axis=0), hulls]
        near -= step * ((near * step).sum(axis=0) / ((step * step).sum(axis=0) + tiny)).clip(0, 1)
    return least

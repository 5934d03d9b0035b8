"""Integrate over the part of a piece that lies near a point or an axis, however small that part is.

Each edge, each face and the piece itself has an *apex*, its point nearest to the centre. The piece
is a union of cones from its apex over its faces, and so on down to the corners. The distance grows
along every ray from an apex. So each ray can be cut where it crosses a given radius, and in
geometric progression beyond. Between the cuts the integrand is analytic, and n of Gauss's points
err by about 9^−n. The work grows only with the logarithm of the piece's size over the least radius.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...reference.cell import INTERVAL, ReferenceCell
from ...reference.rules import gauss
from .distances import NEWTON_STEPS, SETTLED, Distances, Polytopes, corner_bits

_GROWTH = 4.0  # Near either end of a ray, the distance grows by this factor from cut to cut.
_WIDE_GROWTH = 256.0  # In between, Gauss's rule in the logarithm is as good with this factor.
# The first cut beside a singularity is at this multiple of the least distance. The ray up to there
# is about as long as it is far from the singularity.
_FIRST = 1.5
# A piece that a rim only grazes needs cuts as close as the depth of the rim in it. Below this share
# of the radius, too little lies within the rim to matter.
_SHALLOWEST = 0.01
# A piece counts as flat if its map bends by less than this share of its width, of its distance, or
# of the first radius. The distance then has one minimum, and grows along the rays.
_FLAT = 0.1
_MOST_HALVINGS = 7  # They flatten a face that an axis grazes, down to radii of 1e-4 of its bend.
_MOST_PARTS = 512  # A flat brick that is sheared by many times its height would need more.
_MARGIN = 0.25  # A map may fold beyond a pinched cell, so no point strays farther from it.


class Points(NamedTuple):
    """Quadrature points in rows, each of which lies on one ray of one cone.

    Attributes:
        cones: (row) That cone, in rising order.
        points: (row, point, axis) Their places in the reference cell.
        weights: (row, point) Their shares of the reference cell, or of its side.
    """

    cones: np.ndarray
    points: np.ndarray
    weights: np.ndarray


class Cones(NamedTuple):
    """Simplices, each spanned by a corner of a piece and the apexes of a chain of entities at it.

    Attributes:
        distances: The cells that the pieces lie in.
        radii: (owner, break) Rising, positive distances. The integrand must be smooth within the
            first and between any two, and is zero beyond the last. Beyond the first it may hold
            logarithms and negative powers of the distance.
        owners: (cone) The owner of its piece.
        apexes: (cone, level, axis) Its corners, from the piece's corner to the piece's apex.
        scales: (cone) The Jacobian determinant of its map from the unit simplex, over the measure
            of the reference cell or side.
        normals: (cone, axis) If the last rays are straight in space, the outward normal of the
            cone's base, times twice its area.
    """

    distances: Distances
    radii: np.ndarray
    owners: np.ndarray
    apexes: np.ndarray
    scales: np.ndarray
    normals: np.ndarray | None = None

    def only(self, chosen: np.ndarray | slice) -> "Cones":
        """The chosen cones alone."""
        normals = None if self.normals is None else self.normals[chosen]
        arrays = self.owners[chosen], self.apexes[chosen], self.scales[chosen]
        return Cones(self.distances, self.radii, *arrays, normals)

    def rule(self, count: int, last_count: int) -> Points:
        """A rule with so many points between two cuts: on the lower levels, and on the last."""
        cones = np.arange(len(self.owners))
        points = self.apexes[:, :1]
        weights = self.scales[:, None]
        last = self.apexes.shape[1] - 1
        for level in range(1, last + 1):
            cones = cones.repeat(weights.shape[1])
            ends = points.reshape(len(cones), 1, points.shape[2])
            breaks, low = self._breaks(cones, level, ends)
            rays, t, widths = _between(breaks, low, last_count if level == last else count)
            cones = cones[rays]
            starts = self.apexes[:, level].take(cones, axis=0)
            spokes = ends[:, 0].take(rays, axis=0) - starts
            points = np.empty((*t.shape, starts.shape[1]))
            for axis in range(starts.shape[1]):  # NumPy is slow along a short last axis.
                points[..., axis] = starts[:, axis, None] + t * spokes[:, axis, None]
            weights = weights.reshape(-1, 1)[rays] * widths * t ** (level - 1)
        found = Points(cones, points, weights)
        return found if self.normals is None else self._straightened(found, ends[rays], t)

    def _breaks(self, cones: np.ndarray, level: int, ends: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where to cut the rays from the apexes of a level to ends[ray], as shares of the way.

        Returns:
            The rising cuts (ray, break), and (ray, 1) the cut beyond which they may be wide apart.
        """
        owners = self.owners[cones]
        radii = self.radii[owners]
        is_last = level == self.apexes.shape[1] - 1
        offsets = self.distances.offsets(self.owners, self.apexes[:, level:])
        starts = offsets[cones, :1]
        far = self.distances.offsets(owners, ends)

        # Seen from a higher apex within the rim, the way to the rim has a pole at its distance.
        lengths = np.linalg.norm(offsets, axis=2)[cones]
        rims = radii[:, :1]
        within = np.minimum(lengths, (1 - _SHALLOWEST) * rims) * (lengths < rims)
        poles = within[:, 1:].max(axis=1, initial=0, keepdims=True)
        first = np.maximum(rims - poles, _FIRST * (lengths[:, :1] - poles))
        graded = poles + first * [1, _GROWTH]
        graded[graded < (1 + SETTLED) * rims] = 0  # The rim needs no second cut.
        t = _crossings(starts, far - starts, np.hstack([radii, graded]))

        at_radii = t[:, : radii.shape[1]]
        if self.distances.local.kind_of(owners) and (self.normals is None or not is_last):
            rays, _ = crossed = np.nonzero((at_radii > 0) & (at_radii < 1))
            apexes = self.apexes[cones[rays], level, None]
            at_radii[crossed] = _bent_crossings(
                self.distances, owners[rays], apexes, ends[rays], at_radii[crossed], radii[crossed]
            )
        limit = at_radii[:, -1:] if is_last else np.ones((len(t), 1))
        # Between the two ends' cuts the integrand is nearly a sum of powers, which need few.
        low = np.maximum(t[:, -1:], np.finfo(float).eps * limit)
        spans = limit / _GROWTH / np.where(low > 0, low, 1)
        count = np.ceil(np.log(spans.max(initial=1)) / np.log(_WIDE_GROWTH))
        wide = np.minimum(low * _WIDE_GROWTH ** np.arange(1, count + 1), limit / _GROWTH)
        cuts = [0 * limit, np.minimum(t, limit), wide * (spans > 1), limit]
        return np.sort(np.hstack(cuts), axis=1), low

    def _straightened(self, found: Points, ends: np.ndarray, t: np.ndarray) -> Points:
        """Move the points onto the rays to ends[row] that are straight in space.

        By the divergence theorem, signed cones over its faces add up to any body, convex or not.
        """
        assert self.normals is not None
        local = self.distances.local
        owners = self.owners[found.cones]
        starts = local.images(self.owners, self.apexes[:, -1:])[found.cones]
        spokes = local.images(owners, ends) - starts
        jacobians = local.jacobians(owners, ends)
        pulled = tensors.apply(tensors.inverse(jacobians), spokes)
        heights = tensors.dot(pulled, self.normals[found.cones, None])
        heights *= abs(tensors.determinant(jacobians))

        targets = starts + t[..., None] * spokes
        points = found.points
        moving = np.arange(len(owners))
        for _ in range(NEWTON_STEPS):
            inverses = tensors.inverse(local.jacobians(owners[moving], points[moving]))
            misses = targets[moving] - local.images(owners[moving], points[moving])
            steps = np.nan_to_num(tensors.apply(inverses, misses))
            points[moving] = (points[moving] + steps).clip(-_MARGIN, 1 + _MARGIN)
            moving = moving[np.einsum("cqa,cqa->c", steps, steps) > SETTLED]
            if not len(moving):
                break
        volumes = abs(tensors.determinant(local.jacobians(owners, points)))
        return Points(found.cones, points, found.weights * heights / volumes)


def cones_in(
    distances: Distances, radii: np.ndarray, pieces: Polytopes, side: int | None = None
) -> Iterator[Cones]:
    """The cones that fill those pieces which come within their last radius, in groups.

    The pieces are parts of the cells, or of this side of each.
    """
    local = distances.local
    is_bent = local.kinds[pieces.owners] > 0
    plain = pieces[~is_bent]
    if is_bent.any() and pieces.shape.dim > distances.count:
        yield _over_faces(distances, radii, pieces[is_bent])
    elif is_bent.any():
        plain += _flattened(distances, radii, pieces[is_bent])[0]
    if not len(plain):
        return
    rows, apexes, least = _simplices(distances, plain)
    # On a side, the cones are measured in the coordinates of the reference facet.
    whole = Polytopes.whole(local.reference, np.zeros(1), side).spans[0]
    scales = abs(np.linalg.det(np.diff(apexes, axis=1) @ np.linalg.pinv(whole)))
    member = local.reference.entity(plain.shape.dim)
    owners = plain.owners[rows]
    cones = Cones(distances, radii, owners, apexes, scales / member.volume)
    yield cones.only(least < radii[owners, -1])


def _simplices(
    distances: Distances, pieces: Polytopes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cone's piece, its corners (cone, level, axis), and the distance of its last corner."""
    points, lengths, carriers = distances.apexes(pieces)
    chains = _chains(pieces.shape)
    # A cone is flat if one of its apexes lies in the entity below.
    is_solid = carriers[:, chains[:, 1:]] & ~corner_bits(pieces.shape)[chains[:, :-1]] != 0
    rows, chosen = np.nonzero(is_solid.all(axis=2))
    return rows, points[rows[:, None], chains[chosen]], lengths[rows, -1]


def _over_faces(distances: Distances, radii: np.ndarray, pieces: Polytopes) -> Cones:
    """Cones whose last rays are straight in space, for an axis in cells that are not affine.

    The axis is bent in the reference cell, and would leave a ray that is straight there.
    """
    points, lengths, _ = distances.apexes(pieces)
    is_near = lengths[:, -1] < radii[pieces.owners, -1]
    pieces = pieces[is_near]
    shape = pieces.shape
    faces = pieces.parts(shape.facet, shape.corners[shape.sides])
    faces, parents = _flattened(distances, radii, faces)
    rows, bases, _ = _simplices(distances, faces)
    parents = parents[rows] // len(shape.sides)
    normals = np.cross(bases[:, 1] - bases[:, 0], bases[:, 2] - bases[:, 0])
    outwards = bases[:, 0] - pieces.corners[parents].mean(axis=1)
    normals *= np.sign(tensors.dot(normals, outwards))[:, None]
    apexes = np.hstack([bases, points[is_near][parents, -1:]])
    scales = np.full(len(rows), 1 / distances.local.reference.volume)
    return Cones(distances, radii, faces.owners[rows], apexes, scales, normals)


def _flattened(
    distances: Distances, radii: np.ndarray, whole: Polytopes
) -> tuple[Polytopes, np.ndarray]:
    """Parts of some pieces that are nearly affine in the offsets, and the piece of each."""
    shape = whole.shape
    lattice = shape.lagrange(2 * distances.local.degree).points
    design = np.column_stack([np.ones(len(lattice)), lattice - shape.centroid])
    parts = whole
    parents = np.arange(len(whole))
    for _ in range(_MOST_HALVINGS):
        offsets = distances.offsets(parts.owners, shape.hats(lattice) @ parts.corners)
        planes = np.linalg.pinv(design) @ offsets
        bends = np.linalg.norm(offsets - design @ planes, axis=2).max(axis=1)
        _, widths, directions = np.linalg.svd(planes[:, 1:])
        heights = offsets @ directions.swapaxes(1, 2)
        gaps = np.maximum(heights.min(axis=1), -heights.max(axis=1)).max(axis=1)
        is_flat = bends <= _FLAT * np.max([widths[:, -1], gaps, radii[parts.owners, 0]], axis=0)
        is_flat |= np.bincount(parents)[parents] > _MOST_PARTS
        if is_flat.all():
            break
        parts = parts[is_flat] + parts[~is_flat].parts(shape, shape.subdivision(2))
        parents = np.append(parents[is_flat], parents[~is_flat].repeat(2**shape.dim))
    return parts, parents


@functools.cache
def _chains(shape: ReferenceCell) -> np.ndarray:
    """(chain, dim) The entities, from a corner to the whole shape, that each lie in the next."""
    bits = corner_bits(shape)
    dims = np.repeat(range(shape.dim + 1), [len(each) for each in shape.entities])
    chains = np.flatnonzero(dims == 0)[:, None]
    for dim in range(1, shape.dim + 1):
        rows, larger = np.nonzero((bits[chains[:, -1:]] & ~bits == 0) & (dims == dim))
        chains = np.column_stack([chains[rows], larger])
    return chains


def _crossings(starts: np.ndarray, spokes: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(ray, radius) The t in [0, 1] up to which start + t spoke is within each radius."""
    squares = np.minimum(radii**2, np.finfo(float).max ** 0.25)  # The last may be infinite.
    room = (squares - tensors.dot(starts, starts)).clip(min=0)
    slope = tensors.dot(starts, spokes)
    divisor = slope + np.sqrt(slope**2 + tensors.dot(spokes, spokes) * room)
    return room / np.maximum(divisor, np.where(room > 0, room, 1))


def _bent_crossings(
    distances: Distances,
    owners: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    t: np.ndarray,
    radii: np.ndarray,
) -> np.ndarray:
    """(ray) Where rays that the map bends cross their radii, by tangents from the estimates t."""
    spokes = ends - starts
    for _ in range(NEWTON_STEPS):
        points = starts + t[:, None, None] * spokes
        tangents = (distances.slopes(owners, points) @ spokes[..., None])[:, 0, :, 0]
        offsets = distances.offsets(owners, points)[:, 0]
        slope = tensors.dot(offsets, tangents)
        room = radii**2 - tensors.dot(offsets, offsets)
        divisor = slope + np.sqrt((slope**2 + tensors.dot(tangents, tangents) * room).clip(min=0))
        steps = (t + room / np.where(divisor > 0, divisor, np.inf)).clip(t / 2, 1) - t
        t = t + steps
        if (steps**2 <= SETTLED**1.5 * t**2).all():
            break
    return t


def _between(breaks: np.ndarray, low: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Gauss's points between breaks[ray, i]: each row's ray, and (row, point) t and the weights.

    Between wide cuts beyond low[ray], the rule is Gauss's in log t.
    """
    rule = gauss(INTERVAL, 2 * count - 1)
    rays, gaps = np.nonzero(breaks[:, 1:] > breaks[:, :-1])
    starts = breaks[rays, gaps, None]
    ends = breaks[rays, gaps + 1, None]
    t = starts + (ends - starts) * rule.points[:, 0]
    weights = (ends - starts) * rule.weights
    wide = np.flatnonzero((starts >= low[rays]) & (ends > (1 + SETTLED) * _GROWTH * starts))
    spans = np.log(ends[wide] / starts[wide])
    t[wide] = starts[wide] * np.exp(spans * rule.points[:, 0])
    weights[wide] = t[wide] * spans * rule.weights
    return rays, t, weights

"""The planes that mirror each well, and its images in them, for bounds and for particles.

A well and its image meet a plane's condition exactly. Two planes form a *wedge*, whose angle θ is
measured where the well's K₀ is the identity. Mirrored in turn, π/θ copies of it fill the half space
in front of the nearer plane. If that is no whole number, the last copy counts with its fraction.
Then the nearer plane is still exact, and no net flow crosses the other.
"""

from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...algebra.segments import off_segments

_KINK = 0.87  # Planes whose normals have a larger cosine are one bent wall, with one mirror.
_ALIKE = 1e-9  # Unit vectors, and shares of a wedge, that differ by less are equal.


class Sides(NamedTuple):
    """Some sides of cells, each of which may be a mirror for one well.

    Attributes:
        wells: (side) That well's number.
        points: (side, axis) A point of the side, at best its nearest to the well.
        normals: (side, axis) The unit normal there, which points away from the well.
        radii: (side) About half of its width.
        signs: (side) That of an image: −1 beyond a given value, and 1 beyond a given flow.
    """

    wells: np.ndarray
    points: np.ndarray
    normals: np.ndarray
    radii: np.ndarray
    signs: np.ndarray

    def only(self, chosen: np.ndarray) -> "Sides":
        """The chosen sides alone."""
        return Sides(*(each[chosen] for each in self))


class Mirrors(NamedTuple):
    """Some planes for each well, the nearest first. An axis of mirrors may be missing.

    Attributes:
        depths: (well, mirror) How far the well's centre lies in front; ∞ if there is no plane.
        normals: (well, mirror, axis) They point away from the well.
        signs: (well, mirror) That of an image.
    """

    depths: np.ndarray
    normals: np.ndarray
    signs: np.ndarray

    def at(self, *index: np.ndarray | slice | int) -> "Mirrors":
        """The planes with this index into (well, mirror)."""
        return Mirrors(*(each[index] for each in self))

    def unless(self, is_unfit: np.ndarray) -> "Mirrors":
        """The same, without the planes for which is_unfit[well, mirror]."""
        return self._replace(depths=np.where(is_unfit, np.inf, self.depths))


class Images(NamedTuple):
    """Wells and their images. Each has the potential sign · V(frame offset), for its well's V.

    Attributes:
        wells: (image) The well's number.
        centres: (image, axis) From where the offsets count.
        frames: (image, axis, axis) They keep the well's K₀, and have the determinant ±1.
        signs: (image) The products of the mirrors' signs, and of a wedge's fraction.
        is_clear: (image) Whether it is the well itself, or has no source in front of all mirrors.
    """

    wells: np.ndarray
    centres: np.ndarray
    frames: np.ndarray
    signs: np.ndarray
    is_clear: np.ndarray

    @classmethod
    def joined(cls, *parts: "Images") -> "Images":
        """The images of all parts, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, chosen: np.ndarray) -> "Images":
        """The chosen images alone."""
        return Images(*(each[chosen] for each in self))


class Sources(NamedTuple):
    """Some wells, as far as their mirrors depend on them.

    Attributes:
        centres: (well, axis) Their centres.
        halves: (well, axis) From a screen's centre to one end; zero for any other well.
        radii: (well) Zero for a point or a line.
        tensors: (well, axis, axis) Their K₀.
        slacks: (well) Lengths near it that differ by less are equal.
        extents: (well, end) How far a screen goes from its centre, in half lengths.
    """

    centres: np.ndarray
    halves: np.ndarray
    radii: np.ndarray
    tensors: np.ndarray
    slacks: np.ndarray
    extents: np.ndarray

    def heights(self, sides: Sides) -> tuple[np.ndarray, np.ndarray]:
        """(side) How far the well's centre lies in front of its plane, and its nearer end."""
        depths = tensors.dot(sides.points - self.centres[sides.wells], sides.normals)
        return depths, depths - abs(tensors.dot(sides.normals, self.halves[sides.wells]))

    def distances(self, sides: Sides) -> tuple[np.ndarray, np.ndarray]:
        """(side) About its distance from the well's centre or axis, and that of its point."""
        offsets = sides.points - self.centres[sides.wells]
        ranges = np.linalg.norm(off_segments(offsets, self.halves[sides.wells]), axis=1)
        heights = self.heights(sides)[1].clip(min=0)
        beside = np.sqrt(abs(ranges**2 - heights**2))
        return np.hypot(heights, (beside - sides.radii).clip(min=0)), ranges

    def mirrors(self, sides: Sides, most: int) -> Mirrors:
        """The planes of each well's nearest sides, but for those that a nearer one hides.

        The order of the sides does not matter.
        """
        wells, points, normals, _, signs = sides
        lengths = np.array(self.distances(sides)) / self.slacks[wells]
        keys = np.rint([wells, *lengths, signs / _ALIKE, *normals.T / _ALIKE])
        left = np.lexsort(keys[::-1])
        shape = len(self.centres), most
        found = Mirrors(np.full(shape, np.inf), np.zeros((*shape, points.shape[1])), np.ones(shape))
        planes = Mirrors(self.heights(sides)[0], normals, signs)
        for mirror in range(most):
            first = left[np.unique(wells[left], return_index=True)[1]]
            for array, values in zip(found, planes.at(first), strict=True):
                array[wells[first], mirror] = values
            own = wells[left]
            depths, chosen, _ = found.at(own, mirror)
            heights = depths - tensors.dot(points[left] - self.centres[own], chosen)
            is_apart = self._cosines(own, chosen, normals[left]) < _KINK
            left = left[is_apart & (heights > -self.slacks[own])]
        return found

    def images(self, mirrors: Mirrors, reaches: np.ndarray, most: int) -> Images:
        """The wells themselves, and then their images. The nearest mirror is met exactly.

        A plane that cuts a well is no mirror of it. Only beyond a given value, and if the well has
        a radius, even an image that reaches through the plane is of use.

        Args:
            mirrors: What `mirrors` has found.
            reaches: (well) An image that is farther from a wedge's second plane is needless.
            most: The most copies of a wedge.
        """
        count, dim = self.centres.shape
        wells = np.arange(count)
        ones = np.ones(count)
        images = Images(wells, self.centres, np.tile(np.eye(dim), (count, 1, 1)), ones, ones > 0)
        is_cut = np.isfinite(mirrors.depths) & ~self._lie(images, mirrors, 1)
        may_overlap = is_cut & (mirrors.signs < 0) & (self.radii > 0)[:, None]
        mirrors = mirrors.unless(is_cut & ~may_overlap)
        for near, far in self._wedges(mirrors):
            copies = self._copies(images, near, far, reaches, most)
            is_mirrored = np.isfinite(near.depths)[copies.wells]
            images = Images.joined(copies, self.reflected(copies.only(is_mirrored), near))
        is_clear = self._lie(images, mirrors, -1).any(axis=1)
        is_clear[:count] = True
        is_kept = is_clear | may_overlap.any(axis=1)[images.wells]
        return images._replace(is_clear=is_clear).only(is_kept)

    def reflected(self, images: Images, planes: Mirrors) -> Images:
        """The reflections of some images in one plane for each well."""
        _, normals, signs = planes.at(images.wells)
        conormals = self._conormals(images.wells, normals)
        reflections = np.eye(normals.shape[1]) - 2 * conormals[:, :, None] * normals[:, None]
        return images._replace(
            centres=images.centres + 2 * self._depths(images, planes)[:, None] * conormals,
            frames=images.frames @ reflections,
            signs=images.signs * signs,
        )

    def lie_before(self, images: Images, planes: Mirrors) -> np.ndarray:
        """(image) Whether all of it lies in front of one plane for each well."""
        return self._lie(images, Mirrors(*(each[:, None] for each in planes)), 1)[:, 0]

    def rises(self, wells: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The products of normals[row] with the ways (row, end) to a screen's ends and to a rim."""
        halves = self.halves[wells]
        rises = tensors.dot(normals, halves)[:, None]
        across = normals - rises * halves / tensors.dot(halves, halves)[:, None].clip(min=1e-300)
        rises[abs(rises) <= self.slacks[wells, None]] = 0
        return rises * [-1, 1], self.radii[wells] * np.linalg.norm(across, axis=1)

    def _wedges(self, mirrors: Mirrors) -> list[tuple[Mirrors, Mirrors]]:
        """Pair the mirrors that are least square to each other. The nearest comes last."""
        count, most = mirrors.depths.shape
        wells = np.arange(count)
        # A mirror that is left over gets one that is missing, of which there are then enough.
        missing = Mirrors(np.inf + 0 * mirrors.signs, 0 * mirrors.normals, mirrors.signs)
        mirrors = Mirrors(*map(np.hstack, zip(mirrors, missing, strict=True)))
        is_present = np.isfinite(mirrors.depths)
        first, second = np.triu_indices(2 * most, 1)
        cosines = self._cosines(wells, mirrors.normals[:, first], mirrors.normals[:, second])
        scores = np.rint(1 + abs(cosines) / _ALIKE) * is_present[:, second] + 1
        scores *= is_present[:, first]
        pairs = np.full((count, most), len(first) - 1)
        for wedge in range(most):
            best = scores.argmax(axis=1)
            pairs[:, wedge] = np.where(scores.any(axis=1), best, pairs[:, wedge])
            for taken in (first[best, None], second[best, None]):
                scores *= (first != taken) & (second != taken)
        is_real = is_present[wells[:, None], first[pairs]]
        pairs = np.sort(pairs, axis=1)[:, : is_real.sum(axis=1).max(initial=0)]
        return [
            (mirrors.at(wells, first[each]), mirrors.at(wells, second[each]))
            for each in pairs.T[::-1]
        ]

    def _copies(
        self, images: Images, near: Mirrors, far: Mirrors, reaches: np.ndarray, most: int
    ) -> Images:
        """Some images, and their copies in all wedges in front of each well's near plane."""
        cosines = self._cosines(np.arange(len(reaches)), near.normals, far.normals)
        counts = np.pi / np.arccos(-cosines.clip(-1, 1)).clip(min=np.pi / most)
        counts = np.where(abs(counts - np.rint(counts)) < _ALIKE, np.rint(counts), counts)
        found = [images]
        parents = images.only(np.isfinite(far.depths)[images.wells])
        earlier = self.reflected(parents, near)
        for copy in range(1, int(np.ceil(counts.max(initial=0)))):
            is_needed = counts[parents.wells] > copy
            is_needed &= (copy == 1) | (self._depths(parents, far) < reaches[parents.wells])
            new = self.reflected(parents.only(is_needed), far)
            parents, earlier = earlier, self.reflected(new, near)
            shares = np.minimum(counts[new.wells] - copy, 1)
            found.append(self._slid(new._replace(signs=shares * new.signs), near, far))
        return Images.joined(*found)

    def _slid(self, images: Images, near: Mirrors, far: Mirrors) -> Images:
        """Slide the images that have passed the near plane back onto it, along the far one.

        Otherwise their own images might enter the wedge.
        """
        is_past = self._depths(images, near) < 0
        past = images.only(is_past)
        first, second = near.normals[past.wells], far.normals[past.wells]
        way = self._conormals(past.wells, first)
        way -= tensors.dot(way, second)[:, None] * self._conormals(past.wells, second)
        centres = images.centres.copy()
        centres[is_past] += (self._depths(past, near) / tensors.dot(way, first))[:, None] * way
        return images._replace(centres=centres)

    def _depths(self, images: Images, planes: Mirrors) -> np.ndarray:
        """(image) How far its centre lies in front of one plane for each well."""
        depths, normals, _ = planes.at(images.wells)
        return depths - tensors.dot(images.centres - self.centres[images.wells], normals)

    def _lie(self, images: Images, mirrors: Mirrors, side: int) -> np.ndarray:
        """(image, mirror) Whether all of it lies in front of the plane, or for −1 behind it."""
        wells = images.wells
        found = []
        for mirror in range(mirrors.depths.shape[1]):
            planes = mirrors.at(slice(None), mirror)
            normals = side * planes.normals[wells, :, None]
            turned = np.linalg.solve(images.frames.swapaxes(1, 2), normals)[..., 0]
            rises, widths = self.rises(wells, turned)
            lengths = (rises * np.where(rises > 0, self.extents[wells], 0)).sum(axis=1)
            # A cap may lie in the plane, but a point must not.
            least = np.where(rises.any(axis=1), -1, 1) * self.slacks[wells]
            found.append(side * self._depths(images, planes) - widths - least > lengths)
        return np.column_stack(found)

    def _conormals(self, wells: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """(row, axis) The directions in which planes reflect, with unit parts along the normals."""
        conormals = (self.tensors[wells] @ normals[..., None])[..., 0]
        return conormals / tensors.dot(conormals, normals)[:, None]

    def _cosines(self, wells: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(row, ...) Those between normals[row, ..., axis], where the well's K₀ is the identity."""
        K = self.tensors[wells] / self.tensors[wells, :1, :1]
        mixed, own, other = (
            np.einsum("r...a,rab,r...b->r...", a, K, b)
            for a, b in ((first, second), (first, first), (second, second))
        )
        return mixed / np.sqrt(own * other).clip(min=1e-300)

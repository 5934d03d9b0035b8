"""The problems of the search for counterexamples, in which a seed draws every feature by chance.

They add these to the features of `Drawn`:

- "far": x lies near 5e6, as in a map's coordinates. "high": u lies near 1e7, and varies by about 1.
- "thin cells": one layer of cells is up to 4,000 times thinner than the others.
- "band": K jumps by a factor in a band that lies inside the cells, in 2D.
- "islands": two parts touch at a "corner" or an "edge", or lie "apart". One may be "floating".
- "screen": a well runs through the whole box.

Origins, extents and corners are short binary numbers, so that the mesh is exactly the domain.
"""

from mpi4py import MPI

import numpy as np

from . import grids
from .closed_forms import Band, Screen
from .domains import Box, Shape, axis_and_end
from .drawn import Drawn

FAR = 5e6
_HIGH = 1e7
# With so few bits in ξ, the nodes of a curved cell are exact too.
_LATTICE = 2.0**-12
# The chance of each feature that excludes the others. Those that cost most are rare.
_CHANCES = {
    2: {"contact": 0.15, "slit": 0.1, "islands": 0.17, "band": 0.04, "well": 0.08},
    3: {"contact": 0.15, "slit": 0.08, "islands": 0.22, "well": 0.05, "screen": 0.15},
}


class Varied(Drawn):
    """One problem, whose cells and features all follow from the seed."""

    chances = _CHANCES

    def __init__(self, seed, comm=MPI.COMM_WORLD):
        self._rng = rng = np.random.default_rng([seed, 17])
        self.dim = dim = 3 if rng.random() < 0.15 else 2
        self.degree = int(rng.integers(1, 6 - dim))
        self.features = [f"{dim}D", f"k={self.degree}"]
        self.bricks = self._has("bricks", 0.45)
        chances = self.chances[dim]
        self._main = rng.choice([*chances, None], p=[*chances.values(), 1 - sum(chances.values())])
        self.features += [self._main] if self._main else []
        self._has_contact = self._main == "contact"
        self._slit = self._main == "slit"
        self._length = 2.0 ** rng.integers(0 if self._has("far", 0.15) else -10, 11)
        self._conductivity = 10.0 ** rng.uniform(-15, 3)
        self._level = 1.0 if self._has("high", 0.15) else 10.0 ** rng.uniform(-2, 7)
        self._step = 0.0
        self._draw(comm, has_well=self._main in ("well", "screen"))

    def _draw_mesh(self, comm, plain):
        rng = self._rng
        is_far = "far" in self.features
        extent = np.ones(self.dim)
        if not plain and self._has("stretched", 0.25):
            extent[rng.integers(self.dim)] = 1 / rng.choice([8, 32, 256])
        # Far from the origin, a curved cell's nodes would be rounded.
        curved = not (plain or is_far or self._main == "band") and self._has("curved", 0.2)
        origin = self._length * rng.choice([0, 0, 1]) * rng.integers(-200, 200, self.dim)
        bend = curved * rng.integers(-16, 17) / 16
        self.shape = Shape(origin + is_far * FAR, self._length * extent, bend)

        grid = self._draw_grid()
        if self._main == "islands":
            grid = self._draw_islands(grid)
        elif not plain and self._has("thin cells", 0.2):
            grid, _ = self._with_thin_layer(grid, rng.choice([0, grid.shape[1] // 2]))
        self._create_mesh(comm, *self._cells(grid), curved)

    def _draw_grid(self):
        """(*index, axis) The ξ of a perturbed grid's points. The planes ξ = ½ stay in place."""
        rng = self._rng
        dim = self.dim
        self._counts = counts = 2 * rng.integers(1, 5 if dim == 2 else 2, dim)
        if self._main == "band":  # Each cell that it crosses is expensive.
            counts[1] = 2
        if dim == 3 and self._main != "screen":  # The true error needs upright edges at a screen.
            counts[rng.integers(dim)] = rng.choice([2, 4])
        index = np.stack(np.indices(counts + 1), axis=-1)
        # Either whole planes move, or each point on its own, as far as convexity allows.
        moves = rng.choice([0, 0.35]) * rng.uniform(-1, 1, (counts.max() + 1, dim))
        moves = moves[index, range(dim)]
        if counts.max() > 2 and self._has("distorted", 0.6):
            moves = rng.choice([0.1, 1]) * (0.6 / dim - 0.05) * rng.uniform(-1, 1, index.shape)
            if self._main == "band" and self.bricks:  # The true error cuts bricks along an axis.
                moves[..., 0] = 0
        grid = (index + moves * (index % (counts // 2) > 0)) / counts
        return np.round(grid / _LATTICE) * _LATTICE

    def _with_thin_layer(self, grid, row):
        """The grid with a copy of one row of points just above it, and the gap between the two."""
        gap = 2.0 ** -self._rng.integers(6, 14)
        return np.insert(grid, row + 1, grid[:, row] + gap * np.eye(self.dim)[1], axis=1), gap

    def _draw_islands(self, grid):
        """Make the domain two boxes, and return a grid that has their sides."""
        dim = self.dim
        how = str(self._rng.choice(["corner", "edge" if dim == 3 else "corner", "apart"]))
        self.features.append(how)
        is_halved = np.arange(dim) < (2 if how == "edge" else dim)
        gap = 0.0
        if how == "apart":
            is_halved = np.arange(dim) == 1
            grid, gap = self._with_thin_layer(grid, grid.shape[1] // 2)
        self._halved = is_halved
        self.boxes = [
            Box(np.zeros(dim), 1 - is_halved / 2),
            Box(is_halved * (0.5 + gap), np.ones(dim)),
        ]
        # The level of a floating island is arbitrary, so only a fixed one has a step.
        self._step = 0.0 if self._has("floating", 0.4) else self._rng.choice([0, 3])
        return grid

    def _cells(self, grid):
        """The points and the cells in the boxes, in random order and orientation."""
        dim = self.dim
        points = grid.reshape(-1, dim)
        numbers = np.arange(len(points)).reshape(grid.shape[:-1])
        corners = np.indices(dim * [2]).reshape(dim, -1)[::-1]
        cells = numbers[dim * (slice(-1),)].reshape(-1, 1) + numbers[tuple(corners)]
        middles = points[cells].mean(axis=1).T
        cells = cells[np.any([box.contains(middles) for box in self.boxes], axis=0)]
        used, renumbered = np.unique(cells, return_inverse=True)
        cells = renumbered.reshape(cells.shape)
        if self.bricks:
            return grids.turn_bricks(points[used], cells, self._rng)
        return points[used], self._rng.permuted(self._rng.permutation(grids.kuhn(cells)), axis=1)

    def part(self, xi):
        """(point) The number of the box in which each point lies."""
        if len(self.boxes) == 1:
            return super().part(xi)
        parting = (self.boxes[0].most + self.boxes[1].least)[self._halved].sum() / 2
        return (xi[self._halved].real.sum(axis=0) > parting).astype(int)

    def scalar(self, xi):
        """(point) u, outside the well."""
        return super().scalar(xi) + self._level * self._step * self.part(xi)

    def _data(self, function, *arguments, shape=()):
        """As in `Drawn`. With a step, a point where the islands touch has no single value."""
        if self._step:
            return lambda x: function(self.shape.locate(x), *arguments)
        return super()._data(function, *arguments, shape=shape)

    def _draw_diffusion(self, plain):
        super()._draw_diffusion(plain or self._main == "band")

    def _draw_solution(self, has_well):
        super()._draw_solution(has_well)
        rng = self._rng
        self._offset = _HIGH if "high" in self.features else self._offset
        if self._main == "band":
            # From a twentieth of a cell, the library's samples cannot miss the band.
            width = rng.uniform(0.05, 0.3) / self._counts[0]
            edges = rng.uniform(0, 1 - width) + np.array([0, width])
            numbers = np.append(3.0, np.full(self.dim - 1, rng.choice([0, 3])))
            self._form = self.band = Band(rng, numbers, edges, 10.0 ** rng.uniform(-3, 3))
            self._profile = self.band.profile
            self.features = [each for each in self.features if each != "polynomial"]

    def _draw_well(self):
        well = super()._draw_well()
        if self._main != "screen":
            return well
        radius = self._length * 10.0 ** -self._rng.uniform(1, 3)
        overhang = self._length * self._rng.choice([0, 0.25])
        return Screen(well.centre[:2], well.rate / self._length, radius, self._length, overhang)

    def _draw_kinds(self):
        kinds = super()._draw_kinds()
        for tag in range(1, 2 * self.dim + 1):
            axis, _ = axis_and_end(tag)
            is_pierced = self._main == "screen" and axis == 2
            is_adrift = "floating" in self.features and self.boxes[1].touches(tag)
            # The true error has no rule for a Robin side that a band crosses.
            is_crossed = self.band and axis > 0 and kinds[tag] == "robin"
            if is_pierced or is_adrift or is_crossed:
                kinds[tag] = "neumann"
        if "floating" in self.features and self._reaction:
            self.features.remove("floating")
        return kinds

    def _conditions(self):
        conditions = super()._conditions()
        if self._main == "screen":  # Its own flow runs along the top and the bottom.
            conditions["neumann"] |= dict.fromkeys([5, 6], self._data(self._smooth_flux))
        if self._main == "islands":
            conditions["neumann"][None] = self._data(self.flux, shape=(self.dim,))
        return conditions

    def draw_sensor(self, rng):
        """The centre and the radius of a sensor anywhere, on sides, edges and contacts too."""
        fixed = [box for box in self.boxes if not self.floats(box)]
        shape = self.shape
        while True:
            box = fixed[rng.integers(len(fixed))]
            xi = rng.uniform(*box)
            if not shape.bend:
                planes = np.choose(rng.integers(3, size=self.dim), [*box, np.clip(0.5, *box)])
                xi = np.where(rng.random(self.dim) < 0.2, planes, xi)
            # The library refuses a radius below 1e-12 of the coordinates.
            radius = shape.extent.min() * 10.0 ** -rng.uniform(1.3, 4)
            radius = max(radius, 1e-11 * abs(shape.origin).max())
            if self._is_known_around(xi, radius):
                return shape.place(xi[:, None])[:, 0], radius

    def _is_known_around(self, xi, radius):
        """Whether a sensor's exact mean is defined, and smooth enough in each octant."""
        # A bend can double the sensor's reach in ξ, and its rim adds a little.
        reach = 2.2 * radius / self.shape.extent.min()
        gaps = np.concatenate([abs(self.cuts(axis) - xi[axis]) for axis in range(self.dim)])
        if ((gaps > 0) & (gaps < reach)).any():
            return False
        if any(self.floats(box) and box.contains(xi[:, None])[0] for box in self.boxes):
            return False
        well = self.well
        return not well or well.distance(self.shape.offsets(xi[:, None]))[0] > (
            1.1 * well.radius + 4 * radius
        )

"""The search's problems with wells on coarse meshes. Their solutions are sums of Green's functions.

The boundary data are those of the wells in all of space. A seed draws these features:

- "tensor": K is anisotropic, and "full" if its axes are turned. "reaction": there is one.
- "interface": K jumps on the plane x₀ = 0 through the middle, on which a well may lie.
- "layers": K changes from layer to layer in 3D, and all wells are vertical screens through them.
- "screen": a partial screen in any direction. "on a wall": half of a well lies outside the mesh.
- "neighbours": two wells are a few radii apart. "close": one is a few radii from the boundary.
- "far", "high", "stretched", "bricks" and "distorted", as in the other families.
"""

from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import rtrecover

from . import grids, rules
from .domains import axis_and_end
from .greens import Bore, Medium
from .trial import Trial
from .varied import FAR

_CLEARANCE = 4  # In stretched radii. The reference's rules converge this far from a bore.
_LATTICE = 2.0**-28  # With so few bits, places stay exact when the origin is added.
_ENCLOSURES = 3


class Pumped:
    """One problem with up to four wells. Its places count from the middle of its box."""

    def __init__(self, seed, comm=MPI.COMM_WORLD):
        self._seed = seed
        self._rng = rng = np.random.default_rng([seed, 19])
        self.dim = 3 if rng.random() < 0.3 else 2
        self.degree = int(rng.integers(1, 6 - self.dim))
        self.features = [f"{self.dim}D", f"k={self.degree}"]
        self._is_layered = self.dim == 3 and self._has("layers", 0.35)
        self._has_screens = self.dim == 3 and not self._is_layered and self._has("screen", 0.6)
        self._axes = self.dim - self._is_layered  # The solution depends on so many coordinates.
        self._length = 2.0 ** rng.integers(4 if self._has("far", 0.2) else -3, 12)
        self._origin = np.full(self.dim, FAR * ("far" in self.features))
        self._halves = np.full(self.dim, self._length / 2)
        if self._has("stretched", 0.25):
            self._halves[-1] /= 32 if self._is_layered else 4
        self._conductivity = 10.0 ** rng.uniform(-12, 3)
        self._draw_mesh(comm)
        self._draw_medium()
        self._draw_wells()
        self._offset = 1e4 if not self.medium.reaction and self._has("high", 0.15) else 0.0
        self.problem = rtrecover.MixedProblem(
            self.mesh, self.degree, **self._coefficients(), **self._conditions()
        )

    def _has(self, feature, chance):
        """Whether the problem gets a feature. If so, that is noted."""
        found = bool(self._rng.random() < chance)
        self.features += found * [feature] * (feature not in self.features)
        return found

    def _exact(self, x):
        return np.rint(x / (_LATTICE * self._length)) * _LATTICE * self._length

    def _draw_mesh(self, comm):
        rng = self._rng
        self._count = n = int(rng.choice([2, 4, 6, 12] if self.dim == 2 else [2, 4]))
        points, cells = grids.bricks(n, dim=self.dim)
        index = np.rint(n * points)
        is_free = (index % (n // 2) > 0) & (np.arange(self.dim) < self._axes)
        moves = self._has("distorted", 0.5) * 0.3 / self.dim * rng.uniform(-1, 1, points.shape)
        self._nodes = self._exact((2 * (index + moves * is_free) / n - 1) * self._halves)
        cells = cells if self._has("bricks", 0.5) else grids.kuhn(cells)
        self.mesh = grids.distribute(self._nodes + self._origin, cells, comm)

    def _draw_medium(self):
        rng = self._rng
        axes = self._axes
        tensor = np.eye(axes)
        if self._has("tensor", 0.5):
            tensor = np.diag(10.0 ** rng.uniform(-0.75, 0.75, axes))
            if self._has("full", 0.5):
                turn, _ = np.linalg.qr(rng.normal(size=(axes, axes)))
                tensor = turn @ tensor @ turn.T
                tensor = (tensor + tensor.T) / 2
        reaction = 0.0
        factors = np.ones(2)
        if not self._has_screens:
            reaction = self._has("reaction", 0.25) * 10.0 ** rng.uniform(-1, 2.5) / self._length**2
            factors[1] = 10.0 ** (self._has("interface", 0.35) * rng.uniform(-3, 3))
        self.medium = Medium(tensor, reaction, factors)
        self._layers = 10.0 ** (self._is_layered * rng.uniform(-2, 1, self._count))

    def _draw_place(self):
        """A place anywhere in the box, or on a vertex, or with one coordinate of a vertex."""
        rng = self._rng
        is_snapped = rng.random(self.dim) < rng.choice([0, 0.5, 1], p=[0.6, 0.2, 0.2])
        anywhere = self._exact(rng.uniform(-1, 1, self.dim) * self._halves)
        return np.where(is_snapped, rng.choice(self._nodes), anywhere)

    def _clearance(self, radius):
        return _CLEARANCE * self.medium.stretch * radius

    def _draw_wells(self):
        rng = self._rng
        self.bores = []
        self._walls = []
        count = rng.integers(1, 5 if self.dim == 2 else 3)
        while len(self.bores) < count:
            features = list(self.features)
            bore, wall = self._draw_bore()
            if self._is_known(bore, wall):
                self.bores.append(bore)
                self._walls.append(wall)
            else:
                self.features = features
        scale = self._length ** (self._axes - 2)
        self._rates = scale * rng.normal(size=count) * 10.0 ** rng.uniform(-2, 0, count)

    def _draw_bore(self):
        """A bore, and the tag of the wall that halves it, or 0."""
        rng = self._rng
        axes = self._axes
        halves = self._halves[:axes]
        radius = self._length * 10.0 ** -rng.uniform(self.dim, 5)
        gap = self._clearance(radius) * rng.uniform(1, 3)
        centre = self._draw_place()[:axes]
        half = None
        wall = 0
        is_diagonal = "full" not in self.features
        if self.bores and self._has("neighbours", 0.25):
            direction = rng.normal(size=axes)
            gap += self._clearance(self.bores[-1].radius)
            centre = self.bores[-1].centre + gap * direction / np.linalg.norm(direction)
        elif self._has("close", 0.15):
            centre[1] = halves[1] - gap
        elif is_diagonal and not self._has_screens and self._has("on a wall", 0.2):
            centre[1] = -halves[1]
            wall = 3
        if self._has_screens and not any(each.half is not None for each in self.bores):
            half = rng.uniform(-0.6, 0.6, 3) * halves * (1 if rng.random() < 0.6 else [0, 0, 1])
            half = self._exact(half)
        return Bore(self._exact(centre), radius, half), wall

    def _is_known(self, bore, wall):
        """Whether a bore keeps the distances that the reference needs."""
        clearance = self._clearance(bore.radius)
        reach = abs(bore.centre) + (0 if bore.half is None else abs(bore.half))
        gaps = self._halves[: self._axes] - reach
        if "interface" in self.features and bore.centre[0]:
            gaps = np.append(gaps, abs(bore.centre[0]))
        apart = [
            other.distance(bore.centre[None])[0] - self._clearance(other.radius)
            for other in self.bores
        ]
        return (np.append(np.delete(gaps, [1] * bool(wall)), apart) >= clearance).all()

    def _layer(self, x):
        """(point) The factor of the layer at x[point, axis]."""
        rows = (x[:, -1] / self._halves[-1] + 1) * self._count / 2
        return self._layers[rows.astype(int).clip(0, self._count - 1)]

    def _factor(self, x):
        return self._conductivity * self.medium.factor(x) * self._layer(x)

    def solution(self, x, without=()):
        """(point, 1 + axis) u and its gradient at x[point, axis], without some wells."""
        found = np.zeros((len(x), 1 + self.dim))
        found[:, 0] = self._offset
        for i, (bore, rate) in enumerate(zip(self.bores, self._rates, strict=True)):
            if i not in without:
                found[:, : 1 + self._axes] += rate * self.medium.potential(bore, x[:, : self._axes])
        return found

    def _rate(self, i):
        """The rate of a well as the library gets it."""
        thickness = 2 * self._halves[-1] * self._layers.mean() if self._is_layered else 1
        return self._conductivity * thickness * self._rates[i] / (2 if self._walls[i] else 1)

    def _well(self, i):
        bore = self.bores[i]
        centre = np.pad(bore.centre, (0, self.dim - self._axes)) + self._origin
        half = bore.half
        if self._is_layered:
            half = np.array([0, 0, self._rng.choice([-1, 1, 1.5]) * self._halves[2]])
        return (
            centre if half is None else (centre - half, centre + half),
            self._rate(i),
            bore.radius,
        )

    def _coefficients(self):
        cells = np.arange(self.mesh.topology.index_map(self.dim).size_local, dtype=np.int32)
        x = mesh.compute_midpoints(self.mesh, self.dim, cells)[:, : self.dim] - self._origin
        self._tensor = np.eye(self.dim) * 10.0 ** self._rng.uniform(-3, 0)
        self._tensor[: self._axes, : self._axes] = self.medium.tensor
        factors = self._factor(x)
        is_scalar = "tensor" not in self.features and not self._is_layered
        return {
            "diffusion": factors if is_scalar else np.multiply.outer(factors, self._tensor),
            "reaction": factors * self.medium.reaction if self.medium.reaction else None,
            "wells": [self._well(i) for i in range(len(self.bores))],
        }

    def _conditions(self):
        rng = self._rng
        dim = self.dim
        tags = range(1, 2 * dim + 1)
        kinds = {tag: rng.choice(["dirichlet", "neumann", "robin"]) for tag in tags}
        kinds[int(rng.choice([1, 2, 4]))] = "dirichlet"
        kinds |= dict.fromkeys([5, 6] * self._is_layered + [3] * any(self._walls), "neumann")
        self.features += sorted(map(str, set(kinds.values())))
        alpha = self._conductivity / self._length * 10.0 ** rng.uniform(-1, 3)

        def scalar(x):
            return self.solution(x[:dim].T - self._origin)[:, 0]

        def inflow(tag, x):
            axis, end = axis_and_end(tag)
            if axis == self._axes:
                return np.zeros(x.shape[1])
            x = x[:dim].T - self._origin
            # The flow of a well on this wall runs along it.
            slopes = self.solution(x, [i for i, wall in enumerate(self._walls) if wall == tag])[
                :, 1:
            ]
            return (2 * end - 1) * self._factor(x) * (slopes @ self._tensor[axis])

        def ambient(tag, x):
            return scalar(x) + inflow(tag, x) / alpha

        self.mesh.topology.create_connectivity(dim - 1, dim)
        facets = mesh.exterior_facet_indices(self.mesh.topology)
        x = mesh.compute_midpoints(self.mesh, dim - 1, facets)[:, :dim] - self._origin
        axes = abs(x / self._halves).argmax(axis=1)
        values = (2 * axes + 1 + (x[np.arange(len(x)), axes] > 0)).astype(np.int32)
        return {
            "dirichlet": {tag: scalar for tag in tags if kinds[tag] == "dirichlet"},
            "neumann": {tag: partial(inflow, tag) for tag in tags if kinds[tag] == "neumann"},
            "robin": {tag: (alpha, partial(ambient, tag)) for tag in tags if kinds[tag] == "robin"},
            "facet_tags": mesh.meshtags(self.mesh, dim - 1, facets, values),
        }

    # The exact quantities. Each is a function of the rules' fineness, and gives terms to add up.

    def _points_in(self, bore, degree, wall=0):
        """Points[point, axis] and weights for the mean over a bore's part in the box."""
        x, weights = bore.section(degree)
        if wall:  # The solution is not symmetric about the wall, so the rule's halves are turned.
            offsets = (x - bore.centre)[:, [1, 0, 2][: self._axes]]
            x, weights = bore.centre + offsets[offsets[:, 1] > 0], 2 * weights[offsets[:, 1] > 0]
        if bore.half is not None:
            t, along = rules.composite(np.linspace(-1, 1, 41), degree // 2 + 1)
            x = (x + np.multiply.outer(t, bore.half)[:, None]).reshape(-1, 3)
            weights = np.outer(along / 2, weights).ravel()
        return np.pad(x, [(0, 0), (0, self.dim - x.shape[1])]), weights

    def _in_bore(self, i, is_mean, fineness):
        """The terms of the mean of u over a bore, or of its value at the centre."""
        bore = self.bores[i]
        medium = self.medium
        x, weights = self._points_in(bore, 5 + 2 * fineness, self._walls[i])
        if not is_mean:
            x, weights = np.pad(bore.centre, (0, self.dim - self._axes))[None], np.ones(1)
        terms = [medium.own_potential(bore, is_mean, fineness) * self._rates[i]]
        if bore.half is not None and is_mean:
            # Each mean of one bore's potential over the other is the same, and this one is smooth.
            for other, rate in zip(self.bores[1:], self._rates[1:], strict=True):
                y, shares = other.section(5 + 2 * fineness)
                terms.append(rate * medium.potential(bore, y)[:, 0] @ shares)
            return np.array([self._offset, *terms])
        if "interface" in self.features:
            image = medium.potential(bore, x[:, : self._axes], is_direct=False)[:, 0]
            terms.append(self._rates[i] * image @ weights)
        return np.append(terms, self.solution(x, [i])[:, 0] * weights)

    def _sensed(self, sensor, fineness):
        x, weights = self._points_in(sensor, 5 + 2 * fineness)
        return self.solution(x)[:, 0] * weights

    def _draw_point(self, radius, may_touch):
        """A place that is clear of the bores, often just so. It may touch the boundary if asked."""
        rng = self._rng
        while True:
            x = self._draw_place()
            if rng.random() < 0.3:
                bore = self.bores[rng.integers(len(self.bores))]
                step = rng.normal(size=self._axes) * self._clearance(bore.radius + radius)
                x[: self._axes] = self._exact(bore.centre + step)
            gaps = [
                b.distance(x[None, : self._axes])[0] - self._clearance(b.radius) for b in self.bores
            ]
            walls = self._halves - abs(x)
            if "interface" in self.features and not (radius and x[0] == 0):
                walls = np.append(walls, abs(x[0]))
            if self._is_layered and not radius:
                walls = np.append(walls, abs(self._nodes[:, 2] - x[2]))
            is_inside = walls.min() > radius or (may_touch and walls.min() == 0)
            if is_inside and min(gaps) > self._clearance(radius):
                return x

    def _bubble(self):
        """A weight, and the terms of its integral against u by Green's formula.

        The weight is the source of a function that vanishes with its gradient on the boundary, and
        on the interface too.
        """
        waves = np.pi / (2 * self._halves) * np.where(np.arange(self.dim), 1, 2)
        x = ufl.SpatialCoordinate(self.mesh) - ufl.as_vector(self._origin - self._halves)
        v = np.prod([ufl.sin(wave * x[i]) ** 2 for i, wave in enumerate(waves)])
        source = self.medium.reaction * v - ufl.div(ufl.as_matrix(self._tensor) * ufl.grad(v))
        factor = ufl.conditional(x[0] > self._halves[0], *self.medium.factors[::-1])

        def terms(fineness):
            found = []
            for bore, wall, rate in zip(self.bores, self._walls, self._rates, strict=True):
                x, weights = self._points_in(bore, 7 + 4 * fineness, wall)
                values = (np.sin(waves * (x + self._halves)) ** 2).prod(axis=1)
                found.append(rate * values @ weights / (2 if wall else 1))
            return np.array(found)

        return factor * source, terms

    def candidates(self, rng):
        """Arguments for `enclose`, each with its exact quantity."""
        self._rng = rng
        i = int(rng.integers(len(self.bores)))
        bore = self.bores[i]
        if bore.centre[0] or "interface" not in self.features:
            yield {"well": i}, partial(self._in_bore, i, True)
            if not self._is_layered and (self.dim == 2 or not self._walls[i]):
                yield {"point": bore.centre + self._origin}, partial(self._in_bore, i, False)
        x = self._draw_point(0, may_touch=self.dim == 2)
        yield {"point": x + self._origin}, lambda fineness: self.solution(x[None])[:, 0]
        radius = self._halves.min() * 10.0 ** -rng.uniform(1.7, 4)
        sensor = Bore(self._draw_point(radius, may_touch=False), radius)
        yield (
            {"point": sensor.centre + self._origin, "radius": radius},
            partial(self._sensed, sensor),
        )
        if not self.medium.reaction:
            rates = np.array([self._rate(i) for i in range(len(self.bores))])
            yield {"inflow": tuple(range(1, 2 * self.dim + 1))}, lambda fineness: -rates
        if not self._is_layered and not self._offset:
            weight, terms = self._bubble()
            yield {"weight": weight}, terms

    def checks(self):
        """A few enclosures. The errors of fluxes near wells are tried in the other families."""
        rng = np.random.default_rng([self._seed, 11])
        trial = Trial(self, self._seed)
        found = list(self.candidates(rng))
        return [
            partial(trial.enclosure, *found[i]) for i in rng.permutation(len(found))[:_ENCLOSURES]
        ]

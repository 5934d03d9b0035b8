"""Seeded problems with known solutions, in SI units, for the search for counterexamples.

Everything is stated in coordinates ξ on the unit square or cube, which a `Shape` maps into space.
The scalar u and the flux p are chosen, and all data follow from them.
"""

import itertools

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import rtrecover

from . import grids

SLIT = 9  # its tag; the sides have 2·axis + 1 at ξ = 0, and 2·axis + 2 at ξ = 1
CONTACT = 10  # the tag of the plane ξ₁ = ½, if that is one


class Shape:
    """x = origin + extent (ξ + bend ξ₀ (1 − ξ₀) e₁). Quadratic cells hold this map exactly."""

    def __init__(self, origin, extent, bend):
        self.origin, self.extent, self.bend = origin[:, None], extent[:, None], bend
        self.dim = len(extent)

    def _bulge(self, xi):
        return np.outer(np.eye(self.dim)[1], self.bend * xi[0] * (1 - xi[0]))

    def place(self, xi):
        """(axis, point) x."""
        return self.origin + self.extent * (xi + self._bulge(xi))

    def locate(self, x):
        """(axis, point) ξ."""
        straight = (x[: self.dim] - self.origin) / self.extent
        return straight - self._bulge(straight)

    def gradient(self, xi, slopes):
        """The gradient in x that goes with slopes[axis, point] in ξ."""
        sheared = np.outer(np.eye(self.dim)[0], self.bend * (1 - 2 * xi[0]) * slopes[1])
        return (slopes - sheared) / self.extent

    def normal(self, xi, tag):
        """The outward normal of a side."""
        slopes = np.outer(np.eye(self.dim)[(tag - 1) // 2], np.full(xi.shape[1], (-1.0) ** tag))
        gradient = self.gradient(xi, slopes)
        return gradient / np.linalg.norm(gradient, axis=0)


class Waves:
    """The sum of three plane waves in ξ."""

    degree = None

    def __init__(self, rng, numbers):
        self._numbers = numbers * rng.uniform(-1, 1, (3, len(numbers)))
        self._phases = rng.uniform(0, 2 * np.pi, (3, 1))

    def __call__(self, xi):
        """(point) The values."""
        return np.sin(self._numbers @ xi + self._phases).sum(axis=0)

    def slopes(self, xi):
        """(axis, point) The gradient in ξ."""
        return self._numbers.T @ np.cos(self._numbers @ xi + self._phases)


class Ridges:
    """The sum of three Legendre polynomials, each along a direction in ξ."""

    def __init__(self, rng, dim, degree):
        self.degree, self._legendre = degree, np.polynomial.Legendre.basis(degree)
        directions = np.vstack([np.eye(dim)[rng.integers(dim)], rng.normal(size=(2, dim))])
        self._directions = 2 * directions / abs(directions).sum(axis=1, keepdims=True)

    def __call__(self, xi):
        """(point) The values."""
        return self._legendre(self._directions @ (xi - 0.5)).sum(axis=0)

    def slopes(self, xi):
        """(axis, point) The gradient in ξ."""
        return self._directions.T @ self._legendre.deriv()(self._directions @ (xi - 0.5))


class Well:
    """The radial flow from a disc or ball, whose rim is as soft as the manual says."""

    def __init__(self, centre, rate, radius):
        self.centre, self.rate, self.radius, self._dim = centre, rate, radius, len(centre)

    def _enclosed(self, r):
        """The integral of the density times r^(dim − 1), in radii."""
        dim, half = self._dim, (1 / 256 if self._dim == 2 else 1 / 20) / 2
        a, b = 1 - half, 1 + half
        rim = np.clip(r, a, b)
        ramp = b * (rim**dim - a**dim) / dim - (rim ** (dim + 1) - a ** (dim + 1)) / (dim + 1)
        return np.minimum(r, a) ** dim / dim + ramp / (b - a)

    def flux(self, x):
        """(axis, point) p."""
        offsets = x[: self._dim] - self.centre[:, None]
        r = np.linalg.norm(offsets, axis=0)
        share = self._enclosed(r / self.radius) / self._enclosed(2.0)
        return -self.rate * share * offsets / (2 * (self._dim - 1) * np.pi * r**self._dim)

    def potential(self, x):
        """Outside the well, for a unit diffusion."""
        r = np.linalg.norm(x[: self._dim] - self.centre[:, None], axis=0)
        return self.rate * (-np.log(r) / (2 * np.pi) if self._dim == 2 else 1 / (4 * np.pi * r))


class Drawn:
    """One problem, on simplices; or with `bricks`, on quadrilaterals or hexahedra.

    Attributes:
        problem: The `MixedProblem`.
        coefficients: Its arguments, but for the conditions.
        features: Words for what it has.
        layer: The ξ₀ of a plane of the mesh on which the diffusion nearly vanishes, or None.
        kinds: For each tag, the kind of its condition.
        robin: For some tags, α as a function of ξ.
        contact: With the argument of this name, its conductance as a function of ξ; else None.
    """

    def __init__(self, seed, comm=MPI.COMM_WORLD, bricks=False, contact=False):
        self.bricks, self._has_contact = bricks, contact
        self._rng = rng = np.random.default_rng([seed, 7])
        self.dim = dim = int(rng.choice([2, 2, 3]))
        self.degree = int(rng.integers(1, 6 - dim))
        self.features = [f"{dim}D", f"k={self.degree}", *(["bricks"] if bricks else [])]
        self._length, self._conductivity, self._level = 10.0 ** rng.uniform(
            [-3, -15, -2], [3, 3, 7]
        )

        has_well = not contact and self._has("well", 0.1)
        self._draw_mesh(comm, plain=has_well)
        self._draw_diffusion(plain=has_well)
        self._draw_solution(has_well)
        self.contact = self._draw_coefficient(3) if contact else None
        self.coefficients = self._coefficients()
        self.problem = rtrecover.MixedProblem(
            self.mesh, self.degree, **self.coefficients, **self._conditions()
        )

    def _has(self, feature, chance):
        found = self._rng.random() < chance
        self.features += [feature] * found
        return found

    def _draw_mesh(self, comm, plain):
        rng, dim = self._rng, self.dim
        extent, n = np.ones(dim), 2 * int(rng.integers(1, 6 if dim == 2 else 3))
        if not plain and self._has("stretched", 0.3):
            extent[rng.integers(dim)] = 1 / rng.choice([10, 30, 300])
        curved = not plain and self._has("curved", 0.2)
        origin = self._length * rng.choice([0, 0, 100]) * rng.normal(size=dim)
        self.shape = Shape(origin, self._length * extent, curved * rng.uniform(-1, 1))
        self._slit = not (plain or self._has_contact) and self._has("slit", 0.15)

        points, cells = self._draw_bricks(n) if self.bricks else _halved_grid(rng, dim, n)
        if curved:
            points, cells = grids.quadratic(points, cells)
        x = np.ascontiguousarray(self.shape.place(points.T).T)
        self.mesh = msh = grids.distribute(x, cells, comm, order=1 + curved)

        def tags_at(xi):
            tags = SLIT * (self._slit & np.isclose(xi[1], 0.5) & (xi[0] < 0.5))
            tags += CONTACT * (self._has_contact & np.isclose(xi[1], 0.5))
            for tag in range(1, 2 * dim + 1):
                tags[np.isclose(xi[(tag - 1) // 2], (tag - 1) % 2)] = tag
            return tags.astype(np.int32)

        msh.topology.create_entities(dim - 1)
        msh.topology.create_connectivity(dim - 1, dim)
        msh.topology.create_entity_permutations()
        facets = msh.topology.index_map(dim - 1)
        facets = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
        count = 2 ** (dim - 1) if self.bricks else dim
        corners = mesh.entities_to_geometry(msh, dim - 1, facets)[:, :count]
        tags = tags_at(self.shape.locate(msh.geometry.x.T)[:, corners].mean(axis=2))
        self._facet_tags = mesh.meshtags(msh, dim - 1, facets[tags > 0], tags[tags > 0])

    def _draw_bricks(self, n):
        """Points and cells in random order and orientation. The planes ξ = ½ stay in place."""
        rng, dim = self._rng, self.dim
        if dim == 2 and self._has("unstructured", 0.2):
            points, cells = grids.as_quadrilaterals(*_halved_grid(rng, dim, min(n, 4)))
            return grids.turn_bricks(points, cells, rng)
        points, cells = grids.bricks(n, dim=dim)
        index = np.rint(n * points).astype(int)
        # Either each point moves on its own, as far as convexity allows, or whole planes do.
        if n > 2 and self._has("distorted", 0.6):
            moves = rng.choice([0.1, 1]) * (0.6 / dim - 0.05) * rng.uniform(-1, 1, index.shape)
        else:
            moves = rng.choice([0, 0.45]) * rng.uniform(-1, 1, (n + 1, dim))[index, range(dim)]
        return grids.turn_bricks((index + moves * (index % (n // 2) > 0)) / n, cells, rng)

    def _draw_diffusion(self, plain):
        """K is a tensor, times a function of ξ, times a factor for each of a few materials."""
        rng, dim = self._rng, self.dim
        self._tensor, self._factors = self._conductivity * np.eye(dim), np.ones(1)
        self._profile, self.layer = (lambda xi: 1 + 0 * xi[0]), None
        if plain:
            return
        if self._has("anisotropic", 0.3):
            axes = (
                np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.random() < 0.4 else np.eye(dim)
            )
            sizes = rng.permutation(np.geomspace(1, 10.0 ** rng.choice([1, 3, 6]), dim))
            self._tensor = self._conductivity * (axes * sizes) @ axes.T
        if self._has("vanishing", 0.15):
            least, self.layer = 10.0 ** -rng.uniform(1, 7), rng.choice([0, 0.5, 1])
            # The sign of the real part lets a complex step through.
            self._profile = lambda xi: (
                least + (xi[0] - self.layer) * np.sign(xi[0].real - self.layer)
            )
        elif self._has("varying", 0.3):
            waves, strength = Waves(rng, np.full(dim, 3.0)), rng.uniform(0.2, 2)
            self._profile = lambda xi: np.exp(strength * waves(xi))
        if self._has("materials", 0.2):
            self._factors = (10.0 ** rng.choice([1, 3, 6])) ** rng.permutation(np.linspace(0, 1, 4))

    def _draw_solution(self, has_well):
        rng, dim, extent = self._rng, self.dim, self.shape.extent[:, 0]
        # The solution is squeezed with the cells, or is as slow across them as along them.
        numbers = rng.choice([1.5, 3, 6]) * (extent / extent.max() if rng.random() < 0.5 else 1)
        self._form = Waves(rng, numbers * np.ones(dim))
        if self._has("polynomial", 0.2):
            self._form = Ridges(rng, dim, int(rng.integers(self.degree + 1, 12 - 2 * dim)))
        self._offset, self.well = rng.choice([0, 0, 300]), None
        if has_well:
            centre = np.where(rng.random(dim) < 0.3, 0.5, rng.uniform(0.25, 0.75, dim))
            rate = self._conductivity * self._level * self._length ** (dim - 2) * rng.normal()
            radius = self._length * 10.0 ** -rng.uniform(1, 4)
            self.well = Well(self.shape.place(centre[:, None])[:, 0], rate, radius)
        self._reaction = 0.0
        if not has_well and self._has("reaction", 0.3):
            self._reaction = self._conductivity / self._length**2 * 10.0 ** rng.uniform(-2, 7)

    @property
    def materials(self):
        """(cell) Each owned cell's material."""
        numbers = self.mesh.topology.original_cell_index
        owned = self.mesh.topology.index_map(self.dim).size_local
        return (numbers[:owned] % len(self._factors)).astype(np.int32)

    def diffusion(self, xi, material):
        """(i, j, point) K."""
        return self._tensor[..., None] * self._factors[material] * self._profile(xi)

    def _smooth_gradient(self, xi):
        return self._level * self.shape.gradient(xi, self._form.slopes(xi))

    def _smooth_flux(self, xi):
        return self._profile(xi) * (self._tensor @ self._smooth_gradient(xi))

    def flux(self, xi):
        """(axis, point) p."""
        return self._smooth_flux(xi) + (self.well.flux(self.shape.place(xi)) if self.well else 0)

    def _opening(self, xi):
        """What makes u jump across the slit or the contact."""
        side = np.sign(xi[1].real - 0.5)
        if not self.contact:
            return (
                self._opens * self._level * side * np.where(xi[0].real < 0.5, 0.5 - xi[0], 0) ** 3
            )
        on_plane = np.array([xi[0], 0 * xi[1] + 0.5, *xi[2:]])
        normal = self.shape.gradient(on_plane, np.outer(np.eye(self.dim)[1], 1 + 0 * xi[0]))
        across = (self._smooth_flux(on_plane) * normal).sum(axis=0) / (normal**2).sum(axis=0) ** 0.5
        return side * across / (2 * self.contact(on_plane))

    def _opening_gradient(self, xi):
        slopes = [self._opening(xi + 1e-30j * e[:, None]).imag * 1e30 for e in np.eye(self.dim)]
        return self.shape.gradient(xi, np.array(slopes))

    def scalar(self, xi):
        """(point) u, outside the well."""
        u = self._level * (self._offset + self._form(xi)) + self._opening(xi)
        if self.well:
            u = u + self.well.potential(self.shape.place(xi)) / self._conductivity
        return u

    def gradient(self, xi):
        """(axis, point) ∇u."""
        gradient = self._smooth_gradient(xi) + self._opening_gradient(xi)
        if self.well:
            gradient = gradient + self.well.flux(self.shape.place(xi)) / self._conductivity
        return gradient

    def approximation(self, rng):
        """A Lagrange function near u. It may be off everywhere, on the boundary too."""
        degree = int(rng.integers(1, min(self.degree + 1, 5 - self.dim) + 1))
        noise, size = Waves(rng, np.full(self.dim, 40.0)), rng.choice([0, 0, 1e-3, 0.1])

        def values(x):
            xi = self.shape.locate(x)
            with np.errstate(divide="ignore"):
                u = self.scalar(xi) / self._level
            return self._level * (u.clip(self._offset - 9, self._offset + 9) + size * noise(xi))

        u_h = fem.Function(fem.functionspace(self.mesh, ("Lagrange", degree)))
        u_h.interpolate(values)
        return u_h

    def _source(self, xi):
        slopes = [self._smooth_flux(xi + 1e-30j * e[:, None]).imag * 1e30 for e in np.eye(self.dim)]
        by_component = np.swapaxes(slopes, 0, 1)
        divergence = sum(self.shape.gradient(xi, by_component[i])[i] for i in range(self.dim))
        return self._reaction * self.scalar(xi) - divergence if self._reaction else -divergence

    def _force(self, xi, material):
        """The body force makes up for the opening, and for the materials."""
        share = 1 - 1 / self._factors[material]
        return share * self._smooth_gradient(xi) + self._opening_gradient(xi)

    def _data(self, function, *arguments, shape=()):
        """A Python function of x; or a DG function, where that holds a polynomial exactly."""

        def of_x(x):
            return function(self.shape.locate(x), *arguments)

        others = {"curved", "slit", "well", "varying", "vanishing"}
        if not self._form.degree or self.contact or others & set(self.features):
            return of_x
        data = fem.Function(fem.functionspace(self.mesh, ("DG", self._form.degree, shape)))
        data.interpolate(of_x)
        return data

    def _coefficients(self):
        self._slit_kind = self._rng.choice(["neumann", "neumann", "dirichlet"])
        self._opens = self._slit and self._slit_kind == "neumann"
        materials, dim = range(len(self._factors)), self.dim
        cells = np.arange(len(self.materials), dtype=np.int32)
        data = {
            "source": self._data(self._source),
            "diffusion": {each: self._tensor * self._factors[each] for each in materials},
            "reaction": self._reaction or None,
            "cell_tags": mesh.meshtags(self.mesh, dim, cells, self.materials),
        }
        if {"varying", "vanishing"} & set(self.features):
            data["diffusion"] = {each: self._data(self.diffusion, each) for each in materials}
        if self._opens or self.contact or len(materials) > 1:
            data["body_force"] = {i: self._data(self._force, i, shape=(dim,)) for i in materials}
        if self.well:
            data["wells"] = [(self.well.centre, self.well.rate, self.well.radius)]
        return data

    def _conditions(self):
        rng, dim = self._rng, self.dim
        kinds = rng.choice(["dirichlet", "neumann", "robin"], 2 * dim, p=[0.4, 0.35, 0.25])
        if self._has("all Neumann", 0.08):
            kinds[:] = "neumann"
        kinds = dict(enumerate(kinds, start=1)) | ({SLIT: self._slit_kind} if self._slit else {})
        self.kinds = kinds
        tags = {kind: [tag for tag in kinds if kinds[tag] == kind] for kind in kinds.values()}
        self.features += [str(kind) for kind in sorted(tags)]
        self.robin = {tag: self._draw_coefficient(tag) for tag in tags.get("robin", [])}

        def ambient(xi, tag):
            outflow = (self.flux(xi) * self.shape.normal(xi, tag)).sum(axis=0)
            return self.scalar(xi) + outflow / self.robin[tag](xi)

        def pair(tag):
            return (
                lambda x: self.robin[tag](self.shape.locate(x)),
                lambda x: ambient(self.shape.locate(x), tag),
            )

        return {
            "dirichlet": dict.fromkeys(tags.get("dirichlet", []), self._data(self.scalar)),
            "neumann": dict.fromkeys(tags.get("neumann", []), self._data(self.flux, shape=(dim,))),
            "robin": {tag: pair(tag) for tag in self.robin},
            "contact": self.contact and {CONTACT: lambda x: self.contact(self.shape.locate(x))},
            "facet_tags": self._facet_tags,
        }

    def _draw_coefficient(self, tag):
        """A Robin coefficient, constant or monotonic along its side."""
        rng, axis = self._rng, (tag - 1) // 2
        across = self._tensor[axis, axis] / self.shape.extent[axis, 0]
        size, along = across * 10.0 ** rng.choice([-2, 0, 0, 1, 3, 8]), (axis + 1) % self.dim
        if not self._has("varying α", 0.5):
            return lambda xi: size + 0 * xi[0]
        if rng.random() < 0.5:
            least = 10.0 ** -rng.uniform(0, 3)
            return lambda xi: size * (least + xi[along])
        slope = rng.uniform(-12, 12)
        return lambda xi: size * np.exp(slope * (xi[along] - 0.5))


def _halved_grid(rng, dim, n):
    """Kuhn's simplices on a perturbed grid, in random order. The planes ξ = ½ stay in place."""
    index = np.stack(np.meshgrid(*dim * [np.arange(n + 1)], indexing="ij"), -1).reshape(-1, dim)
    moves = rng.choice([0, 0.6 / dim - 0.05]) * rng.uniform(-1, 1, index.shape)
    points = (index + moves * (index % (n // 2) > 0)) / n
    strides = (n + 1) ** np.arange(dim)[::-1]
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    cells = (np.flatnonzero((index < n).all(axis=1))[:, None, None] + paths).reshape(-1, dim + 1)
    return points, rng.permuted(rng.permutation(cells), axis=1)

"""Seeded problems with known solutions, in SI units, for the search for counterexamples.

Everything is stated in coordinates ξ on the unit square or cube, which a `Shape` maps into space.
The scalar u and the flux p are chosen, and all data follow from them.
"""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh

import rtrecover
from rtrecover.bridge import versions

from . import grids
from .closed_forms import Ridges, Waves, Well
from .domains import Box, Shape, axis_and_end, on_plane
from .rules import hats

SLIT = 9  # the tag of the part ξ₀ < ½ of the plane ξ₁ = ½, if that is a slit
CONTACT = 10  # the tag of the plane ξ₁ = ½, if that is one


class Drawn:
    """One problem, on simplices; or with `bricks`, on quadrilaterals or hexahedra.

    Tests name seeds, so a seed must keep its problem. New features belong in `Varied`.

    Attributes:
        problem: The `MixedProblem`.
        coefficients: Its arguments, but for the conditions.
        conditions: Its other arguments.
        boxes: The connected parts of the domain.
        band: The solution's form if K jumps inside the cells, or None.
        is_its_mesh: Whether the mesh is exactly the domain, as the rules for a true error need.
        features: Words for what it has.
        layer: The ξ₀ of a plane of the mesh on which the diffusion nearly vanishes, or None.
        kinds: For each tag, the kind of its condition.
        robin: For some tags, α as a function of ξ.
        contact: With the argument of this name, its conductance as a function of ξ; else None.
    """

    band = None
    is_its_mesh = True

    def __init__(self, seed, comm=MPI.COMM_WORLD, bricks=False, contact=False):
        self.bricks = bricks
        self._has_contact = contact
        self._rng = rng = np.random.default_rng([seed, 7])
        self.dim = dim = int(rng.choice([2, 2, 3]))
        self.degree = int(rng.integers(1, 6 - dim))
        self.features = [f"{dim}D", f"k={self.degree}", *(["bricks"] if bricks else [])]
        self._length, self._conductivity, self._level = 10.0 ** rng.uniform(
            [-3, -15, -2], [3, 3, 7]
        )
        self._draw(comm, has_well=not contact and self._has("well", 0.1))

    def _draw(self, comm, has_well):
        self.boxes = [Box(np.zeros(self.dim), np.ones(self.dim))]
        self._draw_mesh(comm, plain=has_well)
        self._draw_diffusion(plain=has_well)
        self._draw_solution(has_well)
        self.contact = self._draw_coefficient(3) if self._has_contact else None
        self.coefficients = self._coefficients()
        self.conditions = self._conditions()
        self.problem = self.at_degree(self.degree)

    def at_degree(self, degree):
        """A new `MixedProblem` with the same data, at any degree."""
        return rtrecover.MixedProblem(self.mesh, degree, **self.coefficients, **self.conditions)

    def _has(self, feature, chance):
        found = self._rng.random() < chance
        self.features += [feature] * found
        return found

    def _draw_mesh(self, comm, plain):
        rng = self._rng
        dim = self.dim
        extent = np.ones(dim)
        n = 2 * int(rng.integers(1, 6 if dim == 2 else 3))
        if not plain and self._has("stretched", 0.3):
            extent[rng.integers(dim)] = 1 / rng.choice([10, 30, 300])
        curved = not plain and self._has("curved", 0.2)
        origin = self._length * rng.choice([0, 0, 100]) * rng.normal(size=dim)
        self.shape = Shape(origin, self._length * extent, curved * rng.uniform(-1, 1))
        self._slit = not (plain or self._has_contact) and self._has("slit", 0.15)

        points, cells = self._draw_bricks(n) if self.bricks else _halved_grid(rng, dim, n)
        self._create_mesh(comm, points, cells, curved)

    def _create_mesh(self, comm, points, cells, curved):
        """Map cells from ξ into space, and tag their facets."""
        dim = self.dim
        if curved:
            points, cells = grids.quadratic(points, cells)
        x = np.ascontiguousarray(self.shape.place(points.T).T)
        self.mesh = msh = grids.distribute(x, cells, comm, order=1 + curved)

        def tags_at(xi):
            tags = SLIT * (self._slit & on_plane(xi[1], 0.5) & (xi[0] < 0.5))
            tags += CONTACT * (self._has_contact & on_plane(xi[1], 0.5))
            for tag in range(1, 2 * dim + 1):
                axis, end = axis_and_end(tag)
                tags[on_plane(xi[axis], end)] = tag
            return tags.astype(np.int32)

        msh.topology.create_entities(dim - 1)
        msh.topology.create_connectivity(dim - 1, dim)
        msh.topology.create_entity_permutations()
        facets = msh.topology.index_map(dim - 1)
        facets = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
        count = 2 ** (dim - 1) if self.bricks else dim
        corners = mesh.entities_to_geometry(msh, dim - 1, facets)[:, :count]
        # Far from the origin, rounding would move a located point off its plane.
        xi = points[msh.geometry.input_global_indices].T
        tags = tags_at(xi[:, corners].mean(axis=2))
        self._facet_tags = mesh.meshtags(msh, dim - 1, facets[tags > 0], tags[tags > 0])

    def _draw_bricks(self, n):
        """Points and cells in random order and orientation. The planes ξ = ½ stay in place."""
        rng = self._rng
        dim = self.dim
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
        rng = self._rng
        dim = self.dim
        self.tensor = self._conductivity * np.eye(dim)
        self._factors = np.ones(1)
        self._profile = lambda xi: 1 + 0 * xi[0]
        self.layer = None
        if plain:
            return
        if self._has("anisotropic", 0.3):
            axes = (
                np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.random() < 0.4 else np.eye(dim)
            )
            sizes = rng.permutation(np.geomspace(1, 10.0 ** rng.choice([1, 3, 6]), dim))
            self.tensor = self._conductivity * (axes * sizes) @ axes.T
        if self._has("vanishing", 0.15):
            least = 10.0 ** -rng.uniform(1, 7)
            self.layer = rng.choice([0, 0.5, 1])
            # The sign of the real part lets a complex step through.
            self._profile = lambda xi: (
                least + (xi[0] - self.layer) * np.sign(xi[0].real - self.layer)
            )
        elif self._has("varying", 0.3):
            waves = Waves(rng, np.full(dim, 3.0))
            strength = rng.uniform(0.2, 2)
            self._profile = lambda xi: np.exp(strength * waves(xi))
        if self._has("materials", 0.2):
            self._factors = (10.0 ** rng.choice([1, 3, 6])) ** rng.permutation(np.linspace(0, 1, 4))

    def _draw_solution(self, has_well):
        rng = self._rng
        dim = self.dim
        extent = self.shape.extent[:, 0]
        # The solution is squeezed with the cells, or is as slow across them as along them.
        numbers = rng.choice([1.5, 3, 6]) * (extent / extent.max() if rng.random() < 0.5 else 1)
        self._form = Waves(rng, numbers * np.ones(dim))
        if self._has("polynomial", 0.2):
            self._form = Ridges(rng, dim, int(rng.integers(self.degree + 1, 12 - 2 * dim)))
        self._offset = rng.choice([0, 0, 300])
        self.well = self._draw_well() if has_well else None
        self._reaction = 0.0
        if not has_well and self._has("reaction", 0.3):
            self._reaction = self._conductivity / self._length**2 * 10.0 ** rng.uniform(-2, 7)

    def _draw_well(self):
        rng = self._rng
        dim = self.dim
        xi = np.where(rng.random(dim) < 0.3, 0.5, rng.uniform(0.25, 0.75, dim))
        rate = self._conductivity * self._level * self._length ** (dim - 2) * rng.normal()
        radius = self._length * 10.0 ** -rng.uniform(1, 4)
        # The centre is rounded as the library will get it.
        centre = self.shape.place(xi[:, None]) - self.shape.origin
        return Well(centre[:, 0], rate, radius)

    def draw_sensor(self, rng):
        """The centre and the radius of a sensor near one corner."""
        centre = self.shape.place(np.full((self.dim, 1), 0.92))[:, 0]
        return centre, self.shape.extent.min() * 10.0 ** -rng.uniform(1.8, 4)

    @property
    def corners(self):
        """(cell, corner, axis) The ξ of the corners of all cells on this rank."""
        count = len(basix.geometry(self.mesh.basix_cell()))
        nodes = versions.geometry_nodes(self.mesh)[:, :count]
        return self.shape.locate(self.mesh.geometry.x.T).T[nodes]

    def cuts(self, axis):
        """The ξ along an axis at which the data or the solution may have a kink or a jump."""
        ends = [corner[axis] for box in self.boxes for corner in box]
        return np.unique([0.5, *ends, *(self.band.edges if self.band and axis == 0 else ())])

    def part(self, xi):
        """(point) The number of the box in which each point lies."""
        return np.zeros(xi.shape[1], int)

    def floats(self, box):
        """Whether nothing fixes the level of u in one of the boxes."""
        fixing = [tag for tag, kind in self.kinds.items() if kind != "neumann"]
        return not (self._reaction or any(tag == SLIT or box.touches(tag) for tag in fixing))

    @property
    def materials(self):
        """(cell) Each owned cell's material."""
        numbers = self.mesh.topology.original_cell_index
        owned = self.mesh.topology.index_map(self.dim).size_local
        return (numbers[:owned] % len(self._factors)).astype(np.int32)

    def diffusion(self, xi, material):
        """(i, j, point) K."""
        return self.tensor[..., None] * self.factor(xi, material)

    def factor(self, xi, material):
        """(point) K over the constant `tensor`."""
        return self._factors[material] * self._profile(xi)

    def _smooth_gradient(self, xi):
        return self._level * self.shape.gradient(xi, self._form.slopes(xi))

    def _smooth_flux(self, xi):
        return self._profile(xi) * (self.tensor @ self._smooth_gradient(xi))

    def flux(self, xi):
        """(axis, point) p."""
        return self._smooth_flux(xi) + (self.well.flux(self.shape.offsets(xi)) if self.well else 0)

    def _opening(self, xi):
        """What makes u jump across the slit or the contact."""
        if not (self._opens or self.contact):
            return 0.0
        side = np.sign(xi[1].real - 0.5)
        if not self.contact:
            behind_tip = np.where(xi[0].real < 0.5, 0.5 - xi[0], 0)
            return self._level * side * behind_tip * behind_tip**2
        foot = np.array([xi[0], 0 * xi[1] + 0.5, *xi[2:]])
        normal = self.shape.gradient(foot, np.outer(np.eye(self.dim)[1], 1 + 0 * xi[0]))
        across = (self._smooth_flux(foot) * normal).sum(axis=0) / (normal**2).sum(axis=0) ** 0.5
        return side * across / (2 * self.contact(foot))

    def _opening_gradient(self, xi):
        if not (self._opens or self.contact):
            return np.zeros_like(xi)
        slopes = [self._opening(xi + 1e-30j * e[:, None]).imag * 1e30 for e in np.eye(self.dim)]
        return self.shape.gradient(xi, np.array(slopes))

    def scalar(self, xi):
        """(point) u, outside the well."""
        u = self._level * (self._offset + self._form(xi)) + self._opening(xi)
        if self.well:
            u = u + self.well.potential(self.shape.offsets(xi)) / self._conductivity
        return u

    def gradient(self, xi):
        """(axis, point) ∇u."""
        gradient = self._smooth_gradient(xi) + self._opening_gradient(xi)
        if self.well:
            gradient = gradient + self.well.flux(self.shape.offsets(xi)) / self._conductivity
        return gradient

    def approximation(self, rng):
        """A Lagrange function near u. It may be off everywhere, on the boundary too."""
        degree = int(rng.integers(1, min(self.degree + 1, 5 - self.dim) + 1))
        noise = Waves(rng, np.full(self.dim, 40.0))
        size = rng.choice([0, 0, 1e-3, 0.1])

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

        others = {"curved", "slit", "well", "screen", "varying", "vanishing"}
        if not self._form.degree or self.contact or others & set(self.features):
            return of_x
        data = fem.Function(fem.functionspace(self.mesh, ("DG", self._form.degree, shape)))
        # DOLFINx would interpolate at rounded x, and so change the polynomial far from the origin.
        space = data.function_space
        xi = hats(self.mesh.basix_cell(), space.element.basix_element.points)[0] @ self.corners
        values = function(xi.reshape(-1, self.dim).T, *arguments)
        data.x.array.reshape(-1, *shape)[space.dofmap.list.ravel()] = values.T
        return data

    def _coefficients(self):
        self._slit_kind = self._rng.choice(["neumann", "neumann", "dirichlet"])
        self._opens = self._slit and self._slit_kind == "neumann"
        materials = range(len(self._factors))
        dim = self.dim
        cells = np.arange(len(self.materials), dtype=np.int32)
        data = {
            "source": self._data(self._source),
            "diffusion": {each: self.tensor * self._factors[each] for each in materials},
            "reaction": self._reaction or None,
            "cell_tags": mesh.meshtags(self.mesh, dim, cells, self.materials),
        }
        if {"varying", "vanishing", "band"} & set(self.features):
            data["diffusion"] = {each: self._data(self.diffusion, each) for each in materials}
        if self._opens or self.contact or len(materials) > 1:
            data["body_force"] = {i: self._data(self._force, i, shape=(dim,)) for i in materials}
        if self.well:
            data["wells"] = [self.well.argument(self.shape.origin[:, 0])]
        return data

    def _draw_kinds(self):
        """The kind of condition for each tag."""
        names = ["dirichlet", "neumann", "robin"]
        kinds = self._rng.choice(names, 2 * self.dim, p=[0.4, 0.35, 0.25])
        if self._has("all Neumann", 0.08):
            kinds[:] = "neumann"
        return dict(enumerate(kinds, start=1)) | ({SLIT: self._slit_kind} if self._slit else {})

    def _conditions(self):
        dim = self.dim
        self.kinds = kinds = self._draw_kinds()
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
        rng = self._rng
        axis = (tag - 1) // 2
        across = self.tensor[axis, axis] / self.shape.extent[axis, 0]
        size = across * 10.0 ** rng.choice([-2, 0, 0, 1, 3, 8])
        along = (axis + 1) % self.dim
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
    cells = grids.kuhn(grids.bricks(n, dim=dim)[1])
    return points, rng.permuted(rng.permutation(cells), axis=1)

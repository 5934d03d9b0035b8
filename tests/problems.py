"""Random problems with known solutions, and errors against them.

Any smooth u and p solve the equation for any diffusion, if the body force makes up the difference.
All data are Python functions, so that few forms are compiled.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases import grids
from fields import evaluate
from meshes import WORLD, from_arrays, shuffled, tag_sides
from rtrecover.bridge import versions


def square(n=8, **options):
    """The unit square, and the tags 1 to 4 for its left, right, bottom and top."""
    msh = mesh.create_unit_square(WORLD, n, n, **options)
    return msh, tag_sides(msh)


def driven(msh, tags, degree=1, **data):
    """U = 1 on the left and 0 on the right, between walls."""
    data = {"dirichlet": {1: 1, 2: 0}, "neumann": 0} | data
    return rtrecover.MixedProblem(msh, degree, facet_tags=tags, **data)


def with_inner(msh, tags, where, tag):
    """The tags, and one more on the inner facets where a function of x holds."""
    inner = np.setdiff1d(mesh.locate_entities(msh, tags.dim, where), tags.indices)
    facets, values = np.append(tags.indices, inner), np.append(tags.values, 0 * inner + tag)
    return mesh.meshtags(msh, tags.dim, np.sort(facets), values[np.argsort(facets)])


def random_mesh(dim, n, seed, comm=WORLD, bricks=False):
    """A perturbed grid in random order, dealt to the ranks in blocks, with or without ghosts."""
    if bricks:
        points, cells = grids.bricks(n, seed, dim, shift=0.4 / dim, turned=True)
    else:
        points, cells = shuffled(*grids.perturbed(n, seed, dim), seed)
    ranks = (3 * points[cells].mean(axis=1)[:, seed % dim]).astype(int) * (seed % 5 > 0)
    ghost_mode = [mesh.GhostMode.none, mesh.GhostMode.shared_facet][seed % 2]
    return from_arrays(points, cells, comm, ghost_mode, ranks)


def by_input(msh, values):
    """The owned cells' rows of values that are listed in the cells' input order."""
    return values[
        msh.topology.original_cell_index[: msh.topology.index_map(msh.topology.dim).size_local]
    ]


def random_tensors(rng, count, dim, contrast):
    """Symmetric and positive definite, with sizes that span the contrast."""
    factors = rng.normal(size=(count, dim, dim))
    sizes = contrast ** rng.permutation(np.linspace(0, 1, count))
    return sizes[:, None, None] * (factors @ factors.swapaxes(1, 2) + 0.3 * np.eye(dim))


def sampled(field, points):
    """(cell, point, ...) A function's values on the owned cells, by DOLFINx."""
    msh = next(each for each in ufl.algorithms.extract_coefficients(field)).function_space.mesh
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    return evaluate(fem.Expression(field, points, msh.comm), msh, cells)


class Quadrature:
    """A rule on the owned cells: x (3, cell, point), and dx (cell, point)."""

    def __init__(self, msh, degree=14):
        dim = msh.topology.dim
        self.comm = msh.comm
        self.points, weights = basix.make_quadrature(msh.basix_cell(), degree)
        owned, element = msh.topology.index_map(dim).size_local, versions.coordinate_element(msh)
        nodes = msh.geometry.x[versions.geometry_nodes(msh)[:owned]]
        variant = basix.LagrangeVariant(int(element.variant))
        shapes = basix.create_element(
            basix.ElementFamily.P, msh.basix_cell(), element.degree, variant
        )
        table = shapes.tabulate(1, self.points)[:, None, ..., 0]
        offsets, *tangents = table @ (nodes - nodes[:, :1])
        self.x = np.moveaxis(nodes[:, :1] + offsets, 2, 0)
        self.dx = abs(np.linalg.det(np.stack(tangents, axis=-1)[:, :, :dim])) * weights

    def __call__(self, field):
        return sampled(field, self.points)

    def energy(self, vectors, diffusion):
        """‖v‖ with the inverse of a scalar or tensor for each cell."""
        if diffusion.ndim == 1:
            diffusion = np.multiply.outer(diffusion, np.eye(vectors.shape[2]))
        density = np.einsum("cqa,cab,cqb->cq", vectors.conj(), np.linalg.inv(diffusion), vectors)
        return np.sqrt(self.comm.allreduce((density.real * self.dx).sum()))


class Known:
    """Random waves u and p on the unit square or cube, in materials with random coefficients.

    No flux passes through y = 0 and y = 1, which have the tags 3 and 4.
    """

    def __init__(self, msh, seed, contrast=1.0, frequency=3.0, materials=6):
        rng, self.mesh, dim = np.random.default_rng(seed), msh, msh.topology.dim
        self._waves = frequency * rng.uniform(-1, 1, (dim + 1, dim))
        self._phases = rng.uniform(0, 6, (dim + 1, 1))
        self.tensors = random_tensors(rng, materials, dim, contrast) / contrast**0.5
        count = msh.topology.index_map(dim).size_global
        self.materials = by_input(msh, rng.permutation(count) % materials).astype(np.int32)
        self.diffusion, self._present = self.tensors[self.materials], range(min(count, materials))
        self.quadrature = Quadrature(msh, 14 if frequency < 5 else 60 // (dim - 1))

    def u(self, x):
        return np.sin(self._waves[0] @ x[: len(self._waves.T)] + self._phases[0])

    def p(self, x):
        p = np.cos(self._waves[1:] @ x[: len(self._waves.T)] + self._phases[1:])
        p[1] *= np.sin(np.pi * x[1])
        return p

    def slopes(self, function, x):
        return (
            np.array(
                [function(x + 1e-30j * e[:, None]).imag for e in np.eye(3)[: len(self._waves.T)]]
            )
            * 1e30
        )

    def normal_flux(self, tag):
        return lambda x: self.p(x)[(tag - 1) // 2] * (-1) ** tag

    def problem(self, degree, reaction=0.0, neumann=(), walls=(), robin=None, **options):
        """The other sides have Dirichlet data. `robin` gives a coefficient for some tags."""
        msh, cells = self.mesh, np.arange(len(self.materials), dtype=np.int32)

        def force(tensor):
            return lambda x: self.slopes(self.u, x) - np.linalg.solve(tensor, self.p(x))

        def ambient(tag, alpha):
            return lambda x: self.u(x) + self.normal_flux(tag)(x) / alpha

        return rtrecover.MixedProblem(
            msh,
            degree,
            source=lambda x: reaction * self.u(x) - np.trace(self.slopes(self.p, x)),
            diffusion=self.diffusion,
            reaction=reaction,
            dirichlet=self.u,
            neumann=dict.fromkeys(neumann, self.p) | dict.fromkeys(walls, 0),
            robin={tag: (alpha, ambient(tag, alpha)) for tag, alpha in (robin or {}).items()},
            body_force={tag: force(self.tensors[tag]) for tag in self._present},
            facet_tags=tag_sides(msh),
            cell_tags=mesh.meshtags(msh, msh.topology.dim, cells, self.materials),
            **options,
        )

    def error(self, flux):
        x = self.quadrature.x
        exact = self.p(x.reshape(3, -1)).T.reshape(*x.shape[1:], len(self._waves.T))
        return self.quadrature.energy(self.quadrature(flux) - exact, self.diffusion)

    def distance(self, a, b):
        return self.quadrature.energy(self.quadrature(a) - self.quadrature(b), self.diffusion)

"""Problems on circles and spheres with known answers, from gmsh or from closest-point functions.

A builder returns a straight mesh that is already `curve`d. With ``size`` it is gmsh's, and else a
coarse polar grid, which needs no gmsh.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import mesh

import rtrecover

from . import grids

INNER = 1
OUTER = 2
LEFT = 3
RIGHT = 4


class Case(NamedTuple):
    """A mesh that knows its shapes, the data on it, and the exact inflow through one tag."""

    part: object
    data: dict
    tag: int
    exact: float

    def solver(self, degree) -> Callable:
        """The function that `adapt` calls."""

        def solve(msh, **tags):
            return rtrecover.MixedProblem(msh, degree, **self.data, **tags)

        return solve

    @property
    def tags(self):
        """The first mesh's tags, as keywords."""
        return {"facet_tags": self.part.facet_tags, "cell_tags": self.part.cell_tags}

    def enclose(self, degree):
        """The enclosure of the inflow on the first mesh."""
        return self.solver(degree)(self.part.mesh, **self.tags).enclose(inflow=self.tag)

    def adapt(self, degree, rtol, max_cells=None):
        """The steps towards an enclosure with this relative half width."""
        return rtrecover.adapt(
            self.solver(degree),
            self.part.mesh,
            **self.tags,
            goal=lambda problem: problem.enclose(inflow=self.tag),
            tolerance=rtol * abs(self.exact),
            max_cells=max_cells,
        )


def sphere(radius, centre=(0, 0, 0)):
    """The closest points on a sphere; in the plane z = 0, on a circle."""
    centre = np.reshape(centre, (3, 1))
    return lambda x: centre + radius * (x - centre) / np.linalg.norm(x - centre, axis=0)


def cylinder(radius, centre=(0, 0, 0), axis=2):
    """The closest points on a cylinder around a parallel to one axis."""
    along = np.eye(3)[axis, :, None]
    centre = np.reshape(centre, (3, 1)) * (1 - along)
    circle = sphere(radius, centre)
    return lambda x: circle(x * (1 - along)) + x * along


def hollow_box(dim, n, layers):
    """Bricks between two boxes around the origin, whose faces have n cells along an edge.

    Returns:
        (point, axis) The points' places on the box [−1, 1]^dim; (point) their heights from 0 to 1;
        and the cells.
    """
    points, cells = grids.bricks(n, dim=dim - 1) if dim == 3 else _segments(n)
    faces = list(itertools.product(range(dim), [-1, 1]))
    on_box = np.vstack([np.insert(2 * points - 1, axis, end, axis=1) for axis, end in faces])
    on_box, numbers = np.unique(on_box.round(12), axis=0, return_inverse=True)
    facets = numbers.reshape(len(faces), -1)[:, cells].reshape(-1, cells.shape[1])
    levels = len(on_box) * np.arange(layers)[:, None, None]
    cells = np.concatenate([facets + levels, facets + levels + len(on_box)], axis=2)
    heights = np.linspace(0, 1, layers + 1).repeat(len(on_box))
    return np.tile(on_box, (layers + 1, 1)), heights, cells.reshape(-1, 2**dim)


def _segments(n):
    return np.linspace(0, 1, n + 1)[:, None], np.arange(n)[:, None] + [0, 1]


def ring(inner, outer, dim=2, n=3, layers=2, shift=0.0, bricks=False, origin=0.0):
    """A straight mesh between two circles or spheres, and its tags `INNER` and `OUTER`.

    The inner one's centre lies ``shift`` along x from the outer one's, which is at ``origin``.
    """
    on_box, heights, cells = hollow_box(dim, n, layers)
    directions = np.tan(np.pi / 4 * on_box)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = inner * (outer / inner) ** heights
    points = radii[:, None] * directions
    points[:, 0] += shift * (outer - radii) / (outer - inner)
    msh = grids.distribute(origin + points, cells if bricks else grids.kuhn(cells))

    def is_outer(x):
        return np.isclose(np.linalg.norm(x[:dim] - origin, axis=0), outer)

    tags = tag_boundary(msh, lambda x: np.full(x.shape[1], INNER))
    is_on_outer = np.isin(tags.indices, mesh.locate_entities_boundary(msh, dim - 1, is_outer))
    values = np.where(is_on_outer, OUTER, INNER).astype(np.int32)
    return msh, mesh.meshtags(msh, dim - 1, tags.indices, values)


def tag_boundary(msh, tag_at):
    """Tags on the outer facets, from a function of their midpoints x[3, facet]."""
    dim = msh.topology.dim - 1
    facets = mesh.locate_entities_boundary(msh, dim, lambda x: np.full(x.shape[1], True))
    values = tag_at(mesh.compute_midpoints(msh, dim, facets).T)
    return mesh.meshtags(msh, dim, facets, values.astype(np.int32))


def curved_ring(inner, outer, dim=2, shift=0.0, size=None, degree=None, **options):
    """A `ring` on its circles or spheres; or gmsh's mesh of it, with cells of some size."""
    if size is None:
        msh, tags = ring(inner, outer, dim, shift=shift, **options)
        centre = options.get("origin", 0.0) * (np.arange(3) < dim)
        shapes = {
            INNER: sphere(inner, centre + np.array([shift, 0, 0])),
            OUTER: sphere(outer, centre),
        }
        return rtrecover.curve(msh, shapes, tags, degree=degree)

    from .generated import generate, model

    with model(size) as shapes:
        occ = shapes.occ
        add = occ.addSphere if dim == 3 else lambda x, y, z, r: occ.addDisk(x, y, z, r, r)
        occ.cut([(dim, add(0, 0, 0, outer))], [(dim, add(shift, 0, 0, inner))])
        occ.synchronize()
        by_size = sorted(shapes.getEntities(dim - 1), key=lambda each: occ.getMass(*each))
        for (_, entity), tag in zip(by_size, [INNER, OUTER], strict=True):
            shapes.addPhysicalGroup(dim - 1, [entity], tag)
        data = generate(dim, **options)
        return rtrecover.curve(data.mesh, shapes, data.facet_tags, degree=degree)


def pipe(**options):
    """The insulation of a steam pipe, in SI units. It loses 60.39 W/m."""
    inner = 0.05715
    outer = 0.10715
    data = {"diffusion": 0.04, "dirichlet": {INNER: 180.0}, "robin": {OUTER: (10.0, 20.0)}}
    resistance = (np.log(outer / inner) / 0.04 + 1 / (10 * outer)) / (2 * np.pi)
    return Case(curved_ring(inner, outer, **options), data, INNER, 160 / resistance)


def cable(**options):
    """The unit disc without a disc of radius ¼ at (0.3, 0), and its conductance."""
    exact = 2 * np.pi / np.arccosh((1 + 0.25**2 - 0.3**2) / (2 * 0.25))
    data = {"dirichlet": {INNER: 1.0, OUTER: 0.0}}
    return Case(curved_ring(0.25, 1.0, shift=0.3, **options), data, INNER, exact)


def shell(**options):
    """The space between the spheres of the radii ½ and 1, and its conductance."""
    data = {"dirichlet": {INNER: 1.0, OUTER: 0.0}}
    return Case(curved_ring(0.5, 1.0, dim=3, **options), data, INNER, 4 * np.pi)


def square_array_conductivity(fraction, ratio, terms=12):
    """The effective conductivity of a square array of cylinders, by Rayleigh's multipoles."""
    from scipy.special import comb, zeta

    # The lattice sums Σ (m + in)^−k follow from their Fourier series. That for k = 2 gives π.
    def lattice_sum(k):
        n = np.arange(1.0, 60)
        series = np.sum(n ** (k - 1) / np.expm1(2 * np.pi * n))
        return 2 * zeta(k) + 2 * (-4 * np.pi**2) ** (k // 2) / np.prod(np.arange(1.0, k)) * series

    radius = np.sqrt(fraction / np.pi)
    orders = np.arange(1, 2 * terms, 2)
    coupling = [[comb(m + n - 1, n) * lattice_sum(m + n) for m in orders] for n in orders]
    scales = radius**orders
    matrix = (1 + ratio) / (1 - ratio) * np.eye(terms) + np.outer(scales, scales) * coupling
    return float(1 - 2 * fraction * np.linalg.inv(matrix)[0, 0])


def perrins(size=None, degree=None):
    """One cell of Perrins, McKenzie and McPhedran's array: 40 % cylinders that conduct tenfold."""
    radius = np.sqrt(0.4 / np.pi)
    part = _meshed_cell(radius, size, degree) if size else _polar_cell(radius, degree)
    data = {"diffusion": {1: 10.0, 2: 1.0}, "dirichlet": {LEFT: 0.0, RIGHT: 1.0}, "neumann": 0.0}
    return Case(part, data, RIGHT, square_array_conductivity(0.4, 10.0))


def _meshed_cell(radius, size, degree):
    from .generated import generate, model

    with model(size) as shapes:
        occ = shapes.occ
        square = occ.addRectangle(-0.5, -0.5, 0, 1, 1)
        _, (both, [disc]) = occ.fragment([(2, square)], [(2, occ.addDisk(0, 0, 0, radius, radius))])
        occ.synchronize()
        shapes.addPhysicalGroup(2, [disc[1]], 1)
        shapes.addPhysicalGroup(2, [tag for _, tag in both if tag != disc[1]], 2)
        for x, tag in [(-0.5, LEFT), (0.5, RIGHT)]:
            [(_, side)] = shapes.getEntitiesInBoundingBox(x - 0.01, -1, -1, x + 0.01, 1, 1, dim=1)
            shapes.addPhysicalGroup(1, [side], tag)
        data = generate(2)
        return rtrecover.curve(data.mesh, shapes, data.facet_tags, data.cell_tags, degree=degree)


def _polar_cell(radius, degree):
    """A fan inside the circle, and one layer between it and the square."""
    on_box, heights, cells = hollow_box(2, 4, 1)
    on_circle = radius * on_box / np.linalg.norm(on_box, axis=1, keepdims=True)
    points = np.vstack([np.where(heights[:, None] > 0, on_box / 2, on_circle), [0, 0]])
    fan = np.column_stack([cells[:, :2], np.full(len(cells), len(heights))])
    msh = grids.distribute(points, np.vstack([fan, grids.kuhn(cells)]))

    owned = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    is_inside = np.linalg.norm(mesh.compute_midpoints(msh, 2, owned), axis=1) < radius
    cell_tags = mesh.meshtags(msh, 2, owned, np.where(is_inside, 1, 2).astype(np.int32))
    found = {
        INNER: mesh.locate_entities(msh, 1, lambda x: np.isclose(np.hypot(*x[:2]), radius)),
        LEFT: mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], -0.5)),
        RIGHT: mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5)),
    }
    facets = np.concatenate(list(found.values()))
    values = np.repeat(list(found), [len(each) for each in found.values()]).astype(np.int32)
    facet_tags = mesh.meshtags(msh, 1, np.sort(facets), values[facets.argsort()])
    return rtrecover.curve(msh, {INNER: sphere(radius)}, facet_tags, cell_tags, degree=degree)

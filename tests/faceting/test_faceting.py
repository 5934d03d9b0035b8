"""The warning of a faceted curve, with its figure held against the value on the true curve."""

import re
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases import grids
from expectations import warns
from meshes import from_arrays, tag_cells

WORLD = MPI.COMM_WORLD
INNER, OUTER, ENDS = 1, 2, 3
LOG = np.log(2)


def ring(sides=24, layers=4, dim=2, bricks=False, order=1, origin=0.0):
    """The ring between the radii 1 and 2, or a tube of length 1, with its facet tags."""
    counts = (layers, sides, 2)[:dim]
    index = np.stack(np.indices(np.add(counts, 1)), axis=-1).reshape(-1, dim)
    numbers = np.arange(len(index)).reshape(np.add(counts, 1))
    numbers[:, -1] = numbers[:, 0]
    corners = np.indices(dim * [2]).reshape(dim, -1)[::-1].T
    starts = np.stack(np.indices(counts), axis=-1).reshape(-1, 1, dim)
    cells = numbers[tuple(np.moveaxis(starts + corners, 2, 0))]
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells.reshape(len(starts), -1)
    r, angle, *z = (index[used] / counts).T
    points = np.column_stack(
        [*((1 + r) * [np.cos(2 * np.pi * angle), np.sin(2 * np.pi * angle)]), *z]
    )
    cells = cells if bricks else grids.kuhn(cells)
    if order == 2:
        count = len(points)
        points, cells = grids.quadratic(points, cells)
        radii = np.linalg.norm(points[count:], axis=1)
        nearest = 1 + np.rint(2 * layers * (radii - 1)) / (2 * layers)
        points[count:] *= (nearest / radii)[:, None]
    return tagged(from_arrays(points + origin, cells, order=order), origin)


def tagged(msh, origin=0.0):
    dim = msh.topology.dim
    msh.topology.create_entities(dim - 1)
    msh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(msh.topology)
    x = mesh.compute_midpoints(msh, dim - 1, facets)[:, :dim] - origin
    values = np.where(np.hypot(x[:, 0], x[:, 1]) < 1.5, INNER, OUTER)
    if dim == 3:
        values[abs(x[:, 2] - 0.5) > 0.49] = ENDS
    return msh, mesh.meshtags(msh, dim - 1, facets, values.astype(np.int32))


def refined(msh):
    msh.topology.create_entities(1)
    return mesh.refine(msh)[0]


def predicted(enclose):
    """The value of the enclosure that a call gives, and the change that its one warning names."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = enclose()
    [message] = WORLD.bcast([str(each.message) for each in caught])
    assert "rtrecover.curve" in message
    return found.value, float(re.search(r"by about (\S+)\. ", message)[1])


def assert_predicts(problem, exact, **quantity):
    """A first-order formula on a guessed curve, printed with two digits, is good to a quarter."""
    value, change = predicted(lambda: problem.enclose(**quantity))
    assert change == pytest.approx(exact - value, rel=0.25)


def on_ring(degree=3, data=None, **options):
    msh, tags = ring(**options)
    given = data(ufl.SpatialCoordinate(msh), msh) if data else heated(None, None)
    if options.get("dim") == 3:
        given["neumann"] |= {ENDS: 0.0}
    return rtrecover.MixedProblem(msh, degree, facet_tags=tags, **given)


def heated(x, msh):
    """−Δu = 1, with u = 0 inside and a wall outside. All that is made leaves inside."""
    return {"source": 1.0, "dirichlet": {INNER: 0.0}, "neumann": {OUTER: 0.0}}


def layered(x, msh):
    """Two materials meet at the radius 1.5, and a unit flux enters outside."""
    materials = tag_cells(msh, lambda x: np.hypot(x[0], x[1]) > 1.5)
    data = {"diffusion": {0: 1e-2, 1: 1.0}, "cell_tags": materials}
    return data | {"dirichlet": {INNER: 0.0}, "neumann": {OUTER: 1.0}}


HEATED_INTEGRAL = np.pi * (8 * LOG - 3 - 9 / 8)  # That of u = 2 ln r − (r² − 1) / 4.
CASES = {
    "source": (heated, {"inflow": INNER}, -3 * np.pi),
    "integral": (heated, {"weight": 1.0}, HEATED_INTEGRAL),
    "mean": (
        lambda x, msh: (
            heated(x, msh)
            | {"dirichlet": {INNER: 300.0}, "cell_tags": tag_cells(msh, lambda x: 0 * x[0])}
        ),
        {"mean": 0},
        300 + HEATED_INTEGRAL / (3 * np.pi),
    ),
    "surface mean": (heated, {"surface_mean": OUTER}, 2 * LOG - 3 / 4),
    "film": (
        lambda x, msh: {"dirichlet": {INNER: 1.0}, "robin": {OUTER: (0.1, 0.0)}},
        {"inflow": INNER},
        2 * np.pi / (LOG + 5),
    ),
    "given flow": (layered, {"inflow": OUTER}, 4 * np.pi),
    "formula": (
        lambda x, msh: {"dirichlet": {INNER: 0.0, OUTER: x[0] ** 2 + x[1] ** 2}},
        {"inflow": OUTER},
        8 * np.pi / LOG,
    ),
    "interface": (
        layered,
        {"surface_mean": OUTER},
        2 * (100 * np.log(1.5) + np.log(2 / 1.5)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_warning_names_the_change(name):
    data, quantity, exact = CASES[name]
    assert_predicts(on_ring(data=data), exact, **quantity)


@pytest.mark.parametrize(
    "options",
    [
        {"bricks": True},
        {"dim": 3, "degree": 1, "layers": 2, "sides": 12},
        {"dim": 3, "degree": 1, "layers": 2, "sides": 12, "bricks": True},
        {"order": 2, "sides": 12, "layers": 1},
        {"origin": 5e6},
        {"sides": 7},
    ],
    ids=str,
)
def test_it_does_so_on_any_cells(options):
    assert_predicts(on_ring(**options), -3 * np.pi, inflow=INNER)


@pytest.mark.slow
def test_it_names_the_change_of_a_goal_with_a_known_part():
    """The energy is enclosed as twice a product with the potential, less that one's own energy."""
    msh, tags = ring(layers=8)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    wall = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, tags.find(INNER)), V)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx
    energy = ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx
    value, change = predicted(lambda: rtrecover.solve(F == 0, u, wall, goal=energy))
    assert change == pytest.approx(HEATED_INTEGRAL - value, rel=0.25)


def test_refining_the_facets_does_not_hide_them():
    msh, tags = tagged(refined(refined(ring(sides=12, layers=1)[0])))
    problem = rtrecover.MixedProblem(msh, 1, facet_tags=tags, **heated(None, None))
    assert_predicts(problem, -3 * np.pi, inflow=INNER)


def test_it_comes_once_and_can_be_switched_off():
    problem = on_ring(degree=1)
    with warns("faceted curve"):
        problem.enclose(inflow=INNER)
        problem.enclose(inflow=INNER)
    with warns():
        warnings.filterwarnings("ignore", "The mesh looks like a faceted")
        on_ring(degree=1).enclose(inflow=INNER)


def test_a_change_within_the_half_width_gets_none():
    with warns():
        found = on_ring(degree=1, sides=96, layers=1).enclose(weight=1.0)
    assert found.lower < HEATED_INTEGRAL < found.upper


def under_a_roof(heights):
    """The unit square, whose top is a polygon with these heights at equal distances."""
    points, cells = grids.bricks(len(heights) - 1)
    points[:, 1] *= np.interp(points[:, 0], np.linspace(0, 1, len(heights)), heights)
    return from_arrays(points, grids.kuhn(cells))


POLYGONS = {
    "hexagon": lambda: ring(sides=6, layers=1)[0],
    "octagon": lambda: ring(sides=8, layers=1, origin=1e3)[0],
    "hexagonal tube": lambda: ring(sides=6, layers=1, dim=3)[0],
    "roof": lambda: under_a_roof([1, 1.1, 1]),
    "mansard": lambda: under_a_roof([1, 1.1, 1.1, 1]),
    "zigzag": lambda: under_a_roof([1, 1.05, 1, 1.05, 1, 1.05]),
}


@pytest.mark.parametrize("name", POLYGONS)
def test_a_true_polygon_gets_none(name):
    """The enclosure of the volume is exact, so any change at all would be named."""
    msh = POLYGONS[name]()
    for each in (msh, refined(msh)):
        problem = rtrecover.MixedProblem(each, 1, source=1.0, reaction=1.0, neumann=0.0)
        with warns():
            found = problem.enclose(weight=1.0)
        assert found.upper - found.lower < 1e-9


def test_voxels_of_a_ball_get_none():
    msh = mesh.create_unit_cube(WORLD, 6, 6, 6, mesh.CellType.hexahedron)
    materials = tag_cells(msh, lambda x: np.linalg.norm(x - 0.5, axis=0) < 0.4)
    data = {"source": {0: 1.0, 1: 2.0}, "reaction": {0: 1.0, 1: 2.0}, "neumann": 0.0}
    with warns():
        found = rtrecover.MixedProblem(msh, 1, cell_tags=materials, **data).enclose(weight=1.0)
    assert found.upper - found.lower < 1e-9

"""All terms of the equation on quadrilaterals and hexahedra, of any shape and orientation."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import plain_mixed
import rtrecover
from cases import grids
from cases.exact import variable_coefficients
from fields import largest
from meshes import WORLD, from_arrays, import_gmsh, tag_sides
from problems import Quadrature, driven, random_mesh, random_tensors, with_inner
from solving import first_route_answers, serial  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:The hexahedra are twisted")

SHAPES = ["distorted", *serial("parallel", "curved", "gmsh")]


def bricks(shape, dim):
    """A sheared unit square or cube, with its sides tagged."""
    if shape == "gmsh":
        import_gmsh()
        from cases.generated import unit_bricks

        msh = unit_bricks(0.6 if dim == 2 else 2, dim)
    else:
        shift = 0 if shape == "parallel" else 0.4 / dim
        points, cells = grids.bricks(6 // dim, dim=dim, shift=shift, turned=True)
        order, ranks = 1 + (shape == "curved"), np.arange(len(cells))
        arrays = grids.quadratic(points, cells) if order == 2 else (points, cells)
        msh = from_arrays(*arrays, ranks=ranks, order=order)
    tags, x = tag_sides(msh), msh.geometry.x
    x[:, 1] += 0.4 * x[:, 0] * (1 - x[:, 0] if shape == "curved" else 1)
    return msh, tags


@pytest.mark.parametrize(
    ("shape", "dim", "degree"),
    [
        ("parallel", 2, 2),
        ("distorted", 2, 2),
        pytest.param("gmsh", 2, 2, marks=pytest.mark.serial),
        pytest.param("curved", 2, 1, marks=pytest.mark.serial),
        ("distorted", 3, 1),
    ],
)
def test_against_plain_dolfinx(shape, dim, degree):
    msh, tags = bricks(shape, dim)
    x = ufl.SpatialCoordinate(msh)
    data = variable_coefficients(x) | {"source": ufl.exp(x[0] * x[1]), "body_force": x * x[1]}
    u, alpha = ufl.cos(x[0] + 2 * x[1]), 2 + x[0]
    w = plain_mixed.solve(
        msh, ("RT", degree), tags, dirichlet=u, walls=[2], robin={4: alpha}, quadrature=15, **data
    )
    problem = rtrecover.MixedProblem(
        msh, degree, dirichlet=u, neumann={2: 0}, robin={4: (alpha, u)}, facet_tags=tags, **data
    )
    rule = Quadrature(msh, 3)
    for ours, theirs in zip(problem.solve(), (w.sub(0), w.sub(1)), strict=True):
        expected = rule(theirs.collapse())
        # Quadrature aims at 1e-6 of an inverse's integral, and 1e-5 of the data's variation.
        assert largest(rule(ours) - expected) < 1e-5 * largest(expected)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_uniform_flow_in_si_units_is_exact(shape, dim):
    msh, tags = bricks(shape, dim)
    msh.geometry.x[:, :dim] = 4e5 + msh.geometry.x[:, :dim] * [300, 200, 20][:dim]
    [K] = 1e-10 * random_tensors(np.random.default_rng(1), 1, dim, 1.0)
    slope, gravity = np.array([200.0, -300, 900][:dim]), -9810 * np.eye(dim)[-1]
    p, n, alpha = K @ (slope - gravity), ufl.FacetNormal(msh), 1e-11
    u = 1e7 + ufl.dot(ufl.as_vector(slope), ufl.SpatialCoordinate(msh) - ufl.as_vector(dim * [4e5]))
    outflow = ufl.dot(ufl.as_vector(p), n)
    # This is the least degree whose space holds the constants under the cells' map.
    degree = 1 + (shape == "curved") + (dim == 3 and shape != "parallel")
    problem = rtrecover.MixedProblem(
        msh,
        degree,
        diffusion=K,
        body_force=gravity,
        dirichlet=u,
        neumann={2: p, 3: outflow},
        robin={4: (alpha, u + outflow / alpha)},
        facet_tags=tags,
    )
    # Only the Robin side's quadrature is not exact, where its area's density is a square root.
    assert largest(Quadrature(msh, 2)(problem.solve()[0]) - p) < 1e-8 * abs(p).max()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_slit_between_two_values(dim):
    msh = from_arrays(*grids.bricks(2, dim=dim, turned=True), ranks=range(2**dim))
    tags = with_inner(msh, tag_sides(msh), lambda x: np.isclose(x[0], 0.5), 9)
    problem = driven(msh, tags, 2, robin={9: (2, 3)})
    # Each half has the resistance 1/2, and so has each side of the slit.
    assert [problem.inflow(tag) for tag in (1, 2, 9)] == pytest.approx([-2, -3, 5], rel=1e-12)


@pytest.mark.parametrize("dim", serial(2, 3))
def test_formulas_stay_right_when_bricks_are_distorted(dim):
    msh = from_arrays(*grids.bricks(2, dim=dim, turned=True))
    tags, x = tag_sides(msh), msh.geometry.x
    u, cubic = (fem.Function(fem.functionspace(msh, each)) for each in (("Q", 1), ("DQ", 3)))
    u.interpolate(lambda x: x[0] * x[1])
    cubic.interpolate(lambda x: (x[0] * x[1]) ** 3)
    source = u.dx(0) + cubic
    problem = driven(msh, tags, source=source, dirichlet={1: 0})
    integral = fem.form(source * ufl.dx(degree=5))  # the Jacobians cancel
    for move in (0, 0.1):
        x[:, :dim] += move * np.random.default_rng(0).uniform(-1, 1, (len(x), dim))
        problem.solve()
        assert problem.inflow(1) == pytest.approx(-fem.assemble_scalar(integral), rel=1e-9)
    assert problem._equation.source.degree is None  # or the bound would take it for a polynomial


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sizes_of_cells_and_facets_are_the_true_ones(dim):
    points, cells = grids.bricks(2, dim=dim, shift=0.2, turned=True)
    msh = from_arrays(points, cells)
    tags, rule = tag_sides(msh), Quadrature(msh, 4)
    data = {"source": ufl.CellVolume(msh), "neumann": {None: 0, 2: ufl.FacetArea(msh)}}
    problem = driven(msh, tags, dirichlet={1: 0}, **data)
    volumes = WORLD.allreduce((rule.dx.sum(axis=1) ** 2).sum())
    assert problem.inflow((1, 2)) == pytest.approx(-volumes, rel=1e-12)

    # The right wall is the same grid in one dimension less, whose cells' areas are the facets'.
    wall = grids.bricks(2, dim=dim, shift=0.2)[0][-(3 ** (dim - 1)) :, 1:]
    if dim == 2:
        areas = np.diff(wall[:, 0])
    else:
        a, b, c, d = wall[grids.bricks(2)[1].T]
        areas = abs(np.linalg.det(np.stack([d - a, c - b], axis=1))) / 2
    assert problem.inflow(2) == pytest.approx((areas**2).sum(), rel=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("radius", "width"),
    [
        (0.3, 1),
        *(pytest.param(*each, marks=pytest.mark.serial) for each in [(1e-8, 1), (1e-5, 1e-3)]),
    ],
)
def test_a_well_injects_its_rate_where_it_lies(radius, width, dim):
    msh, extent = random_mesh(dim, 3, 1, bricks=True), np.array([1, width, width][:dim])
    msh.geometry.x[:, :dim] *= extent
    centre = extent * [0.35, 0.62, 0.43][:dim]
    problem = rtrecover.MixedProblem(msh, 2, wells=[(centre, 3.0, radius)])
    rule = Quadrature(msh, 3)
    masses = -rule(ufl.div(problem.solve()[0])) * rule.dx
    assert WORLD.allreduce(masses.sum()) == pytest.approx(3, rel=1e-12)
    middle = WORLD.allreduce((rule.x[:dim] * masses).sum(axis=(1, 2))) / 3
    # Needles that are sheared by hundreds of widths would need more halving than a cell gets.
    is_needle = dim == 3 and width < 1
    assert middle == pytest.approx(centre, abs=(2e-2 if is_needle else 1e-5) * radius + 1e-12)

"""The value of u at a point, inside the mesh and on its boundaries and interfaces."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy.optimize import brentq

import rtrecover
from meshes import WORLD, irregular, tag_cells, tag_sides
from problems import driven, square, with_inner


def smooth(x):
    return np.exp(x[0]) * np.sin(2 * x[1] + 0.3)


def with_every_term(msh, film=3.0):
    """A problem whose solution is `smooth`, with a varying tensor and all three conditions."""
    x, y, *_ = ufl.SpatialCoordinate(msh)
    dim = msh.topology.dim
    u = ufl.exp(x) * ufl.sin(2 * y + 0.3)
    K = (1 + x * y) * ufl.Identity(dim) + ufl.as_matrix(0.3 * np.ones((dim, dim)))
    g = ufl.as_vector([y, 1.0, x][:dim])
    p = K * (ufl.grad(u) - g)
    return rtrecover.MixedProblem(
        msh,
        2,
        source=2 * u - ufl.div(p),
        diffusion=K,
        reaction=2.0,
        body_force=g,
        dirichlet={1: u},
        neumann=p,
        robin={2: (film, u + p[0] / film)},
        facet_tags=tag_sides(msh),
    )


PLACES = {
    "inside": (0.43, 0.61),
    "beside given values": (1e-3, 0.4),
    "at given values": (0.0, 0.4),
    "on a wall": (0.43, 0.0),
    "a hair from a wall": (0.43, 1e-6),
    "on a film": (1.0, 0.37),
    "in a corner": (1.0, 1.0),
}


@pytest.mark.serial
@pytest.mark.parametrize(
    "cell", ["triangle", pytest.param("quadrilateral", marks=pytest.mark.slow)]
)
def test_values_are_enclosed_wherever_the_point_lies(cell):
    problem = with_every_term(irregular(cell))
    for name, point in PLACES.items():
        found = problem.enclose(point=point)
        assert smooth(point) in found, name
        assert found.half_width < 3e-4, name


@pytest.mark.serial
def test_a_stiff_film_does_not_widen_the_value_beside_it():
    found = with_every_term(irregular("triangle"), film=1e12).enclose(point=(0.7, 0.4))
    assert smooth((0.7, 0.4)) in found
    assert found.half_width < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("point", [(0.5, 0.5, 0.3), (0.3, 0.0, 0.0)])
def test_values_in_three_dimensions(point):
    msh = mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.hexahedron)
    found = with_every_term(msh).enclose(point=point)
    assert smooth(point) in found
    assert found.half_width < 2e-2


@pytest.mark.parametrize("point", [(0.5, 0.5), (0.5, 0.3), (0.5, 1.0)])
def test_a_point_between_materials_far_from_the_origin(point):
    """The flow crosses two layers in series, and a source bends u in the second."""
    msh, tags = square(4)
    cell_tags = tag_cells(msh, lambda x: x[0] > 0.5)
    origin = np.array([4e5, 5e6])
    msh.geometry.x[:, :2] += origin
    data = {"diffusion": {0: 1e-9, 1: 1e-7}, "source": {0: 0.0, 1: 16e-7}, "cell_tags": cell_tags}
    found = driven(msh, tags, 2, **data).enclose(point=origin + point)
    assert 201 / 101 in found
    assert found.half_width < 1e-5  # The coordinates have eight digits of a cell.


def test_the_middle_of_a_checkerboard_has_half_the_drop():
    """That follows from symmetry, although u is singular there."""
    msh, tags = square(8)
    cell_tags = tag_cells(msh, lambda x: (x[0] > 0.5) ^ (x[1] > 0.5))
    problem = driven(msh, tags, 2, diffusion={0: 1.0, 1: 5.0}, cell_tags=cell_tags)
    found = problem.enclose(point=(0.5, 0.5))
    assert 0.5 in found
    assert found.half_width < 5e-3


@pytest.mark.serial
def test_nafems_t4():
    width, height, conductivity, transfer = 0.6, 1.0, 52.0, 750.0
    ratio = transfer / conductivity
    starts = np.pi * np.arange(60)
    roots = [brentq(lambda z: z * np.tan(z) - ratio * width, at, at + 1.5707) for at in starts]
    m = np.array(roots) / width
    terms = 200 * np.sin(m * width) / (m * width + np.sin(2 * m * width) / 2)
    echo = (m - ratio) / (m + ratio)
    decay = np.exp(-0.2 * m) + echo * np.exp(-m * (2 * height - 0.2))
    exact = (terms * np.cos(m * width) * decay / (1 + echo * np.exp(-2 * m * height))).sum()
    assert exact == pytest.approx(18.25376, abs=1e-5)

    msh = mesh.create_unit_square(WORLD, 6, 10)
    tags = tag_sides(msh)
    msh.geometry.x[:, 0] *= width

    def solve(msh, facet_tags):
        conditions = {"dirichlet": {3: 100.0}, "neumann": 0.0, "robin": {(2, 4): (transfer, 0.0)}}
        return rtrecover.MixedProblem(
            msh, 2, diffusion=conductivity, facet_tags=facet_tags, **conditions
        )

    def goal(problem):
        return problem.enclose(point=(0.6, 0.2))

    *_, last = rtrecover.adapt(solve, msh, facet_tags=tags, goal=goal, tolerance=1e-3)
    assert last.stop == "tolerance"
    assert exact in last.estimate


def test_points_without_one_bounded_value_are_refused():
    msh, tags = square(4)
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 0.5), 9)
    cell_tags = tag_cells(msh, lambda x: x[1] > 0.5)
    diffusion = {0: np.diag([1.0, 2.0]), 1: np.diag([2.0, 1.0])}
    problem = driven(msh, tags, contact={9: 1.0}, diffusion=diffusion, cell_tags=cell_tags)
    for point, words in (((0.5, 0.3), "two values"), ((0.3, 0.5), "tensors"), ((2, 0), "outside")):
        with pytest.raises(ValueError, match=words):
            problem.enclose(point=point)
    with pytest.raises(ValueError, match="level of u"):
        rtrecover.MixedProblem(msh, 1, neumann=0.0).enclose(point=(0.3, 0.3))
    cube = mesh.create_unit_cube(WORLD, 1, 1, 1)
    with pytest.raises(ValueError, match="Robin"):
        rtrecover.MixedProblem(cube, 1, robin=(1.0, 1.0)).enclose(point=(0.3, 0.4, 0.0))


@pytest.mark.serial
def test_a_point_on_a_jump_inside_a_cell_gets_no_finite_enclosure():
    msh, tags = square(3)
    x, _ = ufl.SpatialCoordinate(msh)
    problem = driven(msh, tags, diffusion=ufl.conditional(x < 0.5, 1.0, 5.0))
    with pytest.warns(RuntimeWarning, match="diffusion jumps"):
        assert problem.enclose(point=(0.5, 0.4)).upper == np.inf

"""Points that miss a side by little more, or little less, than what puts them on it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from meshes import WORLD, tag_sides


@pytest.mark.parametrize(
    ("origin", "point"),
    [
        (0, (0.5 + 3e-11, 0.5 + 6e-11)),
        (0, (1e-5, 0)),
        (2**22, (0.5 + 2**-26, 0.3)),
        (2**22, (1 - 2**-23, 0.5 + 2**-23)),
    ],
)
def test_on_a_checkerboard_with_a_quadratic_solution(origin, point):
    msh = mesh.create_unit_square(WORLD, 4, 4)
    tags = tag_sides(msh)
    K = fem.Function(fem.functionspace(msh, ("DG", 0)))
    K.interpolate(lambda x: 1 + 49 * ((x[0] > 0.5) ^ (x[1] > 0.5)))
    msh.geometry.x[:, :2] += origin
    x, y = ufl.SpatialCoordinate(msh) - ufl.as_vector([origin + 0.5, origin + 0.5])
    u = 3 + x * y
    p = ufl.as_vector([y + 1, x + 2])
    problem = rtrecover.MixedProblem(
        msh,
        2,
        diffusion=K,
        body_force=ufl.grad(u) - p / K,
        dirichlet={1: u},
        neumann={(2, 3): p},
        robin={4: (3.0, u + p[1] / 3)},
        facet_tags=tags,
    )
    enclosure = problem.enclose(point=np.add(point, origin))
    assert 3 + np.prod(np.subtract(point, 0.5)) in enclosure
    # No image serves a point that is a hair from the corner of the four materials.
    assert enclosure.half_width < (1e-2 if np.allclose(point, 0.5) else 1e-5)


def test_a_dirichlet_value_far_from_the_origin_allows_for_the_rounding_of_its_place():
    origin = 5e6
    msh = mesh.create_rectangle(WORLD, [[origin, origin], [origin + 1, origin + 1]], [3, 3])
    problem = rtrecover.MixedProblem(msh, 1, dirichlet=lambda x: x[1] - origin)
    for y in origin + np.random.default_rng(0).random(8):
        found = problem.enclose(point=(origin, y))
        assert y - origin in found
        assert 1e-10 < found.half_width < 1e-7  # The coordinates are rounded to 9e-10.


@pytest.mark.parametrize("x", [2**-23, 0.5 + 2**-23], ids=["given value", "inner facet"])
def test_the_width_has_the_move_of_a_point_onto_a_side(x):
    origin = 2**22
    msh = mesh.create_unit_square(WORLD, 4, 4)
    tags = tag_sides(msh)
    msh.geometry.x[:, :2] += origin
    problem = rtrecover.MixedProblem(msh, 2, dirichlet={1: 0, 2: 1}, neumann=0, facet_tags=tags)
    found = problem.enclose(point=(origin + x, origin + 0.3))
    assert x in found
    assert found.half_width < 10 * 2**-23

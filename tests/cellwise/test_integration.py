"""Data that a fixed rule does not see is integrated, or reported."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

import rtrecover
from expectations import warns
from meshes import WORLD, tag_sides
from problems import driven, square
from rtrecover.reference.cell import SIMPLICES, TRIANGLE, barycentric
from rtrecover.reference.hierarchy import Hierarchy
from rtrecover.reference.rules import composite, gauss, graded
from shapes import bent_square

SIDES = (1, 2, 3, 4)


def disc(msh, radius, centre=(0.43, 0.57)):
    x, y = ufl.SpatialCoordinate(msh)
    return ufl.conditional(
        ufl.real((x - centre[0]) ** 2 + (y - centre[1]) ** 2) < radius**2,
        1 / (np.pi * radius**2),
        0,
    )


@pytest.mark.parametrize(("dim", "splits"), [(1, 5), (2, 4), (3, 3)])
def test_composite_rules_keep_their_degree(dim, splits):
    rule, powers = composite(gauss(SIMPLICES[dim], 5), splits), (2, 1, 2)[:dim]
    exact = math.prod(map(math.factorial, (dim, *powers))) / math.factorial(sum(powers) + dim)
    assert np.prod(rule.points**powers, axis=1) @ rule.weights == pytest.approx(exact, rel=1e-13)
    assert len(rule.weights) == splits**dim * len(gauss(SIMPLICES[dim], 5).weights)


def test_the_hierarchy_spans_the_polynomials_and_knows_its_gradients():
    basis, points = Hierarchy(TRIANGLE, 9, faces=True), gauss(TRIANGLE, 24).points
    factors = np.linalg.lstsq(basis(points), (1 + points @ [1, -2]) ** 9, rcond=None)[0]
    expected = 9 * np.outer((1 + points @ [1, -2]) ** 8, [1, -2])
    assert basis.gradients(points) @ factors == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("degree", [1, 2])
def test_data_is_integrated_to_the_promised_degree(degree):
    msh, tags = square(1)
    power = 2 * degree + 6
    problem = driven(msh, tags, degree, source=lambda x: (power + 1) * x[0] ** power)
    assert problem.inflow(SIDES) == pytest.approx(-1, rel=1e-13)


@pytest.mark.parametrize(("n", "radius"), [(32, 0.2), (64, 0.1)])
def test_a_disc_over_many_cells_is_right_without_a_word(n, radius):
    msh, tags = square(n)
    assert driven(msh, tags, source=disc(msh, radius)).inflow(SIDES) == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize(("radius", "centre"), [(0.1, (0.43, 0.57)), (0.05, (0.5, 0.5))])
def test_a_disc_of_a_cells_size_is_nearly_right_and_reported(radius, centre):
    msh, tags = square(8)
    with warns("does not resolve source.*wells"):
        assert driven(msh, tags, source=disc(msh, radius, centre)).inflow(SIDES) == pytest.approx(
            -1, abs=0.01
        )


def test_a_thin_barrier_inside_the_cells_is_found():
    problem = driven(*square(4), diffusion=lambda x: np.where(abs(x[0] - 0.4) < 0.005, 1e-4, 1))
    assert problem.inflow(1) == pytest.approx(0.0099, rel=0.2)


def test_conditions_that_hold_nowhere_are_no_cause_for_doubt():
    msh, tags = square(4)
    front = ufl.conditional(ufl.real(ufl.SpatialCoordinate(msh)[0]) < 0, 1, 0)
    problem = driven(msh, tags, source=1 + front + disc(msh, 0.1, (3, 3)))
    assert problem.inflow(SIDES) == pytest.approx(-1)


def test_a_gradient_varies_on_a_curved_cell():
    msh, _ = bent_square(2)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u.interpolate(lambda x: x[1])
    exact = WORLD.allreduce(fem.assemble_scalar(fem.form(u.dx(0) ** 2 * ufl.dx(degree=12))))
    problem = rtrecover.MixedProblem(msh, 1, u.dx(0) ** 2, facet_tags=tag_sides(msh))
    assert problem.inflow(SIDES) == pytest.approx(-exact, rel=1e-9)


def test_a_strip_of_flux_narrower_than_a_facet():
    msh, tags = square(16)
    x = ufl.SpatialCoordinate(msh)
    for strip in (
        ufl.conditional(ufl.real(abs(x[0] - 0.5)) < 0.03, 1 / 0.06, 0),
        lambda x: (abs(x[0] - 0.5) < 0.03) / 0.06,
    ):
        assert driven(msh, tags, neumann={3: 0, 4: strip}).inflow(4) == pytest.approx(1, abs=2e-3)


def test_formulas_for_zero_that_leave_rounding_are_no_cause_for_doubt():
    def nothing(x):
        return (np.exp(x[0]) ** 2 - np.exp(2 * x[0])) * np.cos(x[1])

    problem = driven(*square(6), source=nothing, dirichlet={1: 1, 2: nothing}, neumann=nothing)
    assert problem.inflow(1) == pytest.approx(1)
    assert problem.error_bound().total < 1e-12


def test_switches_in_time_and_guards_against_zero_are_no_cause_for_doubt():
    msh, tags = square(4)
    x, time = ufl.SpatialCoordinate(msh), fem.Constant(msh, default_scalar_type(2))
    later = ufl.conditional(ufl.And(ufl.real(time) < 1, ufl.real(x[0]) < 0.5), 1, 0)
    guarded = ufl.conditional(ufl.real(x[0]) > 1e-14, ufl.sin(x[0]) / x[0], 1)
    problem = rtrecover.MixedProblem(msh, 1, later + guarded, facet_tags=tags)
    assert problem.inflow(SIDES) == pytest.approx(-0.946083070367183, rel=1e-12)  # Si(1)


def test_a_function_with_kinks_inside_the_cells():
    msh, tags = square(2)
    source = fem.Function(fem.functionspace(msh, basix.ufl.element("iso", "triangle", 1)))
    source.interpolate(lambda x: np.cos(4 * np.pi * x[0]) + 2)  # a zigzag between 1 and 3
    assert driven(msh, tags, source=source).inflow(SIDES) == pytest.approx(-2, rel=1e-4)


@pytest.mark.parametrize("levels", [(0, 2), (2, 0, 0), (3, 0, 2), (0, 2, 2, 0), (0, 0, 0, 2)])
def test_graded_rules_integrate_the_inverse_of_a_linear_function(levels):
    # By the formula of Hermite and Genocchi, its mean is a divided difference of x^(d−1) log x.
    dim, values = (
        len(levels) - 1,
        1e-2 ** (max(levels) - np.array(levels)) * (1 + np.arange(len(levels)) / 4),
    )
    products = [np.prod(np.delete(value - values, i)) for i, value in enumerate(values)]
    exact = dim * (values ** (dim - 1) * np.log(values) / products).sum()
    rule = graded(SIMPLICES[dim], levels, 12, 1e-10)
    assert rule.weights @ (1 / (barycentric(rule.points) @ values)) == pytest.approx(
        exact, rel=1e-3 if 3 in levels else 1e-8
    )

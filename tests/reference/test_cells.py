"""What each reference cell says of itself, against mathematics."""

import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.special import xlogy

from rtrecover.cellwise.rules.products import DEEPEST, graded_product
from rtrecover.reference.cell import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from rtrecover.reference.fluxes import extended_basis, raviart_thomas, side_moments
from rtrecover.reference.hierarchy import Hierarchy
from rtrecover.reference.polynomials import legendre
from rtrecover.reference.rules import composite, gauss

pytestmark = pytest.mark.serial

CUBES = [QUADRILATERAL, HEXAHEDRON]
each_cell = pytest.mark.parametrize("cell", [TRIANGLE, TETRAHEDRON, *CUBES], ids=repr)


@each_cell
def test_hats_heights_and_normals(cell):
    points = gauss(cell, 3).points
    assert cell.hats(cell.corners) == pytest.approx(np.eye(len(cell.corners)))
    assert cell.hats(points) @ cell.corners == pytest.approx(points)
    for side, corners in enumerate(cell.sides):
        is_off_side = ~np.isin(np.arange(len(cell.corners)), corners)
        assert cell.heights(cell.corners)[:, side] == pytest.approx(1.0 * is_off_side)
    # The divergence theorem for the fields x_i e_j.
    middles = cell.corners[cell.sides].mean(axis=1)
    assert middles.T @ cell.normals == pytest.approx(np.eye(cell.dim))


@each_cell
def test_polynomials_are_orthonormal_and_ordered_by_degree(cell):
    rule = gauss(cell, 6)
    [cubics], [quadratics] = (cell.orthonormal(degree, rule.points) for degree in (3, 2))
    assert cubics * rule.weights @ cubics.T == pytest.approx(np.eye(len(cubics)), abs=1e-13)
    assert cubics[: cell.polynomial_count(2)] == pytest.approx(quadratics, abs=1e-13)


@each_cell
def test_the_inequalities_hold_and_poincares_is_nearly_attained(cell):
    """The best constants over polynomials are eigenvalues, which approach the true ones."""
    basis, rule = legendre(cell, 5)[1:], gauss(cell, 10)
    slopes = np.einsum("ab,qaf->qbf", cell.from_regular, basis.gradient(rule.points))
    stiffness = np.einsum("q,qaf,qag->fg", rule.weights, slopes, slopes)
    best = eigh(np.eye(len(basis)), stiffness, eigvals_only=True)[-1] ** 0.5
    sharpness = 0.6 if cell is TETRAHEDRON else 0.999  # only there the constant is a mere bound
    assert sharpness < best / cell.poincare_constants[0] <= 1

    on_side = gauss(cell.facet, 10)
    for side in range(len(cell.sides)):
        values = basis(cell.on_side(on_side.points, side))
        mass = values.T * on_side.weights @ values
        assert eigh(mass, stiffness, eigvals_only=True)[-1] ** 0.5 <= cell.trace_constants[0]


@each_cell
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_flux_has_its_moments_as_coefficients_and_bubbles_have_no_divergence(cell, degree):
    rt, basis = raviart_thomas(cell, degree), extended_basis(cell, degree)
    moments = side_moments(basis.functions, degree)
    assert moments == pytest.approx(np.eye(len(basis))[basis.on_sides], abs=1e-11)
    assert abs(basis.functions[basis.bubbles].divergence).max() < 1e-10
    assert basis.from_element(basis.element) @ basis.to_element() == pytest.approx(
        np.eye(len(basis)), abs=1e-11
    )
    # Nothing is missing: the element's other fields are told apart by their divergence alone.
    higher = 0 if cell.is_simplex else (degree + 1) ** cell.dim - degree**cell.dim
    assert len(basis) == basis.element.dim - higher > len(rt)


@pytest.mark.parametrize("cell", CUBES, ids=repr)
def test_composite_rules_keep_their_degree(cell):
    rule = composite(gauss(cell, 5), 3)
    assert (rule.points**5).prod(axis=1) @ rule.weights == pytest.approx(6.0**-cell.dim, rel=1e-13)


@pytest.mark.parametrize("cell", CUBES, ids=repr)
@pytest.mark.parametrize("slopes", [(1, 0, 0), (0, -1, 0), (-1, 1, 0), (1, -1, 1)])
def test_graded_rules_integrate_the_inverse_of_a_linear_function(cell, slopes):
    slopes, least = np.array(slopes[: cell.dim]), 1e-7

    def linear(x):
        return least + x @ slopes - slopes.clip(max=0).sum()

    # The mean is the n-th difference of x^(n−1) log x / (n − 1)!, for n sloping axes.
    n = np.count_nonzero(slopes)
    values = least + np.arange(n + 1)
    exact = np.diff(xlogy(values ** (n - 1), values), n)[0] / max(n - 1, 1)
    depths = DEEPEST * np.column_stack([slopes > 0, slopes < 0])
    rule = graded_product(cell, tuple(depths.ravel()), 12, 1e-10)
    assert rule.weights @ (1 / linear(rule.points)) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("cell", [TETRAHEDRON, HEXAHEDRON], ids=repr)
def test_the_hierarchy_on_a_side_is_that_of_the_facet(cell):
    whole, facet = Hierarchy(cell, 5, faces=True), Hierarchy(cell.facet, 5, faces=True)
    points = gauss(cell.facet, 10).points
    assert np.linalg.matrix_rank(facet(points)) == cell.facet.polynomial_count(5)
    for side, functions in enumerate(whole.on_sides(facet)):
        expected = facet(points) @ np.eye(len(whole.labels))[functions]
        assert whole(cell.on_side(points, side)) == pytest.approx(expected, abs=1e-13)

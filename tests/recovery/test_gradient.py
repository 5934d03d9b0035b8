"""`recover_gradient`, and `estimate` and `adapt` for Lagrange functions."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from benchmarks.peers import Projection
from cases import exact, grids
from expectations import warns
from fields import by_cell, largest, mismatch, wavy
from meshes import CELLS, WORLD, from_arrays, irregular, tag_cells, tensor
from rtrecover.bridge import versions
from shapes import function, polynomials
from solving import serial, slow


def gradient_of(formula, dim):
    """The derivatives of each component by a complex step, in the order of `ufl.grad`."""

    def gradient(x):
        slopes = [formula(x + 1e-30j * step[:, None]).imag * 1e30 for step in np.eye(3)[:dim]]
        return np.stack(slopes, axis=1).reshape(-1, x.shape[1])

    return gradient


def solved(msh, degree):
    u = exact.paper(ufl.SpatialCoordinate(msh))
    return exact.galerkin(msh, degree, u), ufl.grad(u)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2, *slow(3)])
def test_the_gradients_of_a_vector_of_polynomials_are_exact(cell, degree):
    msh = irregular(cell)
    formula = polynomials(degree, msh.geometry.dim, (2,))
    u = function(msh, ("Lagrange", degree, (2,)), formula)
    recovered = rtrecover.recover_gradient(u)
    assert recovered.ufl_shape == ufl.grad(u).ufl_shape
    assert mismatch(recovered, gradient_of(formula, msh.geometry.dim)) < 1e-10


@pytest.mark.parametrize(
    ("cell", "order"), [("triangle", 2), *zip(CELLS[1:], 3 * [1], strict=True)]
)
def test_it_is_the_recovery_of_the_gradient_as_a_nedelec_field(cell, order):
    msh = irregular(cell, order=order)
    element = basix.ufl.element(
        "Lagrange", cell, 3 if cell == "triangle" else 2, basix.LagrangeVariant.equispaced
    )
    u = function(msh, element, lambda x: wavy(2)(x)[0] + 1j * x[0] ** 5, np.complex128)
    found = rtrecover.recover_gradient(u)
    u.x.scatter_forward()
    E = fem.Function(fem.functionspace(msh, ("N1curl", element.degree)), dtype=u.dtype)
    points = versions.interpolation_points(E.function_space)
    E.interpolate(fem.Expression(ufl.grad(u), points, msh.comm, dtype=u.dtype))
    assert largest(found.x.array - rtrecover.recover(E).x.array) < 1e-10


def test_a_part_of_a_mixed_function():
    vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    parts = basix.ufl.mixed_element([basix.ufl.element("Lagrange", "triangle", 1), vector])
    w = fem.Function(fem.functionspace(irregular("triangle"), parts), dtype=np.float64)
    w.sub(1).interpolate(formula := polynomials(2, 2, (2,)))
    assert mismatch(rtrecover.recover_gradient(w.sub(1)), gradient_of(formula, 2)) < 1e-10
    second = gradient_of(lambda x: formula(x)[1:], 2)
    assert mismatch(rtrecover.recover_gradient(w.sub(1).sub(1)), second) < 1e-10
    with pytest.raises(ValueError, match=r"mixed function.*w\.sub\(0\)"):
        rtrecover.recover_gradient(w)


def test_layers_in_millimetres_keep_their_own_gradients():
    msh = from_arrays(*tensor(np.linspace(0, 0.006, 7), np.linspace(5, 5.5, 5)))
    u = function(
        msh, ("Lagrange", 1), lambda x: 293 + np.interp(x[0], [0, 0.003, 0.006], [0, 0.03, 30])
    )
    layers = tag_cells(msh, lambda x: x[0] > 0.003)
    recovered = rtrecover.recover_gradient(u, subdomains=layers)
    V = recovered.function_space
    is_outer = V.tabulate_dof_coordinates()[V.dofmap.list, 0].mean(axis=1) > 0.003
    expected = np.where(is_outer, 9990, 10)[:, None, None] * [1, 0]
    assert largest(by_cell(recovered) - expected) < 1e-8  # 293 K over 1 mm, rounded
    assert rtrecover.estimate(u, {0: 50.0, 1: 0.05}, subdomains=layers).total < 1e-9
    with warns("Pass the materials as subdomains"):
        rtrecover.estimate(u, np.where(layers.values, 0.05, 49.95))


def test_a_strip_one_cell_thick_keeps_a_constant_gradient():
    msh = from_arrays(*tensor(np.linspace(0, 1, 9), [0, 0.1]))
    formula = polynomials(1, 2)
    with warns("thin"):
        recovered = rtrecover.recover_gradient(function(msh, ("Lagrange", 1), formula))
    assert mismatch(recovered, gradient_of(formula, 2)) < 1e-10


@pytest.mark.parametrize("degree", [1, *serial(2)])
def test_on_perturbed_triangles_a_fifth_of_the_error_is_left(degree):
    u, gradient = solved(from_arrays(*grids.perturbed(40)), degree)
    estimate, raw = rtrecover.estimate(u), exact.norm(gradient - ufl.grad(u), 8)
    assert exact.norm(gradient - estimate.recovered, 8) < 0.2 * raw
    assert estimate.total == pytest.approx(raw, rel=0.03)


@pytest.mark.serial
def test_on_tetrahedra_half_of_the_error_is_left():
    u, gradient = solved(mesh.create_unit_cube(WORLD, 10, 10, 10), 2)
    recovered, raw = (
        exact.norm(gradient - g, 6) for g in (rtrecover.recover_gradient(u), ufl.grad(u))
    )
    assert recovered < 0.5 * raw


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_it_beats_the_projection_on_a_coarse_mesh(degree):
    u, gradient = solved(from_arrays(*grids.square86()), degree)
    projected = Projection(u).from_scratch()
    ours, theirs = (exact.norm(gradient - g, 8) for g in (rtrecover.recover_gradient(u), projected))
    assert ours < theirs


def test_the_estimate_of_a_vector_adds_up_its_components():
    u = function(irregular("quadrilateral"), ("Lagrange", 2, (2,)), wavy(2))
    estimate = rtrecover.estimate(u, weight=4.0)
    u.x.scatter_forward()
    assert estimate.total == pytest.approx(
        2 * exact.norm(estimate.recovered - ufl.grad(u)), rel=1e-5
    )


def test_adapting_to_a_peak_beats_a_uniform_mesh():
    def peak(msh):
        x, y = ufl.SpatialCoordinate(msh)
        return ufl.exp(-200 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))

    def solve(msh):
        return exact.galerkin(msh, 1, peak(msh))

    *_, last = rtrecover.adapt(solve, mesh.create_unit_square(WORLD, 10, 10), max_cells=2000)
    adapted, uniform = (
        exact.norm(ufl.grad(peak(u.function_space.mesh) - u), 8)
        for u in (last.solution, solve(mesh.create_unit_square(WORLD, 32, 32)))
    )
    assert adapted < 0.4 * uniform
    assert last.estimate.total == pytest.approx(adapted, rel=0.1)


@pytest.mark.parametrize("element", [("DG", 1), ("RT", 1), ("N1curl", 1)])
def test_other_elements_are_refused(element):
    other = fem.Function(fem.functionspace(irregular("triangle"), element))
    with pytest.raises(ValueError, match=r"continuous Lagrange space.*call recover;"):
        rtrecover.recover_gradient(other)


def test_expressions_and_non_finite_values_are_refused():
    u = fem.Function(fem.functionspace(irregular("triangle"), ("Lagrange", 1)))
    with pytest.raises(TypeError, match=r"Pass u, not grad\(u\)"):
        rtrecover.recover_gradient(ufl.grad(u))
    u.x.array[: WORLD.rank == 0] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity"):
        rtrecover.recover_gradient(u)


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_second_call_gives_the_hessian_in_each_material(cell, ghost_mode):
    # u is continuous, and quadratic on either side of x = ½, where its gradient jumps.
    dim = 3 if cell == "tetrahedron" else 2
    create = mesh.create_unit_cube if dim == 3 else mesh.create_unit_square
    msh = create(WORLD, *dim * [4], mesh.CellType[cell], ghost_mode=ghost_mode)
    tags = tag_cells(msh, lambda x: x[0] > 0.5)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    u.interpolate(lambda x: x[1] ** 2 + (x[0] - 0.5).clip(min=0) * (3 * x[0] + x[1]))

    gradient = rtrecover.recover_gradient(u, subdomains=tags)
    hessian = rtrecover.recover_gradient(gradient, subdomains=tags)
    points = np.random.default_rng(0).uniform(0, 1, (50, dim))
    expected = np.zeros((len(points), dim, dim))
    expected[:, :2, :2] = [[0, 0], [0, 2]]
    expected[points[:, 0] > 0.5, :2, :2] += [[6, 1], [1, 0]]
    np.testing.assert_allclose(rtrecover.probe(hessian, points), expected, atol=1e-8)

    with pytest.raises(ValueError, match="pass the subdomains if it jumps only between them"):
        rtrecover.recover_gradient(gradient)
    with pytest.raises(ValueError, match="u jumps inside a subdomain"):
        rtrecover.recover_gradient(gradient, subdomains=tag_cells(msh, lambda x: x[1] > 0.5))

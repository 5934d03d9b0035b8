"""`MixedProblem` against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import grids
from cases.exact import manufacture, norm, order, wave
from expectations import warns
from meshes import WORLD, from_arrays, import_gmsh, tag_sides
from solving import first_route_answers  # noqa: F401


@pytest.fixture
def square():
    return mesh.create_unit_square(WORLD, 6, 6)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_orders_with_variable_coefficients_and_mixed_conditions(degree):
    errors = []
    for level in (1, 2, 3):
        msh = grids.distribute(*grids.regular(level))
        problem, p, u = manufacture(
            msh, degree, wave, True, facet_tags=tag_sides(msh), neumann_tags=[1, 4]
        )
        flux, scalar = problem.solve()
        found = (p - flux, u - scalar, p - problem.recover(), u - problem.recover_scalar())
        errors.append([norm(each) for each in found])
    raw, scalar, recovered, lifted = (order([1, 4, 16], each) for each in np.transpose(errors))
    assert [raw, scalar, lifted] == pytest.approx([degree, degree, degree + 1], abs=0.06)
    assert recovered > degree + 0.7


@pytest.mark.parametrize("dim", [2, 3])
def test_numbers_constants_and_functions_as_data(dim):
    msh = from_arrays(*grids.perturbed(3, dim=dim), ghost_mode=mesh.GhostMode.shared_facet)
    tensor, x = np.eye(dim) + 0.5, ufl.SpatialCoordinate(msh)
    u, p = x[0] + 2 * x[1], tensor[:, 0] + 2 * tensor[:, 1]
    given = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    given.interpolate(lambda x: x[0] + 2 * x[1])
    neumann = {1: -p[0], 2: p, 3: fem.Constant(msh, default_scalar_type(-p[1]))}
    flux, scalar = rtrecover.MixedProblem(
        msh,
        2,
        3 * u,
        tensor,
        reaction=3,
        dirichlet=given,
        neumann=neumann,
        facet_tags=tag_sides(msh),
    ).solve()
    assert norm(flux - ufl.as_vector(p), 4) + norm(scalar - u, 4) < 1e-11


def test_a_second_solve_sees_new_values_and_keeps_the_first_result(square):
    inflow = fem.Constant(square, default_scalar_type(1))
    neumann = {2: inflow, 3: 0, 4: 0}
    with warns("with the tag 1, so u = 0 there"):
        problem = rtrecover.MixedProblem(square, 2, neumann=neumann, facet_tags=tag_sides(square))
    _, first = problem.solve()
    inflow.value = 3
    _, second = problem.solve()
    x = ufl.SpatialCoordinate(square)
    assert norm(first - x[0], 4) + norm(second - 3 * x[0], 4) < 1e-12


@pytest.mark.parametrize("ranks", [None, np.ones(72, int)], ids=["spread", "empty ranks"])
@pytest.mark.parametrize("extra", [{}, {"reaction": 0.0}, {"drift": [1.0, 0.5]}], ids=str)
def test_pure_neumann_gives_the_solution_of_mean_zero(extra, ranks):
    msh = from_arrays(*grids.perturbed(6), ranks=ranks)
    x = ufl.SpatialCoordinate(msh)
    u = x[0] * x[1] - 0.25
    p = ufl.grad(u) + ufl.as_vector(extra.get("drift", [0, 0])) * u
    flux, scalar = rtrecover.MixedProblem(msh, 3, -ufl.div(p), neumann=p, **extra).solve()
    assert norm(flux - p, 6) + norm(scalar - u, 6) < 1e-10


def test_pure_neumann_with_reaction_keeps_its_mean(square):
    _, scalar = rtrecover.MixedProblem(square, 2, source=6, reaction=3, neumann=0).solve()
    assert norm(scalar - 2, 4) < 1e-12


def test_neumann_data_on_a_curved_boundary_has_the_exact_moments():
    import_gmsh()
    from cases.generated import unit_ball

    disc, p = unit_ball(0.4), np.array([1.0, 2.0])
    flux, _ = rtrecover.MixedProblem(disc, 2, neumann=p).solve()
    assert norm(flux - ufl.as_vector(p), 6) < 1e-4


def test_a_permeability_in_square_metres(square):
    x = ufl.SpatialCoordinate(square)
    _, scalar = rtrecover.MixedProblem(square, 2, diffusion=1e-15, dirichlet=1e7 * x[0]).solve()
    assert norm(scalar / 1e7 - x[0], 4) < 1e-10


@pytest.mark.skipif(default_scalar_type != np.complex128, reason="needs complex PETSc")
def test_complex_coefficients(square):
    x = ufl.SpatialCoordinate(square)
    u = (1 + 2j) * x[0] ** 2 + x[1]
    p = (2 - 1j) * ufl.grad(u)
    problem = rtrecover.MixedProblem(
        square, 2, -ufl.div(p), 2 - 1j, dirichlet=u, neumann={2: p}, facet_tags=tag_sides(square)
    )
    assert norm(problem.recover(2) - p, 4) + norm(problem.recover_scalar() - u, 4) < 1e-11


def test_an_iterative_solver(square):
    options = {
        "ksp_type": "gmres",
        "ksp_rtol": 1e-12,
        "ksp_gmres_restart": 200,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_detect_saddle_point": True,
        "pc_fieldsplit_schur_precondition": "selfp",
    }
    direct, iterative = (manufacture(square, 2, petsc_options=each)[0] for each in (None, options))
    assert norm(direct.recover(2) - iterative.recover(2), 4) < 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"petsc_options": {"pc_type": "none", "ksp_max_it": 2}}, "DIVERGED_(ITS|MAX_IT)"),
        ({"petsc_options": {"pc_type": "no such thing"}}, "petsc_options"),
        ({"diffusion": 0.0}, "solve failed"),
    ],
)
def test_a_failed_solve_raises(square, arguments, message):
    with pytest.raises(RuntimeError, match=message):
        rtrecover.MixedProblem(square, 1, 1.0, **arguments).solve()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"degree": 0}, "from 1"),
        ({"source": np.nan}, "NaN"),
        ({"drift": 1.0}, "drift has the shape"),
        ({"dirichlet": {9: 0.0}}, "tag 9"),
        ({"dirichlet": {1: 0.0}, "facet_tags": None}, "Pass the facet_tags"),
        ({"dirichlet": {1: 0.0}, "neumann": {1: 0.0}}, "Both"),
        ({"dirichlet": 0.0, "neumann": 0.0}, "whole boundary"),
        ({"source": 1.0, "neumann": 0.0}, "no solution"),
    ],
)
def test_bad_input(square, arguments, message):
    given = {"degree": 1, "facet_tags": tag_sides(square)} | arguments
    with pytest.raises((TypeError, ValueError), match=message):
        rtrecover.MixedProblem(square, **given).solve()


def test_data_from_another_mesh(square):
    other = ufl.SpatialCoordinate(mesh.create_unit_square(WORLD, 3, 3))
    with pytest.raises(ValueError, match="another mesh"):
        rtrecover.MixedProblem(square, 1, source=other[0])


def test_a_dirichlet_bc_and_a_fractional_quadrature_degree_are_refused_by_name():
    msh = mesh.create_unit_square(WORLD, 2, 2)
    V = fem.functionspace(msh, ("RT", 1))
    bc = fem.dirichletbc(fem.Function(V), np.empty(0, np.int32))
    for given in (bc, [bc], {1: bc}):
        with pytest.raises(TypeError, match="dirichlet holds a DirichletBC"):
            rtrecover.MixedProblem(msh, 1, dirichlet=given, neumann=0)
    with pytest.raises(ValueError, match=r"quadrature_degree .* whole number"):
        rtrecover.canonical_interpolant([1, 0], V, quadrature_degree=4.5)

"""Defect correction, and the scalar's postprocessing."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import grids
from cases.exact import front, manufacture, norm, order, wave
from expectations import warns
from fields import interpolated, largest, polynomial, wavy
from meshes import WORLD, tag_cells, tag_sides
from rtrecover.postprocessing.correction import correct


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_two_rounds_restore_the_order_under_bisection(degree):
    errors = []
    for level in (2, 3):
        msh = grids.distribute(*grids.bisected(level))
        problem, p, _ = manufacture(
            msh, degree, wave, True, facet_tags=tag_sides(msh), neumann_tags=[1, 4]
        )
        errors.append([norm(p - problem.recover(corrections=rounds)) for rounds in (0, 2)])
    plain, corrected = (order([1, 4], each) for each in np.transpose(errors))
    assert corrected > degree + 0.85 > plain


def test_the_error_equation_is_complete():
    # The solution is in the recovered spaces, so only the exact error equation converges to it.
    msh = grids.distribute(*grids.perturbed(8))
    x, drift = ufl.SpatialCoordinate(msh), ufl.as_vector([1.0, -2.0])
    u = x[0] ** 2 - 3 * x[0] * x[1]
    p = ufl.grad(u) + drift * u
    problem = rtrecover.MixedProblem(msh, 2, 5 * u - ufl.div(p), 1, drift, 5, dirichlet=u)
    assert norm(p - problem.recover(6), 6) < 0.03 * norm(p - problem.recover(), 6)


def test_materials():
    errors = []
    for n in (12, 24):
        points, cells = grids.perturbed(n)
        mirrored = np.vstack([points, points * [-1, 1]])
        points, numbers = np.unique(mirrored + 0.0, axis=0, return_inverse=True)
        msh = grids.distribute(points, numbers[np.vstack([cells, cells + len(mirrored) // 2])])
        x = ufl.SpatialCoordinate(msh)
        diffusion = ufl.conditional(ufl.lt(x[0], 0), 1.0, 100.0)
        u = ufl.cos(2 * x[1]) * (1 + ufl.sin(3 * x[0]) / diffusion)
        p, tags = diffusion * ufl.grad(u), tag_cells(msh, lambda x: x[0] > 0)
        problem = rtrecover.MixedProblem(msh, 2, -ufl.div(p), diffusion, dirichlet=u)
        errors.append([norm(p - problem.recover(n, subdomains=tags)) for n in (0, 2)])
    assert order([1, 4], np.transpose(errors)[1]) > 2.85
    assert errors[1][1] < 0.7 * errors[1][0]


@pytest.mark.serial
def test_tetrahedra():
    problem, p, _ = manufacture(grids.distribute(*grids.perturbed(7, dim=3)), 1, front)
    assert norm(p - problem.recover(2), 8) < 0.8 * norm(p - problem.recover(), 8)


def test_the_solution_stays_untouched():
    problem, _, _ = manufacture(grids.distribute(*grids.perturbed(6)), 2)
    solution = problem.solve()
    before, plain = [part.x.array.copy() for part in solution], problem.recover()
    problem.recover(corrections=3)
    for part, values in zip(solution, before, strict=True):
        np.testing.assert_array_equal(part.x.array, values)
    np.testing.assert_array_equal(problem.recover().x.array, plain.x.array)
    with pytest.raises(ValueError, match="whole number"):
        problem.recover(-1)


def test_an_exact_solution_needs_no_round_and_gets_no_warning(recwarn):
    msh = mesh.create_unit_square(WORLD, 5, 5)
    x = ufl.SpatialCoordinate(msh)
    recovered = rtrecover.MixedProblem(msh, 2, dirichlet=x[0] * x[1]).recover(5)
    assert norm(recovered - ufl.as_vector([x[1], x[0]]), 4) < 1e-12
    assert not recwarn


def test_rounds_that_stop_contracting_warn_and_return_the_best():
    flux = interpolated(mesh.create_unit_square(WORLD, 5, 5), 1, wavy(2))
    gaps = iter([0.4, 0.5, 0.52, 3.0, 0.0])  # so the steps are 0.4, 0.1, 0.02 and 2.48
    with warns("round 4.*from 2 rounds"):
        best = correct(flux, 5, lambda _: next(gaps) * flux.x.array)
    assert largest(best.x.array - 1.5 * flux.x.array) < 1e-12


@pytest.mark.parametrize("dim", [2, 3])
def test_the_defect_of_a_polynomial_is_its_interpolation_error(dim):
    msh, field = grids.distribute(*grids.perturbed(3, dim=dim)), polynomial(2, dim)
    flux = interpolated(msh, 2, field, default_scalar_type)
    recovered = rtrecover.recover(flux)
    assert norm(rtrecover.flux_defect(flux) - (recovered - flux), 4) < 1e-11


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_the_scalar_of_degree_k_comes_back_from_a_darcy_velocity_and_cell_means(dim, degree):
    msh, permeability = grids.distribute(*grids.perturbed(3, dim=dim)), np.eye(dim) + 0.3
    x = ufl.SpatialCoordinate(msh)
    u = (1 + x[0] - 2 * x[dim - 1]) ** degree
    velocity = -ufl.as_matrix(permeability) * ufl.grad(u)
    flux = rtrecover.canonical_interpolant(velocity, fem.functionspace(msh, ("RT", degree)))
    means = fem.Function(fem.functionspace(msh, ("DG", 0)))
    mean = ufl.inner(u / ufl.CellVolume(msh), ufl.TestFunction(means.function_space)) * ufl.dx
    fem.assemble_vector(means.x.array, fem.form(mean))
    assert norm(rtrecover.recover_scalar(flux, means, diffusion=-permeability) - u, 6) < 1e-11
    with pytest.raises(TypeError, match="Pass the flux first"):
        rtrecover.recover_scalar(flux, flux)

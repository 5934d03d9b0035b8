"""Gravity, signs of the diffusion, and the orders with every term at once."""

import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases import grids
from cases.exact import order
from expectations import warns
from fields import largest
from meshes import WORLD, from_arrays, tag_cells, tag_sides
from problems import Known, driven, square
from solving import first_route_answers  # noqa: F401


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
@pytest.mark.parametrize("closed", [False, True])
def test_water_at_rest_in_layers(closed, dim, degree, solver):
    msh = from_arrays(*grids.perturbed(4, dim=dim))
    tags, layers = tag_sides(msh), tag_cells(msh, lambda x: 3 * x[1])
    msh.geometry.x[:] *= 100
    gravity, mobility = -9810 * np.eye(dim)[1], {0: 1e-15, 1: 1e-8, 2: 1e-12}
    data = {"dirichlet": None if closed else {4: 1e5}, "body_force": gravity, "cell_tags": layers}
    problem = driven(msh, tags, degree, diffusion=mobility, solver=solver, **data)
    falling = 1e-8 * 9810 * 100 ** (dim - 1)  # the flow if the pressure did not hold the water
    for flux in (problem.solve()[0], problem.recover_conservative()):
        assert largest(flux.x.array) < (1e-14 if solver == "direct" else 1e-12) * falling
    pressure = rtrecover.probe(problem.recover_scalar(), [40, 30, 50][:dim])
    assert pressure == pytest.approx(9810 * 20 if closed else 1e5 + 9810 * 70, rel=1e-10)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dim", "degree", "sizes"), [(2, 1, (12, 24)), (2, 2, (12, 24)), (3, 1, (6, 12))]
)
@pytest.mark.slow
def test_orders_with_robin_data_a_body_force_and_functions_of_x(dim, degree, sizes):
    errors = []
    for n in sizes:
        msh = (
            from_arrays(*grids.perturbed(n)) if dim == 2 else mesh.create_unit_cube(WORLD, n, n, n)
        )
        known = Known(msh, 3, materials=1)
        problem = known.problem(degree, reaction=2.0, neumann=[1], robin={2: 3.0, 4: 0.5})
        fluxes = problem.solve()[0], problem.recover(2), problem.recover_conservative()
        quadrature = known.quadrature
        miss = quadrature(problem.recover_scalar()) - known.u(quadrature.x.reshape(3, -1)).reshape(
            quadrature.dx.shape
        )
        errors.append(
            [
                *map(known.error, fluxes),
                WORLD.allreduce((abs(miss) ** 2 * quadrature.dx).sum()) ** 0.5,
            ]
        )
    raw, *better = (order(np.power(sizes, dim), each, dim) for each in np.transpose(errors))
    assert raw == pytest.approx(degree, abs=0.1)
    assert min(better) > degree + (0.85 if dim == 2 else 0.7)


def test_the_scalar_of_someone_elses_solution_with_gravity():
    msh, tags = square(3)
    flux, scalar = driven(msh, tags, dirichlet={4: 0}, body_force=[0, -2]).solve()
    raised = rtrecover.recover_scalar(flux, scalar, body_force=[0, -2])
    assert rtrecover.probe(raised, [0.1, 0.05]) == pytest.approx(1.9)


def test_a_diffusion_that_is_not_definite():
    msh, tags = square(8)
    no_data = np.where(
        tag_cells(msh, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.1).values, -999, 1
    )
    with warns(r"not positive definite in 6 cells, such as the one at \(0\.41"):
        problem = driven(msh, tags, diffusion=no_data)
        for _ in range(2):
            problem.solve()
    with warns("not positive definite in 128 cells"):
        # These cells cannot be eliminated without pivoting.
        problem = driven(msh, tags, diffusion=[[1, 2], [2, 1]], solver="saddle-point")
        assert problem.inflow(1) == pytest.approx(51.3, abs=0.05)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_negative_diffusion_is_a_sign_convention(solver):
    results = []
    for sign in (1, -1):
        data = {"source": sign, "diffusion": 2 * sign, "reaction": sign, "robin": {3: (sign, 2)}}
        problem = driven(*square(5), 2, solver=solver, **data)
        bound = problem.error_bound()
        better = rtrecover.probe(problem.recover_conservative(), [0.3, 0.1])
        results.append([sign * problem.inflow(1), bound.lower, bound.total, *(sign * better)])
    assert results[1] == pytest.approx(results[0], rel=1e-8)

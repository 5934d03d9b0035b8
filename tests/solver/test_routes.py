"""All routes give the solution of plain DOLFINx forms, also where digits are scarce."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

import plain_mixed
import rtrecover
from cases import grids, media
from cases.exact import norm, variable_coefficients, wave
from fields import largest
from meshes import WORLD, from_arrays, tag_cells, tag_sides
from problems import Quadrature, by_input, driven, random_mesh, random_tensors, square
from rtrecover.postprocessing import potential, preconditioner
from rtrecover.solver import routes as solver_routes
from shapes import bent_square
from solving import ROUTES, by, inflow_by, iterations


@pytest.mark.parametrize(("shape", "degree"), [("triangles", 3), ("curved", 2), ("tetrahedra", 2)])
def test_every_term_against_plain_forms(shape, degree):
    msh = bent_square(5)[0] if shape == "curved" else random_mesh(2 + (shape != "triangles"), 3, 1)
    x, tags = ufl.SpatialCoordinate(msh), tag_sides(msh)
    data = {"source": x[0] * x[1], "dirichlet": wave(x / 4), **variable_coefficients(x / 2)}
    w = plain_mixed.solve(msh, ("RT", degree), tags, walls=[1], **data)
    for route in ROUTES:
        flux, scalar = by(route, driven(msh, tags, degree, neumann={1: 0}, solver=route, **data))
        for ours, theirs in ((flux, w.sub(0)), (scalar, w.sub(1))):
            assert ours.ufl_element() == theirs.ufl_element()
            assert norm(ours - theirs, 4) < 1e-8


@pytest.mark.parametrize("seed", range(12))
def test_the_routes_agree_at_high_contrast_in_si_units_on_stretched_cells(seed):
    rng, dim, degree = np.random.default_rng(seed), 2 + (seed % 3 == 0), 1 + seed % 2
    msh = random_mesh(dim, 10 if dim == 2 else 4, seed)
    tags, count = tag_sides(msh), msh.topology.index_map(dim).size_global
    stretch = 10.0 ** (seed % 4)
    msh.geometry.x[:] *= [300, 300 / stretch, 300]
    diffusion = 1e-20 * by_input(msh, random_tensors(rng, count, dim, 1e12))
    quadrature, data = Quadrature(msh, 4), {"diffusion": diffusion, "dirichlet": {1: 2e7, 2: 1e7}}
    direct, saddle = (
        quadrature(by(route, driven(msh, tags, degree, solver=solver, **data))[0])
        for solver, route in (("auto", "direct"), ("saddle-point", "saddle-point"))
    )
    # A cell's mass matrix has a condition of about stretch², which multiplies any route's rounding.
    tolerance = 1e-11 + 1e-13 * stretch**2
    size = quadrature.energy(saddle, diffusion)
    assert quadrature.energy(direct - saddle, diffusion) < tolerance * size


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("route", "contrast"),
    [("direct", 1e10), ("direct", 1e-12), ("saddle-point", 1e12), ("saddle-point", 1e-12)],
)
def test_a_layer_that_floats_between_two_others(contrast, degree, route):
    msh, tags = square(24)
    layers = tag_cells(msh, lambda x: 3 * x[0])
    data = {"diffusion": {(0, 2): 1e-15, 1: 1e-15 * contrast}, "dirichlet": {1: 2e7, 2: 1e7}}
    flux, _ = by(route, driven(msh, tags, degree, cell_tags=layers, solver=route, **data))
    speed = 1e7 * 1e-15 / (2 / 3 + 1 / (3 * contrast))
    middle = rtrecover.probe(flux, [[0.47, 0.53], [0.36, 0.11]])
    assert middle == pytest.approx(np.array(2 * [[-speed, 0]]), abs=1e-9 * speed)


def test_cells_that_cannot_be_eliminated(logged):
    msh, tags = square(4)
    x = ufl.SpatialCoordinate(msh)
    # −c is one cell's own eigenvalue, 144 / Σ edges², and none of the whole mesh.
    chosen = tag_cells(msh, lambda x: np.hypot(x[0] - 5 / 12, x[1] - 1 / 3) < 0.01).values
    reaction = plain_mixed.per_cell(msh, -144 / 0.25 * chosen)
    data = {"source": x[0], "dirichlet": x[1], "diffusion": 1.0, "reaction": reaction}
    flux, _ = by("saddle-point", rtrecover.MixedProblem(msh, 1, **data))
    assert logged("The direct route was left because")
    assert norm(flux - plain_mixed.solve(msh, ("RT", 1), tags, **data).sub(0), 4) < 1e-10


def test_multigrid_is_given_up_once_it_has_cost_a_factorisation(logged, monkeypatch):
    monkeypatch.setattr(solver_routes.factorisations, "is_faster", lambda *_: False)
    msh = random_mesh(3, 5, 1)
    tags = tag_sides(msh)
    by("iterative", driven(msh, tags, 2))
    msh.geometry.x[:] *= [1, 0.1, 0.6]
    assert inflow_by("direct", driven(msh, tags, 2)) == pytest.approx(0.06, rel=1e-9)
    assert logged("The iterative route was left because PETSc stopped with DIVERGED_MAX_IT")
    # A route that the user has chosen has no other to give way to.
    chosen = driven(msh, tags, 2, solver="iterative")
    assert inflow_by("iterative", chosen) == pytest.approx(0.06, rel=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("walls", [None, {(2, 3, 4): 0}], ids=["open", "walls"])
def test_multigrid_takes_as_many_steps_on_any_mesh(degree, walls):
    counts = []
    for n in (16, 64):
        problem = driven(
            *square(n), degree, source=1, dirichlet=0, neumann=walls, solver="iterative"
        )
        by("iterative", problem)
        counts.append(iterations(problem))
    assert counts[1] <= 1.5 * counts[0] < 60


@pytest.mark.parametrize("factorised", [True, False])
def test_the_bounds_potential_converges_in_a_few_steps_on_any_mesh(factorised, monkeypatch):
    """Jacobi's preconditioner alone, which takes over after a breakdown, needs far more."""
    problem = driven(*square(32), source=lambda x: np.sin(5 * x[0] * x[1]))
    converged = problem.error_bound().total
    monkeypatch.setattr("rtrecover.solver.factorisations.is_faster", lambda *_: factorised)
    monkeypatch.setattr(preconditioner, "Breakdown", ())
    monkeypatch.setattr(potential, "_MOST_STEPS", 8)
    problem.solve()
    assert problem.error_bound().total == pytest.approx(converged, rel=1e-3)


def test_multigrid_on_a_rough_field_of_flat_blocks():
    reservoir = media.reservoir(media.log_normal((8, 8, 6), 1e7))
    direct, iterative = (media.driven(*reservoir, 1, solver=each) for each in ROUTES[:2])
    assert inflow_by("iterative", iterative) == pytest.approx(inflow_by("direct", direct), rel=1e-8)
    assert iterative.inflow(2) == pytest.approx(-iterative.inflow(1), rel=1e-8)


def test_new_loads_reuse_the_factorisation_and_new_coefficients_do_not(factorisations):
    msh, tags = square(4)
    source, left, rate, ambient, alpha, diffusion = (
        fem.Constant(msh, default_scalar_type(1)) for _ in range(6)
    )
    reaction = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    data = {
        "source": source,
        "diffusion": 2 * diffusion,
        "reaction": reaction**2,
        "dirichlet": {1: left},
    }
    data |= {"robin": {2: (alpha, ambient)}, "wells": [((0.4, 0.4), rate, 0.05)]}
    problem = driven(msh, tags, 2, **data)
    by("direct", problem)

    def is_new_after(array, value):
        array[...] = value
        before = len(factorisations)
        flux, count = by("direct", problem)[0], len(factorisations) - before
        assert largest(flux.x.array - driven(msh, tags, 2, **data).solve()[0].x.array) < 1e-12
        return count > 0

    assert not any(is_new_after(each.value, 3) for each in (source, left, rate, ambient))
    assert all([is_new_after(each.value, 3) for each in (alpha, diffusion)])
    assert is_new_after(reaction.x.array[: int(WORLD.rank == 0)], 1)
    assert is_new_after(msh.geometry.x, msh.geometry.x[:, [1, 0, 2]] * 1.1)  # turns the cells over
    before = len(factorisations)
    driven(msh, tags).recover_conservative(), problem.solve(), problem.recover(2)
    assert len(factorisations) == before + 1


@pytest.mark.parametrize("method", [{"ksp_type": "minres"}, {"ksp_type": "preonly"}], ids=str)
def test_a_solver_that_claims_success_gives_the_right_flow_or_an_error(method):
    options = method | {"pc_type": "jacobi"}
    problem = driven(
        *square(16), diffusion=1e-12, dirichlet={1: 2e7, 2: 1e7}, petsc_options=options
    )
    try:
        assert inflow_by("saddle-point", problem) == pytest.approx(1e-5, rel=1e-4)
    except RuntimeError as error:
        assert "petsc_options" in str(error)


def test_too_high_a_degree():
    with pytest.raises(ValueError, match="up to degree 8"):
        rtrecover.MixedProblem(from_arrays(*grids.perturbed(1, dim=3)), 30)

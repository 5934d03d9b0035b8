"""All routes give the solution of plain DOLFINx forms, also where digits are scarce."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from petsc4py import PETSc

import plain_mixed
import rtrecover
from cases import grids, media
from cases.exact import norm, variable_coefficients, wave
from expectations import warns
from fields import largest
from meshes import WORLD, from_arrays, tag_cells, tag_sides
from problems import Quadrature, by_input, driven, random_mesh, random_tensors, square
from rtrecover.solver import linear, solver
from shapes import bent_square

ROUTES = ["direct", "iterative", "saddle-point"]


@pytest.fixture
def options():
    """PETSc's database under our prefix, cleared afterwards."""
    database, given = PETSc.Options("rtrecover_"), []

    def put(**values):
        for name, value in values.items():
            database[name] = value
            given.append(name)

    yield put
    for name in given:
        del database[name]


@pytest.fixture
def factorisations(monkeypatch):
    """A list that grows with every matrix that is handed to PETSc."""
    made, original = [], linear.Linear.__init__

    def counting(self, *arguments):
        made.append(arguments[1])
        original(self, *arguments)

    monkeypatch.setattr(linear.Linear, "__init__", counting)
    return made


@pytest.mark.parametrize(("shape", "degree"), [("triangles", 3), ("curved", 2), ("tetrahedra", 2)])
def test_every_term_against_plain_forms(shape, degree):
    msh = bent_square(5)[0] if shape == "curved" else random_mesh(2 + (shape != "triangles"), 3, 1)
    x, tags = ufl.SpatialCoordinate(msh), tag_sides(msh)
    data = {"source": x[0] * x[1], "dirichlet": wave(x / 4), **variable_coefficients(x / 2)}
    w = plain_mixed.solve(msh, ("RT", degree), tags, walls=[1], **data)
    for route in ROUTES:
        flux, scalar = driven(msh, tags, degree, neumann={1: 0}, solver=route, **data).solve()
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
    direct, default, saddle = (
        quadrature(driven(msh, tags, degree, solver=route, **data).solve()[0])
        for route in ("direct", "auto", "saddle-point")
    )
    # A cell's mass matrix has a condition of about stretch², which multiplies any route's rounding.
    tolerance = 1e-11 + 1e-13 * stretch**2
    size = quadrature.energy(saddle, diffusion)
    assert quadrature.energy(direct - saddle, diffusion) < tolerance * size
    assert quadrature.energy(default - saddle, diffusion) < tolerance * size


@pytest.mark.serial
@pytest.mark.parametrize("route", ["direct", "saddle-point"])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("contrast", [1e12, 1e-12])
def test_a_layer_that_floats_between_two_others(contrast, degree, route):
    msh, tags = square(24)
    layers = tag_cells(msh, lambda x: 3 * x[0])
    data = {"diffusion": {(0, 2): 1e-15, 1: 1e-15 * contrast}, "dirichlet": {1: 2e7, 2: 1e7}}
    flux, _ = driven(msh, tags, degree, cell_tags=layers, solver=route, **data).solve()
    speed = 1e7 * 1e-15 / (2 / 3 + 1 / (3 * contrast))
    middle = rtrecover.probe(flux, [[0.47, 0.53], [0.36, 0.11]])
    assert middle == pytest.approx(np.array(2 * [[-speed, 0]]), abs=1e-9 * speed)


def test_a_contrast_beyond_double_precision_tries_every_route_and_fails_aloud(caplog):
    msh, tags = square(24)
    data = {"diffusion": {(0, 2): 1, 1: 1e20}, "cell_tags": tag_cells(msh, lambda x: 3 * x[0])}
    with caplog.at_level(logging.INFO, "rtrecover"), pytest.raises(RuntimeError, match="contrasts"):
        driven(msh, tags, **data).solve()
    assert WORLD.bcast(any("leaving the facets" in each.message for each in caplog.records))


def test_cells_that_cannot_be_eliminated():
    msh, tags = square(4)
    x = ufl.SpatialCoordinate(msh)
    # −c is one cell's own eigenvalue, 144 / Σ edges², and none of the whole mesh.
    chosen = tag_cells(msh, lambda x: np.hypot(x[0] - 5 / 12, x[1] - 1 / 3) < 0.01).values
    reaction = plain_mixed.per_cell(msh, -144 / 0.25 * chosen)
    data = {"source": x[0], "dirichlet": x[1], "diffusion": 1.0, "reaction": reaction}
    flux, _ = rtrecover.MixedProblem(msh, 1, **data).solve()
    assert norm(flux - plain_mixed.solve(msh, ("RT", 1), tags, **data).sub(0), 4) < 1e-10


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_multigrid_takes_as_many_steps_on_any_mesh(degree):
    counts = []
    for n in (16, 64):
        problem = rtrecover.MixedProblem(square(n)[0], degree, 1.0, solver="iterative")
        problem.solve()
        counts.append(problem._solution.solver.iterations)
    assert counts[1] <= 1.5 * counts[0] < 60


def test_multigrid_on_a_rough_field_of_flat_blocks():
    reservoir = media.reservoir(media.log_normal((8, 8, 6), 1e7))
    direct, iterative = (media.driven(*reservoir, 1, solver=each) for each in ROUTES[:2])
    assert iterative.inflow(1) == pytest.approx(direct.inflow(1), rel=1e-8)
    assert iterative.inflow(2) == pytest.approx(-iterative.inflow(1), rel=1e-8)


def test_large_problems_go_to_multigrid_and_log_their_stages(monkeypatch, caplog):
    monkeypatch.setitem(solver._DIRECT_IS_FASTER, 2, 100)
    monkeypatch.setattr("rtrecover.solver.stages._MANY_UNKNOWNS", 50)
    with caplog.at_level(logging.INFO, logger="rtrecover"):
        assert driven(*square(8)).inflow(1) == pytest.approx(1, rel=1e-9)
    lines = " ".join(record.message for record in caplog.records)
    assert ("by multigrid took" in lines) == (WORLD.rank == 0)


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
    problem.solve()

    def is_new_after(array, value):
        array[...] = value
        before = len(factorisations)
        flux, count = problem.solve()[0], len(factorisations) - before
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
        assert problem.inflow(1) == pytest.approx(1e-5, rel=1e-4)
    except RuntimeError as error:
        assert "petsc_options" in str(error)


def test_fieldsplit_finds_its_splits_and_a_mistyped_key_is_reported():
    options = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit"}
    options |= {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
    options |= {"fieldsplit_1_pc_type": "jacobi"}
    assert driven(*square(6), 2, petsc_options=options).inflow(1) == pytest.approx(1)
    if hasattr(PETSc.Options, "used"):
        with warns("did not use 'ksp_rtool'"):
            driven(*square(6), petsc_options={"ksp_rtool": 1e-3}).solve()


def test_mumps_gets_more_room_or_says_why_it_stops():
    msh, tags = square(40)
    tight = {"mat_mumps_icntl_14": -90}
    assert driven(msh, tags, 2, petsc_options=tight).inflow(1) == pytest.approx(1)
    with pytest.raises(RuntimeError, match=r"out of memory \(INFOG\(1\) = -\d+\).*icntl_23"):
        driven(msh, tags, 2, petsc_options={"mat_mumps_icntl_23": 1}).solve()


@pytest.mark.parametrize("packages", [["superlu_dist"], []], ids=str)
@pytest.mark.parametrize("route", ["auto", "saddle-point"])
def test_a_petsc_without_mumps(route, packages, monkeypatch):
    real = linear.has_package
    monkeypatch.setattr(linear, "has_package", lambda name: name in packages and real(name))
    problem = driven(*square(6), 2, source=1, solver=route)
    assert problem.inflow(1) == pytest.approx(0.5, rel=1e-8)
    assert problem.error_bound().total < 1e-6


def test_the_prefix_tunes_the_solver(options):
    def solved(**choice):
        problem = driven(*square(24), source=lambda x: x[1], **choice)
        return problem.inflow(1), problem._solution.solver.iterations

    (exact, _), (_, default) = solved(), solved(solver="iterative")
    options(ksp_rtol=1e-4)
    flow, fewer = solved(solver="iterative")
    assert 1e-12 < abs(flow - exact) < 1e-2
    assert fewer < default
    options(ksp_rtol=1e-10, pc_type="jacobi")
    flow, many = solved()
    assert flow == pytest.approx(exact, rel=1e-8)
    assert many > 3 * default


def test_bad_choices():
    with pytest.raises(ValueError, match="Unknown solver 'amg'"):
        driven(*square(2), solver="amg")
    with pytest.raises(ValueError, match="prefix"):
        driven(*square(2), solver="direct", petsc_options={"ksp_type": "cg"})
    with pytest.raises(ValueError, match="up to degree 8"):
        rtrecover.MixedProblem(from_arrays(*grids.perturbed(1, dim=3)), 30)

"""The route that was asked for is the one that runs, with its own options and no others."""

from unittest import mock

import pytest
from petsc4py import PETSc

from expectations import warns
from meshes import WORLD, tag_cells
from problems import driven, square
from rtrecover.solver import factorisations as choices
from rtrecover.solver import linear, saddle
from solving import ROUTES, by, inflow_by, iterations, ksp_of, serial

SCHUR = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit"}
SCHUR |= {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
needs_mumps = pytest.mark.skipif(not linear.has_package("mumps"), reason="needs MUMPS")


def heated(n=12, **choice):
    """With the source y, an inflow of 1 − 1/4 through the left side is exact for k = 2."""
    return driven(*square(n), 2, source=lambda x: x[1], **choice)


@pytest.mark.serial
def test_petsc_options_go_to_the_route_that_solver_names():
    default, own = heated(solver="iterative"), {"-PC_type": "jacobi", "ksp_type": "bcgs"}
    tuned = heated(solver="iterative", petsc_options=own)
    assert inflow_by("iterative", default) == pytest.approx(0.75, rel=1e-8)
    assert inflow_by("iterative", tuned) == pytest.approx(0.75, rel=1e-8)
    assert (ksp_of(tuned).getType(), ksp_of(tuned).getPC().getType()) == ("bcgs", "jacobi")
    for solver, route in (("direct", "direct"), ("auto", "saddle-point")):
        problem = heated(solver=solver, petsc_options={"pc_type": "lu"})
        assert inflow_by(route, problem) == pytest.approx(0.75, rel=1e-11)
        assert ksp_of(problem).getPC().getType() == "lu"


@pytest.mark.serial
@pytest.mark.parametrize("way", ["petsc_options", "prefix"])
def test_a_loose_tolerance_saves_iterations(way, prefixed):
    default, options = heated(solver="iterative"), {"ksp_rtol": 1e-4}
    by("iterative", default)
    if way == "prefix":
        options = prefixed(**options)
    loose = heated(solver="iterative", petsc_options=options)
    assert 1e-12 < abs(inflow_by("iterative", loose) - 0.75) < 1e-2
    assert iterations(loose) < iterations(default)


@pytest.mark.serial
def test_a_preconditioner_under_the_prefix_reaches_the_iterative_route_alone(prefixed):
    prefixed(pc_type="gamg", ksp_type="gmres", ksp_rtol=1e-9)
    for solver, route in {"auto": "iterative", **dict(zip(ROUTES, ROUTES, strict=True))}.items():
        problem = heated(6, solver=solver)
        assert inflow_by(route, problem) == pytest.approx(0.75, rel=1e-7)
        ksp = ksp_of(problem)
        assert (ksp.getPC().getType() == "gamg") == (route == "iterative")
        assert ksp.getType() == ("gmres" if route == "iterative" else "preonly")


@pytest.mark.serial
def test_the_prefix_does_not_loosen_the_saddle_point_route(prefixed):
    prefixed(ksp_rtol=0.5, ksp_max_it=1)
    problem = heated(6, petsc_options=SCHUR)
    assert inflow_by("saddle-point", problem) == pytest.approx(0.75, rel=1e-6)
    assert ksp_of(problem).getTolerances()[3] > 1


@pytest.mark.serial
def test_the_argument_goes_before_the_prefix_and_the_database_stays_as_it_was(prefixed):
    prefixed(pc_type="jacobi", ksp_type="gmres", facets_pc_type="mine")
    before = PETSc.Options().getAll()
    problem = heated(4, solver="iterative", petsc_options={"pc_type": "sor"})
    by("iterative", problem)
    assert (ksp_of(problem).getType(), ksp_of(problem).getPC().getType()) == ("gmres", "sor")
    assert PETSc.Options().getAll() == before


def test_an_option_that_is_set_after_the_first_solve(prefixed, factorisations):
    problem = heated(6)
    by("direct", problem)
    prefixed(pc_type="jacobi")
    for _ in range(2):
        assert inflow_by("iterative", problem) == pytest.approx(0.75, rel=1e-8)
    assert ksp_of(problem).getPC().getType() == "jacobi"
    assert len(factorisations) == 2


@pytest.mark.parametrize("package", ["superlu_dist", "petsc"])
def test_another_package_factorises_the_facets(package, prefixed):
    if not (linear.has_package(package) or (package == "petsc" and WORLD.size == 1)):
        pytest.skip("this package cannot run here")
    prefixed(pc_factor_mat_solver_type=package)
    for solver in ("direct", "auto"):
        problem = heated(6, solver=solver)
        assert inflow_by("direct", problem) == pytest.approx(0.75, rel=1e-11)
        assert ksp_of(problem).getPC().getFactorSolverType() == package


@pytest.mark.parametrize(
    ("name", "cause"),
    [("pc_type", "requested PC type mumbs"), ("pc_factor_mat_solver_type", "solver type mumbs")],
)
def test_a_misspelt_package_gives_petscs_cause_at_once(name, cause, prefixed, factorisations):
    with pytest.raises(RuntimeError, match=rf"(?s){cause}.*Check petsc_options,"):
        heated(3, petsc_options={name: "mumbs"}).solve()
    prefixed(**{name: "mumbs"})
    with pytest.raises(RuntimeError, match=rf"(?s){cause}.*Check rtrecover_{name},"):
        heated(3).solve()
    assert len(factorisations) == 2


def test_a_preconditioner_that_fails_says_why():
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    options |= {"pc_factor_zeropivot": 1e30}
    if WORLD.size > 1:
        options = {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_factor_zeropivot": 1e30}
        options |= {"sub_pc_factor_shift_type": "none"}
    with pytest.raises(RuntimeError, match=r"PC_?(SETUP_)?FAILED, (FACTOR_NUMERIC_ZERO|SUBPC_ERR)"):
        heated(3, petsc_options=options).solve()


def test_auto_leaves_a_route_that_fails_and_logs_why(prefixed, logged):
    prefixed(pc_type="jacobi", ksp_max_it=2)
    assert inflow_by("direct", heated(6)) == pytest.approx(0.75, rel=1e-11)
    [line] = logged("was left")
    assert "iterative route was left because PETSc stopped with DIVERGED" in line
    assert line.endswith("after 2 iterations. Trying the direct route.")
    with pytest.raises(RuntimeError, match=r"iterative route: .*DIVERGED.*rtrecover_ksp_max_it"):
        heated(6, solver="iterative").solve()


@pytest.mark.parametrize("solver", ["auto", *serial("direct")])
def test_a_contrast_beyond_double_precision_fails_aloud(solver, logged, factorisations):
    msh, tags = square(24)
    data = {"diffusion": {(0, 2): 1, 1: 1e20}, "cell_tags": tag_cells(msh, lambda x: 3 * x[0])}
    story = {"auto": "saddle-point route.*direct route was left", "direct": "direct route"}[solver]
    with pytest.raises(RuntimeError, match=f"failed on the {story}.*contrasts"):
        driven(msh, tags, solver=solver, **data).solve()
    assert len(logged("was left")) == len(factorisations) - 1 == (solver == "auto")


@pytest.mark.serial
@pytest.mark.parametrize(
    ("faster", "feasible", "data", "route"),
    [
        (10**6, 10**6, {}, "direct"),
        (10, 10**6, {}, "iterative"),
        (10, 10**6, {"drift": [0.0, 1e-9]}, "direct"),
        (10, 10, {"drift": [0.0, 1e-9]}, "iterative"),
    ],
)
def test_auto_goes_by_the_size_and_logs_its_stages(
    faster, feasible, data, route, monkeypatch, logged
):
    monkeypatch.setitem(choices._FASTER, 2, faster)
    monkeypatch.setitem(choices._FEASIBLE, 2, feasible)
    monkeypatch.setattr("rtrecover.solver.stages._MANY_UNKNOWNS", 50)
    assert inflow_by(route, driven(*square(8), **data)) == pytest.approx(1, rel=1e-8)
    assert logged(f"by the {route} route took")
    assert not logged("was left")


@needs_mumps
@pytest.mark.parametrize("route", ["direct", "saddle-point"])
def test_mumps_is_tried_again_with_more_room(route, prefixed, logged):
    options = {"mat_mumps_icntl_14": -90}
    if route == "direct":
        options = prefixed(**options)
    problem = driven(*square(40), 2, petsc_options=options)
    assert inflow_by(route, problem) == pytest.approx(1, rel=1e-10)
    assert logged("retrying with mat_mumps_icntl_14 = 90")
    assert ksp_of(problem).getPC().getFactorMatrix().getMumpsIcntl(14) >= 90


@needs_mumps
def test_mumps_says_why_it_stops():
    with pytest.raises(RuntimeError, match=r"out of memory \(INFOG\(1\) = -\d+\).*icntl_23"):
        driven(*square(40), 2, petsc_options={"mat_mumps_icntl_23": 1}).solve()


@pytest.mark.parametrize("packages", [["superlu_dist"], []], ids=str)
@pytest.mark.parametrize("solver", ["auto", "saddle-point"])
def test_a_petsc_without_mumps(solver, packages, monkeypatch):
    real = linear.has_package
    monkeypatch.setattr(linear, "has_package", lambda name: name in packages and real(name))
    factorises = WORLD.size == 1 or linear.has_package("superlu_dist")
    route = solver if solver != "auto" else "direct" if factorises else "iterative"
    problem = driven(*square(6), 2, source=1, solver=solver)
    assert inflow_by(route, problem) == pytest.approx(0.5, rel=1e-8)
    assert problem.error_bound().total < 1e-6
    if not factorises:
        with pytest.raises(RuntimeError, match="needs MUMPS or SuperLU_DIST"):
            driven(*square(2), solver="direct").solve()


@pytest.mark.parametrize("detect", ["unset", *serial("false", 0, False, "true", None)])
def test_fieldsplit_has_our_splits_unless_it_is_to_find_its_own(detect, monkeypatch):
    made, split = [], saddle._split

    def watching(fluxes, pc):
        watched = mock.Mock(wraps=pc, comm=pc.comm)
        watched.setFieldSplitIS = lambda field: (
            made.append(field[1].size) or pc.setFieldSplitIS(field)
        )
        split(fluxes, watched)

    monkeypatch.setattr(saddle, "_split", watching)
    options = SCHUR | {"fieldsplit_1_pc_type": "jacobi"}
    if detect != "unset":
        options["pc_fieldsplit_detect_saddle_point"] = detect
    problem = driven(*square(4), 2, petsc_options=options)
    assert inflow_by("saddle-point", problem) == pytest.approx(1, rel=1e-6)
    # 56 edges and 32 cells have two fluxes each, and a cell has three scalars.
    assert made == ([] if detect in ("true", None) else [176, 96])


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="this PETSc does not tell")
@pytest.mark.parametrize("route", [*serial(*ROUTES[:2]), ROUTES[2]])
def test_a_mistyped_key_is_reported(route):
    with warns("did not use 'ksp_rtool'"):
        by(route, driven(*square(4), solver=route, petsc_options={"ksp_rtool": 1e-3}))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"solver": "amg"}, "Unknown solver 'amg'"),
        ({"solver": "direct", "petsc_options": {"pc_type": "gamg"}}, 'Pass solver="iterative"'),
        ({"petsc_options": "-ksp_type cg"}, "Pass a dict"),
        ({"petsc_options": {1: 2}}, "Pass a dict"),
    ],
)
def test_bad_choices(choice, message):
    with pytest.raises((TypeError, ValueError), match=message):
        driven(*square(2), **choice)


def test_options_for_a_definite_system_name_the_route_that_has_one():
    options = {"ksp_type": "cg", "pc_type": "gamg"}
    with pytest.raises(RuntimeError, match='pass solver="iterative"'):
        driven(*square(16), source=1, petsc_options=options).solve()
    problem = driven(*square(16), source=1, petsc_options=options, solver="iterative")
    assert inflow_by("iterative", problem) == pytest.approx(0.5, rel=1e-8)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_a_choice_that_differs_between_ranks():
    with pytest.raises(ValueError, match="ranks disagree on solver"):
        driven(*square(2), solver=ROUTES[WORLD.rank > 0])

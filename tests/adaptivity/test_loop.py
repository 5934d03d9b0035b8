import logging

import ffcx.compiler
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import singular
from expectations import warns
from meshes import WORLD, tag_cells, tag_sides
from problems import by_input, driven


def solve(msh):
    return rtrecover.MixedProblem(msh, 1, source=1.0).solve()


@pytest.fixture
def square():
    return mesh.create_unit_square(WORLD, 4, 4)


def test_it_stops_at_the_tolerance(square):
    *earlier, last = rtrecover.adapt(solve, square, tolerance=0.02)
    assert last.stop == "tolerance"
    assert last.estimate.total <= 0.02 < earlier[-1].estimate.total
    assert all(step.stop is None for step in earlier)


def test_it_keeps_within_the_cell_budget():
    *_, last = rtrecover.adapt(solve, mesh.create_unit_cube(WORLD, 3, 3, 3), max_cells=2000)
    assert last.stop == "max_cells"
    assert 162 < last.num_cells <= 2000


def test_it_stops_at_the_step_limit_and_logs_on_rank_zero(square, caplog):
    with caplog.at_level(logging.INFO, logger="rtrecover"):
        steps = list(rtrecover.adapt(lambda msh: solve(msh)[0], square, max_steps=3))
    assert [(step.index, step.stop) for step in steps] == [(0, None), (1, None), (2, "max_steps")]
    lines = [record.message for record in caplog.records if record.name.endswith(".loop")]
    assert len(lines) == (3 if WORLD.rank == 0 else 0)
    assert all(f"{step.num_cells} cells" in line for step, line in zip(steps, lines, strict=False))


def test_tags_reach_the_solver_and_no_form_is_compiled_after_the_first_step(square, monkeypatch):
    def diffusion(msh):
        return ufl.conditional(ufl.lt(ufl.SpatialCoordinate(msh)[0], 0.5), 1.0, 10.0)

    def solve_with_tags(msh, cell_tags, facet_tags):
        data = {
            "dirichlet": {1: 1.0, 2: 0.0},
            "neumann": {3: 0.0, 4: 0.5},
            "facet_tags": facet_tags,
        }
        return rtrecover.MixedProblem(msh, 1, 1.0, diffusion(msh), [1.0, 0.0], 2.0, **data).solve()

    tags = {"cell_tags": tag_cells(square, lambda x: x[0] > 0.5), "facet_tags": tag_sides(square)}
    steps = rtrecover.adapt(
        solve_with_tags,
        square,
        **tags,
        weight=lambda msh, **_: 1 / diffusion(msh),
        max_steps=16,
        fraction=0.1,
    )
    first = next(steps)
    monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", None)
    *_, last = steps
    assert last.estimate.recovered.ufl_element().discontinuous
    assert last.estimate.total < first.estimate.total / 2


@pytest.mark.serial
@pytest.mark.skipif(default_scalar_type != np.float64, reason="the case is real")
@pytest.mark.parametrize(("degree", "tolerance"), [(1, 0.3), (2, 0.15)])
def test_with_a_problem_the_tolerance_is_guaranteed(degree, tolerance):
    def solve(msh):
        return singular.kellogg(msh, degree)

    *_, last = rtrecover.adapt(solve, singular.checkerboard(), tolerance=tolerance, fraction=0.5)
    error = singular.energy_error(last.flux, *singular.kellogg_data(last.mesh))
    assert last.stop == "tolerance"
    assert last.estimate.lower < error < last.estimate.total <= tolerance < 1.9 * error


def test_fields_reach_the_solver(square):
    K = fem.Function(fem.functionspace(square, ("DG", 0)))
    K.interpolate(lambda x: np.where(x[0] > 0.5, 4, 1))

    def solve(msh, facet_tags, K):
        return driven(msh, facet_tags, source=lambda x: np.cos(np.pi * x[1]), diffusion=K)

    steps = rtrecover.adapt(
        solve, square, facet_tags=tag_sides(square), fields={"K": K}, max_steps=5
    )
    for step in steps:
        assert rtrecover.probe(step.fields["K"], [[0.49, 0.3], [0.51, 0.3]]) == pytest.approx(
            [1, 4]
        )
        assert step.solution.inflow(1) == pytest.approx(1.6, abs=0.02)


def test_a_source_that_is_not_seen_is_no_convergence(square):
    def solve(msh):
        x = ufl.SpatialCoordinate(msh) - ufl.as_vector([0.53, 0.51])
        source = ufl.conditional(ufl.real(ufl.dot(x, x)) < 4e-8, 1 / (np.pi * 4e-8), 0)
        return rtrecover.MixedProblem(msh, 1, source).solve()

    with warns("not resolve source"):
        steps = list(rtrecover.adapt(solve, square, tolerance=0.1, max_steps=3))
    assert steps[0].estimate.total == 0
    assert [(step.num_cells, step.stop) for step in steps[:2]] == [(32, None), (128, None)]


def test_unresolved_data_of_an_earlier_problem_does_not_count(square):
    x = ufl.SpatialCoordinate(square) - ufl.as_vector([0.43, 0.57])
    speck = ufl.conditional(ufl.real(ufl.dot(x, x)) < 4e-8, 1, 0)
    with warns("not resolve source"):
        rtrecover.MixedProblem(square, 1, speck).solve()
    steps = rtrecover.adapt(lambda msh: rtrecover.MixedProblem(msh, 1).solve(), square)
    assert [step.stop for step in steps] == ["tolerance"]


def test_patches_that_cannot_see_the_error_are_no_convergence(square):
    values = np.random.default_rng(0).lognormal(0, 2, 32)
    numbers = by_input(square, np.arange(32, dtype=np.int32))
    tags = mesh.meshtags(square, 2, np.arange(len(numbers), dtype=np.int32), numbers)

    def solve(msh, cell_tags, facet_tags):
        return driven(
            msh, facet_tags, diffusion=dict(enumerate(values)), cell_tags=cell_tags
        ).solve()

    options = {
        "cell_tags": tags,
        "facet_tags": tag_sides(square),
        "weight": dict(enumerate(1 / values)),
    }
    with warns("too small or thin"):
        first, second = rtrecover.adapt(solve, square, **options, tolerance=1e-3, max_steps=2)
    assert first.estimate.total < 1e-12 < 1e-2 < second.estimate.total
    assert (first.stop, second.stop) == (None, "max_steps")


@pytest.mark.serial
@pytest.mark.slow
def test_a_point_source_stalls_the_loop_and_says_so(square):
    def solve(msh):
        wells = [((0.31, 0.42), 1, 2e-12)]
        return rtrecover.MixedProblem(msh, 1, wells=wells).solve()

    with warns("the estimate does not fall"):
        *_, last = rtrecover.adapt(solve, square, tolerance=1e-3, fraction=0.5)
    assert last.stop == "stalled"


def test_an_invalid_mesh_stops_the_loop_at_once_and_is_named(square):
    x = square.geometry.x
    x[np.isclose(x[:, :2], 0.5).all(axis=1), 0] = 0.85  # The middle vertex passes its neighbour.

    def problem(msh):
        return rtrecover.MixedProblem(msh, 1, source=1.0)

    for goal in (None, lambda stated: stated.enclose(weight=1.0)):
        with warns("may be wrong", "is infinite", "stops short.*the mesh overlaps itself"):
            steps = list(rtrecover.adapt(problem, square, goal=goal, max_steps=2))
        assert [step.stop for step in steps] == ["stalled"]

    def lagrange(msh):
        u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
        u.interpolate(lambda x: x[0] ** 2)
        return u

    with warns("may be wrong", "stops short.*the mesh overlaps itself"):
        assert [step.stop for step in rtrecover.adapt(lagrange, square, max_steps=2)] == ["stalled"]


def test_a_callback_that_fails_on_one_rank(square):
    def failing(msh):
        if WORLD.rank == WORLD.size - 1:
            raise FileNotFoundError("no permeability here")
        return solve(msh)

    with pytest.raises(FileNotFoundError, match="no permeability"):
        next(rtrecover.adapt(failing, square))
    with pytest.raises(FileNotFoundError, match="no permeability"):
        next(rtrecover.adapt(solve, square, weight=failing))


def test_a_problem_may_come_with_more_and_a_count_may_be_a_float(square):
    def with_constant(msh):
        source = fem.Constant(msh, default_scalar_type(1))
        return rtrecover.MixedProblem(msh, 1, source, wells=[((0.3, 0.4), 1, 0.01)]), source

    alone = list(rtrecover.adapt(lambda msh: with_constant(msh)[0], square, max_steps=2))
    steps = list(rtrecover.adapt(with_constant, square, max_steps=2e0, max_cells=1e5))
    assert [step.stop for step in steps] == [None, "max_steps"]
    for step, expected in zip(steps, alone, strict=True):
        assert step.num_cells == expected.num_cells
        assert step.estimate.upper == pytest.approx(expected.estimate.upper, rel=1e-10)
        assert isinstance(step.solution[1], fem.Constant)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_ranks_that_part_ways(square):
    def problem(msh):
        return rtrecover.MixedProblem(msh, 1, source=1.0)

    def problem_or_flux(msh):
        stated = problem(msh)
        return (stated, stated.solve())[WORLD.rank > 0]

    def bound_or_enclosure(stated):
        return (stated.error_bound(), stated.enclose(weight=1.0))[WORLD.rank > 0]

    with pytest.raises(ValueError, match="disagree on what solve returns"):
        next(rtrecover.adapt(problem_or_flux, square))
    with pytest.raises(ValueError, match="disagree on what goal returns"):
        next(rtrecover.adapt(problem, square, goal=bound_or_enclosure))
    with pytest.raises(ValueError, match="disagree on weight"):
        next(rtrecover.adapt(solve, square, weight=lambda _: 1.0 if WORLD.rank else None))
    steps = rtrecover.adapt(solve, square)
    first = next(steps)
    with pytest.raises(ValueError, match="disagree on the call"):
        next(steps) if WORLD.rank else rtrecover.recover(first.flux)


def test_mistakes(square):
    for name in ("fraction", "tolerance", "max_steps", "max_cells"):
        with pytest.raises(TypeError, match=f"{name} is '1'. Pass a number"):
            rtrecover.adapt(solve, square, **{name: "1"})
        with pytest.raises(ValueError, match=f"{name} .*nan"):
            rtrecover.adapt(solve, square, **{name: np.nan})
    with pytest.raises(ValueError, match="fraction"):
        rtrecover.adapt(solve, square, fraction=30)
    with pytest.raises(TypeError, match="as cell_tags"):
        rtrecover.adapt(solve, square, subdomains=tag_cells(square, lambda x: x[0]))
    with pytest.raises(TypeError, match="as a function"):
        rtrecover.adapt(solve, square, weight=ufl.SpatialCoordinate(square)[0])
    with pytest.raises(TypeError, match="must return the flux"):
        next(rtrecover.adapt(lambda msh: None, square))
    with pytest.raises(TypeError, match="must return the flux"):
        next(rtrecover.adapt(lambda msh: (), square))
    with pytest.raises(ValueError, match="the mesh that it is given"):
        list(rtrecover.adapt(lambda _: solve(square), square, max_steps=2))

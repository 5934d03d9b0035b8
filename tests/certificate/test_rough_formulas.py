"""A formula's features are inside a proved bar, however thin they are, and `adapt` finds them."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import grids, trial
from cases.exact import norm
from cases.rough import Rough
from expectations import warns
from meshes import WORLD, import_gmsh, irregular, tag_sides
from problems import driven, square

pytestmark = [
    pytest.mark.skipif(default_scalar_type != np.float64, reason="the cases are real"),
    pytest.mark.filterwarnings("ignore:The mesh does not resolve"),
]
QUADRILATERAL = mesh.CellType.quadrilateral


def assert_proves(enclosure, exact, widest):
    assert (enclosure.certainty, enclosure.reason) == ("proved", None)
    assert exact in enclosure
    assert enclosure.half_width < widest


def test_a_step_of_the_source_inside_bricks():
    msh = mesh.create_unit_cube(WORLD, 4, 4, 4, mesh.CellType.hexahedron)
    source = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.4, 1, 0)
    problem = driven(msh, tag_sides(msh), source=source, dirichlet={2: 0})
    assert_proves(problem.enclose(inflow=2), -0.4, 1e-5)


# With the step on the line x = 0.5, the flow would be larger by 4e-6.
@pytest.mark.parametrize("cell", [mesh.CellType.triangle, QUADRILATERAL])
def test_a_step_of_the_diffusion_beside_a_line_of_the_mesh(cell):
    msh, tags = square(8, cell_type=cell)
    diffusion = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.501, 1e-3, 1)
    assert_proves(driven(msh, tags, diffusion=diffusion).enclose(inflow=1), 1 / 501.499, 2e-5)


def test_a_step_on_a_line_of_the_mesh_costs_nothing():
    msh, tags = square(10)
    diffusion = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.3, 1e-3, 1)
    assert_proves(driven(msh, tags, diffusion=diffusion).enclose(inflow=1), 1 / 300.7, 1e-14)


STREAKS = {
    "band": (lambda y: ufl.conditional(abs(y - 0.3) < 0.001, 100, 1), 1.198),
    "Gaussian": (lambda y: 1 + 99 * ufl.exp(-((1000 * y - 300) ** 2)), 1 + 0.099 * np.pi**0.5),
    "sliver": (lambda y: ufl.conditional(abs(y - 0.3) < 1e-7, 1e6 + 1, 1), 1.2),
}


@pytest.mark.parametrize("name", STREAKS)
def test_a_streak_between_the_samples_widens_the_bar_and_its_own_indicators(name):
    msh, tags = square(8, cell_type=QUADRILATERAL)
    streak, exact = STREAKS[name]
    diffusion = streak(ufl.SpatialCoordinate(msh)[1])
    flow = driven(msh, tags, diffusion=diffusion).enclose(inflow=1)
    # No flux of this degree can follow the streak, so the bar reaches down to the flow without it.
    assert_proves(flow, exact, 1.5 * (exact - 1))
    y = flow.indicators.function_space.tabulate_dof_coordinates()[:, 1]
    assert (flow.indicators.x.array[abs(y - 0.3) > 1 / 16] ** 2 < 0.01 * flow.half_width).all()


def test_a_python_function_may_hide_a_streak_and_is_named():
    def streak(x):
        return np.where(abs(x[1] - 0.3) < 0.001, 100.0, 1.0)

    problem = driven(*square(8), diffusion=streak, source=lambda x: 0 * x[0])
    flow = problem.enclose(inflow=1)
    assert flow.certainty == "sampled"
    assert flow.reason == problem.error_bound().reason == (2 * flow - 1).reason
    assert flow.reason == (
        "The result rests on samples, since diffusion is a Python function, and source is a "
        "Python function."
    )


@pytest.mark.serial
def test_adapt_finds_a_spike_that_no_sample_of_the_first_mesh_sees():
    def solve(msh, facet_tags):
        x, y = ufl.SpatialCoordinate(msh)
        spike = ufl.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 1e-8) / (np.pi * 1e-8)
        return driven(msh, facet_tags, source=spike, dirichlet={1: 0, 2: 0})

    msh, tags = square(4)
    steps = rtrecover.adapt(
        solve, msh, facet_tags=tags, goal=lambda problem: problem.enclose(inflow=1), tolerance=1e-3
    )
    *_, last = steps
    assert last.stop == "tolerance"
    assert last.num_cells < 20_000
    assert_proves(last.estimate, -0.7, 1e-3)


def test_a_reaction_that_no_sample_sees_is_not_left_out():
    msh, tags = square(4, cell_type=QUADRILATERAL)
    sheet = ufl.conditional(abs(ufl.SpatialCoordinate(msh)[0] - 0.4) < 5e-7, 1e6, 0)
    # The sheet takes the flow u, which is 15/31 there. Its width changes that by about 1e-7.
    flow = driven(msh, tags, reaction=sheet).enclose(inflow=1)
    assert_proves(flow, 40 / 31, np.inf)


def test_a_film_that_no_sample_sees_is_no_wall():
    msh, tags = square(4, cell_type=QUADRILATERAL)
    alpha = ufl.conditional(abs(ufl.SpatialCoordinate(msh)[1] - 0.4) < 5e-7, 1e4, 0)
    problem = driven(msh, tags, dirichlet={1: 1}, robin={2: (alpha, 0)})
    for flow in problem.enclose(inflow=1), -problem.enclose(inflow=2):
        # The film passes 0.01 in series with the constriction, whose resistance is from 1 to 10.
        assert_proves(flow, 1 / 101, np.inf)
        assert 1 / 110 in flow


def test_a_film_that_no_sample_sees_is_no_wall_in_a_form():
    msh, tags = square(2)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", msh, subdomain_data=tags)
    alpha = 1e4 * ufl.max_value(0, 1 - 1e6 * abs(ufl.SpatialCoordinate(msh)[0] - 0.4))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + u * v * ds((1, 2)) + alpha * u * v * ds(3)
    problem = rtrecover.MixedProblem.from_forms(a, v * ds(1), [])
    with warns("does not resolve the coefficient"):
        lost = problem.enclose(inflow=3)
    # Without the film u is 8/15 there. Its conductance is 0.01, behind a resistance below 10.
    assert -0.01 * 8 / 15 in lost and -0.01 * 8 / 15 / 1.1 in lost
    assert 0.001 in problem.conductance_matrix([1, 2])[0].sum()


def hidden_sheet(x):
    return 1e6 * (abs(x[0] - 0.4) < 5e-7)


@pytest.mark.serial
def test_a_python_coefficient_whose_samples_vanish_is_named():
    flow = driven(*square(2), reaction=hidden_sheet).enclose(inflow=1)
    assert "reaction is a Python function" in flow.reason
    flow = driven(*square(2), robin={3: (hidden_sheet, 0)}).enclose(inflow=3)
    assert "robin[3] is a Python function" in flow.reason


@pytest.mark.serial
def test_conductances_are_not_proved_beside_a_drift_that_no_sample_sees():
    msh, tags = square(2)
    speed = ufl.conditional(abs(ufl.SpatialCoordinate(msh)[0] - 0.4) < 5e-7, 1e6, 0)
    matrix = driven(msh, tags, drift=ufl.as_vector([speed, 0])).conductance_matrix([1, 2])
    assert "drift may not vanish" in matrix[0, 1].reason


DOUBTFUL = {
    "unbounded": ("source", lambda x: abs(x - 0.4) ** -0.1, "source is unbounded"),
    "zero": ("diffusion", lambda x: ufl.conditional(abs(x - 0.4) < 1e-7, 0, 1), "diffusion is un"),
    "negative": ("reaction", lambda x: ufl.conditional(abs(x - 0.4) < 1e-7, -1, 1), "sign"),
    "steep": ("diffusion", lambda x: 1e-6 + x, "diffusion is unbounded, too steep"),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_formula_that_cannot_be_bounded_is_only_sampled(name):
    keyword, formula, reason = DOUBTFUL[name]
    msh, tags = square(2)
    flow = driven(msh, tags, **{keyword: formula(ufl.SpatialCoordinate(msh)[0])}).enclose(inflow=1)
    assert flow.certainty == "sampled"
    assert reason in flow.reason


def runge(x):
    return 1 / (1 + (1.5 * x[0] + 3 * x[1] - x[2] - 2) ** 2)


def test_a_smooth_source_that_is_too_steep_for_a_proof_keeps_a_sharp_bound():
    msh = mesh.create_unit_cube(WORLD, 5, 5, 5)
    u = ufl.sin(ufl.pi * ufl.SpatialCoordinate(msh)[0]) * runge(ufl.SpatialCoordinate(msh))
    problem = rtrecover.MixedProblem(msh, 1, -ufl.div(ufl.grad(u)), dirichlet=u)
    error = norm(problem.solve()[0] - ufl.grad(u), 8)
    bound = problem.error_bound()
    assert "source is unbounded, too steep" in bound.reason
    # The proof alone gives some hundred times the error.
    assert bound.lower <= error <= bound.total < 2.5 * error


def test_a_speck_on_such_a_source_is_not_left_to_samples():
    msh = mesh.create_unit_cube(WORLD, 3, 3, 3)
    x = ufl.SpatialCoordinate(msh)
    background = runge(x) - runge(ufl.as_vector([1 - each for each in x]))  # Its integral is zero.
    is_near = sum((x[i] - (0.41, 0.52, 0.6)[i]) ** 2 for i in range(3)) < 1e-4
    source = background + ufl.conditional(is_near, 1e5, 0)
    problem = driven(msh, tag_sides(msh), source=source, dirichlet={2: 0})
    assert -0.4 / 3 * np.pi in problem.enclose(inflow=2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("slope", [0, 1], ids=["flat", "sloping"])
def test_a_diffusion_that_vanishes_in_a_hidden_sliver_leaves_no_finite_bar(slope):
    msh, tags = square(2)
    x = ufl.SpatialCoordinate(msh)[0]
    with warns("does not resolve diffusion.* 4 cells"):
        diffusion = ufl.conditional(abs(x - 0.4) < 1e-7, 0, 1 + slope * x)
        assert 0 in driven(msh, tags, diffusion=diffusion).enclose(inflow=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keyword", ["source", "diffusion", "reaction"])
def test_a_solve_warns_of_a_speck_on_a_constant_background(keyword):
    msh, tags = square(4)
    x, y = ufl.SpatialCoordinate(msh)
    speck = ufl.conditional((x - 0.43) ** 2 + (y - 0.57) ** 2 < 1e-10, 1e4, 1)
    with warns(f"does not resolve {keyword}: it is constant.*concerns the solve"):
        driven(msh, tags, **{keyword: speck}).solve()
    # The samples beyond this step have seen the value that those beside it miss.
    driven(msh, tags, **{keyword: ufl.conditional(x < 0.5 + 1e-7, 1e4, 1)}).solve()


def test_the_solve_searches_the_cells_in_which_a_formula_switches_on_any_mesh():
    msh, tags = square(48)
    # The first rule misses this strip. A composite one has a few points in it, in each cell.
    strip = ufl.conditional(abs(ufl.SpatialCoordinate(msh)[0] - 0.42) < 2e-4, 2500, 0)
    assert driven(msh, tags, source=1 + strip).inflow((1, 2)) == pytest.approx(-2, abs=0.2)


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.tetrahedron])
def test_an_exact_pair_keeps_its_digits_under_a_steep_polynomial_diffusion(cell):
    msh = irregular(cell.name, 2)
    diffusion = 0.2 + ufl.SpatialCoordinate(msh)[1]
    flow = driven(msh, tag_sides(msh), 2, diffusion=diffusion).enclose(inflow=1)
    assert_proves(flow, 0.7, 1e-11)


@pytest.mark.serial
@pytest.mark.parametrize("origin", [0, 2**22])
@pytest.mark.parametrize("least", [1e-1, 1e-3])
def test_the_flow_through_a_dip_of_a_polynomial_diffusion(least, origin):
    msh, tags = square(3)
    msh.geometry.x[:, :2] += origin
    x, y = (each - origin for each in ufl.SpatialCoordinate(msh))
    diffusion = (least + (x - 0.4) ** 2) * (1 + 2 * y)
    flow = driven(msh, tags, 2, diffusion=diffusion, body_force=[0.5, 0]).enclose(inflow=1)
    exact = 3 * least**0.5 / np.arctan([0.4 / least**0.5, 0.6 / least**0.5]).sum()
    assert_proves(flow, exact, exact)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The mesh looks like a faceted")
@pytest.mark.parametrize("order", [2, 3])
def test_formulas_are_proved_on_curved_cells_from_gmsh(order):
    import_gmsh()
    from cases.generated import generate, model

    with model(0.4) as shapes:
        disc, hole = shapes.occ.addDisk(0, 0, 0, 1, 1), shapes.occ.addDisk(0.3, 0, 0, 0.3, 0.3)
        shapes.occ.cut([(2, disc)], [(2, hole)])
        shapes.occ.synchronize()
        msh = generate(2, order).mesh
    x, y = ufl.SpatialCoordinate(msh)
    u, diffusion = ufl.exp(x) * ufl.sin(2 * y + 0.3), 2 + ufl.sin(x * y)
    source = -ufl.div(diffusion * ufl.grad(u))
    problem = rtrecover.MixedProblem(msh, 2, source, diffusion, dirichlet=u)
    exact = fem.assemble_scalar(fem.form(u * ufl.dx(degree=20)))
    assert_proves(problem.enclose(weight=1.0), exact, 1e-3)


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The hexahedra are twisted")
def test_a_proof_on_twisted_hexahedra_is_nearly_as_narrow_as_samples():
    msh = grids.distribute(*grids.bricks(8, dim=3, shift=0.2))

    def density(functions, x):
        wave = functions.sin(2 * np.pi * x[0]) * functions.sin(np.pi * x[1])
        return 50 * functions.exp(x[0] + x[1]) * wave

    proved, sampled = (
        rtrecover.MixedProblem(msh, 2, source).error_bound()
        for source in (density(ufl, ufl.SpatialCoordinate(msh)), lambda x: density(np, x))
    )
    assert proved.certainty == "proved"
    assert proved.total < 1.1 * sampled.total


def test_a_solve_bounds_no_smooth_formula(monkeypatch):
    monkeypatch.setattr("rtrecover.cellwise.regions.Pieces", None)
    msh, tags = square(3)
    x, y = ufl.SpatialCoordinate(msh)
    data = {"diffusion": 1 + x, "reaction": ufl.exp(y), "source": ufl.sin(x)}
    problem = driven(msh, tags, dirichlet={1: 1}, robin={2: (1 + y, ufl.cos(y))}, **data)
    assert isinstance(problem.recover_conservative(), fem.Function)
    with pytest.raises(TypeError, match="not callable"):
        problem.error_bound()


ROUGH = {
    3: "distorted",
    10: "rough ambient",
    18: "rough reaction",
    22: "tensor",
    25: "curved",
    31: "rough Neumann data",
    33: "rough Dirichlet data",
}


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize("seed", ROUGH, ids=ROUGH.values())
def test_all_guarantees_are_proved_in_a_rough_problem(seed):
    outcome = trial.try_seed(seed, family=Rough)
    assert ROUGH[seed] in outcome.features
    assert not outcome.failures
    assert {claim.certainty for claim in outcome.claims} == {"proved"}
    assert all(np.isfinite(claim.large) for claim in outcome.claims)


@pytest.mark.serial
@pytest.mark.slow
def test_a_smooth_dip_that_the_rules_do_not_resolve_keeps_its_proof():
    outcome = trial.try_seed(192, family=Rough)
    assert {"Gaussian", "rough diffusion"} <= set(outcome.features)
    assert not outcome.failures
    assert {claim.certainty for claim in outcome.claims} == {"proved"}

"""`solve`: what it changes, what it compiles, when it stops, and what it refuses."""

import logging
from types import SimpleNamespace

import dolfinx.jit
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import grad, inner

import rtrecover
from cases import conductors, grids
from cases.shapes import curved_ring
from expectations import warns
from meshes import WORLD, from_arrays, tag_sides
from rtrecover.parallel.errors import together
from rtrecover.variational import meter, proved, solving

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the data is real")


def sine(x):
    return np.sin(np.pi * x[1])


def plate(slope=None, msh=None):
    """Conduction with sin πy on the right and 0 elsewhere; with a slope, K = 1 + slope u."""
    msh = msh or mesh.create_unit_square(WORLD, 2, 2)
    sides = tag_sides(msh)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    g = fem.Function(V)
    g.interpolate(sine)
    K = fem.Constant(msh, 1.0)
    # By Kirchhoff's transform this potential is harmonic.
    potential = u if slope is None else u + fem.Constant(msh, slope) * u**2 / 2
    F = K * inner(grad(potential), grad(v)) * ufl.dx
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, sides.indices), V),
        fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, sides.find(2))),
    ]
    return SimpleNamespace(**locals(), arguments=(F == 0, u, bcs), goal=potential * ufl.dx)


def harmonic_mean(rim):
    """The integral of the harmonic function with these values on the right, and 0 elsewhere."""
    y = (np.arange(4000) + 0.5) / 4000
    waves = np.pi * np.arange(1, 400, 2)
    amplitudes = 2 * np.sin(np.outer(waves, y)) @ rim(y) / len(y)
    return amplitudes @ (2 / waves**2 * np.tanh(waves / 2))


@pytest.fixture
def compiled(monkeypatch, caplog):
    """For each signature that DOLFINx asks FFCx for, the step of the loop that first did."""
    caplog.set_level(logging.INFO, "rtrecover.adaptivity")
    original = dolfinx.jit.ffcx_jit
    first_steps = {}

    def spy(*arguments, **keywords):
        found = original(*arguments, **keywords)
        steps = [each for each in caplog.records if each.name.endswith(".loop")]
        first_steps.setdefault(found[1].__name__, len(steps))
        return found

    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", spy)
    return first_steps


def test_a_function_is_exact_data_unless_it_has_a_formula(compiled):
    p = plate()
    formula = ufl.sin(ufl.pi * ufl.SpatialCoordinate(p.msh)[1])
    as_given = rtrecover.solve(*p.arguments, goal=p.goal, rtol=1e-4)
    assert set(compiled.values()) == {0}
    smooth = rtrecover.solve(*p.arguments, goal=p.goal, rtol=1e-4, exact={p.g: formula})

    def interpolant(y):  # the parabola through 0, sin π/4 and 1, and its mirror image
        return np.polyval(np.polyfit([0, 0.25, 0.5], [0, 0.5**0.5, 1], 2), np.minimum(y, 1 - y))

    assert (as_given.certainty, smooth.certainty) == ("proved", "proved")
    assert harmonic_mean(interpolant) in as_given
    assert 2 / np.pi**2 * np.tanh(np.pi / 2) in smooth
    assert 0 not in as_given - smooth


@pytest.mark.serial
@pytest.mark.parametrize("slope", [None, 0.0])
def test_a_formula_may_hold_a_function_that_has_a_formula(slope):
    p = plate(slope)
    half = fem.Function(p.V)
    factor = fem.Function(p.V)
    exact = {p.g: factor * half, half: ufl.sin(ufl.pi * ufl.SpatialCoordinate(p.msh)[1]) / 2}
    goal = p.goal + inner(grad(factor), grad(p.u)) * ufl.dx
    result = rtrecover.solve(*p.arguments, goal=goal, exact=exact | {factor: 2})
    assert result.certainty == ("proved" if slope is None else "estimated")
    assert 2 / np.pi**2 * np.tanh(np.pi / 2) in result
    assert result.half_width < 0.05


def test_u_may_hold_its_own_boundary_values():
    p = plate()
    p.u.interpolate(lambda x: 1 + x[0] * x[1] + x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
    bc = fem.dirichletbc(p.u, fem.locate_dofs_topological(p.V, 1, p.sides.indices))
    goal = ufl.exp(ufl.SpatialCoordinate(p.msh)[0]) * p.u * ufl.dx
    result = rtrecover.solve(p.F == 0, p.u, bc, goal=goal, rtol=1e-6)
    assert (result.certainty, np.e - 1 / 2 in result) == ("proved", True)  # u is 1 + xy
    assert rtrecover.probe(p.u, [0.3, 0.6]) == pytest.approx(1.18, rel=1e-12)


def test_an_error_that_is_no_refusal_does_not_hide_behind_an_estimate(monkeypatch):
    def faulty(_):
        with together(WORLD):
            return np.ones(2) @ np.ones(2 + (WORLD.rank == WORLD.size - 1))

    monkeypatch.setattr(proved, "is_balanced", faulty)
    p = plate()
    with warns("The proof failed with ValueError.*test_solving.py"):
        assert rtrecover.solve(*p.arguments, goal=p.goal).certainty == "estimated"


def test_only_u_changes_and_it_holds_the_solution_on_its_own_mesh():
    p = plate()
    before = [p.g.x.array.copy(), p.msh.geometry.x.copy(), p.sides.values.copy()]
    plain = rtrecover.solve(*p.arguments, goal=p.goal)
    assert (plain.u is p.u, plain.stop) == (True, None)
    first = p.u.x.array.copy()
    p.u.x.array[:] = 7
    [refined] = rtrecover.solve(*p.arguments, goal=[p.goal], atol=plain.half_width / 3)

    assert p.u.x.array == pytest.approx(first, abs=1e-13)
    for old, new in zip(before, [p.g.x.array, p.msh.geometry.x, p.sides.values], strict=True):
        assert (old == new).all()
    assert refined.half_width <= plain.half_width / 3
    assert refined.indicators.function_space.mesh is refined.u.function_space.mesh is not p.msh
    assert refined.carried[p.u] is refined.u
    assert rtrecover.solve(*p.arguments, goal=p.goal, atol=1).u is p.u


def test_a_tight_tolerance_raises_the_degree_and_u_is_solved_for_on_two_meshes_only(monkeypatch):
    solved = []
    solve_statement = meter.solve_statement

    def spy(statement, options):
        solved.append(statement.mesh)
        solve_statement(statement, options)

    monkeypatch.setattr(meter, "solve_statement", spy)
    part = conductors.corner(2, 1e-9)
    result = part.solve()
    last = result.u.function_space.mesh
    assert (result.stop, result.certainty, solved) == ("tolerance", "proved", [part.mesh, last])
    assert 1.544219992299 in result  # From NGSolve; see test_aiming.py.
    assert last.topology.index_map(2).size_global < 1000  # At k = 2 it takes over 3,000.
    assert rtrecover.probe(result.u, [1, 0.3]) == pytest.approx(1, abs=1e-12)


def test_a_nonlinear_problem_is_estimated_from_the_last_solution_and_compiled_once(
    compiled, monkeypatch
):
    points, cells = grids.perturbed(2)
    p = plate(0.5, from_arrays(points, cells, ranks=np.arange(8) // 4))  # A third rank is empty.
    starts = []
    ends = []
    solve_statement = meter.solve_statement

    def spy(statement, options):
        starts.append(rtrecover.probe(statement.u, [0.83, 0.41]))
        solve_statement(statement, options)
        ends.append(rtrecover.probe(statement.u, [0.83, 0.41]))

    monkeypatch.setattr(meter, "solve_statement", spy)
    result = rtrecover.solve(*p.arguments, goal=p.goal, rtol=1e-4, exact={p.g: sine})

    assert harmonic_mean(lambda y: np.sin(np.pi * y) + np.sin(np.pi * y) ** 2 / 4) in result
    assert (result.stop, result.certainty) == ("tolerance", "estimated")
    assert str(result).endswith("(estimated, not a bound)")
    assert result.reason.startswith("There is no proof, since")
    assert "linear" in result.reason
    assert len(ends) > 2
    assert starts[1:] == pytest.approx(ends[:-1], rel=1e-12)
    assert set(compiled.values()) == {0}

    # However loose the tolerance, an estimate counts only when a finer mesh has confirmed it.
    loose = rtrecover.solve(*p.arguments, goal=p.goal, atol=10, exact={p.g: sine})
    assert loose.u.function_space.mesh.topology.index_map(2).size_global == 4 * 8


@pytest.mark.serial
def test_it_warns_when_it_stops_short(monkeypatch):
    p = plate()
    with warns("stops short.* over 30. Raise max_cells.*u.$"):
        result = rtrecover.solve(*p.arguments, goal=p.goal, rtol=1e-9, max_cells=30)
    assert result.stop == "max_cells"
    assert 8 < result.u.function_space.mesh.topology.index_map(2).size_global <= 30

    monkeypatch.setitem(solving._BUDGET, 2, 6 * 20)
    odd = (ufl.SpatialCoordinate(p.msh)[1] - 0.5) * p.u * ufl.dx
    with warns("over 20.*pass atol too"):
        assert 0 in rtrecover.solve(*p.arguments, goal=odd, rtol=1e-3)


@pytest.mark.serial
def test_old_values_of_u_and_the_tags_of_each_side_keep_their_meaning():
    """A time step in place, whose two sides call different walls 1."""
    p = plate()
    u = ufl.TrialFunction(p.V)
    left, right = (
        ufl.Measure("ds", p.msh, subdomain_data=mesh.meshtags(p.msh, 1, p.sides.find(tag), 1))
        for tag in (1, 2)
    )
    a = (u * p.v + inner(grad(u), grad(p.v))) * ufl.dx + u * p.v * left(1)
    L = p.u * p.v * ufl.dx + 2 * p.v * right(1)
    p.u.x.array[:] = 3
    result = rtrecover.solve(a == L, p.u, goal=p.u * ufl.dx, rtol=1e-6)
    # u = 3 + A cosh x + B sinh x, with B = 3 + A on the left and u' = 2 on the right.
    A = (2 - 3 * np.cosh(1)) / np.e
    assert 3 + A * np.sinh(1) + (3 + A) * (np.cosh(1) - 1) in result


@pytest.mark.serial
@pytest.mark.slow
def test_data_that_varies_in_bent_cells_is_warned_of_unless_it_has_a_formula():
    part = curved_ring(0.5, 1.0)
    V = fem.functionspace(part.mesh, ("Lagrange", 2))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(part.mesh)
    heat = fem.Function(V, name="heat")
    heat.interpolate(lambda x: 16 * (x[0] ** 2 + x[1] ** 2))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, part.facet_tags.indices), V)
    arguments = (inner(grad(u), grad(v)) * ufl.dx - heat * v * ufl.dx == 0, u, bc, u * ufl.dx)
    with warns("heat varies in cells that follow a curved shape"):
        rtrecover.solve(*arguments, rtol=0.1)
    result = rtrecover.solve(*arguments, rtol=1e-5, exact={heat: 16 * inner(x, x)})
    # u = 1 − r⁴ + c log r
    c = 15 / 16 / np.log(2)
    assert 2 * np.pi * (3 / 8 - 21 / 128 + c * (np.log(2) / 8 - 3 / 16)) in result


def test_mistakes_are_named_on_all_ranks():
    p = plate()
    equation, u, bcs = p.arguments
    other = plate()
    trial = ufl.TrialFunction(p.V)
    h = fem.Function(p.V)
    pair = fem.Function(fem.functionspace(p.msh, ("Lagrange", 1, (2,))))
    x = ufl.SpatialCoordinate(p.msh)
    for error, words, arguments, keywords in [
        (TypeError, "needs a goal", (equation, u, bcs), {}),
        (TypeError, "must be a == L or F == 0", (p.F, u, bcs, p.goal), {}),
        (TypeError, "u must be the fem.Function", (equation, trial, bcs, p.goal), {}),
        (TypeError, "A goal must be a UFL form", (equation, u, bcs, u), {}),
        (ValueError, "test or trial function", (equation, u, bcs, trial * ufl.dx), {}),
        (ValueError, "does not depend on u", (equation, u, bcs, p.g * ufl.dx), {}),
        (ValueError, "neither a trial function nor u", (equation, p.g, bcs, p.goal), {}),
        (ValueError, "another mesh", (equation, u, bcs, other.goal), {}),
        (ValueError, "would ignore it", (equation, u, other.bcs, p.goal), {}),
        (ValueError, "would leave it out", (equation, u, bcs, u * ufl.ds(2)), {}),
        (ValueError, "rtol is -1", (equation, u, bcs, p.goal), {"rtol": -1}),
        (TypeError, "no place for the exact", (equation, u, bcs, p.goal), {"exact": {u: sine}}),
        (ValueError, "the shape", (equation, u, bcs, p.goal), {"exact": {p.g: grad(p.g)}}),
        (ValueError, "holds the unknown", (equation, u, bcs, p.goal), {"exact": {p.g: 2 * u}}),
        (ValueError, "itself", (equation, u, bcs, p.goal), {"exact": {p.g: h, h: p.g}}),
        (ValueError, "both in UFL", (equation, u, bcs, p.goal), {"exact": {p.g: h, h: sine}}),
        (ValueError, "ufl.split", (*p.arguments, pair.sub(0) * u * ufl.dx), {"exact": {pair: x}}),
        (
            ValueError,
            "ufl.split",
            (*p.arguments, pair[0] * u * ufl.dx),
            {"exact": {pair.sub(0): 1}},
        ),
    ]:
        with pytest.raises(error, match=words):
            rtrecover.solve(*arguments, **keywords)
    assert not u.x.array.any()

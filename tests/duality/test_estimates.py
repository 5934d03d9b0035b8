"""The corrected value and the half width, against exact solutions."""

import gc
from collections import defaultdict

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from ufl import div, grad, inner

import rtrecover
from cases import sectors
from communicators import communicators_left, needs_mpich
from equations import (
    IS_COMPLEX,
    cell_count,
    conduction,
    enclosed_flow,
    held,
    integral,
    square,
    waves,
)
from meshes import from_arrays, irregular, tensor


def assert_sharp(result, computed, answer, gain=5):
    """The estimate holds the answer, improves on M(u_h), and is not much wider than its error."""
    error = abs(computed - answer)
    assert result.certainty == "estimated"
    assert abs(result.value - answer) < min(result.half_width, error / gain)
    assert result.half_width < 5 * error


@pytest.mark.parametrize(
    "cell",
    [
        "triangle",
        "quadrilateral",
        "tetrahedron",
        pytest.param("hexahedron", marks=pytest.mark.slow),
    ],
)
def test_a_nonlinear_goal_of_a_nonlinear_equation(cell):
    posed = conduction(irregular(cell))
    result = posed.solve()
    assert_sharp(result, integral(posed.goal), posed.answer)


def test_ranks_ghosts_and_empty_ranks_change_nothing():
    points, cells = tensor(*2 * [np.linspace(0, 1, 5)])
    layouts = [{"ranks": np.zeros(32, int)}, {"ghost_mode": mesh.GhostMode.shared_facet}]
    alone, shared = (conduction(from_arrays(points, cells, **each)).solve() for each in layouts)
    assert shared.value == pytest.approx(alone.value, rel=1e-10)
    assert shared.half_width == pytest.approx(alone.half_width, rel=1e-8)


def test_units_and_a_distant_origin_change_nothing():
    plain = conduction(square(4)).solve()
    for scale in (1e-14, 1e14):
        other = conduction(square(4), scale, origin=5e6).solve()
        # The coordinates are rounded to 1e-9.
        assert other.value == pytest.approx(plain.value, rel=1e-7)
        assert other.half_width == pytest.approx(plain.half_width, rel=1e-5)


def test_dirichlet_data_is_the_interpolant_unless_exact_gives_its_formula():
    posed = conduction(square(4))
    with_formula = posed.solve(rtol=3e-3)
    without = posed.solve(rtol=3e-3, exact=None)
    assert posed.answer in with_formula
    # The chords of a convex function lie above it, and by the maximum principle so does u.
    assert without.lower > with_formula.upper


def mode(m, n):
    return lambda x: np.sin(m * np.pi * x[0]) * np.sin(n * np.pi * x[1])


@pytest.mark.parametrize("square_of_wave_number", [1.0, 30.0])
def test_the_error_of_interpolated_sources_and_weights_counts(square_of_wave_number):
    posed = waves(square(12), mode(1, 1), mode(1, 1), square_of_wave_number)
    result = posed.solve()
    answer = 1 / (4 * (2 * np.pi**2 - square_of_wave_number))
    assert abs(result.value - answer) < abs(integral(posed.goal) - answer) / 20
    assert answer in result


def test_the_width_does_not_vanish_when_errors_cancel():
    # The mesh is even under a half turn, the source is even and the weight odd.
    odd = waves(square(8), mode(1, 1), mode(2, 1)).solve()
    even = waves(square(8), mode(1, 1), mode(1, 1)).solve()
    assert abs(odd.value) < 1e-15
    assert odd.half_width > even.half_width / 10


def test_a_goal_without_a_derivative_gets_a_width():
    posed = conduction(square(8))
    is_warm = ufl.conditional(ufl.gt(ufl.real(posed.u), np.exp(0.5)), 1, 0)
    result = posed.solve(goal=is_warm * ufl.dx(degree=20))
    assert 7 / 8 in result
    assert result.half_width < 0.02


def test_a_source_that_the_first_mesh_misses_does_not_end_the_loop():
    # It vanishes at all nodes of degree 2 on the first mesh, so the first estimate is 0 ± 0.
    def source(x):
        return mode(4, 4)(x) ** 2

    posed = waves(square(2), source, mode(1, 1))
    assert posed.solve().upper < 1e-20
    result = posed.solve(atol=1e-3)
    assert result.stop == "tolerance"
    assert (2 / np.pi * 32 / 63) ** 2 / (2 * np.pi**2 - 1) in result


def test_a_first_mesh_that_meets_the_tolerance_is_confirmed_on_a_finer_one():
    result = conduction(square(4)).solve(rtol=0.5)
    assert (result.stop, cell_count(result)) == ("tolerance", 4 * 32)


def test_a_goal_of_a_pressure_whose_level_is_free():
    posed = enclosed_flow(square(6))
    result = posed.solve()
    assert abs(result.value - posed.answer) < abs(integral(posed.goal) - posed.answer) / 5
    assert posed.answer in result


@pytest.mark.slow
def test_raviart_thomas_and_discontinuous_elements():
    msh = irregular("triangle")
    parts = [basix.ufl.element(*each) for each in [("RT", "triangle", 1), ("DG", "triangle", 0)]]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    w = fem.Function(W)
    p, u = ufl.split(w)
    q, v = ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    F = (inner(p, q) + inner(u, div(q)) + inner(div(p) + 2 * np.pi**2 * exact, v)) * ufl.dx
    goal = u * exact * ufl.dx
    result = rtrecover.solve(F == 0, w, goal=goal)
    assert_sharp(result, integral(goal), 1 / 4)


@pytest.mark.slow
def test_nedelec_elements_in_space():
    msh = irregular("tetrahedron", 4)
    V = fem.functionspace(msh, ("N1curl", 1))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.as_vector([0, 0, ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])])
    dx = ufl.dx(degree=4)
    F = (inner(ufl.curl(u), ufl.curl(v)) - inner(u + (2 * np.pi**2 - 1) * exact, v)) * dx
    goal = ufl.dot(u, exact) * dx
    result = rtrecover.solve(F == 0, u, held(V, range(1, 7), fem.Function(V)), goal=goal)
    assert_sharp(result, integral(goal), 1 / 4)


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex PETSc")
def test_complex_goals_of_a_plane_wave():
    msh = square(8)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    k = 6.0
    wave = ufl.exp(1j * k * ufl.SpatialCoordinate(msh)[0])
    incoming = ufl.dot(grad(wave), ufl.FacetNormal(msh)) - 1j * k * wave
    F = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * ufl.dx
    F -= inner(1j * k * u + incoming, v) * ufl.ds
    mean = (np.exp(1j * k) - 1) / (1j * k)
    answers = {
        u * ufl.dx: mean,
        inner(wave, u) * ufl.dx: 1,
        ufl.imag(u) * ufl.dx: mean.imag,
        abs(u) * ufl.dx: 1,
        inner(grad(u), grad(u)) * ufl.dx: k**2,
    }
    results = rtrecover.solve(F == 0, u, goal=list(answers))
    for result, (goal, answer) in zip(results, answers.items(), strict=True):
        error = abs(integral(goal) - answer)
        assert abs(result.value - answer) < min(result.half_width, error / 5)
        # A wrong derivative would leave a remainder that is spread evenly, and so is this wide.
        assert result.half_width < 30 * error
    assert [isinstance(each.value, float) for each in results] == [False, False, True, True, True]


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("seed", [10_002, 10_004, 10_007])
def test_drawn_singular_problems(seed):
    problem = sectors.draw(seed)
    result = rtrecover.solve(**problem.arguments)
    assert problem.is_singular
    assert result.stop == "tolerance"
    assert problem.answer in result


def test_refined_meshes_need_no_new_forms(monkeypatch):
    signatures = defaultdict(set)
    compile_form = jit.ffcx_jit

    def noted(comm, form, *arguments, **keywords):
        if isinstance(form, ufl.Form):
            signatures[form.ufl_domain().ufl_id()].add(form.signature())
        return compile_form(comm, form, *arguments, **keywords)

    monkeypatch.setattr(jit, "ffcx_jit", noted)
    enclosed_flow(square(3)).solve(rtol=1e-2)
    first, *later = signatures.values()
    assert later
    assert all(each <= first for each in later)


@needs_mpich
def test_no_communicator_is_kept():
    posed = enclosed_flow(square(3))
    other = conduction(square(3))
    counts = []
    for _ in range(3):
        posed.solve()
        other.solve()
        gc.collect()
        counts.append(communicators_left())
    assert counts[1] == counts[2]

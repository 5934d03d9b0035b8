"""Solving the user's form: Newton's method, free levels, options and failures."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import rtrecover
from equations import IS_COMPLEX, conduction, enclosed_flow, integral, square, waves
from expectations import warns
from meshes import WORLD
from rtrecover.duality.newton import solve_statement
from rtrecover.forms.statement import read_statement


def one(x):
    return np.ones(x.shape[1])


def test_newtons_method_starts_from_the_values_of_u():
    posed = conduction(square(4))
    first = posed.solve()
    again = posed.solve(petsc_options={"snes_max_it": 1})
    assert again.value == pytest.approx(first.value, rel=1e-12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"snes_max_it": 1}, "DIVERGED_MAX_IT"),
        ({"snes_max_it": 1, "snes_error_if_not_converged": True}, "has not converged"),
        ({"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}, "DIVERGED_(ITS|MAX_IT)"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "does not solve it"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_u_alone(options, cause):
    posed = conduction(square(4))
    posed.u.x.array[:] = 0.5
    with pytest.raises(RuntimeError, match=f"(?s)Newton's method failed.*{cause}"):
        posed.solve(petsc_options=options)
    assert (posed.u.x.array == 0.5).all()


def test_a_linear_solver_that_fails_within_newtons_method_is_named():
    posed = conduction(square(4))
    posed.solve()
    posed.u.x.array[
        np.setdiff1d(np.arange(len(posed.u.x.array)), posed.bcs[0].dof_indices()[0])
    ] = 1
    options = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(RuntimeError, match=r"DIVERGED_LINEAR_SOLVE .*after 1 iterations"):
        posed.solve(petsc_options=options)


def test_a_line_search_takes_over_where_whole_steps_diverge():
    V = fem.functionspace(square(2), ("Lagrange", 1))
    u = fem.Function(V)
    u.x.array[:] = 5
    F = ufl.inner(ufl.atan(u - 1), ufl.TestFunction(V)) * ufl.dx
    statement = read_statement(F == 0, u)
    with pytest.raises(RuntimeError, match="Newton's method failed"):
        solve_statement(statement, {"snes_linesearch_type": "basic"})
    solve_statement(statement)
    assert u.x.array == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.skipif(IS_COMPLEX, reason="the derivative of an energy is no complex form")
def test_a_slender_beam_bends_as_the_elastica_does():
    msh = mesh.create_rectangle(WORLD, [[0, 0], [1, 0.02]], [40, 1])
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u = fem.Function(V)
    gradient = ufl.Identity(2) + ufl.grad(u)
    strain = (gradient.T * gradient - ufl.Identity(2)) / 2
    # With Young's modulus 2 and no contraction, the tip's load P has P L² / E I = 1.
    tip = (
        ufl.conditional(ufl.gt(ufl.SpatialCoordinate(msh)[0], 1 - 1e-9), 1 / 0.02, 0)
        * u[1]
        * ufl.ds
    )
    energy = ufl.inner(strain, strain) * ufl.dx - 2 * 0.02**3 / 12 * tip
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    F = ufl.derivative(energy, u, ufl.TestFunction(V))
    result = rtrecover.solve(F == 0, u, fem.dirichletbc(np.zeros(2), wall, V), goal=tip)
    assert result.value == pytest.approx(0.30172, rel=1e-3)


def test_data_that_is_not_finite_is_an_error():
    with pytest.raises(RuntimeError, match="NaN or infinite"):
        waves(square(4), lambda x: np.nan * x[0], one).solve()


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="this PETSc does not tell")
def test_misspelt_options_are_warned_of():
    with warns("'ksp_rtoll'"):
        conduction(square(4)).solve(petsc_options={"ksp_rtoll": 1e-3})
    with warns("'snes_max_its'"):
        conduction(square(4)).solve(petsc_options={"snes_max_its": 3})


SCHUR = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "jacobi",
}


@pytest.mark.parametrize(
    ("problem", "options"), [(conduction, {"pc_type": "sor"}), (enclosed_flow, SCHUR)]
)
def test_krylov_methods_agree_with_the_factorisation(problem, options):
    direct = problem(square(6)).solve()
    iterated = problem(square(6)).solve(petsc_options=options)
    assert iterated.value == pytest.approx(direct.value, abs=direct.half_width / 100)
    assert iterated.half_width == pytest.approx(direct.half_width, rel=0.05)


def test_a_free_pressure_gets_the_mean_zero_and_a_pinned_one_keeps_its_level():
    posed = enclosed_flow(square(6))
    W = posed.u.function_space
    mean = ufl.split(posed.u)[1] * ufl.dx
    posed.solve()
    assert abs(integral(mean)) < 1e-13

    zero = fem.Function(W.sub(1).collapse()[0])
    spaces = (W.sub(1), zero.function_space)
    corner = fem.locate_dofs_geometrical(spaces, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    result = posed.solve(bcs=[*posed.bcs, fem.dirichletbc(zero, corner, W.sub(1))])
    # The pressure is now x³.
    assert 1 / 5 in result
    assert posed.answer not in result


def test_an_enclosed_flow_that_does_not_balance_is_warned_of():
    with warns("out of balance"):
        enclosed_flow(square(8), leak=1.0).solve()


def test_a_weak_reaction_fixes_the_level():
    result = waves(square(4), one, one, square=1e-7).solve(bcs=[])
    assert result.value == pytest.approx(-1e7, rel=1e-5)

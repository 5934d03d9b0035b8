"""Iterative refinement mends a poor inverse, and must not hide one that should be exact."""

import itertools

import numpy as np
import pytest

from expectations import warns
from problems import driven, square
from rtrecover.solver.hybrid import Hybrid
from solving import ROUTES, by, inflow_by, iterations, ksp_of

pytestmark = pytest.mark.serial


@pytest.fixture
def spoil(monkeypatch):
    """Multiplies the hybridised inverse by one factor for each pass; the last one stays."""
    exact = Hybrid.__call__

    def spoil(*factors):
        sequence = itertools.chain(factors, itertools.repeat(factors[-1]))
        monkeypatch.setattr(Hybrid, "__call__", lambda *given: next(sequence) * exact(*given))

    return spoil


@pytest.mark.parametrize("route", ["direct", "saddle-point"])
def test_one_pass_of_a_factorisation_is_exact_but_for_rounding(route, monkeypatch):
    monkeypatch.setattr("rtrecover.solver.solver._MOST_PASSES", 1)
    problem = driven(*square(4), 2, source=1, solver=route)
    assert inflow_by(route, problem) == pytest.approx(0.5, rel=1e-12)


def test_each_pass_gains_what_the_inverse_is_worth(spoil):
    spoil(0.999)  # every cell balances all the same, so only the law's residual shows this
    problem = driven(*square(2), solver="direct")
    assert inflow_by("direct", problem) == pytest.approx(1, rel=1e-13)
    assert 5 <= iterations(problem) <= 7  # three digits a pass


def test_one_pass_without_gain_is_forgiven(spoil):
    spoil(0.5, 0, 1)
    assert inflow_by("direct", driven(*square(2), solver="direct")) == pytest.approx(1, rel=1e-13)


def test_the_best_pass_is_returned_with_a_warning_if_it_is_inexact(spoil):
    spoil(1 - 1e-5, -10)
    problem = driven(*square(2), solver="direct")
    with warns(r"inexact on the direct route: its true residual is \d\.\de-05"):
        assert inflow_by("direct", problem) == pytest.approx(1 - 1e-5, rel=1e-12)


def test_a_like_load_is_refined_if_the_last_one_had_to_be(spoil):
    spoil(0.999)
    problem = driven(*square(2), source=1, dirichlet={(1, 2): 0}, solver="direct")
    by("direct", problem)
    solution = problem._solved()
    load = np.hstack([0 * solution.flux, -solution.model.loads(solution.raw.basis).source])
    found = solution.solver.solve_alike(load, accuracy=0.0)
    assert found == pytest.approx(np.hstack([solution.flux, solution.scalar]), abs=1e-13)


@pytest.mark.parametrize("route", ROUTES)
def test_petsc_gets_the_same_matrix_in_any_units(route):
    """PETSc's own factorisations take a tiny pivot for zero, and MUMPS pivots by size."""
    options = {"pc_factor_mat_solver_type": "petsc"} if route == "direct" else {}
    (msh, tags), norms = square(6), []
    for unit in (1.0, 4.0**-40, 4.0**40):  # these scale without rounding
        data = {"diffusion": unit, "source": unit, "solver": route, "petsc_options": options}
        problem = driven(msh, tags, 2, **data)
        assert inflow_by(route, problem) / unit == pytest.approx(0.5, rel=1e-8)
        norms.append(ksp_of(problem).getOperators()[0].norm())
    assert norms == pytest.approx(3 * norms[:1], rel=1e-12)

"""In 3D the problem of the next degree is solved by two grids, as well as by its factors."""

import numpy as np
import pytest
from dolfinx import mesh

from equations import conduction, enclosed_flow, waves
from meshes import WORLD, irregular
from rtrecover.solver.linear import LinearSolver

FACTORISE = {"pc_type": "lu"}


@pytest.fixture
def iterations(monkeypatch):
    """The iterations of each linear solve that succeeds; None for a factorisation."""
    counts = []
    solve = LinearSolver.solve

    def counted(self, *arguments, **keywords):
        solution = solve(self, *arguments, **keywords)
        counts.append(None if self.is_direct else self.iterations)
        return solution

    monkeypatch.setattr(LinearSolver, "solve", counted)
    return counts


@pytest.mark.parametrize(
    "problem", [conduction, pytest.param(enclosed_flow, marks=pytest.mark.slow)]
)
def test_two_grids_give_the_estimate_of_the_factorisation(problem, iterations):
    posed = problem(mesh.create_unit_cube(WORLD, 3, 3, 3))
    iterated = posed.solve()
    assert all(iterations[-2:])
    direct = posed.solve(petsc_options=FACTORISE)
    assert not any(iterations[-2:])
    assert iterated.value == pytest.approx(direct.value, abs=direct.half_width / 100)
    assert iterated.half_width == pytest.approx(direct.half_width, rel=0.02)


@pytest.mark.slow
def test_short_waves_that_defeat_the_smoother_are_factorised(iterations):
    posed = waves(irregular("tetrahedron", 5), lambda x: x[0], lambda x: np.exp(x[1]), square=900.0)
    result = posed.solve()
    assert not any(iterations)
    assert result.value == pytest.approx(posed.solve(petsc_options=FACTORISE).value, rel=1e-9)

"""The conservative flux by multigrid, whose inner solves have few digits on a large mesh."""

import numpy as np
import pytest
import ufl

from cases import media
from problems import Quadrature
from rtrecover.postprocessing import projection
from rtrecover.solver.solver import Solver


@pytest.mark.parametrize("is_enough", [True, False])
def test_the_balance_and_the_gain_are_those_of_accurate_solves(is_enough, monkeypatch):
    msh, K, tags = media.reservoir(media.log_normal((12, 12), 1e4))
    problem, rule = media.driven(msh, K, tags, 1, solver="iterative"), Quadrature(msh, 2)
    accurate = problem.recover_conservative()
    raw, _ = problem.solve()  # The conservative flux is kept until the next solve.
    calls, solve_roughly = [], Solver.solve_roughly

    def spy(solver, load, rtol):
        calls.append(rtol)
        return solve_roughly(solver, load, rtol) * is_enough  # or no companion at all

    monkeypatch.setattr(Solver, "solve_roughly", spy)
    monkeypatch.setattr(projection, "_MANY_UNKNOWNS", 0)
    if not is_enough:
        monkeypatch.setattr(projection, "_KEPT", 1.5)  # which no result can meet
    rough = problem.recover_conservative()
    assert len(calls) == 5
    imbalance = msh.comm.allreduce(abs(rule(ufl.div(rough)) * rule.dx).sum())
    assert imbalance < 1e-7 * abs(problem.inflow(1))  # 1e-10 of the flow, in each of 288 cells
    gain, gap = (rule.energy(rule(accurate - each), np.array(K)) for each in (raw, rough))
    assert gap < (0.1 if is_enough else 1e-6) * gain

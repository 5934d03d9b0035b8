"""The benchmarks that reach into the package still find there what they measure."""

import numpy as np
import pytest
from dolfinx import default_scalar_type

from benchmarks import checks, halo, solver
from benchmarks.timing import grid
from meshes import WORLD

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the problems are real")


@pytest.mark.serial
def test_checks_times_functions_that_a_solve_calls():
    calls, _ = checks.calls_during(lambda: solver.ours(grid("structured", 4), 1))
    assert [name for (_, name), seconds in calls.items() if not seconds] == []
    for figures in checks.measure(2, 4, 1, repeats=1).values():
        assert len(figures) == len(checks.CHECKS) + 1
        assert np.isfinite(figures).all()


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_halo_sees_the_cells_and_the_messages():
    most = halo.count(12)
    halo.report(most)
    owned, cut, fetched, _, neighbours, set_up, set_up_bytes, again, again_bytes = most
    assert 288 / WORLD.size <= owned < 288
    assert cut <= fetched < 288  # each cut edge has a foreign cell, and no rank lacks all
    assert 1 <= neighbours < WORLD.size
    assert 1 <= again < set_up
    assert 8 * fetched <= again_bytes < set_up_bytes


@pytest.mark.serial
def test_solver_reads_the_iterations():
    direct, iterative = (
        solver.iterations(solver.ours(grid("structured", 8), 1, solver=route))
        for route in ("direct", "iterative")
    )
    assert 1 <= direct <= 3 < iterative

"""Which route a solve took. A fallback gives the right answer too, and so would hide a fault."""

import logging

from mpi4py import MPI

import pytest
from petsc4py import PETSc

ROUTES = ["direct", "iterative", "saddle-point"]


@pytest.fixture(autouse=True)
def first_route_answers(caplog):
    """In a module that imports this, a test fails if "auto" had to leave a route."""
    caplog.set_level(logging.INFO, "rtrecover.solver.solver")
    yield
    left = [each.message for each in caplog.get_records("call") if "was left" in each.message]
    assert MPI.COMM_WORLD.bcast(left) == []


def serial(*values):
    """Parameters of a test to which more ranks add nothing."""
    return [pytest.param(value, marks=pytest.mark.serial) for value in values]


def slow(*values):
    """Parameters of a test that `make test` has no time for."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def by(route, problem):
    """Solve, check that this route answered, and return the flux and the scalar."""
    results = problem.solve()
    solver, ksp = problem._solved().solver, ksp_of(problem)
    assert solver.route.name == route
    # The hybridised routes have unknowns on the facets only.
    assert (ksp.getOperators()[0].size[0] == solver.system.unknowns) == (route != "saddle-point")
    if route == "direct":
        assert ksp.getPC().getType() in ("lu", "cholesky")
    if route == "iterative":
        assert ksp.getType() != "preonly"
    return results


def inflow_by(route, problem):
    """The inflow through the tag 1, after a solve by this route."""
    by(route, problem)
    return problem.inflow(1)


def ksp_of(problem) -> PETSc.KSP:
    """PETSc's solver of the last solve."""
    return problem._solved().solver._inverse.linear._ksp


def iterations(problem):
    """The Krylov iterations of the last solve."""
    return problem._solved().solver.iterations

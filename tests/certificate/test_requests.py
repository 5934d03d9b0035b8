"""What `enclose` refuses, what it keeps between calls, and how an enclosure prints."""

from decimal import Decimal

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem

import rtrecover
from expectations import warns
from meshes import tag_cells
from problems import driven, square
from rtrecover.postprocessing import pairs
from rtrecover.postprocessing.printing import plus_minus
from rtrecover.solver.hybrid import Hybrid


@pytest.fixture(scope="module")
def problem():
    msh, tags = square(4)
    materials = tag_cells(msh, lambda x: x[0] > 0.5)
    data = {"dirichlet": {(1, 3): 0}, "neumann": 0, "facet_tags": tags, "cell_tags": materials}
    return rtrecover.MixedProblem(msh, 1, source=1.0, **data)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "exactly one of .* got none"),
        ({"inflow": 1, "mean": 1}, TypeError, "got inflow and mean"),
        ({"mean": 1, "radius": 0.1}, TypeError, "radius goes with point"),
        ({"point": (0.5, 0.5), "radius": 0}, ValueError, "The point has the radius 0"),
        ({"point": 0.5, "radius": 0.1}, ValueError, "Give 2 finite coordinates"),
        ({"point": (2, 2), "radius": 0.1}, ValueError, r"The point at \(2, 2\) lies outside"),
        ({"mean": 7}, ValueError, "no cell in cell_tags has it. They have 0, 1"),
        ({"surface_mean": 7}, ValueError, "no facet in facet_tags has it"),
        ({"weight": [1.0, 2.0]}, ValueError, "weight has the shape"),
    ],
)
def test_a_bad_request_says_what_to_ask_for(problem, arguments, error, message):
    with pytest.raises(error, match=message):
        problem.enclose(**arguments)


def test_all_that_leaves_is_the_source(problem):
    enclosure = problem.enclose(inflow=(1, 3))
    assert enclosure.lower < -1 < enclosure.upper < enclosure.lower + 1e-11


def test_the_indicators_add_up_to_the_half_width(problem):
    enclosure = problem.enclose(mean=1)
    V = enclosure.indicators.function_space
    squares = enclosure.indicators.x.array[: V.dofmap.index_map.size_local] ** 2
    assert V.mesh.comm.allreduce(squares.sum()) == pytest.approx(enclosure.upper - enclosure.value)


def test_u_where_nothing_fixes_it_and_a_drift_are_refused():
    msh, tags = square(4)
    floating = driven(msh, tags, dirichlet=None, neumann={1: 1, 2: -1, None: 0})
    with pytest.raises(ValueError, match=r"surface mean is not defined.*Ask for a difference"):
        floating.enclose(surface_mean=1)
    assert floating.enclose(inflow=2).value == pytest.approx(-1, rel=1e-13)
    with pytest.raises(ValueError, match="a drift"):
        driven(msh, tags, drift=[1.0, 0.0]).enclose(inflow=1)


@pytest.mark.skipif(default_scalar_type != np.complex128, reason="needs complex PETSc")
def test_complex_data_is_refused():
    with pytest.raises(ValueError, match="problem's data is complex"):
        driven(*square(2), source=1j).enclose(inflow=1)
    with pytest.raises(ValueError, match="weight is complex"):
        driven(*square(2)).enclose(weight=1j)


def test_a_jump_in_the_dirichlet_data_gives_an_infinite_enclosure():
    problem = driven(*square(4), dirichlet={1: 1, 3: 0})
    with warns("enclosure is infinite: the Dirichlet data jumps"):
        enclosure = problem.enclose(weight=1.0)
    assert (enclosure.lower, enclosure.upper) == (-np.inf, np.inf)
    assert str(enclosure).endswith("± inf")


@pytest.mark.serial
def test_all_results_share_the_factorisation_and_the_primal_pair(monkeypatch):
    problem, calls = driven(*square(4), source=1.0), []
    problem.solve()
    improve = pairs._improve
    monkeypatch.setattr(pairs, "_improve", lambda *given: calls.append(1) or improve(*given))
    monkeypatch.setattr(Hybrid, "__init__", None)
    assert problem.enclose(inflow=1).value == pytest.approx(0.5, abs=1e-12)
    assert problem.enclose(inflow=2).value == pytest.approx(-1.5, abs=1e-12)
    problem.recover_conservative()
    problem.error_bound()
    problem.error_bound(scalar=fem.Function(fem.functionspace(problem._mesh, ("Lagrange", 1))))
    assert len(calls) == 3


@pytest.mark.serial
def test_changed_data_is_refused_until_the_next_solve():
    msh, tags = square(4)
    source = fem.Constant(msh, default_scalar_type(1))
    problem = driven(msh, tags, source=source)
    assert problem.enclose(inflow=1).value == pytest.approx(0.5)
    source.value = 4
    with pytest.raises(ValueError, match="data has changed since the last solve"):
        problem.enclose(inflow=1)
    problem.solve()
    assert problem.enclose(inflow=1).value == pytest.approx(-1)


@pytest.mark.serial
def test_a_change_that_the_solve_cannot_see_renews_the_primal_pair(monkeypatch):
    msh, tags = square(4)
    source = fem.Function(fem.functionspace(msh, ("DG", 1)))
    problem = driven(msh, tags, source=source)
    assert problem.enclose(weight=1.0).upper < 0.5 + 1e-11
    source.x.array[:] = np.resize([1, -1, 0], len(source.x.array))  # each cell's mean stays zero
    monkeypatch.setattr("rtrecover.model.snapshot.Snapshot.changed", lambda *_: None)  # rounding
    enclosure = problem.enclose(weight=1.0)
    assert enclosure.upper - enclosure.lower > 1e-8


@pytest.mark.serial
def test_an_exact_solution_keeps_a_width_for_rounding():
    """At 10⁹ above zero, the difference of 1 between the terminals has only seven digits."""
    enclosure = driven(*square(4), dirichlet={1: 1e9 + 1, 2: 1e9}).enclose(inflow=1)
    assert enclosure.lower < 1 - 1e-7 < 1 + 1e-7 < enclosure.upper < 1.01


@pytest.mark.serial
def test_printing_rounds_outwards():
    assert plus_minus(9.48712, 9.4915, 9.49588) == "9.4915 ± 0.0044"
    assert plus_minus(10_275.0, 10_287.95, 10_300.9) == "10288 ± 13"
    assert plus_minus(-1.25e-9, -1.2e-9, -1.15e-9) == "(-1.200 ± 0.051)e-09"
    assert plus_minus(-2e-3, -1e-9, 1.9e-3) == "0.0000 ± 0.0021"
    assert plus_minus(-6.8e9, -2e8, 6.4e9) == "(-0.2 ± 6.6)e+09"
    assert plus_minus(0.0, 0.0, 0.0) == "0 ± 0"
    rng = np.random.default_rng(0)
    for value, half in rng.normal(size=(300, 2)) * 10.0 ** rng.integers(-12, 12, (300, 1)):
        half = abs(half) * 10.0 ** rng.integers(-13, 3)
        numbers, _, exponent = plus_minus(value - half, value, value + half).partition("e")
        middle, printed = (
            Decimal(f"{n}e{exponent or 0}") for n in numbers.strip("()").split(" ± ")
        )
        assert middle - printed <= Decimal(value - half) < Decimal(value + half) <= middle + printed
        assert printed < 1.2 * half + 2 * np.spacing(abs(value))

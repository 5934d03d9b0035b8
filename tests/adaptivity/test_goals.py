"""`adapt`, steered by a goal."""

import logging

import numpy as np
import pytest

import rtrecover
from cases.singular import L_SHAPE_MEAN, adapt_l_shape
from expectations import warns
from meshes import WORLD
from problems import square


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "tolerance", "cells"), [(1, 1e-6, 6000), (2, 1e-8, 4000)])
def test_the_mean_in_an_l_shape(degree, tolerance, cells):
    steps = list(adapt_l_shape(degree, tolerance=tolerance, max_cells=cells))
    assert steps[-1].stop == "tolerance"
    assert steps[-1].estimate.upper - steps[-1].estimate.lower <= 2 * tolerance
    assert all(step.estimate.lower < L_SHAPE_MEAN < step.estimate.upper for step in steps)


def nafems_t4(msh, facet_tags):
    data = {"dirichlet": {3: 100}, "neumann": {1: 0}, "robin": {(2, 4): (750, 0)}}
    return rtrecover.MixedProblem(msh, 2, diffusion=52, facet_tags=facet_tags, **data)


@pytest.mark.serial
def test_nafems_t4_is_adapted_for_its_heat_flow_and_its_temperature(caplog):
    def goal(problem):
        return [problem.enclose(inflow=3), problem.enclose(point=(0.6, 0.2), radius=1e-5)]

    msh, tags = square(4)
    msh.geometry.x[:, 0] *= 0.6
    caplog.set_level(logging.INFO, "rtrecover.adaptivity")
    options = {"facet_tags": tags, "goal": goal, "tolerance": 0.02, "fraction": 0.7}
    *_, last = rtrecover.adapt(nafems_t4, msh, **options)
    flow, temperature = last.estimate
    assert max(each.upper - each.lower for each in last.estimate) <= 2 * 0.02
    # The references are rounded. The half disc's centroid lies 4 µm inside, and is 1 mK warmer.
    assert flow.lower - 0.005 < 10_287.95 < flow.upper + 0.005
    assert temperature.lower < 18.25376 + 750 * 18.25 / 52 * 4.244e-6 < temperature.upper
    assert caplog.messages[-1].endswith(f"{flow}, {temperature}; stopping at tolerance")


def poisson(msh):
    return rtrecover.MixedProblem(msh, 1, source=1.0, dirichlet=0.0)


@pytest.mark.serial
def test_a_bound_as_the_goal_steers_as_it_does_by_default():
    plain, by_goal = (
        [
            step.estimate.total
            for step in rtrecover.adapt(poisson, square(3)[0], max_steps=2, goal=goal)
        ]
        for goal in (None, lambda problem: problem.error_bound())
    )
    assert by_goal == pytest.approx(plain, rel=1e-6)


def test_a_tolerance_below_rounding_stalls_at_once():
    def solve(msh):
        return rtrecover.MixedProblem(msh, 1, dirichlet=1.0)

    def goal(problem):
        return problem.enclose(weight=1.0)

    with warns("mostly rounding"):
        [step] = rtrecover.adapt(solve, square(2)[0], goal=goal, tolerance=1e-16)
    assert step.stop == "stalled"


def test_bad_goals_are_refused_on_all_ranks():
    msh = square(2)[0]
    other = poisson(square(2)[0])
    with pytest.raises(TypeError, match="goal must be a function"):
        rtrecover.adapt(poisson, msh, goal=other.enclose(weight=1.0))
    for goal in (lambda _: 1.0, lambda _: []):
        with pytest.raises(TypeError, match="must return an error bound, an enclosure or a list"):
            next(rtrecover.adapt(poisson, msh, goal=goal))
    with pytest.raises(ValueError, match="another mesh"):
        next(rtrecover.adapt(poisson, msh, goal=lambda _: other.enclose(weight=1.0)))
    with pytest.raises(ZeroDivisionError):
        next(rtrecover.adapt(poisson, msh, goal=lambda p: 1 / WORLD.rank and p.enclose(weight=1)))


def means(problem):
    """The integral of u, and a millionth of that over the left quarter of the square."""
    left = problem.enclose(weight=lambda x: 1.0 * (x[0] < 0.25))
    return [problem.enclose(weight=1.0), left / 1e6]


def test_rtol_judges_each_goal_by_its_own_size():
    *_, before, last = rtrecover.adapt(poisson, square(4)[0], goal=means, rtol=2e-3, fraction=0.7)
    assert last.stop == "tolerance"
    assert all(each.half_width <= 2e-3 * each.lower for each in last.estimate)
    assert any(each.half_width > 2e-3 * each.lower for each in before.estimate)
    # The torsion of a square, by its series.
    odd = np.arange(1, 2001, 2)
    assert 1 / 12 - 16 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum() in last.estimate[0]


@pytest.mark.serial
def test_a_computed_enclosure_steers_the_loop_even_from_an_infinite_start():
    def resistance(problem):
        return 1 / (problem.enclose(weight=1.0) - 0.035)

    first, *_, last = rtrecover.adapt(
        poisson, square(2)[0], goal=resistance, rtol=0.3, fraction=0.9
    )
    assert first.estimate.upper == np.inf
    assert last.stop == "tolerance"
    assert 1 / (0.0351442537 - 0.035) in last.estimate
    assert (last.estimate.indicators.x.array**2).sum() == pytest.approx(last.estimate.half_width)


def test_rtol_needs_an_enclosure():
    with pytest.raises(ValueError, match="needs a goal"):
        rtrecover.adapt(poisson, square(2)[0], rtol=0.1)
    with pytest.raises(ValueError, match="needs a goal"):
        next(rtrecover.adapt(poisson, square(2)[0], rtol=0.1, goal=lambda p: p.error_bound()))

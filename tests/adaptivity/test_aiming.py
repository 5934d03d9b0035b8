"""With a tolerance for enclosures, `adapt` arrives in a few steps and not far beyond."""

import itertools

import numpy as np
import pytest
import ufl

import rtrecover
from cases import conductors, grids
from cases.singular import L_SHAPE_MEAN, adapt_l_shape

# The script of benchmarks/hypercircle.py has enclosed these in NGSolve, to 3e-12 and 1e-4.
ACROSS_SQUARE = 1.544219992299
ACROSS_CUBE = 1.344302


def test_a_point_singularity_is_zoomed_in_on_at_once():
    steps = list(conductors.corner(2, 1e-8).adapt(4))
    # Dörfler's marking needs 23 steps and 470 cells, since each halving gains a factor 2.8.
    assert (len(steps), steps[-1].stop) == (3, "tolerance")
    assert steps[-1].num_cells < 470
    assert all(ACROSS_SQUARE in step.estimate for step in steps)


@pytest.mark.serial
def test_singular_edges_are_refined_no_further_than_the_tolerance_needs():
    steps = list(conductors.corner(3, 2e-4).adapt(2))
    assert len(steps) <= 4
    assert 1e-4 < steps[-1].estimate.half_width <= 2e-4
    assert steps[-1].estimate.value == pytest.approx(ACROSS_CUBE, abs=2e-4 + 1e-4)


@pytest.mark.serial
def test_a_smooth_solution_far_from_the_origin_gains_its_order_in_each_step():
    def solve(msh):
        x, y = (ufl.sin(np.pi * (each - 5e6) / 1e3) for each in ufl.SpatialCoordinate(msh))
        return rtrecover.MixedProblem(msh, 2, source=1e-9 * x * y, diffusion=1e-4)

    points, cells = grids.perturbed(4)
    msh = grids.distribute(5e6 + 1e3 * points, cells)
    steps = list(rtrecover.adapt(solve, msh, goal=lambda each: each.enclose(weight=1), rtol=1e-8))
    exact = 1e-5 * 1e6 / (2 * np.pi**2) * (2e3 / np.pi) ** 2
    assert (steps[-1].stop, exact in steps[-1].estimate) == ("tolerance", True)
    assert len(steps) <= 6
    # Uniform refinement falls like h⁶, and so tells how many cells the tolerance needs.
    needed = steps[0].num_cells * (steps[0].estimate.half_width / exact / 1e-8) ** (1 / 3)
    assert steps[-1].num_cells < 2 * needed


@pytest.mark.serial
def test_a_given_fraction_is_marked_as_it_is():
    steps = list(adapt_l_shape(2, tolerance=1e-9, fraction=0.3, max_steps=2))
    first, second = steps
    marked = rtrecover.mark_dorfler(first.estimate.indicators, 0.3)
    refined = rtrecover.refine(first.mesh, marked).mesh
    assert second.num_cells == refined.topology.index_map(2).size_global


def test_a_tolerance_beyond_the_budget_still_uses_most_of_it():
    steps = list(adapt_l_shape(1, tolerance=1e-12, max_cells=900))
    assert steps[-1].stop == "max_cells"
    assert 0.7 * 900 < steps[-1].num_cells <= 900
    assert all(a.num_cells < b.num_cells for a, b in itertools.pairwise(steps))
    assert L_SHAPE_MEAN in steps[-1].estimate

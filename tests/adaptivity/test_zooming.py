"""`adapt` refines several times in a step where that pays, and where the bound is infinite."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

import rtrecover
from cases import singular
from expectations import warns
from meshes import WORLD, tag_cells
from problems import Quadrature, driven, square
from rtrecover.bridge import topology


def shortest_edge(msh):
    corners = topology.corners(msh)
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    return WORLD.allreduce(edges.min(initial=np.inf), op=min)


@pytest.mark.parametrize(
    "centre", [(0.5, 0.5), pytest.param((0.43, 0.57), marks=pytest.mark.serial)]
)
def test_a_small_well_is_resolved_at_once_and_tags_and_fields_come_along(centre):
    msh, tags = square(8)
    marker = fem.Function(fem.functionspace(msh, ("DG", 0)))
    marker.interpolate(lambda x: 1 + (x[0] > 0.5))

    def solve(msh, facet_tags, cell_tags, marker):
        data = {"dirichlet": {(1, 2, 3, 4): 0}, "neumann": None, "wells": [(centre, 1, 1e-4)]}
        return driven(msh, facet_tags, 2, **data)

    carried = {
        "facet_tags": tags,
        "cell_tags": tag_cells(msh, lambda x: x[0] > 0.5),
        "fields": {"marker": marker},
    }
    first, _, last = rtrecover.adapt(solve, msh, **carried, max_steps=3)
    assert first.estimate.total < 1.1 * first.estimate.lower
    assert last.estimate.total < first.estimate.lower / 5
    assert last.estimate.total < 2 * last.estimate.lower
    assert last.num_cells < 1000
    assert list(last.fields) == ["marker"]
    assert rtrecover.probe(
        last.fields["marker"], [[0.49999, 0.5], [0.50001, 0.5]]
    ) == pytest.approx([1, 2])


def test_the_budget_of_cells_holds_within_a_step():
    def solve(msh):
        return rtrecover.MixedProblem(msh, 1, wells=[((0.43, 0.57), 1, 1e-6)])

    *_, last = rtrecover.adapt(solve, square(4)[0], max_cells=200)
    assert 150 < last.num_cells <= 200


@pytest.mark.skipif(default_scalar_type != np.float64, reason="the case is real")
def test_kelloggs_checkerboard_takes_few_steps():
    *_, last = rtrecover.adapt(
        lambda msh: singular.kellogg(msh, 1), singular.checkerboard(), tolerance=0.1
    )
    error = singular.energy_error(last.flux, *singular.kellogg_data(last.mesh))
    assert last.stop == "tolerance"
    assert error < 0.1
    assert last.index < 12
    assert last.num_cells < 4000


def test_a_smooth_solution_is_halved_once_a_step():
    steps = rtrecover.adapt(
        lambda msh: rtrecover.MixedProblem(msh, 1, 1.0), square(4)[0], max_steps=5
    )
    edges = [shortest_edge(step.mesh) for step in steps]
    assert max(np.divide(edges[:-1], edges[1:])) < 2 + 1e-9


def test_the_cells_that_make_the_bound_infinite_are_refined_until_it_is_finite():
    width = 2e-3

    def source(x):
        return np.exp(-((x[0] - 0.53) ** 2 + (x[1] - 0.51) ** 2) / width**2)

    def solve(msh):
        return rtrecover.MixedProblem(msh, 1, source)

    with warns("not resolve source"):
        first, *_, last = rtrecover.adapt(solve, square(4)[0], tolerance=0.1)
    assert first.estimate.total == np.inf
    assert last.stop == "tolerance"
    assert last.num_cells < 3000
    quadrature = Quadrature(last.mesh, 1)
    injected = -WORLD.allreduce((quadrature(ufl.div(last.flux)) * quadrature.dx).sum())
    assert injected == pytest.approx(np.pi * width**2, rel=5e-3)


def test_no_refinement_cures_an_axis():
    def solve(msh):
        return rtrecover.MixedProblem(msh, 1, 1.0, ufl.SpatialCoordinate(msh)[0])

    with warns("falls to zero", "stops short of its tolerance"):
        steps = list(rtrecover.adapt(solve, square(4)[0], tolerance=10))
    assert [step.stop for step in steps] == ["stalled"]

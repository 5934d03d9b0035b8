"""Parts of the mesh in which nothing fixes the scalar."""

import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from expectations import warns
from meshes import from_arrays, tag_cells, tensor
from problems import driven, square, with_inner
from solving import ROUTES, by


def blocks(source, **more):
    """Three unit squares that share no vertex. Only the first has Dirichlet data."""
    points, cells = tensor(*2 * [np.linspace(0, 1, 5)])
    msh = from_arrays(
        np.vstack([points + np.array([2 * i, 0]) for i in range(3)]),
        np.vstack([cells + i * len(points) for i in range(3)]),
        ranks=np.arange(3 * len(cells)) // 20,
    )
    left = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] == 0)
    return driven(msh, mesh.meshtags(msh, 1, left, 1), 3, source=source, dirichlet={1: 7}, **more)


@pytest.mark.parametrize("solver", ROUTES)
def test_each_balanced_block_has_mean_zero(solver):
    problem = blocks(lambda x: (x[0] > 1.5) * (x[0] // 2) * (x[0] % 2 - 0.5), solver=solver)
    by(solver, problem)
    at = np.array([0.2, 2.2, 4.2])
    found = rtrecover.probe(problem.recover_scalar(), np.column_stack([at, at % 2]))
    wave = 0.3**3 / 6 - 0.3 / 8
    assert found == pytest.approx([7, wave, 2 * wave], abs=1e-9)
    assert problem.error_bound().total < 1e-8


def test_a_block_with_a_source_and_only_walls():
    with pytest.raises(
        ValueError, match=r"no solution.*32 cells, such as the one at \(4\.08.*up to 1 "
    ):
        blocks(lambda x: 1.0 * (x[0] > 3.5)).solve()


def test_a_reaction_anchors_only_its_own_block():
    with pytest.raises(ValueError, match=r"no solution.*\(2\.08"):
        blocks(1.0, reaction=lambda x: 1.0 * (x[0] > 3.5)).solve()


def test_a_room_that_inner_walls_seal_off():
    msh, tags = square(4)
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 0.5), 9)
    with pytest.raises(ValueError, match=r"no solution.*16 cells"):
        driven(msh, tags, source=1, dirichlet={1: 0}, neumann={(2, 3, 4, 9): 0}).solve()


@pytest.mark.serial
def test_a_small_imbalance_is_taken_out_evenly():
    msh, _ = square(4)
    msh.geometry.x[:, 1] **= 2  # so that equal shares for all cells would not do
    problem = rtrecover.MixedProblem(msh, 3, lambda x: x[0] - 0.5 + 0.002, neumann=0)
    with warns("add up to 0.002 .* taken out evenly"):
        flux, _ = by("direct", problem)
    x = np.array([0.1, 0.5, 0.8])
    exact = np.column_stack([x * (1 - x) / 2, 0 * x])
    assert rtrecover.probe(flux, np.column_stack([x, 1 - x])) == pytest.approx(exact, abs=1e-12)


def test_the_level_is_held_in_the_aquifer_and_not_in_its_seal():
    msh, _ = square(6)
    diffusion = np.where(tag_cells(msh, lambda x: x[1] > 0.5).values, 1e-21, 1e-9)
    along = np.outer(diffusion, [1, 0])
    problem = rtrecover.MixedProblem(msh, 1, diffusion=diffusion, neumann=along, solver="direct")
    flux, _ = by("direct", problem)
    found = rtrecover.probe(flux, [[0.1, 0.05], [0.6, 0.45]])
    assert 1e9 * found == pytest.approx(np.array(2 * [[1, 0]]), abs=1e-11)
    pins = problem._solved().solver.system.floating.pins
    assert msh.comm.allreduce(diffusion[pins].tolist()) == [1e-9]


def test_rates_that_almost_balance():
    wells = [((0.2, 0.2), 100, 0.1), ((0.8, 0.8), -99, 0.1)]
    with warns("add up to 1.* taken out evenly"):
        by("direct", rtrecover.MixedProblem(square(4)[0], 1, neumann=0, wells=wells))

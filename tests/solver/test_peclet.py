"""The warning of a drift that dominates within a cell."""

import numpy as np
import pytest

from cases import grids
from expectations import warns
from fields import largest
from meshes import from_arrays, tag_cells, tag_sides
from problems import by_input, driven, random_mesh, random_tensors, square
from rtrecover import MixedProblem
from rtrecover.bridge import versions
from rtrecover.solver.peclet import cell_peclet
from solving import by


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_the_number_against_the_cells_edges(dim, degree):
    msh, rng = random_mesh(dim, 3, 5 * (degree == 3) + dim % 2), np.random.default_rng(dim)
    count = msh.topology.index_map(dim).size_global
    diffusion = by_input(msh, random_tensors(rng, count, dim, 10))
    drift = by_input(msh, 0.05 * rng.normal(size=(count, dim)))
    problem = driven(msh, tag_sides(msh), degree, diffusion=diffusion, drift=drift)
    by("direct", problem)
    corners = msh.geometry.x[versions.geometry_nodes(msh)[: len(drift)], :dim]
    heights = (corners @ np.linalg.solve(diffusion, drift[..., None]))[..., 0]
    found = cell_peclet(problem._equation.spaces, problem._solved().solver.system.matrices.drift)
    assert largest(found - np.ptp(heights, axis=1) / 2) < 1e-12


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_the_number_on_parallelograms_is_that_of_an_edge_and_not_of_a_diagonal(dim, degree):
    (points, cells), rng = grids.bricks(3, dim=dim, turned=True), np.random.default_rng(dim)
    frame, drift = np.eye(dim) + 0.2 * rng.normal(size=(dim, dim)), rng.uniform(1, 2, dim)
    problem = MixedProblem(
        from_arrays(points @ frame, cells), degree, diffusion=2.0, drift=list(drift)
    )
    by("direct", problem)
    found = cell_peclet(problem._equation.spaces, problem._solved().solver.system.matrices.drift)
    assert largest(found - abs(frame / 3 @ drift).max() / (2 * 2.0)) < 1e-12


def test_a_dominant_drift_warns_once():
    msh, tags = square(16)
    diffusion = np.array(1e-4)
    problem = driven(msh, tags, diffusion=diffusion, drift=[-1.0, 0.0])
    with warns(r"Péclet number .* reaches 31[23], and is above 1 in 512 cells"):
        for diffusion[...] in (1e-4, 2e-4):
            by("direct", problem)


def test_one_fast_channel_in_si_units():
    msh, tags = square(8)
    channel = tag_cells(msh, lambda x: x[1] > 7 / 8)
    msh.geometry.x[:] *= 80  # cells of 10 m
    data = {"diffusion": 1e-6, "drift": {0: [-1e-8, 0], 1: [-3e-7, 0]}, "cell_tags": channel}
    with warns(r"reaches 1\.5, and is above 1 in 16 cells"):
        by("direct", driven(msh, tags, **data))

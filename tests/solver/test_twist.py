"""The warning of twisted hexahedra comes where the method stalls, and only there."""

import numpy as np
import pytest

from cases import grids
from expectations import warns
from fields import largest
from meshes import WORLD, from_arrays
from problems import sampled
from rtrecover import MixedProblem
from rtrecover.solver.twist import twist_energies
from solving import by, serial

SLOPE = np.array([0.6, 0.0, 0.8])


def grid(move, n=5):
    """Cubes in any orientation, whose points are moved."""
    points, cells = grids.bricks(n, dim=3, turned=True)
    return from_arrays(points + move(points), cells)


def noise(axes, along=(1, 1, 1), n=5):
    """A random shift of 0.2 h in some axes, which varies along some axes."""
    table = np.random.default_rng(0).uniform(-0.2 / n, 0.2 / n, (n + 1, n + 1, n + 1, 3))
    return lambda x: table[tuple((np.rint(n * x).astype(int) * along).T)] * axes


def uniform_flow(msh, slope=SLOPE, degree=1, **data):
    return MixedProblem(msh, degree, dirichlet=lambda x: slope @ x, **data)


def test_the_stated_defect_is_the_error_of_a_uniform_flow():
    problem = uniform_flow(grid(noise([1, 1, 1])))
    with warns(r"twisted .* by about (9\.\d|1\d) %.* does not converge\. Refine"):
        flux, _ = by("direct", problem)
    solution = problem._solved()
    defect, energy = (
        WORLD.allreduce(each.sum())
        for each in twist_energies(solution.solver.system, solution.flux)
    )
    gauss = 0.5 + (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) / 3**0.5
    error = WORLD.allreduce((abs(sampled(flux, gauss) - SLOPE) ** 2).sum()) / (8 * 5**3)
    assert np.sqrt(defect / energy) == pytest.approx(np.sqrt(error), rel=0.2)


@pytest.mark.serial
def test_rough_horizons_matter_if_the_flow_across_them_is_hard():
    msh, slope = grid(noise([0, 0, 1], along=(1, 1, 0))), np.array([1e3, 0, 0])
    msh.geometry.x[:] = msh.geometry.x * [500, 500, 10] + [4e5, 6e6, -2e3]
    by("direct", uniform_flow(msh, slope, diffusion=1e-13))
    with warns("twisted"):
        by("direct", uniform_flow(msh, slope, diffusion=np.diag([1e-13, 1e-13, 1e-17]).tolist()))


@pytest.mark.serial
def test_an_extruded_mesh_spoils_only_the_flow_along_its_columns():
    msh = grid(noise([1, 1, 0], along=(1, 1, 0)))
    flux, _ = by("direct", uniform_flow(msh, np.array([1.0, 0, 0])))
    assert largest(sampled(flux, np.array([[0.2, 0.3, 0.9]])) - [1, 0, 0]) < 1e-12
    with warns("twisted"):
        by("direct", uniform_flow(msh, np.array([0, 0, 1.0])))


@pytest.mark.serial
def test_degree_two_holds_a_uniform_flow_but_loses_an_order():
    msh = grid(noise([1, 1, 1], n=4), n=4)
    by("direct", uniform_flow(msh, degree=2))
    with warns("only with order 1"):
        by("direct", MixedProblem(msh, 2, dirichlet=lambda x: np.exp(SLOPE @ x) * np.sin(x[1])))


@pytest.mark.parametrize("n", [6, *serial(2, 3)])
def test_a_smooth_map_gets_no_warning(n):
    """On 6³ cells its defect would be enough for one."""

    def bend(x):
        waves = np.sin(np.pi * x)
        return min(0.15, 0.04 * n) * waves[:, [1, 2, 0]] * waves[:, [2, 0, 1]]

    msh = grid(bend, n)
    with warns():
        by("direct", uniform_flow(msh))

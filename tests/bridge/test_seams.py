"""A mesh that is periodic in x: what is right there stays, and the rest is refused."""

import numpy as np
import pytest

import rtrecover
from meshes import WORLD
from periodic import periodic
from problems import Quadrature
from rtrecover.bridge import topology
from rtrecover.bridge.seams import seam_sides
from solving import serial


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_seam_is_the_two_joined_walls(dim, ranks):
    msh = periodic(dim, 3, ranks)
    msh.geometry.x[:, :dim] = msh.geometry.x[:, dim - 1 :: -1].copy()  # periodic in the last axis
    corners = topology.corners(msh)[:, topology.reference_of(msh).sides]
    found = np.concatenate(WORLD.allgather(corners[seam_sides(msh)]))
    per_wall = 3 if dim == 2 else 18
    assert sorted(found[..., -1].tolist()) == per_wall * [dim * [0]] + per_wall * [dim * [1]]


@pytest.mark.parametrize("bricks", [False, True])
def test_the_solve_and_its_bound_hold(bricks):
    # u = sin(2πx + 1) sin πy is periodic, but neither it nor its flux vanishes on the seam.
    def source(x):
        return 5 * np.pi**2 * np.sin(2 * np.pi * x[0] + 1) * np.sin(np.pi * x[1])

    msh = periodic(2, 8, bricks=bricks)
    problem = rtrecover.MixedProblem(msh, 2, source)
    rule = Quadrature(msh)
    a, b = 2 * np.pi * rule.x[0] + 1, np.pi * rule.x[1]
    exact = np.pi * np.stack([2 * np.cos(a) * np.sin(b), np.sin(a) * np.cos(b)], axis=-1)
    squares = (abs(rule(problem.solve()[0]) - exact) ** 2).sum(axis=2)
    error, bound = WORLD.allreduce((squares * rule.dx).sum()) ** 0.5, problem.error_bound()
    assert bound.lower <= error <= bound.total < 0.05 * np.pi * 1.25**0.5  # of the flux's norm


def test_refinement_is_refused():
    msh = periodic(2, 3)
    with pytest.raises(ValueError, match="periodic"):
        rtrecover.refine(msh, [])
    with pytest.raises(ValueError, match="periodic"):
        rtrecover.adapt(lambda msh: rtrecover.MixedProblem(msh, 1, 1), msh)


def test_nodes_of_their_own_make_no_seam():
    msh = periodic(2, 3, joined=False)
    msh.geometry.x[::2] *= 1 + np.finfo(float).eps
    assert not WORLD.allreduce(seam_sides(msh).sum())


@pytest.mark.parametrize(
    ("centre", "distance"),
    [
        ((0.1, 0.5), 0.1),
        ((0.88, 1.05), 0.13),  # to the end of the seam
        ((0.9, 0.4, 0.45), 0.1),
        ((0.12, 0.5, -0.05), 0.13),  # to its edge
    ],
)
@pytest.mark.parametrize("bricks", [False, *serial(True)])
def test_a_well_may_come_close_to_the_seam_but_not_cross_it(centre, distance, bricks):
    msh = periodic(len(centre), 3, bricks=bricks)
    with pytest.raises(ValueError, match=r"wells\[0\] .* across the seam"):
        rtrecover.MixedProblem(msh, 1, wells=[(centre, 1, 1.01 * distance)])
    problem = rtrecover.MixedProblem(
        msh, 1, reaction=1, neumann=0, wells=[(centre, 1, 0.99 * distance)]
    )
    rule = Quadrature(msh, 1)
    assert WORLD.allreduce((rule(problem.solve()[1]) * rule.dx).sum()) == pytest.approx(1)

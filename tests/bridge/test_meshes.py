"""Which meshes are refused, and which cells count as affine."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases import grids
from rtrecover.bridge.nodes import is_affine

WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("dim", [2, 3])
def test_sheared_bricks_far_from_the_origin_are_affine_until_one_point_moves(dim):
    points, cells = grids.bricks(3, dim=dim, turned=True)
    inner = np.flatnonzero((points % 1 > 0).all(axis=1))[0]
    points = 1e6 + points @ (np.eye(dim) + 0.3 * np.tri(dim))
    assert is_affine(grids.distribute(points, cells))
    points[inner, 0] += 1e-7
    assert not is_affine(grids.distribute(points, cells))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_folded_or_flat_brick_is_refused(dim):
    points, cells = grids.bricks(2, dim=dim, turned=True)
    centre = (points == 0.5).all(axis=1, keepdims=True)
    with pytest.raises(ValueError, match="not convex"):
        rtrecover.MixedProblem(grids.distribute(np.where(centre, 0.1, points), cells), 1)
    points[:, 0] = points[:, 0].clip(max=0.5)
    with pytest.raises(ValueError, match="zero area or volume"):
        rtrecover.MixedProblem(grids.distribute(points, cells), 1)


def test_prisms_are_refused():
    prisms = mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.prism)
    with pytest.raises(ValueError, match=r"has prism cells.*one kind at a time"):
        rtrecover.MixedProblem(prisms, 1)

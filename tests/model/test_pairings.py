"""The cells' matrices do not depend on how many points are tabulated at once."""

import pytest
import ufl

import plain_mixed
from cases import grids
from cases.exact import norm
from meshes import from_arrays, tag_sides
from problems import driven
from rtrecover.model import pairings


@pytest.mark.serial
@pytest.mark.parametrize("n", [2, 5], ids=["few cells", "many cells"])
def test_a_few_points_at_a_time_give_the_solution_of_plain_forms(n, monkeypatch):
    monkeypatch.setattr(pairings, "_MOST_PRODUCTS", 7 * 12**2)
    msh = from_arrays(*grids.bricks(n))
    tags = tag_sides(msh)
    x, y = ufl.SpatialCoordinate(msh)
    data = {
        "diffusion": ufl.as_matrix([[2 + x, 0.3], [0.3, 3 - y]]),
        "dirichlet": x * y,
        "source": x,
    }
    flux, _ = driven(msh, tags, 2, neumann={1: 0}, **data).solve()
    w = plain_mixed.solve(msh, ("RT", 2), tags, walls=[1], **data)
    assert norm(flux - w.sub(0), 4) < 1e-6  # The solve integrates an inverse to 1e-6.

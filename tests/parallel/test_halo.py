"""The halo, against rings of cells found on the whole mesh."""

import numpy as np
import pytest

from cases import grids
from meshes import WORLD, shuffled
from rtrecover.parallel.halo import Halo
from rtrecover.parallel.messages import Ownership


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize(("dim", "n"), [(2, 8), (3, 5)])
def test_the_rings_around_vertices_on_a_random_partition(dim, n, depth):
    points, cells = shuffled(*grids.perturbed(n, dim=dim))
    records = np.empty(len(cells), [("cell", np.int64), ("vertices", np.int64, dim + 1)])
    records["cell"], records["vertices"] = np.arange(len(cells)), cells
    mine = records[np.random.default_rng(0).integers(WORLD.size, size=len(cells)) == WORLD.rank]
    owned = np.array_split(np.arange(len(points)), WORLD.size)[WORLD.rank]
    halo = Halo(
        Ownership(WORLD, len(owned)),
        np.setdiff1d(mine["vertices"], owned),
        lambda at: mine[np.isin(mine["vertices"], at).any(axis=1)],
    )
    reached = mine["vertices"][:2, 0]
    found, frontier = halo.around(reached, depth)

    for _ in range(depth):
        whole, expected = reached, records[np.isin(cells, reached).any(axis=1)]
        reached = expected["vertices"]
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(frontier, ~np.isin(reached, whole).all(axis=1))

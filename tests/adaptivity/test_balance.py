import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases import grids
from fields import largest
from meshes import WORLD, from_arrays, shuffled
from rtrecover.adaptivity.balance import count_children
from rtrecover.bridge import topology, versions


@pytest.mark.parametrize("shift", [0, 0.3])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_forecast_is_what_dolfinx_does(dim, shift):
    if shift:
        msh = from_arrays(*shuffled(*grids.perturbed(7 - dim, dim=dim)))
    else:  # many edges of equal length
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        msh = create(WORLD, *[4, 2, 4][:dim], ghost_mode=mesh.GhostMode.none)
    for _ in range(2):
        edges = np.unique(topology.entities_of_cells(msh, 1)[::29])
        counts = count_children(msh, edges)
        msh, parents, _ = versions.refine(msh, edges, ghosted=False, repartition=False)
        errors = abs(counts - np.bincount(parents, minlength=len(counts)))
        assert largest(errors) <= dim - 2
        assert WORLD.allreduce(errors.sum()) <= 0.01 * WORLD.allreduce(len(parents))


def test_rebalancing_refines_once(monkeypatch):
    points, cells = grids.perturbed(6)
    msh, calls, refine = from_arrays(points, cells, ranks=0 * cells[:, 0]), [], versions.refine
    monkeypatch.setattr(versions, "refine", lambda *a, **k: calls.append(k) or refine(*a, **k))
    fine = rtrecover.refine(msh, topology.owned_cells(msh)).mesh
    counts = WORLD.allgather(fine.topology.index_map(2).size_local)
    assert max(counts) <= 1.2 * 4 * len(cells) / WORLD.size
    assert len(calls) == 1

import numpy as np

import rtrecover
from cases import grids
from meshes import WORLD, from_arrays, tensor
from rtrecover.bridge import topology, versions


def test_cells_that_conformity_adds_are_balanced_too():
    # Each rank has 30 cells. Those of rank 0 grow along a spiral, so that one split reaches all.
    angles = np.pi / 20 * np.arange(31)
    spiral = 1.2 ** np.arange(31)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    fan = np.column_stack([np.zeros(30, int), np.arange(1, 31), np.arange(2, 32)])
    points, cells = tensor(1000 + np.arange(15 * WORLD.size - 14), [0, 1])
    points = np.vstack([[0, 0], spiral, points])
    cells = np.vstack([fan, 32 + cells])
    msh = from_arrays(points, cells, ranks=np.arange(len(cells)) // 30)
    fine = rtrecover.refine(msh, np.flatnonzero(topology.input_numbers(msh) == 0)).mesh
    counts = WORLD.allgather(len(topology.owned_cells(fine)))
    assert sum(counts) > len(cells) + 50
    assert max(counts) <= 1.2 * np.mean(counts)


def test_rebalancing_refines_once(monkeypatch):
    points, cells = grids.perturbed(6)
    msh = from_arrays(points, cells, ranks=0 * cells[:, 0])
    calls = []
    refine = versions.refine
    monkeypatch.setattr(versions, "refine", lambda *a, **k: calls.append(k) or refine(*a, **k))
    fine = rtrecover.refine(msh, topology.owned_cells(msh)).mesh
    counts = WORLD.allgather(fine.topology.index_map(2).size_local)
    assert max(counts) <= 1.2 * 4 * len(cells) / WORLD.size
    assert len(calls) == 1

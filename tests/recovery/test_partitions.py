"""The result depends on neither the partition nor the numbering."""

import warnings
from dataclasses import astuple

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import GhostMode

import rtrecover
from cases.grids import bisected, perturbed
from fields import by_cell, interpolated, largest, wavy
from meshes import WORLD, fan, from_arrays, tag_cells, tensor


def dealt(points, cells):
    return points, cells, np.random.default_rng(0).integers(3, size=len(cells))


def first_rank_empty(points, cells):
    return points, cells, 1 + (points[cells[:, 0], 0] > 0.5)


CASES = {
    "fan split three ways": (*fan(12), np.arange(12) // 4),
    "dealt at random": dealt(*perturbed(7)),
    "bisected, dealt at random": dealt(*bisected(1)),
    "a rank without cells": first_rank_empty(*perturbed(6)),
    "one cell thick": dealt(*tensor(np.linspace(0, 1, 14), [0, 0.1])),
    "tetrahedra": dealt(*perturbed(3, dim=3)),
}


@pytest.fixture(params=sorted({min(2, WORLD.size), WORLD.size}))
def comm(request):
    """Groups of this many ranks."""
    group = WORLD.Split(WORLD.rank // request.param)
    yield group
    group.Free()


def recovered(msh, degree, materials, **options):
    """Values by input cell from `recover` and from `Recovery`, the cells, and the counts."""
    flux = interpolated(msh, degree, wavy(msh.geometry.dim))
    flux.x.array[flux.function_space.dofmap.index_map.size_local :] = np.nan  # stale ghosts
    tags = tag_cells(msh, lambda x: (x[0] > 0.4) ^ (x[1] > 0.6)) if materials else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* patches lie in a mesh or material too small")
        once = rtrecover.recover(flux, subdomains=tags, **options)
        recovery = rtrecover.Recovery(flux.function_space, subdomains=tags, **options)
    values = np.stack([by_cell(once), by_cell(recovery(flux))], axis=1)
    return values, msh.topology.original_cell_index, astuple(recovery.report)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("ghost_mode", [GhostMode.none, GhostMode.shared_facet])
@pytest.mark.parametrize(
    ("degree", "materials", "options"),
    [
        (1, False, {"method": "bank-li"}),
        (1, True, {"bad_vertices": "borrow"}),
        (2, True, {}),
        (3, False, {"method": "bank-li", "bad_vertices": "borrow"}),
    ],
)
@pytest.mark.parametrize("case", CASES)
def test_ranks_agree_with_one(comm, case, degree, materials, options, ghost_mode):
    points, cells, ranks = CASES[case]
    whole = from_arrays(points, cells, MPI.COMM_SELF)
    expected, order, expected_report = recovered(whole, degree, materials, **options)
    split = from_arrays(points, cells, comm, ghost_mode, ranks)
    values, inputs, report = recovered(split, degree, materials, **options)
    assert largest(values - expected[np.argsort(order)[inputs], :1]) < 1e-10
    assert report == pytest.approx(expected_report)


@pytest.mark.parametrize("bad_vertices", ["enlarge", "borrow"])
@pytest.mark.parametrize("method", ["enriched", "bank-li"])
@pytest.mark.parametrize("degree", [1, 2])
def test_numbering_does_not_matter(degree, method, bad_vertices):
    points, cells = tensor(np.linspace(0, 1, 6), np.linspace(0, 1, 6))  # full of ties
    rng = np.random.default_rng(2)
    new_points, new_cells = rng.permutation(len(points)), rng.permutation(len(cells))
    renumbered = points[new_points], np.argsort(new_points)[cells[new_cells]]
    results = []
    for arrays, inputs in (((points, cells), np.arange(len(cells))), (renumbered, new_cells)):
        msh = from_arrays(*arrays, MPI.COMM_SELF)
        values, order, _ = recovered(msh, degree, False, method=method, bad_vertices=bad_vertices)
        results.append(values[np.argsort(inputs[order])])
    assert largest(results[0] - results[1]) < 1e-10


@pytest.mark.serial
def test_threads_change_no_bit(monkeypatch):
    flux = interpolated(from_arrays(*perturbed(150)), 1, wavy(2))
    results = []
    for cores in (1, 4):
        monkeypatch.setattr("rtrecover.recovery.pipeline.spare_cores", lambda _, cores=cores: cores)
        results.append(rtrecover.recover(flux).x.array)
    np.testing.assert_array_equal(*results)

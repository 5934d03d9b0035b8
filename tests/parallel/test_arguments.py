"""Arguments that differ between ranks are refused on all of them, unless they rightly differ."""

import inspect
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from meshes import from_arrays, tag_cells, tag_sides, tensor
from problems import driven, square
from rtrecover.parallel.arguments import LOCAL_VALUES, UNCOMPARED

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1
needs_ranks = pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")


def differing(usual, on_last):
    return on_last if LAST else usual


def disagreement(name):
    return pytest.raises(ValueError, match=f"ranks disagree on {name}: rank 0 has")


@needs_ranks
def test_a_loop_over_the_tags_that_each_rank_holds():
    points, cells = tensor(np.linspace(0, 1, 5), [0, 1])
    msh = from_arrays(points, cells, ranks=(points[cells, 0].mean(axis=1) > 0.5).astype(int))
    tags = tag_sides(msh)
    problem = driven(msh, tags)
    first = min(tags.values, default=1)
    with pytest.raises(ValueError, match="on tag: rank 0 has 1, and rank 1 has 2"):
        problem.inflow(first)
    with disagreement("inflow"):
        problem.enclose(inflow=first)
    assert problem.inflow(1) == pytest.approx(1)


@needs_ranks
def test_the_data_of_a_problem():
    msh, tags = square(2)
    x, one = ufl.SpatialCoordinate(msh), fem.Constant(msh, default_scalar_type(1))
    linear, quadratic = (fem.Function(fem.functionspace(msh, ("P", k))) for k in (1, 2))
    well = ((0.5, 0.5), 1, 0.1)
    for name, usual, odd in [
        ("degree", 1, 2),
        ("reaction", None, 0.0),
        ("source", 1.0, one),
        ("source", 1.0, lambda x: x[0]),
        ("source", x[0], 0 * x[0]),
        ("source", linear, quadratic),
        ("source", 2 * linear, 2 * quadratic),
        ("neumann", {3: 0, 4: 0}, {4: 0, 3: 0}),
        ("neumann", {(3, 4): 0}, {(3, 4): one}),
        ("cell_tags", None, tag_cells(msh, lambda x: x[0] > 0.5)),
        ("wells", [well], [((0.5, 0.5), 2, 0.1)]),
        ("wells", iter([well]), iter([well, well])),
        ("petsc_options", {"ksp_rtol": 1e-8}, {"ksp_rtol": 1e-9}),
    ]:
        with disagreement(name):
            driven(msh, tags, **{name: differing(usual, odd)})


@needs_ranks
def test_the_other_calls(tmp_path):
    msh, tags = square(3)
    problem = driven(msh, tags)
    flux, scalar = problem.solve()
    path, seeds = WORLD.bcast(tmp_path / "a.vtu"), np.full((20, 2), 0.5)
    moved = seeds.copy()
    moved[13, 1] += 1e-15
    for name, call, usual, odd in [
        ("the call", lambda method: method(), problem.solve, problem.error_bound),
        ("corrections", problem.recover, 0, 1),
        ("rounds", problem.recover_conservative, 1, "1"),
        ("flux", problem.error_bound, None, flux),
        ("into", lambda into: problem.inflow(1, into), [1, 0], 1),
        ("radius", lambda radius: problem.enclose(point=seeds[0], radius=radius), 0.1, 0.2),
        ("flux", rtrecover.recover, flux, scalar),
        ("flux", rtrecover.recover, flux, driven(*square(2)).solve()[0]),
        ("method", lambda method: rtrecover.estimate(flux, method=method), "enriched", "bank-li"),
        ("fraction", lambda fraction: rtrecover.mark_dorfler(scalar, fraction), 0.3, 0.4),
        ("tolerance", lambda value: rtrecover.adapt(print, msh, tolerance=value), 0, 1e-3),
        ("points", lambda points: rtrecover.probe(flux, points), seeds, moved),
        ("max_time", lambda time: rtrecover.trace(flux, seeds, max_time=time), 1, 2),
        ("streamlines", lambda lines: rtrecover.plot(flux, streamlines=lines), True, 1),
        ("path", lambda path: rtrecover.write(path, flux), path, path.with_stem("b")),
    ]:
        with disagreement(name):
            call(differing(usual, odd))


def test_equal_values_may_be_written_differently(tmp_path):
    msh, tags = square(3)
    options = [("ksp_type", "preonly"), ("pc_type", "lu")]
    problem = driven(msh, tags, petsc_options=dict(differing(options, options[::-1])))
    assert problem.inflow(differing(1, np.int32(1))) == pytest.approx(1)
    flux = problem.recover(0, "enriched") if LAST else problem.recover()
    points = np.linspace([0, 0], [1, 1], 9)
    values = rtrecover.probe(flux, differing(points.tolist(), np.asfortranarray(points)))
    np.testing.assert_allclose(values, np.tile([-1, 0], (9, 1)), atol=1e-12)
    path = WORLD.bcast(tmp_path / "a.vtu")
    rtrecover.write(differing(str(path), Path(path)), flux, time=differing(0, -0.0))
    assert path.exists()


def test_each_rank_has_its_own_values_and_cells():
    # Layers in series, of which each rank owns one. The third rank, if any, is empty.
    points, cells = tensor(np.linspace(0, 1, 5), [0, 1])
    halves = (points[cells, 0].mean(axis=1) > 0.5) * min(WORLD.size - 1, 1)
    msh = from_arrays(points, cells, ranks=halves)
    count, own = msh.topology.index_map(2).size_local, 1.0 + WORLD.rank
    everywhere = mesh.meshtags(msh, 2, np.arange(count, dtype=np.int32), 7)
    for diffusion in (differing(np.full(count, own), count * [own]), own, {7: own}):
        problem = driven(msh, tag_sides(msh), diffusion=diffusion, cell_tags=everywhere)
        assert problem.inflow(1) == pytest.approx(4 / 3 if WORLD.size > 1 else 1)
    finer = rtrecover.refine(msh, [0] if WORLD.rank == 0 else np.empty(0, np.int32)).mesh
    assert finer.topology.index_map(2).size_global > len(cells)


def test_a_number_on_one_rank_may_be_an_array_on_another():
    msh, tags = square(3)
    no_flow = differing(0.0, np.zeros(()))
    ends = {1: 1.0, 2: 0.0}
    problem = rtrecover.MixedProblem(msh, 1, dirichlet=ends, neumann=no_flow, facet_tags=tags)
    assert problem.inflow(1) == pytest.approx(1)


def test_each_exception_names_an_argument():
    calls = [getattr(rtrecover, name) for name in rtrecover.__all__]
    names = {name for call in calls for name in inspect.signature(call).parameters}
    assert names >= LOCAL_VALUES | UNCOMPARED

"""Uniform refinement of quadrilaterals and hexahedra."""

import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases import grids
from cases.exact import cell_count
from expectations import warns
from fields import largest
from meshes import WORLD, from_arrays, tag_cells, tag_sides
from rtrecover.adaptivity import refinement
from rtrecover.bridge import topology, versions
from rtrecover.bridge.nodes import is_affine
from shapes import bent_bricks, noise

GHOST_MODES = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]
SERIAL = pytest.mark.serial


def refined(msh, *tags, **fields):
    return rtrecover.refine(msh, topology.owned_cells(msh), *tags, fields=fields)


def assert_same(fine, coarse):
    """Compare at a point in every new cell, by DOLFINx's evaluation there, ghosts included."""
    msh = fine.function_space.mesh
    cells = np.arange(len(fine.function_space.dofmap.list), dtype=np.int32)
    at = np.array([[0.3, 0.6, 0.8][: msh.topology.dim]])
    element = versions.coordinate_element(msh)
    nodes = msh.geometry.x[versions.geometry_nodes(msh)]
    x = np.array([element.push_forward(at, each)[0] for each in nodes]).reshape(-1, 3)
    everyones = WORLD.allgather(x)
    first = sum(map(len, everyones[: WORLD.rank]))
    expected = rtrecover.probe(coarse, np.vstack(everyones))[first : first + len(x)]
    # DOLFINx's pull-back stops at 1e-6, from where Newton's method reaches about 1e-11.
    assert largest(fine.eval(x, cells).ravel() - expected.ravel()) < 1e-9


def middles(msh, dim):
    """(entity, 3) The midpoints of the owned and ghost entities."""
    count = topology.local_count(topology.index_map(msh, dim))
    msh.topology.create_connectivity(dim, msh.topology.dim)
    return mesh.compute_midpoints(msh, dim, np.arange(count, dtype=np.int32))


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("dim", [2, 3])
def test_tags_reach_all_children_of_turned_bricks(dim, ghost_mode):
    def material(x):
        return 1 + (x[0] > 0.5) + 2 * (x[1] > 0.5)

    def plane(x):  # 1, 2 or 3 on x = 0, ½ or 1, and 4 on y = 0
        on_planes = [*(x[0] == each for each in (0, 0.5, 1)), x[1] == 0]
        return np.select(on_planes, [1, 2, 3, 4]).astype(np.int32)

    msh = from_arrays(*grids.bricks(2, dim=dim, turned=True), ghost_mode=ghost_mode)
    values = plane(middles(msh, dim - 1).T)
    facets = np.flatnonzero(values[: topology.index_map(msh, dim - 1).size_local]).astype(np.int32)
    once = refined(
        msh, tag_cells(msh, material), mesh.meshtags(msh, dim - 1, facets, values[facets])
    )
    twice = refined(once.mesh, once.cell_tags, once.facet_tags)

    fine = twice.mesh
    cells = twice.mesh.topology.index_map(dim)
    assert (cells.size_global, topology.index_map(fine, 0).size_global) == (8**dim, 9**dim)
    assert max(WORLD.allgather(cells.size_local)) <= 1.2 * 8**dim / WORLD.size
    assert bool(WORLD.allreduce(cells.num_ghosts)) == (WORLD.size > 1 and ghost_mode.value > 0)
    assert (8 * fine.geometry.x % 1 == 0).all()
    for tags, expected in [(twice.cell_tags, material), (twice.facet_tags, plane)]:
        values = expected(middles(fine, tags.dim).T)
        np.testing.assert_array_equal(tags.indices, np.flatnonzero(values))
        np.testing.assert_array_equal(tags.values, values[values > 0])


@pytest.mark.parametrize(
    ("dim", "order"),
    [(2, 1), (3, 2), *(pytest.param(*each, marks=SERIAL) for each in [(3, 1), (2, 3)])],
)
def test_functions_stay_the_same_on_distorted_and_curved_bricks(dim, order):
    ghost_mode = GHOST_MODES[order % 2]
    if order == 1:
        msh = from_arrays(*grids.bricks(2, dim=dim, shift=0.3, turned=True), ghost_mode=ghost_mode)
    else:
        msh, _ = bent_bricks(2, dim, order, ghost_mode=ghost_mode)
    fields = {
        "K": noise(msh, ("DG", 0, (dim, dim))),
        "u": noise(msh, ("Lagrange", 3), np.complex128),
        "v": noise(msh, ("DG", 1, (dim,))),
    }
    fine = refined(msh, **fields)
    assert topology.index_map(fine.mesh, 0).size_global == 5**dim
    for name, coarse in fields.items():
        assert_same(fine.fields[name], coarse)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_one_sheared_cell_far_from_the_origin_stays_affine(dtype):
    points, cells = grids.bricks(1)
    msh = from_arrays((100 + points @ [[0.7, 0.1], [0.3, 1.1]]).astype(dtype), cells)
    for _ in range(3):
        msh = refined(msh).mesh
    assert (cell_count(msh), msh.geometry.x.dtype, is_affine(msh)) == (64, dtype, True)


def test_some_marks_refine_all_with_a_warning_and_none_refine_nothing():
    msh = from_arrays(*grids.bricks(3, turned=True))
    with warns("every quadrilateral is split into 4"):
        fine = rtrecover.refine(msh, np.flatnonzero(topology.input_numbers(msh) == 0)).mesh
    assert cell_count(fine) == 36
    u = noise(msh, ("Lagrange", 2))
    same = rtrecover.refine(msh, [], facet_tags=tag_sides(msh), fields={"u": u})
    assert cell_count(same.mesh) == 9
    np.testing.assert_array_equal(same.facet_tags.values, tag_sides(same.mesh).values)
    assert_same(same.fields["u"], u)


def solve(msh):
    return rtrecover.MixedProblem(msh, 1, source=1.0).solve()


@SERIAL
def test_adapt_warns_once_and_builds_no_mesh_beyond_its_budget(monkeypatch):
    built = []
    subdivide = refinement.subdivide
    monkeypatch.setattr(refinement, "subdivide", lambda *a: built.append(1) or subdivide(*a))
    msh = from_arrays(*grids.bricks(4, shift=0.2, turned=True))
    with warns("whichever are marked"):
        steps = list(rtrecover.adapt(solve, msh, max_cells=1023))
    assert [step.num_cells for step in steps] == [16, 64, 256]
    assert (steps[-1].stop, len(built)) == ("max_cells", 2)
    assert steps[2].estimate.total == pytest.approx(steps[1].estimate.total / 2, rel=0.2)
    *_, last = rtrecover.adapt(solve, msh, max_cells=64, fraction=1)  # which asks for no warning
    assert last.num_cells == 64
    with warns("memory can run out"):
        next(rtrecover.adapt(solve, msh, fraction=1))
